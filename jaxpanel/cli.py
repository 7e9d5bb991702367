"""The `jaxpanel` command."""

from typing import Annotated

import numpy as np
import pandas as pd
import typer

import jaxpanel as jp

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.callback()
def main() -> None:
    """Differentiable estimation for short panels."""


def _least_squares(frame: pd.DataFrame, effects: list[str]) -> np.ndarray:
    """The slopes of ik on q and cf, net of the effects, in a balanced panel."""
    data = frame[["ik", "q", "cf"]]
    for effect in effects:
        data = data - data.groupby(frame[effect]).transform("mean")
    return np.linalg.lstsq(data[["q", "cf"]], data["ik"], rcond=None)[0]


@app.command()
def demo(
    firms: Annotated[int, typer.Option(min=100, help="The number of firms.")] = 5000,
    years: Annotated[int, typer.Option(min=4, max=20, help="The number of years.")] = 8,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the simulation.")] = 0,
) -> None:
    """Simulate an investment panel with a noisy Tobin's q, and compare three estimators."""
    design = jp.simulate.MeasurementErrorDesign(n_units=firms, n_periods=years)
    names = {"unit": "firm", "period": "year", "y": "ik", "x": "q", "w": "cf"}
    frame = design(seed).frame.rename(columns=names)
    typer.echo(
        f"Investment (ik) of {firms} simulated firms over {years} years, on Tobin's q and cash\n"
        "flow (cf). The noise in q is persistent, and correlated with the true q.\n"
    )
    fit = jp.measurement_error("ik ~ q + cf", jp.Panel(frame, "firm", "year"), mismeasured="q")
    table = {
        "truth": design.truth[["x", "w"]].to_numpy(),
        "pooled OLS": _least_squares(frame, ["year"]),
        "fixed effects": _least_squares(frame, ["year", "firm"]),
        "CUMD": fit.params,
        "(std. error)": fit.std_errors,
    }
    typer.echo(pd.DataFrame(table).to_string(float_format="{:.3f}".format, col_space=9))
    typer.echo(f"\n{fit.summary()}")
