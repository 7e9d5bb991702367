"""Named estimates and their joint variance, with the Wald test and the delta method."""

from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.core.inference.rank import NEGLIGIBLE, information_rank
from jaxpanel.errors import IdentificationWarning, JaxpanelWarning, Use, listing
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.reference import Reference


def push_forward(jacobian: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Map flat directions through a Jacobian. Terms that cancel give an exact zero."""
    moved = jacobian @ flat
    return np.where(np.abs(moved) > NEGLIGIBLE * (np.abs(jacobian) @ np.abs(flat)), moved, 0.0)


def unbounded_warnings(limits: pd.DataFrame, level: float) -> list[JaxpanelWarning]:
    """Warn of the intervals that lack an end."""
    if not (infinite := np.isinf(limits.to_numpy(float)).any(axis=1)).any():
        return []
    text = (
        f"The {100 * level:g}% interval of {listing(limits.index[infinite])} is unbounded: the "
        "data do not reject values far from the estimate, so its standard error overstates "
        'the precision. See plot("profile").'
    )
    return [IdentificationWarning(text, use=Use.INTERVALS)]


@dataclass(frozen=True, eq=False)
class Estimates:
    """A vector of estimates.

    Attributes
    ----------
    covariance
        Valid for every combination of the values that is constant along `flat`.
    flat
        One column for each direction in which the data cannot tell the values apart.
    held
        Which values are on a bound or fixed, where the normal approximation fails.
    reference
        The distribution of statistics that use `covariance`.
    """

    names: tuple[str, ...]
    values: np.ndarray
    covariance: np.ndarray
    flat: np.ndarray
    held: np.ndarray
    reference: Reference = field(default_factory=Reference)

    @property
    def unidentified(self) -> np.ndarray:
        """Which values move along a flat direction."""
        return np.asarray((self.flat != 0).any(axis=1))

    @property
    def shown_covariance(self) -> np.ndarray:
        """The covariance, with NaN for values that are held or not identified."""
        hidden = self.held | self.unidentified
        return np.where(hidden[:, None] | hidden, np.nan, self.covariance)

    @property
    def std_errors(self) -> np.ndarray:
        """The roots of the shown variances."""
        return np.sqrt(np.maximum(np.diag(self.shown_covariance), 0.0))

    @property
    def tstats(self) -> np.ndarray:
        """The values over their standard errors."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.values / self.std_errors

    def transformed(
        self, names: tuple[str, ...], values: np.ndarray, jacobian: np.ndarray
    ) -> "Estimates":
        """The delta method. A function of held values alone is held too."""
        held = ~(jacobian[:, ~self.held] != 0).any(axis=1)
        covariance = jacobian @ self.covariance @ jacobian.T
        return Estimates(
            names, values, covariance, push_forward(jacobian, self.flat), held, self.reference
        )

    def wald(self, null: str, matrix: np.ndarray, targets: Any = 0.0) -> TestResult:
        """Test that `matrix @ values` equals `targets`."""
        involved, df = (matrix != 0).any(axis=0), len(matrix)
        if self.flat.size and push_forward(matrix, self.flat).any():
            names = compress(self.names, involved & self.unidentified)
            reason = f"not identified: {listing(names, 3)}"
            return TestResult(null, df=df, reason=reason)
        if (involved & self.held).any():
            reason = (
                f"on a bound or fixed: {listing(compress(self.names, involved & self.held), 3)}"
            )
            return TestResult(null, df=df, reason=reason)
        variance = matrix @ self.covariance @ matrix.T
        if not np.isfinite(variance).all():
            return TestResult(null, df=df, reason="the fit has no standard errors")
        if not variance[0, 0] > 0 or (df > 1 and information_rank(variance).rank < df):
            reason = "the restrictions are redundant, or outnumber the clusters"
            return TestResult(null, df=df, reason=reason)
        scale = np.sqrt(np.diag(variance))
        gap = (matrix @ self.values - targets) / scale
        stat = gap @ np.linalg.solve(variance / np.outer(scale, scale), gap)
        return self.reference.test(null, stat, df)

    def all_zero(self, null: str, positions: Any) -> TestResult:
        """Test that the values at `positions` are zero."""
        return self.wald(
            null, np.equal.outer(np.ravel(positions), np.arange(len(self.names))) * 1.0
        )
