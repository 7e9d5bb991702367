import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpanel as jp
from jaxpanel.simulate.monte_carlo import replication_seed


def design(seed):
    return np.random.default_rng(seed).normal(0.2, 1.0, 100)


def mean(values):
    return jp.fit_moments(lambda p, y: y - p["mean"], values, {"mean": 0.0}, starts=1)


def test_the_table_equals_plain_numpy():
    study = jp.monte_carlo(design, mean, replications=200, seed=4, truth={"mean": 0.25, "other": 1})
    samples = np.array([design(replication_seed(4, r)) for r in range(200)])
    gaps, errors = samples.mean(axis=1) - 0.25, samples.std(axis=1) / 10
    coverage = (np.abs(gaps) < 1.959964 * errors).mean()
    expected = {
        "truth": 0.25,
        "bias": gaps.mean(),
        "sd": gaps.std(ddof=1),
        "rmse": np.sqrt((gaps**2).mean()),
        "median_bias": np.median(gaps),
        "robust_sd": stats.iqr(gaps, scale="normal"),
        "median_abs_error": np.median(np.abs(gaps)),
        "mean_std_error": errors.mean(),
        "coverage": coverage,
        "size": 1 - coverage,
        "power": (np.abs(gaps + 0.25) > 1.959964 * errors).mean(),
        "intervals": 200,
    }
    assert study.table.loc["mean"].to_dict() == pytest.approx(expected)
    closed_forms = np.array([gaps.std(), np.sqrt(coverage * (1 - coverage))]) / np.sqrt(200)
    assert_allclose(
        study.simulation_errors.loc["mean", ["bias", "coverage"]], closed_forms, rtol=0.12
    )
    assert study.tests.available["overidentification"] == 0


def test_failures_are_counted_by_cause_and_bugs_pass_through():
    def estimator(values):
        if values[0] > 1:
            raise jp.DataError("first value too high")
        return mean(values)

    with pytest.warns(jp.ConvergenceWarning, match="of 30 replications failed"):
        study = jp.monte_carlo(design, estimator, replications=30, truth={"mean": 0.2})
    failed = sum(design(replication_seed(0, r))[0] > 1 for r in range(30))
    assert study.failures == {"DataError: first value too high": failed}
    assert len(study.estimates) == study.counts["used"] == 30 - failed
    with pytest.raises(ZeroDivisionError):
        jp.monte_carlo(design, lambda _: 1 / 0, truth={"mean": 0.2})


@pytest.mark.parametrize(
    ("estimator", "truth", "message"),
    [
        (mean, None, "no truth"),
        (mean, {"mu": 0}, "names none.*mean"),
        (np.mean, {"mean": 0}, "must return a Fit"),
        (lambda values: mean(values * np.inf), {"mean": 0}, "all failed.*infinite"),
    ],
)
def test_a_bad_study_names_the_cause(estimator, truth, message):
    with pytest.raises(jp.ModelError, match=message):
        jp.monte_carlo(design, estimator, truth=truth)


def test_arbitrary_values_of_unidentified_parameters_are_not_averaged():
    def estimator(values):
        return jp.fit_moments(
            lambda p, y: [y - p["mean"], y - p["a"] - p["b"], y**2 - 1.04],
            values,
            {"mean": 0.0, "a": 0.0, "b": 0.0},
            starts=1,
            method="one-step",
        )

    with pytest.warns(jp.IdentificationWarning, match="a in 4"):
        study = jp.monte_carlo(design, estimator, replications=4, truth={"mean": 0.2, "a": 0.1})
    assert study.table.bias.isna().tolist() == [False, True]


def test_a_masked_value_is_missing():
    values = np.ma.masked_greater(design(0), 1.0)
    with pytest.warns(jp.DataWarning, match="left out"):
        assert mean(values).params["mean"] == pytest.approx(values.mean())
