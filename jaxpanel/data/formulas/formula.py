"""Evaluate formulas on a panel. `L()` follows the time index."""

import ast
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpanel.data.columns import as_numbers, get_column, is_category
from jaxpanel.data.formulas.interpreter import interpret
from jaxpanel.data.formulas.syntax import (
    Code,
    Dating,
    as_lag,
    describe_column,
    factor_code,
    mentioned,
    parse,
)
from jaxpanel.data.grid import Grid
from jaxpanel.errors import JaxpanelWarning, ModelError

if TYPE_CHECKING:
    from formulaic.parser.types import Term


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
    def level(self) -> str | None:
        """If a change is explained by the earlier level, as in ``y - L(y) ~ L(y)``: that stem."""
        change = self.datings[self.names[0]].change
        stems = (self.datings[name].stem for name in self.names[1:])
        return change[0] if change and change[0] in stems else None

    @property
    def dynamics(self) -> dict[str, Any]:
        """`feedback`, and what each other regressor equals in the long run.

        With a `level`, lags refer to it, and each change in it has the pair of its two lags. That
        of the outcome stands under the key "~".
        """
        roles: dict[str, Any] = {name: self.datings[name].steady for name in self.names[1:]}
        roles |= self.feedback
        outcome = self.datings[self.names[0]]
        if self.level is None or outcome.change is None:
            return roles
        now = outcome.change[1]
        for name, each in self.datings.items():
            if each.stem == self.level and each.lag > now:
                roles[name] = each.lag - now
            elif each.change and each.change[0] == self.level and each.change[1] >= now:
                roles["~" if each is outcome else name] = [lag - now for lag in each.change[1:]]
        return roles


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


def _evaluate(
    side: Iterable["Term"], grid: Grid, constant: bool = True
) -> dict[str, tuple[np.ndarray, Dating]]:
    """The labelled columns of one side of a formula, without its intercept."""
    terms = [term for term in side if term.degree]
    found: dict[Term, dict[str, np.ndarray]] = {}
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


def _parse(text: str, grid: Grid) -> Any:
    """The terms. Warnings about their meaning are left with the grid."""

    def has_levels(factor: str) -> bool:
        is_column = factor in grid.frame.columns
        return is_category(grid.frame[factor]) if is_column else factor.startswith("C(")

    terms, doubts = parse(text)
    for doubt in doubts:
        # Nobody computes with a category, so region / x is meant as a slope for each region.
        if not (doubt.operands and all(map(has_levels, doubt.operands))):
            grid.note(JaxpanelWarning(doubt.text))
    return terms


def dated_terms(text: str, grid: Grid) -> dict[str, tuple[np.ndarray, Dating]]:
    """Evaluate a column name, "1" or the right side of a formula, as arrays (units, periods)."""
    if not isinstance(text, str):
        raise ModelError(f"Expected a column or an expression as text, not {text!r}.")
    grid.adopt(mentioned(text))
    if text in grid.frame.columns:
        text = f"`{text}`"
    if text.strip() == "1":
        return {"1": (np.ones(grid.shape), Dating("1", 0, "1", frozenset(), frozenset(), None))}
    side = _parse(text, grid)
    if hasattr(side, "lhs"):
        raise ModelError(f"Expected a column or an expression, not the formula {text!r}.")
    columns = _evaluate(side, grid).items()
    return {name: (grid.spread(values), dating) for name, (values, dating) in columns}


def evaluate_terms(text: str, grid: Grid) -> dict[str, np.ndarray]:
    """`dated_terms`, without the datings."""
    return {name: values for name, (values, _) in dated_terms(text, grid).items()}


def evaluate_formula(formula: str, grid: Grid, effects: bool = True) -> Design:
    """Evaluate ``outcome ~ regressors``. `effects` is whether the model absorbs a constant anyway.

    If it does not, and the formula has no intercept, the first category keeps all its levels.
    """
    parsed = None
    if isinstance(formula, str):
        grid.adopt(mentioned(formula))
        parsed = _parse(formula, grid)
    if parsed is None or not hasattr(parsed, "lhs") or isinstance(parsed.rhs, tuple):
        raise ModelError(f'Expected a formula such as "y ~ x + w", not {formula!r}.')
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
