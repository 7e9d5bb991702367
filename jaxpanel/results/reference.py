"""The distribution that a Wald statistic is referred to, given how noisy its variance is.

A sandwich from G clusters is like the sample covariance of G observations. A statistic for q
restrictions is then Hotelling's T², a multiple of F(q, G - q), and far above a chi-square unless
G is much larger than q.
"""

from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np
from scipy.special import fdtrc, ndtr, ndtri, stdtr, stdtrit

from jaxpanel.results.hypothesis import TestResult, chi_square

# With so many independent units for each restriction, a 5% chi-square test rejects under 6%.
UNITS_PER_RESTRICTION = 50


@dataclass(frozen=True)
class Reference:
    """By default that of a known variance: the normal and the chi-square.

    Attributes
    ----------
    groups, clustered
        The number of independent observations, and whether they are clusters. Without clusters,
        only a joint test on few units departs from the chi-square.
    df
        The variance's degrees of freedom.
    shortfall
        The factor by which the variance is too small on average.
    """

    groups: float = inf
    clustered: bool = False
    df: float = inf
    shortfall: float = 1.0

    @classmethod
    def of_moments(cls, groups: int, clustered: bool) -> "Reference":
        """For a variance that has the divisor G."""
        return cls(groups, clustered, groups - 1, groups / max(groups - 1, 1))

    @classmethod
    def of_sandwich(cls, groups: int, clustered: bool) -> "Reference":
        """For a fit's variance, which with clusters already has the factor G/(G - 1)."""
        return cls(groups, True, groups - 1) if clustered else cls.of_moments(groups, False)

    def after_weighting(self, surplus: int, power: float) -> "Reference":
        """Allow for an efficient weight of so many surplus conditions, from the same clusters.

        Such a weight regresses the estimate on the surplus conditions (Hwang, 2016). That uses up
        degrees of freedom, shrinks the residuals, and adds noise. The last two each cost one
        `power` of the ratio below, unless the variance allows for them.
        """
        if not self.clustered:
            return self
        df = max(self.df - surplus, min(self.df, 2))
        return replace(self, df=df, shortfall=self.shortfall * (self.df / df) ** power)

    def resampled(self, draws: float = inf) -> "Reference":
        """For the variance of bootstrap draws, which is itself estimated."""
        groups, precision = self.groups, 1 / (self.groups - 1) + 1 / max(draws - 1, 1)
        return Reference(
            groups, self.clustered, 1 / precision if precision else inf, 1 + 1 / (groups - 1)
        )

    @property
    def name(self) -> str:
        """That of a single coefficient's statistic, in words."""
        if not self.clustered:
            return "normal"
        stretch = np.sqrt(self.shortfall)
        return f"t({round(self.df, 1):.10g})" + f", widened {stretch:.2f} times" * bool(
            stretch > 1.005
        )

    def critical(self, level: float) -> float:
        """The number of standard errors on each side of an interval."""
        if not self.clustered:
            return float(ndtri((1 + level) / 2))
        return float(np.sqrt(self.shortfall) * stdtrit(self.df, (1 + level) / 2))

    def root(self, pvalue: float) -> float:
        """The number of standard errors that has this p-value."""
        tail = max(pvalue / 2, 1e-300)
        if not self.clustered:
            return float(-ndtri(tail))
        return float(-np.sqrt(self.shortfall) * stdtrit(self.df, tail))

    def pvalues(self, tstats: Any) -> Any:
        """Two-sided p-values."""
        if not self.clustered:
            return 2 * ndtr(-abs(tstats))
        return 2 * stdtr(self.df, -abs(tstats) / np.sqrt(self.shortfall))

    def test(self, null: str, stat: float, df: int) -> TestResult:
        """A test of `df` restrictions, whose statistic is chi-square if the variance is known."""
        test = chi_square(null, stat, df)
        few = df > 1 and self.df < UNITS_PER_RESTRICTION * df
        if test.reason or not (self.clustered or few):
            return test
        if (rest := self.df - df + 1) < 1:
            return TestResult(null, df=df, reason="too few clusters or draws for the restrictions")
        ratio = max(stat, 0.0) / self.shortfall * rest / (df * self.df)
        name = f"F({df}, {round(rest, 1):.10g})"
        return replace(test, pvalue=float(fdtrc(df, rest, ratio)), reference=name)

    def uncentred_test(
        self, null: str, stat: float, df: int, base: float = 0.0, used: int = 0
    ) -> TestResult:
        """The same for Hansen's J, whose weight is a second moment about zero and keeps it below G.

        A difference in J gives the `base` that it subtracts, and the degrees of freedom `used` by
        that. Without clusters the chi-square stays: it is the convention, and it errs on the safe
        side.
        """
        test = chi_square(null, stat, df)
        if test.reason or not self.clustered:
            return test
        if (rest := self.groups - used - df) < 1:
            return TestResult(null, df=df, reason="the conditions outnumber the clusters")
        left = self.groups - base - stat
        pvalue = float(fdtrc(df, rest, max(stat, 0.0) / left * rest / df)) if left > 0 else 0.0
        return replace(test, pvalue=pvalue, reference=f"F({df}, {rest:.10g})")
