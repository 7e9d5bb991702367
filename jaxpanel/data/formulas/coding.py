"""What a formula learns from a table, so that another table gives the same columns."""

import ast
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.formulas.syntax import LAG, Code, label
from jaxpanel.errors import ModelError

# These look across rows, and formulaic keeps what they found.
_LEARNT = {"C", "center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"}
_LEARNT |= {"Treatment", "Sum", "Poly", "Helmert", "Diff"}
_OWN_ROW = {LAG, "initial", "I", "exp10", "abs", "float", "int", "where", "clip", "round", "mask"}
_OWN_ROW |= {"fillna", "isna", "notna", "isin", "between", "astype", "replace", "str", "dt"}
_OWN_ROW |= {"gt", "ge", "lt", "le", "eq", "ne", "inf", "nan", "pi", "e"}


def _carries_over(node: ast.AST) -> bool:
    """Whether the node itself reads only its own unit, or else remembers what it found."""
    match node:
        case ast.Attribute(ast.Name("contr")):
            return True
        case ast.Attribute(ast.Attribute(attr="str" | "dt"), name):
            return name not in ("cat", "get_dummies")
        case ast.Attribute(attr=name) | ast.Call(ast.Name(name)):
            function = getattr(np, name, None)
            by_row = isinstance(function, np.ufunc) and function.signature is None
            return by_row or name in _OWN_ROW | _LEARNT
    return not isinstance(node, ast.Subscript | ast.MatMult)


@dataclass
class Coding:
    """formulaic's `spec` of some terms: their levels, centres and knots.

    An empty coding learns from the table that it is first used on. `factors` has the rows of each
    categorical factor in the latest table, with the levels of the first.
    """

    spec: Any = None
    factors: dict[str, tuple[pd.Series, list[Any]]] = field(default_factory=dict)

    @contextmanager
    def applied(self, codes: list[Code]) -> Iterator[None]:
        """Refuse factors that would be computed anew from the other table's rows."""
        for code in codes:
            if not all(map(_carries_over, ast.walk(code.tree))):
                raise ModelError(
                    f"{label(code.tree, code)} may look across rows, and would then mean something "
                    "else in other data. Store the variable as a column of both tables, or use "
                    "center(), scale(), poly() or bs(), which keep the fit's values."
                )
        # formulaic and pandas warn of new levels, which `unseen` reports.
        with warnings.catch_warnings(action="ignore"):
            yield

    def note_levels(self, expression: str, code: Code, values: Any) -> None:
        """Keep the rows of a categorical factor."""
        levels = self.spec.encoder_state[expression][1]["categories"]
        self.factors[label(code.tree, code)] = pd.Series(values), list(levels)

    @property
    def unseen(self) -> dict[str, np.ndarray]:
        """The rows in which each factor has a level that the first table did not."""
        return {
            name: (values.notna() & ~values.astype(object).isin(levels)).to_numpy()
            for name, (values, levels) in self.factors.items()
        }
