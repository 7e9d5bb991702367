import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxpanel as jp
from tests.helpers import quietly

Design = jp.simulate.AutoregressiveDesign
MODEL = {"gmm": {"y": (2, None)}, "iv": ["x"]}


def with_gaps(n_units=400):
    frame = Design(n_units=n_units, n_periods=6)(seed=0).frame
    frame = frame[np.random.default_rng(0).random(len(frame)) > 0.1]
    return jp.Panel(frame.assign(z=frame.x + np.sin(frame.index)), "unit", "period")


def dense(panel):
    """System GMM on orthogonal deviations, one matrix for each unit.

    The instruments are lags 2 and 3 of y (columns 0 to 6), the lagged change of y for the levels
    (7 to 10), z, and the constant.
    """
    wide = panel.frame.pivot(index="unit", columns="period")
    units = []
    for y, x, z in zip(*(wide[name].to_numpy() for name in "yxz"), strict=True):
        levels = np.column_stack([y, np.r_[np.nan, y[:-1]], x, np.ones(6), z])
        have, operator = np.flatnonzero(~np.isnan(levels).any(axis=1)), np.zeros((12, 6))
        instruments = np.zeros((12, 13))
        for t in have:
            operator[6 + t, t] = 1
            if t >= 2:
                instruments[6 + t, 5 + t] = y[t - 1] - y[t - 2]
            if len(later := have[have > t]):
                operator[t + 1, later], operator[t + 1, t] = -1 / len(later), 1
                operator[t + 1] /= np.linalg.norm(operator[t + 1])
                instruments[t + 1, t - 1] = y[t - 1]
                if t >= 2:
                    instruments[t + 1, t + 2] = y[t - 2]
        rows = operator @ np.nan_to_num(levels)
        instruments[:, 11:] = rows[:, [4, 3]]
        units.append((np.nan_to_num(instruments), rows[:, :4]))
    full = np.eye(12, 6, -6)
    for t in range(5):
        full[t + 1, t:] = np.r_[5 - t, -np.ones(5 - t)] / np.sqrt((5 - t) * (6 - t))
    products = np.array([z.T @ rows for z, rows in units])
    return products, np.array([z.T @ full @ full.T @ z for z, _ in units])


def step(products, variance):
    total, weight = products.sum(axis=0), np.linalg.inv(variance)
    bread = np.linalg.inv(total[:, 1:].T @ weight @ total[:, 1:])
    theta = bread @ total[:, 1:].T @ weight @ total[:, 0]
    return theta, bread, total @ np.r_[1, -theta] @ weight @ total @ np.r_[1, -theta]


def spread(products, theta):
    return (products @ np.r_[1, -theta]).T @ (products @ np.r_[1, -theta])


@pytest.mark.parametrize("steps", [2, "iterated"])
def test_system_gmm_with_gaps_equals_dense_numpy(steps):
    panel = with_gaps()
    with quietly():
        fit = jp.arellano_bond(
            "y ~ L(y) + x",
            panel,
            gmm={"y": (2, 3)},
            iv=["z"],
            system=True,
            transform="orthogonal",
            steps=steps,
        )
    products, terms = dense(panel)
    first = terms.sum(axis=0)
    anchor, bread, _ = step(products, first)
    mapping = bread @ products.sum(axis=0)[:, 1:].T @ np.linalg.inv(first)
    robust = mapping @ spread(products, anchor) @ mapping.T
    for _ in range(100 * (steps == "iterated")):
        anchor = step(products, spread(products, anchor))[0]
    theta, plain, j = step(products, spread(products, anchor))

    moves = [
        [step(products, spread(products, anchor + s * h))[0] for s in (1, -1)]
        for h in 1e-5 * np.eye(3)
    ]
    d = np.array([up - down for up, down in moves]).T / 2e-5
    feedback = np.linalg.inv(np.eye(3) - d)
    corrected = (
        plain + d @ plain + plain @ d.T + d @ robust @ d.T
        if steps == 2
        else feedback @ plain @ feedback.T
    )
    assert list(fit.params.index) == ["L1.y", "x", "Intercept"]
    assert_allclose(fit.params, theta, rtol=1e-7)
    assert_allclose(fit.cov, corrected, rtol=1e-5)
    assert fit.tests["overidentification"].stat == pytest.approx(j)

    rest = [*range(7), 11, 12]
    smaller = step(products[:, rest], spread(products, anchor)[np.ix_(rest, rest)])[2]
    levels = fit.tests["difference_in_hansen.levels"]
    assert (levels.stat, levels.df) == (pytest.approx(j - smaller), 4)
    assert "do not identify" in fit.tests["difference_in_hansen.y"].reason


DENSE = {"gmm": {"y": (2, 3)}, "iv": ["z"], "system": True, "transform": "orthogonal"}


@pytest.mark.slow
def test_continuous_updating_equals_dense_numpy():
    products = dense(panel := with_gaps())[0]

    def criterion(theta):
        mean = products.sum(axis=0) @ np.r_[1, -theta]
        return mean @ np.linalg.solve(spread(products, theta), mean)

    lowest = minimize(criterion, np.zeros(3), method="Nelder-Mead", tol=1e-10)
    with quietly():
        fit = jp.arellano_bond("y ~ L(y) + x", panel, steps="cue", **DENSE)
    assert_allclose(fit.params, lowest.x, atol=1e-5)
    assert fit.tests["overidentification"].stat == pytest.approx(lowest.fun)


@pytest.mark.parametrize("steps", [1, 2])
def test_doubly_corrected_errors_are_the_derivatives_in_the_units_weights(steps):
    products, terms = dense(panel := with_gaps())

    def estimate(weights):
        weighted = products * weights[:, None, None]
        theta = step(weighted, np.tensordot(weights, terms, 1))[0]
        moments = products @ np.r_[1, -theta]
        return theta if steps == 1 else step(weighted, moments.T * weights @ moments)[0]

    moves = 1e-4 * np.eye(len(products))
    slopes = np.array([estimate(1 + move) - estimate(1 - move) for move in moves]) / 2e-4
    with quietly():
        fit = jp.arellano_bond(
            "y ~ L(y) + x", panel, steps=steps, cov_type="doubly-corrected", **DENSE
        )
    assert_allclose(fit.cov, slopes.T @ slopes, rtol=1e-5)
    assert fit.cov_type == "doubly-corrected"


@pytest.mark.slow
def test_nonlinear_moments_hold_with_gaps_and_do_not_depend_on_units_or_origins():
    frame = with_gaps(4000).frame
    options = MODEL | {"nonlinear": "homoskedastic", "transform": "orthogonal", "starts": 2}
    options |= {"gmm": {"I(y - L(y))": (2, 3)}}
    with quietly():
        fit, moved = (
            jp.arellano_bond("y ~ L(y) + x", jp.Panel(each, "unit", "period"), **options)
            for each in (frame, frame.assign(y=1000 * frame.y + 5e4, x=1000 * frame.x - 7e3))
        )
    assert_allclose(moved.tidy(), fit.tidy(), rtol=1e-5, atol=1e-12)
    assert (np.abs(fit.params - [0.5, 1]) < 3 * fit.std_errors).all()
    assert fit.tests["difference_in_hansen.homoskedasticity"].pvalue > 0.01
    assert fit.tests["difference_in_hansen.nonlinear"].pvalue > 0.01


def test_noise_as_an_instrument_is_not_accepted_in_silence():
    frame = Design(n_periods=6)(0).frame
    frame["noise"] = np.random.default_rng(1).normal(size=len(frame))
    panel = jp.Panel(frame, "unit", "period")
    with pytest.warns(jp.IdentificationWarning, match="not shown to identify"):
        fit = jp.arellano_bond("y ~ L(y) + x", panel, gmm={"noise": (2, None)}, iv=["x"])
    assert fit.tests["underidentification"].df == 10
    assert jp.arellano_bond("y ~ L(y) + x", panel, **MODEL).tests["underidentification"].stat > 100


def test_higher_orders_and_the_selection_criteria_are_saved(tmp_path):
    fit = jp.arellano_bond("y ~ L(y) + x", Design(n_periods=6)(0), ar_tests=4, small=True, **MODEL)
    plain = jp.arellano_bond("y ~ L(y) + x", Design(n_periods=6)(0), **MODEL)
    fit.save(tmp_path / "fit.json")
    loaded, hansen = jp.load(tmp_path / "fit.json"), plain.tests["overidentification"]
    assert str(loaded) == str(fit)
    assert_allclose(loaded.cov, plain.cov * 3999 / 3998 * 1000 / 999)
    assert loaded.tests["ar2"].stat == pytest.approx(plain.tests["ar2"].stat)
    assert abs(loaded.tests["ar3"].stat) < 3
    assert "4 periods apart" in loaded.tests["ar4"].reason
    bic = loaded.tables["andrews_lu"].value["bic"]
    assert bic == pytest.approx(hansen.stat - hansen.df * np.log(1000))


def test_a_subset_picks_equations_and_leaves_lags_and_instruments():
    frame = Design(n_periods=6)(0).frame
    panel = jp.Panel(frame.assign(late=frame.x.where(frame.period > 3)), "unit", "period")
    fit = jp.arellano_bond("y ~ L(y) + x", panel, subset="period >= 5", **MODEL)
    # Without the instrument before period 4, the differences begin in period 5 as well.
    same = jp.arellano_bond("y ~ L(y) + x", panel, gmm=MODEL["gmm"], iv=["late"])
    assert_allclose(fit.tidy(), same.tidy())
    assert (fit.nobs, fit.n_moments) == (2000, 8)


def test_differences_and_deviations_agree_on_a_balanced_panel():
    """Arellano and Bover's invariance holds when all lags are instruments."""
    panel, options = Design(n_periods=6)(0), {"gmm": {"y": (2, None), "x": (1, None)}}
    fits = [
        jp.arellano_bond("y ~ L(y) + x", panel, transform=t, **options)
        for t in ("difference", "orthogonal")
    ]
    assert_allclose(fits[0].tidy(), fits[1].tidy(), rtol=1e-7)
    assert fits[0].tests["ar2"].stat == pytest.approx(fits[1].tests["ar2"].stat)


@pytest.mark.parametrize(
    "options", [{}, {"system": True, "gmm": {"y": (2, None), "x": (0, 1)}, "iv": []}]
)
@pytest.mark.slow
def test_intervals_cover_and_the_tests_have_their_size(options):
    def estimator(panel):
        return jp.arellano_bond("y ~ L(y) + x", panel, **MODEL | options)

    study = jp.monte_carlo(Design(n_periods=6), estimator, replications=300, progress=False)
    assert_allclose(study.table.coverage, 0.95, atol=0.044)
    rates = study.tests.rejection.dropna().drop(["ar1", "sargan"])
    rates = rates[~rates.index.str.startswith("underidentification")]
    assert_allclose(rates, 0.05, atol=0.044)
    assert study.tests.rejection["ar1"] == 1


def test_long_run_effects_sum_the_lags_and_follow_the_bootstrap():
    fit = jp.arellano_bond(
        "y ~ L(y) + L(y, 2) + x + L(x)",
        Design(n_periods=6)(0),
        gmm={"y": (2, None)},
        iv=["x", "L(x)"],
    )
    resampled = fit.bootstrap(49, progress=False)
    draws = resampled.draws
    assert_allclose(
        resampled.long_run().draws["x"],
        (draws["x"] + draws["L1.x"]) / (1 - draws["L1.y"] - draws["L2.y"]),
    )
    assert fit.conf_int(method="criterion").equals(fit.conf_int())
    assert fit.profile("x", fit.conf_int().upper["x"]).statistic.item() == pytest.approx(3.841459)


def test_explosive_dynamics_have_no_long_run():
    frame = Design(n_periods=6)(0).frame
    panel = jp.Panel(frame.assign(y=frame.y + frame.unit % 7 * 2.0**frame.period), "unit", "period")
    with pytest.raises(jp.ModelError, match="no long run"):
        jp.arellano_bond("y ~ L(y) + x", panel, **MODEL).long_run()


def test_more_instruments_than_units_are_counted_and_collapsing_is_suggested():
    panel = Design(n_units=30, n_periods=12)(0)
    with pytest.warns(jp.DataWarning, match="56 instruments for 30 units.*singular.*collapse=True"):
        fit = jp.arellano_bond("y ~ L(y) + x", panel, **MODEL)
    assert "singular" in fit.tests["difference_in_hansen.iv"].reason
    assert jp.arellano_bond("y ~ L(y) + x", panel, collapse=True, **MODEL).n_moments == 11


def test_sixty_periods_with_all_lags_fit_when_collapsed():
    fit = jp.arellano_bond(
        "y ~ L(y) + x", Design(n_units=250, n_periods=60)(0), collapse=True, **MODEL
    )
    assert fit.n_moments == 59
    assert (np.abs(fit.params - [0.5, 1]) < 4 * fit.std_errors).all()


def test_redundant_instruments_do_not_count():
    panel = Design(n_periods=6)(0)
    fit = jp.arellano_bond(
        "y ~ L(y) + x", panel, gmm={"y": (2, None), "L(y)": (1, 1)}, iv=["x", "I(2 * x)"]
    )
    assert_allclose(fit.tidy(), jp.arellano_bond("y ~ L(y) + x", panel, **MODEL).tidy())
    assert "11, and 5 redundant" in str(fit.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gmm": ["y"]}, "must be a dict"),
        ({"gmm": {"y": 2}}, "must be a pair"),
        ({"gmm": {"y": (4, 2)}}, "comes after its last"),
        ({"gmm": {"yy": (2, 4)}}, "Did you mean 'y'"),
        ({"gmm": {"y": (9, None)}}, "1 instruments for 2 parameters"),
        ({"iv": {"x": "level"}}, "need system=True"),
        ({"iv": {"x": "diff"}}, "one of 'both', 'transformed', 'untransformed'"),
        ({"gmm": {"y": (2, 3, "diff")}}, "one of 'both', 'transformed', not"),
        ({"collapse": ["x"]}, "'x' is not among those: y"),
        ({"zero_missing": "y"}, "'y' is not among those: x"),
        ({"first_step": "xtdpdgmm"}, "one of 'full', 'blocks', '2sls', not"),
        ({"nonlinear": True}, "one of None, 'uncorrelated'"),
        ({"subset": "period > 9"}, "No row satisfies"),
        ({"time_effects": "level"}, "one of False, True"),
        ({"steps": 3}, "one of 1, 2, 'iterated'"),
        ({"steps": 1, "cov_type": "unadjusted"}, "would be wrong here"),
    ],
)
def test_a_bad_option_names_the_cause(options, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        jp.arellano_bond("y ~ L(y) + x", Design(n_periods=6)(0), **MODEL | options)


def test_an_instrument_that_gives_no_moment_is_named():
    panel = Design(n_units=400, n_periods=6)(seed=0)
    with pytest.warns(jp.DataWarning, match="instrument unit, I\\(x\\) gives no moment"):
        fit = jp.arellano_bond(
            "y ~ L(y) + x",
            panel,
            gmm={"y": (2, None), "I(x)": (9, 9)},
            iv=pd.Index(["x", "unit"]),
            steps=np.int64(2),
        )
    assert fit.n_moments == 11
    with quietly():
        assert_allclose(
            fit.bootstrap(5, progress=False).conf_int(method="criterion"), fit.conf_int()
        )
