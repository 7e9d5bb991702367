import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxpanel as jp
from jaxpanel.data.formula import evaluate_formula
from jaxpanel.data.panel import Grid

NAN = np.nan


def evaluate(formula, **columns):
    frame = pd.DataFrame({"id": [1, 1, 1, 2, 2], "t": [1, 2, 3, 1, 3], "y": 1.0} | columns)
    design = evaluate_formula(formula, Grid(jp.Panel(frame, "id", "t")))
    return dict(zip(design.names, design.values.transpose(2, 0, 1), strict=True))


@given(
    cells=st.lists(st.tuples(st.integers(0, 3), st.integers(0, 6)), min_size=2, unique=True),
    order=st.integers(1, 3),
)
def test_a_lag_is_the_same_units_value_that_many_periods_earlier(cells, order):
    values = {cell: 1.0 + row for row, cell in enumerate(cells)}
    frame = pd.DataFrame(cells, columns=["id", "t"]).assign(x=list(values.values()))
    panel = jp.Panel(frame, "id", "t", step=1)
    design = evaluate_formula(f"L(x, {order}) ~ log(L(x, {order}))", Grid(panel))
    expected = [
        [values.get((i, t - order), NAN) if (i, t) in values else NAN for t in panel.periods]
        for i in panel.units
    ]
    assert_array_equal(design.values[..., 0], expected)
    assert_allclose(design.values[..., 1], np.log(expected))


def test_terms_keep_their_order_and_lags_get_statas_labels():
    columns = evaluate("y ~ L(y) + x:y + L(L(x)) + L(log(x), 2) + x", x=[1.0, 2, 3, 4, 5])
    assert list(columns) == ["y", "L1.y", "x:y", "L2.x", "L2.log(x)", "x"]


def test_columns_may_be_named_like_functions():
    columns = evaluate("y ~ L + L(L) + log(L) + I + C", L=[1.0, 2, 3, 4, 5], I=2.0, C=3.0)
    assert_array_equal(columns["L1.L"], [[NAN, 1, 2], [NAN, NAN, NAN]])
    assert columns["I"][0, 0] == 2


def test_backticks_work_inside_functions():
    columns = evaluate("y ~ L(`net sales`) + log(`net sales`)", **{"net sales": [1.0, 2, 3, 4, 5]})
    assert_allclose(columns["log(net sales)"][0], np.log([1, 2, 3]))
    assert_array_equal(columns["L1.net sales"][0], [NAN, 1, 2])


@pytest.mark.parametrize("term", ["g", "C(g)"])
def test_a_missing_category_is_missing_and_not_the_base_level(term):
    columns = evaluate(f"y ~ {term}", g=["a", None, "b c", "a", "b c"])
    assert_array_equal(columns[f"{term}[T.b c]"], [[0, NAN, 1], [0, NAN, 1]])


def test_a_missing_value_stays_in_its_own_term():
    columns = evaluate("y ~ log(x) + exp(y)", x=[1, NAN, 1, 1, 1])
    assert np.isnan(columns["log(x)"][0, 1])
    assert np.isfinite(columns["exp(y)"][0, 1])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ log(x - 2.5)", r"not defined in row 0 \(id 1, t 1\)"),
        ("y ~ I(1 / (x - 2))", "infinite in row 1"),
        ("y ~ xx", "Did you mean 'x'"),
        ("y ~ log(xx)", "Did you mean 'x'"),
        ("y ~ lg(x)", "Cannot evaluate"),
        ("y ~ L(x, -1)", "not a lag"),
        ("y ~ lag(x)", r"Use L\(\)"),
        ("y ~ x.shift(1)", r"Use L\(\)"),
        ("y ~ L(x) + L(x, 1)", "'L1.x' twice"),
        ("y ~ x +", "Cannot read"),
        ("y + x", "Expected a formula"),
        ("y ~ x | x", "Expected a formula"),
        ("y ~ y", "both the outcome"),
        ("y + x ~ t", "exactly one"),
    ],
)
def test_a_bad_formula_names_the_cause(formula, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        evaluate(formula, x=[1.0, 2, 3, 4, 5])


def test_initial_is_the_units_value_in_the_first_period():
    columns = evaluate("y ~ I(initial(x) ** 2)", x=[3.0, 2, 1, NAN, 5])
    assert_array_equal(columns["I(initial(x) ** 2)"], [[9, 9, 9], [NAN, NAN, NAN]])
