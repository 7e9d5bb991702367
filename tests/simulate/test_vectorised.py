import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel import core
from tests.helpers import assert_coverage

TRUTH = {"effect": 1.0, "noise": [1.0, 2.0, 3.0]}
START = {"effect": 0.5, "noise": [1.0, 1.0, 1.0]}


def structure(p):
    return p["effect"] + jnp.diag(p["noise"])


def design(key):
    shocks = jax.random.normal(key, (1000, 4))
    return shocks[:, :1] + shocks[:, 1:] * np.sqrt(TRUTH["noise"])


def estimator(rows):
    return core.estimate(core.covariance(structure, "ml"), rows, START)


def run(estimator=estimator, **options):
    options = {"truth": TRUTH, "progress": False, "vectorise": True} | options
    return jp.monte_carlo(design, estimator, **options)


def test_a_vectorised_study_covers_and_has_the_loops_table():
    study = run(replications=1000, seed=3)
    assert_coverage(study.estimates, study.std_errors, study.table.truth.to_numpy())
    keys = iter([jax.random.fold_in(jax.random.key(3), n) for n in (0, 0, 1, 2)])
    looped = jp.monte_carlo(
        lambda _: np.asarray(design(next(keys))),
        lambda rows: jp.fit_covariance(structure, rows, START, method="ml", starts=1),
        replications=3,
        truth=TRUTH,
        progress=False,
    )
    pd.testing.assert_frame_equal(study.estimates[:3], looped.estimates, rtol=1e-6)
    pd.testing.assert_frame_equal(study.std_errors[:3], looped.std_errors, rtol=1e-6)
    assert study.table.axes[0].equals(looped.table.axes[0])
    assert list(study.table) == list(looped.table)
    assert study.tests.empty


def mean_of(rows):
    """An `Estimate` that is quick to compile, and fails where the first value is above two."""
    status = jnp.where(rows[0, 0] > 2, int(core.Status.STALLED), 0)
    mean, error = rows[:, 0].mean(), rows[:, 0].std() / np.sqrt(len(rows))
    return core.Estimate(mean, error, error**2, 0.0, status == 0, status, False, True)


def test_failures_are_counted_and_a_checkpoint_resumes(tmp_path):
    options = {"truth": 0.0, "checkpoint": tmp_path / "study.npz"}
    with pytest.warns(jp.ConvergenceWarning, match="not converged: stalled"):
        studies = [run(mean_of, replications=count, **options) for count in (37, 150)]
    with pytest.warns(jp.ConvergenceWarning):
        whole = run(mean_of, replications=150, truth=0.0)
    assert 0 < whole.counts["failed"] == 150 - len(whole.estimates)
    pd.testing.assert_frame_equal(studies[1].table, whole.table)
    with pytest.raises(jp.CheckpointError, match="another model"):
        run(lambda rows: mean_of(rows + 1), replications=150, **options)


def test_batches_shrink_to_the_memory_and_give_the_same_numbers(monkeypatch):
    def study():
        with pytest.warns(jp.ConvergenceWarning):
            return run(mean_of, replications=150, truth=0.0, seed=2**70).estimates

    roomy = study()
    # A batch of the usual size would be refused.
    monkeypatch.setenv("JAXPANEL_MEMORY", "0.5MB")
    pd.testing.assert_frame_equal(study(), roomy)


def test_the_two_kinds_of_study_are_not_confused():
    with pytest.raises(jp.ModelError, match="cannot run under jit"):
        run(lambda rows: jp.fit_covariance(structure, rows, START))
    with pytest.raises(jp.ModelError, match=r"gets a key for jax\.random"):
        jp.monte_carlo(np.random.default_rng, mean_of, truth=0.0, vectorise=True)
    with pytest.raises(jp.ModelError, match="ignores its key"):
        jp.monte_carlo(lambda key: np.ones((9, 3)), mean_of, truth=0.0, vectorise=True)
    with pytest.raises(jp.ModelError, match="give vectorise=True"):
        jp.monte_carlo(lambda seed: design(jax.random.key(seed)), mean_of, truth=0.0)
