"""The warnings of outliers and of impossible latent variances, and that sound fits have none."""

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.data.wide import Wide
from jaxpanel.models.measurement_error import latent, parameters
from jaxpanel.models.measurement_error.structure import Structure
from jaxpanel.results.estimates import Estimates

Design = jp.simulate.MeasurementErrorDesign


def faults_of_the_truth(changes):
    """What is said of design 2's true parameters, after some are changed."""
    design, periods = Design(n_periods=5, design=2, noise_covariance=0.0), tuple("12345")
    structure = Structure(5, (), ((1, 0), (1, 1), (0, 2)), 1, True)
    names = parameters.names(structure, ["x1", "x2", "w"], periods)
    values = pd.Series(design.truth.to_dict() | changes)[list(names)].to_numpy()
    size = len(names)
    estimates = Estimates(names, values, np.eye(size), np.zeros((size, 0)), np.zeros(size, bool))
    wide = Wide(*[None] * len(Wide._fields))
    wide = wide._replace(variables=("y", "x1", "x2", "w"), periods=periods)
    tables = {"fitted_covariance": design.covariance}
    return " ".join(map(str, latent.impossible_moments(structure, estimates, wide, tables)))


def test_the_true_latent_variances_are_possible():
    assert not faults_of_the_truth({})


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"x2.noise_variance[4]": 50}, "true x2 has a negative variance in 4"),
        ({"x1.signal_noise_covariance[2]": -9}, "true x1 and its noise have a correlation of -"),
        ({"x2.effect_covariance[3]": 9}, "true x2 and the unit effect have a correlation"),
        ({"w.effect_covariance[5]": 9}, "w and the unit effect have a correlation"),
        ({"x1.x2.noise_covariance[1]": 9}, "the noise shocks of x1 and x2 have a correlation"),
    ],
)
def test_each_kind_of_impossible_moment_is_named_alone(changes, fault):
    text = faults_of_the_truth(changes)
    assert fault in text
    assert ";" not in text


@pytest.mark.slow
def test_the_chi_square_design_needs_one_round_and_draws_no_warning():
    for seed in range(3):
        panel = Design(n_units=4000, n_periods=5)(seed)
        fit = jp.measurement_error("y ~ x + w", panel, mismeasured="x")
        assert (fit.notes, sum(fit.runs.values())) == ((), 32)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
def test_outliers_are_reported_alike_from_memory_and_from_blocks(tmp_path):
    frame = Design(n_units=4000, n_periods=5, distribution="normal")(0).frame.copy()
    frame.loc[frame.unit % 50 == 0, ["y", "x", "w"]] *= 10
    frame.to_parquet(tmp_path / "panel.parquet", row_group_size=5000)
    ids = {"unit": "unit", "time": "period"}
    panels = [
        jp.Panel(frame, **ids),
        jp.scan_parquet(tmp_path / "panel.parquet", **ids, block_rows=5000),
    ]
    for panel in panels:
        fit = jp.measurement_error("y ~ x + w", panel, mismeasured="x", starts=1)
        assert any(note.startswith("2.0% of the units are outliers in y, x,") for note in fit.notes)
