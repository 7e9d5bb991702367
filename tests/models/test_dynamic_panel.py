from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import jaxpanel as jp
from jaxpanel.results.fit import record_of
from tests.helpers import compilations, panel_to_rows, rows_to_panel, with_covariance

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
Design = jp.simulate.DynamicDesign
METHODS = ["qml", "gmm", "sgmm", "root", "scoring", "md"]
GRID = list(product(["fixed", "random"], ["free", "stationary"], [0.0, 1.5], METHODS))
# Each cell compiles. This half has every method with every pair of options, and both refusals.
HALF = [
    (effects, initial, slope, method)
    for effects, initial, slope, method in GRID
    if method == "qml" or (effects == "fixed") ^ (initial == "free") ^ bool(slope)
]


def population(effects, initial, slope, trend=0.0, lagged=0.0, growth=1.0):
    """Four periods whose sample moments are exactly the process's, because the shocks' are."""
    length = 45 if initial == "stationary" else 5
    shocks = iter(with_covariance(np.eye(2 * length + 3), 250).T)
    z, x, y = 2 + next(shocks), [next(shocks)], []
    for _ in range(length):
        x.append(1 + 0.5 * x[-1] + next(shocks))
    effect = 0.8 * next(shocks) + (effects == "fixed") * slope * x[-2]
    for t in range(length):
        last = y[-1] if y else 3 - z
        y.append(
            0.4 * last
            + slope * x[t + 1]
            + lagged * x[t]
            + 0.7 * z
            + 2
            + trend * t
            + effect
            + 1.5 * next(shocks) * growth ** max(t + 4 - length, 0)
        )
    size = 4 + bool(lagged)
    return rows_to_panel(np.column_stack([*y[-size:], *x[-size:], *[z] * size]), "yxz")


def assert_truth_or_refusal(effects, initial, slope, method):
    formula, panel = "y ~ L(y) + z" + " + x" * bool(slope), population(effects, initial, slope)
    options = {"effects": effects, "initial": initial, "method": method, "equal_variances": True}
    tied = initial == "stationary" and not slope
    if (method == "sgmm" and tied) or (
        method == "root" and (tied or (initial, effects) == ("stationary", "random"))
    ):
        with pytest.raises(jp.ModelError, match=r"is not defined here: .*the lag's coefficient"):
            jp.dynamic_panel(formula, panel, **options)
        return
    fit = jp.dynamic_panel(formula, panel, **options)
    truth = {"L1.y": 0.4, **({"x": slope} if slope else {})}
    truth |= {"z": 0.7, "Intercept": 2.0} if effects == "random" else {}
    assert fit.converged
    assert fit.params.to_dict() == pytest.approx(truth, abs=1e-6)
    if method == "qml":
        assert fit.nuisance.estimate["error_variance"] == pytest.approx(2.25)
        assert abs(fit.criterion) < 1e-10


@pytest.mark.parametrize(("effects", "initial", "slope", "method"), HALF)
@pytest.mark.slow
def test_population_moments_return_the_truth_or_the_method_is_refused(
    effects, initial, slope, method
):
    assert_truth_or_refusal(effects, initial, slope, method)


@pytest.mark.parametrize(
    ("effects", "initial", "slope"),
    [
        ("fixed", "free", 0.0),
        ("fixed", "free", 1.5),
        ("random", "free", 1.5),
        pytest.param("fixed", "stationary", 0.0, marks=pytest.mark.slow),
        pytest.param("random", "stationary", 0.0, marks=pytest.mark.slow),
    ],
)
def test_a_growing_variance_is_estimated_and_biases_nothing(effects, initial, slope):
    formula = "y ~ L(y) + z" + " + x" * bool(slope)
    panel = population(effects, initial, slope, growth=1.2)
    fit = jp.dynamic_panel(formula, panel, effects=effects, initial=initial)
    assert fit.params["L1.y"] == pytest.approx(0.4, abs=1e-6)
    variances = fit.nuisance.estimate.filter(like="error_variance[")
    assert_allclose(variances, 2.25 * 1.44 ** np.arange(1, 4), rtol=1e-6)
    assert abs(fit.criterion) < 1e-10


def test_three_periods_without_a_regressor_need_equal_variances():
    frame = population("fixed", "free", 0.0).frame
    panel = jp.Panel(frame[frame.period < frame.period.max()], "unit", "period")
    fit = jp.dynamic_panel("y ~ L(y) + z", panel)
    assert fit.params["L1.y"] == pytest.approx(0.4, abs=1e-6)
    assert "equal: these data cannot tell them apart" in str(fit.summary())


@pytest.mark.slow
def test_the_first_estimate_is_precise_when_the_outcome_is_persistent():
    design = Design(gamma=0.9, regressor="random")
    options = {"effects": "random", "method": "root"}
    fits = [jp.dynamic_panel("y ~ L(y) + x", design(seed), **options) for seed in range(30)]
    # The paper's table S.15 has 0.028. With the changes in x as the instruments it is over 0.1.
    assert np.ptp(np.quantile([fit.params["L1.y"] for fit in fits], [0.1, 0.9])) < 0.05


@pytest.mark.parametrize(("effects", "method"), [("fixed", "gmm"), ("random", "qml")])
@pytest.mark.slow
def test_time_effects_and_a_lagged_regressor(effects, method):
    panel = population(effects, "free", 1.5, trend=0.6, lagged=-0.5)
    fit = jp.dynamic_panel(
        "y ~ L(y) + x + L(x) + z", panel, effects=effects, method=method, time_effects=True
    )
    assert_allclose(fit.params[:3], [0.4, 1.5, -0.5], atol=1e-6)
    assert fit.long_run().params["x"] == pytest.approx(1 / 0.6)
    # The lag of x costs period 1, period 2 is the initial one, and period 3 is the base.
    effects = fit.nuisance.filter(regex=r"^period|^Intercept", axis=0)
    truth = {"period[4]": 0.6, "period[5]": 1.2} | ({"Intercept": 3.2} if method == "qml" else {})
    assert effects.estimate.to_dict() == pytest.approx(truth, abs=1e-6)
    means = fit.residuals().groupby("period").mean()
    assert (list(means.index), np.ptp(means)) == ([3, 4, 5], pytest.approx(0, abs=1e-6))


def test_time_effects_and_the_likelihood_equal_plain_numpy():
    panel = population("random", "free", 1.5, trend=0.6, lagged=-0.5)
    fit = jp.dynamic_panel("y ~ L(y) + x + L(x) + z", panel, effects="random", time_effects=True)
    # The moments are exact, so the model fits as well as a regression of each y on all of x and z.
    y, x = panel_to_rows(panel, "y")[:, 1:], panel_to_rows(panel, "xz")[:, :6]
    x = np.column_stack([np.ones(250), x])
    residuals = y - x @ np.linalg.lstsq(x, y)[0]
    loglik = multivariate_normal(cov=np.cov(residuals.T, bias=True)).logpdf(residuals).sum()
    assert record_of(fit).likelihood[:2] == (pytest.approx(loglik), 20)

    # The variance of a change in the mean error, and what the slopes add to it.
    changes = np.diff(panel_to_rows(panel, "yx").mean(axis=0))[[1, 7, 6]]
    plain = jp.dynamic_panel(
        "y ~ L(y) + x + L(x) + z", panel, effects="random", time_effects=True, cov_type="unadjusted"
    )
    variance = 2 * 2.25 / 250 + changes @ plain.cov.to_numpy()[:3, :3] @ changes
    assert plain.nuisance.std_error["period[4]"] == pytest.approx(variance**0.5)


@pytest.mark.parametrize(("effects", "slope"), [("fixed", 0.0), ("random", 0.0), ("random", 1.5)])
def test_the_stationarity_test_is_zero_only_in_a_stationary_population(effects, slope):
    formula = "y ~ L(y) + z" + " + x" * bool(slope)
    tests = [
        jp.dynamic_panel(formula, population(effects, i, slope), effects=effects).tests
        for i in ("stationary", "free")
    ]
    assert tests[0]["stationarity"].stat < 1e-8 < 0.05 < tests[1]["stationarity"].stat


def test_the_random_effects_test_is_zero_only_with_random_effects():
    tests = [
        jp.dynamic_panel("y ~ L(y) + z + x", population(e, "free", 1.5)).tests
        for e in ("random", "fixed")
    ]
    assert tests[0]["random_effects"].stat < 1e-8
    assert tests[1]["random_effects"].pvalue < 1e-4
    assert "restricts nothing" in tests[0]["stationarity"].reason
    assert "it takes 5 periods" in tests[1]["serial_correlation"].reason


def test_the_random_effects_test_is_walds_for_the_mean_as_a_regressor():
    frame = Design(n_units=250, n_periods=3, regressor="fixed", distribution="exponential")(0).frame
    later = frame[frame.period > frame.period.min()]
    panel = jp.Panel(
        frame.join(later.groupby("unit").x.mean().rename("z"), "unit"), "unit", "period"
    )
    wider = jp.dynamic_panel("y ~ L(y) + x + z", panel, effects="random")
    test = jp.dynamic_panel("y ~ L(y) + x", panel).tests["random_effects"]
    assert test.stat == pytest.approx(wider.test("z = 0", method="wald").stat, rel=1e-6)


def test_a_further_regressor_compiles_nothing():
    frame = Design(n_units=250, n_periods=3, regressor="fixed")(0).frame
    frame["w"] = np.random.default_rng(0).normal(size=len(frame))
    panel = jp.Panel(frame, "unit", "period")
    jp.dynamic_panel("y ~ L(y) + x", panel).summary()
    with compilations() as compiled:
        jp.dynamic_panel("y ~ L(y) + x + w", panel).summary()
    assert compiled == []


@pytest.mark.slow
def test_intervals_and_tests_hold_with_skewed_errors_and_gaps():
    design = Design(n_units=2000, n_periods=4, regressor="random", distribution="exponential")

    def with_gaps(seed):
        frame = design(seed).frame
        return jp.Panel(
            frame[np.random.default_rng(seed).random(len(frame)) > 0.1], "unit", "period"
        )

    def estimator(panel):
        return jp.dynamic_panel("y ~ L(y) + x", panel, effects="random", starts=2)

    study = jp.monte_carlo(
        with_gaps, estimator, truth=design.truth, replications=250, progress=False
    )
    assert_allclose(study.table.coverage, 0.95, atol=0.048)
    assert_allclose(study.tests.rejection, 0.05, atol=0.048)
    assert list(study.tests.index) == [
        "overidentification",
        "random_effects",
        "stationarity",
        "serial_correlation",
    ]


@pytest.mark.parametrize("sign", [-1, 0, 1])
def test_serial_correlation_is_found_with_its_sign_and_a_changing_variance_is_not_it(sign):
    shocks, x = with_covariance(np.eye(50), 250).T.reshape(2, 25, 250)
    shocks[-2] *= 2
    y = 3 * x + shocks + 0.6 * sign * np.roll(shocks, 1, axis=0)
    for t in range(1, 25):
        y[t] += 0.4 * y[t - 1]
    panel = rows_to_panel(np.vstack([y[-5:], x[-5:], *[x[:1]] * 5]).T, "yxz")
    test = jp.dynamic_panel("y ~ L(y) + z + x", panel).tests["serial_correlation"]
    assert (np.sign(round(test.stat, 5)), test.pvalue < 0.05) == (sign, bool(sign))


def test_a_subset_of_periods_takes_its_initial_value_from_outside():
    frame = population("fixed", "free", 1.5, lagged=0.5).frame
    fit = jp.dynamic_panel(
        "y ~ L(y) + z + x", jp.Panel(frame, "unit", "period"), subset="period > 2"
    )
    cut = jp.dynamic_panel("y ~ L(y) + z + x", jp.Panel(frame[frame.period > 1], "unit", "period"))
    assert_allclose(fit.tidy(), cut.tidy(), rtol=1e-7)
    assert fit.dropped.rows.sum() == 250


def test_both_modes_are_reported_and_the_bound_removes_one():
    panel = Design(n_units=20_000, n_periods=3, gamma=0.5)(seed=0)
    free = jp.dynamic_panel("y ~ L(y)", panel, admissible=False)
    assert len(free.optima) == 2
    assert free.params["L1.y"] == pytest.approx(0.5, abs=0.05)
    assert free.optima["initial_ratio"][1] < 1
    assert free.optima["L1.y"][1] == pytest.approx(1.0, abs=0.1)
    assert (jp.dynamic_panel("y ~ L(y)", panel).optima["initial_ratio"] >= 1).all()


@pytest.mark.slow
def test_a_quadratic_without_a_real_root_says_what_stands_in():
    panels = (Design(n_units=50, n_periods=3, gamma=0.5)(seed) for seed in range(200))
    panel = next(
        p
        for p in panels
        if "no real root" in " ".join(jp.dynamic_panel("y ~ L(y)", p, method="root").notes)
    )
    frame = panel.frame
    centred = jp.Panel(
        frame.assign(y=frame.y - frame.groupby("period").y.transform("mean")), "unit", "period"
    )
    expected = jp.arellano_bond("y ~ L(y)", centred, gmm={"y": (2, 3)}, steps=1)
    assert_allclose(jp.dynamic_panel("y ~ L(y)", panel, method="root").params, expected.params)


def test_corrected_lsdv_equals_plain_numpy():
    panel = Design(n_periods=3)(seed=0)
    y = panel_to_rows(panel, "y")
    now, lag = (block - block.mean(axis=1, keepdims=True) for block in (y[:, 1:], y[:, :-1]))
    within = (now * lag).sum() / (lag**2).sum()
    assert jp.dynamic_panel("y ~ L(y)", panel, method="lsdv").params.item() == pytest.approx(
        within + (1 + within) / 3
    )


@pytest.mark.parametrize(
    ("method", "weight"), [("qml", "normal"), ("gmm", "sample"), ("md", "normal")]
)
@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_standard_errors_and_the_test(method, weight):
    panel = Design(n_units=3000, n_periods=3, regressor="fixed", distribution="exponential")(seed=0)
    fit = jp.dynamic_panel("y ~ L(y) + x", panel, method=method, weight=weight)
    resampled = fit.bootstrap(399, progress=False)
    assert_allclose(resampled.std_errors, fit.std_errors, rtol=0.13)
    pvalues = [each.tests["overidentification"].pvalue for each in (fit, resampled)]
    assert pvalues[0] == pytest.approx(pvalues[1], abs=0.12)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {}, r"needs the first lag of the outcome, L\(y\)"),
        ("y ~ L(y) + L(y, 2)", {}, "use arellano_bond"),
        ("y ~ L(y)", {"method": "gmm", "align": "unit"}, "align must be one of 'auto', 'calendar'"),
        ("y ~ L(y)", {"align": "unit", "subset": "period == 3"}, "order condition"),
        ("y ~ L(y)", {"align": "calendar", "subset": "period > 1 + unit % 2"}, 'align="unit"'),
        ("y ~ L(y)", {"method": "lsdv", "effects": "random"}, "fixed-effects estimator"),
        ("y ~ L(y)", {"method": "md", "cov_type": "expected"}, "one of 'robust'"),
    ],
)
def test_a_bad_call_names_the_cause(formula, options, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        jp.dynamic_panel(formula, Design(n_periods=3, regressor="fixed")(0), **options)


def test_a_product_with_one_lagged_factor_is_a_variable_of_its_own():
    frame = Design(n_units=500, n_periods=4, regressor="fixed")(0).frame
    frame["w"] = np.random.default_rng(0).normal(size=len(frame))
    frame["mixed"] = frame.groupby("unit").x.shift() * frame.w
    panel = jp.Panel(frame, "unit", "period")
    ours, stored = (
        jp.dynamic_panel(f"y ~ L(y) + x:w + {term}", panel, starts=1)
        for term in ("L(x):w", "mixed")
    )
    assert_allclose(ours.params, stored.params, rtol=1e-7)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("L(y):x", "not strictly exogenous"),
        ("I(L(y) ** 2)", "not strictly exogenous"),
    ],
)
def test_regressors_outside_the_model_are_refused_with_the_remedy(term, message):
    panel = Design(n_units=500, n_periods=4, regressor="fixed")(0)
    with pytest.raises(jp.JaxpanelError, match=f"{message}.* arellano_bond"):
        jp.dynamic_panel(f"y ~ L(y) + {term}", panel)
