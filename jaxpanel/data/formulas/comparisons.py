"""Find the rows whose value rests on a comparison with a missing value.

NumPy answers such a comparison with False. So the code runs again with the opposite answers, and a
row that then changes is unknown. A formula that handles the missing value itself is left alone.
"""

import ast
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.formulas.syntax import Code, called

_METHODS = {"gt", "ge", "lt", "le", "eq", "ne", "between", "isin"}
_FUNCTIONS = {"greater", "greater_equal", "less", "less_equal", "equal", "not_equal", "isclose"}
_ON_TEXT = {"contains", "startswith", "endswith", "match", "fullmatch"}


def compared(node: ast.AST) -> list[ast.expr]:
    """What the node compares. x == x is a way to ask whether x is missing."""
    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
        return sides if len(set(map(ast.dump, sides))) > 1 else []
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)):
        return []
    receiver, name = node.func.value, called(node)
    if name in _ON_TEXT and isinstance(receiver, ast.Attribute):
        return [] if any(each.arg == "na" for each in node.keywords) else [receiver.value]
    own = [] if ast.unparse(receiver) == "np" else [receiver]
    return [*own, *node.args][: 1 if name == "isin" else 3] if name in _METHODS | _FUNCTIONS else []


class _Marker(ast.NodeTransformer):
    """Wraps each comparison in a call that gets its number, its answer and its operands."""

    count = 0

    def visit(self, node: ast.AST) -> Any:
        if not (sides := compared(node := self.generic_visit(node))):
            return node
        self.count += 1
        arguments: list[Any] = [ast.Constant(self.count), node, *sides]
        return ast.Call(ast.Name("_answer_", ast.Load()), arguments, [])


def columns_by_alias(code: Code, inputs: pd.DataFrame) -> dict[str, pd.Series]:
    """The columns that the code reads, under the names that they have in its tree."""
    names = (node for node in ast.walk(code.tree) if isinstance(node, ast.Name))
    return {node.id: inputs[code.name(node)] for node in names if code.name(node) in inputs}


def undecided(code: Code, inputs: pd.DataFrame, functions: dict[str, object]) -> np.ndarray:
    """The rows in which a factor's value depends on how such a comparison is answered."""
    rows = np.zeros(len(inputs), bool)
    if not any(map(compared, ast.walk(code.tree))):
        return rows
    tree = ast.Expression(_Marker().visit(deepcopy(code.tree)))
    program = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
    columns = columns_by_alias(code, inputs)
    affected: set[int] = set()

    def run(reversed_: set[int]) -> np.ndarray:
        def answer(number: int, result: Any, *sides: Any) -> Any:
            gaps = [np.asarray(pd.isna(side)) for side in sides if np.shape(side) == rows.shape]
            if not (unknown := np.logical_or.reduce(gaps)).any():
                return result
            affected.add(number)
            return result ^ unknown if number in reversed_ else result

        value = eval(program, functions | columns | {"_answer_": answer})
        value = getattr(value, "__wrapped__", value)
        table = pd.DataFrame(value)
        return np.where(table.isna(), "", table.to_numpy(object))

    usual = run(set())
    for numbers in {frozenset(affected), *(frozenset([each]) for each in affected)} - {frozenset()}:
        rows |= (run(set(numbers)) != usual).any(axis=1)
    return rows
