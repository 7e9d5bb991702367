"""The files of SPSS and SAS, through pyreadstat, which blanks the values declared as missing."""

import io
import re
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import pandas as pd

from jaxpanel.data.columns import is_number
from jaxpanel.errors import FileError
from jaxpanel.io import room
from jaxpanel.io.kinds import Kind
from jaxpanel.io.members import choose_table
from jaxpanel.io.stored import DAY, Decoder, Request, Stored, as_dates, reader_for

_FUNCTIONS = {
    Kind.SPSS: "read_sav",
    Kind.SPSS_PORTABLE: "read_por",
    Kind.SAS: "read_sas7bdat",
    Kind.SAS_TRANSPORT: "read_xport",
}
# The formats that show a number as a date, with the origin and the seconds in its unit.
_SPSS_DATES = {"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS": ("1582-10-14", 1)}
_SAS_DATES = {
    "DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR|JULIAN|(WORD|WEEK)DAT[EX]"
    "|(E|B|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)": ("1960-01-01", DAY),
    "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601D[NTXZ]|NLDATM[A-Z]*"
    "|EURDFDT": ("1960-01-01", 1),
}
# pyreadstat holds each value as a Python object at first.
_VALUE_BYTES = 24
_CARD = 80


def _transported_table(request: Request, read: Callable[..., Any]) -> bytes:
    """A transport file may be a library of tables, each after a header. Cut out one."""
    content = request.content
    if len(content) % _CARD:
        raise FileError(f"{request.name} is damaged: it ends within a record, so rows may be lost.")
    headers = re.finditer(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD", content)
    starts = [each.start() for each in headers if each.start() % _CARD == 0]
    if len(starts) < 2 and request.member.name is None:
        return content
    tables, columns = {}, {}
    for start, end in pairwise([*starts, len(content)]):
        table = content[: starts[0]] + content[start:end]
        _, about = read(io.BytesIO(table), metadataonly=True, encoding="ISO-8859-1")
        tables[about.table_name], columns[about.table_name] = table, about.column_names
    return tables[choose_table(columns, request.member, request.wanted, request.name)]


def _read(read: Callable[..., Any], content: bytes, request: Request) -> Stored:
    """The table with its dates, if it fits in memory. Not every file says how many rows it has."""
    _, about = read(io.BytesIO(content), metadataonly=True)
    row = sum(_VALUE_BYTES + (width or 0) for width in about.variable_storage_width.values())
    room.check_size(row * (about.number_rows or 0), request.name)
    most = min(room.largest() // row + 1, 2**31 - 1)
    frame, about = read(io.BytesIO(content), disable_datetime_conversion=True, row_limit=most)
    room.check_size(row * len(frame), f"just the first part of {request.name}")
    formats = _SPSS_DATES if request.kind in (Kind.SPSS, Kind.SPSS_PORTABLE) else _SAS_DATES
    for name, form in about.original_variable_types.items():
        if about.readstat_variable_types[name] != "string" and not is_number(frame[name]):
            frame[name] = pd.to_numeric(frame[name]).astype(float)
        for pattern, scale in formats.items() if is_number(frame[name]) else ():
            dated = re.fullmatch(rf"({pattern})[\d.]*", form or "", re.IGNORECASE)
            if dated and (dates := as_dates(frame[name], *scale)) is not None:
                frame[name] = dates
    return Stored(frame, about.variable_value_labels)


def read_spss_or_sas(request: Request) -> Stored:
    """Text is decoded here if the user gives the encoding, or if some is not in the file's own."""
    package = reader_for(request, "pyreadstat")
    read = getattr(package, _FUNCTIONS[request.kind])
    library = request.kind is Kind.SAS_TRANSPORT
    content = _transported_table(request, read) if library else request.content
    declared = None
    if request.encoding is None:
        try:
            declared = read(io.BytesIO(content), metadataonly=True)[1].file_encoding
            return _read(read, content, request)
        except (package.ReadstatError, UnicodeError):
            if request.kind is Kind.SPSS_PORTABLE:
                raise
    decoder = Decoder.of(request.encoding, declared)
    return decoder.recode(_read(partial(read, encoding="ISO-8859-1"), content, request))
