"""The command that shows what a file holds."""

import json as json_module
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from jaxpanel.cli import syntax
from jaxpanel.cli.common import (
    FIGURES,
    Json,
    check_outputs,
    parameters,
    pick,
    save_figure,
    with_signature,
)
from jaxpanel.cli.reading import read_file
from jaxpanel.cli.wording import with_flags
from jaxpanel.errors import DataError, listing
from jaxpanel.output import write_text

# The options that only a panel has.
_OF_A_PANEL = ("unit", "time", "step", "wide", "series", "value")


def _own_options(
    json: Json = False,
    output: Annotated[
        list[Path] | None,
        Option("--output", "-o", help="Also write .json, .txt, .png, .pdf or .svg."),
    ] = None,
) -> None:
    """The options of `describe` that do not concern the file."""


def _records(table: Any) -> dict[str, Any]:
    return table.astype(object).where(table.notna(), None).to_dict("index")


def _panel(reading: dict[str, Any]) -> tuple[str, dict[str, Any], Any]:
    found = read_file(**reading).describe()
    parts = {"counts": found.counts, "periods": found.periods.to_dict()}
    parts |= {"patterns": _records(found.patterns), "variation": _records(found.variation)}
    return repr(found), parts, found


def _flags(options: dict[str, Any]) -> list[str]:
    words = []
    for name, given in options.items():
        flag = {"unit": "-u", "time": "-t"}.get(name, f"--{name.replace('_', '-')}")
        for each in given if isinstance(given, list) else [given] * bool(given):
            words += [flag, str(each)]
    return words


def _columns(reading: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The columns, and the options that make a panel of them if any are found."""
    from jaxpanel.io.suggest import list_columns, suggest

    of_the_file = {name: given for name, given in reading.items() if name not in _OF_A_PANEL}
    frame = read_file(**of_the_file, panel=False)
    columns = list_columns(frame)
    counts = columns.drop(columns="first").to_string().splitlines()
    table = "\n".join(map("  ".join, zip(counts, ["first", *columns["first"]], strict=True)))
    text = f"{len(frame)} rows, {len(columns)} columns\n\n{table}\n\n"
    parts = {"rows": len(frame), "columns": _records(columns), "options": None}
    found = suggest(frame, reading["unit"] or [], reading["time"], syntax.step(reading["step"]))
    if found is None:
        return f"{text}No columns look like a unit and a time. Name them with -u and -t.", parts
    roles, step, panel = found
    where = [f"{name}={each}" for name, values in roles.where.items() for each in values]
    options = {name: given for name, given in reading.items() if name != "file"}
    options |= {"unit": roles.units, "time": roles.time, "wide": roles.wide}
    options |= {"series": roles.series, "value": roles.value, "step": reading["step"] or step}
    options["where"] = [*(reading["where"] or ()), *where]
    words = _flags(options)
    if isinstance(panel, DataError):
        cause = with_flags(str(panel), reading, ())
        return f"{text}The likeliest options are {shlex.join(words)}, but {cause}", parts
    parts["options"] = words
    text += f"These options are a guess. They give {panel}:\n\n    {shlex.join(words)}"
    if roles.series:
        names = [
            name
            for name in panel.frame.columns
            if name not in (*frame.columns, roles.time, panel.unit)
        ]
        text += f"\n\nThe series become the variables {listing(names, 12)}."
    return text, parts


def describe(**given: Any) -> None:
    """Show a panel's balance, gaps and variation.

    Without -u and -t, show the file's columns and suggest the options that read it.

    Example: jaxpanel describe firms.csv -u firm -t year
    """
    outputs, reading = given["output"] or (), pick(read_file, given)
    check_outputs(outputs, (".json", ".txt", *FIGURES), [given["file"]])
    figures = [path for path in outputs if path.suffix.lower() in FIGURES]
    if given["unit"] and given["time"]:
        text, parts, found = _panel(reading)
        for path in figures:
            save_figure(found.plot(), path)
    elif figures:
        raise DataError("A figure needs --unit and --time. Without --output, they are suggested.")
    else:
        text, parts = _columns(reading)
    texts = {".json": json_module.dumps(parts, indent=1), ".txt": text}
    typer.echo(texts[".json" if given["json"] else ".txt"])
    for path in (path for path in outputs if path not in figures):
        write_text(path, texts[path.suffix.lower()] + "\n")


with_signature(describe, parameters(read_file), parameters(_own_options))
