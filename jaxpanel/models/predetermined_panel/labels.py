"""Present the fit of the rows as a regression."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxpanel.errors import DataWarning, JaxpanelWarning, ModelError, Use
from jaxpanel.fitting.diagnostics import negative_variances
from jaxpanel.fitting.estimation import Description, conclude
from jaxpanel.fitting.searching import Settings
from jaxpanel.models.predetermined_panel.data import Data
from jaxpanel.models.predetermined_panel.redundancy import complete_moments
from jaxpanel.results.record import Record
from jaxpanel.results.tables import Table

TABLES = ("sample_covariance", "fitted_covariance", "standardised_residuals", "fit_measures")


def _names(data: Data, equal_variances: bool) -> dict[str, list[str]]:
    """Those of each entry of the start."""
    model, periods = data.model, data.periods
    given = np.array(data.wide.labels[: len(model.correlated)])
    by_period = [f"error_variance[{period}]" for period in periods]
    return {
        "slope": list(data.design.names[1:]),
        "effect_variance": ["effect_variance"],
        "error_variance": ["error_variance"] if equal_variances else by_period,
        "intercept": [f"{data.time}[{period}]" for period in periods],
        "effect": [f"cov(effect, {label})" for label in given[model.correlated]],
        "feedback": [
            f"cov(error[{periods[t]}], {given[w]})" for t, w in np.argwhere(model.feedback)
        ],
        "mean": [f"mean({label})" for label in given],
        "given": [
            f"var({given[one]})" if one == other else f"cov({given[other]}, {given[one]})"
            for one, other in zip(*np.tril_indices(len(given)), strict=True)
        ],
    }


def _uncentring(data: Data, kinds: np.ndarray) -> np.ndarray:
    """The affine map that puts the means and the intercepts back at the data's origin."""
    matrix = np.eye(len(kinds), 1 + len(kinds), 1)
    matrix[kinds == "mean", 0] = data.origins[: len(data.model.correlated)]
    matrix[kinds == "intercept", : len(data.levels)] = np.vstack(
        [data.levels[0], -data.levels[1:]]
    ).T
    return matrix


def _thinness_warnings(data: Data) -> list[JaxpanelWarning]:
    """The usual cause of a search that fails in an unbalanced panel."""
    size = len(data.wide.labels)
    if (count := complete_moments(data.wide, range(size)).count) > size:
        return []
    text = (
        f"Only {count} units have all {size} columns, so the likelihood may have no maximum. Leave "
        "out the periods that few units have, with subset, or use arellano_bond."
    )
    return [DataWarning(text, use=Use.NOTHING)]


def _of_slopes(table: Table, slopes: list[str]) -> pd.DataFrame:
    return table().iloc[:, : len(slopes)].set_axis(slopes, axis=1)


def as_regression(
    fit: Record, data: Data, formula: str, equal_variances: bool, settings: Settings
) -> Record:
    """The same estimates, tests and likelihood, with the formula's labels and the data's origin."""
    groups, solved = _names(data, equal_variances), fit.solution
    names, slopes = tuple(name for own in groups.values() for name in own), groups["slope"]
    if taken := set(slopes) & set(names[len(slopes) :]):
        raise ModelError(f"{taken.pop()!r} is the name of a parameter. Rename the regressor.")
    kinds = np.repeat(list(groups), list(map(len, groups.values())))
    variances = np.isin(kinds, ["effect_variance", "error_variance"])
    details = {
        "Formula": formula,
        "Equations": f"{len(data.periods)}, {data.periods[0]} to {data.periods[-1]}",
        "Predetermined": ", ".join(data.predetermined) or "none",
        "Error variances": "equal" if equal_variances else "by period",
    }
    description = Description(
        "Panel with predetermined regressors (ML)",
        names,
        data.wide.usage,
        details | fit.account.details,
        primary=tuple(range(len(slopes))),
        assumes_normality=True,
        own_tests=lambda _: fit.testing.own(),
        dynamics=data.design.dynamics,
        floors=lambda: np.where(variances, 0.0, -np.inf),
        alerts=[] if fit.converged else _thinness_warnings(data),
    )
    problem = solved.problem._replace(affine=_uncentring(data, kinds))
    record = conclude(problem, solved.found, description, settings, known=solved.inference)
    tables = {key: table for key, table in fit.tables.items() if key in TABLES}
    if table := fit.tables.get("moment_sensitivity"):
        tables["moment_sensitivity"] = partial(_of_slopes, table, slopes)
    record = replace(record, tables=tables, likelihood=fit.likelihood)
    negative = np.array(names)[variances & (record.estimates.values < 0) & record.converged]
    return record.warned(negative_variances(negative, "other lags or more data"))
