"""From a file's rows, however they are laid out, to a panel."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from jaxpanel.data.columns import folded, get_column, unknown_name
from jaxpanel.data.composite import as_names, with_one_id
from jaxpanel.data.value_labels import texts_of
from jaxpanel.errors import DataError, DataWarning, Use, warn
from jaxpanel.io.cells import rename
from jaxpanel.io.reshape import period_columns, to_long, wide_hint
from jaxpanel.io.series import spread_series, value_column
from jaxpanel.io.twins import warn_of_twins
from jaxpanel.io.where import check_where, keep_rows


@dataclass(frozen=True)
class Roles:
    """What the options of `read_panel` say about a file's columns."""

    units: list[str]
    time: str
    wide: bool | str | Sequence[str] = False
    series: list[str] = field(default_factory=list)
    value: str | None = None
    where: dict[str, list[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.units:
            raise DataError("unit must name a column.")
        if self.value and not self.series:
            raise DataError("value needs series=, the column that says whose value each row holds.")
        named = [*self.units, self.time, *self.series, *filter(None, [self.value])]
        if twice := [name for name in named if named.count(name) > 1]:
            raise DataError(
                f"unit, time, series and value must be different; two are {twice[0]!r}."
            )

    @property
    def names(self) -> list[str]:
        """The columns that they name."""
        return [*self.units, self.time, *self.series, *filter(None, [self.value]), *self.where]

    @property
    def is_plain(self) -> bool:
        """Whether the file's rows and ids are the panel's."""
        return not (self.wide or self.series or self.units[1:])

    @property
    def one_wide(self) -> bool:
        """Whether `wide` names a single variable."""
        return not isinstance(self.wide, bool) and len(as_names(self.wide)) == 1

    def with_options(self, options: dict[str, Any]) -> "Roles":
        """The roles with the options that a refusal advises."""
        return replace(
            self,
            units=options.get("unit", self.units),
            # One name stands for all columns of periods, and series name those themselves.
            wide=False if "series" in options and self.one_wide else self.wide,
            series=as_names(options.get("series", self.series)),
            value=options.get("value", self.value),
            where=check_where(options.get("where", self.where)),
        )


def _spelled_alike(roles: Roles, columns: pd.Index) -> Roles:
    """`where` may name a column that has another role, in other letters."""
    own = {folded(name): name for name in (*roles.units, roles.time, *roles.series)}
    names = [name if name in columns else own.get(folded(name), name) for name in roles.where]
    return replace(roles, where=dict(zip(names, roles.where.values(), strict=True)))


def _fill_ids(frame: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """A table that was saved from merged cells shows each id once, above rows without one."""
    for name in roles.units:
        ids = get_column(frame, name)
        inner = [key for key in (*roles.units, roles.time, *roles.series) if key in frame.columns]
        sparse = ids.hasnans and pd.notna(ids.iloc[0]) and 1 < ids.count() <= len(ids) / 2
        if not sparse or len(inner) < 2:
            continue
        filled = frame.assign(**{name: ids.ffill()})
        outer = filled[roles.units[: roles.units.index(name) + 1]]
        if not outer[ids.notna().to_numpy()].duplicated().any():
            frame = filled
            text = f"{name!r} is filled in only once for each id, so the rows below take that id."
            warn(DataWarning(text, use=Use.IF_MEANT))
    return frame


def long_table(frame: pd.DataFrame, roles: Roles) -> tuple[pd.DataFrame, str, bool]:
    """One row for each unit and period, its id column, and whether the times come from names."""
    roles = _spelled_alike(roles, frame.columns)
    frame = _fill_ids(rename(frame, roles.names), roles)
    before = {name: values for name, values in roles.where.items() if name in frame.columns}
    frame, name = with_one_id(keep_rows(frame, before), roles.units)
    for coded in (each for each in roles.series if each in frame.columns):
        if texts := texts_of(frame[coded]):
            frame = frame.assign(**{coded: frame[coded].astype(object).replace(texts)})
    unit, time, series = str(name), roles.time, roles.series
    keys = [key for key in (*roles.units, time, *series) if key in frame.columns]
    for key in (key for key in keys if key != time and not roles.is_plain and keys[1:]):
        warn_of_twins(frame, key, [other for other in keys if other != key])
    stacked = bool(roles.wide) or time not in frame.columns
    periods = period_columns(frame.columns, alone=False) if stacked else {}
    if series and periods and not roles.value:
        if time in frame.columns:
            raise DataError(f"The file already has a column {time!r}, which wide= would create.")
        frame = spread_series(frame, [unit], series, periods, time)
    else:
        if roles.wide:
            frame = to_long(frame, [unit, *series], time, roles.wide)
        elif stacked:
            raise DataError(unknown_name(time, frame.columns) + wide_hint(list(frame.columns)))
        if series:
            value = roles.value or value_column(frame, [*roles.units, unit, time], series)
            get_column(frame, value)
            frame = spread_series(frame, [unit, time], series, {value: None}, time)
    after = {name: values for name, values in roles.where.items() if name not in before}
    return keep_rows(rename(frame, list(after)), after), unit, stacked
