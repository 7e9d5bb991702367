"""A dynamic model in levels, fitted at any assumed covariance of the regressors with the effect."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxpanel.core.inference.rank import jacobian_rank
from jaxpanel.data.panel import Panel
from jaxpanel.errors import (
    BoundWarning,
    IdentificationWarning,
    JaxpanelWarning,
    ModelError,
    Use,
    listing,
    silenced,
)
from jaxpanel.fitting.diagnostics import negative_variances
from jaxpanel.fitting.estimation import estimate
from jaxpanel.fitting.estimator import estimator
from jaxpanel.fitting.first_stage import first_stage
from jaxpanel.fitting.likelihoods import with_likelihood
from jaxpanel.fitting.model import Model
from jaxpanel.fitting.parameters import Parameters
from jaxpanel.fitting.prediction.coefficients import Coefficients, Equation, through_means
from jaxpanel.fitting.searching import Settings
from jaxpanel.models.dynamic_levels import likelihood
from jaxpanel.models.dynamic_levels.data import load, read_covariances
from jaxpanel.options import Options
from jaxpanel.results.fit import Fit
from jaxpanel.results.identification import Identification, describe_rank
from jaxpanel.results.record import Record

HORIZON = 1e3
STARTS = 8


class Levels:
    """The data of one call, which a range of assumed covariances shares."""

    def __init__(self, formula: str, panel: Panel, options: Options) -> None:
        wide, self.dates = load(formula, panel, options)
        self.formula = formula
        self.settings = Settings.of(options)
        self.regressors = wide.variables[:-3]
        spreads = np.sqrt(wide.spread.variance)
        spreads[-3:] = spreads[-3:].mean()
        self.scales = np.where(spreads > 0, spreads, 1.0)
        self.wide = wide.standardised(self.scales)
        self.stage = first_stage(self.wide, 1, 0.0, options["cov_type"])
        # That of the columns, in the data's units.
        self.covariance: Any = np.asarray(self.stage.moments.covariance) * np.outer(
            self.scales, self.scales
        )

    def _conditional(self, fit: Fit) -> tuple[likelihood.Conditional, pd.Series]:
        """The likelihood in the parameters that the fit identifies, and their estimates."""
        if "effect_variance" not in fit.nuisance.index:
            return likelihood.Reduced(len(self.dates)), fit.params
        every = pd.concat([fit.params, fit.nuisance.estimate])
        theta = every[["alpha", *self.regressors, "effect_variance"]]
        return likelihood.Full(len(self.dates)), theta

    def information(self, fit: Fit) -> pd.DataFrame:
        """That of one unit, in the data's units."""
        model, theta = self._conditional(fit)
        matrix = likelihood.information(model, theta.to_numpy(), self.covariance)
        return pd.DataFrame(np.array(matrix), theta.index, theta.index)

    def scores(self, fit: Fit) -> pd.DataFrame:
        """Those of each unit, in the data's units."""
        model, theta = self._conditional(fit)
        rows = np.vstack(list(self.wide.rows))
        deviations = (rows - np.asarray(self.stage.moments.mean)) * self.scales
        values = likelihood.scores(model, theta.to_numpy(), self.covariance, deviations)
        return pd.DataFrame(np.array(values), self.wide.usage.ids, theta.index)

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
        jacobian = likelihood.conditional_jacobian(
            likelihood.Full(len(self.dates)), theta, covariance
        )
        rank = jacobian_rank(np.asarray(jacobian))
        return describe_rank(rank, names, rank.null)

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
        rest = (
            likelihood.variance_given_regressors(self.covariance) - fit.params["initial_variance"]
        )
        if rest < 0:
            text = (
                f"The effect's variance given the regressors is negative ({rest:.3g}), whatever "
                "effect_covariance is: effect_variance is negative too, or else the regressors' "
                "multiple correlation with the effect exceeds one. The model may be misspecified, "
                "or the effect too small to measure in this sample."
            )
            alerts.append(BoundWarning(text, use=Use.IF_ROBUST))
        return alerts

    def _table(self, assumed: np.ndarray | None) -> Parameters:
        """The solver's parameters, and then the by-products of `LevelsFit`."""
        y, p, regressors = self.scales[-1], self.scales[:-3], self.regressors
        own = Parameters(["alpha", "initial_variance"], lower=[-np.inf, 0], scale=[1, y**2])
        following = Parameters("shock_variance", scale=y**2, floor=0, shown=False)
        following += Parameters([f"projection.{x}" for x in regressors], scale=y / p, shown=False)
        further = Parameters(regressors, scale=y / p)
        further += Parameters("effect_variance", scale=y**2, floor=0, shown=False)
        if assumed is None:
            # Messages name the further ones too, so no regressor may have a parameter's name.
            return (own + following + further).only(own.names + following.names)
        fixed = assumed / (y * p)
        names = [f"effect_covariance.{x}" for x in regressors]
        own += Parameters(names, fixed, lower=fixed, upper=fixed, scale=y * p, shown=False)
        return own + following + further

    def _starts(self, start: np.ndarray) -> np.ndarray:
        """A grid in α, each with a σ²x1 that leaves both parts of y_T's variance positive."""
        covariance: Any = np.asarray(self.stage.moments.covariance)
        alphas: Any = np.linspace(0.9, -0.6, self.settings.first_round(STARTS) + 2)[1:-1]
        room = likelihood.shock_variance(alphas, 0 * alphas, covariance) / (1 - alphas) ** 2
        points = np.tile(start, (len(alphas), 1))
        points[:, 0] = alphas
        points[:, 1] = np.minimum(likelihood.variance_given_regressors(covariance), room) / 2
        return points

    def _finish(self, assumed: np.ndarray | None, fit: Record) -> Record:
        """Add what depends on the estimates, and give the criterion the data's units."""
        details = dict(fit.account.details)
        if assumed is not None:
            implied = self.correlations(assumed, fit.nuisance.estimate["effect_variance"])
            pairs = (f"{p} {r:.3f}" for p, r in zip(self.regressors, implied, strict=True))
            details["Correlation with the effect"] = ", ".join(pairs) or "none"
        shift = np.log(self.scales[-1])
        optima = fit.account.optima().assign(criterion=lambda table: table["criterion"] + shift)
        account = fit.account._replace(details=details, optima=optima.copy)
        fit = replace(fit, criterion=fit.criterion + shift, account=account)
        if self.stage.plain:
            # The intercept of the last outcome is concentrated out.
            fit = with_likelihood(fit, -fit.criterion - np.log(2 * np.pi) / 2, 1)
        return fit.warned(self.variance_warnings(fit))

    def model(self, assumed: np.ndarray | None) -> Model:
        """It has what is identified, and γ too if Cov(p, m) is `assumed`."""
        table = self._table(assumed)
        size = table.names.index("shock_variance")
        region = table.region(size)
        region.horizon[:2] = HORIZON
        criterion = likelihood.LevelsFit(len(self.dates), assumed is not None)
        tables = {"information": self.information}
        if not self.wide.rows.disk:
            tables["scores"] = self.scores
        return Model(
            "Dynamic model in levels",
            self.stage.problem(criterion, region),
            table,
            usage=self.wide.usage,
            starts=self._starts(table.start[:size]),
            details={"Formula": self.formula, "Periods": str(len(self.dates))} | self.stage.details,
            tables=tables,
            alerts=self.stage.alerts,
            equation=Equation(self.coefficients),
            finish=partial(self._finish, assumed),
        )

    def sensitivity(self, assumed: np.ndarray) -> pd.DataFrame:
        """γ at each assumed Cov(p, m), with the σ²m and the correlation that it implies.

        All values fit equally well, so the data rule out none of them.
        """
        parts = []
        for row in assumed:
            with silenced():
                fit = estimate(self.model(row), self.settings)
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


@estimator("subset", "max_steps", starts=STARTS)
def dynamic_levels(
    formula: str, panel: Panel, *, effect_covariance: Any = None, **options: Unpack[Options]
) -> Model | Record:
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
    subset
        A condition on the rows to use, such as ``"year >= 2009 & size == 1"``. The first and the
        last period are then those of the subset.
    starts
        The number of starting values, which form a grid in α.

    Examples
    --------
    >>> import jaxpanel as jp
    >>> panel = jp.simulate.LevelsDesign(n_units=20000)(seed=0)
    >>> fit = jp.dynamic_levels("y ~ p1 + p2", panel, effect_covariance={"p1": 0.2, "p2": 0.1})
    >>> list(fit.params.index)
    ['alpha', 'initial_variance', 'p1', 'p2']
    """
    levels = Levels(formula, panel, options)
    assumed = None
    if effect_covariance is not None:
        assumed = read_covariances(effect_covariance, levels.regressors)
    if assumed is not None and len(assumed) == 1:
        return levels.model(assumed[0])
    if not levels.regressors:
        return levels.model(None)

    fit = estimate(levels.model(None), levels.settings)
    fit = replace(fit, identification=levels.identification(fit))
    advice = "Give effect_covariance to estimate them."
    if assumed is not None:
        advice = 'See tables["sensitivity"].'
        fit = replace(fit, tables=fit.tables | {"sensitivity": levels.sensitivity(assumed).copy})
    text = (
        f"Not identified, so not reported: the coefficient of {listing(levels.regressors, 20)}, "
        "and effect_variance. The likelihood depends on them only through initial_variance."
    )
    return fit.warned([IdentificationWarning(f"{text} {advice}", use=Use.OTHERS)])
