"""All fits have the same shape, so that they compile once."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import jaxpanel as jp
from jaxpanel.models.predetermined_panel.data import load
from jaxpanel.options import with_defaults
from tests.helpers import assert_round_trip, assert_same_fit, compilations

UNITS, PERIODS, FORMULA = 1000, 4, "y ~ L(y) + x + z"
TRUTH = [0.5, 1.0, 0.7]


def simulated(seed=0):
    """x responds to the last error and to the effect. One row in twenty is missing."""
    rng = np.random.default_rng(seed)
    (effect, z, y, x, error), frames = rng.normal(size=(5, UNITS)), []
    for t in range(-5, PERIODS + 1):
        x = 0.5 * x + 0.3 * effect + 0.6 * error + rng.normal(size=UNITS)
        error = rng.normal(size=UNITS)
        y = 3 + t + 0.5 * y + x + 0.7 * z + effect + error
        frames.append(pd.DataFrame({"unit": range(UNITS), "t": t, "y": y, "x": x, "z": z}))
    frame = pd.concat(frames[-PERIODS:]).sort_values(["unit", "t"], ignore_index=True)
    return frame[(frame.t != 3) | (frame.unit % 5 > 0)]


def fit_of(frame, formula=FORMULA, **options):
    data = jp.Panel(frame, "unit", "t") if isinstance(frame, pd.DataFrame) else frame
    return jp.predetermined_panel(formula, data, **{"predetermined": "x", "starts": 1} | options)


@pytest.fixture(scope="module")
def fit():
    return fit_of(simulated())


def test_the_truth_is_found_despite_feedback_and_missing_rows(fit):
    assert list(fit.params.index) == ["L1.y", "x", "z"]
    assert (np.abs(fit.params - TRUTH) < 3 * fit.std_errors).all()
    assert (fit.std_errors < 0.1).all()
    assert (fit.notes, fit.nobs) == ((), len(simulated()))
    assert fit.long_run().params["x"] == pytest.approx(fit.params.x / (1 - fit.params["L1.y"]))


def test_the_reported_parameters_give_the_log_likelihood(fit):
    """In the data's own origin: the means by the equations, and each unit's normal density."""
    wide = simulated().pivot(index="unit", columns="t")
    covariance, known = fit.tables["fitted_covariance"], fit.nuisance.estimate
    rows = wide.set_axis([f"{name}[{t}]" for name, t in wide], axis=1).assign(z=wide["z", 1])
    mean = {name[5:-1]: value for name, value in known.items() if name.startswith("mean(")}
    for t in (2, 3, 4):
        regressors = [mean[f"y[{t - 1}]"], mean[f"x[{t}]"], mean["z"]]
        mean[f"y[{t}]"] = known[f"t[{t}]"] + fit.params @ regressors
    total = 0.0
    for _, own in rows[covariance.index].groupby(rows["y[3]"].isna()):
        seen = list(own.dropna(axis=1))
        normal = multivariate_normal([mean[name] for name in seen], covariance.loc[seen, seen])
        total += normal.logpdf(own[seen]).sum()
    assert fit.loglik == pytest.approx(total, rel=1e-10)


def test_units_origins_and_starts_change_nothing_and_compile_nothing(fit):
    frame = simulated()
    moved = frame.assign(y=1e-4 * frame.y, x=1e6 * frame.x, z=frame.z + 1e6)
    with compilations() as compiled:
        other = fit_of(moved, starts=4, seed=1)
    assert compiled == []
    assert other.optima.starts.tolist() == [4]
    for member in ("params", "std_errors"):
        assert_allclose(getattr(other, member) * [1, 1e10, 1e4], getattr(fit, member), rtol=1e-6)
    assert_allclose(other.residuals(), 1e-4 * fit.residuals(), atol=1e-7)


def test_other_feedback_compiles_nothing(fit):
    with compilations() as compiled:
        strict = fit_of(simulated(), predetermined=[])
    assert compiled == []
    tests = [each.tests["overidentification"] for each in (fit, strict)]
    assert tests[1].df == tests[0].df + 3
    assert tests[1].pvalue < 1e-6 < tests[0].pvalue


def test_residuals_follow_the_equation(fit):
    frame = simulated().set_index(["unit", "t"])
    regressors = [frame.y[1, 1], *frame.loc[(1, 2), ["x", "z"]]]
    expected = frame.y[1, 2] - fit.params @ regressors - fit.nuisance.estimate["t[2]"]
    assert fit.residuals()[1, 2] == pytest.approx(expected)
    assert len(fit.residuals()) == fit.nobs


def test_a_subset_picks_the_equations_and_lags_read_all_rows(fit):
    frame = simulated()
    earlier = frame[frame.t == 1].assign(t=0, y=1.0, x=2.0)
    assert_allclose(fit_of(pd.concat([earlier, frame]), subset="t >= 2").params, fit.params)


@pytest.mark.slow
def test_files_influences_and_saving(fit, tmp_path):
    simulated().to_parquet(tmp_path / "all.parquet")
    scan = jp.scan_parquet(tmp_path / "all.parquet", "unit", "t", block_rows=900)
    assert_same_fit(fit_of(scan), fit)
    assert_allclose(np.linalg.norm(fit.influence(), axis=0), fit.std_errors, rtol=1e-6)
    assert_round_trip(fit, tmp_path)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ L(y) + L(x)", {}, "'x', which is not a regressor.*L1.x"),
        (FORMULA, {"predetermined": "z"}, "z is time-invariant"),
        ("y ~ x + L(y):x", {}, "depends on the outcome"),
        ("y ~ L(y, 3) + x", {}, "order condition"),
        ("y ~ x + I(2 * x)", {}, "is collinear with x"),
        ("y ~ x + I(z + t)", {}, "changes by the same amount"),
        (FORMULA, {"subset": "t != 3"}, "gap is never bridged"),
        (FORMULA, {"subset": "unit < 7"}, "7 units are too few"),
    ],
)
def test_a_model_that_cannot_be_fitted_is_refused_with_the_cause(formula, options, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        fit_of(simulated(), formula, **options)


def test_what_is_built_from_a_predetermined_regressor_is_predetermined():
    panel = jp.Panel(simulated(), "unit", "t")
    formula, built = "y ~ L(y) + x + L(x) + x:z + z", ["x", "L1.x", "x:z"]
    one, every = (load(formula, panel, terms, [], with_defaults({})) for terms in (["L(x)"], built))
    assert one.predetermined == built
    np.testing.assert_array_equal(one.feedback, every.feedback)


def test_columns_that_others_determine_leave_the_model():
    """A treatment that is zero at first, and that nobody changes in the last period."""
    frame = simulated().assign(d=lambda f: 1.0 * (f.t >= 3) * (f.unit % 2))
    data = load("y ~ L(y) + d", jp.Panel(frame, "unit", "t"), [], [], with_defaults({}))
    assert data.wide.labels == ["y[1]", "d[3]", "y[2]", "y[3]", "y[4]"]
    assert_allclose(data.terms[1, :, 1], [0, 1, 1])


def test_a_term_cannot_be_both_predetermined_and_exogenous():
    panel = jp.simulate.DynamicDesign(n_units=50, n_periods=4, regressor="fixed")(0)
    with pytest.raises(jp.ModelError, match="x is predetermined, so take it out of exogenous"):
        jp.predetermined_panel("y ~ L(y) + x", panel, predetermined="x", exogenous="x")
