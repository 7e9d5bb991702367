"""Whether the data are far enough from normal to identify the coefficients.

At the truth, the conditions' Jacobian is a matrix of cumulants: third ones for the lowest order,
and fourth ones for the next. The test of its rank is that of Cragg and Donald (1997).
"""

from dataclasses import replace

import numpy as np
from jax import Array
from scipy.linalg import eigh

from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.summaries.partialled import group_sums
from jaxpanel.core.summaries.sums import second_moment
from jaxpanel.errors import DataWarning, IdentificationWarning, JaxpanelWarning, Use
from jaxpanel.fitting.references import moment_reference
from jaxpanel.models.errors_in_variables.conditions import Cumulants, Partialled, net_of
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.runtime.programs import fetched, program

LEVEL = 0.01
ROUNDS = 30
# Beyond this kurtosis, the variance of higher cumulants is poorly estimated.
HEAVY_TAILS = 5
# The characteristic function divides every condition, and must stay well above its own noise.
LOW_MODULUS = 0.2


@program(portable=True)
def _jacobian(conditions: Partialled, summaries: Staged) -> tuple[Array, Array]:
    """The derivatives of the equations for cumulants, and their variance."""
    local = conditions.near(summaries.anchor, summaries)
    sample = summaries.sample

    def scores(index: Array) -> Array:
        return local.slopes(index).transpose(1, 2, 0).reshape(-1, local.jacobian.size)

    return local.jacobian, second_moment(scores, sample) / sample.size


def _smallest_wald(matrix: np.ndarray, variance: np.ndarray) -> float:
    """The least Wald statistic for `matrix @ d = 0` over directions d, by alternating steps."""
    spread, least = np.einsum("ajak->jk", variance), np.inf
    for direction in eigh(matrix.T @ matrix, spread)[1].T:
        previous = np.inf
        for _ in range(ROUNDS):
            weight = np.linalg.inv(np.einsum("j,ajbk,k->ab", direction, variance, direction))
            pull = weight @ matrix @ direction
            if (value := pull @ matrix @ direction) > previous * (1 - 1e-10):
                break
            least, previous = min(least, value), value
            spread = np.einsum("a,ajbk,b->jk", pull, variance, pull)
            direction = eigh(matrix.T @ weight @ matrix, spread)[1][:, 0]
    return least


def rank_test(conditions: Partialled, summaries: Staged, degree: int) -> TestResult:
    """Test that the cumulants up to `degree` leave a combination of coefficients free."""
    cumulants = replace(conditions, statistic=Cumulants(conditions.statistic.variables, degree))
    matrix, variance = fetched(_jacobian(cumulants, summaries))
    try:
        stat = _smallest_wald(matrix, variance.reshape(matrix.shape * 2))
    except ValueError:
        stat = np.nan
    kinds = "third" if degree == 3 else "third and fourth"
    null = f"The {kinds} cumulants do not identify the coefficients"
    return moment_reference(summaries.sample).test(null, stat, len(matrix) - matrix.shape[1] + 1)


@program(portable=True)
def _largest_kurtosis(conditions: Partialled, summaries: Staged) -> Array:
    """Among the mismeasured regressors, in the rows of all groups together."""
    stage = summaries.stage
    count = conditions.statistic.variables.mismeasured
    mean = stage.average(stage.mean)[:count, None]

    def sums(columns: Array, weights: Array) -> tuple[Array, Array]:
        squares = (columns[:, :count] - mean) ** 2
        return (squares * weights).sum(axis=(0, 2)), (squares**2 * weights).sum(axis=(0, 2))

    second, fourth = group_sums(sums, summaries.sample, summaries.design.periods)
    return (stage.sizes.sum() * fourth / second**2).max()


def check_strength(
    conditions: Partialled, summaries: Staged
) -> tuple[TestResult, list[JaxpanelWarning]]:
    """The rank test at the estimator's order, and a warning if it does not reject."""
    degree = min(conditions.statistic.degree(1), 4)
    test = rank_test(conditions, summaries, degree)
    if test.pvalue < LEVEL:
        return test, []
    other = rank_test(conditions, summaries, 7 - degree).pvalue < LEVEL
    if other and degree == 4:
        return test, []
    lead = "The unobserved regressors, or a combination of them, look"
    use = Use.DOUBTFUL
    if _largest_kurtosis(conditions, summaries) > HEAVY_TAILS:
        use = Use.ESTIMATES_IF_STABLE
        text = (
            "A few extreme values dominate the higher cumulants, so these do not show that the "
            "model is identified. Fit again without those values."
        )
    elif other:
        text = (
            f"{lead} symmetric, and then this order does not identify the model. "
            f"Use order={conditions.statistic.order + 1}."
        )
    else:
        text = (
            f"{lead} normal, or unrelated to the outcome, and then no order identifies the model. "
            "Use instruments, or measurement_error on a panel."
        )
    return test, [IdentificationWarning(text, use=use)]


def check_weight(conditions: Partialled, summaries: Staged) -> list[JaxpanelWarning]:
    """Warn if an efficient weight for fourth or higher cumulants meets heavy tails."""
    if (
        conditions.statistic.degree(1) == 3
        or _largest_kurtosis(conditions, summaries) < HEAVY_TAILS
    ):
        return []
    text = (
        "The regressors have heavy tails, so at this order the efficient weight is noisy and the "
        'standard errors are likely too small. Compare with weight="standardised".'
    )
    return [DataWarning(text, use=Use.ESTIMATES)]


@program(portable=True)
def _modulus(conditions: Partialled, theta: Array, summaries: Staged) -> Array:
    """The least |E exp(iv(β'x - y))| among the groups, where v is a group's bandwidth."""
    points = summaries.tuning[:, None, None] * conditions.statistic.variables.direction(theta)
    return abs(net_of(summaries).tilted_moments(points, 0)).min()


def check_modulus(
    conditions: Partialled, theta: np.ndarray, summaries: Staged
) -> list[JaxpanelWarning]:
    """Warn if the bandwidth reaches where the residual's characteristic function is small."""
    if conditions.linear:
        return []
    direction = conditions.statistic.variables.direction(theta)
    variance = direction @ summaries.stage.net_covariance @ direction
    # As cos x ≥ 1 - x²/2, a small variance of the phase spares a pass over the units.
    least = 1 - np.max(summaries.tuning**2 * variance) / 2
    if least > LOW_MODULUS or _modulus(conditions, theta, summaries) > LOW_MODULUS:
        return []
    text = (
        f"At the estimate, the characteristic function falls below {LOW_MODULUS} within the "
        'bandwidth, so the criterion is mostly noise. Use a smaller one; see plot("bandwidth").'
    )
    return [IdentificationWarning(text, use=Use.DOUBTFUL)]
