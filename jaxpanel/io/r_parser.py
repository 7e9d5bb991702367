"""rdata's parser for R's usual binary format, with what workspaces and large tables need.

By itself it stops at parts of fitted models and at long workspaces, and is slow over text.
Importing this module needs the `formats` extra.
"""

import io
import re
import struct
import warnings
from typing import Any

from rdata.parser import RData, RObject, parse_data
from rdata.parser._parser import parse_r_object_info
from rdata.parser._xdr import ParserXDR

from jaxpanel.io.room import check_size

# R's numbers for the types of objects.
_PAIRS, _TEXTS, _BYTECODE, _RAW, _REPEATED, _NOTED = 2, 16, 21, 24, 243, 244
_PACKAGE, _BASE_NAMESPACE, _UNBOUND, _NULL = 248, 250, 252, 254
# The types of a link in bytecode, and how many objects precede its value: attributes and a tag.
_LINKS = {2: 1, 6: 1, 239: 2, 240: 2}
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10
_ONE, _TWO = struct.Struct(">i"), struct.Struct(">ii")
# About what rdata needs for one object, and how often their number is checked.
_OBJECT_BYTES, _CHECK_EVERY = 300, 1 << 12
# The other formats spend at least four bytes on an object, and mostly more.
_GROWTH = 10


class _Parser(ParserXDR):
    def __init__(self, data: memoryview, name: str) -> None:
        super().__init__(data, expand_altrep=False, altrep_constructor_dict={})
        self.name, self.size, self.objects = name, len(data), 0

    def _count(self) -> None:
        self.objects += 1
        if not self.objects % _CHECK_EVERY:
            size = self.size + _OBJECT_BYTES * self.objects
            check_size(size, f"just the first part of {self.name}")

    def parse_int(self) -> int:
        return int(_ONE.unpack(self.file.read(4))[0])

    def _texts(self) -> list[RObject]:
        """Texts that are the same share one object."""
        known: dict[tuple[int, bytes | None], RObject] = {}
        texts, read = [], self.file.read
        for _ in range(self.parse_int()):
            flags, length = _TWO.unpack(read(8))
            key = flags, None if length < 0 else read(length)
            if key not in known:
                self._count()
                known[key] = RObject(parse_r_object_info(flags), key[1], None)
            texts.append(known[key])
        return texts

    def _pairs(self, flags: int, references: list[RObject]) -> RObject:
        """A linked list, such as a workspace's variables. A loop takes any length."""
        links = []
        while flags & 255 == _PAIRS:
            attributes = self.parse_R_object(references) if flags & _HAS_ATTRIBUTES else None
            tag = self.parse_R_object(references) if flags & _HAS_TAG else None
            links.append((flags, attributes, tag, self.parse_R_object(references)))
            flags = self.parse_int()
        self.file.seek(-4, io.SEEK_CUR)
        rest = self.parse_R_object(references)
        for flags, attributes, tag, value in reversed(links):
            rest = RObject(parse_r_object_info(flags), (value, rest), attributes, tag)
        return rest

    def _skip_bytecode(self, references: list[RObject]) -> None:
        """Pass a compiled function's instructions and constants."""
        self.parse_R_object(references)
        for _ in range(self.parse_int()):
            self._skip_constant(references)

    def _skip_constant(self, references: list[RObject]) -> None:
        """A call is a linked list, which may be noted for a later repeat."""
        kind = self.parse_int()
        if kind == _NOTED:
            _, kind = self.parse_int(), self.parse_int()
        if kind == _BYTECODE:
            self._skip_bytecode(references)
        elif kind == _REPEATED:
            self.parse_int()
        elif kind in _LINKS:
            for _ in range(_LINKS[kind]):
                self.parse_R_object(references)
            self._skip_constant(references)
            self._skip_constant(references)
        else:
            self.parse_R_object(references)

    def parse_R_object(self, reference_list: Any = None, *_: Any, **__: Any) -> RObject:
        """What no table can hold becomes NULL."""
        references = [] if reference_list is None else reference_list
        self._count()
        flags = self.parse_int()
        kind, found = flags & 255, RObject(parse_r_object_info(_NULL), None, None)
        if kind == _PAIRS:
            return self._pairs(flags, references)
        if kind == _TEXTS:
            found = RObject(parse_r_object_info(flags), self._texts(), None)
        elif kind == _RAW:
            self.parse_string(self.parse_int())
        elif kind == _BYTECODE:
            self.parse_int()
            self._skip_bytecode(references)
        elif kind == _PACKAGE:
            self.parse_int()
            self._texts()
            references.append(found)
        elif kind not in (_BASE_NAMESPACE, _UNBOUND):
            self.file.seek(-4, io.SEEK_CUR)
            return super().parse_R_object(references)
        if flags & _HAS_ATTRIBUTES:
            found.attributes = self.parse_R_object(references)
        return found


def parse(content: bytes, name: str) -> RData:
    """The tree of objects. Vectors that R stores as recipes stay so, whatever their length."""
    # rdata's warnings concern the file's ending, and parts of functions.
    with warnings.catch_warnings(action="ignore"):
        if start := re.match(rb"(RDX[23]\n)?X\n", content):
            return _Parser(memoryview(content)[start.end() :], name).parse_all()
        check_size(_GROWTH * len(content), name)
        return parse_data(content, expand_altrep=False)
