"""Units at their own starts. Most fits have one structure, so they compile once."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import jaxpanel as jp
from jaxpanel.results.fit import record_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")]
FORMULA = "y ~ L(y) + x + z + period"
OPTIONS = {"effects": "random", "time_effects": True, "starts": 1}


@pytest.fixture(scope="module")
def frame():
    """Periods 0 to 6. Unit 1 has a gap, unit 2 has two periods, and unit 3 alone starts in 2."""
    frame = jp.simulate.DynamicDesign(n_units=120, n_periods=6, regressor="random")(0).frame
    frame = frame.assign(x=10 * frame.x + 50, y=frame.y + frame.period**2, z=frame.unit % 5)
    lost = (frame.period < frame.unit % 2) | (frame.period > 6 - frame.unit % 3)
    lost |= (frame.unit == 1) & (frame.period == 2) | (frame.unit == 2) & (frame.period > 1)
    return frame[~(lost | (frame.unit == 3) & (frame.period < 2))]


def fitted(frame, **options):
    return jp.dynamic_panel(FORMULA, jp.Panel(frame, "unit", "period"), **OPTIONS, **options)


@pytest.fixture(scope="module")
def fit(frame):
    return fitted(frame)


def log_likelihoods(spells, p):
    """Each unit's normal density, from the reported parameters."""
    terms = []
    for period, y, x, z in spells:
        first = y[0] - p[f"initial.start[{period[0]:.0f}]"] - p["initial.z[+0]"] * z[0]
        # The lengths are pooled: the projection reads the median's periods, and the mean.
        for name, values in {"x": x, "period": period}.items():
            leads = np.pad(values, (0, 5), mode="edge")[:5]
            first -= leads @ [p.get(f"initial.{name}[+{lead}]", 0.0) for lead in range(5)]
            first -= p[f"initial.{name}[mean]"] * (values[1:].mean() - values[0])
        later = y[1:] - p["L1.y"] * y[:-1] - p["x"] * x[1:] - p["z"] * z[1:] - p["Intercept"]
        later -= [p.get(f"period[{t:.0f}]", 0.0) for t in period[1:]]
        after = np.arange(len(y)) > 0
        loading = np.where(after, p["effect_on_initial"], 1.0)
        omega = p["initial_ratio"] * np.outer(loading, loading)
        omega += p["effect_ratio"] * np.outer(after, after)
        variances = np.array([0.0, *(p[f"error_variance[{t}]"] for t in range(1, 7))])
        covariance = variances[1:].mean() * omega + np.diag(variances[period.astype(int)] * after)
        terms.append(multivariate_normal.logpdf([first, *later], cov=covariance))
    return np.array(terms)


def test_the_estimate_maximises_the_likelihood_of_the_spells(frame, fit):
    used = frame[(frame.unit != 2) & ((frame.unit != 1) | (frame.period > 2))]
    spells = [rows[["period", "y", "x", "z"]].to_numpy(float).T for _, rows in used.groupby("unit")]
    p = pd.concat([fit.params, fit.nuisance.estimate]).to_dict()
    mean_variance = fit.nuisance.estimate.filter(like="error_variance[").mean()
    assert p.pop("error_variance") == pytest.approx(mean_variance)
    assert fit.identification.identified
    assert record_of(fit).likelihood[:2] == (
        pytest.approx(log_likelihoods(spells, p).sum()),
        len(p),
    )
    for name, value in p.items():
        up, down = (log_likelihoods(spells, p | {name: value + h}).sum() for h in (1e-6, -1e-6))
        assert abs(up - down) < 1e-8, name


def test_the_summary_counts_what_gaps_cost_and_names_a_collinear_trend(frame, fit):
    rows = fit.dropped.set_index("reason").rows
    assert (rows.filter(like="gap").item(), rows.filter(like="3 periods").item()) == (1, 1)
    assert (fit.n_units, fit.nobs + rows.sum()) == (119, len(frame))
    assert fit.residuals().count() == fit.nobs
    assert record_of(fit).account.details["Projection"].endswith("3 to 7 (119)")
    assert "No coefficient for period" in " ".join(fit.notes)


def test_the_standard_errors_are_those_of_leaving_units_out(frame, fit):
    moves = [fit.params - fitted(frame[frame.unit != unit]).params for unit in (10, 11, 12)]
    gaps = (np.array(moves) - fit.influence().loc[[10, 11, 12]]) / fit.std_errors
    assert np.abs(gaps).max(axis=None) < 0.03
    assert_allclose((fit.influence() ** 2).sum() ** 0.5, fit.std_errors)


def test_a_draw_may_lack_the_only_unit_that_starts_in_a_period(fit):
    resampled = fit.bootstrap(40, progress=False)
    assert not any("draws" in note for note in resampled.notes)
    assert_allclose(resampled.std_errors, fit.std_errors, rtol=0.5)


def test_a_subset_reads_its_initial_values_from_the_other_rows(frame, fit):
    marked = frame.assign(late=(frame.groupby("unit").cumcount() > 0) * 1)
    earlier = marked[(marked.period == 1) & (marked.late == 0)].assign(period=0, y=99.0)
    chosen = fitted(pd.concat([earlier, marked]), subset="late == 1")
    assert_allclose(chosen.tidy(), fit.tidy(), rtol=1e-6)


def test_parquet_gives_the_same_fit(frame, fit, tmp_path):
    frame.to_parquet(tmp_path / "part.parquet", row_group_size=200)
    files = jp.scan_parquet(tmp_path, "unit", "period", block_rows=200)
    again = jp.dynamic_panel(FORMULA, files, **OPTIONS)
    assert_allclose(again.tidy(), fit.tidy(), rtol=1e-6)
    assert again.dropped.equals(fit.dropped)


def test_a_weight_of_two_counts_like_a_copy_of_the_unit(frame):
    weighted = fitted(frame.assign(weight=1 + (frame.unit > 60)), unit_weights="weight")
    copies = frame[frame.unit > 60].assign(unit=lambda rows: -rows.unit)
    assert_allclose(weighted.params, fitted(pd.concat([frame, copies])).params, rtol=1e-6)
    assert weighted.loglik is None


def staggered(units, short, growth=1.0):
    """y = 0.5 L(y) + x + effect, for 7 of 12 periods, but for 3 in the first `short` units."""
    rng = np.random.default_rng(0)
    effect = rng.normal(size=units)
    x, y = np.zeros((2, 32, units))
    for t in range(1, 32):
        x[t] = 0.5 * x[t - 1] + rng.normal(size=units)
        shock = rng.normal(size=units) * growth ** max(t - 20, 0)
        y[t] = 0.5 * y[t - 1] + x[t] + 2 * effect + shock
    age = np.arange(12)[:, None] - rng.integers(6, size=units)
    seen = (age >= 0) & (age < np.where(np.arange(units) < short, 3, 7))
    period, unit = np.nonzero(seen)
    columns = {"unit": unit, "period": period, "y": y[20:][seen], "x": (x[20:] + effect)[seen]}
    return pd.DataFrame(columns)


def test_one_short_unit_leaves_the_estimates_as_they_are():
    frame = staggered(1000, short=1)
    with_it, without = (
        jp.dynamic_panel("y ~ L(y) + x", jp.Panel(rows, "unit", "period"), starts=1)
        for rows in (frame, frame[frame.unit > 0])
    )
    assert with_it.n_units == 1000
    assert (abs(with_it.params - without.params) < 0.1 * without.std_errors).all()


def test_many_short_units_and_a_growing_variance_leave_no_bias():
    panel = jp.Panel(staggered(100_000, short=30_000, growth=1.1), "unit", "period")
    fit = jp.dynamic_panel("y ~ L(y) + x", panel, starts=1)
    assert (abs(fit.params - [0.5, 1.0]) < 3 * fit.std_errors).all()
    variances = fit.nuisance.estimate.filter(like="error_variance[")
    assert_allclose(variances, 1.21 ** np.arange(1, 12), rtol=0.05)
    assert {"initial[3].D.x[+2]", "initial_ratio[7 from 5]"} <= set(fit.nuisance.index)
