"""Arithmetic in a formula is computed, refused or warned of. It never vanishes."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.data.formulas.formula import evaluate_terms
from jaxpanel.data.grid import Grid
from tests.helpers import evaluated

Y, X, Z = np.random.default_rng(0).uniform(1, 2, (3, 2, 4))
FRAME = pd.DataFrame(
    {"id": np.repeat([1, 2], 4), "t": [1, 2, 3, 4] * 2, "g": list("abab") * 2}
    | {"y": Y.ravel(), "x": X.ravel(), "z": Z.ravel(), "net-sales": Y.ravel()}
)


def lag(values):
    return np.c_[[np.nan] * 2, values[:, :-1]]


@pytest.fixture
def grid():
    return Grid(jp.Panel(FRAME, "id", "t"))


@pytest.mark.parametrize(
    ("left", "label", "expected"),
    [
        ("y - L(y)", "I(y - L(y))", Y - lag(Y)),
        ("(y - L(y)) / L(z)", "I((y - L(y)) / L(z))", (Y - lag(Y)) / lag(Z)),
        ("y + z", "I(y + z)", Y + Z),
        ("100*log(y)", "I(100 * log(y))", 100 * np.log(Y)),
        ("-y", "I(-y)", -Y),
        ("y - 1", "I(y - 1)", Y - 1),
        ("2 * y^2 + z", "I(2 * y ** 2 + z)", 2 * Y**2 + Z),
        ("y > 1.5", "I(y > 1.5)", Y > 1.5),
        ("`net-sales` * z", "I(net-sales * z)", Y * Z),
        ("`net-sales`", "net-sales", Y),
        ("log(y / z)", "log(y / z)", np.log(Y / Z)),
        ("(y)", "y", Y),
    ],
)
def test_the_left_side_is_evaluated(grid, left, label, expected):
    design = evaluated(f"{left} ~ x", grid)
    assert design.names == (label, "x")
    assert_allclose(design.values[..., 0], expected)


VANISHING = [
    ("x + x^2", X**2),
    ("x**2", X**2),
    ("x**0.5", X**0.5),
    ("log(x)^2", np.log(X) ** 2),
    ("(x - 40)^2", (X - 40) ** 2),
    ("(1 + x)^2", (1 + X) ** 2),
    ("x*x", X * X),
    ("x:x", X * X),
    ("x*(x + z)", X * (X + Z)),
    ("(x - L(x))", X - lag(X)),
    ("z + x - L(x)", X - lag(X)),
    ("L(x) + (x - L(x))", X - lag(X)),
    ("z:(x - 1)", X - 1),
    ("(1 - x):z", 1 - X),
    ("x - 2", X - 2),
    ("x - x*z", X - X * Z),
    ("x + 2", X + 2),
    ("2*x", 2 * X),
    ("x/100", X / 100),
    ("1/x", 1 / X),
    ("-x", -X),
    ("z + (-x)", -X),
    ("x - `net-sales`", X - Y),
    ("I(x^2)", X**2),
    ("C(t) + I(t^2)", np.tile([1, 4, 9, 16], (2, 1))),
]


@pytest.mark.parametrize("in_formula", [True, False])
@pytest.mark.parametrize(("terms", "expected"), VANISHING, ids=[each for each, _ in VANISHING])
def test_arithmetic_that_would_vanish_is_refused_with_the_form_that_computes_it(
    grid, terms, expected, in_formula
):
    evaluate, text = (evaluated, f"y ~ {terms}") if in_formula else (evaluate_terms, terms)
    with pytest.raises(jp.ModelError, match="Write I") as refusal:
        evaluate(text, grid)
    (values,) = evaluate_terms(
        re.search(r"Write (I\(.*\))\.$", str(refusal.value))[1], grid
    ).values()
    assert_allclose(values, expected)


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("x/z", "I(x / z)"),
        ("L(x)/g", "I(L(x) / g)"),
        ("z + x - z", "I(x - z)"),
        ("(1 + x):z", "I(1 + x)"),
        ("2:x", "I(2 * x)"),
    ],
)
def test_what_only_reads_like_arithmetic_is_warned_of(grid, terms, advice):
    evaluated(f"y ~ {terms}", grid)
    evaluate_terms(terms, grid)
    (alert,) = grid.alerts
    assert advice in str(alert)


def test_a_one_among_instruments_is_warned_of(grid):
    evaluate_terms("x - 1", grid)
    assert "I(x - 1)" in str(grid.alerts[0])


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("x*z", "x z x:z"),
        ("x*z - x", "z x:z"),
        ("(x + z)^2", "x x:z z"),
        ("(x + z)**2 - x:z", "x z"),
        ("x - 1", "x"),
        ("0 + x", "x"),
        ("-1 + x", "x"),
        ("1 + x + 0", "x"),
        ("1", ""),
        ("g/x", "g[T.b] g[a]:x g[b]:x"),
        ("x + x", "x"),
    ],
)
def test_the_operators_of_formulas_keep_their_meaning(grid, terms, names):
    assert evaluated(f"y ~ {terms}", grid).names[1:] == tuple(names.split())
    assert not grid.alerts


@pytest.mark.parametrize("term", ["L(y / z)", "L(I(y / z))", "I(L(y) / L(z))"])
def test_a_computed_outcome_knows_its_own_lag(grid, term):
    design = evaluated(f"y / z ~ {term} + x", grid)
    assert list(design.feedback.values()) == [1]
    assert design.names[1] in ("L1.I(y / z)", "I(L(y) / L(z))")
