"""The public estimator."""

from collections.abc import Hashable, Sequence

import numpy as np

from jaxpanel.data.formulas.formula import Design
from jaxpanel.data.panel import Panel
from jaxpanel.errors import silenced
from jaxpanel.fitting.running import public_estimator
from jaxpanel.fitting.searching import Settings
from jaxpanel.models.covariance.model import fit_covariance
from jaxpanel.models.predetermined_panel.data import load
from jaxpanel.models.predetermined_panel.labels import as_regression
from jaxpanel.models.predetermined_panel.starts import starting_values
from jaxpanel.options import as_list, check_choice
from jaxpanel.results.fit import Fit, fit_of, record_of
from jaxpanel.results.record import Record
from jaxpanel.runtime.devices import DeviceChoice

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


@public_estimator
def predetermined_panel(
    formula: str,
    panel: Panel,
    *,
    predetermined: str | Sequence[str] = (),
    exogenous: str | Sequence[str] = (),
    equal_variances: bool = False,
    cov_type: str = "robust",
    subset: str | None = None,
    cluster: Hashable = None,
    unit_weights: Hashable = None,
    starts: int | None = None,
    seed: int = 0,
    max_steps: int = 1000,
    device: DeviceChoice = None,
) -> Fit:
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
    subset
        A condition on the rows to explain, such as ``"year >= 1979"``. Lags still read all rows.
    cluster
        A column that is constant within units, such as the industry. Inference then allows for any
        dependence among the units of a cluster.
    unit_weights
        A column of sampling weights that is constant within units.
    starts, seed
        The number of runs: from two-stage least squares, from pooled least squares, and from
        seeded slopes around those. By default the first two, and more if they disagree, or if the
        outcome is near a unit root.
    max_steps
        The most steps that the solver may take from one start.
    device
        "cpu", "gpu", "gpu:1", "all", or JAX devices. By default, JAX's default device.
    """
    check_choice("equal_variances", equal_variances, (False, True))
    check_choice("cov_type", cov_type, ("robust", "unadjusted"))
    settings = Settings(cov_type, starts, seed, max_steps)
    terms = as_list(predetermined)
    data = load(formula, panel, terms, subset, cluster, unit_weights, as_list(exogenous))

    def fit_from(count: int) -> Fit:
        first, *others = starting_values(data.model, data.wide, equal_variances, count, seed)
        return fit_covariance(
            data.model.structure,
            data.wide,
            first,
            mean=data.model.mean,
            missing="fiml",
            cov_type=cov_type,
            starts=others,
            max_steps=max_steps,
        )

    with silenced():  # The warnings come with the regression's labels.
        fit = record_of(fit_from(settings.first_round(STARTS)))
        if starts is None and _doubtful(fit, data.design):
            fit = record_of(fit_from(MORE_STARTS))
    return fit_of(as_regression(fit, data, formula, equal_variances, settings))
