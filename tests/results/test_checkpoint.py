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
from jaxpanel.results import bootstrap, checkpoint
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
    drawn, original = [], bootstrap.draw_weights
    monkeypatch.setattr(bootstrap, "draw_weights", lambda *a: drawn.extend(a[2]) or original(*a))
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


def test_stored_checkpoints_of_format_1_resume(tmp_path, monkeypatch):
    """The files hold 40 draws and 20 replications, and must never be written again."""
    folder = shutil.copytree(STORED, tmp_path / "copy")
    expected, drawn = mean().bootstrap(50, interval="studentised"), count_draws(monkeypatch)
    resumed = mean().bootstrap(50, interval="studentised", checkpoint=folder / "bootstrap-1.npz")
    pd.testing.assert_frame_equal(resumed.tidy(), expected.tidy())
    assert drawn == [0, 39, *range(40, 50)]
    pd.testing.assert_frame_equal(study(folder / "monte-carlo-1.npz").table, study(None).table)


def test_a_checkpoint_with_draws_for_the_test_of_fit_resumes(tmp_path, monkeypatch):
    """The file holds 39 draws of commit a89df37."""
    frame = jp.simulate.AutoregressiveDesign(n_units=120, n_periods=5)(0).frame
    panel = jp.Panel(frame.assign(group=frame.unit % 30), "unit", "period")
    options = {"gmm": {"y": (2, 3)}, "iv": ["x"], "collapse": True, "cluster": "group"}
    with quietly():
        fit = jp.arellano_bond("y ~ L(y) + x", panel, **options)
    expected, drawn = fit.bootstrap(45), count_draws(monkeypatch)
    resumed = fit.bootstrap(45, checkpoint=shutil.copy(STORED / "null-draws-1.npz", tmp_path))
    pd.testing.assert_frame_equal(resumed.tidy(), expected.tidy())
    assert drawn == [0, 38, *range(39, 45)]


def as_first_revision(path, **changes):
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(str(arrays["header"]))
    del header["revision"]
    np.savez(path, **(arrays | changes | {"header": json.dumps(header)}))
    return path.read_bytes()


def test_a_study_whose_inference_was_corrected_since_is_redone_and_kept(tmp_path):
    path = tmp_path / "study.npz"
    study(path, 20)
    before = as_first_revision(path, lower=np.full((20, 1), 9.0))
    with pytest.raises(jp.CheckpointError, match="another model or data set"):
        study(path, shift=0.01)
    with pytest.warns(jp.JaxpanelWarning, match="since been corrected"):
        resumed = study(path)
    pd.testing.assert_frame_equal(resumed.table, study(None).table)
    assert (tmp_path / "study.npz.old").read_bytes() == before
    pd.testing.assert_frame_equal(study(path).table, resumed.table)


def test_stored_draws_that_may_have_flipped_are_redone(tmp_path, monkeypatch):
    with pytest.warns(jp.IdentificationWarning):
        fit = jp.fit_moments(lambda p, y: y + 4 - p**2, VALUES, 0.1, starts=12)
    path = tmp_path / "draws.npz"
    fit.bootstrap(40, checkpoint=path)
    with np.load(path) as archive:
        flipped = archive["values"] * np.where(np.arange(40) == 7, -1, 1)[:, None]
    as_first_revision(path, values=flipped)
    with pytest.warns(jp.JaxpanelWarning, match="since been corrected"):
        assert (fit.bootstrap(40, checkpoint=path).draws > 0).all().all()


def test_draws_that_lack_an_estimate_of_a_later_release_are_extended(tmp_path):
    def two(values):
        return jp.fit_moments(lambda p, y: [y - p[0], y**2 - p[1]], values, np.ones(2), starts=1)

    expected = two(VALUES).bootstrap(40, checkpoint=(path := tmp_path / "draws.npz"))
    with np.load(path) as archive:
        header, values = json.loads(str(archive["header"])), archive["values"][:, 1:]
        header["identity"]["list of parameters"] = ["theta[1]"]
        arrays = dict(archive) | {"header": json.dumps(header), "values": values}
    np.savez(path, **arrays)
    with pytest.raises(jp.CheckpointError, match="another model or data set"):
        two(VALUES + 0.01).bootstrap(40, checkpoint=path)
    with pytest.warns(jp.JaxpanelWarning, match="extended by further estimates"):
        assert two(VALUES).bootstrap(40, checkpoint=path).draws.equals(expected.draws)


def test_a_run_that_lasts_shows_progress(capsys, monkeypatch):
    bar = checkpoint.tqdm
    monkeypatch.setattr(checkpoint, "tqdm", lambda **options: bar(**options | {"delay": 0}))
    mean().bootstrap(40, progress=False)
    assert capsys.readouterr().err == ""
    mean().bootstrap(40)
    assert "40/40" in capsys.readouterr().err
