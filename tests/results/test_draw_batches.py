"""Draws in batches: Poisson weights, shared sums, units on disk, and the test that waits."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpanel as jp
from jaxpanel.core.summaries import sample as samples
from jaxpanel.results.fit import record_of
from jaxpanel.runtime.scratch import Scratch
from tests.estimators import example, skewed_example
from tests.helpers import assert_round_trip, quietly
from tests.models.test_custom import skewed_earnings
from tests.results.test_bootstrap import VALUES, counts, mean


def split_mix(state, count):
    """The generator of Steele, Lea and Flood, in Python's integers."""
    for _ in range(count):
        z = state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        yield z ^ z >> 31


def poisson(groups, draws, seed=0):
    keys = [np.random.SeedSequence([seed, n]).generate_state(1, np.uint64) for n in range(draws)]
    bits = np.array([list(split_mix(key.item(), groups)) for key in keys], float)
    return stats.poisson.ppf(bits / 2.0**64, 1)


@pytest.mark.parametrize("cluster", [None, np.arange(120) % 40])
def test_a_poisson_draw_and_its_standard_error_are_those_of_the_weighted_sample(cluster):
    assert next(split_mix(0, 1)) == 0xE220A8397B1DCDAF
    groups = np.arange(120) if cluster is None else cluster
    size, own = groups.max() + 1, poisson(groups.max() + 1, 40, seed=3)
    fit = mean(cluster=cluster).bootstrap(40, 3, resample="poisson", interval="studentised")
    total = own[:, groups].sum(axis=1)
    means = own[:, groups] @ VALUES / total
    sums = (VALUES - means[:, None]) @ np.eye(size)[groups]
    variances = (own * sums**2).sum(axis=1) / total**2 * (1 if cluster is None else 40 / 39)
    assert_allclose(fit.draws["mean"], means)
    assert_allclose(record_of(fit).draws.covariances.ravel(), variances)


@pytest.mark.parametrize("rows", [16, 256])
def test_poisson_weights_do_not_depend_on_the_chunks(rows, monkeypatch):
    monkeypatch.setattr(samples, "SMALL_CHUNK_ROWS", rows)
    monkeypatch.setattr(samples, "CHUNK_ROWS", rows)
    monkeypatch.setattr(samples, "_most_rows", lambda *_: rows)
    fit, weights = mean(), poisson(120, 40)
    assert record_of(fit).solution.problem.sample.present.shape[1] == rows
    draws = fit.bootstrap(40, resample="poisson").draws["mean"]
    assert_allclose(draws, weights @ VALUES / weights.sum(axis=1))


@pytest.mark.slow
def test_poisson_weights_reach_the_characteristic_function():
    def conditions(p, log_cf):
        return log_cf(jnp.array([[0.5]])).imag - p["shift"]

    fit, weights = jp.fit_characteristic(conditions, VALUES, {"shift": 0.3}), poisson(120, 40)
    draws = fit.bootstrap(40, resample="poisson").draws["shift"]
    assert_allclose(draws, np.angle(weights @ np.exp(0.5j * VALUES)), rtol=1e-6)


def test_the_kind_of_draws_is_checked_shown_saved_and_never_mixed(tmp_path):
    with pytest.raises(jp.ModelError, match=r"resample.*multinomial"):
        mean().bootstrap(resample="bayesian")
    for kind, other in [("poisson", "multinomial"), ("multinomial", "poisson")]:
        path, whole = tmp_path / kind, mean().bootstrap(70, resample=kind)
        mean().bootstrap(40, resample=kind, checkpoint=path)
        with pytest.raises(jp.CheckpointError, match="kind of resampling differs"):
            mean().bootstrap(40, resample=other, checkpoint=path)
        resumed = mean().bootstrap(70, resample=kind, checkpoint=path)
        pd.testing.assert_frame_equal(resumed.draws, whole.draws, check_exact=True)
        shown = str(assert_round_trip(resumed, tmp_path).summary())
        assert ("Poisson" in shown) == (kind == "poisson")


@pytest.mark.parametrize("accelerator", [False, True])
def test_shared_moments_keep_their_digits_when_a_draw_misses_an_outlier(accelerator, monkeypatch):
    rows = np.random.default_rng(0).normal(size=(120, 1))
    rows[0] = 1e7
    with quietly():
        fit = jp.fit_covariance(
            lambda p: p * jnp.eye(1), rows, rows.var(), method="unweighted", starts=1
        )
        monkeypatch.setattr("jaxpanel.runtime.devices.vectorised", lambda: accelerator)
        draws = fit.bootstrap(8).draws
    weights = counts(fit, 8)
    assert 0 < np.count_nonzero(weights[:, 0]) < 8
    expected = [np.cov(rows.T, fweights=own, bias=True) for own in weights]
    assert_allclose(draws.squeeze(), expected, rtol=1e-6)


def arellano_bond(data, **options):
    with quietly():
        return jp.arellano_bond("y ~ L(y) + x", data, gmm={"y": (2, None)}, iv=["x"], **options)


def test_a_linear_gmm_draw_equals_a_fit_to_the_picked_units():
    frame = example(2000).sample(frac=0.95, random_state=0).sort_values(["unit", "period"])
    fit = arellano_bond(jp.Panel(frame, "unit", "period"))
    ids = pd.Series(np.repeat(fit.influence().index, counts(fit, 1)[0]), name="unit")
    refit = arellano_bond(jp.Panel(ids.reset_index().merge(frame, on="unit"), "index", "period"))
    assert_allclose(fit.bootstrap(40).draws.iloc[0], refit.params, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("resample", ["multinomial", "poisson"])
def test_a_batch_reads_the_files_as_often_as_one_draw(resample, tmp_path, monkeypatch):
    frame = example(2000)
    frame.to_parquet(tmp_path / "panel.parquet")
    # Reads through a memory map cannot be counted.
    monkeypatch.setattr("jaxpanel.runtime.stored._mapped", lambda *_: None)
    fit = arellano_bond(jp.scan_parquet(tmp_path / "panel.parquet", "unit", "period"))
    options = {"resample": resample, "interval": "studentised"}
    reads, read = [], Scratch.read
    monkeypatch.setattr(Scratch, "read", lambda *a: reads.append(1) or read(*a))
    with quietly():
        resampled = fit.bootstrap(32, **options)
        assert 0 < len(reads) <= 2 * 8
        expected = arellano_bond(jp.Panel(frame, "unit", "period")).bootstrap(32, **options)
    assert_allclose(resampled.draws, expected.draws, rtol=1e-9)
    assert_allclose(*(record_of(f).draws.covariances for f in (resampled, expected)), rtol=1e-8)
    # In memory the fit runs in NumPy, which rounds differently.
    stats_of_fit = (each.tests["overidentification"].stat for each in (resampled, expected))
    assert_allclose(*stats_of_fit, rtol=1e-12)


def on_a_bound(rows, cluster, cov_type):
    return jp.fit_covariance(
        lambda p: p["a"] + p["b"] + p["noise"] * jnp.eye(rows.shape[1]),
        rows,
        {"noise": 0.01, "a": 0.5, "b": 0.5},
        bounds={"noise": (None, 0.02)},
        cov_type=cov_type,
        cluster=None if cov_type == "unadjusted" else cluster,
        method="optimal",
        starts=1,
    ).derive(lambda p: p["a"] + p["b"])


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["robust", "expected", "unadjusted"])
def test_a_draws_own_variance_is_that_of_a_fit_to_its_clusters(cov_type):
    rows, cluster = skewed_earnings(0, 1000), np.arange(1000) // 10
    with quietly():
        fit = on_a_bound(rows, cluster, cov_type)
        variances = record_of(fit.bootstrap(2, interval="studentised")).draws.covariances
        weights = counts(fit, 1)[0]
        if cov_type == "unadjusted":
            picked = rows.repeat(weights, axis=0)
        else:
            picked = np.vstack(rows.reshape(100, 10, -1).repeat(weights[::10], axis=0))
        refit = on_a_bound(picked, cluster, cov_type)
    assert refit.on_bound == ("noise",)
    assert_allclose(variances[0], refit.cov, rtol=1e-6)


@pytest.mark.slow
def test_a_draws_own_variance_covers_the_by_products():
    def fit_to(frame):
        return jp.errors_in_variables("y ~ x + w", frame, mismeasured="x", starts=1)

    frame = skewed_example().query("period == 1")
    with quietly():
        fit = fit_to(frame)
        record = record_of(fit.bootstrap(2, interval="studentised"))
        refit = fit_to(frame.loc[frame.index.repeat(counts(fit, 1)[0])].reset_index())
    assert_allclose(record.draws.covariances[0], record_of(refit).estimates.covariance, rtol=1e-5)
