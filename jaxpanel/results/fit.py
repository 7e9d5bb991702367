"""The result of every estimator."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxpanel.engine.layout import Layout
from jaxpanel.errors import ModelError
from jaxpanel.results.derived import Derivation
from jaxpanel.results.estimates import Estimates
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.identification import Identification
from jaxpanel.results.summary import Summary, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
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
    cov_type
        How the standard errors were computed.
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
    cov_type: str
    identification: Identification
    on_bound: tuple[str, ...]
    notes: tuple[str, ...]
    _estimates: Estimates
    _primary: tuple[int, ...]
    _layout: Layout | None
    _tests: dict[str, TestResult]
    _details: dict[str, str]
    _optima: pd.DataFrame
    _runs: dict[str, int]
    _dropped: tuple[tuple[str, int, int], ...]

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
        """Two-sided p-values for a zero parameter, from the normal distribution."""
        return (2 * ndtr(-self.tstats.abs())).rename("pvalue")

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
        """The model's tests, by name."""
        return dict(self._tests)

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct local optima, lowest first: ``criterion``, ``starts`` and the parameters."""
        return self._optima.copy()

    @property
    def runs(self) -> dict[str, int]:
        """How many starts ended in each status, such as "converged" or "diverging"."""
        return dict(self._runs)

    @property
    def dropped(self) -> pd.DataFrame:
        """What was left out: ``reason``, the ``rows``, and the ``units`` lost altogether."""
        return pd.DataFrame(list(self._dropped), columns=["reason", "units", "rows"])

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Confidence intervals: columns ``lower`` and ``upper``."""
        if not 0 < level < 1:
            raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        margin = ndtri((1 + level) / 2) * self.std_errors
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each of `params`, with its standard error, test and interval."""
        columns = [self.params.rename("estimate"), self.std_errors, self.tstats, self.pvalues]
        return pd.concat([*columns, self.conf_int(level)], axis=1).rename_axis("term")

    def summary(self, *, nuisance: bool = False) -> Summary:
        """A table to print, or to show in a notebook. `nuisance` adds the other parameters."""
        return summarise(self, nuisance)

    def plot(self) -> "Figure":
        """Draw the estimates with their 95% intervals."""
        from jaxpanel.results.plots import plot_coefficients

        return plot_coefficients(self.tidy(), self.model)

    def wald(self, hypothesis: str) -> TestResult:
        """Test linear restrictions on any parameters, such as ``"q = 0, cf = 0"``."""
        return self._estimates.wald(hypothesis, *self._estimates.parse(hypothesis))

    def derive(self, function: Callable[[Any], Any]) -> "Fit":
        """Estimate functions of the parameters, with standard errors by the delta method.

        `function` uses ``jax.numpy``. It takes a pytree like `start` for a user's own model, and
        otherwise a dict of all parameters by label. It returns a number, an array or a dict of
        them. These are the `params` of the returned fit.
        """
        estimates = Derivation(function, self._estimates, self._layout).delta_method()
        return replace(
            self, _estimates=estimates, _primary=tuple(range(len(estimates.names))), _layout=None
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()
