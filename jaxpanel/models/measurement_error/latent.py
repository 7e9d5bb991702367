"""What the estimates say of the latent variables and of the regimes."""

import numpy as np
import pandas as pd

from jaxpanel.data.wide import Wide
from jaxpanel.models.measurement_error.structure import Parameters, Structure
from jaxpanel.results.estimates import Estimates
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.tables import Table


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
        changes = np.diff(np.eye(structure.size)[at.slopes], axis=1).reshape(-1, structure.size)
        tests["no_break"] = estimates.wald("Every slope is the same in all regimes", changes)
    return tests


def variance_decomposition(
    structure: Structure, estimates: Estimates, wide: Wide, covariances: dict[str, Table]
) -> pd.DataFrame:
    """Table 9: Var(x) = Var(x*) + Var(noise) + 2 Cov(x*, noise), in all periods but the last."""
    shown = np.where(estimates.unidentified, np.nan, estimates.values)
    p = Parameters(*(shown[at] for at in structure.positions))
    filters = np.asarray(structure.filters(p))[1:, :-1]
    shocks = p.noise_variance[:, np.equal(*np.tril_indices(structure.mismeasured))].T
    noise = np.einsum("kts,ks->kt", filters**2, shocks).ravel()
    noisy, early = wide.variables[1 : 1 + structure.mismeasured], (wide.periods or ())[:-1]
    index = pd.MultiIndex.from_product([noisy, early], names=["variable", "period"])
    sample, fitted = (
        np.diag(covariances[f"{kind}_covariance"]().loc[index, index])
        for kind in ("sample", "fitted")
    )
    covariance = p.signal_noise.ravel()
    true = fitted - noise - 2 * covariance
    product = np.where((true > 0) & (noise > 0), true * noise, np.nan)
    columns = {"sample": sample, "fitted": fitted, "true": true, "noise": noise}
    return pd.DataFrame(
        columns | {"covariance": covariance, "correlation": covariance / np.sqrt(product)}, index
    )
