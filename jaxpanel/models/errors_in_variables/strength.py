"""Whether the data are far enough from normal to identify the coefficients.

At the truth, the conditions' Jacobian is a matrix of cumulants: third ones for the lowest order,
and fourth ones for the next. The test of its rank is that of Cragg and Donald (1997).
"""

from functools import partial

import jax
import numpy as np
from jax import Array
from scipy.linalg import eigh

from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.summaries.influence import influence
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import second_moment, weighted_mean
from jaxpanel.errors import DataWarning, IdentificationWarning, JaxpanelWarning, Use
from jaxpanel.fitting.references import moment_reference
from jaxpanel.models.errors_in_variables.averaging import Averaged, average
from jaxpanel.models.errors_in_variables.statistics import Cumulants, LogCf, Stage, observations
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.runtime.programs import program

LEVEL = 0.01
ROUNDS = 30
# Beyond this kurtosis, the variance of higher cumulants is poorly estimated.
HEAVY_TAILS = 5
# The characteristic function divides every condition, and must stay well above its own noise.
LOW_MODULUS = 0.2


def _by_period(stage: Stage) -> bool:
    """Whether this is the stage of `Averaged` conditions."""
    return stage.mean.ndim == 2


@program()
def _jacobian(statistic: Cumulants, sample: Sample, stage: Stage) -> tuple[Array, Array]:
    """The cumulants that multiply the coefficients, and their variance."""

    def cumulants(sample: Sample) -> Array:
        if _by_period(stage):
            stages = Averaged(statistic).restage(stage, sample)
            table = average(jax.vmap(statistic.table)(stages), stages)
        else:
            table = statistic.table(statistic.restage(stage, sample))
        return table[:, :-1].ravel()

    return cumulants(sample), second_moment(influence(cumulants, sample), sample) / sample.size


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


def rank_test(statistic: LogCf | Cumulants, summaries: Staged, degree: int) -> TestResult:
    """Test that the cumulants up to `degree` leave a combination of coefficients free."""
    size = statistic.mismeasured
    values, variance = jax.device_get(
        _jacobian(
            Cumulants(size, statistic.blocks, degree, False, False),
            summaries.sample,
            summaries.stage,
        )
    )
    matrix = values.reshape(-1, size)
    try:
        stat = _smallest_wald(matrix, variance.reshape(matrix.shape * 2))
    except ValueError:
        stat = np.nan
    kinds = "third" if degree == 3 else "third and fourth"
    null = f"The {kinds} cumulants do not identify the coefficients"
    return moment_reference(summaries.sample).test(null, stat, len(matrix) - size + 1)


@program()
def _largest_kurtosis(columns: int, sample: Sample) -> Array:
    rows = observations(sample)
    mean = weighted_mean(lambda rows, weights: weights @ rows, rows)
    second, fourth = weighted_mean(
        lambda rows, w: (w @ (rows - mean) ** 2, w @ (rows - mean) ** 4), rows
    )
    return (fourth / second**2)[:columns].max()


def check_strength(
    statistic: LogCf | Cumulants, summaries: Staged
) -> tuple[TestResult, list[JaxpanelWarning]]:
    """The rank test at the estimator's order, and a warning if it does not reject."""
    logcf = isinstance(statistic, LogCf)
    degree = min(statistic.order + logcf, 4)
    if (test := rank_test(statistic, summaries, degree)).pvalue < LEVEL:
        return test, []
    other = rank_test(statistic, summaries, 7 - degree).pvalue < LEVEL
    if other and degree == 4:
        return test, []
    lead, use = "The unobserved regressors, or a combination of them, look", Use.DOUBTFUL
    if _largest_kurtosis(statistic.mismeasured, summaries.sample) > HEAVY_TAILS:
        use = Use.ESTIMATES_IF_STABLE
        text = (
            "A few extreme values dominate the higher cumulants, so these do not show that the "
            "model is identified. Fit again without those values."
        )
    elif other:
        text = (
            f"{lead} symmetric, and then this order does not identify the model. "
            f"Use order={3 if logcf else 4}."
        )
    else:
        text = (
            f"{lead} normal, or unrelated to the outcome, and then no order identifies the model. "
            "Use instruments, or measurement_error on a panel."
        )
    return test, [IdentificationWarning(text, use=use)]


def check_weight(statistic: LogCf | Cumulants, sample: Sample) -> list[JaxpanelWarning]:
    """Warn if an efficient weight for fourth or higher cumulants meets heavy tails."""
    degree = statistic.order + isinstance(statistic, LogCf)
    if degree == 3 or _largest_kurtosis(statistic.mismeasured, sample) < HEAVY_TAILS:
        return []
    text = (
        "The regressors have heavy tails, so at this order the efficient weight is noisy and the "
        'standard errors are likely too small. Compare with weight="standardised".'
    )
    return [DataWarning(text, use=Use.ESTIMATES)]


@program()
def _modulus(statistic: LogCf, theta: Array, summaries: Staged) -> Array:
    modulus = partial(statistic.modulus, theta)
    if _by_period(summaries.stage):
        return Averaged(statistic).each(modulus, summaries).min()
    return modulus(summaries)


def check_modulus(
    statistic: LogCf | Cumulants, theta: np.ndarray, summaries: Staged
) -> list[JaxpanelWarning]:
    """Warn if the bandwidth reaches where the residual's characteristic function is small."""
    if isinstance(statistic, Cumulants):
        return []
    stage, bandwidth = jax.device_get((summaries.stage, summaries.tuning))
    null = np.append(theta, -1.0)
    variance = null @ statistic.net_covariance(stage)[..., : len(null), : len(null)] @ null
    # As cos x ≥ 1 - x²/2, a small variance of the phase spares a pass over the units.
    least = 1 - np.max(bandwidth**2 * variance) / 2
    if least > LOW_MODULUS or _modulus(statistic, theta, summaries) > LOW_MODULUS:
        return []
    text = (
        f"At the estimate, the characteristic function falls below {LOW_MODULUS} within the "
        'bandwidth, so the criterion is mostly noise. Use a smaller one; see plot("bandwidth").'
    )
    return [IdentificationWarning(text, use=Use.DOUBTFUL)]
