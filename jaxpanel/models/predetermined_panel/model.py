"""The public estimator."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np

from jaxpanel.core.solvers.levenberg import WARM
from jaxpanel.data.formulas.formula import Design
from jaxpanel.data.groups import read_groups
from jaxpanel.data.panel import Panel
from jaxpanel.data.wide import Wide
from jaxpanel.errors import DataWarning, JaxpanelWarning, Use, silenced, warn
from jaxpanel.fitting.diagnostics import negative_variances
from jaxpanel.fitting.estimation import estimate
from jaxpanel.fitting.estimator import estimator
from jaxpanel.fitting.searching import Settings, search
from jaxpanel.models.covariance.measures import measured_model
from jaxpanel.models.covariance.observed import Request, observe, survey
from jaxpanel.models.custom.functions import check_order
from jaxpanel.models.predetermined_panel.data import load
from jaxpanel.models.predetermined_panel.redundancy import complete_moments
from jaxpanel.models.predetermined_panel.starts import starting_values
from jaxpanel.models.predetermined_panel.structure import names_of, parameters, structure
from jaxpanel.options import Options, as_list, check_choice
from jaxpanel.results.record import Record

NAME = "Panel with predetermined regressors (ML)"
# The runs of a default search, and their number if those leave a doubt.
STARTS, MORE_STARTS = 2, 16
# Within so many standard errors of a unit root, the likelihood often has a second maximum.
NEAR_UNIT_ROOT = 5.0


def _doubtful(fit: Record, design: Design) -> bool:
    """Whether the first runs disagree, or ended where they may have missed another maximum."""
    if not fit.converged or fit.solution.found.counts[0] < STARTS:
        return True
    lags, every = np.flatnonzero(np.isin(design.names[1:], list(design.feedback))), fit.estimates
    error = np.sqrt(every.covariance[np.ix_(lags, lags)].sum())
    return bool(every.values[lags].sum() + NEAR_UNIT_ROOT * error > 1)


def _thinness_warnings(wide: Wide) -> list[JaxpanelWarning]:
    """The usual cause of a search that fails in an unbalanced panel."""
    size = len(wide.labels)
    count = complete_moments(wide, range(size)).count
    if count > size:
        return []
    text = (
        f"Only {count} units have all {size} columns, so the likelihood may have no maximum. Leave "
        "out the periods that few units have, with subset, or use arellano_bond."
    )
    return [DataWarning(text, use=Use.NOTHING)]


@estimator("subset", "starts", "seed", "max_steps", cov_types=("robust", "unadjusted"))
def predetermined_panel(
    formula: str,
    panel: Panel,
    *,
    predetermined: str | Sequence[str] = (),
    exogenous: str | Sequence[str] = (),
    equal_variances: bool = False,
    **options: Unpack[Options],
) -> Record:
    """Fit a panel with predetermined regressors by the likelihood of Moral-Benito::

        y[i,t] = intercept[t] + γ y[i,t-1] + β'x[i,t] + b'z[i] + effect[i] + error[i,t]

    The errors are serially uncorrelated. The effect may be correlated with the initial outcomes and
    with x, but not with the time-invariant z. This is Stata's xtdpdml and R's dpm.

    Parameters
    ----------
    formula
        Such as ``"wks ~ L(wks) + L(union) + ed"``, with any lags of the outcome, or none.
    panel
        A `Panel`, or files from `scan_parquet`. Units with missing values count with the values
        that they have (full-information maximum likelihood).
    predetermined
        The regressors that may respond to earlier errors, as the formula spells them. Other lags
        and functions of these may then respond too. The rest are strictly exogenous.
    exogenous
        Such lags and functions that are to be strictly exogenous all the same, as in dpm.
    equal_variances
        Whether the error has one variance in all periods.
    cov_type
        "robust" (sandwich), or "unadjusted" (the observed information, for normal data).
    starts
        The number of runs: from two-stage least squares, from pooled least squares, and from
        seeded slopes around those. By default the first two, and more if they disagree, or if the
        outcome is near a unit root.
    """
    check_choice("equal_variances", equal_variances, (False, True))
    settings = replace(Settings.of(options), damping=WARM)
    data = load(formula, panel, as_list(predetermined), as_list(exogenous), options)
    names = names_of(data, equal_variances)
    table = parameters(data, names)
    one_group = read_groups(panel, None, None, data.wide)
    request = Request(data.wide, one_group, "ml", "fiml", True, settings.cov_type)
    census, cover = survey(request, len(table.names))
    check_order(len(cover.chosen), table.region())
    observed = observe(request, census, cover)
    problem = observed.problem(structure(data, names), "ml", table.region())
    details = {
        "Formula": formula,
        "Equations": f"{len(data.periods)}, {data.periods[0]} to {data.periods[-1]}",
        "Predetermined": ", ".join(data.predetermined) or "none",
        "Error variances": "equal" if equal_variances else "by period",
        **observed.details,
    }

    def finish(fit: Record) -> Record:
        # The table of means would be about the rows' origin, and not the data's.
        fit = replace(fit, tables={key: each for key, each in fit.tables.items() if key != "means"})
        if not fit.converged:
            return fit.warned(_thinness_warnings(data.wide))
        negative = np.array(table.names)[fit.estimates.values < table.floor]
        return fit.warned(negative_variances(negative, "other lags or more data"))

    def fit_from(count: int) -> Record:
        starts = starting_values(data, observed.summaries, equal_variances, count, settings.seed)
        found = search(problem, starts, settings)
        model = measured_model(NAME, request, observed, problem, table, found, finish)
        with silenced():  # Only the fit that is kept may warn.
            return estimate(
                replace(model, details=details, dynamics=data.design.dynamics), settings
            )

    fit = fit_from(settings.first_round(STARTS))
    if settings.starts is None and _doubtful(fit, data.design):
        fit = fit_from(MORE_STARTS)
    for alert in fit.alerts:
        warn(alert)
    return fit
