import numpy as np
import pytest
from scipy.optimize import brentq

import jaxpanel as jp
from tests.helpers import quietly, rows_to_panel


@pytest.fixture(scope="module")
def data():
    """One instrument is invalid, so the weight moves strongly with the slope."""
    rng = np.random.default_rng(199)
    z = rng.normal(size=(200, 2))
    x = 0.3 * z[:, 0] + rng.normal(size=200) * np.exp(z[:, 1] / 2)
    return {"y": x + 2 * z[:, 1] + 0.3 * rng.normal(size=200), "x": x, "z": z}


@pytest.fixture(scope="module")
def fixed_point(data):
    y, x, z = data.values()

    def update(slope):
        moments = z * (y - slope * x)[:, None]
        tilted = np.linalg.solve(moments.T @ moments, z.T @ x)
        return tilted @ z.T @ y / (tilted @ z.T @ x)

    slope = 0.0
    for _ in range(300):
        slope = update(slope)
    assert update(update(slope)) == pytest.approx(slope)
    assert abs(update(slope) - slope) > 1
    return brentq(lambda slope: update(slope) - slope, slope, update(slope))


@pytest.mark.slow
def test_iterated_gmm_settles_where_plain_updates_cycle(data, fixed_point):
    fit = jp.fit_moments(
        lambda p, i: i["z"] * (i["y"] - p * i["x"]), data, 0.0, method="iterated", starts=1
    )
    assert fit.converged
    assert fit.params.item() == pytest.approx(fixed_point, rel=1e-5)


def test_iterated_linear_gmm_settles_where_plain_updates_cycle(data, fixed_point):
    # After a period of zeros, the first differences are the data.
    rows = np.kron(np.column_stack(list(data.values())), [0, 1])
    panel = rows_to_panel(rows, ["y", "x", "z1", "z2"])
    with quietly():
        fit = jp.arellano_bond("y ~ x", panel, gmm={}, iv=["z1", "z2"], steps="iterated")
    assert fit.converged
    assert fit.params["x"] == pytest.approx(fixed_point, rel=1e-8)
