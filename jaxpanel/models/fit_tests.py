"""The tests of overidentifying restrictions. A statistic is N times the minimised criterion."""

from dataclasses import replace

import numpy as np

from jaxpanel.engine.inference import Inference
from jaxpanel.results.hypothesis import TestResult, chi_square
from jaxpanel.results.solved import Solved

MODEL_HOLDS = "The model's moment conditions hold"


def fit_test(inference: Inference, stat: float, robust: bool) -> TestResult:
    """If `robust`, it is scaled and shifted to hold for any weight."""
    df = inference.df or 0
    return chi_square(MODEL_HOLDS, inference.misfit().adjust(stat) if robust and df else stat, df)


def fit_tests(solved: Solved, cov_type: str, normal: bool, plain: bool) -> dict[str, TestResult]:
    """The test under the standard errors' assumptions, and the normal-theory one.

    `normal` and `plain` are a `Description`'s `assumes_normality` and `plain`.
    """
    if solved.inference.df is None:
        return {}
    stat = solved.n_units * float(solved.found.best.value)
    exact = plain and cov_type == "unadjusted" if normal else solved.problem.criterion.efficient
    tests = {"overidentification": fit_test(solved.inference, stat, not exact)}
    if normal and plain:
        tests["overidentification_normal"] = replace(
            fit_test(solved.inference, stat, False),
            null=f"{MODEL_HOLDS}, and units are independent normal",
        )
    return tests


def effective_fit_test(solved: Solved) -> dict[str, TestResult]:
    """Satterthwaite's test for a fixed weight. Neighbouring nodes say nearly the same, so the
    degrees of freedom are the effective ones, and not the count of conditions."""
    if solved.problem.criterion.efficient or not solved.inference.df:
        return {}
    if not (misfit := solved.inference.misfit()).square_trace > 0:
        return {}
    df = int(np.clip(round(misfit.trace**2 / misfit.square_trace), 1, misfit.df))
    stat = misfit._replace(df=df).adjust(solved.n_units * float(solved.found.best.value))
    return {"overidentification": chi_square(MODEL_HOLDS, stat, df)}
