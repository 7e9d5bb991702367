"""The blocks. Each `name` begins the names of its parameters.

Age counts the periods since the first, unless `Structure.with_ages` says otherwise.
"""

from jaxpanel.errors import ModelError
from jaxpanel.options import check_choice, check_count
from jaxpanel.structures import equations
from jaxpanel.structures.autoregression import Arma
from jaxpanel.structures.nodes import Block
from jaxpanel.structures.structure import Structure, check_name


def _alone(block: Block) -> Structure:
    return Structure(block, (check_name(block.name),), block.name)


def permanent(*, name: str = "permanent") -> Structure:
    """``y[t] = effect``. The effect has a ``variance``."""
    return _alone(equations.Permanent(name))


def growth(*, name: str = "growth") -> Structure:
    """``y[t] = slope * age[t]``. The slope has a ``variance``, and is correlated with nothing."""
    return _alone(equations.Growth(name))


def profile(*, name: str = "profile") -> Structure:
    """``y[t] = level + slope * age[t]``: a permanent effect, and growth that is correlated with it.

    ``level`` and ``slope`` name the two variances, and ``covariance`` their covariance.
    """
    return _alone(equations.Profile(name))


def random_walk(*, name: str = "walk") -> Structure:
    """``y[t] = y[t-1] + shock[t]``, with shocks of some ``variance``.

    It is zero at age zero. Add `permanent` for the differences that units begin with.
    """
    return _alone(equations.RandomWalk(name))


def arma(p: int = 1, q: int = 0, *, start: str = "stationary", name: str = "arma") -> Structure:
    """``y[t] = Σ ar[j] y[t-j] + shock[t] + Σ ma[j] shock[t-j]``, with shocks of some ``variance``.

    Parameters
    ----------
    p, q
        The numbers of coefficients in ``ar`` and ``ma``. The moving average stays invertible.
    start
        "stationary" if the process has always run. If "free", ``initial`` is its variance at age
        zero, or the covariance matrix of its first max(p, q) values; and ``ar`` has no bounds.
    """
    check_choice("start", start, ("stationary", "free"))
    if not check_count("p", p, 0) + check_count("q", q, 0):
        raise ModelError("arma(0, 0) is white noise. Use noise().")
    return _alone(Arma(name, int(p), int(q), start == "free"))


def noise(*, name: str = "noise") -> Structure:
    """``y[t] = shock[t]``: white noise of some ``variance``."""
    return _alone(equations.Noise(name))


def factors(count: int = 1, *, name: str = "factors") -> Structure:
    """``y[t] = Σ loading[j, t] factor[j]``, for uncorrelated factors, each with a ``variance``.

    Factor j has the loading one in the j-th period, and zero before.
    """
    return _alone(equations.Factors(name, check_count("count", count)))
