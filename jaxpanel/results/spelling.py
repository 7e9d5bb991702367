"""Find a parameter by its label, such as L1.x, or as the formula spells it, such as L(x)."""

import re
from collections.abc import Iterable
from typing import Any

_CALL = re.compile(r"(?<!\w)([LC])\(")
_LAGGED = re.compile(r"L(\d+)\.")
_LEVEL = re.compile(r"\[[^\[\]]*\](?=$|:)")


def outside_brackets(text: str) -> str:
    """The text with all that stands in brackets or backticks blanked by #, brackets included."""
    depth, quoted, shown = 0, False, []
    for letter in text:
        quoted ^= letter == "`"
        depth += letter in "([{" and not quoted
        shown.append("#" if depth or quoted or letter == "`" else letter)
        depth -= letter in ")]}" and not quoted and depth > 0
    return "".join(shown)


def _split(text: str, separator: str) -> list[str]:
    pieces, start = [], 0
    for piece in outside_brackets(text).split(separator):
        pieces.append(text[start : start + len(piece)])
        start += len(piece) + 1
    return pieces


def _closing(text: str, opening: int) -> int | None:
    depth = 0
    for at in range(opening, len(text)):
        depth += (text[at] == "(") - (text[at] == ")")
        if depth == 0:
            return at
    return None


def _lagged(argument: str, order: int) -> str:
    if inner := _LAGGED.match(argument):
        argument, order = argument[inner.end() :], order + int(inner[1])
    if re.search(r"[-+*/<>=]", outside_brackets(argument)):
        argument = f"I({argument})"
    return f"L{order}.{argument}" if order else argument


def _without_calls(text: str) -> str:
    """L(x, 2) becomes L2.x, and C(x) with any coding becomes x."""
    call = _CALL.search(text)
    if call is None or (end := _closing(text, call.end() - 1)) is None:
        return text
    argument, *options = _split(_without_calls(text[call.end() : end]), ",")
    order = options[0].rpartition("=")[2] if options else "1"
    if call[1] == "L":
        if not order.isdigit():
            return text
        argument = _lagged(argument, int(order))
    return text[: call.start()] + argument + _without_calls(text[end + 1 :])


def _factors(text: str) -> list[str]:
    text = re.sub(r"[\s`]", "", text).replace('"', "'").replace("^", "**").replace("[T.", "[")
    text = re.sub(r"(?<!\w)L\.", "L1.", text)
    return sorted(_split(_without_calls(text), ":"))


def matching(text: str, names: Iterable[str]) -> list[str]:
    """The label that `text` spells. Failing that, the labels of all levels of a term."""
    names, wanted = list(names), _factors(text)
    if text in names:
        return [text]
    factors = {name: _factors(name) for name in names}
    if same := [name for name in names if factors[name] == wanted]:
        # Two labels that differ only in their spelling must be given exactly.
        return same if len(same) == 1 else []
    terms = {name: sorted(_LEVEL.sub("", each) for each in factors[name]) for name in names}
    return [name for name in names if terms[name] == wanted]


def levels(name: str) -> list[str]:
    """What tells a label from the others of its term."""
    return [level for factor in _factors(name) for level in _LEVEL.findall(factor)]


def label_of(text: str, names: Iterable[str]) -> str:
    """The one label that `text` spells, or else `text` itself."""
    found = matching(text, names) if isinstance(text, str) else []
    return found[0] if len(found) == 1 else text


class ByLabel(dict[str, Any]):
    """Values by label, which the formula's spelling finds too."""

    def __missing__(self, key: str) -> Any:
        if (name := label_of(key, self)) not in self:
            raise KeyError(key)
        return self[name]
