"""Turn columns of text into numbers. What can be read in two ways is never guessed."""

import re
from collections.abc import Collection, Mapping
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.columns import ALWAYS_MISSING, MISSING
from jaxpanel.data.flags import bare_colons, flag_warning, unflagged
from jaxpanel.errors import DataError, DataWarning, Use, listing, warn

SPACES = " \u00a0\u202f\u2009"
# The most digits that a float64 always keeps.
DIGITS = 15
# What is asked of all of a column's cells, or of any. `telling` keeps an answer to each.
_WHOLE, _UPPER, _CODE = r"\d+", "[A-Z]{2,5}", r"\d[\dE.]*"
_PADDED, _TRUTH = rf"(?:0\d[\dE.]*|\d{{{DIGITS + 1},}})", ["true", "false"]


def as_text(column: pd.Series) -> pd.Series:
    """The column in the text type of pandas 3, with NaN where it is missing.

    In pandas 2, "str" means objects, and would turn a missing value into the word "nan".
    """
    if pd.__version__.startswith("2.2."):
        return column.astype("string[pyarrow_numpy]")
    return column.astype(pd.StringDtype("pyarrow", na_value=np.nan))


class Marks(NamedTuple):
    """The decimal mark, and the characters that may group thousands."""

    decimal: str
    groups: str

    @property
    def pattern(self) -> str:
        """A number, with any currency or percent sign."""
        point, group = re.escape(self.decimal), f"[{self.groups}]"
        whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}})"
        digits = rf"(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"
        amount = f"(?:[$€£¥][{SPACES}]?)?[-−]?{digits}(?:[{SPACES}]?[$€£¥%])?"
        return rf"(?:[-+−]?{amount}|\({amount}\)|{amount}-|[-+]?[Ii]nf(?:inity)?)"

    def read(self, text: pd.Series) -> pd.Series:
        """Numbers, from text that matches the pattern."""
        negative = text.str.contains(f"^[$€£¥{SPACES}]*[-−(]|-$")
        bare = text.str.replace(f"[{self.groups}{SPACES}$€£¥%()−]", "", regex=True).str.strip("+-")
        values = bare.str.replace(self.decimal, ".", regex=False).astype(float)
        return values.where(~negative, -values) / np.where(text.str.contains("%"), 100, 1)


def conventions(decimal: str | None, thousands: str | None) -> list[Marks]:
    """The ways to write numbers that the options leave open."""
    if decimal not in (None, ".", ",") or thousands not in (None, ".", ",", " ", "'"):
        raise DataError("""decimal must be "." or ",", and thousands ".", ",", " " or "'".""")
    if decimal is not None and decimal == thousands:
        raise DataError("decimal and thousands must differ.")
    both = [Marks(".", f",'’{SPACES}"), Marks(",", f".'’{SPACES}")]
    return [
        marks for marks in both if decimal in (None, marks.decimal) and thousands != marks.decimal
    ]


def is_written_number(text: pd.Series) -> pd.Series:
    """Which values are numbers in either convention."""
    # Without the outer group, pandas 2 anchors only the first and the last alternative.
    either = "|".join(marks.pattern for marks in conventions(None, None))
    return text.str.fullmatch(f"(?:{either})", na=False)


def blank_missing(text: pd.Series, missing: Collection[str] | None, ids: bool = False) -> pd.Series:
    """Replace the marks of a missing value. Among `ids` or codes that are words, NA is one too."""
    text = bare_colons(text)
    if missing is not None:
        return text.mask(text.isin(["", *missing]))
    lower = text.str.lower()
    if not (absent := lower.isin(MISSING)).any():
        return text
    if (others := text[~absent].dropna()).empty:
        return text.mask(absent)
    if (ids and not others.str.fullmatch(_WHOLE).all()) or (ids and is_code(others)):
        return text.mask(lower.isin(ALWAYS_MISSING))
    return text.mask(absent & (text != "NA") if others.str.fullmatch(_UPPER).all() else absent)


def unmarked(text: pd.Series, missing: Collection[str] | None) -> pd.Series:
    """The cells that are values whatever else their column holds."""
    text = bare_colons(text)
    return text[~(text.str.lower().isin(MISSING) if missing is None else text.isin(["", *missing]))]


def telling(text: pd.Series, missing: Collection[str] | None) -> pd.Series:
    """A few cells from which `blank_missing` and `choose_readings` conclude what all would give."""
    distinct = pd.Series(text.unique())
    others = unmarked(distinct, missing)
    answers = [others.str.fullmatch(pattern) for pattern in (_WHOLE, _UPPER, _CODE, _PADDED)]
    answers.append(others.str.lower().isin(_TRUTH))
    rows = {row for each in answers for row in np.unique(each.to_numpy(bool), return_index=True)[1]}
    return pd.concat([others.iloc[sorted(rows)], distinct[distinct == "NA"]])


def blank_numbers(column: pd.Series, missing: Collection[str] | None) -> pd.Series:
    """Replace the marks that are numbers, however the file spells them."""
    if not missing:
        return column
    marks = pd.to_numeric(pd.Series(list(missing), dtype=object), errors="coerce").dropna()
    if column.dtype.kind == "f" and column.dtype.itemsize == 4:
        marks = marks.astype(np.float32)
    found = column.isin(marks if column.dtype.kind in "iuf" else list(missing))
    if isinstance(column.dtype, pd.StringDtype):
        # Numbers that stand among text, as the series of one column may, are still text here.
        found |= column.str.replace(r"^(-?\d+)\.0+$", r"\1", regex=True).isin(list(missing))
    return column.mask(found) if found.any() else column


def without_numbers(missing: Collection[str] | None) -> list[str] | None:
    """The marks that apply to ids and times. Unit 99 is a unit, even if 99 marks missing values."""
    if missing is None:
        return None
    return [mark for mark in missing if not re.fullmatch(r"\d+(\.0*)?", mark)]


def is_code(text: pd.Series) -> bool:
    """Whether numbers would lose what tells the values apart, as in 007 and 7, or 01.1 and 1.1."""
    return bool(text.str.fullmatch(_PADDED).any() and text.str.fullmatch(_CODE).all())


class Tally(NamedTuple):
    """How many of a column's cells are numbers. The tallies of its parts add up.

    Attributes
    ----------
    present, readable, written
        The counts of values, of the numbers in each candidate convention, and of those in any.
    example
        The first number with a point or a comma, under its row.
    certain
        Whether a value has both marks, which leaves no doubt.
    flagged, flag
        How many of the numbers have a flag, and the first such cell under its row.
    measured
        Whether a number has decimals or three digits, which a label such as 3* has not.
    """

    present: int
    readable: dict[Marks, int]
    written: int
    example: pd.Series | None = None
    certain: bool = False
    flagged: int = 0
    flag: pd.Series | None = None
    measured: bool = False

    @classmethod
    def of(cls, present: pd.Series, candidates: list[Marks]) -> "Tally":
        """That of cells of which none is missing."""
        cells, present = present, unflagged(present)
        found = {marks: present.str.fullmatch(marks.pattern) for marks in conventions(None, None)}
        written = np.logical_or(*found.values())
        marked = present[found[candidates[0]] & present.str.contains("[.,]")]
        flagged = cells[written & (cells != present)]
        return cls(
            len(present),
            {marks: int(found[marks].sum()) for marks in candidates},
            int(written.sum()),
            marked.iloc[[0]] if len(marked) else None,
            bool(present.str.contains(r"\.\d+,|,\d+\.").any()),
            len(flagged),
            flagged.iloc[[0]] if len(flagged) else None,
            bool(present[written].str.contains(r"[.,]|\d{3}").any()),
        )

    def plus(self, later: "Tally") -> "Tally":
        """That of both parts."""
        return Tally(
            self.present + later.present,
            {marks: count + later.readable[marks] for marks, count in self.readable.items()},
            self.written + later.written,
            later.example if self.example is None else self.example,
            self.certain or later.certain,
            self.flagged + later.flagged,
            later.flag if self.flag is None else self.flag,
            self.measured or later.measured,
        )


class Reading(NamedTuple):
    """What a column becomes. Numbers with stray text stay text, which an estimator then names.

    Text has a `doubt` if it is numbers that can be read in two ways.
    """

    kind: Literal["numbers", "truth", "stray", "text"]
    marks: Marks = conventions(".", None)[0]
    doubt: str | None = None

    @classmethod
    def of(cls, tally: Tally, marks: Marks) -> "Reading":
        """That of a column that is mostly numbers in this convention."""
        if tally.readable[marks] == tally.present:
            return cls("numbers", marks)
        # Stray text that is a number in the other convention must not end up beside converted ones.
        return cls("text" if tally.written > tally.readable[marks] else "stray", marks)

    def convert(self, text: pd.Series) -> pd.Series:
        """The column, or any part of it."""
        if self.kind == "text":
            return text
        if (present := text.dropna()).empty:
            return text if self.kind == "stray" else pd.Series(np.nan, text.index)
        if self.kind == "truth":
            return (present.str.lower() == "true").astype(float).reindex(text.index)
        if self.kind == "numbers":
            values = self.marks.read(unflagged(present)).reindex(text.index)
            whole = ((values % 1 == 0) & (values.abs() < 2**53)).all()
            return values.astype(int) if whole else values
        readable = present[unflagged(present).str.fullmatch(self.marks.pattern)]
        values = self.marks.read(unflagged(readable))
        unusual = pd.to_numeric(readable, errors="coerce") != values
        return text.mask(unusual.reindex(text.index, fill_value=False), values.astype(str))


def _settle(name: str, example: pd.Series, evidence: dict[Marks, list[str]], point: bool) -> Marks:
    """The convention for a column such as 1.234, given the other columns that show each."""
    plain = conventions(".", None)[0]
    facts = f"Column {name!r} holds {example.iloc[0]!r} in row {example.index[0]}"
    remedy = 'Give decimal="." or decimal=",".'
    if point and set(evidence) <= {plain} and (evidence or "." in example.iloc[0]):
        return plain
    if point or len(evidence) != 1:
        raise DataError(f"{facts}, which may have a decimal mark or group thousands. {remedy}")
    ((marks, columns),) = evidence.items()
    if len(columns) == 1:
        reading = f"{marks.decimal!r} is taken for the decimal mark, only because of {columns[0]!r}"
        warn(DataWarning(f"{facts}. {reading}. {remedy}", use=Use.IF_MEANT))
    return marks


def choose_readings(
    columns: Mapping[str, pd.Series],
    tallies: Mapping[str, Tally],
    point: bool,
    with_points: Collection[str] = (),
) -> dict[str, Reading]:
    """How to read each column, from its tally and its cells, or only the `telling` ones.

    `point` is whether commas separate the file. `with_points` names its other columns, already
    read, in which the decimal mark can only be a point.
    """
    result, undecided = dict.fromkeys(columns, Reading("text")), {}
    evidence = {conventions(".", None)[0]: list(with_points)} if with_points else {}
    # Numbers with a letter may be labels, unless the file shows flags or the column is a period's.
    has_flags = any(t.measured and 0 < t.flagged < t.written for t in tallies.values())
    for name, text in columns.items():
        present, tally = text.dropna(), tallies[name]
        is_period = re.match(r"(?:19|20)\d\d(?!\d)", str(name))
        most = max(tally.readable.values()) if has_flags or is_period or not tally.flagged else 0
        if present.empty:
            result[name] = Reading("numbers")
        elif present.str.lower().isin(_TRUTH).all():
            result[name] = Reading("truth")
        elif most > tally.present / 2 and not is_code(present):
            best = [marks for marks, count in tally.readable.items() if count == most]
            if len(best) > 1 and tally.example is not None:
                undecided[name] = tally.example
                continue
            result[name] = Reading.of(tally, best[0])
            if len(best) == 1:
                # A value with both marks leaves no doubt, and counts twice.
                evidence.setdefault(best[0], []).extend([name] * (1 + tally.certain))
    for name, example in undecided.items():
        try:
            result[name] = Reading.of(tallies[name], _settle(name, example, evidence, point))
        except DataError as doubt:
            result[name] = Reading("text", doubt=str(doubt))
    read = [name for name, reading in result.items() if reading.kind in ("numbers", "stray")]
    if flags := {name: flag for name in read if (flag := tallies[name].flag) is not None}:
        warn(flag_warning(flags))
    return result


def read_numbers(text: pd.Series) -> pd.Series:
    """One column on its own, as a file that commas separate would give it."""
    tally = Tally.of(text.dropna(), conventions(None, None))
    return choose_readings({"": text}, {"": tally}, True)[""].convert(text)


def doubts(readings: Mapping[str, Reading], usable: bool) -> dict[str, str]:
    """The columns that stop only a model that uses them. Without a `usable` one, that is any."""
    found = {name: reading.doubt for name, reading in readings.items() if reading.doubt}
    if found:
        reason = next(iter(found.values()))
        if not usable:
            raise DataError(reason)
        rest = f"Until then, {listing(map(repr, found))} cannot be used as numbers"
        warn(DataWarning(f"{reason} {rest}.", use=Use.OTHER_COLUMNS))
    return found
