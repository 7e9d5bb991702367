"""R's data frames, from .rds files and workspaces. Tibbles and data.tables are data frames too."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.errors import DataError, FileError, listing
from jaxpanel.io.members import choose_table
from jaxpanel.io.r_objects import RObject
from jaxpanel.io.room import check_size
from jaxpanel.io.stored import (
    DAY,
    Decoder,
    Labels,
    Request,
    Stored,
    as_dates,
    reader_for,
    report_left_out,
)

_ORIGIN = "1970-01-01"
ROW_NAMES = "rownames"


def _parse(request: Request) -> Any:
    reader_for(request, "rdata")
    from jaxpanel.io.r_parser import parse

    try:
        return parse(request.content, request.name)
    except DataError:
        raise
    except (NotImplementedError, RecursionError, ValueError, IndexError, AssertionError) as error:
        raise FileError(
            f"{request.name} is damaged, or holds a kind of object that cannot be read outside R "
            f'({error}). In R, save the table alone: saveRDS(as.data.frame(table), "table.rds").'
        ) from None


def _is_table(each: RObject) -> bool:
    return "data.frame" in each.attribute("class")


def _columns(table: RObject) -> list[tuple[str, RObject]]:
    """A pdata.frame of plm may keep its ids and times only in its index."""
    names = [name or f"column{at + 1}" for at, name in enumerate(table.attribute("names"))]
    columns = list(zip(names, table.items(), strict=True))
    index = table.attributes().get("index")
    if index is not None and _is_table(index):
        columns = [each for each in _columns(index) if each[0] not in names] + columns
    return columns


def _choose(top: RObject, request: Request) -> RObject:
    """The file's one table, or one in its workspace or list, or in a list of its workspace."""
    if _is_table(top):
        request.member.check_used(request.name)
        return top
    objects = top.variables()
    tables = {name: each for name, each in objects.items() if _is_table(each)}
    for outer, each in objects.items():
        if each.type == "VEC" and not each.attribute("class"):
            inner = each.variables().items()
            tables |= {f"{outer}/{name}": table for name, table in inner if _is_table(table)}
    if not tables:
        only = f", only {listing(objects)}" if objects else ""
        raise DataError(
            f"{request.name} holds no data frame{only}. In R, save one: "
            'saveRDS(as.data.frame(table), "table.rds").'
        )
    names = {name: [column for column, _ in _columns(each)] for name, each in tables.items()}
    return tables[choose_table(names, request.member, request.wanted, request.name)]


def _factor(codes: np.ndarray, column: RObject) -> pd.Series | None:
    """The levels keep R's order, so that dummies have the same base."""
    places, levels = pd.factorize(np.array(column.attribute("levels"), object))
    if ((codes < 1) | (codes > len(places))).any():
        return None
    codes = np.append(-1, places)[np.nan_to_num(codes).astype(int)]
    ordered = "ordered" in column.attribute("class")
    return pd.Series(pd.Categorical.from_codes(codes, levels.tolist(), ordered))


def _instants(seconds: pd.Series, column: RObject) -> pd.Series | None:
    """Times in their own zone. Without one, R shows them in the computer's."""
    if (dates := as_dates(seconds, _ORIGIN, 1)) is None:
        return None
    zone = next(iter(column.attribute("tzone")), None)
    if zone in ("UTC", "GMT"):
        return dates
    with suppress(KeyError, ValueError):
        return dates.dt.tz_localize("UTC").dt.tz_convert(zone or "tzlocal()")
    return dates


def _without_declared_missing(values: pd.Series, column: RObject) -> pd.Series:
    """haven keeps SPSS's missing values as they are, and lists them in attributes."""
    declared = values.isin(column.attribute("na_values"))
    if limits := column.attribute("na_range"):
        declared |= values.between(*limits)
    return values.mask(declared) if declared.any() else values


def _series(column: RObject) -> pd.Series | None:
    """None for a column that is a list, a table or the like."""
    if (array := column.values()) is None:
        return None
    classes = column.attribute("class")
    if "factor" in classes:
        return _factor(array, column)
    if "integer64" in classes:
        whole = array.view(np.int64)
        absent = whole == np.iinfo(np.int64).min
        return pd.Series(pd.arrays.IntegerArray(whole, absent) if absent.any() else whole)
    if array.dtype.kind == "f":
        # R's NA is a NaN that makes NumPy warn of each operation on it.
        array = np.where(np.isnan(array), np.nan, array)
    values = _without_declared_missing(pd.Series(array), column)
    if array.dtype.kind not in "iufb":
        return values
    dates = None
    if "Date" in classes:
        dates = as_dates(values, _ORIGIN, DAY)
    elif "POSIXct" in classes:
        dates = _instants(values, column)
    return values if dates is None else dates


def _labels(column: RObject) -> Labels:
    """The value labels that haven or foreign took from another program's file."""
    attributes = column.attributes()
    found = attributes.get("labels", attributes.get("value.labels"))
    if found is None or (codes := found.values()) is None:
        return {}
    pairs = zip(codes.tolist(), found.attribute("names"), strict=False)
    return {code: text for code, text in pairs if text is not None}


def read_r(request: Request) -> Stored:
    """Rows that have names get a column of them."""
    parsed = _parse(request)
    decoder = Decoder.of(request.encoding, parsed.extra.encoding)
    table = _choose(RObject(parsed.object, decoder), request)
    row_names = table.attribute("row.names")
    # Rows without names are stored as NA and their number.
    unnamed = len(row_names) == 2 and row_names[0] != row_names[0]
    rows = int(abs(row_names[1])) if unnamed else len(row_names)
    columns = _columns(table)
    check_size(8 * rows * len(columns), request.name)
    kept, labels, left_out = [], {}, []
    for name, column in columns:
        if (values := _series(column)) is None or len(values) != rows:
            left_out.append(name)
        else:
            kept.append(values.rename(name))
            labels[name] = _labels(column)
    named = rows and isinstance(row_names[0], str) and "pdata.frame" not in table.attribute("class")
    if named and ROW_NAMES not in labels:
        kept.append(pd.Series(row_names, name=ROW_NAMES))
    report_left_out(left_out)
    decoder.report()
    return Stored(pd.concat(kept, axis=1) if kept else pd.DataFrame(), labels)
