"""The commands that fit a model, and the one that compares fits."""

from collections.abc import Callable, Collection
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import jaxpanel as jp
from jaxpanel.cli.common import (
    FIGURES,
    Json,
    Text,
    check_outputs,
    parameters,
    pick,
    save_figure,
    with_signature,
)
from jaxpanel.cli.reading import read_file
from jaxpanel.errors import DataError, FileError, JaxpanelError, listing
from jaxpanel.options import ALWAYS, SHARED, check_choice, check_count
from jaxpanel.output import TABLE_FORMATS, spreadsheet_cell, write_atomically

TABLES = tuple(TABLE_FORMATS)
ROWS = (".csv", ".parquet")


class NotConverged(JaxpanelError):
    """The fit was written, but is not a minimum."""


def _shared(names: Collection[str]) -> dict[str, Parameter]:
    """The flags of shared options. One that is not given leaves the estimator its own default."""
    flags = {}
    for name, option in SHARED.items():
        if name in (*ALWAYS, *names):
            kind = Text if option.least is None else int | None
            flag = Annotated[kind, Option(help=option.help)]  # type: ignore[valid-type]
            flags[name] = Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=flag)
    return flags


def _around_the_fit(
    scan: Annotated[
        bool, Option("--scan", help="Read Parquet or text files in blocks, for large data.")
    ] = False,
    seed: Annotated[int, Option(help="For the starts and the bootstrap.")] = 0,
    draws: Annotated[
        int | None, Option("--draws", "--bootstrap", help="Bootstrap with so many draws.")
    ] = None,
    interval: Annotated[Text, Option(help="Bootstrap: percentile, basic or studentised.")] = None,
    resample: Annotated[Text, Option(help="Bootstrap: multinomial or poisson weights.")] = None,
    checkpoint: Annotated[Path | None, Option(help="Bootstrap: a file to resume from.")] = None,
    nuisance: Annotated[
        bool, Option("--nuisance", help="Also print the other parameters.")
    ] = False,
    json: Json = False,
    output: Annotated[
        list[Path] | None,
        Option(
            "--output",
            "-o",
            help=f"Also write {listing(['.json', *TABLES, *FIGURES], 9)}. Repeatable.",
        ),
    ] = None,
    residuals: Annotated[
        Path | None, Option(help="Write each used row's residual and prediction: .csv or .parquet.")
    ] = None,
    plot: Annotated[str, Option(help="The kind of figure for --output.")] = "coefficients",
    progress: Annotated[bool, Option(help="Show progress on standard error.")] = True,
) -> None:
    """How to read the data, what to draw, and what to write."""


def _check_residuals(given: dict[str, Any]) -> None:
    if (path := given["residuals"]) is None:
        return
    if "formula" not in given:
        raise DataError("--residuals is for the estimators that take a formula.")
    check_outputs([path], ROWS, [given["file"]])
    if path.resolve() in map(Path.resolve, given["output"] or ()):
        raise FileError(f"--residuals and --output both name {path}.")


def _write_residuals(fit: Any, path: Path) -> None:
    table = fit.residuals().to_frame().assign(prediction=fit.predict().to_numpy())
    table = table.rename_axis("row") if table.index.nlevels == 1 else table
    if path.suffix.lower() != ".csv":
        write_atomically(path, table.to_parquet)
        return
    # The ids, the periods and their columns' names are the user's text.
    names = list(map(spreadsheet_cell, table.index.names))
    write_atomically(path, table.rename(index=spreadsheet_cell).rename_axis(names).to_csv)


def _write_fit(fit: Any, given: dict[str, Any]) -> None:
    from jaxpanel.results.fit import record_of
    from jaxpanel.results.storage import dumps

    typer.echo(
        dumps(record_of(fit)).rstrip() if given["json"] else fit.summary(nuisance=given["nuisance"])
    )
    # Figures come last: only the fit knows which kinds it has.
    for path in sorted(given["output"] or (), key=lambda path: path.suffix.lower() in FIGURES):
        if (ending := path.suffix.lower()) == ".json":
            fit.save(path)
        elif ending in FIGURES:
            save_figure(fit.plot(given["plot"]), path)
        else:
            jp.compare([fit]).save(path)
    if given["residuals"] and fit.converged:
        _write_residuals(fit, given["residuals"])


def _bootstrap_options(given: dict[str, Any]) -> dict[str, Any]:
    """Check them now, so that a typing error does not cost a finished fit."""
    from jaxpanel.core.inference.bootstrap import RESAMPLES
    from jaxpanel.results.draws import INTERVALS

    options = {key: given[key] for key in ("interval", "resample", "checkpoint") if given[key]}
    if given["draws"] is not None:
        check_count("--draws", given["draws"], 2)
        check_choice("--interval", options.get("interval", INTERVALS[0]), INTERVALS)
        check_choice("--resample", options.get("resample", RESAMPLES[0]), RESAMPLES)
        check_count("--seed", given["seed"], 0)
        if (path := given["checkpoint"]) and not path.expanduser().parent.is_dir():
            raise FileError(f"Cannot write {path}: there is no folder {path.parent}.")
    elif options:
        raise DataError(f"--{next(iter(options))} belongs to the bootstrap. Give --draws.")
    return options


def estimation(
    options: Callable[..., dict[str, Any]], shared: Collection[str]
) -> Callable[..., None]:
    """The command for the estimator that has the name and the own options of `options`."""
    name = options.__name__
    has_formula = name != "dependent_factors"

    def command(**given: Any) -> None:
        check_outputs(given["output"] or (), (".json", *TABLES, *FIGURES), [given["file"]])
        _check_residuals(given)
        resampling = _bootstrap_options(given)
        figure = any(path.suffix.lower() in FIGURES for path in given["output"] or ())
        if given["plot"] != "coefficients" and not figure:
            raise DataError("--plot needs a figure's file in --output.")
        arguments = {key: x for key, x in given.items() if x is not None or key not in SHARED}
        arguments |= options(**pick(options, given))
        data = read_file(
            **pick(read_file, given),
            panel=has_formula and name != "errors_in_variables",
            scan=given["scan"],
            progress=given["progress"],
        )
        if given["progress"]:
            typer.echo("Fitting. A new model shape compiles first.", err=True)
        estimator = getattr(jp, name)
        accepted = signature(estimator).parameters
        arguments |= {"data": data, "panel": data}
        fit = estimator(**{key: value for key, value in arguments.items() if key in accepted})
        if given["draws"] is not None and fit.converged:
            resampling["progress"] = given["progress"]
            try:
                fit = fit.bootstrap(given["draws"], given["seed"], **resampling)
            except JaxpanelError:
                typer.echo("The bootstrap failed. This is the fit without it:", err=True)
                typer.echo(fit.summary(nuisance=given["nuisance"]), err=True)
                raise
        _write_fit(fit, given)
        if not fit.converged:
            from jaxpanel.results.fit import record_of

            alerts = record_of(fit).alerts
            cause = next(alert for alert in alerts if isinstance(alert, jp.ConvergenceWarning))
            raise NotConverged(f"The fit did not converge. {cause}")

    text = 'Such as "y ~ L(y) + x". It is run as Python code.'
    formula = Annotated[str, Argument(metavar="FORMULA", help=text)]
    reading = parameters(read_file)
    first = {"file": reading.pop("file")}
    if has_formula:
        first["formula"] = Parameter("formula", Parameter.KEYWORD_ONLY, annotation=formula)
    command.__name__, command.__doc__ = name, options.__doc__
    groups = first, parameters(options), _shared(shared), parameters(_around_the_fit), reading
    return with_signature(command, *groups)


def compare(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Fits saved as .json.")],
    digits: Annotated[int, Option(help="Significant digits.")] = 3,
    stars: Annotated[bool, Option(help="Mark p-values below 0.1, 0.05 and 0.01.")] = False,
    intervals: Annotated[bool, Option(help="Show intervals in place of standard errors.")] = False,
    tests: Annotated[
        list[str] | None, Option(help="A test whose p-value to show. Repeatable.")
    ] = None,
    nuisance: Annotated[
        list[str] | None, Option(help="Another parameter to show, or all. Repeatable.")
    ] = None,
    statistics: Annotated[bool, Option(help="Show each test's statistic too.")] = False,
    output: Annotated[
        list[Path] | None, Option("--output", "-o", help=f"Also write {listing(TABLES)}.")
    ] = None,
) -> None:
    """Set saved fits side by side.

    Example: jaxpanel compare gmm.json qml.json -o table.tex
    """
    check_outputs(output or (), TABLES, files)
    distinct = len({file.stem for file in files}) == len(files)
    fits = {file.stem if distinct else str(file): jp.load(file) for file in files}
    table = jp.compare(
        fits,
        digits=digits,
        stars=stars,
        intervals=intervals,
        tests=tests or None,
        nuisance=nuisance == ["all"] or nuisance or False,
        statistics=statistics,
    )
    typer.echo(table)
    for path in output or ():
        table.save(path)
