"""A fit converges at a minimum, even one that is not identified, and never on a plateau."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import jaxpanel as jp
from benchmarks.nist import fit_problem
from tests.helpers import quietly, with_covariance

RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(2, 300))
DUMMY = (RNG.random(300) < 0.05) * 1.0
CHOICE = (RNG.logistic(size=300) < X) * 1.0
SEPARATED = {
    "always chosen": (np.maximum(CHOICE, DUMMY), DUMMY),
    "never chosen": (CHOICE * (1 - DUMMY), DUMMY),
    "in the base category": (np.maximum(CHOICE, DUMMY), 1 - DUMMY),
    "completely": ((X > 0) * 1.0, DUMMY),
}


def logit(p, unit):
    index = p[0] + p[1] * unit["x"] + p[2] * unit["d"]
    return unit["y"] * index - jnp.logaddexp(0, index)


def fit_logit(y, d, start=0.0, **options):
    data = {"x": X, "y": y, "d": d}
    return jp.fit_likelihood(logit, data, np.array([0, 0, start]), solver="lm", **options)


def assert_no_estimate(fit):
    assert not fit.converged
    assert fit.std_errors.isna().all()
    assert any("plateau" in note or "diverged" in note for note in fit.notes)


@pytest.mark.parametrize("start", [0.0, 30.0, -60.0])
@pytest.mark.parametrize("kind", SEPARATED)
def test_a_separated_logit_does_not_converge(kind, start):
    with quietly():
        assert_no_estimate(fit_logit(*SEPARATED[kind], start, cov_type="unadjusted"))


@pytest.mark.parametrize("d", [2 * X, 0 * X], ids=["collinear", "zero"])
def test_a_logit_that_is_not_identified_converges(d):
    with pytest.warns(jp.IdentificationWarning, match="rank is 2 for 3"):
        fit = fit_logit(CHOICE, d, 30.0)
    assert fit.converged
    assert fit.std_errors.iloc[0] > 0


@pytest.mark.slow
def test_bootstrap_draws_that_are_separated_fail():
    """One unit keeps the dummy from predicting perfectly, and 37% of draws leave it out."""
    y, d = SEPARATED["in the base category"]
    y = np.where(np.arange(300) == DUMMY.argmax(), 0.0, y)
    with pytest.warns(jp.ConvergenceWarning, match="draws"):
        resampled = fit_logit(y, d).bootstrap(99, progress=False)
    assert resampled.std_errors.max() < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", SEPARATED)
def test_the_moments_of_a_separated_logit_do_not_converge(kind):
    y, d = SEPARATED[kind]
    with quietly():
        fit = jp.fit_moments(
            jax.grad(logit), {"x": X, "y": y, "d": d}, np.zeros(3), method="one-step", starts=8
        )
    assert_no_estimate(fit)


def tobit(p, unit):
    mean, sd = p["constant"] + p["slope"] * unit["x"], jnp.exp(p["log_sd"])
    density = jnp.where(unit["y"] > 0, norm.pdf(unit["y"], mean, sd), norm.cdf(-mean / sd))
    return jnp.log(density + 1e-100)


@pytest.mark.slow
def test_a_tobit_of_rank_zero_does_not_converge_and_a_nearer_start_does():
    """At the first start, every density is far below the constant that guards the logarithm."""
    data, start = {"x": X, "y": 200 + X + NOISE}, {"constant": 0, "slope": 0, "log_sd": 0}
    with quietly():
        far = jp.fit_likelihood(tobit, data, start, starts=1)
        censored = jp.fit_likelihood(tobit, data | {"y": 0 * X}, start, starts=1)
    assert far.identification.rank == 0
    assert_no_estimate(far)
    assert_no_estimate(censored)
    near = jp.fit_likelihood(tobit, data, start | {"constant": 199}, starts=1)
    assert_allclose(near.params[["slope", "constant"]], np.polyfit(X, data["y"], 1), rtol=1e-8)


@pytest.mark.slow
def test_a_variance_of_zero_that_hides_its_autocorrelation_is_a_minimum():
    lags = np.abs(np.subtract.outer(range(4), range(4)))

    def structure(p):
        return p["persistent"] * p["rho"] ** lags + p["noise"] * jnp.eye(4)

    rows = with_covariance(1.2 * np.eye(4) - 0.2, 1000)
    start = {"persistent": 0.5, "rho": 0.5, "noise": 0.5}
    with quietly():
        fit = jp.fit_covariance(
            structure, rows, start, bounds={"persistent": (0, None), "rho": (0.1, 0.9)}, starts=1
        )
    assert (fit.converged, fit.params["persistent"]) == (True, 0)
    assert "rho" in fit.identification.unidentified


@pytest.mark.slow
def test_a_minimum_that_is_flat_only_to_first_order_converges():
    with quietly():
        fit = jp.fit_moments(
            lambda p, y: [y - p[0] - p[1], y + 1 - p[0] - p[1] + (p[1] - 1) ** 2],
            X,
            np.array([0.0, 1.0]),
            method="one-step",
            starts=1,
        )
    assert fit.converged
    assert not fit.identification.identified


@pytest.fixture(scope="module")
def nist(shared):
    return json.loads(shared("reference/nist.json").read_text())["problems"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "start", "normal"),
    [
        ("MGH17", "start1", False),
        ("Lanczos1", "start1", False),
        ("Lanczos1", "start2", True),
        ("Lanczos2", "start2", False),
    ],
)
def test_hard_regressions_reach_nists_certified_values(nist, name, start, normal):
    with quietly():
        fit, _, reached = fit_problem(name, nist[name], start, normal)
    assert fit.converged
    assert reached
    # Exponentials may come in any order.
    slopes = fit.params.filter(like="b[")
    assert_allclose(np.sort(slopes), np.sort(nist[name]["certified"]), rtol=1e-6)


@pytest.mark.slow
def test_a_search_that_escapes_a_plateau_only_by_chance_claims_nothing_else(nist):
    """Most runs end on the plateau, and rounding decides whether one finds the minimum."""
    with quietly():
        fit, _, reached = fit_problem("MGH17", nist["MGH17"], "start1", True)
    assert fit.converged == reached


@pytest.mark.slow
def test_a_rate_so_high_that_it_has_no_effect_is_a_plateau(nist):
    problem = nist["MGH17"] | {"start1": [0.1, 0.9, -0.2, 0.004, 190.0]}
    with quietly():
        fit, ratio, _ = fit_problem("MGH17", problem, "start1", starts=1)
    assert round(ratio) == 449
    assert_no_estimate(fit)
