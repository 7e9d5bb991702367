"""`fit_moments` against linearmodels."""

import numpy as np
import pytest
from linearmodels.iv import IV2SLS, IVGMM, IVGMMCUE
from numpy.testing import assert_allclose

import jaxpanel as jp

N = 1500


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    z, u = np.column_stack([np.ones(N), rng.normal(size=(N, 3))]), rng.normal(size=N)
    x = z @ [0, 1, 0.5, 0.3] + u + rng.normal(size=N)
    y = 1 + 2 * x + u * (1 + np.abs(z[:, 1]))
    return {"y": y, "x": x, "z": z, "group": rng.integers(0, 100, N)}


def ours(data, **options):
    def moments(p, unit):
        return unit["z"] * (unit["y"] - p["constant"] - p["slope"] * unit["x"])

    if options["method"] in ("one-step", "two-step"):
        options["weight"] = np.linalg.inv(data["z"].T @ data["z"] / N)
    return jp.fit_moments(moments, data, {"constant": 0, "slope": 0}, starts=2, **options)


def theirs(model, data, **options):
    return model(data["y"], data["z"][:, :1], data["x"], data["z"][:, 1:], **options)


def test_one_step_is_two_stage_least_squares(data):
    fit, expected = ours(data, method="one-step", cov_type="expected"), theirs(IV2SLS, data).fit()
    assert_allclose(fit.params, expected.params, rtol=1e-9)
    assert_allclose(fit.cov, expected.cov, rtol=1e-8)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(("method", "steps"), [("two-step", 2), ("iterated", 50)])
def test_efficient_gmm(data, method, steps, center):
    fit = ours(data, method=method, center=center, cov_type="expected")
    expected = theirs(IVGMM, data, center=center).fit(iter_limit=steps, tol=1e-16)
    assert_allclose(fit.params, expected.params, rtol=1e-7)
    assert_allclose(fit.cov, expected.cov, rtol=1e-6)
    test = fit.tests["overidentification"]
    assert (test.stat, test.df) == (pytest.approx(expected.j_stat.stat, rel=1e-6), 2)


def test_clusters_enter_the_weight_and_the_errors(data):
    fit = ours(data, method="two-step", cov_type="expected", cluster="group")
    model = theirs(IVGMM, data, weight_type="clustered", clusters=data["group"])
    expected = model.fit(cov_type="clustered", clusters=data["group"])
    assert_allclose(fit.params, expected.params, rtol=1e-8)
    assert_allclose(fit.cov, expected.cov * 100 / 99, rtol=1e-7)


def test_continuous_updating(data):
    fit, expected = ours(data, method="cue", center=True), theirs(IVGMMCUE, data).fit(display=False)
    assert_allclose(fit.params, expected.params, rtol=1e-5)
    assert fit.tests["overidentification"].stat == pytest.approx(expected.j_stat.stat, rel=1e-7)
