"""The test of a covariance structure against a larger one."""

import numpy as np

from jaxpanel.core.inference.gaps import Geometry, geometry
from jaxpanel.errors import ModelError
from jaxpanel.results.fit import Fit, record_of
from jaxpanel.results.hypothesis import TestResult, chi_square
from jaxpanel.results.record import Record
from jaxpanel.results.reference import Reference
from jaxpanel.results.solved import Solved
from jaxpanel.runtime.blas import single_threaded_blas
from jaxpanel.runtime.devices import placed

NULL = "The smaller model holds, if the larger one does"
# N times a difference in the criterion below this is the solver's tolerance.
TIED = 1e-4


def _read(fit: Fit) -> Record:
    if not isinstance(fit, Fit) or "standardised_residuals" not in fit.tables:
        raise ModelError("nested_test takes two converged fits of fit_covariance.")
    record_of(fit).own_solution("Tests of nested fits")
    return record_of(fit).original


def _check_alike(one: Record, other: Record) -> None:
    facts = {
        "method": lambda fit: (fit.model, fit.cov_type == "unadjusted"),
        "number of moments": lambda fit: fit.n_moments,
        "sample": lambda fit: (fit.n_units, fit.nobs, fit.account.clusters),
    }
    differing = [name for name, fact in facts.items() if fact(one) != fact(other)]
    first, second = (fit.tables["sample_covariance"]().to_numpy() for fit in (one, other))
    if not differing and not (
        first.shape == second.shape and np.allclose(first, second, atol=0, equal_nan=True)
    ):
        differing = ["sample"]
    if differing:
        raise ModelError(
            f"The two fits differ in their {differing[0]}. Fit both to the same data with the same "
            "options. If one has mean= or groups=, so must the other."
        )


def _geometry(solved: Solved, normal: bool) -> Geometry:
    with single_threaded_blas(), placed(solved.devices):
        return geometry(solved.problem, solved.found.best.theta, solved.inference.rank, normal)


def nested_test(one: Fit, other: Fit) -> TestResult:
    """Test a structure against a larger one that contains it. The order does not matter.

    Both are fits of `fit_covariance` to the same data. The statistic is the difference in N times
    their criteria, scaled and shifted so that it holds without normality (Satorra, 2000). With
    ``cov_type="unadjusted"`` it is the plain difference. If the smaller model sets a variance to
    zero, the p-value is too large.

    Examples
    --------
    >>> import jax.numpy as jnp, numpy as np, jaxpanel as jp
    >>> rng = np.random.default_rng(0)
    >>> data = rng.normal(size=(5000, 1)) + 2 * rng.normal(size=(5000, 4))
    >>> def fit(noise):
    ...     def structure(p):
    ...         return p["effect"] + p["noise"] * jnp.eye(4)
    ...     return jp.fit_covariance(structure, data, {"effect": 0.5, "noise": noise})
    >>> jp.nested_test(fit(0.5), fit([0.5] * 4)).df
    3
    """
    fits = sorted(map(_read, (one, other)), key=lambda fit: -(fit.solution.inference.df or 0))
    _check_alike(*fits)
    smaller, larger = (fit.solution for fit in fits)
    df = (smaller.inference.df or 0) - (larger.inference.df or 0)
    difference = larger.n_units * (fits[0].criterion - fits[1].criterion)
    if not df or difference < -TIED * float(larger.found.best.magnitude):
        cause = "The one with more parameters fits worse" if df else "They have as many parameters"
        raise ModelError(
            f"The fits are not nested, or one has missed its lowest optimum. {cause}. "
            "For models that are not nested, compare their bic."
        )
    if larger.cov_type == "unadjusted":
        return chi_square(NULL, max(difference, 0.0), df)
    misfit = _geometry(larger, False).beyond(_geometry(smaller, True), max(difference, 0.0))
    sample = larger.problem.sample
    return Reference.of_moments(int(sample.groups), sample.clusters is not None).test(
        NULL, misfit.stat, df
    )
