"""The public estimator."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from jaxpanel.data.panel import Panel
from jaxpanel.errors import IdentificationWarning, ModelError, Use, listing
from jaxpanel.fitting.running import public_estimator
from jaxpanel.fitting.searching import Settings
from jaxpanel.models.dynamic_levels.data import read_covariances
from jaxpanel.models.dynamic_levels.fitting import STARTS, Model
from jaxpanel.options import check_choice
from jaxpanel.results.fit import Fit, fit_of
from jaxpanel.runtime.devices import DeviceChoice


@public_estimator
def dynamic_levels(
    formula: str,
    panel: Panel,
    *,
    effect_covariance: Any = None,
    cov_type: str = "robust",
    subset: str | None = None,
    cluster: Hashable = None,
    unit_weights: Hashable = None,
    starts: int = STARTS,
    max_steps: int = 1000,
    device: DeviceChoice = None,
) -> Fit:
    """Fit a model in levels whose time-invariant regressors p are endogenous::

        y[i,t] = time effect + m[i] + γ'p[i] + x[i,t],    x[i,t] = α x[i,t-1] + u[i,t]

    The likelihood is that of the last outcome, given p and the first. It identifies α and the
    variance of the first x, but not γ, unless the covariance of p with the effect m is given.

    Parameters
    ----------
    formula
        Such as ``"lwage ~ educ"``.
    panel
        A `Panel`, or files from `scan_parquet`.
    effect_covariance
        Cov(p, m): a number for one regressor, or else a dict or a row with one for each. Then γ is
        estimated too. With lists in their place, or several rows, ``fit.tables["sensitivity"]``
        and ``fit.plot("sensitivity")`` show how γ moves. All values fit equally well; judge them
        by the correlation that they imply, which the table and the summary show.
    cov_type
        Only "robust", the sandwich. It includes the sampling error of the moments that are plugged
        into the likelihood.
    cluster
        A column that is constant within units, such as the industry. Inference then allows for any
        dependence among the units of a cluster.
    unit_weights
        A column of sampling weights that is constant within units.
    subset
        A condition on the rows to use, such as ``"year >= 2009 & size == 1"``. The first and the
        last period are then those of the subset.
    starts
        The number of starting values, which form a grid in α.
    max_steps
        The most steps that the solver may take from one start.
    device
        "cpu", "gpu", "gpu:1", "all", or JAX devices. By default, JAX's default device.

    Examples
    --------
    >>> import jaxpanel as jp
    >>> panel = jp.simulate.LevelsDesign(n_units=20000)(seed=0)
    >>> fit = jp.dynamic_levels("y ~ p1 + p2", panel, effect_covariance={"p1": 0.2, "p2": 0.1})
    >>> list(fit.params.index)
    ['alpha', 'initial_variance', 'p1', 'p2']
    """
    check_choice("cov_type", cov_type, ("robust",))
    settings = Settings(cov_type, starts, max_steps=max_steps)
    model = Model(formula, panel, subset, cluster, unit_weights, settings)
    if taken := {"alpha", "initial_variance", "shock_variance", "effect_variance"} & set(
        model.regressors
    ):
        raise ModelError(f"{taken.pop()!r} is the name of a parameter. Rename the regressor.")
    assumed = (
        None if effect_covariance is None else read_covariances(effect_covariance, model.regressors)
    )
    if assumed is not None and len(assumed) == 1:
        return fit_of(model.fit(assumed[0]))
    fit = model.fit(None)
    if not model.regressors:
        return fit_of(fit)
    tables = (
        fit.tables
        if assumed is None
        else fit.tables | {"sensitivity": model.sensitivity(assumed).copy}
    )
    text = (
        f"Not identified, so not reported: the coefficient of {listing(model.regressors, 20)}, "
        "and effect_variance. The likelihood depends on them only through initial_variance. "
    )
    text += (
        "Give effect_covariance to estimate them."
        if assumed is None
        else 'See tables["sensitivity"].'
    )
    fit = replace(fit, identification=model.identification(fit), tables=tables)
    return fit_of(fit.warned([IdentificationWarning(text, use=Use.OTHERS)]))
