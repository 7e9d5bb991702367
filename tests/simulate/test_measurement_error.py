import numpy as np
import pytest

import jaxpanel as jp
from tests.helpers import panel_to_rows

Design = jp.simulate.MeasurementErrorDesign


def test_the_variances_are_the_papers():
    first, second = Design().truth, Design(design=2).truth
    assert first["effect_variance"] == pytest.approx(1.0149, abs=5e-5)
    assert first["x.noise_variance[1]"] == pytest.approx(1.4852, abs=5e-5)
    table_s6 = ["effect_variance", "x1.noise_variance[1]", "x2.signal_noise_covariance[1]"]
    assert second[table_s6].round(2).tolist() == [0.59, 0.53, 0.12]


@pytest.mark.parametrize(("number", "names"), [(1, "yxw"), (2, ["y", "x1", "x2", "w"])])
@pytest.mark.parametrize("distribution", ["normal", "chi-square"])
def test_draws_have_the_population_covariance_and_the_papers_kurtosis(number, names, distribution):
    design = Design(n_units=200_000, n_periods=3, design=number, distribution=distribution)
    white = np.linalg.solve(
        np.linalg.cholesky(design.covariance), panel_to_rows(design(0), names).T
    )
    size = len(white)
    np.testing.assert_allclose(np.cov(white), np.eye(size), atol=0.025)
    excess = 0 if distribution == "normal" else 4.5 * size**2 / (size + 1) + size * (size + 2) / 2
    assert ((white**2).sum(axis=0) ** 2).mean() == pytest.approx(
        size * (size + 2) + excess, rel=0.06
    )


def test_the_seed_decides_the_draw():
    design = Design(n_units=10, n_periods=3)
    assert design(1).frame.equals(design(1).frame)
    assert not design(1).frame.equals(design(2).frame)


def test_attrition_loses_the_given_share_and_leaves_three_periods():
    frame = Design(n_units=20_000, n_periods=10, missing=0.2)(0).frame
    assert len(frame) / 200_000 == pytest.approx(0.8, abs=0.006)
    assert frame.groupby("unit").size().min() == 3
