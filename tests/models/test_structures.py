"""The blocks against the recursions that define them, in NumPy. The fits are in `reference`."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxpanel as jp
from jaxpanel import structures as st
from jaxpanel.data.groups import read_groups
from jaxpanel.data.wide import wide_from_data
from jaxpanel.models.covariance.blocks import assemble, in_order_of_time

YEARS = range(1990, 1996)
WAGES = st.permanent() + st.arma(1)
TRUTH = {"permanent.variance": 0.3, "arma.ar": 0.8, "arma.variance": 0.1}
PANEL = WAGES.over(YEARS).simulate(TRUTH, 4000)
ORDERS = [([0.7], []), ([], [0.4]), ([0.7], [-0.3]), ([1.2, -0.5], [0.4]), ([0.5], [0.9, 0.5, 0.2])]


def filtered(ar, ma, variances):
    """The covariance of an ARMA that starts from zero."""
    responses = lfilter([1, *ma], [1, *-np.array(ar)], np.eye(len(variances)), axis=0)
    return responses * variances @ responses.T


def assembled(structure, data=PANEL, start=None, bounds=None, groups=None, with_mean=False):
    wide = wide_from_data(data, "y", None, None, groups=groups)
    wide, waves = in_order_of_time(structure, wide)
    return assemble(
        structure, wide, waves, read_groups(data, groups, None, wide), start, bounds, with_mean
    )


@pytest.mark.parametrize(("ar", "ma"), ORDERS)
def test_a_stationary_arma_is_one_that_began_long_ago(ar, ma):
    variances = np.arange(1.0, 7.0)
    params = {"arma.ar": ar, "arma.ma": ma, "arma.variance": variances}
    expected = filtered(ar, ma, np.append(np.ones(200), variances))[-6:, -6:]
    assert_allclose(st.arma(len(ar), len(ma)).by_period().over(6)(params), expected, atol=1e-12)


@pytest.mark.parametrize(("ar", "ma"), [*ORDERS, ([1.0], [0.3])])
@pytest.mark.parametrize("age", [0, 4])
def test_a_free_start_stands_for_any_past(ar, ma, age):
    order = max(len(ar), len(ma))
    whole = filtered(ar, ma, [9.0, 0.5, 4.0] + [2.0] * (age + 6))[3:, 3:]
    initial = whole[np.tril_indices(order)]
    params = {"arma.ar": ar, "arma.ma": ma, "arma.variance": 2.0, "arma.initial": initial}
    process = st.arma(len(ar), len(ma), start="free").with_ages(age).over(6)
    assert_allclose(process(params), whole[age:, age:], atol=1e-12)


def test_roots_stay_outside_the_unit_circle():
    process = st.arma(3, 3).over(5)
    assert_allclose(st.arma(0, 1).over(5).bounds["arma.ma"], [-1, 1])
    for lags in np.random.default_rng(0).uniform(-1.2, 1.2, (60, 3)):
        stable = np.abs(np.roots([1, *lags])).max() < 1
        for own in [{"arma.ar": 0.0, "arma.ma": lags}, {"arma.ar": -lags, "arma.ma": 0.0}]:
            assert np.isfinite(process(own | {"arma.variance": 1.0})).all() == stable


def test_cohorts_have_grown_and_walked_since_their_age_zero():
    lasting = st.profile() + st.growth() + st.random_walk()
    cohorts = {1960: YEARS, 1967: YEARS[2:]}
    process = lasting.with_ages(lambda born: 1990 - born - 25).over(YEARS, cohorts)
    params = dict(zip(process.names, [1.0, -0.1, 0.2, 0.05, 0.3], strict=True))
    for group, ages in enumerate([np.arange(5, 11), np.arange(4)]):
        lines, steps = np.vander(ages, 2, increasing=True), ages[:, None] > np.arange(20)
        expected = lines @ [[1.0, -0.1], [-0.1, 0.25]] @ lines.T + 0.3 * steps @ steps.T
        assert_allclose(process(params, group)[-len(ages) :, -len(ages) :], expected)


def test_differences_of_a_walk_and_noise_with_variances_by_period():
    levels = st.permanent() + (st.random_walk() + st.noise()).by_period({1992: 1991})
    process = levels.differenced().over([1990, 1991, 1992])
    values = {"permanent.variance": 9.0, "walk.variance[1990]": 1.0, "walk.variance[1991]": 2.0}
    values |= {f"noise.variance[{1989 + at}]": 0.1 * (at + 1) for at in range(3)}
    assert process.names == tuple(values)
    expected = [[1.3, -0.2, 0], [-0.2, 2.5, -0.3], [0, -0.3, 2.6]]
    assert_allclose(process(pd.Series(values)), expected, atol=1e-12)


@pytest.mark.parametrize(
    "structure",
    [
        st.profile() + st.growth() + st.random_walk() + st.noise(),
        st.arma(2, 1),
        (st.arma(1, 2, start="free") + st.random_walk()).with_ages(3),
        (st.arma(1, 1) + st.random_walk()).differenced(1),
    ],
    ids=str,
)
def test_uneven_waves_in_any_order_are_part_of_all_periods(structure):
    every, waves = structure.over(12), np.array([10, 1, 2, 12, 5])
    params = pd.Series(np.linspace(0.4, 0.2, len(every.names)), every.names)
    found = structure.over([f"w{wave}" for wave in waves])(params)
    assert_allclose(found, every(params)[np.ix_(waves - 1, waves - 1)])


def test_periods_without_a_wave_have_the_shocks_of_the_next():
    process = (st.arma(1) + st.random_walk()).by_period().over([1990, 1991, 1994])
    found = process({"arma.ar": 0.7, "arma.variance": [1, 2, 3], "walk.variance": [4, 5]})
    passing = filtered([0.7], [], [1] * 200 + [2, 3, 3, 3])[-5:, -5:]
    lasting = filtered([1.0], [], [0, 4, 5, 5, 5])
    assert_allclose(found, (passing + lasting)[np.ix_([0, 1, 4], [0, 1, 4])])


def test_differences_between_uneven_waves():
    levels = st.profile() + st.arma(1)
    params = dict(zip(levels.over(2).names, [1.0, -0.1, 0.2, 0.6, 0.3], strict=True))
    change = np.diff(np.eye(4), axis=0)
    expected = change @ levels.over([1990, 1992, 1993, 1996])(params) @ change.T
    assert_allclose(levels.differenced([2, 1, 3]).over([1992, 1993, 1996])(params), expected)


@pytest.mark.parametrize(
    ("labels", "ages"),
    [
        (["wage_1995", "wage_1990", "wage_2005"], [1, 0, 3]),
        ([1990, 1992, 2005], [0, 2, 15]),
        ([("y", 1990), ("y", 1991), ("y", 1993)], [0, 1, 3]),
        (["x1.1990", "x1.1991", "x1.1993"], [0, 1, 3]),
        (["y2001Q4", "y2002Q1", "y2003Q1"], [0, 1, 5]),
        ([200111, 200112, 200202], [0, 1, 3]),
        (pd.to_datetime(["2010-12-31", "2001-12-31", "2003-12-31"]), [9, 0, 2]),
        (pd.to_datetime(["2001-01-03", "2001-01-17", "2001-03-07"]), [0, 2, 9]),
        (["t0", "t0.5", "t1.5"], [0, 1, 3]),
        ([-2, 1, -1], [0, 3, 1]),
        (["spring", "summer", "autumn"], [0, 1, 2]),
    ],
    ids=str,
)
def test_the_labels_give_the_times(labels, ages):
    process, params = st.growth().over(labels), {"growth.variance": 1.0}
    assert_allclose(process(params), np.outer(ages, ages))
    panel = process.simulate(params, 3)
    assert len(panel.periods) == max(ages) + 1
    values = panel.frame.pivot(index="unit", columns="period", values="y").to_numpy()
    assert_allclose(values / values[:, -1:] * max(ages), [sorted(ages)] * 3, atol=1e-5)


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (["y1990", "y1991", "educ"], "'y1990' and 'educ' differ in more than a time"),
        (["y98", "y99", "y00"], "two digits"),
        (["w1_1990", "w2_1991", "w3_1994"], "one time each"),
        (["w1", "w01", "w2"], "the same time"),
        (["V81", "V2205", "V7000"], "6920 periods"),
        ([200103, 200104, 200201, 200202], "not whole periods apart"),
    ],
)
def test_doubtful_labels_are_refused_only_if_time_matters(labels, cause):
    with pytest.raises(jp.DataError, match=cause):
        WAGES.over(labels)
    assert len((st.factors() + st.noise().by_period()).over(labels).names) == 2 * len(labels)


def test_loadings_by_period_and_cohort_multiply():
    process = WAGES.with_loadings().with_loadings("group").over(3, ["b", "a"])
    loadings = {"permanent.loading[2]": 2.0, "permanent.loading[3]": 3.0}
    params = TRUTH | loadings | {"permanent.group_loading[b]": 0.5}
    assert process.names == tuple(params)
    expected = np.outer([1, 2, 3], [1, 2, 3]) * WAGES.over(3)(TRUTH)
    assert_allclose([process(params, 0), process(params, 1)], [expected, expected / 4])


def test_factors_are_triangular():
    params = {"factors.variance": [2.0, 3.0], "factors.loading": [0.5, -1.0, 4.0]}
    expected = 2 * np.outer(*[[1, 0.5, -1]] * 2) + 3 * np.outer(*[[0, 1, 4]] * 2)
    assert_allclose(st.factors(2).over(3)(params), expected)


@pytest.mark.parametrize(
    ("structure", "surplus"),
    [
        (st.random_walk().with_loadings() + st.noise(), 0),
        (st.permanent().with_loadings().by_group() + st.noise().by_period().by_group(), 0),
        ((st.permanent() + st.random_walk().by_period()).with_ages({0: 5, 1: -1}), 0),
        (st.profile() + st.arma(1, 1, start="free").by_period().with_ages({0: 0, 1: -1}), 0),
        (st.permanent().with_loadings() + st.arma(2, start="free").with_loadings(), 0),
        (st.factors(2).by_group() + st.noise(), 0),
        (st.arma(0, 1) + st.noise(), 1),
    ],
    ids=str,
)
def test_the_normalisations_identify_what_can_be(structure, surplus):
    process, rng = structure.over(range(7), {0: range(6), 1: range(1, 7)}), np.random.default_rng(0)
    point = pd.Series(rng.uniform(0.2, 0.4, len(process.names)), process.names)

    def seen(params):
        return np.append(process(params, 0)[:-1, :-1], process(params, 1)[1:, 1:])

    slopes = [seen(point + step) - seen(point - step) for step in 1e-5 * np.eye(len(point))]
    assert np.linalg.matrix_rank(slopes, 1e-12) == len(point) - surplus


def test_a_simulated_rotating_panel_has_the_covariances():
    process = WAGES.by_group("ar").over(YEARS, {"old": YEARS[:4], "young": YEARS[3:]})
    design = process.design(TRUTH | {"arma.ar": [0.8, -0.3]}, 60_000)
    assert design.truth["arma.ar[young]"] == -0.3
    for group, (_, rows) in enumerate(design(1).frame.groupby("group")):
        found = rows.pivot(index="unit", columns="period", values="y").cov()
        own = np.isin(YEARS, found.index)
        assert own.sum() == 4 - group
        assert_allclose(found, process(design.truth, group)[np.ix_(own, own)], atol=0.02)


def test_jax_traces_what_numpy_computes():
    process = (st.factors() + st.arma(2, 2).by_period().with_loadings()).differenced().over(4)
    start = process.start(WAGES.over(4)(TRUTH))
    assert_allclose(jax.jit(process)(start), process(start))


def test_starts_follow_the_units_of_the_data():
    frame = PANEL.frame.query("unit % 2 == (period < 1993)| period == 1993")
    scaled = jp.Panel(frame.assign(y=1e6 + 1e3 * frame.y), "unit", "period")
    assert_allclose(assembled(WAGES, scaled).start.values, [0.3e6, 0.8, 0.1e6], rtol=0.3)


def test_own_starts_and_bounds_replace_those_of_the_blocks():
    start = {"noise.variance[1991]": 7.0, "mu": [1.0, 2.0]}
    bounds = {"arma.ar": (0.1, 0.1), "noise": (None, 9)}
    model = assembled(WAGES + st.noise().by_period(), PANEL, start, bounds, with_mean=True)
    table = pd.DataFrame(np.c_[model.start.values, *model.region[:2]], model.start.names)
    assert table.loc["arma.ar"].tolist() == [0.1] * 3
    assert table.loc["noise.variance[1991]"].tolist() == [7, -np.inf, 9]
    assert table.loc["mu[1]"].tolist() == [2, -np.inf, np.inf]
    assert table.loc["arma.variance", 1] == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: st.arma() + st.arma(0, 1), "another name="),
        (lambda: st.noise() + st.permanent, "Only blocks add up"),
        (lambda: st.permanent().by_period().over(4), "with_loadings"),
        (lambda: st.noise().by_period({1999: 1990}).over(YEARS).names, "no period '1999'"),
        (lambda: WAGES.by_group().over(4), "needs groups"),
        (lambda: WAGES.by_group("rho").over(4, [1, 2]), "no parameter 'rho'"),
        (lambda: WAGES.with_ages({1: 3}).over(4, [1, 2]), "no age for the group 2"),
        (lambda: WAGES.with_ages(-1).over(YEARS), "in 1990, at the age -1"),
        (lambda: WAGES.differenced().over([1, 2, 4]), r"uneven.*spans=\[1, 1, 2\]"),
        (lambda: WAGES.differenced([1, 2]).over([1, 2, 4]), "one for each of 1, 2, 4"),
        (lambda: WAGES.over(4)({"arma.ar": 0.5}), "lack permanent.variance"),
        (lambda: WAGES.over(4, [1, 2])(TRUTH), "from 0 to 1"),
        (lambda: WAGES.over(4).simulate(TRUTH | {"arma.ar": 1.1}), "not stationary"),
        (lambda: assembled(WAGES, start={"arma.rho": 0.5}), "no parameter 'arma.rho'"),
        (lambda: assembled(WAGES, start={"arma.ar": 1.5}), "outside the bounds"),
        (lambda: jp.fit_covariance(WAGES.over(6), PANEL), "needs a start"),
        (
            lambda: jp.fit_covariance(WAGES, jp.Panel(PANEL.frame.eval("x=y"), "unit", "period")),
            "one variable",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jp.ModelError, match=message):
        call()
