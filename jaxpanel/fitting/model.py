"""A model is a description. `estimation.py` does the rest."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.usage import Usage
from jaxpanel.errors import JaxpanelWarning
from jaxpanel.fitting.prediction.coefficients import Equation
from jaxpanel.fitting.sensitivity import MomentUnits
from jaxpanel.results.estimates import Estimates
from jaxpanel.results.fit import Fit
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.long_run import Dynamics
from jaxpanel.results.record import Record
from jaxpanel.results.solved import Solved

Tests = dict[str, TestResult]


def _no_tests(_: object) -> Tests:
    """For a model that has none of this kind."""
    return {}


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """The description of an estimator, which `fit` applies to data.

    Fields that are not listed here serve the built-in estimators.

    Parameters
    ----------
    name
        The title of the summary.
    objective
        From `core.likelihood`, `core.moments`, `core.covariance` or `core.characteristic`.
        With a formula, the `unit` of a likelihood or of moments is a dict: "y" (periods), "x"
        (periods, regressors), any `terms`, and "mask". That is 1 in the periods that are used, and
        in the rest all arrays are zero. For the other two objectives, a unit's row has all periods
        of the outcome, and then those of each regressor.
    parameters
        What the objective's function gets, with its starting values: a `Parameters` table, or a
        dict of such tables and of anything that the `start` of `fit_moments` may hold. With a
        formula, it may be a function that maps the `DesignMatrices` to that.
    formula
        Such as ``"y ~ L(y) + x"``. Without one, the data are read as `fit_moments` reads them, or
        as `fit_covariance` does.
    terms
        Further columns, as in `design`.
    columns
        Without a formula, the variables of a covariance or a characteristic function.
    predict
        ``predict(params, index)`` is the outcome's prediction, for `Fit.predict` and
        `Fit.residuals`. The index is the sum of each regressor times the estimate that has its
        label, and by default it is the prediction.
    details
        Lines for the head of the summary.
    tests
        Maps the `Fit` to a dict of `TestResult`, which `Fit.tests` and the summary then show.
    tables
        The `Fit.tables` by name. Each is a DataFrame, or maps the fit to one when it is read.
    interval
        The basis of the fit's intervals, p-values and tests: "wald" or "criterion".
    small
        Whether the variance has Stata's factor for small samples, and the statistics Student's t.

    Examples
    --------
    >>> import jaxpanel as jp
    >>> def orthogonal(beta, unit):
    ...     return unit["x"].T @ (unit["y"] - unit["x"] @ beta)
    >>> pooled = jp.Model(
    ...     "Pooled least squares",
    ...     jp.core.moments(orthogonal),
    ...     lambda design: jp.Parameters(design.labels),
    ...     formula="y ~ x",
    ... )
    >>> panel = jp.simulate.AutoregressiveDesign(n_units=1000, n_periods=6)(seed=0)
    >>> list(jp.fit(pooled, panel).params.index)
    ['x', 'Intercept']
    """

    name: str
    objective: Any
    parameters: Any
    _: KW_ONLY
    formula: str | None = None
    terms: Mapping[str, str] | None = None
    columns: Any = None
    predict: Callable[[Any, np.ndarray], Any] | None = None
    details: Mapping[str, str] = field(default_factory=dict)
    tests: Callable[[Fit], Tests] | None = None
    tables: Mapping[str, pd.DataFrame | Callable[[Fit], pd.DataFrame]] = field(default_factory=dict)
    interval: str = "wald"
    small: bool = False

    # The rest is not public. It belongs to a model that has read its data, whose `objective` is
    # then a `Problem`.

    # The units and rows that it uses.
    usage: Usage = None  # type: ignore[assignment]
    # Rows of starting values. By default the search begins at the table's start. An estimator that
    # has stages or a search of its own gives its last `Search`, and any `failure` of a stage.
    starts: Any = None
    failure: str | None = None
    # The kind of standard errors, if the data allow only one.
    cov_type: str | None = None
    # Warnings that are known already, and more that are computed beside the standard errors.
    alerts: Sequence[JaxpanelWarning] = ()
    checks: Callable[[], Sequence[JaxpanelWarning]] | None = None
    # The names of the parameters to check for weak identification.
    delicate: Sequence[str] = ()
    # Tests of the moments, which may replace the test of fit; and tests of the parameters, which
    # the bootstrap repeats with its own variance.
    own_tests: Callable[[Solved], Tests] = _no_tests
    wald_tests: Callable[[Estimates], Tests] = _no_tests
    # False if there can never be surplus conditions, so that no test of them is shown.
    has_conditions: bool = True
    # Whether the criterion is efficient only for normal data. `plain` is false if it is not even
    # then, because of a first stage.
    assumes_normality: bool = False
    plain: bool = True
    # The surplus conditions behind each estimate, if they have an estimated efficient weight
    # although the criterion as a whole is not efficient.
    weighted_surplus: int = 0
    # The labels and units of a distance's moments.
    moments: MomentUnits | None = None
    # Stands in for the table's `floor`, where that is costly to find.
    floors: Callable[[], np.ndarray | float] | None = None
    # What `long_run` needs; and what residuals need beyond the formula and the labels.
    dynamics: Dynamics | None = None
    equation: Equation = field(default_factory=Equation)
    # Adds what depends on the estimates, such as the likelihood and further warnings.
    finish: Callable[[Record], Record] | None = None

    def __repr__(self) -> str:
        return f"Model({self.name!r})"
