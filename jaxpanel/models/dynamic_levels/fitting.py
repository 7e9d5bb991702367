"""Fit one data set at any assumed covariance of the regressors with the effect."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxpanel.core.inference.rank import jacobian_rank
from jaxpanel.core.solvers.run import Region
from jaxpanel.data.panel import Panel
from jaxpanel.errors import BoundWarning, JaxpanelWarning, ModelError, Use, silenced
from jaxpanel.fitting.diagnostics import negative_variances
from jaxpanel.fitting.estimation import Description, conclude
from jaxpanel.fitting.first_stage import FirstStage, first_stage
from jaxpanel.fitting.likelihoods import with_likelihood
from jaxpanel.fitting.prediction.coefficients import Coefficients, Equation, through_means
from jaxpanel.fitting.searching import Settings, search
from jaxpanel.models.dynamic_levels import likelihood
from jaxpanel.models.dynamic_levels.data import load
from jaxpanel.results.identification import Identification, describe_rank
from jaxpanel.results.record import Record
from jaxpanel.results.tables import Table
from jaxpanel.runtime.batching import Each, batched
from jaxpanel.runtime.programs import program

HORIZON = 1e3
STARTS = 8


@program()
def _start(criterion: likelihood.LevelsFit, theta: Array, covariance: Array) -> Array:
    """For this α, a σ²x1 that leaves both parts of the conditional variance positive."""
    given_p = 1 / jnp.linalg.inv(covariance[:-2, :-2])[-1, -1]
    room = likelihood.shock_variance(theta[0], 0 * theta[0], covariance) / (1 - theta[0]) ** 2
    return theta.at[1].set(jnp.minimum(given_p, room) / 2)


class Model:
    """The data of one call, which a range of assumed covariances shares."""

    def __init__(
        self,
        formula: str,
        panel: Panel,
        subset: str | None,
        cluster: Hashable,
        unit_weights: Hashable,
        settings: Settings,
    ) -> None:
        wide, self.dates = load(formula, panel, subset, cluster, unit_weights)
        self.formula, self.settings, self.periods = formula, settings, len(self.dates)
        self.regressors, spreads = wide.variables[:-3], np.sqrt(wide.spread.variance)
        spreads[-3:] = spreads[-3:].mean()
        self.scales = np.where(spreads > 0, spreads, 1.0)
        self.wide = wide.standardised(self.scales)
        self.stage: FirstStage = first_stage(self.wide, 1, 0.0, settings.cov_type)

    @property
    def covariance(self) -> Any:
        """That of the columns, in the data's units."""
        return np.asarray(self.stage.moments.covariance) * np.outer(self.scales, self.scales)

    def tables(self, model: likelihood.Conditional, theta: pd.Series) -> dict[str, Table]:
        """The information and the scores at `theta`, in the data's units."""

        def information() -> pd.DataFrame:
            matrix = likelihood.information(model, theta.to_numpy(), self.covariance)
            return pd.DataFrame(np.array(matrix), theta.index, theta.index)

        def scores() -> pd.DataFrame:
            rows = np.vstack(list(self.wide.rows))
            deviations = (rows - np.asarray(self.stage.moments.mean)) * self.scales
            values = likelihood.scores(model, theta.to_numpy(), self.covariance, deviations)
            return pd.DataFrame(np.array(values), self.wide.usage.ids, theta.index)

        return {"information": information} | ({} if self.wide.rows.disk else {"scores": scores})

    def coefficients(self, params: pd.Series) -> Coefficients:
        """γ, and the effects of the three periods that the likelihood reads."""
        if not set(self.regressors) <= set(params.index):
            raise ModelError(
                "Residuals and predictions need the regressors' coefficients, which the fit does "
                "not identify. Give effect_covariance, with one value for each regressor."
            )
        mean = np.asarray(self.stage.moments.mean) * self.scales
        rows = [[outcome, *mean[:-3]] for outcome in mean[-3:]]
        means = pd.DataFrame(rows, [*self.dates[:2], self.dates[-1]], ["", *self.regressors])
        return through_means(means, params[list(self.regressors)].to_numpy())

    def identification(self, fit: Record) -> Identification:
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

    def unexplained_variance(self, fit: Record) -> float:
        """The variance of the effect given p, which is Var(y₁ | p) - σ²x1 for any Cov(p, m)."""
        given_p = 1 / np.linalg.inv(self.covariance[:-2, :-2])[-1, -1]
        return float(given_p - fit.params["initial_variance"])

    def correlations(self, assumed: np.ndarray, effect_variance: float) -> np.ndarray:
        """The correlation of each regressor with the effect that Cov(p, m) implies."""
        variance = effect_variance if effect_variance > 0 else np.nan
        return assumed / np.sqrt(np.diag(self.covariance)[:-3] * variance)

    def variance_warnings(self, fit: Record) -> list[JaxpanelWarning]:
        """Warn of negative variances. Neither depends on the assumed covariance.

        σ²m adds the variance that p explains, so a large covariance would hide a negative rest.
        """
        negative = ["shock_variance"] * bool(fit.nuisance.estimate["shock_variance"] < 0)
        alerts = negative_variances(negative, "more data")
        if (rest := self.unexplained_variance(fit)) < 0:
            text = (
                f"The effect's variance given the regressors is negative ({rest:.3g}), whatever "
                "effect_covariance is: effect_variance is negative too, or else the regressors' "
                "multiple correlation with the effect exceeds one. The model may be misspecified, "
                "or the effect too small to measure in this sample."
            )
            alerts.append(BoundWarning(text, use=Use.IF_ROBUST))
        return alerts

    def fit(self, assumed: np.ndarray | None) -> Record:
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
        points = np.zeros((self.settings.first_round(STARTS), 2 + len(fixed)))
        region.lower[1], region.horizon[:2] = 0.0, HORIZON
        points[:, 2:] = region.lower[2:] = region.upper[2:] = fixed
        points[:, 0] = np.linspace(0.9, -0.6, len(points) + 2)[1:-1]

        criterion = likelihood.LevelsFit(self.periods, assumed is not None)
        problem = stage.problem(criterion, region, scale=np.array(scale))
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
            floors=lambda: np.where(
                np.isin(names, ["shock_variance", "effect_variance"]), 0, -np.inf
            ),
            alerts=stage.alerts,
            equation=Equation(self.coefficients),
        )
        fit = conclude(problem, found, description, self.settings)
        every = pd.Series(fit.estimates.values, names)
        if assumed is None:
            tables = self.tables(likelihood.Reduced(self.periods), every.iloc[:2])
        else:
            tables = self.tables(
                likelihood.Full(self.periods), every[["alpha", *self.regressors, "effect_variance"]]
            )
            implied = self.correlations(assumed, every["effect_variance"])
            pairs = (f"{p} {r:.3f}" for p, r in zip(self.regressors, implied, strict=True))
            details = details | {"Correlation with the effect": ", ".join(pairs) or "none"}
        optima = fit.account.optima().assign(criterion=lambda table: table["criterion"] + np.log(y))
        account = fit.account._replace(details=fit.account.details | details, optima=optima.copy)
        fit = replace(fit, criterion=fit.criterion + np.log(y), account=account, tables=tables)
        if stage.plain:
            # The intercept of the last outcome is concentrated out.
            fit = with_likelihood(fit, -fit.criterion - np.log(2 * np.pi) / 2, 1)
        return fit.warned(self.variance_warnings(fit))

    def sensitivity(self, assumed: np.ndarray) -> pd.DataFrame:
        """γ at each assumed Cov(p, m), with the σ²m and the correlation that it implies.

        All values fit equally well, so the data rule out none of them.
        """
        parts = []
        for row in assumed:
            with silenced():
                fit = self.fit(row)
            table = fit.tidy().loc[
                list(self.regressors), ["estimate", "std_error", "lower", "upper"]
            ]
            variance = fit.nuisance.estimate["effect_variance"]
            parts.append(
                table.assign(
                    effect_covariance=row,
                    effect_variance=variance,
                    effect_correlation=self.correlations(row, variance),
                )
            )
        return pd.concat(parts, keys=range(len(parts)), names=["case"])
