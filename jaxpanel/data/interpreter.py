"""Compute a formula's terms with formulaic, so that a missing value stays missing."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data import blocks
from jaxpanel.data.columns import (
    as_numbers,
    check_finite,
    get_column,
    is_category,
    is_number,
    shared_categories,
)
from jaxpanel.data.grid import Grid
from jaxpanel.data.syntax import (
    LAG,
    Code,
    as_lag,
    called,
    check_within_units,
    describe_column,
    factor_code,
    is_rowwise,
    operands,
)
from jaxpanel.errors import DataError, JaxpanelError, ModelError

# Functions that ask whether a value is missing, and those whose result does not need it.
_ASKING = {"isna", "isnull", "isnan", "notna", "notnull", "isfinite"}
_FILLING = {"fillna", "nan_to_num", "combine_first", "fmax", "fmin", "ffill", "bfill", "transform"}
_FILLING |= {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "count", "map"}


def _columns(node: ast.AST, code: Code, grid: Grid) -> list[str]:
    """The columns that an expression reads."""
    if isinstance(node, ast.Name):
        name = code.name(node)
        if name not in grid.frame.columns and name in ("np", "contr"):
            return []
        return [str(get_column(grid.frame, name).name)]
    return [name for child in operands(node) for name in _columns(child, code, grid)]


def _missing(code: Code, inputs: pd.DataFrame, grid: Grid, needed: bool) -> np.ndarray:
    """The rows in which a factor reads a missing value; if `needed`, one that it cannot spare.

    Those rows are missing whatever the code returns, as when a comparison makes False of NaN.
    """
    asked = {
        ast.unparse(node.args[0] if node.args else node.func.value)  # type: ignore[attr-defined]
        for node in ast.walk(code.tree)
        if isinstance(node, ast.Call) and called(node) in _ASKING
    }

    def rows(node: ast.AST) -> np.ndarray:
        children, name = operands(node), called(node) or ""
        if needed and (name in _FILLING or name.startswith("nan") or ast.unparse(node) in asked):
            children = []
        elif lag := as_lag(node):
            return np.append(rows(lag[0]), True)[grid.lagged_rows(lag[1])]
        elif name == "initial":
            return np.append(rows(children[0]), True)[grid.initial_rows()]
        elif isinstance(node, ast.Name) and code.name(node) in inputs:
            return inputs[code.name(node)].isna().to_numpy()
        elif needed and name in ("where", "mask", "select"):
            children = children[1:2]  # The chosen value brings its own NaN.
        return np.logical_or.reduce([np.zeros(len(inputs), bool), *map(rows, children)])

    return rows(code.tree)


def _categories(column: pd.Series) -> pd.Series:
    """The levels that occur. Blank text is missing."""
    blank = [each for each in column.unique() if isinstance(each, str) and not each.strip()]
    column = column.mask(column.isin(blank)) if blank else column
    if blocks.in_blocks():
        return shared_categories(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    # formulaic does not know pandas' nullable text.
    return column.astype("str") if isinstance(column.dtype, pd.StringDtype) else column


def _as_input(column: pd.Series, as_levels: bool, grid: Grid) -> Any:
    if is_category(column):
        return _categories(column)
    if as_levels and not is_number(column):
        return _categories(column.astype(object))
    if as_levels and column.dtype.kind in "iub" and not column.hasnans:
        # Whole numbers label the levels.
        return column.astype(bool if column.dtype.kind == "b" else np.int64)
    return as_numbers(column, grid.locate)


def _inputs(terms: list[Any], grid: Grid) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The columns that the terms read, and those that C() reads in another type."""
    uses: dict[str, set[bool]] = {}
    for factor in (factor for term in terms for factor in term.factors):
        check_within_units(code := factor_code(factor))
        if blocks.in_blocks() and not is_rowwise(code.tree):
            raise ModelError(
                f"With scan_parquet, {factor.expr.replace(LAG, 'L')} would see only one block of "
                "units. Use arithmetic, L(), initial(), C(column) and functions such as log, or "
                "store the variable as a column."
            )
        for name in _columns(code.tree, code, grid):
            uses.setdefault(name, set()).add(factor.expr.startswith("C("))

    def read(name: str, as_levels: bool) -> Any:
        return _as_input(grid.frame[name].reset_index(drop=True), as_levels, grid)

    data = {name: read(name, all(in_c)) for name, in_c in uses.items()}
    levels = {name: read(name, True) for name, in_c in uses.items() if len(in_c) > 1}
    return pd.DataFrame(data, index=range(len(grid.frame))), levels


def _width(term: Any, inputs: pd.DataFrame) -> int:
    """About how many columns a term has. Only a bare column, alone or in C(), counts its levels."""
    width = 1
    for factor in term.factors:
        name = factor.expr.removeprefix("C(").removesuffix(")").strip("`")
        if name in inputs and (name != factor.expr or not is_number(inputs[name])):
            width *= inputs[name].nunique()
    return width


def _on_present(transform: Any) -> Callable[..., np.ndarray]:
    def apply(values: Any, *more: Any, **options: Any) -> np.ndarray:
        result = np.array(values, float)
        present = ~np.isnan(result)
        result[present] = transform(result[present], *more, **options)
        return result

    return apply


def _functions(inputs: pd.DataFrame, levels: dict[str, Any], grid: Grid) -> dict[str, Any]:
    """What formulas may call, beside formulaic's own functions or in their place."""
    from formulaic import FactorValues
    from formulaic.transforms import TRANSFORMS, C

    def moved(values: Any, rows: np.ndarray) -> Any:
        if isinstance(values, FactorValues):
            metadata = values.__formulaic_metadata__
            return FactorValues(moved(values.__wrapped__, rows), metadata=metadata)
        column = pd.Series(values)
        column = column.astype(float) if column.dtype.kind == "b" else column
        return column.reindex(rows).reset_index(drop=True)

    def lagged(values: Any, *order: int, **named: int) -> Any:
        return moved(values, grid.lagged_rows(next(iter([*order, *named.values()]), 1)))

    def categories(values: Any, *more: Any, **options: Any) -> Any:
        if (name := getattr(values, "name", None)) in levels and values.equals(inputs[name]):
            values = pd.Series(levels[name])
        return C(shared_categories(values) if blocks.in_blocks() else values, *more, **options)

    return {
        LAG: lagged,
        "initial": lambda values: moved(values, grid.initial_rows()),
        "sqrt": np.sqrt,
        "C": categories,
    } | {name: _on_present(TRANSFORMS[name]) for name in ("center", "scale", "standardize")}


def interpret(terms: list[Any], grid: Grid, constant: bool) -> dict[Any, dict[str, np.ndarray]]:
    """Each term's columns, by formulaic's names. With a `constant`, categories lose a level."""
    from formulaic import Formula
    from formulaic.materializers import PandasMaterializer

    inputs, levels = _inputs(terms, grid)
    grid.check_room(sum(_width(term, inputs) for term in terms))
    materializer = PandasMaterializer(inputs, context=_functions(inputs, levels, grid))
    try:
        with np.errstate(all="ignore"):
            matrix: Any = materializer.get_model_matrix(
                Formula(["1"] * constant + terms), na_action="ignore", output="numpy"
            )
    except JaxpanelError:
        raise
    except Exception as error:
        cause = str(error).replace(LAG, "L")
        raise ModelError(f"Cannot evaluate the formula: {cause}") from None

    result = {}
    for term in terms:
        absent, excused = np.zeros((2, len(grid.frame)), bool)
        for factor in term.factors:
            code, evaluated = factor_code(factor), materializer.factor_cache[factor.expr]
            absent |= _missing(code, inputs, grid, True)
            excused |= _missing(code, inputs, grid, False)
            if evaluated.metadata.kind.value == "categorical":
                absent |= np.asarray(pd.isna(evaluated.values.__wrapped__))
        columns = {}
        for index in matrix.model_spec.term_indices[term]:
            name = matrix.model_spec.column_names[index]
            shown = describe_column(name, term.factors, {})[0]
            values = np.where(absent, np.nan, np.asarray(matrix)[:, index].astype(float))
            undefined = np.isnan(check_finite(values, shown, grid.locate)) & ~excused & ~absent
            if undefined.any():
                raise DataError(
                    f"{shown!r} is not defined in {grid.locate(undefined.argmax())}. Look for the "
                    "log or root of a negative number, or 0/0; correct it, or set it to missing."
                )
            columns[name] = values
        if not columns:
            shown = str(term).replace(LAG, "L")
            raise DataError(f"{shown!r} is constant, or repeats other terms. Remove it.")
        result[term] = columns
    return result
