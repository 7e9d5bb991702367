"""The condition that picks the rows to explain, such as ``year >= 1970 & sample == 1``."""

import ast
import re
from functools import reduce

import numpy as np

from jaxpanel.data.formulas.advice import advised, condition_advice
from jaxpanel.data.formulas.formula import evaluate_rows, spelt
from jaxpanel.data.grid import Grid
from jaxpanel.errors import ModelError

# Text in quotes or backticks, or else a logical sign.
_SIGNS = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|&&?|\|\|?|~(?!=)|!(?!=)""")
_WORDS = {"&": " and ", "|": " or ", "~": " not ", "!": " not "}


def _joined(sign: ast.operator, parts: list[ast.expr]) -> ast.expr:
    return reduce(lambda left, right: ast.BinOp(left, sign, right), parts)


def _comparison(left: ast.expr, sign: ast.cmpop, right: ast.expr) -> ast.expr:
    if not (isinstance(sign, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple)):
        return ast.Compare(left, [sign], [right])
    options = right.elts
    among = _joined(ast.BitOr(), [ast.Compare(left, [ast.Eq()], [each]) for each in options])
    return among if isinstance(sign, ast.In) else ast.UnaryOp(ast.Invert(), among)


def _by_row(node: ast.expr) -> ast.expr:
    """Python's logic, which applies to single values, as that of whole columns."""
    match node:
        case ast.BoolOp(sign, parts):
            bitwise = ast.BitAnd() if isinstance(sign, ast.And) else ast.BitOr()
            return _joined(bitwise, list(map(_by_row, parts)))
        case ast.UnaryOp(ast.Not(), part):
            return ast.UnaryOp(ast.Invert(), _by_row(part))
        case ast.Compare(first, signs, rest):
            return _joined(ast.BitAnd(), list(map(_comparison, [first, *rest], signs, rest)))
    return ast.Compare(node, [ast.NotEq()], [ast.Constant(0)])


def _as_term(condition: str) -> str:
    """The condition as a formula's term. As in Stata and R, comparisons bind before & and |."""
    quoted: dict[str, str] = {}

    def spell(found: re.Match[str]) -> str:
        if found[0].startswith("`"):
            return quoted.setdefault(found[0], f"quoted_{len(quoted)}_")
        return _WORDS.get(found[0][0], found[0])

    try:
        text = ast.unparse(
            _by_row(ast.parse(_SIGNS.sub(spell, condition).strip(), mode="eval").body)
        )
    except (SyntaxError, TypeError):
        raise ModelError(
            f"Cannot read subset={condition!r}. Write a condition such as "
            '"year >= 1970 & sample == 1", with backticks around a name that has spaces.'
        ) from None
    for name, placeholder in quoted.items():
        text = text.replace(placeholder, name)
    return f"I({text})"


def evaluate_subset(condition: object, grid: Grid) -> np.ndarray:
    """The rows in which the condition holds. It does not where a missing value decides."""
    if not isinstance(condition, str):
        raise ModelError(
            f'subset must be a condition as text, such as "sample == 1", not a '
            f"{type(condition).__name__}."
        )
    with advised("subset=", condition, lambda: condition_advice(condition, grid, _as_term)):
        term = _as_term(spelt(condition, grid))
        # A bad value is first taken as missing, and then refused if it decides the condition.
        grid.ignore(np.ones(len(grid.frame), bool))
        values = evaluate_rows(term, grid)
        if np.isnan(values).any():
            grid.ignore(~np.isnan(values))
            evaluate_rows(term, grid)
        grid.ignore(None)
    return values == 1
