"""Value labels, as Stata and SPSS have them, and R's haven.

These show a value's label in place of the number. Stata's `encode` turns the text "2005" into a
code such as 4, labelled 2005, so labels that are numbers or times are the data. Other labels name
categories, and their codes stay, unless the label says that the value is missing.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpanel.data.columns import MISSING, folded, is_number
from jaxpanel.data.timeline import parse_times
from jaxpanel.data.value_labels import Label, store_labels
from jaxpanel.data.visible import visible
from jaxpanel.errors import DataError
from jaxpanel.io import values
from jaxpanel.io.cells import Options
from jaxpanel.io.dates import read_dates
from jaxpanel.io.stored import Labels

_PHRASES = (
    r"missing|unknown|inapplicable|no (answer|response|data)|non-?response|(do not|don.?t) know"
    r"|not (applicable|available|asked|answered|reported|stated|known|ascertained|in universe)"
)
# A loan may be refused, DK may be Denmark, and a tooth may be missing. So only a label that is
# nothing but such phrases settles the matter by itself.
_NO_ANSWER = re.compile(rf"(({_PHRASES})( value| data)?( ?[/,;] ?| or )?)+\.?", re.IGNORECASE)
_WORDS = re.compile(rf"\b({_PHRASES}|refus\w*)\b", re.IGNORECASE)
_INITIALS = re.compile(r"\b(dk|niu|n/?a)\b", re.IGNORECASE)


def _means_missing(label: str) -> bool:
    return bool(_WORDS.search(label) or _INITIALS.search(label)) or label.lower() in MISSING


def _shown(column: pd.Series, labels: Labels) -> pd.Series:
    """The text that is shown, without the labels that mean a missing value."""
    text = {
        code: labels.get(code, str(code).removesuffix(".0")) for code in column.dropna().unique()
    }
    return values.as_text(column.map({c: t for c, t in text.items() if not _means_missing(t)}))


def _as_numbers(column: pd.Series, labels: Labels) -> pd.Series | None:
    """The shown values, if most labels are numbers and some differ from their codes."""
    words = pd.Series(
        {c: text for c, text in labels.items() if not _means_missing(text)}, dtype=object
    )
    numeric = words[values.is_written_number(words).astype(bool)]
    same = pd.to_numeric(numeric, errors="coerce") == numeric.index
    if 2 * len(numeric) <= len(words) or same.all():
        return None
    # 1,234 has two readings. It stays text, and is refused only by a model that uses the column.
    return values.read_numbers(_shown(column, labels))


def _as_times(column: pd.Series, labels: Labels, date_format: str | None) -> pd.Series | None:
    """The shown values, if they all are times, such as 2005, 2005q3 or 31jan2005."""
    text = _shown(column, labels)
    if text.count() < column.count():
        return None
    if (dates := read_dates(text, date_format)) is not None:
        return dates
    try:
        parse_times(pd.Index(text.dropna().unique()), str(column.name))
    except DataError:
        return None
    numbers = pd.to_numeric(text, errors="coerce")
    return numbers if numbers.count() == text.count() else text


def _missing_codes(column: pd.Series, labels: Labels) -> tuple[list[float], list[float]]:
    """The codes that stand for a missing value, and those that may.

    Two things speak for it: the label's words, and a code such as -9 or 999 that stands apart from
    the other values. The second also holds in languages whose words are not known here.
    """
    # Some surveys repeat the code in its label, as in "[-1] no answer".
    texts = {
        code: re.sub(rf"^[\[(]?{code}([\]).:=]|(?<=-\d)) +", "", text)
        for code, text in labels.items()
    }
    distinct = pd.Series(column.dropna().unique())
    plain = distinct[~distinct.isin(list(labels))]
    coded = [c for c in labels if c < 0 or re.fullmatch(r"9*[6-9]", str(c))]
    answers = distinct[~distinct.isin([c for c in labels if _means_missing(texts[c])])]
    others = distinct[~distinct.isin(coded)]

    def stands_apart(code: float, rest: pd.Series) -> bool:
        if code < 0:
            return bool((rest >= 0).all())
        return code in coded and bool((rest < code - 1).all())

    def is_odd(code: float) -> bool:
        """Whether a label in words suggests it, whatever they are."""
        if code not in coded or not texts[code] or re.search(r"\d", texts[code]):
            return False
        if code < 0 and len(plain):
            return -code not in labels  # Otherwise they are the two ends of a scale.
        # A scale of words passes through zero, and -1 beside 1 is a dummy.
        if code < 0:
            return len(others) > 1 and bool((others > 0).all())
        return code > 9 and len(others) > 0 and stands_apart(code, others)

    # In a dummy, "missing" is likely to be what is measured.
    is_dummy = len(distinct) == 2 and distinct.isin([0, 1]).all()
    sure, doubtful = [], []
    for code, text in texts.items():
        has_words = bool(_WORDS.search(text))
        is_plain = _NO_ANSWER.fullmatch(text) and not is_dummy
        is_hinted = (has_words or _INITIALS.search(text)) and stands_apart(code, answers)
        if is_plain or is_hinted or (has_words and code < 0 and len(plain)):
            sure.append(code)
        elif has_words or is_odd(code):
            doubtful.append(code)
    return sure, doubtful


def _in_use(column: pd.Series, labels: Labels) -> Labels:
    """The labels of the codes that occur. A whole code is spelled without a point."""
    used = np.intersect1d([code for code in labels if not isinstance(code, str)], column.dropna())
    return {int(c) if c % 1 == 0 else c: visible(labels[c]) for c in used.tolist()}


def apply_labels(
    frame: pd.DataFrame,
    labels: list[Labels],
    keys: Sequence[str],
    time: str | None,
    options: Options,
) -> None:
    """Put labels that are data in place of their codes, and blank the codes of missing values.

    The table then carries the labels of the codes that stay. Other `keys` than the time tell
    the rows apart, and keep all their codes.
    """
    kept = {}
    marks = set(map(folded, options.missing or ()))
    takes_all_codes = options.missing is not None and not any(marks)
    for name, every in zip(list(frame.columns), labels, strict=True):
        column = frame[name]
        if not every or not is_number(column):
            continue
        own = _in_use(column, every)
        doubtful: list[float] = []
        if name == time or name not in keys:
            marked = [code for code, label in own.items() if folded(label) in marks]
            if marked:
                frame[name] = column = column.mask(column.isin(marked))
                own = _in_use(column, every)
            if not own:
                continue
            if name == time:
                shown = _as_times(column, own, options.date_format)
            else:
                shown = _as_numbers(column, own)
            if shown is not None:
                frame[name] = shown
                continue
            if not takes_all_codes:
                sure, doubtful = _missing_codes(column, own)
                if sure:
                    frame[name] = column.mask(column.isin(sure))
        kept[name] = [Label(code, text, code in doubtful) for code, text in own.items()]
    store_labels(frame, kept)
