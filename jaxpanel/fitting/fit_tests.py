"""The tests of overidentifying restrictions."""

from dataclasses import replace

import numpy as np

from jaxpanel.core.criterion import Distance
from jaxpanel.core.inference.misfit import Misfit
from jaxpanel.fitting.references import moment_reference
from jaxpanel.results.hypothesis import THREE_MOMENTS, TestResult, chi_square
from jaxpanel.results.solved import Solved

MODEL_HOLDS = "The model's moment conditions hold"
NORMAL_MODEL_HOLDS = f"{MODEL_HOLDS}, and units are independent normal"


def robust_fit_test(misfit: Misfit, df: int | None = None) -> TestResult:
    """The test that holds for any weight and distribution, scaled to a chi-square with `df`."""
    scaled = misfit._replace(df=df or misfit.df)
    pvalue = misfit.pvalue
    test = chi_square(MODEL_HOLDS, scaled.stat if np.isfinite(pvalue) else np.nan, scaled.df)
    if test.reason:
        return test
    return replace(test, pvalue=pvalue, reference=THREE_MOMENTS)


def fit_tests(solved: Solved, cov_type: str, normal: bool, plain: bool) -> dict[str, TestResult]:
    """The test under the standard errors' assumptions, and the normal-theory one.

    `normal` and `plain` are a `Model`'s `assumes_normality` and `plain`.
    """
    df = solved.inference.df
    if df is None:
        return {}
    criterion = solved.problem.criterion
    stat = solved.n_units * float(solved.found.best.value)
    classical = chi_square(MODEL_HOLDS, stat, df)
    reference = moment_reference(solved.problem.sample)
    if not df or (normal and plain and cov_type == "unadjusted"):
        test = classical
    elif normal or not criterion.efficient:
        test = robust_fit_test(solved.inference.misfit())
    elif isinstance(criterion, Distance) and criterion.centred:
        test = reference.test(MODEL_HOLDS, stat, df)
    else:
        test = reference.uncentred_test(MODEL_HOLDS, stat, df)
    tests = {"overidentification": test}
    if normal and plain:
        tests["overidentification_normal"] = replace(classical, null=NORMAL_MODEL_HOLDS)
    return tests


def effective_fit_test(solved: Solved) -> dict[str, TestResult]:
    """The robust test for a fixed weight. Neighbouring nodes say nearly the same, so the degrees
    of freedom are Satterthwaite's effective ones, and not the count of conditions."""
    if solved.problem.criterion.efficient or not solved.inference.df:
        return {}
    misfit = solved.inference.misfit()
    if not misfit.square_trace > 0:
        return {}
    df = int(np.clip(round(misfit.trace**2 / misfit.square_trace), 1, misfit.df))
    return {"overidentification": robust_fit_test(misfit, df)}
