"""What the text of a formula says. formulaic parses it, and each factor is Python code."""

import ast
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from functools import lru_cache
from keyword import iskeyword
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxpanel.data.formulas.arithmetic import Doubt, doubts, outside_brackets, with_computed_outcome
from jaxpanel.data.formulas.names import LITERAL, QUOTED
from jaxpanel.errors import ModelError

if TYPE_CHECKING:
    from formulaic.parser.types import Factor

# L is also the usual name of a labour column, so the function gets a name of its own.
LAG = "_lag_"
_ROW_SHIFTS = {"lag", "shift", "diff", "pct_change", "roll"}
_RUNNING = {"ffill", "bfill", "interpolate", "rolling", "expanding", "ewm", "gradient"}
_RUNNING |= {"cumsum", "cumprod", "cummin", "cummax", "nancumsum", "nancumprod", "accumulate"}
_ROWWISE = {LAG, "initial", "I", "log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sign"}
_ROWWISE |= {"arcsinh", "minimum", "maximum", "clip"}


class Dating(NamedTuple):
    """How a column of a formula relates to the data's columns over time.

    Attributes
    ----------
    stem, lag
        It is the column labelled `stem`, `lag` periods earlier.
    steady
        A key for what it equals once nothing changes, which it shares with all its lags.
    reads
        The data's columns that it depends on, other than through `initial`.
    dates
        Each column that it reads, with the lag; None stands for the panel's first period.
    change
        If it is one variable less an earlier value of it: the variable's stem, and the two lags.
    """

    stem: str
    lag: int
    steady: str
    reads: frozenset[str]
    dates: frozenset[tuple[str, int | None]]
    change: tuple[str, int, int] | None


class Code(NamedTuple):
    """A factor's syntax tree, and the column names that stood in backticks."""

    tree: ast.expr
    quoted: tuple[str, ...]

    def name(self, node: ast.Name) -> str:
        """The column that a name stands for."""
        return _unquoted(node.id, self)


def _unquoted(text: str, code: Code) -> str:
    if not code.quoted:
        return text
    return re.sub(r"_quoted_(\d+)", lambda match: code.quoted[int(match[1])], text)


def _with_keywords(text: str) -> str:
    """In a call, formulaic drops the backticks of `yield`. With a space after it, they stay."""
    outer = outside_brackets(QUOTED.sub(lambda match: "#" * len(match[0]), text))
    return QUOTED.sub(
        lambda m: f"`{m[1]} `" if iskeyword(m[1]) and outer[m.start()] == "_" else m[0], text
    )


def check_one_equation(formula: str) -> None:
    """Refuse a first stage, as in ``y ~ [x ~ z]``. A tilde that follows no operand means "not"."""
    if len(re.findall(r"[\w)\]]\s*~(?!=)", re.sub(LITERAL, "_", formula))) > 1:
        raise ModelError(
            f"The formula {formula!r} has a second ~, as if for a first stage. A formula takes no "
            "instruments. For an endogenous regressor, use arellano_bond with iv=, or write the "
            "conditions for fit_moments."
        )


@lru_cache(maxsize=256)
def parse(text: str) -> tuple[Any, tuple[Doubt, ...]]:
    """formulaic's terms, in the order in which they are written, and doubts about their meaning."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    code = re.sub(r"`[^`]*`|(?<![\w.])(L)\s*(?=\()", lambda m: LAG if m[1] else m[0], text)
    code = _with_keywords(with_computed_outcome(code))
    try:
        found = [each._replace(text=each.text.replace(LAG, "L")) for each in doubts(code)]
        return Formula(code, _ordering="none"), tuple(found)
    except ModelError as error:
        raise ModelError(str(error).replace(LAG, "L")) from None
    except (FormulaicError, SyntaxError) as error:
        cause = str(error).splitlines()[0].replace(LAG, "L").split(" (<unknown>")[0].rstrip(".?")
        raise ModelError(
            f"Cannot read the formula {text!r}: {cause}. Put names with spaces in backticks, and "
            "arithmetic and comparisons inside I()."
        ) from None


@lru_cache(maxsize=1024)
def _code(expression: str, is_column: bool) -> Code:
    if is_column:
        return Code(ast.Name(expression), ())
    quoted = tuple(
        n[:-1] if iskeyword(n[:-1]) and n[-1] == " " else n for n in QUOTED.findall(expression)
    )
    aliases = (f"_quoted_{at}" for at in range(len(quoted)))
    return Code(
        ast.parse(QUOTED.sub(lambda _: next(aliases), expression), mode="eval").body, quoted
    )


def factor_code(factor: "Factor") -> Code:
    """The code of one of formulaic's factors."""
    return _code(factor.expr, factor.eval_method.value == "lookup")


def as_lag(node: ast.AST) -> tuple[ast.expr, int] | None:
    """The argument and the order, if the node is a call of L()."""
    if not (isinstance(node, ast.Call) and getattr(node.func, "id", None) == LAG):
        return None
    rest = node.args[1:] + [keyword.value for keyword in node.keywords]
    order = ast.unparse(rest[0]) if rest else "1"
    if not node.args or len(rest) > 1 or not order.isdigit():
        call = ast.unparse(node).replace(LAG, "L")
        if call == "L()":
            raise ModelError(
                "L() is empty. A shell removes a name in backticks, unless the formula stands in "
                "single quotes."
            )
        raise ModelError(f"{call} is not a lag. Write L(x) or L(x, 2), with a whole order.")
    return node.args[0], int(order)


def _enclosed(node: ast.expr) -> ast.expr:
    """Arithmetic inside I(), so that the lag of y / n does not read as L1.y over n."""
    is_arithmetic = isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare)
    return ast.Call(ast.Name("I"), [node], []) if is_arithmetic else node


def label(node: ast.expr, code: Code) -> str:
    """An expression as users see it, such as L2.log(x)."""
    order = 0
    while lag := as_lag(node):
        node, order = lag[0], order + lag[1]
    text = _unquoted(ast.unparse(_enclosed(node) if order else node), code)
    return (f"L{order}." if order else "") + text.replace(LAG, "L")


def as_written(node: ast.expr, code: Code) -> str:
    """An expression as a formula would have it."""
    quoted = code._replace(quoted=tuple(f"`{name}`" for name in code.quoted))
    return _unquoted(ast.unparse(node), quoted).replace(LAG, "L")


def called(node: ast.AST) -> str | None:
    """The name of the function or method, if the node is a call."""
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "attr", None) or getattr(node.func, "id", None)


def operands(node: ast.AST) -> list[ast.AST]:
    """The node's children, without the name of a function."""
    function = node.func if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
    return [child for child in ast.iter_child_nodes(node) if child is not function]


def check_within_units(code: Code) -> None:
    """Refuse functions that carry values from one row to the next."""
    for node in (node for node in ast.walk(code.tree) if isinstance(node, ast.Call)):
        names: set[object] = {called(node)}
        if called(node) in ("transform", "apply"):
            names = {each.value for each in node.args if isinstance(each, ast.Constant)}
        grouped = called(getattr(node.func, "value", node.func)) == "groupby"
        if called(node) in _ROW_SHIFTS or (names & (_RUNNING | _ROW_SHIFTS) and not grouped):
            raise ModelError(
                f"{ast.unparse(node.func)}() moves along rows, across units and gaps. Use L(), as "
                "in L(x) or I(x - L(x)), or store the variable as a column."
            )


def check_powers(code: Code) -> None:
    """Refuse ^ before a number. Python would take it for an exclusive or of the bits."""
    for node in ast.walk(code.tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            parts = ast.walk(node.right)
            if not any(isinstance(part, ast.Compare | ast.Call) for part in parts):
                power = as_written(code.tree, code).replace(" ^ ", "**")
                raise ModelError(f"Inside a function, a power is ** and not ^. Write {power}.")


def is_rowwise(tree: ast.expr) -> bool:
    """Whether a value is sure not to depend on other units, as it would through a mean."""
    for node in ast.walk(tree):
        allowed = not isinstance(node, ast.Subscript | ast.MatMult | ast.Attribute)
        if isinstance(node, ast.Attribute):
            allowed = ast.unparse(node.value) == "np" and node.attr in _ROWWISE
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            plain = node.func.id == "C" and node is tree and isinstance(node.args[0], ast.Name)
            allowed = plain or node.func.id in _ROWWISE
        if not allowed:
            return False
    return True


def _reads(node: ast.AST, code: Code, lag: int = 0) -> Iterator[tuple[str, int]]:
    """Each use of a column, with its lag."""
    if found := as_lag(node):
        yield from _reads(found[0], code, lag + found[1])
    elif isinstance(node, ast.Name) and node.id not in ("np", "contr"):
        yield code.name(node), lag
    elif called(node) != "initial":
        for child in operands(node):
            yield from _reads(child, code, lag)


def _initial_reads(code: Code) -> Iterator[str]:
    """The columns that are read in the panel's first period."""
    for node in ast.walk(code.tree):
        if called(node) == "initial":
            yield from (name for child in operands(node) for name, _ in _reads(child, code))


def _difference(code: Code) -> tuple[Code, Code, int] | None:
    """If the factor is a subtraction: its two sides, and the lag that stands around it."""
    node, outer = code.tree, 0
    while (found := as_lag(node)) or (called(node) == "I" and len(operands(node)) == 1):
        inner: Any = found or (operands(node)[0], 0)
        node, outer = inner[0], outer + inner[1]
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
        return code._replace(tree=node.left), code._replace(tree=node.right), outer
    return None


def _redated(node: Any, spell: Callable[[ast.Name], str], lag: int) -> Any:
    """A copy of the tree in which `lag` and all calls of L() have moved into the names."""
    if isinstance(node, list):
        return [_redated(each, spell, lag) for each in node]
    if not isinstance(node, ast.AST) or called(node) == "initial":
        return node
    if found := as_lag(node):
        return _redated(found[0], spell, lag + found[1])
    if isinstance(node, ast.Name) and node.id not in ("np", "contr"):
        return ast.Name(f"L{lag}." * bool(lag) + spell(node))
    node = copy(node)
    for field, child in ast.iter_fields(node):
        if not (field == "func" and isinstance(child, ast.Name)):
            setattr(node, field, _redated(child, spell, lag))
    return node


def _own_lag(code: Code) -> int:
    """The lag that a whole factor has. That of center(L(x)) is none: its mean is another."""
    node, outer = code.tree, 0
    while found := as_lag(node):
        node, outer = found[0], outer + found[1]
    inner = min((lag for _, lag in _reads(node, code)), default=0)
    return outer + (inner if inner and is_rowwise(node) else 0)


def _relabelled(name: str, labels: Mapping[str, str]) -> str:
    """formulaic's name of a column, with each factor's label in place of its code."""
    codes = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    return re.sub(rf"(?:^|(?<=:))(?:{codes})(?=$|[:\[])", lambda match: labels[match[0]], name)


def describe_column(
    name: str, factors: Sequence["Factor"], spellings: Mapping[Any, Any]
) -> tuple[str, Dating]:
    """The label and the dating of the column of a term that formulaic calls `name`."""
    codes = {factor.expr: factor_code(factor) for factor in factors}
    return _describe(name, tuple(codes.items()), tuple(spellings.items()))


@lru_cache(maxsize=1024)
def _describe(
    name: str, codes: tuple[tuple[str, Code], ...], spellings: tuple[tuple[Any, Any], ...]
) -> tuple[str, Dating]:
    spelt, lags = dict(spellings), [_own_lag(code) for _, code in codes]

    def less(code: Code, lag: int) -> str:
        tree = _redated(code.tree, lambda node: spelt.get(code.name(node), code.name(node)), -lag)
        return label(_enclosed(tree), code)

    def change(code: Code) -> tuple[str, int, int] | None:
        if (parts := _difference(code)) is None:
            return None
        (stem, new), (other, old) = ((less(c, _own_lag(c)), _own_lag(c)) for c in parts[:2])
        return (stem, parts[2] + new, parts[2] + old) if stem == other and new < old else None

    def steady(code: Code) -> str:
        lag = min((lag for _, lag in _reads(code.tree, code)), default=0)
        return "\0" + re.sub(r"^I\((.*)\)$", r"\1", less(code, lag))

    stem = _relabelled(name, {text: less(code, min(lags)) for text, code in codes})
    # A lag turns whole levels into floats, and the factors may come in any order.
    parts = _relabelled(name, {text: steady(code) for text, code in codes}).replace(".0]", "]")
    key = ":".join(sorted(part.removesuffix(":") for part in parts.split("\0") if part))
    dated = {
        (spelt.get(each, each), at) for _, code in codes for each, at in _reads(code.tree, code)
    }
    first = {(spelt.get(each, each), None) for _, code in codes for each in _initial_reads(code)}
    own = _relabelled(name, {text: label(code.tree, code) for text, code in codes})
    reads, dates = frozenset(each for each, _ in dated), frozenset([*dated, *first])
    difference = change(codes[0][1]) if len(codes) == 1 else None
    return own, Dating(stem, min(lags), key, reads, dates, difference)
