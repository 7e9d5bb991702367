import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.core import draw
from jaxpanel.results import checkpoint
from tests.helpers import quietly

STORED = Path(__file__).with_name("checkpoints")
VALUES = np.sin(np.arange(100.0)) ** 2


def mean(values=VALUES, power=1):
    return jp.fit_moments(lambda p, y: y**power - p["mean"], values, {"mean": 1.0}, starts=1)


def study(path, replications=40, shift=0.0):
    def design(seed):
        return np.random.default_rng(seed).normal(shift, size=100)

    return jp.monte_carlo(
        design, mean, replications=replications, truth={"mean": 0}, checkpoint=path
    )


def count_draws(monkeypatch):
    drawn, original = [], draw.draw_weights
    monkeypatch.setattr(draw, "draw_weights", lambda *a: drawn.extend(a[2]) or original(*a))
    return drawn


KILLED_WHILE_WRITING = """
import os, sys
from jaxpanel.results import checkpoint
from tests.results.test_checkpoint import mean
checkpoint.SECONDS_BETWEEN_WRITES, writes = 0, []
os.fsync = lambda _: len(writes) == 3 and os._exit(9) or writes.append(1)
mean().bootstrap(300, checkpoint=sys.argv[1])
"""


def test_a_run_killed_while_writing_resumes_to_the_identical_result(tmp_path, monkeypatch):
    path, expected = tmp_path / "draws.npz", mean().bootstrap(300)
    command = [sys.executable, "-c", KILLED_WHILE_WRITING, path]
    assert subprocess.run(command, cwd=Path(__file__).parents[2], env=os.environ).returncode == 9
    drawn = count_draws(monkeypatch)
    resumed = mean().bootstrap(300, checkpoint=path)
    pd.testing.assert_frame_equal(resumed.draws, expected.draws, check_exact=True)
    assert drawn == [0, 127, *range(128, 300)]


def test_a_shorter_run_keeps_the_longer_checkpoint(tmp_path):
    path = tmp_path / "draws"
    longer, before = mean().bootstrap(80, checkpoint=path), path.read_bytes()
    pd.testing.assert_frame_equal(mean().bootstrap(50, checkpoint=path).draws, longer.draws[:50])
    assert path.read_bytes() == before


def test_a_monte_carlo_study_resumes(tmp_path):
    study(tmp_path / "study", 20)
    pd.testing.assert_frame_equal(
        study(tmp_path / "study").table, study(None).table, check_exact=True
    )
    with pytest.raises(jp.CheckpointError, match="another model or data set"):
        study(tmp_path / "study", shift=0.01)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda path: mean(VALUES[::-1]).bootstrap(checkpoint=path), "another model or data set"),
        (lambda path: mean(VALUES + 1e-4).bootstrap(checkpoint=path), "another model or data set"),
        (lambda path: mean(power=2).bootstrap(checkpoint=path), "another model or data set"),
        (lambda path: mean(VALUES[1:]).bootstrap(checkpoint=path), "sample size differs"),
        (lambda path: mean().bootstrap(seed=1, checkpoint=path), "seed differs"),
        (study, "task differs"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(tmp_path, run, message):
    path = tmp_path / "draws"
    mean().bootstrap(40, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(jp.CheckpointError, match=message):
        run(path)
    assert path.read_bytes() == before


def test_other_files_are_refused_and_left_alone(tmp_path):
    (tmp_path / "data.csv").write_text("a,b\n1,2\n")
    np.save(tmp_path / "array.npy", VALUES)
    np.savez(
        tmp_path / "new.npz",
        header=json.dumps({"format": checkpoint.FORMAT, "version": 2, "identity": {}}),
    )
    (tmp_path / "cut.npz").write_bytes((STORED / "bootstrap-1.npz").read_bytes()[:900])
    cases = dict.fromkeys(["data.csv", "array.npy", "cut.npz"], "not a checkpoint")
    for name, message in (cases | {"new.npz": "Upgrade", "no/folder": "Cannot write"}).items():
        with pytest.raises(jp.CheckpointError, match=message):
            mean().bootstrap(checkpoint=tmp_path / name)
    assert (tmp_path / "data.csv").read_text() == "a,b\n1,2\n"


def test_stored_checkpoints_of_format_1_resume(tmp_path):
    """The files hold 40 draws and 20 replications, and must never be written again."""
    folder = shutil.copytree(STORED, tmp_path / "copy")
    resumed = mean().bootstrap(50, interval="studentised", checkpoint=folder / "bootstrap-1.npz")
    pd.testing.assert_frame_equal(
        resumed.tidy(), mean().bootstrap(50, interval="studentised").tidy()
    )
    assert (resumed.draws[:40] == stored(STORED / "bootstrap-1.npz")["values"]).all(axis=None)
    pd.testing.assert_frame_equal(study(folder / "monte-carlo-1.npz").table, study(None).table)


def test_a_checkpoint_with_draws_for_the_test_of_fit_resumes(tmp_path):
    """The file holds 39 draws of commit a89df37."""
    frame = jp.simulate.AutoregressiveDesign(n_units=120, n_periods=5)(0).frame
    panel = jp.Panel(frame.assign(group=frame.unit % 30), "unit", "period")
    options = {"gmm": {"y": (2, 3)}, "iv": ["x"], "collapse": True, "cluster": "group"}
    with quietly():
        fit = jp.arellano_bond("y ~ L(y) + x", panel, **options)
    resumed = fit.bootstrap(45, checkpoint=shutil.copy(STORED / "null-draws-1.npz", tmp_path))
    pd.testing.assert_frame_equal(resumed.tidy(), fit.bootstrap(45).tidy())
    assert (resumed.draws[:39] == stored(STORED / "null-draws-1.npz")["values"]).all(axis=None)


def stored(path):
    with np.load(path) as archive:
        return dict(archive)


def as_first_revision(path, **changes):
    arrays = stored(path)
    header = json.loads(str(arrays["header"]))
    del header["revision"]
    np.savez(path, **(arrays | changes | {"header": json.dumps(header)}))
    return path.read_bytes()


def test_a_study_whose_inference_was_corrected_since_is_redone_and_kept(tmp_path):
    path = tmp_path / "study.npz"
    study(path, 20)
    before = as_first_revision(path, lower=np.full((20, 1), 9.0))
    with pytest.raises(jp.CheckpointError, match="another model or data set, or to a release"):
        study(path, 20, shift=0.01)
    with pytest.warns(jp.JaxpanelWarning, match="since been corrected"):
        resumed = study(path, 20)
    pd.testing.assert_frame_equal(resumed.table, study(None, 20).table)
    assert (tmp_path / "study.npz.old").read_bytes() == before
    pd.testing.assert_frame_equal(study(path, 20).table, resumed.table)


@pytest.mark.parametrize("fault", ["one draw flipped", "some stayed at the estimate", "failures"])
def test_an_earlier_releases_draws_are_redone_if_only_a_few_differ(fault, tmp_path):
    path = tmp_path / "draws.npz"
    expected = mean().bootstrap(400, checkpoint=path)
    arrays = stored(path)
    some = np.random.default_rng(0).choice(np.arange(1, 399), 40, replace=False)
    if fault == "one draw flipped":
        arrays["values"][7] *= -1
    elif fault == "failures":
        arrays["status"][some] = 1
    else:
        arrays["values"][some] = VALUES.mean()
    as_first_revision(path, **arrays)
    with pytest.warns(jp.JaxpanelWarning, match="since been corrected"):
        assert mean().bootstrap(400, checkpoint=path).draws.equals(expected.draws)


def test_a_run_that_lasts_shows_progress(capsys, monkeypatch):
    bar = checkpoint.tqdm
    monkeypatch.setattr(checkpoint, "tqdm", lambda **options: bar(**options | {"delay": 0}))
    mean().bootstrap(40, progress=False)
    assert capsys.readouterr().err == ""
    mean().bootstrap(40)
    assert "40/40" in capsys.readouterr().err
