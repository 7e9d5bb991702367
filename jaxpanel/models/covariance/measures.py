"""How well a structure fits: the likelihood-ratio test, indices of fit, and tables of moments."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from jaxpanel.core.inference.gaps import geometry
from jaxpanel.core.summaries.coverage import joined, outer, parted
from jaxpanel.data.groups import Groups
from jaxpanel.data.wide import Wide
from jaxpanel.fitting.covariance_tables import column_index
from jaxpanel.fitting.fit_tests import MODEL_HOLDS, NORMAL_MODEL_HOLDS, robust_fit_test
from jaxpanel.models.covariance.setting import Sides
from jaxpanel.results.hypothesis import TestResult, chi_square
from jaxpanel.results.record import Record
from jaxpanel.results.solved import Solved
from jaxpanel.results.tables import Table

NO_UNRESTRICTED = "the unrestricted likelihood has no maximum in these data"


def likelihood_tests(sides: Callable[[], Sides], solved: Solved) -> dict[str, TestResult]:
    """The tests of fit after FIML. The robust one needs no unrestricted estimate."""
    df, (model, unrestricted, _) = solved.inference.df or 0, sides().deviances or (np.nan,) * 3
    ratio = chi_square(NORMAL_MODEL_HOLDS, solved.n_units * (model - unrestricted), df)
    if df and np.isnan(unrestricted):
        ratio = TestResult(NORMAL_MODEL_HOLDS, df=df, reason=NO_UNRESTRICTED)
    test = replace(ratio, null=MODEL_HOLDS)
    if df and solved.cov_type != "unadjusted":
        test = robust_fit_test(solved.inference.misfit())
    return {"overidentification": test, "overidentification_normal": ratio}


def _srmr(sides: Sides) -> float:
    """Each group's root mean square gap, in units of its deviations, averaged by the shares."""
    with np.errstate(all="ignore"):
        spreads = np.sqrt(parted(sides.sample)[1].diagonal(axis1=1, axis2=2))
        gaps = (sides.sample - sides.fitted) / joined(spreads, outer(spreads))
    squares = np.where(sides.seen, gaps, 0.0) ** 2
    return float(sides.shares @ np.sqrt(squares.sum(axis=1) / sides.seen.sum(axis=1)))


def fit_measures(sides: Callable[[], Sides], solved: Solved) -> pd.DataFrame:
    """Those of lavaan. All but SRMR compare likelihoods, and so need a fit that has one."""
    found, measures = sides(), {}
    if found.deviances is not None and solved.problem.sample.sampling is None:
        size, df = solved.n_units, solved.inference.df or 0
        model, unrestricted, independent = size * np.array(found.deviances)
        ratio, baseline = model - unrestricted, independent - unrestricted
        baseline_df = np.count_nonzero(np.tril(parted(found.seen)[1], -1))
        excess, worst = np.maximum([ratio - df, baseline - baseline_df], 0.0)
        with np.errstate(all="ignore"):
            measures = {
                "chi2": ratio,
                "df": df,
                "baseline_chi2": baseline,
                "baseline_df": baseline_df,
                "cfi": 1 - excess / np.maximum(excess, worst) if excess else 1.0,
                "tli": 1 - (ratio / df - 1) / (baseline / baseline_df - 1) if df else 1.0,
                "rmsea": np.sqrt(len(found.shares) * excess / (df * size)) if df else 0.0,
            }
    return pd.DataFrame({"value": measures | {"srmr": _srmr(found)}}).rename_axis("measure")


def _standardised(sides: Callable[[], Sides], solved: Solved) -> np.ndarray:
    normal, seen = solved.cov_type == "unadjusted", sides().seen
    near = geometry(solved.problem, solved.found.best.theta, solved.inference.rank, normal)
    terms = np.full(seen.shape, np.nan)
    terms[seen] = near.standardised_gaps(solved.n_units)
    return terms


def moment_tables(
    sides: Callable[[], Sides], fit: Record, wide: Wide, groups: Groups, with_mean: bool
) -> dict[str, Table]:
    """A group's rows follow those of the one before. What the data do not show is NaN."""
    solved = fit.solution
    columns = rows = column_index(wide)
    if groups.labels is not None:
        rows = pd.concat(dict.fromkeys(groups.labels, pd.Series(0, columns)), names=["group"]).index
    residuals = cache(partial(_standardised, sides, solved))

    def sample() -> np.ndarray:
        return np.where(sides().seen, sides().sample, np.nan)

    def square(terms: Callable[[], np.ndarray]) -> pd.DataFrame:
        return pd.DataFrame(np.concatenate(parted(terms())[1]), rows, columns)

    def means() -> pd.DataFrame:
        every = {"sample": sample(), "fitted": sides().fitted, "standardised": residuals()}
        return pd.DataFrame({key: parted(terms)[0].ravel() for key, terms in every.items()}, rows)

    tables: dict[str, Table] = {
        "sample_covariance": partial(square, sample),
        "fitted_covariance": partial(square, lambda: sides().fitted),
    }
    if groups.labels is not None:
        numbers = pd.RangeIndex(groups.n_groups, name="group")
        tables["groups"] = partial(pd.DataFrame, {groups.labels.name: groups.labels}, numbers)
    if not fit.converged:
        return tables
    tables["standardised_residuals"] = partial(square, residuals)
    tables["fit_measures"] = partial(fit_measures, sides, solved)
    return tables | ({"means": means} if with_mean else {})
