"""Compute a formula's terms with formulaic, so that a missing value stays missing."""

import ast
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, partial
from keyword import iskeyword
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxpanel.data.columns import (
    as_levels,
    check_finite,
    get_column,
    is_number,
)
from jaxpanel.data.formulas.coding import Coding
from jaxpanel.data.formulas.comparisons import columns_by_alias, undecided
from jaxpanel.data.formulas.literals import COMPARABLE, comparable, with_comparable_sides
from jaxpanel.data.formulas.syntax import (
    LAG,
    Code,
    Dating,
    as_lag,
    as_written,
    called,
    check_powers,
    check_within_units,
    describe_column,
    factor_code,
    is_rowwise,
    operands,
)
from jaxpanel.data.grid import Grid
from jaxpanel.data.visible import as_seen
from jaxpanel.errors import DataError, JaxpanelError, ModelError

if TYPE_CHECKING:
    from formulaic.parser.types import Term


def _columns(node: ast.AST, code: Code, grid: Grid) -> list[str]:
    """The columns that an expression reads."""
    if isinstance(node, ast.Name):
        name = code.name(node)
        if name not in grid.frame.columns and name in ("np", "contr"):
            return []
        return [str(get_column(grid.frame, name).name)]
    return [name for child in operands(node) for name in _columns(child, code, grid)]


def _blanks(node: ast.Call) -> bool:
    """Whether the call sets values to missing on purpose, as x.where(x > 0) does."""
    is_method = isinstance(node.func, ast.Attribute) and called(node) in ("where", "mask")
    return is_method and len(node.args) + len(node.keywords) == 1


def _reads_missing(node: ast.AST, code: Code, inputs: pd.DataFrame, grid: Grid) -> np.ndarray:
    """The rows in which an expression reads a missing value."""
    if isinstance(node, ast.Name) and code.name(node) in inputs:
        return inputs[code.name(node)].isna().to_numpy()
    if isinstance(node, ast.Call) and called(node) == COMPARABLE:
        return comparable(grid, *map(ast.literal_eval, node.args))[0].isna().to_numpy()
    if isinstance(node, ast.Call) and _blanks(node):
        from formulaic.transforms import TRANSFORMS

        program = compile(ast.unparse(node), "<formula>", "eval")
        values = eval(program, TRANSFORMS | _functions(grid) | columns_by_alias(code, inputs))
        return np.asarray(pd.isna(values))
    parts = [_reads_missing(child, code, inputs, grid) for child in operands(node)]
    rows = np.logical_or.reduce([np.zeros(len(inputs), bool), *parts])
    if lag := as_lag(node):
        return np.append(rows, True)[grid.lagged_rows(lag[1])]
    return np.append(rows, True)[grid.initial_rows()] if called(node) == "initial" else rows


def _levels(column: pd.Series, grid: Grid) -> pd.Series:
    """The column without levels that do not occur in the data set. Blank text is missing."""
    if grid.whole is not None:
        levels = grid.whole.levels(column.name)
        codes = levels.get_indexer(as_levels(column))
        return pd.Series(pd.Categorical.from_codes(codes, levels), column.index, name=column.name)
    blank = [each for each in column.unique() if isinstance(each, str) and not each.strip()]
    column = column.mask(column.isin(blank)) if blank else column
    return column.cat.remove_unused_categories() if column.dtype == "category" else column


def _as_input(
    column: pd.Series, in_c: bool, bare: bool, grid: Grid
) -> pd.Series | pd.Categorical | np.ndarray:
    if grid.is_category(column.name):
        column = as_seen(column)
        if isinstance(column.dtype, pd.StringDtype):
            # formulaic does not know all of pandas' types of text.
            column = pd.Series(column.to_numpy(object, na_value=np.nan), None, object, column.name)
        return _levels(column, grid) if bare or grid.whole else column
    if in_c and not is_number(column):
        column = as_seen(column)
        return _levels(column, grid) if grid.whole else column.astype(object)
    if in_c and column.dtype.kind in "iub" and not column.hasnans:
        # Whole numbers label the levels. Stata's small integer types would overflow in a product.
        return column.astype(bool if column.dtype.kind == "b" else np.int64)
    return grid.floats(column)


def _accessors(name: str, terms: list["Term"]) -> set[str | None]:
    """What follows a column's name after a point, as in `born.dt.year`; None where nothing does."""
    return {
        getattr(node, "attr", None)
        for code in (factor_code(factor) for term in terms for factor in term.factors)
        for node in ast.walk(ast.Expr(code.tree))
        for child in ast.iter_child_nodes(node)
        if isinstance(child, ast.Name) and code.name(child) == name
    }


def _check_factors(terms: list["Term"], grid: Grid) -> None:
    for factor in (factor for term in terms for factor in term.factors):
        check_within_units(code := factor_code(factor))
        check_powers(code)
        if grid.whole and not is_rowwise(code.tree):
            raise ModelError(
                f"With scan_parquet, {factor.expr.replace(LAG, 'L')} would see only one block of "
                "units. Use arithmetic, L(), initial(), C(column) and functions such as log, or "
                "store the variable as a column."
            )


def _inputs(terms: list["Term"], grid: Grid) -> pd.DataFrame:
    """The columns that the terms read: numbers, unless they are categories or stand in C()."""
    in_c: dict[str, bool] = {}
    bare = set()
    amounts = set()
    for factor in (factor for term in terms for factor in term.factors):
        code = factor_code(factor)
        names = _columns(code.tree, code, grid)
        for name in names:
            in_c[name] = in_c.get(name, False) or factor.expr.startswith("C(")
        node: Any = code.tree
        while called(node) in (LAG, "initial", "C") and node.args:
            node = node.args[0]
        if not (isinstance(node, ast.Name) and "C" in map(called, ast.walk(code.tree))):
            amounts.update(names)
        node = code.tree
        while called(node) in (LAG, "initial") and node.args:
            node = node.args[0]
        bare |= {code.name(node)} if isinstance(node, ast.Name) else set()
    data, time = {}, None if grid.periods is None else grid.panel.time
    for name, levelled in in_c.items():
        column = grid.amounts(name) if name in amounts else grid.frame[name]
        column = column.reset_index(drop=True)
        periods = column.dtype == "category" and name == time and not grid.whole
        computed = periods and not (levelled or name in bare or "cat" in _accessors(name, terms))
        if column.dtype.kind == "M" and _accessors(name, terms) == {"dt"}:
            data[name] = column
        elif computed and column.cat.categories.dtype.kind in "iuf":
            # A factor of years gives dummies by itself, and is a number in a computation.
            data[name] = grid.floats(column)
        else:
            data[name] = _as_input(column, levelled, name in bare, grid)
    return pd.DataFrame(data, index=range(len(grid.frame)))


def _width(term: "Term", inputs: pd.DataFrame) -> int:
    """About how many columns a term has. Only a bare column, alone or in C(), counts its levels."""
    width = 1
    for factor in term.factors:
        name = factor.expr.removeprefix("C(").removesuffix(")").strip("`")
        if name in inputs and (name != factor.expr or not is_number(inputs[name])):
            width *= inputs[name].nunique()
    return width


def _on_present(transform: Callable[..., ArrayLike]) -> Callable[..., np.ndarray]:
    from formulaic.transforms import stateful_transform

    @stateful_transform
    def apply(values: ArrayLike, *more: object, _state: Any = None, **options: Any) -> np.ndarray:
        options["_state"] = _state
        result = np.array(values, float)
        present = ~np.isnan(result).reshape(len(result), -1).any(axis=1)
        result[present], result[~present] = transform(result[present], *more, **options), np.nan
        return result

    return apply


def _functions(grid: Grid) -> dict[str, object]:
    """What formulas may call in addition to formulaic's functions, or in their place."""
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
        values = pd.Series(values)
        if options.get("levels") is not None:
            values = values.where(values.isin(list(options["levels"])))
        return C(
            values if (more or options) and not grid.whole else _levels(values, grid),
            *more,
            **options,
        )

    return {
        LAG: lagged,
        COMPARABLE: cache(partial(comparable, grid)),
        "initial": lambda values: moved(values, grid.initial_rows()),
        "sqrt": np.sqrt,
        "C": categories,
    } | {name: _on_present(TRANSFORMS[name]) for name in ("center", "scale", "standardize")}


def _guarded_log(term: "Term") -> str:
    """The way to make a term missing where it takes the log of a number that is not positive."""
    for code in map(factor_code, term.factors):
        for node in ast.walk(code.tree):
            if isinstance(node, ast.Call) and called(node) in ("log", "log2", "log10"):
                inner = as_written(node.args[0], code)
                inner = inner if isinstance(node.args[0], ast.Name | ast.Call) else f"({inner})"
                guarded = f"{ast.unparse(node.func)}({inner}.where({inner} > 0))"
                return f" To leave out such rows, write {guarded} for {as_written(node, code)}."
    return ""


def _check_defined(
    values: np.ndarray, excused: np.ndarray, shown: str, term: "Term", grid: Grid
) -> None:
    """Refuse infinity, and NaN in a row that is not `excused`."""
    try:
        check_finite(values, shown, grid.locate)
        if (undefined := np.isnan(values) & ~excused).any():
            raise DataError(
                f"{shown!r} is not defined in {grid.locate(undefined.argmax())}. Look for the "
                "log or root of a negative number, or 0/0; correct it, or set it to missing."
            )
    except DataError as error:
        # On files, a formula may not call methods.
        raise DataError(f"{error}{'' if grid.whole else _guarded_log(term)}") from None


def _as_written(text: str, terms: list["Term"], written: list["Term"]) -> str:
    """Undo `with_comparable_sides` in a name or a message."""
    for term, own in zip(terms, written, strict=True):
        for factor, original in zip(term.factors, own.factors, strict=True):
            text = text.replace(factor.expr, original.expr)
    return text


def _reads_ignored(dating: Dating, grid: Grid) -> np.ndarray:
    """The rows that are ignored, or whose term reads such a row through a lag."""
    if grid.ignored is None:
        return np.zeros(len(grid.frame), bool)
    rows = grid.ignored
    for lag in {lag for _, lag in dating.dates} - {0}:
        earlier = grid.initial_rows() if lag is None else grid.lagged_rows(lag)
        rows = rows | np.append(grid.ignored, False)[earlier]
    return rows


def interpret(
    written: list["Term"], grid: Grid, constant: bool, coding: Coding
) -> dict["Term", dict[str, np.ndarray]]:
    """Each term's columns, by formulaic's names. With a `constant`, categories lose a level."""
    from formulaic import Formula
    from formulaic.materializers import PandasMaterializer
    from formulaic.transforms import TRANSFORMS

    _check_factors(written, grid)
    terms = list(map(with_comparable_sides, written))
    inputs, functions = _inputs(terms, grid), _functions(grid)
    width = sum(_width(term, inputs) for term in terms)
    if width > len(terms):
        grid.check_room(width)
    # In a call, `parse` has put a space after these names.
    reserved = {f"{name} ": inputs[name] for name in inputs.columns if iskeyword(name)}
    materializer = PandasMaterializer(inputs, context=functions | reserved)
    learnt, codes = coding.spec, [factor_code(each) for term in written for each in term.factors]
    try:
        with np.errstate(all="ignore"), coding.applied(codes) if learnt else nullcontext():
            matrix: Any = materializer.get_model_matrix(
                learnt or Formula(["1"] * constant + terms), na_action="ignore", output="numpy"
            )
            unknown = {
                factor.expr: undecided(factor_code(factor), inputs, TRANSFORMS | functions)
                for term in terms
                for factor in term.factors
            }
    except JaxpanelError:
        raise
    except Exception as error:
        if isinstance(error.__cause__, JaxpanelError):
            raise error.__cause__ from None
        cause = _as_written(str(error), terms, written).replace(LAG, "L")
        raise ModelError(f"Cannot evaluate the formula: {cause}") from None

    result, coding.spec = {}, matrix.model_spec
    for term, own in zip(terms, written, strict=True):
        absent, excused, open_ = np.zeros((3, len(grid.frame)), bool)
        for factor, original in zip(term.factors, own.factors, strict=True):
            code, evaluated = factor_code(factor), materializer.factor_cache[factor.expr]
            excused |= _reads_missing(code.tree, code, inputs, grid)
            open_ |= unknown[factor.expr]
            if evaluated.metadata.kind.value == "categorical":
                absent |= np.asarray(pd.isna(evaluated.values.__wrapped__))
                coding.note_levels(factor.expr, factor_code(original), evaluated.values.__wrapped__)
        columns = {}
        for index in matrix.model_spec.term_indices[term]:
            name = _as_written(matrix.model_spec.column_names[index], [term], [own])
            shown, dating = describe_column(name, own.factors, {})
            values = np.where(absent | open_, np.nan, np.asarray(matrix)[:, index].astype(float))
            if not np.isfinite(values).all():
                ignored = _reads_ignored(dating, grid)
                values[ignored & np.isinf(values)] = np.nan
                _check_defined(values, excused | absent | ignored, shown, own, grid)
            columns[name] = values
        if not columns:
            shown = str(own).replace(LAG, "L")
            raise DataError(f"{shown!r} is constant, or repeats other terms. Remove it.")
        result[own] = columns
    return result
