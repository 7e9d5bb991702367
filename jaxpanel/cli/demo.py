"""The demo."""

from typing import Annotated, Any

import typer

import jaxpanel as jp


def _least_squares(frame: Any, effects: list[str]) -> Any:
    """The slopes of ik on q and cf, net of the effects, in a balanced panel."""
    import numpy as np

    data = frame[["ik", "q", "cf"]]
    for effect in effects:
        data = data - data.groupby(frame[effect]).transform("mean")
    return np.linalg.lstsq(data[["q", "cf"]], data["ik"], rcond=None)[0]


def demo(
    firms: Annotated[int, typer.Option(min=100, help="The number of firms.")] = 5000,
    years: Annotated[int, typer.Option(min=4, max=20, help="The number of years.")] = 8,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the simulation.")] = 0,
) -> None:
    """Compare three estimators on a simulated panel."""
    import pandas as pd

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
