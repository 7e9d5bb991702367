"""What the estimates say of the latent variables and of the regimes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import compress

import numpy as np
import pandas as pd

from jaxpanel.data.wide import Wide
from jaxpanel.errors import BoundWarning, JaxpanelWarning, Use, listing
from jaxpanel.models.measurement_error.structure import Parts, Structure, filters
from jaxpanel.results.estimates import Estimates
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.record import Record
from jaxpanel.runtime.programs import Program

NO_BREAK = "Every slope is the same in all regimes"
_filters = Program(filters, static=0)


def wald_tests(
    structure: Structure,
    regressors: tuple[str, ...],
    periods: tuple[str, ...],
    estimates: Estimates,
) -> dict[str, TestResult]:
    """The tests of section 4.2, jointly and by regressor and period, and that of no break."""
    at, tests = structure.positions, {}
    families = {
        "classical": (at.signal_noise, "the true value and the measurement error"),
        "uncorrelated_effects": (at.effect_covariance, "the true value and the unit effect"),
    }
    for family, (positions, pair) in families.items():
        tests[family] = estimates.all_zero(f"In all regressors, {pair} are uncorrelated", positions)
        for name, row in zip(regressors, positions, strict=False):
            null = f"In {name}, {pair} are uncorrelated"
            tests[f"{family}.{name}"] = estimates.all_zero(null, row)
            for period, position in zip(periods, row, strict=False):
                tests[f"{family}.{name}[{period}]"] = estimates.all_zero(
                    f"{null} in {period}", position
                )
    if structure.breaks:
        tests["no_break"] = estimates.wald(NO_BREAK, _changes(structure))
    return tests


def _changes(structure: Structure) -> np.ndarray:
    slopes = np.eye(structure.size)[structure.positions.slopes]
    return np.diff(slopes, axis=1).reshape(-1, structure.size)


def with_break_test(structure: Structure, fit: Record) -> Record:
    """The fit, with the test of no break on the basis of the slopes' intervals."""

    def tests() -> dict[str, TestResult]:
        changes = _changes(structure)
        return fit.testing.own() | {"no_break": fit.test(NO_BREAK, changes, np.zeros(len(changes)))}

    return replace(fit, testing=fit.testing._replace(own=cache(tests)))


def _shown(structure: Structure, estimates: Estimates) -> Parts:
    """The estimates as the structure's entries, with NaN for those that are not identified."""
    values = np.where(estimates.unidentified, np.nan, estimates.values)
    return structure.case.entries(values)


def _regressor_variances(structure: Structure, covariance: pd.DataFrame) -> np.ndarray:
    """The diagonal of a table of covariances, by regressor and period."""
    return np.diag(covariance).reshape(-1, structure.periods)[1:]


def _split(structure: Structure, p: Parts, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Var(x*) and Var(noise), by mismeasured regressor and in all periods but the last."""
    responses = np.asarray(_filters(p))[1:, :-1]
    noise = np.einsum("kts,kks->kt", responses**2, p.noise_variance)
    return fitted[: structure.mismeasured, :-1] - noise - 2 * p.signal_noise, noise


def _correlation(covariance: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """NaN unless both variances are positive."""
    return covariance / np.sqrt(np.where((one > 0) & (other > 0), one * other, np.nan))


def variance_decomposition(
    structure: Structure, estimates: Estimates, wide: Wide, covariances: dict[str, pd.DataFrame]
) -> pd.DataFrame:
    """Table 9: Var(x) = Var(x*) + Var(noise) + 2 Cov(x*, noise), in all periods but the last.

    "sample" is the first stage's variance, so it is downweighted or from EM where that stage is.
    """
    p, count = _shown(structure, estimates), structure.mismeasured
    sample = _regressor_variances(structure, covariances["sample_covariance"])
    fitted = _regressor_variances(structure, covariances["fitted_covariance"])
    true, noise = _split(structure, p, fitted)
    columns = {
        "sample": sample[:count, :-1],
        "fitted": fitted[:count, :-1],
        "true": true,
        "noise": noise,
        "covariance": p.signal_noise,
        "correlation": _correlation(p.signal_noise, true, noise),
    }
    noisy, early = wide.variables[1 : 1 + count], (wide.periods or ())[:-1]
    index = pd.MultiIndex.from_product([noisy, early], names=["variable", "period"])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def _correlations(
    names: tuple[str, ...], p: Parts, fitted: np.ndarray, true: np.ndarray, noise: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """Each pair of variables whose correlation the estimates imply, and its value by period."""
    shocks = p.noise_variance
    for k, x in enumerate(names[: len(true)]):
        yield f"true {x} and its noise", _correlation(p.signal_noise[k], true[k], noise[k])
        with_effect = _correlation(p.effect_covariance[k, :-1], true[k], p.effect_variance)
        yield f"true {x} and the unit effect", with_effect
        for m, other in enumerate(names[:k]):
            between = _correlation(shocks[k, m], shocks[k, k], shocks[m, m])
            yield f"the noise shocks of {other} and {x}", between
    for k in range(len(true), len(names)):
        with_effect = _correlation(p.effect_covariance[k], fitted[k], p.effect_variance)
        yield f"{names[k]} and the unit effect", with_effect


def impossible_moments(
    structure: Structure, estimates: Estimates, wide: Wide, covariances: dict[str, pd.DataFrame]
) -> list[JaxpanelWarning]:
    """Warn of a negative true variance, or a correlation beyond one. No bound rules these out.

    The estimates are judged as they stand. A test would pass the wildest of them, because their
    standard errors are wild too. An estimated variance that is not positive has its own warning.
    """
    p, names, periods = _shown(structure, estimates), wide.variables[1:], wide.periods or ()
    fitted = _regressor_variances(structure, covariances["fitted_covariance"])
    true, noise = _split(structure, p, fitted)
    faults = [
        f"true {x} has a negative variance in {listing(compress(periods, variances < 0))}"
        for x, variances in zip(names, true, strict=False)
        if (variances < 0).any()
    ]
    for pair, values in _correlations(names, p, fitted, true, noise):
        if (np.abs(values) > 1).any():
            worst = np.nanargmax(np.abs(values))
            faults.append(f"{pair} have a correlation of {values[worst]:.3g} in {periods[worst]}")
    if not faults:
        return []
    return [
        BoundWarning(
            f"The latent variances are impossible: {'; '.join(faults)}. They are weakly identified "
            "or the model is misspecified, so do not interpret them, and try "
            'other ARMA orders. See fit.tables["variance_decomposition"].',
            use=Use.IF_ROBUST,
        )
    ]
