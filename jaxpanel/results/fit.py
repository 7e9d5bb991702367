"""The result of every estimator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpanel.core.inference.bootstrap import RESAMPLES
from jaxpanel.errors import ModelError
from jaxpanel.options import check_choice, check_count
from jaxpanel.output import FilePath, write_text
from jaxpanel.results.bootstrap import bootstrap
from jaxpanel.results.derived import derive
from jaxpanel.results.draws import INTERVALS, NEGATIVE
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.long_run import long_run_effects
from jaxpanel.results.maketables import MaketablesPlugin
from jaxpanel.results.problem import FitProblem
from jaxpanel.results.profiles import profile
from jaxpanel.results.record import Facts, Record
from jaxpanel.results.restrictions import read_restrictions
from jaxpanel.results.storage import dumps, read_record
from jaxpanel.results.summary import Summary, summarise
from jaxpanel.results.tables import Tables
from jaxpanel.runtime.devices import placed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Facts, MaketablesPlugin):
    """Estimates with their inference and diagnostics. Estimators make it; it never changes.

    A copy can do all that the original can. A pickle has the results without the data, like a
    saved fit.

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
        How the standard errors are computed, and the fit's basis: the method behind its intervals,
        p-values, stars and `test`.
    identification
        The rank condition at the estimate.
    on_bound
        The parameters that ended on a bound. They have no standard error.
    notes
        The text of every warning that the fit gave.
    """

    _record: Record

    def __post_init__(self) -> None:
        # After `dataclasses.replace`, the record follows the fit's own attributes.
        object.__setattr__(self, "_record", replace(self._record, **_facts(self)))

    @property
    def params(self) -> pd.Series:
        """The formula's coefficients, or all parameters of a user's own model."""
        return self._record.params

    @property
    def std_errors(self) -> pd.Series:
        """Standard errors, NaN for a parameter that is on a bound or not identified."""
        return self._record.std_errors

    @property
    def tstats(self) -> pd.Series:
        """The estimates divided by their standard errors."""
        return self._record.tstats

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a zero parameter. They agree with `conf_int`."""
        return self._record.pvalues

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""
        names, at = self.params.index, np.ix_(self._record.primary, self._record.primary)
        return pd.DataFrame(self._record.estimates.shown_covariance[at], names, names)

    @property
    def nuisance(self) -> pd.DataFrame:
        """The other parameters: columns ``estimate`` and ``std_error``."""
        return self._record.nuisance

    @property
    def loglik(self) -> float | None:
        """The maximised log likelihood, in the data's units. None if the fit maximises none."""
        return self._record.criteria.get("loglik")

    @property
    def aic(self) -> float | None:
        """Akaike's criterion: -2 `loglik` + 2 k, for k free parameters."""
        return self._record.criteria.get("aic")

    @property
    def bic(self) -> float | None:
        """Schwarz's criterion: -2 `loglik` + k log N, where N counts units and not rows."""
        return self._record.criteria.get("bic")

    @property
    def tests(self) -> dict[str, TestResult]:
        """The model's tests, by name. They are computed when they are first read."""
        return self._record.tests

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct local optima, lowest first: ``criterion``, ``starts`` and the parameters."""
        return self._record.account.optima().copy()

    @property
    def runs(self) -> dict[str, int]:
        """How many starts ended in each status, such as "converged" or "diverging"."""
        return dict(self._record.account.runs)

    @property
    def dropped(self) -> pd.DataFrame:
        """What was left out: ``reason``, the ``rows``, and the ``units`` lost altogether."""
        return pd.DataFrame(list(self._record.account.dropped), columns=["reason", "units", "rows"])

    @property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        """The model's further tables, such as "fitted_covariance" or "candidates".

        "sample_covariance" is what the model was fitted to: with `downweight` the downweighted
        covariance, and with missing values an estimate. So is any column called "sample".
        """
        return Tables(self._record.tables)

    @property
    def draws(self) -> pd.DataFrame:
        """After `bootstrap`: `params` in each successful draw."""
        draws = self._record.resampled("draws")
        index = pd.Index(draws.numbers, name="draw")
        return pd.DataFrame(draws.values[:, self._record.primary], index, self.params.index)

    @property
    def draw_counts(self) -> dict[str, int]:
        """After `bootstrap`: the draws "used", those "on bound", and each kind of failure."""
        return {
            k: n for k, n in self._record.resampled("draw_counts").counts.items() if k != NEGATIVE
        }

    @property
    def problem(self) -> FitProblem:
        """The criterion and the estimator as pure JAX functions.

        ``theta`` is the solver's vector at the estimate, and ``names`` labels it. ``value(theta)``
        is the criterion, and ``residuals(theta)`` the weighted moment errors. ``estimate(weights)``
        gives `params` when each unit counts with its weight, in the order of `influence`.
        """
        return FitProblem(self._record)

    def influence(self) -> pd.DataFrame:
        """For each unit used: `params` less what they would be without it, to first order.

        This is the derivative in the unit's weight, first stages included. The squares add up to
        the robust variances, but for any term that those leave out by convention.
        """
        return self._record.influence()

    def residuals(self) -> pd.Series:
        """The outcome less `predict()`, in levels, so with the unit effect.

        There is one for each row that the fit explains, by unit and period. It is NaN in a row that
        the estimator uses although a variable or a lag is missing.
        """
        return self._record.regression.residuals()

    def predict(self, panel: Any = None) -> pd.Series:
        """The regressors times their coefficients, plus the intercept and the time effect.

        By default on the rows used. Given a panel, a table or a scan, on each of its rows that has
        the regressors. Categories, centres and knots are then those of the fit. A row with a level
        or a period that the fit has no estimate for gets NaN, with a warning.
        """
        return self._record.regression.predict(panel)

    def conf_int(self, level: float = 0.95, *, method: str | None = None) -> pd.DataFrame:
        """Confidence intervals: columns ``lower`` and ``upper``.

        `method` is by default the fit's `interval`. "wald" is the estimate plus or minus a
        multiple of the standard error. "criterion" holds the values at which the profiled
        criterion is not significantly above its minimum, and may be infinite. After `bootstrap`
        there are also "percentile", "basic" and "studentised".
        """
        return self._record.conf_int(level, method)

    def tidy(self, level: float = 0.95, *, method: str | None = None) -> pd.DataFrame:
        """One row for each of `params`, with its standard error, test and interval.

        `method` is as in `conf_int`, and applies to the p-values too.
        """
        return self._record.tidy(self.conf_int(level, method=method), method)

    def summary(self, *, nuisance: bool = False) -> Summary:
        """A table to print, or to show in a notebook. `nuisance` adds the other parameters.

        Its methods ``as_text()`` and ``as_html()`` return it as a string.
        """
        return summarise(self._record, nuisance)

    def profile(self, name: str, values: Any = None) -> pd.DataFrame:
        """Fix one of `params` at each of `values`, and minimise over the other parameters.

        Returns the ``criterion``, and a ``statistic`` that is chi-square with one degree of freedom
        at the true value. By default the values span four standard errors on each side.
        """
        return profile(self._record, name, values)

    def plot(self, kind: str = "coefficients", *, parameter: str | None = None) -> "Figure":
        """Draw the "coefficients", or the "profile" or "influence" of a `parameter`.

        By default that is the first. "influence" shows the units that move it most.
        Covariance structures also have "covariances": the sample's against the fitted ones.
        `fit_covariance` adds "residuals", a heat map of their gaps in standard errors.
        With `downweight` or missing values, the "sample" covariances in both are the downweighted
        or the EM estimates that the model was fitted to, and the title says so.
        Factor models have "proxies", and the model in levels may have "sensitivity".
        Errors in variables have "criterion", and may have "bandwidth" and "periods".
        A sum of blocks from `structures` has the "decomposition" of its variance.
        """
        from jaxpanel.results.plots import plot  # matplotlib is slow to import.

        return plot(self._record, kind, parameter)

    def test(self, hypothesis: str, *, method: str | None = None) -> TestResult:
        """Test linear restrictions on any parameters, such as ``"q = 0, cf = 1"``.

        Parameters
        ----------
        hypothesis
            It may have chains (``"a = b = 0"``), the formula's own spelling (``"L(x) = 0"``), and
            whole terms (``"year = 0"`` for all of ``year[1990]``, ``year[1991]``, ...).
        method
            As in `conf_int`, and by default the fit's `interval`. "wald" uses `cov`. "criterion"
            fits the model again under the restrictions, and scales the rise in the criterion so
            that it needs no normality. After `bootstrap`, one restriction is tested as its interval
            is made, and several with the draws' covariance.
        """
        matrix, targets = read_restrictions(hypothesis, self._record.estimates.names)
        return self._record.test(hypothesis, matrix, targets, method)

    def wald(self, hypothesis: str) -> TestResult:
        """`test` on the fit's own basis. That is Wald's test if `interval` is "wald".

        In any other fit, Wald's test would contradict the intervals, or reject too often. For it,
        use ``test(hypothesis, method="wald")``.
        """
        return self.test(hypothesis)

    def derive(self, function: Callable[[Any], Any]) -> "Fit":
        """Estimate functions of the parameters, with intervals and tests on the fit's own basis.

        Their standard errors come from the delta method, or from bootstrap draws.

        `function` uses ``jax.numpy``. It takes a pytree like `start` for a user's own model, and
        otherwise a dict of all parameters by label. It returns a number, an array or a dict of
        them. These are the `params` of the returned fit.
        """
        return fit_of(derive(self._record, function))

    def long_run(self) -> "Fit":
        """A fit of the long-run effects, such as β / (1 - γ) for a slope β and a lag's γ.

        Each regressor's coefficients are summed over its lags, and so are the outcome's.
        """
        if (dynamics := self._record.roles.dynamics) is None:
            raise ModelError("Long-run effects are defined for the fit of a dynamic regression.")
        return self.derive(long_run_effects(self.params, dynamics))

    def bootstrap(
        self,
        draws: int = 999,
        seed: int = 0,
        *,
        interval: str = "percentile",
        resample: str = "multinomial",
        checkpoint: FilePath | None = None,
        progress: bool = True,
    ) -> "Fit":
        """Resample units, or clusters if the fit has them, and redo every stage in each draw.

        Returns a fit with the same estimates, whose standard errors, intervals, p-values and tests
        of parameters come from the draws. The tests of fit stay as they were.

        Parameters
        ----------
        draws, seed
            The number of resamples, and the seed that decides them.
        interval
            The new basis: "percentile", "basic" or "studentised". The last also
            computes standard errors in every draw, and takes longer.
        resample
            "multinomial" draws N units with replacement. "poisson" counts each unit a Poisson
            number of times, with mean one. It needs no memory for weights, which suits a large N.
        checkpoint
            A file that keeps finished draws, so that the same call resumes after a kill.
        progress
            Whether a run that lasts shows a progress bar on standard error.
        """
        check_choice("interval", interval, INTERVALS)
        check_choice("resample", resample, RESAMPLES)
        count, seed = check_count("draws", draws, 2), check_count("seed", seed, 0)
        if not self.converged:
            raise ModelError("The fit did not converge, so there is no estimate to bootstrap.")
        original = self._record.original
        original.check_units("The bootstrap")
        with placed(original.solution.devices):
            resampled = bootstrap(original, count, seed, interval, resample, checkpoint, progress)
        return fit_of(
            reduce(derive, (step.function for step in self._record.derivations), resampled)
        )

    def save(self, path: FilePath) -> None:
        """Write the results as JSON, for `jaxpanel.load`. The data are not saved."""
        write_text(path, dumps(self._record))

    def __reduce__(self) -> tuple[Callable[[Record], "Fit"], tuple[Record]]:
        # The data, the devices and the user's functions stay behind.
        return fit_of, (self._record.detached(),)

    def __copy__(self) -> "Fit":
        return fit_of(self._record)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Fit":
        # Nothing of a fit ever changes, so a copy can share it all, and keeps the data.
        return fit_of(self._record)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _facts(source: Facts) -> dict[str, Any]:
    return {each.name: getattr(source, each.name) for each in fields(Facts)}


def fit_of(record: Record) -> Fit:
    """The user's view of a record."""
    return Fit(**_facts(record), _record=record)


def record_of(fit: Fit) -> Record:
    """What the package reads of a fit."""
    return fit._record


def load(path: FilePath) -> Fit:
    """Read a fit that `Fit.save` wrote. Nothing in the file is evaluated.

    The fit has no data, so it cannot be bootstrapped or profiled.
    """
    return fit_of(read_record(path))
