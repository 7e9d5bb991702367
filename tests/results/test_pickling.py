"""A fit is plain data: it pickles and copies."""

import copy
import pickle
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from tests.estimators import CASES, dynamic_panel, example, fit_frame, least_squares

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
VALUES = np.random.default_rng(0).exponential(size=120)


def mean(values=VALUES, **options):
    return jp.fit_moments(lambda p, y: y - p["mean"], values, {"mean": 1.0}, starts=1, **options)


@cache
def by_criterion():
    fit = dynamic_panel(jp.Panel(example(), "unit", "period"), ["x", "w"])
    assert fit.interval == "criterion"
    return fit


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def assert_intact(fit):
    """Also after a second journey, as from a worker to a file."""
    other = pickled(pickled(fit))
    assert str(other.summary(nuisance=True)) == str(fit.summary(nuisance=True))
    assert repr(other.tests) == repr(fit.tests)
    assert list(other.tables) == list(fit.tables)
    for ours, theirs in [
        (other.tidy(0.9), fit.tidy(0.9)),
        (other.cov, fit.cov),
        (other.optima, fit.optima),
        *zip(other.tables.values(), fit.tables.values(), strict=True),
    ]:
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
    return other


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_estimators_fit_pickles(case):
    assert_intact(fit_frame(case, case.example()))


@pytest.mark.parametrize(
    "make",
    [
        lambda: mean().derive(lambda p: p["mean"] ** 2).bootstrap(39),
        lambda: mean(max_steps=1, method="one-step"),
        lambda: jp.joint({"one": mean(), "other": mean(VALUES**2)}),
        by_criterion,
        lambda: by_criterion().long_run(),
    ],
    ids=["derived draws", "not converged", "joint", "criterion", "long run"],
)
def test_every_kind_of_fit_pickles(make):
    assert_intact(make())


def test_a_pickled_fit_still_tests_and_derives():
    fit = mean().bootstrap(39, interval="studentised")
    other = pickled(fit)
    assert other.test("mean = 1") == fit.test("mean = 1")
    twice = [each.derive(lambda p: 2 * p["mean"]).tidy() for each in (other, fit)]
    pd.testing.assert_frame_equal(*twice)


def test_the_pickle_of_a_scan_holds_no_data_and_says_what_needs_them(tmp_path):
    example().to_parquet(tmp_path / "panel.parquet")
    fit = least_squares(jp.scan_parquet(tmp_path / "panel.parquet", "unit", "period"), ["x", "w"])
    assert len(pickle.dumps(fit)) < 8 * fit.n_units
    other = assert_intact(fit)
    for needs_data in [
        other.bootstrap,
        other.influence,
        other.residuals,
        lambda: other.problem,
        lambda: other.profile("x"),
        lambda: jp.joint({"one": fit, "other": other}),
    ]:
        with pytest.raises(jp.ModelError, match="pickled or loaded"):
            needs_data()


class Importable(NamedTuple):
    mean: float


def test_derive_gets_the_users_container_if_it_pickles_and_else_labels():
    class Local(NamedTuple):
        mean: float

    for kind, read in [(Importable, lambda p: p.mean), (Local, lambda p: p["mean"])]:
        fit = jp.fit_moments(lambda p, y: y - p.mean, VALUES, kind(1.0), starts=1)
        assert pickled(fit).derive(read).params.item() == pytest.approx(VALUES.mean())


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_the_data(duplicate):
    fit = mean()
    other = duplicate(fit)
    assert other is not fit
    assert other.bootstrap(39).draws.equals(fit.bootstrap(39).draws)


@pytest.mark.parametrize("duplicate", [pickled, copy.copy, copy.deepcopy])
def test_comparisons_and_studies_pickle_and_copy(duplicate):
    def design(seed):
        return np.random.default_rng(seed).normal(size=120)

    table = jp.compare({"one": mean(), "other": pickled(mean(VALUES**2))})
    assert duplicate(table).as_latex() == table.as_latex()
    study = jp.monte_carlo(design, mean, replications=3, truth={"mean": 0.0})
    pd.testing.assert_frame_equal(duplicate(study).table, study.table)
