import json
from pathlib import Path

import pandas as pd
import pytest

import jaxpanel as jp
from tests.estimators import covariance, example
from tests.helpers import assert_round_trip, quietly

# Written by earlier releases. A name that begins with a commit says which. Never rewrite them.
SAVED = Path(__file__).with_name("saved")


@pytest.fixture(scope="module")
def fit():
    with quietly():
        return covariance(jp.Panel(example(), "unit", "period"), ["x", "w"])


def test_a_bootstrapped_fit_keeps_its_draws_and_its_pytree(fit, tmp_path):
    resampled = fit.bootstrap(40, interval="studentised", progress=False)
    loaded = assert_round_trip(resampled, tmp_path)
    pd.testing.assert_frame_equal(
        loaded.conf_int(0.8, method="basic"), resampled.conf_int(0.8, method="basic")
    )
    derived = [each.derive(lambda p: p["effect"] / p["noise"]) for each in (loaded, resampled)]
    pd.testing.assert_frame_equal(derived[0].tidy(), derived[1].tidy())
    assert_round_trip(derived[0], tmp_path)
    with pytest.raises(jp.ModelError, match="loaded fit has no data"):
        loaded.bootstrap()


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.json")), ids=lambda path: path.name)
def test_every_released_format_opens_whole(path, tmp_path):
    fit, document = jp.load(path), json.loads(path.read_text())
    expected = pd.DataFrame(document["params"]).T.astype(float).rename_axis("term")
    pd.testing.assert_frame_equal(fit.tidy(), expected)
    assert list(fit.tests) == list(document["tests"])
    assert all(len(table) for table in fit.tables.values())
    fit.save(tmp_path / "again.json")
    state = json.loads((tmp_path / "again.json").read_text())["state"]
    if document["state"]["outcome"]:  # The first files named the outcome in place of the dynamics.
        assert state.pop("dynamics")
    tables = document["state"]["tables"]["dict"]
    assert list(fit.tables) == [name for name, _ in tables]
    kept = {"dict": [pair for pair in tables if pair[0] != "scores"]}
    assert state == document["state"] | {"outcome": None, "tables": kept}
    assert fit.test(f"`{fit.params.index[0]}` = 0.5").df == 1
    assert fit.model in str(jp.compare([fit], stars=True, nuisance=True))


def test_a_saved_fit_names_no_unit(tmp_path):
    frame = example().assign(unit=lambda rows: "firm-" + rows.unit.astype(str))
    with quietly():
        fit = jp.dynamic_levels("y ~ 1", jp.Panel(frame, "unit", "period"))
    fit.save(tmp_path / "fit.json")
    assert "firm-7" in fit.tables["scores"].index
    assert "firm-" not in (tmp_path / "fit.json").read_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-200], "damaged"),
        (lambda text: "[1]", "not a saved fit"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "Upgrade"),
        (
            lambda text: text.replace('"primary": {"tuple": [0', '"primary": {"tuple": [99'),
            "damaged",
        ),
    ],
)
def test_other_files_are_refused(change, message, tmp_path):
    (tmp_path / "fit.json").write_text(change((SAVED / "measurement-error-1.json").read_text()))
    with pytest.raises(jp.FileError, match=message):
        jp.load(tmp_path / "fit.json")


def test_a_formula_in_a_file_is_never_evaluated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (SAVED / "measurement-error-1.json").read_text()
    Path("fit.json").write_text(text.replace("y ~ x + w", "y ~ I(open('ran', 'w'))"))
    assert "open('ran'" in str(jp.load("fit.json"))
    assert not Path("ran").exists()


def test_a_failed_write_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(jp.FileError, match="No space left"):
        fit.save(tmp_path / "fit.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_path_may_begin_at_home(fit, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    fit.save("~/fit.json")
    assert jp.load("~/fit.json").criterion == fit.criterion
