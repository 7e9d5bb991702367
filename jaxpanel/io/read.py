"""The public function."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxpanel.data.arrangement import UnplacedRows
from jaxpanel.data.columns import check_keys, folded
from jaxpanel.data.composite import as_names
from jaxpanel.data.duplicates import RepeatedRows
from jaxpanel.data.panel import Panel, arrangement_of, panel_of
from jaxpanel.data.timeline import MixedTimes
from jaxpanel.errors import DataWarning, Use, silenced, warn
from jaxpanel.io.cells import Options, as_marks, rename
from jaxpanel.io.dates import read_dates
from jaxpanel.io.formats import read_table
from jaxpanel.io.layout import Roles, long_table
from jaxpanel.io.remedies import for_mixed_times, for_repeats, for_unplaced
from jaxpanel.io.stata import stata_periods
from jaxpanel.io.twins import warn_of_twins
from jaxpanel.io.typed import STATA_DATES
from jaxpanel.io.where import check_where, keep_rows
from jaxpanel.output import FilePath


def read_panel(
    path: FilePath,
    unit: str | Sequence[str],
    time: str,
    *,
    step: float | str | None = None,
    wide: bool | str | Sequence[str] = False,
    series: str | Sequence[str] | None = None,
    value: str | None = None,
    where: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    date_format: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    member: str | None = None,
) -> Panel:
    """Read a panel from text, Excel, Parquet, Feather, Stata, SPSS, SAS or R, packed or not.

    The layout is found from the file. Where it is ambiguous, the error names the option to give.
    In formulas, the columns may be written in any letter case, and one such as
    ``GDP [NY.GDP]`` by its code.

    Parameters
    ----------
    unit, time, step
        As in `Panel`; `unit` may be a list. Ids in text and Excel files stay text.
    wide
        For one row per unit and columns such as ``sales1992``: True, or the variables' names.
        `time` then names the new column.
    series
        For one row per unit and series: the column whose values name the variables. The values of
        several columns are joined by ``_``. Columns that differ between the series are left out.
        If the other columns are periods, `wide` is not needed.
    value
        With `series`, in a file with a time column: the column of values, if several could be.
    where
        Read only the rows with these values, such as ``{"indfmt": "INDL"}``. A list allows several,
        and "*" any that is not missing.
    sheet
        By default, the one sheet that has the unit and time columns.
    encoding, separator, decimal, thousands
        Such as "cp1250", ";", "," and ".".
    date_format
        The time column's, such as "%d/%m/%Y"; or "excel" for a spreadsheet's day numbers.
    missing
        The marks of a missing value, in place of the usual ones. An empty cell always is one.
        In a Stata, SPSS or R file, a mark may also be a value's label. There, a code with a label
        such as "Don't know" is missing in any case, unless `missing` is "".
    member
        The file in a zip or tar archive, or the table in an R workspace or a SAS library. It is
        needed only where several could be the data.
    """
    marks = as_marks(missing)
    options = Options(sheet, encoding, separator, decimal, thousands, date_format, marks, member)
    check_keys(unit, time)
    roles = Roles(as_names(unit), time, wide, as_names(series or []), value, check_where(where))
    panel = as_panel(_read(path, roles, options), roles, step, date_format)
    ids = panel.units.astype(str).str.removesuffix(".0") if marks else ()
    if spared := [mark for mark in marks or () if mark.removesuffix(".0") in ids]:
        text = f"{panel.unit!r} holds {spared[0]}, which is read as an id, not as missing."
        warn(DataWarning(text, use=Use.IF_MEANT))
    return panel_of(replace(arrangement_of(panel), any_case=True))


def _read(path: FilePath, roles: Roles, options: Options) -> pd.DataFrame:
    """With series and no column of values, only the file can tell whether it has a time column."""
    unit, *labels = [*roles.units, *roles.series]
    if roles.wide or (roles.series and not roles.value):
        frame = read_table(path, unit, None, options, labels)
        if roles.wide or folded(roles.time) not in map(folded, frame.columns):
            return frame
        with silenced():
            return read_table(path, unit, roles.time, options, labels)
    return read_table(path, unit, roles.time, options, labels)


def as_panel(
    frame: pd.DataFrame, roles: Roles, step: float | str | None, date_format: str | None
) -> Panel:
    """The panel in a file's table."""
    time, stata_dates = roles.time, frame.attrs.pop(STATA_DATES, False)
    try:
        frame, unit, stacked = long_table(frame, roles)
        if stacked and date_format:
            frame[time] = read_dates(frame[time].str.zfill(2), date_format)
        if stata_dates:
            frame[time], step = stata_periods(frame[time], step)
        panel = Panel(frame, unit, time, step=step)
    except RepeatedRows as error:
        raise for_repeats(error.found, roles) from None
    except UnplacedRows as error:
        raise for_unplaced(error, roles) from None
    except MixedTimes as error:
        raise for_mixed_times(str(error), frame, roles) from None
    if roles.is_plain:
        warn_of_twins(frame, unit, [time], panel.units)
    return panel


def read_plain(path: FilePath, options: Options, where: dict[str, list[Any]]) -> pd.DataFrame:
    """A file's table, for a model that needs no panel."""
    frame = read_table(path, None, None, options)
    return keep_rows(rename(frame, list(where)), where)
