import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from tests.helpers import assert_round_trip, quietly


def firms(seed=0, size=600, endogeneity=0.0):
    rng = np.random.default_rng(seed)
    z, v, e = rng.normal(size=(3, size))
    state, x = rng.integers(60, size=size), z + v
    y = x + (e + endogeneity * v) * (1 + np.abs(z)) / 2
    return pd.DataFrame({"z": z, "x": x, "y": y, "state": state}).rename_axis("firm")


def least_squares(frame, **options):
    frame = frame.assign(z=frame.x)
    return instrumented(frame, **options)


def instrumented(frame, **options):
    options |= {"method": "one-step", "starts": 1}
    return jp.fit_moments(
        lambda p, u: u["z"] * (u["y"] - p["b"] * u["x"]), frame, {"b": 0.0}, **options
    )


def test_two_estimators_have_the_covariance_of_their_stacked_moments():
    def stacked(p, u):
        return jnp.array(
            [u["x"] * (u["y"] - p["ols"] * u["x"]), u["z"] * (u["y"] - p["iv"] * u["x"])]
        )

    frame = firms(endogeneity=1.0)
    for cluster in (None, "state"):
        fits = {
            "ols": least_squares(frame, cluster=cluster),
            "iv": instrumented(frame, cluster=cluster),
        }
        both = jp.joint(fits)
        options = {"method": "one-step", "starts": 1, "cluster": cluster}
        expected = jp.fit_moments(stacked, frame, {"ols": 0.0, "iv": 0.0}, **options)
        assert list(both.params.index) == ["ols.b", "iv.b"]
        assert_allclose(both.cov, expected.cov, rtol=1e-8)
        hausman = expected.wald("ols = iv")
        for test in (both.tests["equality"], both.tests["equality[b]"], both.wald("ols.b = iv.b")):
            assert (test.stat, test.pvalue) == pytest.approx((hausman.stat, hausman.pvalue))


@pytest.mark.parametrize("cluster", [None, "state"])
def test_overlapping_samples_are_matched_by_id_and_cluster(cluster):
    frame = firms()
    parts = {"a": frame.iloc[:400].sample(frac=1, random_state=0), "b": frame.iloc[250:]}
    fits = {name: least_squares(part, cluster=cluster) for name, part in parts.items()}
    both = jp.joint(fits)
    scores = pd.DataFrame(
        {
            name: part.x * (part.y - fits[name].params["b"] * part.x) / (part.x @ part.x)
            for name, part in parts.items()
        }
    ).fillna(0.0)
    totals, factor = (scores.groupby(frame.state).sum(), 60 / 59) if cluster else (scores, 1.0)
    assert_allclose(both.cov, totals.T @ totals * factor, rtol=1e-7)
    assert_allclose(both.std_errors, [fit.std_errors["b"] for fit in fits.values()])
    assert_allclose(both.influence().sort_index(), scores.sort_index(), atol=1e-10)
    assert both.n_units == 600


def test_a_joint_fit_derives_prints_compares_and_saves(tmp_path):
    frame = firms()
    both = jp.joint({"early": least_squares(frame[:300]), "late": least_squares(frame[300:])})
    assert both.cov.iloc[0, 1] == 0
    gap = both.derive(lambda p: p["early.b"] - p["late.b"])
    assert gap.tstats.iloc[0] ** 2 == pytest.approx(both.tests["equality"].stat)
    assert "equality" in str(both)
    assert "late.b" in str(jp.compare([both]))
    assert_round_trip(both, tmp_path)
    with pytest.raises(jp.ModelError, match="nor has a joint one"):
        both.bootstrap()


def test_a_fit_is_not_tested_against_itself():
    fit = least_squares(firms())
    assert "same estimator" in jp.joint({"a": fit, "b": fit}).tests["equality"].reason


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda frame: least_squares(frame), "Only a has clusters"),
        (
            lambda frame: least_squares(frame.rename(index=str), cluster="state"),
            "ids are text in b",
        ),
        (
            lambda frame: least_squares(frame.assign(state=frame.state + 1), cluster="state"),
            "different clusters",
        ),
        (
            lambda frame: least_squares(frame.rename(index={1: 0}), cluster="state"),
            "repeats in 'b'",
        ),
        (lambda frame: least_squares(frame, cluster="state", max_steps=1), "did not converge"),
        (lambda frame: frame, "not a fit"),
    ],
)
def test_fits_that_cannot_be_matched_are_refused(other, message):
    frame = firms()
    with quietly(), pytest.raises(jp.JaxpanelError, match=message):
        jp.joint({"a": least_squares(frame, cluster="state"), "b": other(frame)})


def test_row_numbers_that_match_other_units_are_warned_of():
    frame = firms().rename_axis(None)
    fit, some = least_squares(frame), frame[frame.z > 0]
    for sound in (some, frame[:100], frame.rename_axis("firm")):
        assert not jp.joint({"all": fit, "other": instrumented(sound)}).notes
    from_one = frame.set_axis(pd.RangeIndex(1, 601, name="firm"))
    for other in (some.reset_index(drop=True), firms(1).rename_axis(None), from_one):
        with pytest.warns(jp.DataWarning, match="matched by row number"):
            jp.joint({"all": fit, "other": instrumented(other)})


def test_a_bootstrapped_fit_keeps_its_standard_errors():
    frame = firms()
    plain = {"a": least_squares(frame), "b": instrumented(frame)}
    resampled = plain["a"].bootstrap(39, progress=False)
    both, before = jp.joint(plain | {"a": resampled}), jp.joint(plain)
    assert_allclose(both.std_errors, [resampled.std_errors.item(), plain["b"].std_errors.item()])
    assert both.cov.iloc[0, 1] / both.std_errors.prod() == pytest.approx(
        before.cov.iloc[0, 1] / before.std_errors.prod()
    )


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [None, "state"])
def test_hausmans_test_has_its_size_without_an_efficient_estimator(cluster):
    def both(frame):
        fits = {"ols": least_squares, "iv": instrumented}
        return jp.joint({name: fit(frame, cluster=cluster) for name, fit in fits.items()})

    truth = {"ols.b": 1.0, "iv.b": 1.0}
    study = jp.monte_carlo(firms, both, replications=400, truth=truth, progress=False)
    assert abs(study.tests.rejection["equality"] - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 400)
