"""The result of a hypothesis test."""

from dataclasses import dataclass
from math import nan

from scipy.special import chdtrc, ndtr


@dataclass(frozen=True)
class TestResult:
    """A test, or the reason why it cannot be computed.

    Attributes
    ----------
    null
        The null hypothesis, in words.
    stat, pvalue
        NaN if the test is unavailable.
    df
        The chi-square's degrees of freedom, or None for a standard normal statistic.
    reason
        Why the test is unavailable, or None.
    draws
        The number of bootstrap draws that the p-value comes from, if it does.
    reference
        What the p-value comes from, such as "F(20, 28)", if that is not the chi-square or normal.
    """

    __test__ = False  # Users' test suites must not collect this class.

    null: str
    stat: float = nan
    df: int | None = None
    pvalue: float = nan
    reason: str | None = None
    draws: int | None = None
    reference: str | None = None

    def __str__(self) -> str:
        if self.reason is not None:
            return f"unavailable: {self.reason}"
        if self.draws is not None:
            return f"{self.stat:.2f}, bootstrap p = {self.pvalue:.4f} from {self.draws} draws"
        name = "z" if self.df is None else f"chi2({self.df})"
        source = f" from {self.reference}" if self.reference else ""
        return f"{name} = {self.stat:.2f}, p = {self.pvalue:.4f}{source}"


def chi_square(null: str, stat: float, df: int) -> TestResult:
    """A test whose statistic is chi-square under the null."""
    if df <= 0:
        return TestResult(null, df=0, reason="the model is exactly identified")
    if not abs(stat) < float("inf"):
        return TestResult(null, df=df, reason="its variance cannot be estimated from these units")
    return TestResult(null, float(stat), df, float(chdtrc(df, max(stat, 0.0))))


def standard_normal(null: str, stat: float) -> TestResult:
    """A two-sided test whose statistic is standard normal under the null."""
    return TestResult(null, float(stat), None, float(2 * ndtr(-abs(stat))))
