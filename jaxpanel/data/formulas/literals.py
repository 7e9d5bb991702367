"""Compare a column with a literal value, as the person who sees the data would.

To NumPy, the code 0 is never 'male', and so ``sex != 'male'`` would hold in every row. Here a
comparison's two sides are first put on one footing: a label becomes its code, and a date counts
for the day, month, quarter or year that the text names.
"""

import ast
import re
from collections.abc import Iterator
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpanel.data.columns import folded, get_column, is_number
from jaxpanel.data.formulas.comparisons import compared
from jaxpanel.data.formulas.names import QUOTED
from jaxpanel.data.formulas.syntax import LAG, Code, called, factor_code
from jaxpanel.data.grid import Grid
from jaxpanel.data.timeline import as_dates, parse_times, read_times
from jaxpanel.data.value_labels import texts_of
from jaxpanel.data.visible import as_seen, visible
from jaxpanel.errors import DataError, listing

if TYPE_CHECKING:
    from formulaic.parser.types import Factor, Term

# The name under which a formula calls `comparable`.
COMPARABLE = "_comparable_"
_EQUALITIES = {"eq", "ne", "isin", "equal", "not_equal"}

# A column's values, followed by what stands for each literal.
Sides = list[Any]


def _period(text: str) -> pd.Period | None:
    """The stretch of time that the text names."""
    if re.fullmatch(r"\d{4}", text):
        return pd.Period(text, "Y")
    try:
        (time,) = parse_times(pd.Index([text]), "")
    except DataError:
        return None
    if isinstance(time, pd.Timestamp):
        return time.to_period("s" if ":" in text else "D")
    return time if isinstance(time, pd.Period) else None


def _as_times(column: pd.Series, texts: list[str]) -> Sides:
    """Number the periods of the length that the texts name."""
    periods = [period for period in map(_period, texts) if period is not None]
    if len(periods) < len(texts) or len({period.freq for period in periods}) > 1:
        raise DataError(
            f"Cannot compare the dates in {column.name!r} with {listing(map(repr, texts))}. Write "
            "each like '2003-01-31', '2003-01', '2003Q1' or '2003', and several alike."
        )
    numbers = np.full(len(column), np.nan)
    present = column.notna().to_numpy()
    if present.any():
        codes, times = read_times(column[present])
        dates = as_dates(times)
        if dates is None:
            raise DataError(
                f"{column.name!r} holds numbers such as {times[0]}, and not dates like "
                f"{texts[0]!r}. Compare it with a number."
            )
        numbers[present] = dates.to_period(periods[0].freq).asi8[codes]
    return [pd.Series(numbers), *(period.ordinal for period in periods)]


def _numbers(column: pd.Series, grid: Grid) -> pd.Series:
    """Whole numbers stay whole, because two long ids may be the same float."""
    if isinstance(column.dtype, np.dtype) and column.dtype == np.int64:
        return column
    return pd.Series(grid.floats(column))


def _as_codes(column: pd.Series, texts: list[str], grid: Grid) -> Sides:
    """A label stands for its code, and a number in quotes for that number."""
    labels = texts_of(column)
    first = {folded(text): code for code, text in reversed(labels.items())}
    codes = [first.get(folded(text), pd.to_numeric(text, errors="coerce")) for text in texts]
    for text, code in zip(texts, codes, strict=True):
        if pd.isna(code):
            known = f"Its labels are {listing(map(repr, labels.values()), 12)}."
            remedy = known if labels else "Compare it with a number."
            raise DataError(f"{column.name!r} holds numbers, and none is {text!r}. {remedy}")
    # Several codes may have one label.
    same = {
        code: first[folded(text)] for code, text in labels.items() if first[folded(text)] in codes
    }
    return [_numbers(column, grid).replace(same), *codes]


def _with_numbers(column: pd.Series, numbers: tuple[Any, ...], grid: Grid) -> Sides:
    """An equality asks for a code, and does not take it as an amount."""
    if not grid.is_category(column.name):
        return [_numbers(column, grid), *numbers]
    kind = pd.api.types.infer_dtype(np.asarray(column.dropna().unique(), object))
    if kind in ("string", "date", "datetime", "period"):
        raise DataError(
            f"{column.name!r} holds {'text' if kind == 'string' else 'dates'}, so it never equals "
            f"the number {numbers[0]}. Put the value in quotes."
        )
    return [column, *numbers]


def comparable(grid: Grid, name: str, literals: tuple[Any, ...], ordering: bool) -> Sides:
    """The two sides of a comparison, which is an `ordering` unless it asks for equality."""
    column = get_column(grid.frame, name).reset_index(drop=True)
    if not isinstance(literals[0], str):
        return _with_numbers(column, literals, grid)
    texts = list(map(visible, literals))
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.cat.categories.inferred_type != "string":
            column = pd.Series(np.asarray(column), name=name).infer_objects()
        elif column.cat.ordered:
            return [as_seen(column), *texts]
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return _as_times(column, texts)
    is_time = grid.periods is not None and folded(name) == folded(grid.panel.time)
    names_dates = all(not text.isdigit() and _period(text) is not None for text in texts)
    if is_number(column) and not (names_dates and is_time):
        return _as_codes(column, texts, grid)
    column = as_seen(column)
    column = column.mask(column.isin([""]))
    holds_dates = pd.api.types.infer_dtype(column) in ("date", "datetime")
    if holds_dates or (names_dates and (ordering or is_time)):
        return _as_times(column, texts)
    if is_time and grid.is_category(name):
        return _as_times(column, texts)
    if ordering and not grid.is_category(name):
        return _as_codes(column, texts, grid)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.map(str, na_action="ignore").to_numpy(object, na_value=np.nan))
    return [column, *texts]


def _literal(node: ast.expr) -> Any:
    """The text or the number, or None if the node is neither."""
    try:
        value = ast.literal_eval(node)
    except ValueError:
        return None
    return value if type(value) in (str, int, float) else None


def _elements(sides: list[ast.expr]) -> Iterator[ast.expr]:
    for side in sides:
        yield from side.elts if isinstance(side, ast.List | ast.Tuple | ast.Set) else [side]


def _replacements(node: ast.AST, code: Code) -> dict[ast.AST, str]:
    """If the node compares one column, perhaps lagged, with literals: new code for each of them."""
    sides = compared(node)
    if isinstance(node, ast.Call) and called(node) == "isin":
        sides = [*sides, *node.args[-1:]]
    literals = [each for each in _elements(sides) if _literal(each) is not None]
    others = [each for each in _elements(sides) if each not in literals]
    if not literals or len(others) != 1:
        return {}
    column: Any = others[0]
    while called(column) in (LAG, "initial") and column.args:
        column = column.args[0]
    if isinstance(node, ast.Compare):
        ordering = not all(isinstance(sign, ast.Eq | ast.NotEq) for sign in node.ops)
    else:
        ordering = called(node) not in _EQUALITIES
    values = tuple(map(_literal, literals))
    has_text = any(isinstance(value, str) for value in values)
    if not isinstance(column, ast.Name) or (ordering and not has_text):
        return {}
    if has_text:
        values = tuple(map(str, values))
    call = f"{COMPARABLE}({code.name(column)!r}, {values!r}, {ordering})"
    return {each: f"{call}[{at}]" for at, each in enumerate([column, *literals])}


class _Replacer(ast.NodeTransformer):
    def __init__(self, replacements: dict[ast.AST, str]) -> None:
        self.replacements = replacements

    def visit(self, node: ast.AST) -> Any:
        if node in self.replacements:
            return ast.parse(self.replacements[node], mode="eval").body
        return self.generic_visit(node)


def _rewritten(factor: "Factor") -> "Factor":
    from formulaic.parser.types import Factor

    code = factor_code(factor)
    tree = deepcopy(code.tree)
    replacements: dict[ast.AST, str] = {}
    for node in ast.walk(tree):
        replacements |= _replacements(node, code)
    if not replacements:
        return factor
    text = ast.unparse(_Replacer(replacements).visit(tree))
    quoted = QUOTED.findall(factor.expr)
    text = re.sub(r"_quoted_(\d+)", lambda match: f"`{quoted[int(match[1])]}`", text)
    return Factor(text, eval_method=factor.eval_method)


def with_comparable_sides(term: "Term") -> "Term":
    """The term as it is computed, where `comparable` gives the sides of such comparisons."""
    from formulaic.parser.types import Term

    return Term(map(_rewritten, term.factors))
