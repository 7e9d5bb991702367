"""The public estimator."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxpanel.data import blocks
from jaxpanel.data.formula import evaluate_formula
from jaxpanel.data.panel import Grid, Panel
from jaxpanel.data.usage import account, make_usage
from jaxpanel.data.wide import Wide
from jaxpanel.engine.batching import Each, batched
from jaxpanel.engine.problem import Problem
from jaxpanel.engine.programs import program
from jaxpanel.engine.rank import jacobian_rank
from jaxpanel.engine.solution import Region
from jaxpanel.errors import DataError, IdentificationWarning, ModelError, listing, silenced
from jaxpanel.models.diagnostics import negative_variances
from jaxpanel.models.dynamic_levels import likelihood
from jaxpanel.models.estimation import Description, Settings, conclude, search
from jaxpanel.models.first_stage import FirstStage, first_stage
from jaxpanel.models.running import public_estimator
from jaxpanel.results.fit import Fit, Table
from jaxpanel.results.identification import Identification, describe_rank
from jaxpanel.results.options import check_choice

HORIZON = 1e3


def _load(formula: str, panel: Panel, cluster: Hashable) -> tuple[Wide, pd.Index]:
    """The columns (p, y₁, y₂, y_T), and the ids of the units that have any of them."""
    grid = Grid(panel)
    design, periods = evaluate_formula(formula, grid), grid.period_names
    if len(periods) < 3:
        raise ModelError(
            f"The order condition fails: it takes 3 periods, and there are {len(periods)}."
        )
    low, high = (extreme.reduce(design.values[:, :, 1:], axis=1) for extreme in (np.fmin, np.fmax))
    if (varying := (high > low).any(axis=0)).any():
        names = listing(np.array(design.names[1:])[varying])
        raise DataError(
            f"{names} varies within units, and this model takes only time-invariant regressors."
        )
    chosen = [0, 1, len(periods) - 1]
    used, dropped = account(
        grid.has_row,
        ("every variable is missing", ~np.isnan(design.values).all(axis=2)),
        (
            "the likelihood uses only the first, second and last periods",
            np.isin(range(len(periods)), chosen),
        ),
    )
    units, clusters = used.any(axis=1), None if cluster is None else grid.clusters(cluster)
    values = np.hstack([high, design.values[:, chosen, 0]])[units]
    labels = (*design.names[1:], *(f"{design.names[0]}[{periods[t]}]" for t in chosen))
    if (empty := ~blocks.total((~np.isnan(values)).any(axis=0))).any():
        raise DataError(f"No unit has {labels[empty.argmax()]}, and a gap is never bridged.")
    return Wide(values[:, :, None], labels, None, make_usage(used, dropped, clusters)), panel.units[
        units
    ]


def _read_covariances(value: Any, regressors: tuple[str, ...]) -> np.ndarray:
    """The assumed values of Cov(p, m), one in each row."""
    if isinstance(value, Mapping) and set(value) == set(regressors):
        value = list(product(*(np.ravel(value[name]) for name in regressors)))
    try:
        rows = np.asarray(value, float)
    except (TypeError, ValueError):
        rows = np.full(1, np.nan)
    rows = rows.reshape(-1, 1) if len(regressors) == 1 else np.atleast_2d(rows)
    if not (rows.size and rows.shape[1:] == (len(regressors),) and np.isfinite(rows).all()):
        raise ModelError(
            f"effect_covariance needs a number, or a list of them, for each of {list(regressors)}: "
            "as a dict, or as rows in that order."
        )
    return rows


@program()
def _start(criterion: likelihood.LevelsFit, theta: Array, covariance: Array) -> Array:
    """For this α, a σ²x1 that leaves both parts of the conditional variance positive."""
    given_p = 1 / jnp.linalg.inv(covariance[:-2, :-2])[-1, -1]
    room = likelihood.shock_variance(theta[0], 0 * theta[0], covariance) / (1 - theta[0]) ** 2
    return theta.at[1].set(jnp.minimum(given_p, room) / 2)


class _Model:
    """The data of one call, which a range of assumed covariances shares."""

    def __init__(self, formula: str, panel: Panel, cluster: Hashable, settings: Settings) -> None:
        wide, self.ids = _load(formula, panel, cluster)
        self.formula, self.settings, self.periods = formula, settings, len(panel.periods)
        self.regressors, spreads = wide.variables[:-3], np.sqrt(blocks.spread(wide.rows).variance)
        spreads[-3:] = spreads[-3:].mean()
        self.scales = np.where(spreads > 0, spreads, 1.0)
        self.wide = wide._replace(values=wide.values / self.scales[:, None])
        self.stage: FirstStage = first_stage(self.wide, 1, 0.0, settings.cov_type)

    @property
    def covariance(self) -> Any:
        return np.asarray(self.stage.moments.covariance) * np.outer(self.scales, self.scales)

    def tables(self, model: likelihood.Conditional, theta: pd.Series) -> dict[str, Table]:
        """The information and the scores at `theta`, in the data's units."""

        def information() -> pd.DataFrame:
            matrix = likelihood.information(model, theta.to_numpy(), self.covariance)
            return pd.DataFrame(np.asarray(matrix), theta.index, theta.index)

        def scores() -> pd.DataFrame:
            deviations = (self.wide.rows - np.asarray(self.stage.moments.mean)) * self.scales
            values = likelihood.scores(model, theta.to_numpy(), self.covariance, deviations)
            return pd.DataFrame(np.asarray(values), self.ids, theta.index)

        return {"information": information} | ({} if blocks.in_blocks() else {"scores": scores})

    def identification(self, fit: Fit) -> Identification:
        """The rank in (α, γ, σ²m), at one of the many points that fit equally well."""
        covariance, names = self.covariance, ("alpha", *self.regressors, "effect_variance")
        gamma = fit.nuisance.estimate.to_numpy()[1:] + self.scales[-1] / self.scales[:-3]
        effect = likelihood.permanent_variance(gamma, covariance) - fit.params["initial_variance"]
        theta = np.array([fit.params["alpha"], *gamma, effect])
        rank = jacobian_rank(
            np.asarray(
                likelihood.conditional_jacobian(likelihood.Full(self.periods), theta, covariance)
            )
        )
        return describe_rank(rank, names, rank.null)

    def fit(self, assumed: np.ndarray | None) -> Fit:
        """Estimate what is identified, and γ too if Cov(p, m) is `assumed`."""
        y, p, stage = self.scales[-1], self.scales[:-3], self.stage
        fixed = [] if assumed is None else assumed / (y * p)
        scales = {"alpha": 1.0, "initial_variance": y**2}

        def add(prefix: str, factors: np.ndarray) -> None:
            scales.update(zip((prefix + name for name in self.regressors), factors, strict=True))

        if assumed is not None:
            add("effect_covariance.", y * p)
        scales["shock_variance"] = y**2
        add("projection.", y / p)
        if assumed is not None:
            add("", y / p)
            scales["effect_variance"] = y**2
        names, scale = list(scales), list(scales.values())
        primary = [0, 1, *(at for at, name in enumerate(names) if name in self.regressors)]
        region = Region.unbounded(2 + len(fixed))
        points = np.zeros((self.settings.starts, 2 + len(fixed)))
        region.lower[1], region.horizon[:2] = 0.0, HORIZON
        points[:, 2:] = region.lower[2:] = region.upper[2:] = fixed
        points[:, 0] = np.linspace(0.9, -0.6, len(points) + 2)[1:-1]

        criterion = likelihood.LevelsFit(self.periods, assumed is not None)
        problem = Problem(
            stage.summary, criterion, stage.sample, stage.moments, region, scale=np.array(scale)
        )
        found = search(
            problem,
            batched(_start, criterion, Each(points), stage.moments.covariance),
            self.settings,
        )
        details = {"Formula": self.formula, "Periods": str(self.periods)} | stage.details
        description = Description(
            "Dynamic model in levels",
            tuple(names),
            self.wide.usage,
            details,
            primary=tuple(primary),
            alerts=stage.alerts,
        )
        fit = conclude(problem, found, description, self.settings)
        every = pd.Series(fit._estimates.values, names)
        if assumed is None:
            tables = self.tables(likelihood.Reduced(self.periods), every.iloc[:2])
        else:
            tables = self.tables(
                likelihood.Full(self.periods), every[["alpha", *self.regressors, "effect_variance"]]
            )
        variances = every[every.index.isin(["shock_variance", "effect_variance"])]
        optima = fit.optima.assign(criterion=lambda table: table["criterion"] + np.log(y))
        fit = replace(fit, criterion=fit.criterion + np.log(y), _optima=optima.copy, _tables=tables)
        return fit._with_warnings(negative_variances(variances.index[variances < 0]))

    def sensitivity(self, assumed: np.ndarray) -> pd.DataFrame:
        """γ at each assumed Cov(p, m). A negative σ²m shows that the data rule the value out."""
        parts = []
        for row in assumed:
            with silenced():
                fit = self.fit(row)
            table = fit.tidy().loc[
                list(self.regressors), ["estimate", "std_error", "lower", "upper"]
            ]
            parts.append(
                table.assign(
                    effect_covariance=row, effect_variance=fit.nuisance.estimate["effect_variance"]
                )
            )
        return pd.concat(parts, keys=range(len(parts)), names=["case"])


@public_estimator
def dynamic_levels(
    formula: str,
    panel: Panel,
    *,
    effect_covariance: Any = None,
    cov_type: str = "robust",
    cluster: Hashable = None,
    starts: int = 8,
    max_steps: int = 1000,
    device: Any = None,
) -> Fit:
    """Fit a model in levels whose time-invariant regressors p are endogenous::

        y[i,t] = time effect + m[i] + γ'p[i] + x[i,t],    x[i,t] = α x[i,t-1] + u[i,t]

    The likelihood is that of the last outcome, given p and the first. It identifies α and the
    variance of the first x, but not γ, unless the covariance of p with the effect m is given.

    Parameters
    ----------
    formula
        Such as ``"lwage ~ educ"``.
    effect_covariance
        Cov(p, m): a number for one regressor, or else a dict or a row with one for each. Then γ is
        estimated too. With lists in their place, or several rows, ``fit.tables["sensitivity"]``
        and ``fit.plot("sensitivity")`` show how γ moves.
    cov_type, cluster
        The standard errors are "robust", and include the moments that are plugged in.
    starts, max_steps
        The size of the grid of starts in α, and the most steps in a run.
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
    model = _Model(formula, panel, cluster, Settings(cov_type, starts, max_steps=max_steps))
    if taken := {"alpha", "initial_variance", "shock_variance", "effect_variance"} & set(
        model.regressors
    ):
        raise ModelError(f"{taken.pop()!r} is the name of a parameter. Rename the regressor.")
    assumed = (
        None
        if effect_covariance is None
        else _read_covariances(effect_covariance, model.regressors)
    )
    if assumed is not None and len(assumed) == 1:
        return model.fit(assumed[0])
    fit = model.fit(None)
    if not model.regressors:
        return fit
    tables = (
        fit._tables
        if assumed is None
        else fit._tables | {"sensitivity": model.sensitivity(assumed).copy}
    )
    text = (
        f"Not identified, so not reported: the coefficient of {listing(model.regressors, 20)}, "
        "and effect_variance. The likelihood depends on them only through initial_variance. Give "
        "effect_covariance to estimate them."
    )
    fit = replace(fit, identification=model.identification(fit), _tables=tables)
    return fit._with_warnings([IdentificationWarning(text)])
