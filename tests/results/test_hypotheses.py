import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from tests.estimators import example
from tests.helpers import quietly

GRADES = ["grade[T.b]", "grade[T.c]"]


@pytest.fixture(scope="module")
def fit():
    frame = example(300, 6)
    frame["grade"] = np.random.default_rng(0).choice(["a", "b", "c"], len(frame))
    formula = "y ~ x + L(x) + L(x, 2) + I(x**2) + L(I(x - w)) + w:L(w) + grade"
    return jp.least_squares(formula, jp.Panel(frame, "unit", "period"), time_effects=True)


def all_zero(fit, names):
    chosen = fit.derive(lambda p: {name: p[name] for name in names})
    return chosen.params @ np.linalg.solve(chosen.cov, chosen.params)


@pytest.mark.parametrize(
    ("hypothesis", "names"),
    [
        ("x = L1.x = 0", ["x", "L1.x"]),
        ("0 == x == L(x) == L(L(x))", ["x", "L1.x", "L2.x"]),
        ("L(x, 2) = 0, I(x**2) = 0", ["L2.x", "I(x ** 2)"]),
        ("-(L.x) / 2", ["L1.x"]),
        ("L(x - w) = `I(x ** 2)` = 0", ["L1.I(x - w)", "I(x ** 2)"]),
        ("L(w) : w = 0", ["w:L1.w"]),
        ("grade = 0", GRADES),
        ("grade[c] = 0", GRADES[1:]),
        ("C(grade) = x = 0", [*GRADES, "x"]),
        ("period = grade = 0", ["period[4]", "period[5]", "period[6]", *GRADES]),
    ],
)
def test_a_hypothesis_is_read_as_people_type_it(fit, hypothesis, names):
    test = fit.test(hypothesis)
    assert (test.stat, test.df) == (pytest.approx(all_zero(fit, names)), len(names))


def test_terms_are_compared_level_by_level(fit):
    other = fit.derive(lambda p: {name: p[name] + p["L(x)"] for name in GRADES})
    with quietly():
        both = jp.joint({"a": fit, "b": other})
    assert both.test("a.grade = b.grade").df == 2
    assert_allclose(both.test("a.L(x) = 0").stat, both.tstats["a.L1.x"] ** 2)
    with pytest.raises(jp.ModelError, match="levels of"):
        fit.test("grade = period")


def test_the_formulas_spelling_names_a_parameter_everywhere(fit):
    total = fit.derive(lambda p: p["L(x)"] + p["I(x**2)"])
    assert total.params.item() == pytest.approx(fit.params[["L1.x", "I(x ** 2)"]].sum())
    pd.testing.assert_frame_equal(fit.profile("L(x, 2)"), fit.profile("L2.x"))
    assert "Last year" in str(jp.compare([fit], labels={"L(x)": "Last year"}))


def test_a_chain_on_the_wage_data(shared_data):
    frame = shared_data("cornwell_rupert_wages")
    panel = jp.Panel(frame, "id", "year")
    fit = jp.least_squares("lwage ~ union + married + smsa + ed", panel, effects="none")
    test = fit.wald("married = smsa = 0")
    assert (test.stat, test.df) == (pytest.approx(130.76, abs=0.005), 2)
