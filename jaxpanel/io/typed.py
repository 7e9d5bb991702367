"""Read the formats whose columns have types, and so need no guess about layout or numbers."""

from collections.abc import Callable, Sequence

import pandas as pd

from jaxpanel.errors import DataError
from jaxpanel.io import values
from jaxpanel.io.archives import Content
from jaxpanel.io.arrow import read_feather, read_parquet
from jaxpanel.io.cells import Options, rename, unambiguous
from jaxpanel.io.dates import read_dates
from jaxpanel.io.kinds import Kind
from jaxpanel.io.labels import apply_labels
from jaxpanel.io.r_tables import read_r
from jaxpanel.io.spss_sas import read_spss_or_sas
from jaxpanel.io.stata import read_stata
from jaxpanel.io.stored import Request, Stored

READERS: dict[Kind, Callable[[Request], Stored]] = {
    Kind.PARQUET: read_parquet,
    Kind.FEATHER: read_feather,
    Kind.STATA: read_stata,
    Kind.SPSS: read_spss_or_sas,
    Kind.SPSS_PORTABLE: read_spss_or_sas,
    Kind.SAS: read_spss_or_sas,
    Kind.SAS_TRANSPORT: read_spss_or_sas,
    Kind.R: read_r,
}
# The key in a frame's `attrs` that says whether its times are dates from Stata.
STATA_DATES = "stata dates"
_ARROW = (Kind.PARQUET, Kind.FEATHER)


def _check_options(content: Content, options: Options) -> None:
    unused = ["sheet", "separator", "decimal", "thousands"]
    unused += ["encoding"] * (content.kind in (*_ARROW, Kind.SPSS_PORTABLE))
    for name in unused:
        if getattr(options, name) is not None:
            raise DataError(
                f"{content.name} is {content.kind.value}, which takes no {name}=. Leave it out."
            )


def _as_key(column: pd.Series, is_time: bool) -> pd.Series:
    """Whole ids and times as integers, which SPSS and SAS lack.

    A factor of years stays a factor, which gives dummies as in R, but its levels become numbers.
    """
    if is_time and isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories.astype(str)
        if levels.str.fullmatch(r"(?:0|[1-9]\d{0,8})").all():
            return column.cat.rename_categories(levels.astype(int))
    whole = column.dtype.kind == "f" and ((column.abs() < 2**53) & (column == column.round())).all()
    return column.astype(int) if whole else column


def read_typed(
    content: Content, time: str | None, options: Options, keys: Sequence[str]
) -> pd.DataFrame:
    """The table, with labels that are data in place of their codes, and rows numbered from 1.

    The `keys` are the unit, the time, and any other columns that tell the rows apart.
    """
    _check_options(content, options)
    kind, wanted = content.kind, list(keys)
    frame, labels = READERS[kind](
        Request(content.read(), content.name, kind, content.member, wanted, time, options.encoding)
    )
    if not (single := unambiguous(list(frame.columns), wanted)).all():
        frame = frame.loc[:, single]
    in_order = [labels.get(name, {}) for name in frame.columns]
    frame = rename(frame, wanted).set_axis(range(1, len(frame) + 1))
    if kind is Kind.STATA:
        # Dates that come from labels are ordinary dates, and not Stata's counts of weeks or years.
        frame.attrs[STATA_DATES] = time in frame.columns and frame[time].dtype.kind == "M"
    if kind not in _ARROW:
        for name in [name for name, column in frame.items() if column.dtype.kind == "O"]:
            frame[name] = frame[name].mask(frame[name] == "")
        apply_labels(frame, in_order, wanted, time, options)
    if kind not in (Kind.PARQUET, Kind.STATA):
        for name in (name for name in wanted if name in frame.columns):
            frame[name] = _as_key(frame[name], name == time)
    for name, column in frame.items() if options.missing else ():
        frame[name] = values.blank_numbers(column, options.marks(name in wanted))
    if time in frame.columns and frame[time].dtype.kind != "M":
        dates = read_dates(frame[time], options.date_format)
        frame[time] = frame[time] if dates is None else dates
    return frame
