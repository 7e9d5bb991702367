"""The `jaxpanel` command. No module here imports JAX or pandas until a command runs."""

import os
import sys
import warnings
from collections.abc import Sequence
from inspect import signature
from typing import Annotated, Any

import typer

import jaxpanel as jp
from jaxpanel.cli import estimators
from jaxpanel.cli.commands import NotConverged, compare, estimation
from jaxpanel.cli.demo import demo
from jaxpanel.cli.describe import describe
from jaxpanel.cli.process import preloading
from jaxpanel.cli.wording import with_flags
from jaxpanel.errors import JaxpanelError, JaxpanelWarning

BAD_INPUT, NOT_CONVERGED = 2, 3

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Differentiable estimation for short panels.

    Exit status: 0 for success, 2 for bad input, 3 for a fit that did not converge.
    """
    if version or context.invoked_subcommand is None:
        typer.echo(jp.__version__ if version else context.get_help())
        raise typer.Exit


_ESTIMATORS = [preloading(estimation(*each)) for each in estimators.ALL.items()]
_COMMANDS: list[Any] = [demo, describe, *_ESTIMATORS, compare]
for _command in _COMMANDS:
    app.command()(_command)


def _report(kind: str, message: object) -> None:
    options = {name for command in _ESTIMATORS for name in signature(command).parameters}
    text = with_flags(str(message), options, [command.__name__ for command in _ESTIMATORS])
    lines = (" ".join(line.split()) for line in text.splitlines())
    typer.echo(f"{kind}: {' | '.join(lines)}", err=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. A failure prints one line."""
    for stream in (sys.stdout, sys.stderr):
        # A Windows console may lack a character of a user's name.
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    with warnings.catch_warnings(action="always", category=JaxpanelWarning):
        shown: set[str] = set()

        def show(message: Any, *_: Any, **__: Any) -> None:
            # A fit repeats the warnings about its data that reading the file gave.
            if str(message) not in shown:
                shown.add(str(message))
                _report("Warning", message)

        warnings.showwarning = show
        try:
            return app(arguments, prog_name="jaxpanel", standalone_mode=False) or 0
        except JaxpanelError as error:
            _report("Error", error)
            return NOT_CONVERGED if isinstance(error, NotConverged) else BAD_INPUT
        except typer.Abort:
            return 130
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except Exception as error:
            # typer does not export the base class of its usage errors.
            if not hasattr(error, "format_message"):
                raise
            _report("Error", f"{error.format_message()} See --help.")
            return BAD_INPUT
