"""What the readers of formats with typed columns share."""

import codecs
from collections.abc import Mapping, Sequence
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.errors import DataError, DataWarning, FileError, Use, listing, warn
from jaxpanel.io.kinds import Kind
from jaxpanel.io.members import Member
from jaxpanel.io.text import OTHER_ENCODING

# The text that a program shows in place of each code.
Labels = Mapping[float, str]
DAY = 86_400
_FIRST_DAY, _LAST_DAY = np.datetime64("0001-01-01"), np.datetime64("9999-12-31")


class Request(NamedTuple):
    """An unpacked file, and what the caller said about it. `wanted` are the key columns."""

    content: bytes
    name: str
    kind: Kind
    member: Member
    wanted: Sequence[str]
    time: str | None
    encoding: str | None


class Stored(NamedTuple):
    """A table with its codes, and the value labels of the columns that have any."""

    frame: pd.DataFrame
    labels: Mapping[str, Labels]


def reader_for(request: Request, package: str) -> ModuleType:
    """A package of the `formats` extra."""
    try:
        return import_module(package)
    except ImportError:
        raise FileError(
            f"{request.name} is {request.kind.value}. Reading it needs the package {package}, "
            f"from jaxpanel's formats extra. Install it with: python -m pip install {package}"
        ) from None


def as_dates(counts: pd.Series, origin: str, seconds: float) -> pd.Series | None:
    """Dates from counts of so many `seconds`. None if any lies outside the years 1 to 9999."""
    start = np.datetime64(origin, "ms")
    first, last = ((day - start) / np.timedelta64(1, "s") for day in (_FIRST_DAY, _LAST_DAY))
    numbers = counts.to_numpy(float, na_value=np.nan)
    if ((numbers < first / seconds) | (numbers >= (last + DAY) / seconds)).any():
        return None
    # A fraction of a day is not shown, and must not set two rows of one day apart.
    numbers = np.floor(numbers) if seconds == DAY else numbers
    elapsed = np.rint(np.nan_to_num(numbers) * (seconds * 1000)).astype(np.int64)
    return pd.Series(start + elapsed.astype("m8[ms]"), counts.index).mask(np.isnan(numbers))


def report_left_out(names: Sequence[str]) -> None:
    """Say which columns could not be read. Only a model that names one of them fails."""
    if names:
        cause = "are not one valid number, text or date for each row"
        text = f"Left out the columns whose values {cause}: {listing(map(repr, names))}."
        warn(DataWarning(text, use=Use.OTHER_COLUMNS))


class Decoder:
    """Decodes text. What is not in the encoding is read as Latin-1, which loses nothing."""

    def __init__(self, encoding: str) -> None:
        try:
            "".encode(encoding)
        except LookupError:
            raise DataError(f"There is no encoding {encoding!r}.") from None
        self.encoding = encoding
        self.misfit: str | None = None

    @classmethod
    def of(cls, given: str | None, declared: str | None) -> "Decoder":
        """For the encoding that the user gives, or else the file does, or else UTF-8."""
        try:
            own = codecs.lookup(declared or "utf-8").name
        except LookupError:
            own = "utf-8"
        return cls(given or ("utf-8" if own == "ascii" else own))

    def decode(self, raw: bytes) -> str:
        """One text."""
        try:
            return raw.decode(self.encoding)
        except UnicodeError:
            self.misfit = self.misfit or raw.decode("latin-1")
            return raw.decode("latin-1")

    def recode(self, stored: Stored) -> Stored:
        """Decode the names, the text and the labels of a table that was read as Latin-1."""

        def again(text: str) -> str:
            return self.decode(text.encode("latin-1"))

        frame = stored.frame
        for name in [name for name, column in frame.items() if column.dtype.kind == "O"]:
            distinct = frame[name].dropna().unique().tolist()
            if not "".join(distinct).isascii():
                frame[name] = frame[name].map({text: again(text) for text in distinct})
        labels = {
            again(name): {code: again(text) for code, text in own.items()}
            for name, own in stored.labels.items()
        }
        frame = frame.rename(columns=again)
        self.report()
        return Stored(frame, labels)

    def report(self) -> None:
        """Warn of text that was not in the encoding."""
        if self.misfit is not None:
            facts = f"Some text is not {self.encoding}. Read as Western European, it has"
            warn(DataWarning(f"{facts} {self.misfit[:40]!r}. {OTHER_ENCODING}", use=Use.ALL))
