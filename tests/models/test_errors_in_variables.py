from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from benchmarks.numpy_logcf import Criterion
from tests.estimators import skewed_example
from tests.helpers import assert_coverage, compilations, quietly

Design = jp.simulate.ErrorsInVariablesDesign
BOTH = ["x1", "x2"]


def estimate(frame, **options):
    return jp.errors_in_variables("y ~ x1 + x2", frame, mismeasured=BOTH, **options)


def population(true_values, noise):
    """Every combination of the true regressors and the errors, which makes them independent."""
    rows = np.array([np.r_[f, u, v] for f, u, v in product(true_values, noise, [-1.0, 0.2, 0.8])])
    frame = pd.DataFrame(rows[:, :2] + rows[:, 2:4], columns=BOTH)
    return frame.assign(y=3 + rows[:, :2] @ [0.7, -1.2] + rows[:, 4])


SKEWED = np.random.default_rng(0).exponential(size=(30, 2)) @ [[1, 0.5], [0, 1]]
INDEPENDENT = list(product([-0.3, -0.3, 0.6], [-0.2, -0.2, 0.4]))
DEPENDENT = [(-0.3, -0.2), (-0.3, 0.1), (0.6, 0.1)] * 3


@pytest.mark.parametrize(
    ("options", "noise"),
    [
        ({}, INDEPENDENT),
        ({"order": 3}, INDEPENDENT),
        ({"method": "cumulant", "order": 5}, INDEPENDENT),
        ({"correlated_errors": True}, DEPENDENT),
    ],
    ids=str,
)
def test_population_data_return_the_truth(options, noise):
    frame = population(SKEWED, noise)
    with quietly():
        fit = estimate(frame, **options)
    assert_allclose(fit.params, [0.7, -1.2, 3.0], rtol=1e-6)
    shares = [
        np.var(SKEWED @ [0.7, -1.2]) / np.var(frame.y),
        *SKEWED.var(axis=0) / frame[BOTH].var(ddof=0),
    ]
    assert_allclose(fit.nuisance.estimate, shares[: 3 if noise is INDEPENDENT else 1], rtol=1e-6)


def test_ignoring_correlated_errors_misses_the_truth():
    with quietly():
        assert abs(estimate(population(SKEWED, DEPENDENT)).params["x1"] - 0.7) > 1e-4


@pytest.mark.parametrize("weight", ["standardised", "paper"])
def test_the_estimate_minimises_the_papers_criterion(weight):
    frame = Design()(0) * [1.0, 2.0, 0.5]
    fit = estimate(frame, weight=weight, bandwidth=0.5)
    criterion = Criterion(frame[[*BOTH, "y"]].to_numpy(), 0.5, weight == "standardised")
    beta, value = criterion.minimise([[0.3, 1.5]], 1e-14)
    assert_allclose([*fit.params[BOTH], fit.criterion], [*beta, value], rtol=1e-6)


def test_intervals_cover_and_the_fit_test_has_its_size():
    with quietly():
        fits = [
            estimate(Design(distribution="chi2", noise_variance=0.5)(s), starts=2)
            for s in range(150)
        ]
    every = [pd.concat([fit.tidy()[["estimate", "std_error"]], fit.nuisance]) for fit in fits]
    values, errors = np.transpose(every, (2, 0, 1))
    assert_coverage(values, errors, [1, 1, 0, 6 / 7, 0.8, 0.8])
    assert np.mean([fit.tests["overidentification"].pvalue < 0.05 for fit in fits]) < 0.11


def test_symmetric_regressors_are_warned_of_and_the_remedy_works():
    frame = Design(distribution="uniform", noise_variance=0.2)(0)
    with quietly():
        assert "look symmetric" in estimate(frame).notes[0]
    fit = estimate(frame, order=3)
    assert np.all(np.abs(fit.params[BOTH] - 1) < 3 * fit.std_errors[BOTH])
    assert fit.tests["identification"].pvalue < 1e-3


def test_normal_regressors_are_warned_of():
    with quietly():
        assert "look normal" in estimate(Design(distribution="normal")(0)).notes[0]


def test_a_wide_bandwidth_is_warned_of():
    with quietly():
        assert "characteristic function falls" in " ".join(estimate(Design()(0), bandwidth=3).notes)


def test_a_small_fit_by_cumulants_compiles_nothing():
    frame = Design()(0).assign(w=np.sin(np.arange(1000)))
    with compilations() as compiled, quietly():
        jp.errors_in_variables(
            "y ~ x1 + x2 + w", frame, mismeasured=BOTH, method="cumulant", order=4
        ).summary()
    assert not compiled


def test_the_tables_agree_with_fits_and_the_plots_draw_them():
    frame = Design()(0)
    fit = estimate(frame, bandwidth=0.4)
    half = fit.tables["bandwidth"].xs(0.5, level="multiple")
    assert_allclose(half.estimate, estimate(frame, bandwidth=0.2).params[BOTH], rtol=1e-6)
    line = fit.tables["criterion"].loc["x1", "all"].criterion
    assert (line.idxmin(), line.min()) == pytest.approx((fit.params["x1"], fit.criterion))
    assert [len(fit.plot(kind).axes) for kind in ("criterion", "bandwidth")] == [2, 2]


@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
class TestPanels:
    def fit(self, frame, **options):
        data = jp.Panel(frame, "unit", "period") if "period" in frame else frame
        return jp.errors_in_variables("y ~ x + w", data, mismeasured="x", **options)

    def test_each_period_is_its_own_cross_section(self):
        frame = skewed_example().query("period != 2 or unit > 100")
        fit, alone = self.fit(frame), self.fit(frame[frame.period == 2].drop(columns="period"))
        own = fit.tables["periods"].xs("2", level="period")
        assert_allclose(own.iloc[:, :2], alone.tidy().iloc[:, :2], rtol=1e-6)
        assert len(fit.plot("periods").axes) == 3

    def test_the_average_of_third_cumulants_equals_plain_numpy(self):
        frame = skewed_example().query("period != 2 or unit > 300")
        fit = self.fit(frame, method="cumulant")

        def plain(counts):
            sums, regressions, sizes = np.zeros(2), [], []
            for _, rows in frame.groupby("period"):
                weights = counts[rows.unit - frame.unit.min()]
                exact = np.c_[rows.w, np.ones(len(rows))]
                left = exact.T * weights
                slopes = np.linalg.solve(left @ exact, left @ rows[["y", "x"]].to_numpy())
                y, x = (rows[["y", "x"]].to_numpy() - exact @ slopes).T
                sums += weights @ np.c_[y * y * x, y * x * x]
                regressions.append(slopes)
                sizes.append(weights.sum())
            beta = sums[0] / sums[1]
            return np.r_[beta, np.average(regressions, 0, sizes) @ [1, -beta]]

        assert_allclose(fit.params, plain(np.ones(fit.n_units)), rtol=1e-8)
        step = 1e-3 * np.random.default_rng(0).normal(size=fit.n_units)
        assert_allclose(step @ fit.influence(), (plain(1 + step) - plain(1 - step)) / 2, rtol=1e-4)

    @pytest.fixture
    def unequal_periods(self):
        """Population data whose scales change, so that stacked rows have dependent errors. The
        true regressor depends on the control, and the first period has fewer units."""
        parts = []
        for period, (scale, size) in enumerate([(1.0, 14), (3.0, 20)]):
            rows = product(SKEWED[:size], [-0.3, -0.3, 0.6], [-1.0, 0.2, 0.8])
            w, true, noise, error = scale * np.array([np.r_[row] for row in rows]).T
            y = period + 0.7 * true + 0.5 * w + error
            columns = {"unit": range(len(y)), "period": period, "y": y, "x": true + noise, "w": w}
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts)

    def test_periods_may_differ_in_all_but_the_slopes(self, unequal_periods):
        assert_allclose(self.fit(unequal_periods).params[["x", "w"]], [0.7, 0.5], rtol=1e-6)

    @pytest.mark.parametrize("options", [{}, {"method": "cumulant", "order": 4}], ids=str)
    def test_standard_errors_are_the_response_to_a_clusters_weight(self, unequal_periods, options):
        """With two clusters they are twice that response. No term is left out in a perfect fit."""
        frame = unequal_periods.assign(half=lambda rows: rows.unit**2 % 13 < 5)

        def estimates(**more):
            fit = self.fit(weight="standardised", starts=1, **options, **more)
            return pd.concat([fit.tidy()[["estimate", "std_error"]], fit.nuisance])

        up, down = (
            estimates(frame=frame.assign(k=1 + step * frame.half), unit_weights="k").estimate
            for step in (1e-3, -1e-3)
        )
        errors = estimates(frame=frame, cluster="half").std_error
        assert_allclose(errors, abs(up - down) / 1e-3, rtol=1e-4)

    def test_the_constancy_test_finds_a_change(self):
        frame = skewed_example()
        assert self.fit(frame).tests["constancy"].pvalue > 0.01
        changed = frame.assign(y=frame.y * np.where(frame.period == 5, 1.3, 1))
        assert self.fit(changed).tests["constancy[x]"].pvalue < 1e-4

    def test_stacking_within_units_is_a_clustered_fit_to_demeaned_rows(self):
        frame = skewed_example(200)
        fit = self.fit(frame, pooling="stacked", within=True)
        demeaned = frame[["y", "x", "w"]] - frame.groupby("unit")[["y", "x", "w"]].transform("mean")
        rows = self.fit(demeaned.assign(firm=frame.unit), cluster="firm")
        assert_allclose(fit.params, rows.params[["x", "w"]], rtol=1e-6)
        assert_allclose(fit.std_errors * np.sqrt(200 / 199), rows.std_errors[["x", "w"]], rtol=1e-5)

    def test_minimum_distance_refuses_periods_that_repeat_each_other(self):
        frame = skewed_example()
        frame.loc[frame.period == 2, ["y", "x", "w"]] = frame[frame.period == 1][
            ["y", "x", "w"]
        ].values
        with pytest.raises(jp.DataError, match=r'singular.*pooling="average"'):
            self.fit(frame, pooling="distance")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 4}, "order must be one of 2, 3"),
        ({"method": "cumulant", "bandwidth": 1.0}, "bandwidth needs"),
        ({"method": "cumulant", "weight": "paper"}, "weight must be"),
        ({"bandwidth": -1}, "positive number"),
        ({"within": True}, "needs a panel"),
        ({"correlated_errors": ["x3"]}, "no regressor 'x3'"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(jp.ModelError, match=message):
        estimate(Design()(0), **options)
