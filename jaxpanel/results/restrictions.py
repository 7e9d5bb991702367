"""Read a hypothesis such as "q = 0, L(n) + L(n, 2) = 1, a = b = 0" as linear restrictions."""

import ast
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxpanel.errors import ModelError, listing
from jaxpanel.results.spelling import levels, matching, outside_brackets

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?![\w.])")
_SIGN = re.compile(r"==|[-+*/=(),]|\s+")
_OPERAND = re.compile(r"[^-+*/=),\s]+(\s*:\s*[^-+*/=),\s]+)*")


class _Unreadable(Exception):
    """Its text is the cause."""


class _Operand(NamedTuple):
    """The labels that a word stands for, and whether it is a term with levels."""

    labels: list[str]
    whole: bool


def _word(text: str, names: Sequence[str]) -> str:
    """The label or term that the text begins with. A label may hold any character."""
    spelt = _OPERAND.match(outside_brackets(text))
    length = spelt.end() if spelt else 1
    stems = (name.partition("[")[0] for name in names)
    for name in (*names, *stems):
        if text.startswith(name) and re.match(r"[-+*/=),\s]|$", text[len(name) :]):
            length = max(length, len(name))
    return text[:length]


def _as_python(hypothesis: str, names: Sequence[str]) -> tuple[str, list[_Operand]]:
    """The hypothesis with _0, _1, ... for its operands, and what those stand for."""
    code, operands, rest = "", list[_Operand](), hypothesis.strip()
    while rest:
        word = _word(rest, names)
        plain = _NUMBER.match(rest) or _SIGN.match(rest)
        if plain and (word not in names or _NUMBER.fullmatch(word)):
            word = plain[0]
            code += "==" if word == "=" else word.strip() or " "
        else:
            quoted = re.fullmatch("`([^`]*)`", word)
            name = quoted[1] if quoted else word
            if not (labels := matching(name, names)):
                raise _Unreadable(f"{word} is no parameter or term")
            operands.append(_Operand(labels, levels(labels[0]) != levels(name)))
            code += f"_{len(operands) - 1}"
        rest = rest[len(word) :]
    return code, operands


def _linear(node: ast.expr, forms: dict[str, np.ndarray], one: np.ndarray) -> np.ndarray:
    """An expression's coefficients on the parameters and on `one`; a row for each level."""
    match node:
        case ast.Name(name):
            return forms[name]
        case ast.Constant(int() | float() as number):
            return number * one
        case ast.UnaryOp(sign, operand):
            return _linear(operand, forms, one) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(first, sign, second):
            left, right = _linear(first, forms, one), _linear(second, forms, one)
            if isinstance(sign, ast.Add | ast.Sub):
                return left + right if isinstance(sign, ast.Add) else left - right
            if isinstance(sign, ast.Mult) and not left[:, :-1].any():
                return left[0, -1] * right
            if isinstance(sign, ast.Mult) and not right[:, :-1].any():
                return left * right[0, -1]
            if isinstance(sign, ast.Div) and not right[:, :-1].any() and right[0, -1]:
                return left / right[0, -1]
    raise _Unreadable("it is not linear. For a nonlinear one, use derive()")


def _rows(chain: ast.expr, operands: list[_Operand], names: Sequence[str]) -> np.ndarray:
    """The restrictions of a = b = c. An expression on its own is set to zero."""
    identity = np.eye(len(names) + 1)
    positions = (list(map(names.index, operand.labels)) for operand in operands)
    forms = {f"_{at}": identity[own] for at, own in enumerate(positions)}
    sides = [chain, ast.Constant(0)]
    if isinstance(chain, ast.Compare):
        sides = [chain.left, *chain.comparators]

    def terms(node: ast.expr) -> list[list[str]]:
        used = (operands[int(each.id[1:])] for each in ast.walk(node) if isinstance(each, ast.Name))
        return [operand.labels for operand in used if operand.whole]

    # All sides are set against one without a term, if there is one, so that no restriction repeats.
    base = min(reversed(sides), key=lambda side: len(terms(side)))
    gaps = [ast.BinOp(side, ast.Sub(), base) for side in sides if side is not base]
    for one, other in (pair for gap in gaps for pair in pairwise(terms(gap))):
        if list(map(levels, one)) != list(map(levels, other)):
            raise _Unreadable(
                f"the levels of {listing(one, 3)} are not those of {listing(other, 3)}"
            )
    return np.vstack([_linear(gap, forms, identity[-1:]) for gap in gaps])


def read_restrictions(hypothesis: str, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the targets that `matrix @ values` equals under the hypothesis."""
    try:
        if not isinstance(hypothesis, str):
            raise _Unreadable("it is not text")
        code, operands = _as_python(hypothesis, names)
        tree = ast.parse(code, mode="eval").body
        chains = tree.elts if isinstance(tree, ast.Tuple) else [tree]
        rows = np.vstack([_rows(chain, operands, names) for chain in chains])
        if not rows[:, :-1].any(axis=1).all() or not np.isfinite(rows).all():
            raise _Unreadable("a part of it restricts no parameter")
    except (_Unreadable, SyntaxError, ValueError, KeyError) as error:
        cause = f": {error}" if isinstance(error, _Unreadable) else ""
        raise ModelError(
            f'Cannot read {hypothesis!r} as linear restrictions such as "a = b = 0, c + d = 1"'
            f"{cause}. The parameters are {listing(names, 12)}."
        ) from None
    return rows[:, :-1], -rows[:, -1]
