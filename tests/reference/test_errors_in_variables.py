"""Erickson and Whited's (2000) third-order estimates, and a NumPy version of them."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
YEARS = [1992, 1993, 1994, 1995]
STEP = 1e-6


def third_order(y, x, z, second_stage=1.0):
    """q, the exact coefficients, ρ² and τ², with each unit's influence by finite differences.

    `second_stage` multiplies the influence that passes through the residuals' moments.
    """
    data = np.column_stack([y, x, z])

    def first(weights):
        slopes = np.linalg.solve((z.T * weights) @ z, (z.T * weights) @ data[:, :2])
        centred = z - weights @ z
        return slopes, np.diag(slopes.T @ (centred.T * weights) @ centred @ slopes)

    def second(weights):
        ry, rx = (data[:, :2] - z @ first(weights)[0]).T
        beta = weights @ (ry**2 * rx) / (weights @ (ry * rx**2))
        return beta, weights @ (ry * rx) / beta, weights @ ry**2, weights @ rx**2

    def estimates(one, two):
        (slopes, explained), (beta, true, vy, vx) = first(one), second(two)
        rho2 = (explained[0] + beta**2 * true) / (explained[0] + vy)
        return np.r_[beta, slopes @ [1, -beta], rho2, (explained[1] + true) / (explained[1] + vx)]

    equal = np.full(len(y), 1 / len(y))
    moves = STEP * (np.eye(len(y)) - equal)
    slopes = [
        estimates(equal + m, equal + second_stage * m)
        - estimates(equal - m, equal - second_stage * m)
        for m in moves
    ]
    return estimates(equal, equal), np.array(slopes) / (2 * STEP)


def by_year_and_pooled(frame, dummy, second_stage):
    """(years and then pooled, parameters) for the estimates, and for their standard errors."""
    parts = []
    for year in YEARS:
        d = frame[frame.year == year].sort_values("firm")
        z = np.column_stack([d.cf, d.cf * d[dummy], d[dummy], np.ones(len(d))])
        parts.append(third_order(d.ik.to_numpy(), d.q.to_numpy(), z, second_stage))
    values, influences = map(np.array, zip(*parts, strict=True))
    variance = np.einsum("sik,tik->kst", influences, influences) / influences.shape[1] ** 2
    weights = np.linalg.inv(variance).sum(axis=1)
    pooled = (weights * values.T).sum(axis=1) / weights.sum(axis=1)
    variances = np.vstack([np.einsum("kss->sk", variance), 1 / weights.sum(axis=1)])
    return np.vstack([values, pooled]), np.sqrt(variances)


@pytest.fixture(scope="module", params=[("dividend", "d_div"), ("size", "d_size")])
def block(request, shared, shared_data):
    kind, dummy = request.param
    outputs = json.loads(shared("reference/published.json").read_text())["outputs"]
    results = next(o for o in outputs if o["id"] == f"ew2000_{kind}_dummy")["results"]
    keys = ["q", "cf", f"cf*{dummy}", dummy, "const", "rho2", "tau2"]
    rows = [results[key]["GMM3"] for key in keys]
    published = [
        np.array([[*row[years], row[pooled]] for row in rows]).T
        for years, pooled in [("by_year", "md"), ("se_by_year", "md_se")]
    ]
    return shared_data("ew2000_investment"), dummy, published, rows[0]["constancy_chi2_3"]


def test_the_third_order_estimates_match_the_published_ones(block):
    frame, dummy, (values, errors), constancy = block
    formula, panel = f"ik ~ q + cf + cf:{dummy} + {dummy}", jp.Panel(frame, "firm", "year")
    options = {"mismeasured": "q", "method": "cumulant"}
    fit = jp.errors_in_variables(formula, panel, pooling="distance", **options)
    assert any("standard errors are likely too small" in note for note in fit.notes)
    every = fit.nuisance.combine_first(fit.tidy()[["estimate", "std_error"]])
    names = [*fit.params.index, "rho2", "tau2.q"]
    ours = [
        np.array(
            [[column[name + tail] for name in names] for tail in [*map("[{}]".format, YEARS), ""]]
        )
        for column in (every.estimate, every.std_error)
    ]
    assert_allclose(ours[0][:4], values[:4], atol=5.1e-4)
    assert_allclose([ours[0][:, 0], ours[1][:, 0]], [values[:, 0], errors[:, 0]], atol=5.1e-4)
    assert fit.tests["constancy[q]"].stat == pytest.approx(constancy, abs=5.1e-4)
    assert_allclose(ours, by_year_and_pooled(frame, dummy, 1.0), rtol=2e-5)


def test_the_other_published_errors_follow_from_a_reversed_sign(block):
    frame, dummy, published, _ = block
    reversed_sign = by_year_and_pooled(frame, dummy, -1.0)
    assert_allclose(np.array(reversed_sign)[..., :-1], np.array(published)[..., :-1], atol=5.1e-4)


@pytest.mark.slow
def test_the_default_errors_are_those_of_the_bootstrap(shared_data):
    panel = jp.Panel(shared_data("ew2000_investment"), "firm", "year")
    fit = jp.errors_in_variables("ik ~ q + cf", panel, mismeasured="q")
    # Three simulation errors of a standard deviation from 199 draws.
    assert_allclose(fit.std_errors, fit.bootstrap(199, progress=False).std_errors, rtol=0.15)


@pytest.mark.slow
def test_log_cf_estimates_on_real_data_do_not_depend_on_the_units(shared_data):
    frame = shared_data("ew2000_investment")
    rescaled = frame.assign(ik=100 * frame.ik, q=frame.q / 1e3 + 5, cf=frame.cf * 1e4)
    fit, other = (
        jp.errors_in_variables("ik ~ q + cf", jp.Panel(data, "firm", "year"), mismeasured="q")
        for data in (frame, rescaled)
    )
    assert fit.converged
    assert_allclose(other.tidy().iloc[:2, :2].T / [1e5, 1e-2], fit.tidy().iloc[:2, :2].T, rtol=1e-6)
