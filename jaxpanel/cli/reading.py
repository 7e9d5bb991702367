"""The options that say how to read a file."""

import shlex
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import jaxpanel as jp
from jaxpanel.cli import syntax
from jaxpanel.cli.common import Text
from jaxpanel.errors import DataError

Texts = list[str] | None


def read_file(
    file: Annotated[
        Path, Argument(metavar="FILE", help="Text, Excel, Parquet, Feather, Stata, SPSS, SAS or R.")
    ],
    unit: Annotated[
        Texts, Option("--unit", "-u", help="The column of ids. Repeat it for several.")
    ] = None,
    time: Annotated[Text, Option("--time", "-t", help="The column of periods.")] = None,
    step: Annotated[
        Text, Option(help="A period's length: a number, year, 'business day', ...")
    ] = None,
    wide: Annotated[
        list[str] | None,
        Option(help="A variable with a column for each period, or all. Repeatable."),
    ] = None,
    series: Annotated[Texts, Option(help="The column whose values name the variables.")] = None,
    value: Annotated[Text, Option(help="With --series, a long file's column of values.")] = None,
    where: Annotated[Texts, Option(help="Read only such rows: indfmt=INDL. Repeatable.")] = None,
    sheet: Annotated[Text, Option(help="The workbook's sheet.")] = None,
    encoding: Annotated[Text, Option(help="Such as cp1250.")] = None,
    separator: Annotated[Text, Option(help=r"Such as ; or \t.")] = None,
    decimal: Annotated[Text, Option(help="The decimal mark.")] = None,
    thousands: Annotated[Text, Option(help="The thousands separator.")] = None,
    date_format: Annotated[Text, Option(help="Such as %d/%m/%Y.")] = None,
    missing: Annotated[
        list[str] | None,
        Option(help="A mark of missing values, in place of the usual. Repeatable."),
    ] = None,
    member: Annotated[Text, Option(help="The file in an archive, or table in an .RData.")] = None,
    *,
    panel: bool = True,
    scan: bool = False,
    progress: bool = True,
) -> Any:
    """A Panel; or a table, if neither the command nor an option asks for a panel."""
    from jaxpanel.data.columns import ANY_CASE
    from jaxpanel.io.cells import Options
    from jaxpanel.io.read import read_plain

    options = Options(
        sheet, encoding, separator, decimal, thousands, date_format, missing or None, member
    )
    layout = {"wide": wide, "series": series, "value": value}
    if (panel or unit or time or step or any(layout.values())) and not (unit and time):
        raise DataError(
            f"A panel needs --unit and --time. For a suggestion, run: jaxpanel describe "
            f"{shlex.quote(str(file))}"
        )
    ids: Any = unit[0] if unit and not unit[1:] else unit or None
    length, rows = syntax.step(step), syntax.where(where or ())
    if scan:
        for name, given in (layout | {"where": where, "sheet": sheet}).items():
            if given:
                instead = " Use --subset." if name == "where" else ""
                raise DataError(f"--scan does not take --{name}.{instead}")
        for_text = {name: given for name, given in vars(options).items() if name != "sheet"}
        return jp.scan_parquet(file, ids, time, step=length, progress=progress, **for_text)
    if ids is None or time is None:
        table = read_plain(file, options, rows)
        table.attrs[ANY_CASE] = True
        return table
    stems = wide == ["all"] or wide or False
    return jp.read_panel(
        file,
        ids,
        time,
        step=length,
        wide=stems,
        series=series,
        value=value,
        where=rows,
        **vars(options),
    )
