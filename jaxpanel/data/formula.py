"""Evaluate formulas on a panel. `L()` follows the time index."""

import ast
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.data.columns import as_numbers, get_column, is_category
from jaxpanel.data.grid import Grid
from jaxpanel.data.interpreter import interpret
from jaxpanel.data.syntax import (
    Code,
    Dating,
    as_lag,
    describe_column,
    factor_code,
    mentioned,
    parse,
)
from jaxpanel.errors import ModelError


class Design(NamedTuple):
    """The outcome, then the regressors.

    Attributes
    ----------
    values
        (units, periods, variables), with NaN where a value is missing.
    intercept
        Whether the formula has one. It is never among the variables.
    """

    names: tuple[str, ...]
    values: np.ndarray
    intercept: bool
    datings: dict[str, Dating]

    @property
    def feedback(self) -> dict[str, int | None]:
        """The regressors that depend on the outcome: for a lag of it the order, or else None."""
        outcome = self.datings[self.names[0]]
        return {
            name: each.lag - outcome.lag
            if each.stem == outcome.stem and each.lag > outcome.lag
            else None
            for name in self.names[1:]
            if (each := self.datings[name]).reads >= outcome.reads
        }

    @property
    def dynamics(self) -> dict[str, str | int | None]:
        """`feedback`, and what each other regressor equals in the long run."""
        return {name: self.datings[name].steady for name in self.names[1:]} | self.feedback


def _plain(node: ast.expr, code: Code, grid: Grid) -> np.ndarray | None:
    """A numeric column or a lag of one. These need no interpreter, and are the usual case."""
    if lag := as_lag(node):
        inner = _plain(lag[0], code, grid)
        if inner is None or not lag[1]:
            return inner
        return np.append(inner, np.nan)[grid.lagged_rows(lag[1])]
    if not isinstance(node, ast.Name):
        return None
    column = get_column(grid.frame, code.name(node))
    return None if is_category(column) else as_numbers(column, grid.locate)


def _evaluate(side: Any, grid: Grid, constant: bool = True) -> dict[str, tuple[np.ndarray, Dating]]:
    """The labelled columns of one side of a formula, without its intercept."""
    terms = [term for term in side if term.degree]
    found: dict[Any, dict[str, np.ndarray]] = {}
    for term in terms:
        code = factor_code(term.factors[0])
        if len(term.factors) == 1 and (values := _plain(code.tree, code, grid)) is not None:
            found[term] = {term.factors[0].expr: values}
    if len(found) < len(terms):
        # Numeric main effects decide how their interactions with categories are coded.
        found = interpret(terms, grid, constant)
    columns = {}
    for term in terms:
        for raw, values in found[term].items():
            name, dating = describe_column(raw, term.factors, grid.spellings)
            if name in columns:
                raise ModelError(f"The formula has {name!r} twice.")
            columns[name] = values, dating
    return columns


def evaluate_terms(text: str, grid: Grid) -> dict[str, np.ndarray]:
    """Evaluate a column name, "1" or the right side of a formula, as arrays (units, periods)."""
    if not isinstance(text, str):
        raise ModelError(f"Expected a column or an expression as text, not {text!r}.")
    grid.adopt(mentioned(text))
    if text in grid.frame.columns:
        text = f"`{text}`"
    if text.strip() == "1":
        return {"1": np.ones(grid.shape)}
    side = parse(text)
    if hasattr(side, "lhs"):
        raise ModelError(f"Expected a column or an expression, not the formula {text!r}.")
    return {name: grid.spread(values) for name, (values, _) in _evaluate(side, grid).items()}


def evaluate_formula(formula: str, grid: Grid, effects: bool = True) -> Design:
    """Evaluate ``outcome ~ regressors``. `effects` is whether the model absorbs a constant anyway.

    If it does not, and the formula has no intercept, the first category keeps all its levels.
    """
    parsed = parse(formula) if isinstance(formula, str) else None
    if parsed is None or not hasattr(parsed, "lhs") or isinstance(parsed.rhs, tuple):
        raise ModelError(f'Expected a formula such as "y ~ x + w", not {formula!r}.')
    grid.adopt(mentioned(formula))
    for factor in (factor for term in parsed.lhs for factor in term.factors):
        if factor.expr in grid.frame.columns:
            as_numbers(grid.frame[factor.expr], grid.locate)
    intercept = any(term.degree == 0 for term in parsed.rhs)
    outcome, regressors = (
        _evaluate(parsed.lhs, grid),
        _evaluate(parsed.rhs, grid, effects or intercept),
    )
    if len(outcome) != 1:
        raise ModelError(f"The formula {formula!r} needs exactly one numeric outcome.")
    ((_, own),) = outcome.values()
    if both := [name for name, (_, dating) in regressors.items() if dating == own]:
        raise ModelError(f"{both[0]!r} is both the outcome and a regressor.")
    if both := list(outcome.keys() & regressors.keys()):
        raise ModelError(f"The formula has {both[0]!r} twice.")
    columns = outcome | regressors
    grid.check_room(len(columns))
    values = grid.spread(np.column_stack([values for values, _ in columns.values()]))
    return Design(tuple(columns), values, intercept, {name: columns[name][1] for name in columns})
