"""The values in the tree of objects that rdata parses from an R file.

Only vectors and their attributes are looked at. A function, a promise or an environment is a
branch of the tree like any other, and nothing evaluates it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpanel.io.room import check_size
from jaxpanel.io.stored import Decoder

# The bits by which R marks a text's encoding.
_LATIN1, _UTF8 = 1 << 2, 1 << 3
# About what one text takes in Python.
_TEXT_BYTES = 64


def _resolved(node: Any) -> Any:
    return node.referenced_object if node.info.type.name == "REF" else node


def _pairs(node: Any) -> Iterator[tuple[Any, Any]]:
    """The tags and the values of one of R's linked lists."""
    while node is not None and node.info.type.name == "LIST":
        yield node.tag, node.value[0]
        node = node.value[1]


class RObject:
    """One object, of which R may have stored only a recipe, as it does for 1:1000."""

    def __init__(self, node: Any, decoder: Decoder) -> None:
        self.node, self.decoder = _resolved(node), decoder
        self.type: str = self.node.info.type.name

    def _at(self, node: Any) -> "RObject":
        return RObject(node, self.decoder)

    def _text(self, node: Any) -> str | None:
        if node.value is None:
            return None
        if node.info.gp & (_LATIN1 | _UTF8):
            own = "utf-8" if node.info.gp & _UTF8 else "cp1252"
            return str(node.value.decode(own, "backslashreplace"))
        return self.decoder.decode(node.value)

    def _tagged(self, node: Any) -> dict[str, "RObject"]:
        pairs = ((tag, value) for tag, value in _pairs(node) if tag is not None)
        return {str(self._text(_resolved(tag).value)): self._at(value) for tag, value in pairs}

    def variables(self) -> dict[str, "RObject"]:
        """The objects of a workspace, or those of a list that have a name."""
        if self.type == "LIST":
            return self._tagged(self.node)
        names = self.attribute("names")
        return {name: each for name, each in zip(names, self.items(), strict=False) if name}

    def attributes(self) -> dict[str, "RObject"]:
        """By name."""
        return self._tagged(self.node.value[2] if self.type == "ALTREP" else self.node.attributes)

    def attribute(self, name: str) -> list[Any]:
        """The values of an attribute, and none if it is absent."""
        found = self.attributes().get(name)
        values = None if found is None else found.values()
        return [] if values is None else list(values.tolist())

    def _recipe(self) -> tuple[str, Any]:
        about, state, _ = self.node.value
        return str(self._text(_resolved(about.value[0]).value)), state

    def items(self) -> list["RObject"]:
        """The elements of a list."""
        if self.type == "ALTREP" and self._recipe()[0] == "wrap_list":
            return self._at(self._recipe()[1].value[0]).items()
        return list(map(self._at, self.node.value)) if self.type == "VEC" else []

    def values(self) -> np.ndarray | None:
        """A vector's numbers, with NaN for NA; or its texts, with None. None for other objects."""
        value = self.node.value
        if self.type == "STR":
            distinct = {id(each): each for each in value}
            texts = {key: self._text(each) for key, each in distinct.items()}
            return np.array([texts[id(each)] for each in value], object)
        if self.type in ("INT", "LGL"):
            if np.ma.is_masked(value):
                return np.asarray(value.astype(float).filled(np.nan))
            return np.asarray(value, np.int64 if self.type == "INT" else bool)
        if self.type == "REAL":
            return np.asarray(value)
        return self._from_recipe() if self.type == "ALTREP" else None

    def _from_recipe(self) -> np.ndarray | None:
        recipe, state = self._recipe()
        if recipe in ("compact_intseq", "compact_realseq"):
            length, start, step = state.value
            check_size(8 * length, f"a column of {length:.0f} rows")
            return np.asarray(int(start) + int(step) * np.arange(int(length)))
        if recipe.startswith("wrap_"):
            return self._at(state.value[0]).values()
        if recipe != "deferred_string" or (numbers := self._at(state.value[0]).values()) is None:
            return None
        check_size(_TEXT_BYTES * len(numbers), f"a column of {len(numbers)} rows")
        return np.array([f"{n:.15g}" if n == n else None for n in numbers.tolist()], object)
