"""The result of every estimator."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpanel.core.layout import Layout
from jaxpanel.errors import JaxpanelWarning, ModelError, warn
from jaxpanel.options import check_choice, check_count, check_level
from jaxpanel.output import FilePath, write_text
from jaxpanel.results.bootstrap import bootstrap, draw_warnings
from jaxpanel.results.derived import Derivation
from jaxpanel.results.draws import INTERVALS, NEGATIVE, Draws
from jaxpanel.results.estimates import Estimates, unbounded_warnings
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.identification import Identification
from jaxpanel.results.long_run import Dynamics, long_run_effects
from jaxpanel.results.maketables import MaketablesPlugin
from jaxpanel.results.solved import Solved
from jaxpanel.results.summary import Summary, summarise
from jaxpanel.results.tables import Table, Tables
from jaxpanel.runtime.devices import placed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit(MaketablesPlugin):
    """Estimates with their inference and diagnostics. Estimators make it; it never changes.

    Attributes
    ----------
    model
        The estimator's name.
    criterion
        The minimised criterion, not multiplied by the number of units.
    converged
        Whether the estimate is a local minimum. If it is not, there are no standard errors.
    nobs, n_units
        The numbers of rows and units used.
    n_moments
        The number of moments or instruments, without redundant ones. None for a likelihood.
    cov_type, interval
        How the standard errors and the default confidence intervals are computed.
    identification
        The rank condition at the estimate.
    on_bound
        The parameters that ended on a bound. They have no standard error.
    notes
        The text of every warning that the fit gave.
    """

    model: str
    criterion: float
    converged: bool
    nobs: int
    n_units: int
    n_moments: int | None
    cov_type: str
    interval: str
    identification: Identification
    on_bound: tuple[str, ...]
    notes: tuple[str, ...]
    _estimates: Estimates
    _primary: tuple[int, ...]
    _layout: Layout | None
    _tests: Callable[[], dict[str, TestResult]]
    _details: dict[str, str]
    _clusters: int | None
    _optima: Table
    _runs: dict[str, int]
    _dropped: tuple[tuple[str, int, int], ...]
    _tables: dict[str, Table]
    _solved: Solved | None
    _dynamics: Dynamics | None
    _wald_tests: Callable[[Estimates], dict[str, TestResult]]
    _later_tests: Callable[[], dict[str, TestResult]]
    _draws: Draws | None = None
    # The criterion intervals of a loaded fit, by level.
    _limits: dict[float, pd.DataFrame] = field(default_factory=dict)
    _alerts: tuple[JaxpanelWarning, ...] = ()
    # The estimator's own fit, and what has been derived from it since.
    _origin: "Fit | None" = None
    _derivations: tuple[Callable[[Any], Any], ...] = ()

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values.copy(), list(self._estimates.names), name=name).iloc[
            list(self._primary)
        ]

    @property
    def params(self) -> pd.Series:
        """The formula's coefficients, or all parameters of a user's own model."""
        return self._series(self._estimates.values, "parameter")

    @property
    def std_errors(self) -> pd.Series:
        """Standard errors, NaN for a parameter that is on a bound or not identified."""
        return self._series(self._estimates.std_errors, "std_error")

    @property
    def tstats(self) -> pd.Series:
        """The estimates divided by their standard errors."""
        return (self.params / self.std_errors).rename("tstat")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a zero parameter: normal, or with clusters from Student's t."""
        return self._estimates.reference.pvalues(self.tstats).rename("pvalue")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""
        names, at = self.params.index, np.ix_(self._primary, self._primary)
        return pd.DataFrame(self._estimates.shown_covariance[at], names, names)

    @property
    def nuisance(self) -> pd.DataFrame:
        """The other parameters: columns ``estimate`` and ``std_error``."""
        every = self._estimates
        table = pd.DataFrame(
            {"estimate": every.values, "std_error": every.std_errors}, list(every.names)
        )
        return table.drop(self.params.index)

    @property
    def tests(self) -> dict[str, TestResult]:
        """The model's tests, by name. They are computed when they are first read."""
        return self._tests() | self._later_tests()

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct local optima, lowest first: ``criterion``, ``starts`` and the parameters."""
        return self._optima().copy()

    @property
    def runs(self) -> dict[str, int]:
        """How many starts ended in each status, such as "converged" or "diverging"."""
        return dict(self._runs)

    @property
    def dropped(self) -> pd.DataFrame:
        """What was left out: ``reason``, the ``rows``, and the ``units`` lost altogether."""
        return pd.DataFrame(list(self._dropped), columns=["reason", "units", "rows"])

    @property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        """The model's further tables, such as "fitted_covariance" or "candidates"."""
        return Tables(self._tables)

    @property
    def draws(self) -> pd.DataFrame:
        """After `bootstrap`: `params` in each successful draw."""
        draws = self._resampled("draws")
        index = pd.Index(draws.numbers, name="draw")
        return pd.DataFrame(draws.values[:, list(self._primary)], index, self.params.index)

    @property
    def draw_counts(self) -> dict[str, int]:
        """After `bootstrap`: the draws "used", those "on bound", and each kind of failure."""
        return {k: n for k, n in self._resampled("draw_counts").counts.items() if k != NEGATIVE}

    def conf_int(self, level: float = 0.95, *, method: str | None = None) -> pd.DataFrame:
        """Confidence intervals: columns ``lower`` and ``upper``.

        `method` is by default the fit's `interval`. "wald" is the estimate plus or minus a
        multiple of the standard error. "criterion" holds the values at which the profiled
        criterion is not significantly above its minimum, and may be infinite. After `bootstrap`
        there are also "percentile", "basic" and "studentised".
        """
        limits = self._limits_at(level, method)
        for alert in unbounded_warnings(limits, level):
            warn(alert)
        return limits

    def _limits_at(self, level: float, method: str | None = None) -> pd.DataFrame:
        check_level(level)
        method = self.interval if method is None else method
        check_choice("method", method, ("wald", "criterion", *INTERVALS))
        every, at = self._estimates, list(self._primary)
        # The criterion is that of the estimator's own fit, also after a bootstrap.
        errors = (
            (self._origin or self)._estimates
            if method == "criterion" and not self._derivations
            else every
        )
        critical = errors.reference.critical(level)
        limits = every.values + critical * np.outer([-1, 1], errors.std_errors)
        if method == "criterion" and level in self._limits:
            return self._limits[level].copy()
        if method == "criterion":
            solved = self._own_problem("Criterion intervals")
            # A quadratic criterion gives the Wald interval.
            for index in [] if solved.problem.criterion.quadratic else self._regular:
                limits[:, index] = (
                    solved.interval(index, critical) if solved.direct(index) else np.nan
                )
        elif method != "wald":
            limits = self._resampled(f"A {method} interval").interval(method, level)
        return pd.DataFrame(limits.T[at], self.params.index, ["lower", "upper"])

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each of `params`, with its standard error, test and interval."""
        return self._with_limits(self.conf_int(level))

    def _with_limits(self, limits: pd.DataFrame) -> pd.DataFrame:
        columns = [self.params.rename("estimate"), self.std_errors, self.tstats, self.pvalues]
        return pd.concat([*columns, limits], axis=1).rename_axis("term")

    def summary(self, *, nuisance: bool = False) -> Summary:
        """A table to print, or to show in a notebook. `nuisance` adds the other parameters."""
        return summarise(self, nuisance)

    def profile(self, name: str, values: Any = None) -> pd.DataFrame:
        """Fix one of `params` at each of `values`, and minimise over the other parameters.

        Returns the ``criterion``, and a ``statistic`` that is chi-square with one degree of freedom
        at the true value. By default the values span four standard errors on each side.
        """
        solved = self._own_problem("Profiles")
        regular = {
            self._estimates.names[index]: index
            for index in self._regular
            if solved.direct(index)
            or (solved.problem.criterion.quadratic and solved.solves_for(index))
        }
        check_choice("The parameter to profile", name, list(regular))
        index = regular[name]
        if values is None:
            values = self.params[name] + self.std_errors[name] * np.linspace(-4, 4, 41)
        values = np.atleast_1d(np.asarray(values, float))
        if solved.problem.criterion.quadratic:
            error = (self._origin or self).std_errors[name]
            statistic = ((values - self.params[name]) / error) ** 2
        else:
            statistic = solved.profile(index, values)
        criterion = self.criterion + statistic / solved.factor(index)
        return pd.DataFrame(
            {"criterion": criterion, "statistic": statistic}, pd.Index(values, name=name)
        )

    def plot(self, kind: str = "coefficients", *, parameter: str | None = None) -> "Figure":
        """Draw the "coefficients", or the "profile" in a `parameter` (by default the first).

        Covariance structures also have "covariances": the sample's against the fitted ones.
        Factor models have "proxies", and the model in levels may have "sensitivity".
        Errors in variables have "criterion", and may have "bandwidth" and "periods".
        """
        from jaxpanel.results import plots

        kinds = [
            "coefficients",
            "profile",
            *(k for k, v in plots.OF_TABLES.items() if v[1][0] in self._tables),
        ]
        check_choice("kind", kind, kinds)
        if kind == "coefficients":
            return plots.plot_coefficients(self.tidy(), self.model)
        if kind == "profile":
            name = self.params.index[0] if parameter is None else parameter
            critical = (self._origin or self)._estimates.reference.critical(0.95)
            return plots.plot_profile(
                self.profile(name), self.params[name], self.std_errors[name], critical**2
            )
        draw, tables = plots.OF_TABLES[kind]
        return draw(*(self.tables[name] for name in tables))

    def wald(self, hypothesis: str) -> TestResult:
        """Test linear restrictions on any parameters, such as ``"q = 0, cf = 0"``."""
        return self._estimates.wald(hypothesis, *self._estimates.parse(hypothesis))

    def derive(self, function: Callable[[Any], Any]) -> "Fit":
        """Estimate functions of the parameters, by the delta method or from bootstrap draws.

        `function` uses ``jax.numpy``. It takes a pytree like `start` for a user's own model, and
        otherwise a dict of all parameters by label. It returns a number, an array or a dict of
        them. These are the `params` of the returned fit.
        """
        draws = self._draws
        derivation = Derivation(
            function, draws.original if draws else self._estimates, self._layout
        )
        estimates, alerts = derivation.checked(derivation.delta_method())
        draws = draws and draws.transformed(derivation, estimates)
        derived = replace(
            self,
            interval=self.interval if draws else "wald",
            _estimates=draws.estimates if draws else estimates,
            _primary=tuple(range(len(estimates.names))),
            _layout=None,
            _limits={},
            _dynamics=None,
            _draws=draws,
            _origin=self._origin or self,
            _derivations=(*self._derivations, derivation.frozen(estimates.names)),
        )
        return derived._with_warnings(draw_warnings(draws) if draws else alerts)

    def long_run(self) -> "Fit":
        """Each regressor's coefficients over all lags, divided by one less the outcome's."""
        if self._dynamics is None:
            raise ModelError("Long-run effects are defined for the fit of a dynamic regression.")
        return self.derive(long_run_effects(self.params, self._dynamics))

    def bootstrap(
        self,
        draws: int = 999,
        seed: int = 0,
        *,
        interval: str = "percentile",
        checkpoint: FilePath | None = None,
        progress: bool = True,
    ) -> "Fit":
        """Resample units, or clusters if the fit has them, and redo every stage in each draw.

        Returns a fit with the same estimates, whose standard errors, intervals and tests come from
        the draws.

        Parameters
        ----------
        interval
            The default of `conf_int`: "percentile", "basic" or "studentised". The last also
            computes standard errors in every draw, and takes longer.
        checkpoint
            A file that keeps finished draws, so that the same call resumes after a kill.
        progress
            Whether a run that lasts shows a progress bar on standard error.
        """
        check_choice("interval", interval, INTERVALS)
        count, seed = check_count("draws", draws, 2), check_count("seed", seed, 0)
        if not self.converged:
            raise ModelError("The fit did not converge, so there is no estimate to bootstrap.")
        fit = self._origin or self
        with placed(fit._solution.devices):
            resampled = bootstrap(fit, count, seed, interval, checkpoint, progress)
        resampled = replace(resampled, _origin=fit)
        for function in self._derivations:
            resampled = resampled.derive(function)
        return resampled

    def save(self, path: FilePath) -> None:
        """Write the results as JSON, for `jaxpanel.load`. The data are not saved."""
        from jaxpanel.results.storage import dumps

        write_text(path, dumps(self))

    def _published(self) -> pd.DataFrame:
        """`tidy`, without the arbitrary values of parameters that are not identified."""
        table = self.tidy()
        table.loc[self._estimates.unidentified[list(self._primary)]] = np.nan
        return table

    @property
    def _response(self) -> str | None:
        """The left side of the formula."""
        return self._details.get("Formula", "").partition("~")[0].strip().strip("`") or None

    @property
    def _solution(self) -> Solved:
        if self._solved is None:
            raise ModelError(
                "A loaded fit has no data. Fit the model again for a bootstrap, a profile, or a "
                "criterion interval that was not saved."
            )
        return self._solved

    @property
    def _regular(self) -> list[int]:
        """The positions of those `params` that have a standard error."""
        errors = (self._origin or self)._estimates.std_errors
        return [index for index in self._primary if errors[index] > 0]

    def _own_problem(self, what: str) -> Solved:
        if self._derivations or not self.converged:
            raise ModelError(f"{what} need a converged fit, and are not defined after derive().")
        return self._solution

    def _resampled(self, what: str) -> Draws:
        if self._draws is None:
            raise ModelError(f"{what} needs bootstrap draws. Call bootstrap() first.")
        return self._draws

    def _with_warnings(self, alerts: Iterable[JaxpanelWarning]) -> "Fit":
        """Give the warnings that are new, and keep their text."""
        alerts = [alert for alert in alerts if str(alert) not in self.notes]
        for alert in alerts:
            warn(alert)
        notes = self.notes + tuple(map(str, alerts))
        return replace(self, notes=notes, _alerts=(*self._alerts, *alerts))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()
