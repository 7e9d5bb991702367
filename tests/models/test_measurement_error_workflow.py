import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from tests.helpers import compilations
from tests.models.test_custom import START, TRUTH, earnings
from tests.models.test_measurement_error import everything, population_panel, true_values

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
Design = jp.simulate.MeasurementErrorDesign


def estimate(panel, **options):
    return jp.measurement_error("y ~ x + w", panel, mismeasured="x", **options)


@pytest.mark.slow
def test_em_undoes_selection_on_observed_values_and_its_intervals_cover():
    def estimator(rows):
        return jp.fit_covariance(earnings, rows, START, starts=1)

    def normal(seed):
        rows = np.random.default_rng(seed).multivariate_normal(np.zeros(5), earnings(TRUTH), 3000)
        return np.where((rows[:, 1:2] > 0.8) & (np.arange(5) > 1), np.nan, rows)

    study = jp.monte_carlo(normal, estimator, replications=300, truth=TRUTH, progress=False)
    assert_allclose(study.table.coverage, 0.95, atol=0.044)
    assert study.tests.rejection["overidentification"] < 0.095
    complete = normal(0)[~np.isnan(normal(0)).any(axis=1)]
    assert estimator(complete).tests["overidentification"].pvalue < 1e-6


def test_downweighting_resists_outliers():
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(5), earnings(TRUTH), 3000)
    rows[:15, 2] = 100
    plain, robust = (
        jp.fit_covariance(earnings, rows, START, downweight=w, starts=1) for w in (0, 0.15)
    )
    assert_allclose(robust.params, list(TRUTH.values()), atol=0.1)
    assert plain.params["transitory"] > 5
    with compilations() as compiled:
        milder = jp.fit_covariance(earnings, rows, START, downweight=0.05, starts=1)
    assert compiled == []
    assert milder.criterion != robust.criterion
    for kind in ("covariances", "residuals"):
        assert robust.plot(kind).get_suptitle().endswith("outliers downweighted (downweight=0.15)")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda f: f[(f.period != 1) | (f.unit > 500)].query("period != 5 or unit <= 500"),
            {},
            r"both y\[1\] and y\[5\]",
        ),
        (lambda f: f.iloc[1:].assign(w=2 * f.x), {}, r"w\[1\] is collinear with x\[1\]"),
        (lambda f: f.iloc[1:], {"cov_type": "unadjusted"}, "ignores the first stage"),
        (lambda f: f, {"downweight": 15}, "share from 0"),
        (lambda f: f, {"breaks": 1}, "one of 2, 3, 4, 5"),
    ],
)
def test_bad_input_names_the_cause(change, options, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        estimate(jp.Panel(change(Design(n_periods=5)(0).frame), "unit", "period"), **options)


def test_population_covariances_return_the_break():
    design = Design(n_periods=5, break_size=0.3)
    fit = estimate(population_panel(design, "yxw"), breaks=3)
    assert everything(fit) == pytest.approx(true_values(design, fit), abs=1e-6)
    by_hand = fit.wald("x[1:2] = x[3:5], w[1:2] = w[3:5]")
    assert (fit.tests["no_break"].stat, fit.tests["no_break"].df) == (
        pytest.approx(by_hand.stat),
        2,
    )
    assert by_hand.pvalue < 1e-6


def test_other_orders_and_dates_compile_nothing():
    panel = population_panel(Design(n_periods=5, break_size=0.3), "yxw")
    true = estimate(panel, breaks=3, starts=4)
    with compilations() as compiled:
        wrong = estimate(panel, breaks=4, noise_arma=(2, 0), starts=4)
    assert compiled == []
    assert true.criterion < 1e-12 < 1e-3 < wrong.criterion


def test_a_spare_break_gives_equal_slopes():
    fit = estimate(population_panel(Design(n_periods=5, break_size=0.3), "yxw"), breaks=[4, 3])
    assert list(fit.params.index[:3]) == ["x[1:2]", "x[3:3]", "x[4:5]"]
    assert_allclose(fit.params, [1, 1.3, 1.3, 0.5, 0.8, 0.8], atol=1e-6)
    assert fit.tests["no_break"].df == 4


@pytest.mark.slow
def test_bic_finds_the_orders_and_the_date():
    panel = Design(n_units=200_000, n_periods=5, break_size=0.3, distribution="normal")(seed=0)
    orders = {"error_arma": [(0, 1), (1, 0)], "noise_arma": [(1, 0), (1, 1), (1, 2), (3, 3)]}
    fit = estimate(panel, breaks="bic", starts=6, progress=False, **orders)
    table = fit.tables["candidates"]
    assert len(table) == 2 * 4 * 3
    assert table.iloc[0, :3].tolist() == [(1, 0), (1, 1), ("3",)]
    assert table.note.str.contains("need at least 7 periods").sum() == 6
    test = fit.tests["overidentification"]
    assert table.bic[0] == pytest.approx(test.stat - test.df * np.log(200_000))
    unbroken = table[
        (table.error_arma == (1, 0)) & (table.noise_arma == (1, 1)) & (table.breaks == ())
    ]
    assert unbroken.criterion.item() == pytest.approx(estimate(panel).criterion)


def test_the_variance_decomposition_and_the_plot_show_the_population():
    design = Design(n_periods=5)
    fit = estimate(population_panel(design, "yxw"))
    table, shock = (
        fit.tables["variance_decomposition"].loc["x"],
        design.truth["x.noise_variance[1]"],
    )
    noise = shock * np.cumsum(np.square([1, 0.6, 0.6 * 0.4, 0.6 * 0.16]))
    observed = np.diag(design.covariance)[5:9]
    true = observed - noise - 2 * 0.3 * shock
    expected = [
        observed,
        observed,
        true,
        noise,
        np.full(4, 0.3 * shock),
        0.3 * shock / np.sqrt(true * noise),
    ]
    assert_allclose(table.T, expected, rtol=1e-6)
    figure = fit.plot("covariances")
    figure.savefig(io.BytesIO())
    assert_allclose(figure.axes[1].lines[2].get_ydata(), np.diagonal(design.covariance, 1)[5:9])


def test_weak_identification_is_named_when_the_wald_interval_misleads():
    flagged = []
    for seed in range(12):
        fit = estimate(Design(n_units=300, n_periods=5)(seed), starts=8)
        if any("x is weakly identified" in note for note in fit.notes):
            wald, criterion = (fit.conf_int(method=m).loc["x"] for m in ("wald", "criterion"))
            flagged.append(criterion.lower < wald.lower or criterion.upper > wald.upper)
    assert fit.conf_int().equals(fit.conf_int(method="criterion"))
    assert flagged
    assert all(flagged)
    assert estimate(Design(n_units=200_000, n_periods=5)(0)).notes == ()
