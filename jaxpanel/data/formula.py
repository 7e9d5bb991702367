"""Evaluate formulas on a panel. formulaic parses them; `L()` follows the time index."""

import ast
import re
from functools import lru_cache
from typing import Any, NamedTuple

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
from jaxpanel.data.panel import Grid
from jaxpanel.errors import DataError, JaxpanelError, ModelError

# L is also the usual name of a labour column, so the function gets a name of its own.
_LAG = "_lag_"
_ROW_SHIFTS = ("lag", "shift", "diff", "pct_change", "roll")
_ROWWISE = {_LAG, "initial", "I", "log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sign"}
_ROWWISE |= {"arcsinh", "minimum", "maximum", "clip"}
_QUOTED = re.compile(r"`([^`]*)`")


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


class _Code(NamedTuple):
    """A factor's syntax tree, and the column names that stood in backticks."""

    tree: ast.expr
    quoted: dict[str, str]

    def name(self, node: ast.Name) -> str:
        return self.quoted.get(node.id, node.id)


@lru_cache(maxsize=256)
def _parse(text: str) -> Any:
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        return Formula(
            re.sub(r"`[^`]*`|(?<![\w.])(L)\s*(?=\()", lambda m: _LAG if m[1] else m[0], text),
            _ordering="none",
        )
    except (FormulaicError, SyntaxError) as error:
        cause = str(error).splitlines()[0].replace(_LAG, "L")
        raise ModelError(
            f"Cannot read the formula {text!r}: {cause} Put names with spaces in backticks."
        ) from None


@lru_cache(maxsize=1024)
def _code(expression: str, is_column: bool) -> _Code:
    if is_column:
        return _Code(ast.Name(expression), {})
    quoted = {f"_quoted_{i}": name for i, name in enumerate(_QUOTED.findall(expression))}
    aliases = iter(quoted)
    return _Code(
        ast.parse(_QUOTED.sub(lambda _: next(aliases), expression), mode="eval").body, quoted
    )


def _factor_code(factor: Any) -> _Code:
    return _code(factor.expr, factor.eval_method.value == "lookup")


def _as_lag(node: ast.AST) -> tuple[ast.expr, int] | None:
    """The argument and the order, if the node is a call of L()."""
    if not (isinstance(node, ast.Call) and getattr(node.func, "id", None) == _LAG):
        return None
    rest = node.args[1:] + [keyword.value for keyword in node.keywords]
    order = ast.unparse(rest[0]) if rest else "1"
    if not node.args or len(rest) > 1 or not order.isdigit():
        call = ast.unparse(node).replace(_LAG, "L")
        raise ModelError(f"{call} is not a lag. Write L(x) or L(x, 2), with a whole order.")
    return node.args[0], int(order)


def _label(node: ast.expr, code: _Code) -> str:
    order = 0
    while lag := _as_lag(node):
        node, order = lag[0], order + lag[1]
    text = re.sub(r"_quoted_\d+", lambda match: code.quoted[match[0]], ast.unparse(node))
    return (f"L{order}." if order else "") + text.replace(_LAG, "L")


def _columns(node: ast.AST, code: _Code, grid: Grid) -> list[str]:
    """The columns that an expression reads."""
    if isinstance(node, ast.Name):
        name = code.name(node)
        if name not in grid.frame.columns and name in ("np", "contr"):
            return []
        return [str(get_column(grid.frame, name).name)]
    if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] in _ROW_SHIFTS:
        raise ModelError(
            f"{ast.unparse(node.func)}() moves along rows, across units and gaps. Use L(), as in "
            "L(x) or I(x - L(x))."
        )
    called = node.func if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
    children = [child for child in ast.iter_child_nodes(node) if child is not called]
    return [name for child in children for name in _columns(child, code, grid)]


def _shift(values: np.ndarray, order: int, grid: Grid, fill: Any) -> np.ndarray:
    return np.append(values, [fill])[grid.lagged_rows(order)] if order else values


def _inputs_missing(node: ast.AST, code: _Code, grid: Grid) -> np.ndarray:
    """The rows in which an expression reads a missing value."""
    if lag := _as_lag(node):
        return _shift(_inputs_missing(lag[0], code, grid), lag[1], grid, True)
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "initial":
        return np.append(_inputs_missing(node.args[0], code, grid), True)[grid.initial_rows()]
    if isinstance(node, ast.Name) and code.name(node) in grid.frame.columns:
        return grid.frame[code.name(node)].isna().to_numpy()
    missing = np.zeros(len(grid.frame), bool)
    for child in ast.iter_child_nodes(node):
        missing = missing | _inputs_missing(child, code, grid)
    return missing


def _plain(node: ast.expr, code: _Code, grid: Grid) -> np.ndarray | None:
    """A numeric column or a lag of one. These need no interpreter, and are the usual case."""
    if lag := _as_lag(node):
        inner = _plain(lag[0], code, grid)
        return None if inner is None else _shift(inner, lag[1], grid, np.nan)
    if not isinstance(node, ast.Name):
        return None
    column = get_column(grid.frame, code.name(node))
    return None if is_category(column) else as_numbers(column, grid.locate)


def _check_rowwise(tree: ast.expr, text: str) -> None:
    """Refuse what might depend on other units, such as a mean, when only some are in memory."""
    for node in ast.walk(tree):
        allowed = not isinstance(node, ast.Subscript | ast.MatMult | ast.Attribute)
        if isinstance(node, ast.Attribute):
            allowed = ast.unparse(node.value) == "np" and node.attr in _ROWWISE
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            plain = node.func.id == "C" and node is tree and isinstance(node.args[0], ast.Name)
            allowed = plain or node.func.id in _ROWWISE
        if not allowed:
            raise ModelError(
                f"With scan_parquet, {text.replace(_LAG, 'L')} would see only one block of units. "
                "Use arithmetic, L(), initial(), C(column) and functions such as log, or store the "
                "variable as a column."
            )


def _as_input(column: pd.Series, as_levels: bool, grid: Grid) -> Any:
    if is_category(column):
        if blocks.in_blocks():
            return shared_categories(column)
        # formulaic does not know pandas' nullable text.
        return column.astype("str") if isinstance(column.dtype, pd.StringDtype) else column
    if as_levels and not is_number(column):
        return shared_categories(column) if blocks.in_blocks() else column.astype(object)
    if as_levels and column.dtype.kind in "iub" and not column.hasnans:
        # Whole numbers label the levels. Stata's small integer types would overflow in a product.
        return column.astype(bool if column.dtype.kind == "b" else np.int64)
    return as_numbers(column, grid.locate)


def _inputs(terms: list[Any], grid: Grid) -> pd.DataFrame:
    """The columns that the terms read: numbers, unless they are categories or stand in C()."""
    in_c: dict[str, bool] = {}
    for factor in (factor for term in terms for factor in term.factors):
        code = _factor_code(factor)
        if blocks.in_blocks():
            _check_rowwise(code.tree, factor.expr)
        for name in _columns(code.tree, code, grid):
            in_c[name] = in_c.get(name, False) or factor.expr.startswith("C(")
    data = {
        name: _as_input(grid.frame[name].reset_index(drop=True), as_levels, grid)
        for name, as_levels in in_c.items()
    }
    return pd.DataFrame(data, index=range(len(grid.frame)))


def _width(term: Any, inputs: pd.DataFrame) -> int:
    """About how many columns a term has. Only a bare column, alone or in C(), counts its levels."""
    width = 1
    for factor in term.factors:
        name = factor.expr.removeprefix("C(").removesuffix(")").strip("`")
        if name in inputs and (name != factor.expr or not is_number(inputs[name])):
            width *= inputs[name].nunique()
    return width


def _materialise(terms: list[Any], grid: Grid) -> dict[Any, dict[str, np.ndarray]]:
    """Evaluate terms together, so that categories are coded against a constant without overlap."""
    from formulaic import Formula
    from formulaic.materializers import PandasMaterializer
    from formulaic.transforms import C

    def moved(values: Any, rows: np.ndarray) -> pd.Series:
        column = pd.Series(values)
        column = column.astype(float) if column.dtype.kind == "b" else column
        return column.reindex(rows).reset_index(drop=True)

    context: dict[str, Any] = {
        _LAG: lambda values, order=1: moved(values, grid.lagged_rows(order)),
        "initial": lambda values: moved(values, grid.initial_rows()),
        "sqrt": np.sqrt,
    }
    if blocks.in_blocks():
        context["C"] = lambda values, *more, **options: C(
            shared_categories(values), *more, **options
        )
    inputs = _inputs(terms, grid)
    grid.check_room(sum(_width(term, inputs) for term in terms))
    materializer = PandasMaterializer(inputs, context=context)
    try:
        with np.errstate(all="ignore"):
            matrix: Any = materializer.get_model_matrix(
                Formula(["1", *terms]), na_action="ignore", output="numpy"
            )
    except JaxpanelError:
        raise
    except Exception as error:
        cause = str(error).replace(_LAG, "L")
        raise ModelError(f"Cannot evaluate the formula: {cause}") from None

    result = {}
    for term in terms:
        absent, excused = np.zeros((2, len(grid.frame)), bool)
        for factor in term.factors:
            code, evaluated = _factor_code(factor), materializer.factor_cache[factor.expr]
            excused |= _inputs_missing(code.tree, code, grid)
            if evaluated.metadata.kind.value == "categorical":
                absent |= np.asarray(pd.isna(evaluated.values.__wrapped__))
        columns = {}
        for index in matrix.model_spec.term_indices[term]:
            name = matrix.model_spec.column_names[index]
            for factor in term.factors:
                code = _factor_code(factor)
                name = name.replace(factor.expr, _label(code.tree, code))
            values = np.where(absent, np.nan, np.asarray(matrix)[:, index].astype(float))
            undefined = np.isnan(check_finite(values, name, grid.locate)) & ~excused & ~absent
            if undefined.any():
                raise DataError(
                    f"{name!r} is not defined in {grid.locate(undefined.argmax())}. Look for the "
                    "log or root of a negative number, or 0/0; correct it, or set it to missing."
                )
            columns[name] = values
        if not columns:
            label = str(term).replace(_LAG, "L")
            raise DataError(f"{label!r} is constant, or repeats other terms. Remove it.")
        result[term] = columns
    return result


def _evaluate(side: Any, grid: Grid) -> dict[str, np.ndarray]:
    """The labelled columns of one side of a formula, without its intercept."""
    terms = [term for term in side if term.degree]
    found: dict[Any, dict[str, np.ndarray]] = {}
    for term in terms:
        code = _factor_code(term.factors[0])
        if len(term.factors) == 1 and (values := _plain(code.tree, code, grid)) is not None:
            found[term] = {_label(code.tree, code): values}
    if len(found) < len(terms):
        # Numeric main effects decide how their interactions with categories are coded.
        found = _materialise(terms, grid)
    names = [name for term in terms for name in found[term]]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ModelError(f"The formula has {repeated[0]!r} twice.")
    return {name: values for term in terms for name, values in found[term].items()}


def _mentioned(text: str) -> list[str]:
    """What may be columns: the whole text, names in backticks, and words that are not called."""
    words = re.findall(r"(?<![\w.])[^\W\d]\w*\b(?!\s*[(.])", _QUOTED.sub("", text))
    return [text, *_QUOTED.findall(text), *words]


def evaluate_terms(text: str, grid: Grid) -> dict[str, np.ndarray]:
    """Evaluate a column name or the right side of a formula, as arrays (units, periods)."""
    grid.adopt(_mentioned(text))
    if text in grid.frame.columns:
        text = f"`{text}`"
    side = _parse(text)
    if hasattr(side, "lhs"):
        raise ModelError(f"Expected a column or an expression, not the formula {text!r}.")
    return {name: grid.spread(values) for name, values in _evaluate(side, grid).items()}


def evaluate_formula(formula: str, grid: Grid) -> Design:
    """Evaluate ``outcome ~ regressors``."""
    parsed = _parse(formula) if isinstance(formula, str) else None
    if parsed is None or not hasattr(parsed, "lhs") or isinstance(parsed.rhs, tuple):
        raise ModelError(f'Expected a formula such as "y ~ x + w", not {formula!r}.')
    grid.adopt(_mentioned(formula))
    for factor in (factor for term in parsed.lhs for factor in term.factors):
        if factor.expr in grid.frame.columns:
            as_numbers(grid.frame[factor.expr], grid.locate)
    outcome, regressors = _evaluate(parsed.lhs, grid), _evaluate(parsed.rhs, grid)
    if len(outcome) != 1:
        raise ModelError(f"The formula {formula!r} needs exactly one numeric outcome.")
    if both := outcome.keys() & regressors.keys():
        raise ModelError(f"{both.pop()!r} is both the outcome and a regressor.")
    columns = outcome | regressors
    grid.check_room(len(columns))
    values = grid.spread(np.column_stack(list(columns.values())))
    return Design(tuple(columns), values, any(term.degree == 0 for term in parsed.rhs))
