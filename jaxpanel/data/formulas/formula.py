"""Evaluate formulas on a panel. `L()` follows the time index."""

import ast
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpanel.data.formulas.advice import TIME_EFFECTS, advised, formula_advice, terms_advice
from jaxpanel.data.formulas.coding import Coding
from jaxpanel.data.formulas.interpreter import interpret
from jaxpanel.data.formulas.names import mentioned, with_backticks
from jaxpanel.data.formulas.syntax import (
    Code,
    Dating,
    as_lag,
    check_one_equation,
    describe_column,
    factor_code,
    parse,
)
from jaxpanel.data.grid import Grid
from jaxpanel.errors import JaxpanelWarning, ModelError, Use

if TYPE_CHECKING:
    from formulaic.parser.types import Term


class Variable(NamedTuple):
    """A column of a formula. Its label alone could also be the name of one of the data's."""

    name: str
    dating: Dating


# Arrays (units, periods), with NaN where a value is missing.
Values = dict[Variable, np.ndarray]


class Design(NamedTuple):
    """The outcome, then the regressors. The `intercept` is never among them."""

    names: tuple[str, ...]
    intercept: bool
    datings: dict[str, Dating]

    def chosen(self, values: Values, names: Iterable[str]) -> Values:
        """The values of some variables, in that order."""
        return {key: values[key] for key in (Variable(name, self.datings[name]) for name in names)}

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
    lags: list[int] = []
    while lag := as_lag(node):
        node = lag[0]
        lags.insert(0, lag[1])
    if not isinstance(node, ast.Name) or grid.is_category(code.name(node)):
        return None
    return grid.lagged(code.name(node), lags)


def _evaluate(
    side: Iterable["Term"], grid: Grid, constant: bool = True, coding: Coding | None = None
) -> Values:
    """The labelled columns of one side of a formula, without its intercept."""
    terms = [term for term in side if term.degree]
    grid.check_room(len(terms))
    found: dict[Term, dict[str, np.ndarray]] = {}
    for term in terms:
        code = factor_code(term.factors[0])
        if len(term.factors) == 1 and (values := _plain(code.tree, code, grid)) is not None:
            found[term] = {term.factors[0].expr: values}
    if len(found) < len(terms):
        # Numeric main effects decide how their interactions with categories are coded.
        found = {
            term: {raw: grid.spread(values) for raw, values in own.items()}
            for term, own in interpret(terms, grid, constant, coding or Coding()).items()
        }
    columns: dict[str, tuple[Variable, np.ndarray]] = {}
    for term in terms:
        for raw, values in found[term].items():
            name, dating = describe_column(raw, term.factors, grid.spellings)
            if name in columns:
                raise ModelError(f"The formula has {name!r} twice.")
            columns[name] = Variable(name, dating), values
    return dict(columns.values())


def spelt(text: str, grid: Grid) -> str:
    """Adopt the columns that the text names, and quote those that need it."""
    grid.adopt(mentioned(text))
    return f"`{text}`" if text in grid.frame.columns else with_backticks(text, grid.frame.columns)


def _parse(text: str, grid: Grid) -> Any:
    """The terms. Warnings about their meaning are left with the grid."""

    def has_levels(factor: str) -> bool:
        is_column = factor in grid.frame.columns
        return grid.is_category(factor) if is_column else factor.startswith("C(")

    terms, doubts = parse(text)
    for doubt in doubts:
        # Nobody computes with a category, so region / x is meant as a slope for each region.
        if not (doubt.operands and all(map(has_levels, doubt.operands))):
            grid.note(JaxpanelWarning(doubt.text, use=Use.IF_MEANT))
    return terms


def evaluate_terms(text: str, grid: Grid) -> Values:
    """Evaluate a column name, "1" or the right side of a formula."""
    if not isinstance(text, str):
        raise ModelError(f"Expected a column or an expression as text, not {text!r}.")
    with advised("the term ", text, lambda: terms_advice(text, grid)):
        return evaluate_spelt(spelt(text, grid), grid)


def evaluate_spelt(text: str, grid: Grid) -> Values:
    """The same for text that has been `spelt`, and without advice."""
    if text.strip() == "1":
        constant = Dating("1", 0, "1", frozenset(), frozenset(), None)
        return {Variable("1", constant): np.ones(grid.shape)}
    side = _parse(text, grid)
    if hasattr(side, "lhs"):
        raise ModelError(f"Expected a column or an expression, not the formula {text!r}.")
    return _evaluate(side, grid)


def evaluate_rows(text: str, grid: Grid) -> np.ndarray:
    """One numeric term that has been `spelt`, with a value for each of the table's rows."""
    terms = [term for term in _parse(text, grid) if term.degree]
    (columns,) = interpret(terms, grid, True, Coding()).values()
    (values,) = columns.values()
    return values


def evaluate_regressors(formula: str, grid: Grid, effects: bool, coding: Coding) -> Values:
    """The right side of a formula that `evaluate_formula` has accepted, here or on other data."""
    side = parse(spelt(formula, grid))[0].rhs
    return _evaluate(side, grid, effects or any(term.degree == 0 for term in side), coding)


def evaluate_outcome(formula: str, grid: Grid) -> np.ndarray:
    """The left side of such a formula."""
    (values,) = _evaluate(parse(spelt(formula, grid))[0].lhs, grid).values()
    return values


def evaluate_formula(
    formula: str, grid: Grid, effects: bool = True, periods: str = TIME_EFFECTS
) -> tuple[Design, Values]:
    """Evaluate ``outcome ~ regressors``. `effects` is whether the model absorbs a constant anyway.

    If it does not, and the formula has no intercept, the first category keeps all its levels.
    `periods` is the model's advice to a user who writes Stata's ``i.year``.
    """
    if isinstance(formula, str):
        check_one_equation(formula)
    with advised("the formula ", formula, lambda: formula_advice(formula, grid, periods)):
        return _design(formula, grid, effects)


def _design(formula: str, grid: Grid, effects: bool) -> tuple[Design, Values]:
    parsed = _parse(spelt(formula, grid), grid) if isinstance(formula, str) else None
    if parsed is None or not hasattr(parsed, "lhs") or isinstance(parsed.rhs, tuple):
        parts = " Effects and instruments are options, not parts after a |." * ("|" in str(formula))
        raise ModelError(f'Expected a formula such as "y ~ x + w", not {formula!r}.{parts}')
    for factor in (factor for term in parsed.lhs for factor in term.factors):
        if factor.expr in grid.frame.columns:
            grid.numbers(factor.expr)
    intercept = any(term.degree == 0 for term in parsed.rhs)
    outcome, regressors = (
        _evaluate(parsed.lhs, grid),
        _evaluate(parsed.rhs, grid, effects or intercept),
    )
    if len(outcome) != 1:
        raise ModelError(f"The formula {formula!r} needs exactly one numeric outcome.")
    (own,) = outcome
    if both := [each.name for each in regressors if each.dating == own.dating]:
        raise ModelError(f"{both[0]!r} is both the outcome and a regressor.")
    if any(each.name == own.name for each in regressors):
        raise ModelError(f"The formula has {own.name!r} twice.")
    values = outcome | regressors
    grid.check_room(len(values))
    return Design(tuple(each.name for each in values), intercept, dict(list(values))), values
