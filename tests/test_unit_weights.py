"""Sampling weights, against repeated units and against the formulas for a weighted mean."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.cli import main
from jaxpanel.core.summaries import sample
from tests.estimators import CASES, arellano_bond, example, fit_frame
from tests.helpers import assert_round_trip, assert_same_fit

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
VALUES, WEIGHTS = np.random.default_rng(0).gamma(3.0, size=(2, 120))
BY_WT = {"unit_weights": "wt"}


def weighted(frame):
    """With weights that are 0 to 3 times a large number."""
    counts = np.random.default_rng(1).integers(4, size=frame.unit.max() + 1)[frame.unit]
    return frame.assign(copies=counts, wt=7e5 * counts)


def repeated(frame):
    """So many copies of each unit, with the `source` that they share."""
    rows = frame.loc[frame.index.repeat(frame.copies)]
    unit = 20 * rows.unit + rows.groupby(level=0).cumcount()
    return rows.assign(source=rows.unit, unit=unit).reset_index(drop=True)


def assert_like_copies(estimate, frame):
    """Copies that are clustered by their source have the same efficient weights, too."""
    fit, copies = estimate(frame, unit_weights="wt"), estimate(repeated(frame), cluster="source")
    assert fit.converged
    assert_allclose(fit.params, copies.params, rtol=1e-5)
    assert_allclose(fit.cov, copies.cov * (1 - 1 / fit.n_units), rtol=1e-4)
    return fit, copies


def mean(**options):
    return jp.fit_moments(
        lambda p, y: y - p["mean"], VALUES, {"mean": 0.0}, method="one-step", starts=1, **options
    )


@pytest.fixture(scope="module")
def gmm():
    return arellano_bond(jp.Panel(weighted(example(600)), "unit", "period"), ["x", "w"], **BY_WT)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_estimator_reads_the_weights(case):
    with pytest.raises(jp.DataError, match="'wt' is zero or missing for every unit"):
        fit_frame(case, case.example().assign(wt=0), **BY_WT)


@pytest.mark.slow
def test_whole_weights_act_like_copies_that_form_a_cluster():
    """With Windmeijer's correction. `benchmarks.weighted_copies` does this for every estimator."""

    def estimate(data, **design):
        return arellano_bond(jp.Panel(data, "unit", "period"), ["x", "w"], **design)

    fit, copies = assert_like_copies(estimate, weighted(example(600)))
    for name in ("overidentification", "difference_in_hansen.iv", "ar2"):
        assert fit.tests[name].stat == pytest.approx(copies.tests[name].stat)


@pytest.mark.slow
def test_so_they_do_with_an_estimated_centre_in_the_weight():
    def estimate(data, **design):
        def moments(p, unit):
            return jnp.array([unit["y"] - p["rate"], unit["y"] ** 2 - p["rate"] * (1 + p["rate"])])

        options = {"method": "cue", "center": True, "starts": 1}
        return jp.fit_moments(moments, data, {"rate": 3.0}, **options, **design)

    assert_like_copies(estimate, weighted(pd.DataFrame({"unit": range(120), "y": VALUES})))


@pytest.mark.slow
def test_so_they_do_for_the_characteristic_function():
    def conditions(p, log_cf):
        hessian = log_cf(jnp.array([[0.1, 0.0, 0.0], [0.0, 0.1, 0.1]]), order=2)
        return hessian[:, 1, 2] - p["loading"] * hessian[:, 0, 2]

    def estimate(data, **design):
        options = {"columns": ["y1", "y2", "y3"], "starts": 1}
        return jp.fit_characteristic(conditions, data, {"loading": 0.5}, **options, **design)

    frame = jp.simulate.DependentFactorsDesign(n_units=600)(0)
    assert_like_copies(estimate, weighted(frame.assign(unit=range(600))))


@pytest.mark.slow
def test_the_proxies_are_weighted_means():
    def estimate(data, **design):
        options = {"gmm": {"y": (1, None), "x": (0, None)}, "proxies": ["v1"], "n_factors": 1}
        return jp.factor_gmm("y ~ L(y) + x", jp.Panel(data, "unit", "period"), **options, **design)

    frame = weighted(jp.simulate.FactorDesign(n_units=600)(0).frame)
    fit, copies = assert_like_copies(estimate, frame)
    for name in ("proxies", "residual_ratios"):
        assert_allclose(fit.tables[name], copies.tables[name], rtol=1e-6)


@pytest.mark.parametrize("cluster", [None, np.arange(120) % 40], ids=["units", "clusters"])
def test_a_weighted_mean_and_its_draws_follow_the_survey_formulas(cluster):
    groups = np.arange(120) if cluster is None else cluster
    size, fit = groups.max() + 1, mean(cluster=cluster, unit_weights=WEIGHTS)
    picks = [np.random.default_rng([3, draw]).integers(size, size=size) for draw in range(40)]
    counts = np.array([np.ones(size), *(np.bincount(own, minlength=size) for own in picks)])
    weights = counts[:, groups] * WEIGHTS
    means = weights @ VALUES / weights.sum(axis=1)
    terms = WEIGHTS * (VALUES - means[:, None]) / weights.sum(axis=1, keepdims=True)
    variances = (counts * (terms @ np.eye(size)[groups]) ** 2).sum(axis=1)
    errors = np.sqrt(variances * (1 if cluster is None else 40 / 39))
    assert_allclose(fit.tidy().iloc[0, :2], [means[0], errors[0]])
    assert_allclose(fit.influence()["mean"], terms[0], atol=1e-9)

    resampled = fit.bootstrap(40, 3, interval="studentised", progress=False)
    assert_allclose(resampled.draws["mean"], means[1:])
    ends = means[0] - errors[0] * np.sort((means[1:] - means[0]) / errors[1:])[[-1, 0]]
    assert_allclose(resampled.conf_int(1 - 2 / 41).iloc[0], ends)


def test_least_squares_and_its_r_squared_are_weighted():
    frame = weighted(example(600)).sample(frac=0.9, random_state=0)
    panel = jp.Panel(frame, "unit", "period")
    fit = jp.least_squares("y ~ x + w", panel, effects="none", **BY_WT)
    root, centred = frame.wt**0.5, frame.y - np.average(frame.y, weights=frame.wt)
    regressors = frame[["x", "w"]].assign(one=1).mul(root, axis=0)
    slopes, (squares,), *_ = np.linalg.lstsq(regressors, root * frame.y)
    assert_allclose(fit.params, slopes)
    assert f"{1 - squares / (frame.wt @ centred**2):.4f}" in str(fit.summary())
    assert len(fit.residuals()) == (frame.wt > 0).sum()


def test_a_joint_fit_tests_whether_the_weights_matter():
    both = jp.joint({"with": mean(unit_weights=WEIGHTS), "without": mean()})
    centre = np.average(VALUES, weights=WEIGHTS)
    terms = WEIGHTS * (VALUES - centre) / WEIGHTS.sum() - (VALUES - VALUES.mean()) / 120
    expected = (centre - VALUES.mean()) ** 2 / (terms @ terms)
    assert both.tests["equality"].stat == pytest.approx(expected)
    assert str(both.summary()).count("effective units") == 1


def test_a_checkpoint_of_other_weights_is_refused(tmp_path):
    options = {"checkpoint": tmp_path / "draws.npz", "progress": False}
    mean(unit_weights=WEIGHTS).bootstrap(40, **options)
    with pytest.raises(jp.CheckpointError, match="another model or data set"):
        mean(unit_weights=WEIGHTS[::-1]).bootstrap(40, **options)


@pytest.mark.slow
def test_a_draw_of_linear_gmm_is_the_fit_of_the_units_that_it_picks(gmm):
    picks = np.random.default_rng([0, 0]).integers(gmm.n_units, size=gmm.n_units)
    frame, ids = weighted(example(600)), gmm.influence().index
    counts = pd.Series(np.bincount(picks, minlength=len(ids)), ids)
    frame = repeated(frame.assign(copies=frame.unit.map(counts).fillna(0).astype(int)))
    expected = arellano_bond(jp.Panel(frame, "unit", "period"), ["x", "w"], **BY_WT).params
    assert_allclose(gmm.bootstrap(2, progress=False).draws.iloc[0][expected.index], expected)
    assert_allclose(gmm.problem.estimate(counts.to_numpy()), expected)


@pytest.mark.slow
def test_a_large_sample_in_parts_gives_the_same_fit(monkeypatch):
    rng = np.random.default_rng(0)
    rows, weights = rng.normal(size=(3000, 3)) + rng.normal(size=(3000, 1)), rng.gamma(2, size=3000)

    def estimate():
        start, options = {"effect": 1.0, "noise": 1.0}, {"method": "ml", "starts": 1}
        return jp.fit_covariance(
            lambda p: p["effect"] + p["noise"] * jnp.eye(3),
            rows,
            start,
            unit_weights=weights,
            **options,
        )

    whole = estimate()
    monkeypatch.setattr(sample, "SPLIT_BYTES", 0)
    assert_same_fit(estimate(), whole)
    assert_allclose(whole.tables["sample_covariance"], np.cov(rows.T, aweights=weights, ddof=0))
    assert "sampling weights" in whole.tests["overidentification_normal"].reason
    assert (whole.loglik, whole.bic) == (None, None)


def test_files_with_whole_blocks_of_weightless_units_give_the_same_fit(gmm, tmp_path, capsys):
    frame = weighted(example(600))
    extra = example(400).assign(unit=lambda f: f.unit - 500, copies=0, wt=np.nan)
    pd.concat([extra, frame]).to_parquet(path := tmp_path / "data.parquet")
    fit = arellano_bond(
        jp.scan_parquet(path, "unit", "period", block_rows=700), ["x", "w"], **BY_WT
    )
    assert_allclose(fit.tidy(), gmm.tidy(), rtol=1e-8)
    lost = 400 + frame[frame.wt == 0].unit.nunique()
    assert f"{5 * lost} rows, {lost} whole units: its weight is zero or" in str(fit.summary())

    command = ["arellano-bond", str(path), "y ~ L(y) + x + w", "-u", "unit", "-t", "period"]
    command += ["--gmm", "y=2:", "--gmm", "x=0:", "--iv", "w", "--time-effects", "--json"]
    assert main([*command, "--unit-weights", "wt"]) == 0
    printed = json.loads(capsys.readouterr().out)["params"]
    assert_allclose([list(row.values()) for row in printed.values()], gmm.tidy(), rtol=1e-8)


def test_the_summary_names_the_weights_also_after_saving(gmm, tmp_path):
    weights = weighted(example(600)).groupby("unit").wt.first()
    line = f"wt, {weights.sum() ** 2 / (weights @ weights):.0f} effective units"
    assert line in str(assert_round_trip(gmm, tmp_path).summary())


def test_a_row_without_the_weight_takes_its_units_and_the_scale_is_free(gmm):
    frame = weighted(example(600))
    frame["wt"] = frame.wt.where(frame.period == 2) * 1e301
    assert_same_fit(arellano_bond(jp.Panel(frame, "unit", "period"), ["x", "w"], **BY_WT), gmm)


@pytest.mark.parametrize("cluster", [None, np.arange(120) % 40], ids=["units", "clusters"])
def test_a_few_large_weights_give_a_warning(cluster):
    def warned(weights):
        notes = mean(cluster=cluster, unit_weights=weights).notes
        return any("differ so much in weight" in note for note in notes)

    assert warned(np.append(np.full(3, 100.0), WEIGHTS[3:]))
    assert not warned(WEIGHTS)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (-1.0, r"'wt' is negative in row 7 \(unit 2, period 3\)"),
        (np.inf, "'wt' is infinite in row 7"),
        ("high", "'wt' is not a number in row 7"),
        (0.5, "'wt' changes within a unit: see row 7"),
        (0.0, "'wt' changes within a unit: see row 7"),
    ],
)
def test_a_bad_weight_is_refused_with_its_row(value, message):
    frame = example().assign(wt=lambda f: [value if at == 7 else 1.0 for at in range(len(f))])
    with pytest.raises(jp.DataError, match=message):
        arellano_bond(jp.Panel(frame, "unit", "period"), ["x", "w"], **BY_WT)


def test_other_mistakes_are_refused():
    panel = jp.Panel(weighted(example(600)), "unit", "period")
    for given, message in [("wgt", "wgt"), (WEIGHTS, "name a column")]:
        with pytest.raises(jp.DataError, match=message):
            arellano_bond(panel, ["x", "w"], unit_weights=given)
    for given, message in [(WEIGHTS[1:], "120 numbers"), (-WEIGHTS, "negative in row 0")]:
        with pytest.raises(jp.DataError, match=message):
            mean(unit_weights=given)
    with pytest.raises(jp.ModelError, match="not valid with unit_weights"):
        arellano_bond(panel, ["x", "w"], cov_type="unadjusted", **BY_WT)
