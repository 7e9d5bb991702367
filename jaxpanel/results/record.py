"""All that an estimation found. Models build a `Record`, and users see it through a `Fit`."""

import pickle
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from jax import Array

from jaxpanel.core.layout import Layout
from jaxpanel.errors import JaxpanelWarning, ModelError, Use, warn
from jaxpanel.options import check_choice, check_level
from jaxpanel.results.draws import INTERVALS, Draws
from jaxpanel.results.estimates import Estimates, unbounded_warnings
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.identification import Identification
from jaxpanel.results.influences import Influences
from jaxpanel.results.long_run import Dynamics
from jaxpanel.results.saved_profiles import interpolated_test
from jaxpanel.results.solved import Solved
from jaxpanel.results.surface import LEVELS, Linearised, Surface
from jaxpanel.results.tables import Table

Tests = dict[str, TestResult]
METHODS = ("wald", "criterion", *INTERVALS)
NO_DATA = "A pickled or loaded fit has no data"


@dataclass(frozen=True, eq=False, repr=False)
class Facts:
    """The plain attributes that a record and its `Fit` share. `Fit` describes them."""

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


class Roles(NamedTuple):
    """What the estimates are: the positions of `params`, the user's pytree, and the lags."""

    primary: tuple[int, ...]
    layout: Layout | None = None
    dynamics: Dynamics | None = None


def _no_tests(estimates: Estimates) -> Tests:
    return {}


class Testing(NamedTuple):
    """A model's tests, which wait until they are read.

    `own` includes `wald`, which the bootstrap repeats with its own variance. The `later` tests need
    further fits, and the bootstrap leaves them alone.
    """

    own: Callable[[], Tests]
    wald: Callable[[Estimates], Tests] = _no_tests
    later: Callable[[], Tests] = dict


class Likelihood(NamedTuple):
    """The maximised log likelihood of all units, and the number of free parameters in it.

    BIC counts the `observations`, which by default are the units.
    """

    loglik: float
    parameters: int
    observations: int | None = None


class Predictor(Protocol):
    """A regression with its data. Results do not read data, so the models supply it."""

    def levels(self) -> dict[str, list[str]]:
        """The levels of each category that occur in the fit's rows, in their order."""

    def residuals(self) -> pd.Series:
        """See `Fit.residuals`."""

    def predict(self, data: Any) -> pd.Series:
        """See `Fit.predict`."""


class Derived(NamedTuple):
    """A user's function of the estimates: as they wrote it, from vector to vector, and that with
    its Jacobian."""

    function: Callable[[Any], Any]
    on_vector: Callable[[Array], Array]
    linearised: Linearised


# The key in an account's `details` of a fit with sampling weights.
UNIT_WEIGHTS = "Unit weights"
# Those of a fit whose "sample_covariance" is itself an estimate. Its plots read them.
FIRST_STAGE, MISSING = "First stage", "Missing"


class Account(NamedTuple):
    """What a summary says of the model, the sample and the search."""

    details: dict[str, str]
    clusters: int | None
    dropped: tuple[tuple[str, int, int], ...]
    runs: dict[str, int]
    optima: Table


def _picklable(layout: Layout | None) -> Layout | None:
    """None if the user's containers are of a class that another process could not import."""
    try:
        pickle.dumps(layout)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return layout


@dataclass(frozen=True, eq=False, repr=False)
class Record(Facts):
    """The facts, and the parts from which all else is computed.

    Some parts are a handle on the problem and its data. A `detached` record lacks those, and so
    does one that was pickled or loaded.

    Attributes
    ----------
    solved
        The problem with its data. A joint fit has none.
    influences
        Those on `estimates`.
    saved_limits, saved_pvalues
        The criterion intervals of a detached fit, by level, and the p-values that it had.
    joined
        The criteria of a joint fit's parts, if one of them has its tests from its criterion.
    alerts
        The warnings behind `notes`.
    origin, derivations
        The estimator's own record, and the functions that have been applied to it since.
    """

    estimates: Estimates
    roles: Roles
    testing: Testing
    account: Account
    tables: dict[str, Table]
    solved: Solved | None = None
    influences: Influences | None = None
    draws: Draws | None = None
    saved_limits: dict[float, pd.DataFrame] = field(default_factory=dict)
    saved_pvalues: dict[str, float] = field(default_factory=dict)
    joined: Surface | None = None
    alerts: tuple[JaxpanelWarning, ...] = ()
    origin: "Record | None" = None
    derivations: tuple[Derived, ...] = ()
    likelihood: Likelihood | None = None
    predictor: Predictor | None = None

    def detached(self) -> "Record":
        """The record as plain data, with all that had waited computed now."""
        limits = self.saved_limits
        pvalues = self.saved_pvalues
        if self.interval == "criterion" and not limits:
            limits = {level: self.limits(level) for level in sorted(LEVELS)}
            pvalues = self.pvalues.to_dict()
        return replace(
            self,
            roles=self.roles._replace(layout=_picklable(self.roles.layout)),
            testing=Testing(self.tests.copy),
            account=self.account._replace(optima=self.account.optima().copy),
            tables={name: table().copy for name, table in self.tables.items()},
            saved_limits=limits,
            saved_pvalues=pvalues,
            solved=None,
            influences=None,
            joined=None,
            predictor=None,
            origin=None,
            derivations=(),
        )

    @property
    def original(self) -> "Record":
        """The estimator's own record, before any bootstrap or derivation."""
        return self.origin or self

    @property
    def primary(self) -> list[int]:
        """The positions of `params` among the estimates."""
        return list(self.roles.primary)

    @property
    def analytic(self) -> Estimates:
        """The estimates with the variance that they had before any bootstrap."""
        return self.draws.original if self.draws else self.estimates

    @property
    def regular(self) -> list[int]:
        """The positions of those `params` that have a standard error."""
        errors = self.analytic.std_errors
        return [index for index in self.primary if errors[index] > 0]

    @cached_property
    def _labels(self) -> pd.Index:
        return pd.Index(self.estimates.names)[self.primary]

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values[self.primary], self._labels.copy(), name=name)

    @property
    def params(self) -> pd.Series:
        """The primary estimates."""
        return self._series(self.estimates.values, "parameter")

    @property
    def std_errors(self) -> pd.Series:
        """Their standard errors."""
        return self._series(self.estimates.std_errors, "std_error")

    @property
    def tstats(self) -> pd.Series:
        """The ratios of the two."""
        return self._series(self.estimates.tstats, "tstat")

    @property
    def pvalues(self) -> pd.Series:
        """Their two-sided p-values, on the fit's basis."""
        return self.zero_tests(self.interval)

    @property
    def nuisance(self) -> pd.DataFrame:
        """The other estimates, with their standard errors."""
        every = self.estimates
        table = pd.DataFrame(
            {"estimate": every.values, "std_error": every.std_errors}, list(every.names)
        )
        return table.drop(self.params.index)

    @property
    def tests(self) -> Tests:
        """All tests, by name."""
        return self.testing.own() | self.testing.later()

    @property
    def criteria(self) -> dict[str, float]:
        """The "loglik", "aic" and "bic"; none of them unless a likelihood was maximised."""
        if self.likelihood is None or not self.converged:
            return {}
        loglik, count, observations = self.likelihood
        penalty = count * np.log(observations or self.n_units)
        found = {"loglik": loglik, "aic": 2 * (count - loglik), "bic": penalty - 2 * loglik}
        return {name: float(value) for name, value in found.items()}

    @property
    def response(self) -> str | None:
        """The left side of the formula."""
        return self.account.details.get("Formula", "").partition("~")[0].strip().strip("`") or None

    @property
    def solution(self) -> Solved:
        """The solved problem, or an error that says why there is none."""
        if self.solved is None:
            raise ModelError(
                f"{NO_DATA}, and nor has a joint one. Fit the model again for a bootstrap, a "
                "profile, its problem, or a criterion interval that was not saved."
            )
        return self.solved

    def own_solution(self, what: str) -> Solved:
        """The same, for `what` needs the criterion at a minimum in the reported parameters."""
        if self.derivations or not self.converged:
            raise ModelError(f"{what} need a converged fit, and are not defined after derive().")
        return self.solution

    def check_units(self, what: str) -> None:
        """Refuse `what` for a fit to a published covariance matrix."""
        if self.solved is not None and self.influences is None:
            raise ModelError(f"{what} needs the units themselves, and SampleMoments have none.")

    @property
    def unit_influences(self) -> Influences:
        """The influences, or an error that says why there are none."""
        self.check_units("An influence")
        if self.influences is None:
            raise ModelError(f"{NO_DATA}, and so no influences. Fit the model again.")
        if not self.converged:
            raise ModelError("The fit did not converge, so its units have no influences.")
        return self.influences

    @property
    def regression(self) -> Predictor:
        """The predictor, or an error that says why there is none."""
        if self.predictor is None:
            raise ModelError(
                f"{NO_DATA}, and a joint one has no single equation. For residuals "
                "and predictions, use the fit that the estimator returns."
            )
        if not self.converged:
            raise ModelError("The fit did not converge, so it has no residuals or predictions.")
        return self.predictor

    def influence(self) -> pd.DataFrame:
        """See `Fit.influence`."""
        influences, chosen = self.unit_influences, np.eye(len(self.estimates.names))[self.primary]
        rows = influences.on(chosen, False)
        rows[:, self.estimates.unidentified[self.primary]] = np.nan
        return pd.DataFrame(rows, influences.units().ids, self.params.index)

    def resampled(self, what: str) -> Draws:
        """The bootstrap's draws, which `what` needs."""
        if self.draws is None:
            raise ModelError(f"{what} needs bootstrap draws. Call bootstrap() first.")
        return self.draws

    @cached_property
    def surface(self) -> Surface:
        """The criterion as a function of the estimates, or an error that says why there is none."""
        if not self.converged:
            raise ModelError("Criterion intervals and tests need a converged fit.")
        surface = self.joined or Surface.of(self.solution, self.original.estimates)
        for step in self.derivations:
            surface = surface.then(step.linearised)
        return surface

    def _method(self, method: str | None) -> str:
        method = self.interval if method is None else method
        check_choice("method", method, METHODS)
        return method

    def test(
        self, null: str, matrix: np.ndarray, targets: np.ndarray, method: str | None = None
    ) -> TestResult:
        """Test that `matrix @ estimates` equals `targets`."""
        chosen, wald = self._method(method), self.estimates.wald(null, matrix, targets)
        if chosen == "wald" or wald.reason:
            return wald
        if chosen != "criterion":
            draws = self.resampled(f"A {chosen} test")
            return draws.test(null, matrix[0], targets[0], chosen) if len(matrix) == 1 else wald
        if not self.saved_limits:
            return self.surface.test(null, matrix, targets, self.analytic)
        saved = self.saved_limits, self.saved_pvalues
        if test := interpolated_test(null, matrix, targets, self.estimates, *saved):
            return test
        text = (
            f"{NO_DATA}, and this one's tests come from its criterion. So {null!r} has Wald's "
            "test, which may reject too often. Fit the model again for the right one."
        )
        warn(JaxpanelWarning(text, use=Use.INTERVALS))
        return wald

    def zero_tests(self, method: str | None = None) -> pd.Series:
        """The p-value of each of `params` being zero."""
        method, names = self._method(method), self.estimates.names
        pvalues = np.full(len(names), np.nan)
        if method == "wald":
            return self._series(self.estimates.reference.pvalues(self.estimates.tstats), "pvalue")
        if method == self.interval and self.saved_pvalues:
            pvalues[:] = [self.saved_pvalues.get(name, np.nan) for name in names]
        elif method == "criterion":
            pvalues[self.regular] = self.surface.pvalues(self.regular, self.analytic)
        else:
            for index in self.primary:
                row = np.eye(1, len(names), index)
                pvalues[index] = self.test("", row, np.zeros(1), method).pvalue
        return self._series(pvalues, "pvalue")

    def limits(self, level: float, method: str | None = None) -> pd.DataFrame:
        """Confidence intervals, without a warning."""
        check_level(level)
        method, every = self._method(method), self.estimates
        limits = every.values + every.reference.critical(level) * np.outer(
            [-1, 1], every.std_errors
        )
        if method == "criterion" and level in self.saved_limits:
            return self.saved_limits[level].copy()
        if method == "criterion":
            limits[:, self.regular] = self.surface.intervals(self.regular, level, self.analytic)
        elif method != "wald":
            limits = self.resampled(f"A {method} interval").interval(method, level)
        return pd.DataFrame(limits.T[self.primary], self._labels.copy(), ["lower", "upper"])

    def tidy(self, limits: pd.DataFrame | None = None, method: str | None = None) -> pd.DataFrame:
        """One row for each of `params`; by default with its 95% interval."""
        limits = self.limits(0.95, method) if limits is None else limits
        every = self.estimates
        rows = np.column_stack([every.values, every.std_errors, every.tstats])[self.primary]
        return pd.DataFrame(
            np.column_stack([rows, self.zero_tests(method), limits.to_numpy()]),
            self._labels.rename("term"),
            ["estimate", "std_error", "tstat", "pvalue", "lower", "upper"],
        )

    def conf_int(self, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """Confidence intervals, with a warning if one is unbounded."""
        limits = self.limits(level, method)
        for alert in unbounded_warnings(limits, level):
            warn(alert)
        return limits

    def published(self) -> pd.DataFrame:
        """`tidy`, without the arbitrary values of parameters that are not identified."""
        table = self.tidy(self.conf_int())
        table.loc[self.estimates.unidentified[self.primary]] = np.nan
        return table

    def warned(self, alerts: Iterable[JaxpanelWarning]) -> "Record":
        """Give the warnings that are new, and keep them."""
        alerts = [alert for alert in alerts if str(alert) not in self.notes]
        for alert in alerts:
            warn(alert)
        notes = self.notes + tuple(map(str, alerts))
        return replace(self, notes=notes, alerts=(*self.alerts, *alerts))
