"""The options of `read_panel` that settle a refusal."""

import json
from typing import Any

import pandas as pd

from jaxpanel.data.arrangement import UnplacedRows, unplaced_rows
from jaxpanel.data.columns import folded
from jaxpanel.data.composite import as_words
from jaxpanel.data.duplicates import SERIES_WORDS, Repeats
from jaxpanel.errors import DataError
from jaxpanel.io.layout import Roles
from jaxpanel.io.where import ANY


class Remediable(DataError):
    """A refusal with the likeliest `options` that settle it, and any `repeats` behind it."""

    def __init__(
        self, message: str, options: dict[str, Any] | None = None, repeats: Repeats | None = None
    ) -> None:
        super().__init__(message)
        self.options, self.repeats = options, repeats


def _spelled(options: dict[str, Any]) -> str:
    return ", ".join(
        f"{name}={json.dumps(value, ensure_ascii=False, default=str)}"
        for name, value in options.items()
    )


def _one_or_all(values: list[Any]) -> Any:
    return values if len(values) > 1 else values[0]


def _given_where(roles: Roles) -> dict[Any, Any]:
    return {name: _one_or_all(values) for name, values in roles.where.items()}


def _remedies(found: Repeats, roles: Roles) -> dict[str, dict[str, Any]]:
    """The options that settle repeated rows, by what each does. The likeliest is the first."""
    labels = [str(name) for name in found.labels]
    if not labels:
        if found.finer is None:
            return {}
        return {"if they are different units": {"unit": [*roles.units, found.finer]}}
    where = _given_where(roles) | found.labels
    choices: dict[str, dict[str, Any]] = {"to keep one kind": {"where": where}}
    named = roles.one_wide
    if roles.series or named or len(found.amounts) == 1:
        spread = {"series": _one_or_all([*roles.series, *labels])}
        spread |= {} if roles.series or named else {"value": found.amounts[0]}
        own = {"to make each a variable": spread}
        choices = choices | own if roles.series or found.alike else own | choices
    units = {"if they are different units": {"unit": [*roles.units, *labels]}}
    names = list(map(folded, labels))
    are_ids = all(name.endswith("id") and not SERIES_WORDS.search(name) for name in names)
    return units | choices if are_ids and len(found.amounts) > 1 else choices | units


def for_repeats(found: Repeats, roles: Roles) -> Remediable:
    """The error for rows that share a unit and period."""
    choices = _remedies(found, roles)
    advice = [f"{_spelled(options)} {aim}" for aim, options in choices.items()]
    shared = "a unit" + " and period" * (roles.time in found.keys)
    shared += " within a series" * bool(roles.series)
    message = found.message(shared, f"Give {'; or '.join(advice)}.")
    likeliest = None if found.finer_time else next(iter(choices.values()), None)
    return Remediable(message, likeliest, found)


def for_unplaced(error: UnplacedRows, roles: Roles) -> Remediable:
    """The error for rows without a unit or a time, such as totals or Compustat's empty records."""
    rows = error.rows
    keys = [name for name in (*roles.units, roles.time, *roles.series) if name in rows.columns]
    lacking = [name for name in keys if as_words(rows[name]).hasnans] or roles.units
    options = {"where": _given_where(roles) | dict.fromkeys(lacking, ANY)}
    advice = f"Give {_spelled(options)} to leave them out, or fill them in."
    return Remediable(str(unplaced_rows(rows, error.keys, advice)), options)


def for_mixed_times(message: str, frame: pd.DataFrame, roles: Roles) -> Remediable:
    """The error for times of several frequencies, which a column often names."""
    kinds = frame[roles.time].astype(str).str.replace(r"\d", "0", regex=True).to_numpy()
    for name, column in frame.drop(columns=roles.time).items():
        if column.dtype.kind == "O" and column.nunique() == len(set(kinds)):
            values = column.groupby(kinds).unique()
            if (values.map(len) == 1).all():
                options = {"where": _given_where(roles) | {name: column.mode()[0]}}
                return Remediable(f"{message} Give {_spelled(options)}.", options)
    return Remediable(message)
