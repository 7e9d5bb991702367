"""The demo."""

from typing import Annotated

import typer

import jaxpanel as jp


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
    formula, panel = "ik ~ q + cf", jp.Panel(frame, "firm", "year")
    fit = jp.measurement_error(formula, panel, mismeasured="q")

    def least_squares(effects: str) -> pd.Series:
        slopes = jp.least_squares(formula, panel, effects=effects, time_effects=True).params
        return slopes[fit.params.index]

    table = {
        "truth": design.truth[["x", "w"]].to_numpy(),
        "pooled OLS": least_squares("none"),
        "fixed effects": least_squares("unit"),
        "CUMD": fit.params,
        "(std. error)": fit.std_errors,
    }
    typer.echo(pd.DataFrame(table).to_string(float_format="{:.3f}".format, col_space=9))
    typer.echo(f"\n{fit.summary()}")
