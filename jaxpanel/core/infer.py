"""Standard errors, from each unit's influence on the first-order condition.

`infer` is written once, with masks. For a fit it runs in NumPy, on derivatives from the model's
program. Inside a program it is a pure function, which can be mapped and differentiated.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpanel.core.charts import Shares
from jaxpanel.core.inference.curvature import curves_down, inverses, is_resolved, masked_inverse
from jaxpanel.core.inference.derivatives import (
    Influence,
    Linearised,
    of_equations,
    of_residuals,
    size_of,
)
from jaxpanel.core.inference.misfit import Misfit, measure_misfit
from jaxpanel.core.inference.rank import Rank, finite_part, information_rank, jacobian_rank
from jaxpanel.core.linalg import diagonal
from jaxpanel.core.problem import Problem
from jaxpanel.core.shapes import Leaf
from jaxpanel.core.solvers.run import Status, first_status
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.programs import fetched, inside_trace
from jaxpanel.runtime.trees import held

COV_TYPES = ("robust", "expected", "unadjusted")
# The largest Newton step, in standard errors, that may remain at a converged estimate.
REMAINING_STEP = 0.01
# A variance that is this much smaller than its terms has about seven digits left.
MOST_CANCELLATION = 1e9

# Gives N times the variance of the equations. That takes a pass, which not every rule needs.
Meat = Callable[[], Float[Leaf, "estimates estimates"]]


class Inference(NamedTuple):
    """What the derivatives say at an estimate, in the solver's coordinates.

    Attributes
    ----------
    covariance
        Of the parameters and any by-products. Zero for fixed parameters and for the rank's pivots,
        and NaN unless `minimum`.
    unadjusted
        The variance that the criterion's Hessian alone implies.
    minimum
        Whether the Hessian is positive definite in the identified, interior directions, and the
        criterion falls along no flat one.
    remaining
        How many standard errors a further Newton step would move any parameter. It is
        infinite if the Hessian is singular to working precision.
    interior, inverse
        The inverse Hessian: with the parameters on a bound held there, and as in the robust
        covariance, which lets them move.
    equations
        The gradient and the by-products, to first order.
    misfit
        For a `Distance`, the test of its surplus conditions. That costs more than the standard
        errors, so it is computed on demand.
    pressure
        For each parameter on a bound, the z-statistic of the score test that it lies beyond it.
        Under a trace it is not computed.
    """

    covariance: Float[Leaf, "estimates estimates"]
    unadjusted: Float[Leaf, "params params"]
    rank: Rank
    on_bound: Bool[Leaf, " params"]
    minimum: Bool[Leaf, ""]
    remaining: Float[Leaf, ""]
    hessian: Float[Leaf, "params params"]
    interior: Float[Leaf, "params params"]
    inverse: Float[Leaf, "params params"]
    equations: Linearised
    misfit: Callable[[], Misfit]
    pressure: Float[Leaf, " params"] = None

    @property
    def status(self) -> Int[Leaf, ""]:
        """What becomes of a run that converged here."""
        finite = namespace(self.covariance).isfinite(self.covariance).all()
        nothing_matters = self.rank.free.any() & ~self.rank.keep.any()
        rules = {
            Status.NOT_A_MINIMUM: ~finite | nothing_matters,
            Status.BADLY_CONDITIONED: self.remaining > REMAINING_STEP,
        }
        return first_status(rules, Status.CONVERGED)

    @property
    def df(self) -> int | None:
        """A distance's surplus of conditions."""
        if self.equations.jacobian is None:
            return None
        return len(self.equations.jacobian) - self.rank.rank

    @property
    def by_products(self) -> Float[Leaf, " extras"]:
        """Their values."""
        return self.equations.values[len(self.hessian) :]

    @property
    def following(self) -> Float[Leaf, "extras params"]:
        """The by-products' derivatives in the parameters."""
        return self.equations.slopes[len(self.hessian) :]

    @property
    def flat(self) -> Float[np.ndarray, "estimates flat"]:
        """The rank's flat directions, with the by-products' moves along them."""
        return np.vstack([self.rank.null, self.following @ self.rank.null])

    @property
    def response(self) -> Float[Leaf, "estimates estimates"]:
        """How the parameters and by-products move with the equations, by `interior`."""
        return _response(self.interior, self.following)

    @property
    def released_response(self) -> Float[Leaf, "estimates estimates"]:
        """The same by `inverse`."""
        return _response(self.inverse, self.following)


def _response(
    inverse: Float[Leaf, "params params"], following: Float[Leaf, "extras params"]
) -> Float[Leaf, "params+extras params+extras"]:
    if not len(following):
        return -inverse
    xp = namespace(inverse, following)
    moves = -xp.vstack([inverse, following @ inverse])
    return xp.hstack([moves, np.eye(len(moves))[:, len(inverse) :]])


def _rank(
    problem: Problem,
    theta: Float[Leaf, " params"],
    equations: Linearised,
    meat: Meat,
    free: Bool[Leaf, " params"],
    empty: Bool[Leaf, " params"],
) -> Rank:
    """That of the residuals' Jacobian, or else that of the variance of the scores."""
    if equations.jacobian is not None:
        return jacobian_rank(held(equations.jacobian), free)
    count, influence = len(theta), equations.influence
    if influence.sample.clusters is None:
        variance = meat()
    else:
        # Few clusters would make the variance singular.
        variance = influence._replace(sample=influence.sample._replace(clusters=None)).variance()
    pressed = finite_part(equations.values[:count]) * empty
    known = problem.criterion.known_information(theta) + np.eye(count) * pressed**2
    return information_rank(held(variance[:count, :count] + known), free)


def _sandwich(
    influence: Influence, meat: Meat, response: Float[Leaf, "estimates estimates"]
) -> Float[Leaf, "estimates estimates"]:
    """The plain product, unless its terms may cancel so far that rounding would show.

    Applying the response to each unit first loses only half as many digits. A trace cannot look
    before it chooses, and so always does that.
    """
    if not inside_trace():
        product = response @ meat() @ response.T
        terms = (np.abs(response) @ np.sqrt(np.abs(np.diag(meat())))) ** 2
        if not (terms > MOST_CANCELLATION * np.diag(product)).any():
            return product
    return influence.combined(response).variance_by_units()


def _with_by_products(
    covariance: Float[Leaf, "params params"],
    bread: Float[Leaf, "params params"],
    following: Float[Leaf, "extras params"],
    meat: Meat,
    normal: bool,
) -> Float[Leaf, "params+extras params+extras"]:
    """Extend a covariance that is not the robust one to the by-products.

    For `normal` data, a by-product's own noise is taken to be independent of the parameters, as a
    mean is of a covariance.
    """
    if not len(following):
        return covariance
    count, variance = len(covariance), meat()
    parameters, own = np.split(np.eye(len(variance)), [count], axis=1)
    moves = parameters + own @ following
    total = moves @ covariance @ moves.T + own @ variance[count:, count:] @ own.T
    if normal:
        return total
    cross = -moves @ bread @ variance[:count, count:] @ own.T
    return total + cross + cross.T


def _score_tests(
    gradient: Float[np.ndarray, " params"],
    hessian: Float[np.ndarray, "params params"],
    interior: Float[np.ndarray, "params params"],
    variance: Float[np.ndarray, "params params"],
) -> Float[np.ndarray, " params"]:
    """Each slope over its standard error, once the `interior` parameters have adjusted to it."""
    net = np.eye(len(gradient)) - finite_part(hessian) @ interior
    spread = (net @ variance * net).sum(axis=1)
    return np.abs(gradient) / np.sqrt(np.where(spread > 0, spread, np.inf))


def _covariance(
    problem: Problem,
    theta: Float[Leaf, " params"],
    cov_type: str,
    equations: Linearised,
    meat: Meat,
    bread: Float[Leaf, "params params"],
) -> tuple[Float[Leaf, "estimates estimates"], Meat]:
    """N times the covariance, and the variance of the equations under the same assumptions."""
    following = equations.slopes[len(theta) :]
    if cov_type == "unadjusted":
        own = 2 * bread / problem.criterion.deviance
        return _with_by_products(own, bread, following, meat, normal=True), meat
    if cov_type == "robust":
        covariance = _sandwich(equations.influence, meat, _response(bread, following))
        implied = meat
    else:
        spread = of_residuals(problem, theta).influence.variance_by_units()
        twice = 2 * finite_part(equations.jacobian).T
        own = (bread @ twice) @ spread @ (bread @ twice).T
        covariance = _with_by_products(own, bread, following, meat, normal=False)

        def implied() -> Leaf:
            return twice @ spread @ twice.T

    if problem.sample.clusters is not None:
        groups = fetched(problem.sample.groups)
        covariance = covariance * (groups / (groups - 1))
    return covariance, implied


@np.errstate(all="ignore")
def infer(problem: Problem, theta: Float[Leaf, " params"], cov_type: str) -> Inference:
    """Check the rank and the curvature at `theta`, and estimate its variance.

    "robust" is the sandwich with the observed Hessian. "expected" has G'WG in its place, and holds
    the weight fixed. "unadjusted" is the inverse information alone.
    """
    theta, (lower, upper, _) = fetched((theta, problem.region))
    equations = of_equations(problem, theta)
    meat = cache(equations.influence.variance)
    xp = namespace(equations.values)
    count, size = len(theta), size_of(problem.sample)
    gradient = equations.values[:count]
    hessian = (equations.slopes[:count] + equations.slopes[:count].T) / 2

    free = lower < upper
    on_bound = free & ((theta <= lower) | (theta >= upper))
    # In a likelihood, every unit may have the same score in an empty share. That slope holds the
    # share on its bound, and is no sign of a wrong model.
    empty = on_bound & (problem.charts.covers(count, Shares) & (equations.jacobian is None))
    rank = _rank(problem, theta, equations, meat, free, empty)

    # An estimate on a bound could have fallen inside it, so its uncertainty still counts, as far
    # as the Hessian stays positive definite.
    interior, inverse = inverses(hessian, rank.keep & ~on_bound, rank.keep & on_bound)
    minimum = xp.isfinite(interior).all() & ~curves_down(held(hessian), rank, on_bound)
    valid = xp.where(minimum, 1.0, np.nan)

    bread = inverse
    if cov_type != "robust":
        information = hessian
        if not problem.criterion.observed_information:
            information = 2 * finite_part(equations.jacobian).T @ finite_part(equations.jacobian)
        expected = masked_inverse(information, rank.keep)
        bread = xp.where(xp.isfinite(expected).all(), expected, inverse)
    covariance, implied = _covariance(problem, theta, cov_type, equations, meat, bread)
    covariance = covariance * (valid / size)

    errors = held(xp.sqrt(abs(diagonal(covariance)[:count])) + 1e-9 * abs(theta))
    steps = xp.where(errors > 0, abs(held(interior @ gradient)) / errors, 0.0)
    remaining = xp.where(is_resolved(hessian, interior), steps.max(initial=0.0), np.inf)

    pressure = None
    if not inside_trace():
        pressure = np.zeros(count)
        tested = rank.keep & on_bound & ~empty & minimum
        if tested.any():
            variance = implied()[:count, :count] / size
            pressure[tested] = _score_tests(gradient, hessian, interior, variance)[tested]
    return Inference(
        covariance=covariance,
        unadjusted=inverse * (2 * valid / (problem.criterion.deviance * size)),
        rank=rank,
        on_bound=on_bound,
        minimum=minimum,
        remaining=remaining * valid,
        hessian=hessian,
        interior=interior * valid,
        inverse=inverse * valid,
        equations=equations,
        misfit=cache(partial(measure_misfit, problem, theta, rank)),
        pressure=pressure,
    )
