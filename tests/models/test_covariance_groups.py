"""Groups, pairwise moments and FIML, against plain pandas and against the fit of one group."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import jaxpanel as jp
from tests.helpers import compilations, quietly

LAGS = np.abs(np.subtract.outer(range(5), range(5)))
START, ONE = {"effect": 0.5, "noise": 0.5}, {"starts": 1}


def structure(p, group=None):
    return p["effect"] + p["noise"] * jnp.eye(5)


def draw(size=900):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        rng.gamma(2, size=(size, 1)) + rng.gamma(1, size=(size, 5)), columns=[*"abcde"]
    )


def rotating():
    """Three cohorts of three periods each, so that no unit has both ends; and some gaps."""
    frame = draw()
    offset = np.arange(5) - (cohort := np.arange(len(frame)) % 3)[:, None]
    kept = (offset >= 0) & (offset < 3) & (np.random.default_rng(1).random(frame.shape) > 0.1)
    kept[np.arange(len(frame)), cohort] = True
    return frame.where(kept), cohort


def test_the_default_refuses_a_rotating_panel_with_advice():
    with pytest.raises(jp.DataError, match=r'Only 0 units have both.*missing="fiml" or "pairwise"'):
        jp.fit_covariance(structure, rotating()[0], START)


def test_pairwise_moments_and_their_errors_equal_pandas_and_its_jackknife():
    frame, cohort = rotating()

    def by_hand(kept):
        """With equal weights, the effect is the mean covariance, and the noise the rest."""
        parts = [part for _, part in frame[kept].groupby(cohort[kept])]
        counts = np.array([part.notna().T * 1.0 @ part.notna() for part in parts])
        moments = np.array([part.cov() for part in parts]) * (counts - 1) / np.maximum(counts, 1)
        effect = np.nanmean(moments[:, LAGS > 0])
        return np.array([effect, np.nanmean(moments[:, LAGS == 0]) - effect])

    options = {"missing": "pairwise", "method": "unweighted", "groups": cohort}
    fit, every = jp.fit_covariance(structure, frame, START, **options, **ONE), np.ones(900, bool)
    assert_allclose(fit.params, by_hand(every))
    assert fit.n_moments == 18
    influence, moves = (
        fit.influence(),
        [by_hand(every) - by_hand(frame.index != i) for i in range(9)],
    )
    assert_allclose(influence[:9], moves, rtol=0.02, atol=2e-5)
    assert_allclose(np.sqrt((influence**2).sum()), fit.std_errors)
    table = fit.tables["standardised_residuals"]
    assert table.loc[0].notna().to_numpy().tolist() == np.outer(*2 * [np.arange(5) < 3]).tolist()


@pytest.fixture(scope="module")
def fiml():
    return jp.fit_covariance(structure, rotating()[0], START, missing="fiml", **ONE)


def test_the_full_information_likelihood_is_scipys(fiml):
    def loglik(means, effect, noise):
        covariance, frame = effect + noise * np.eye(5), rotating()[0]
        patterns = frame.groupby(list(frame.notna().to_numpy().T))
        return sum(
            multivariate_normal(means[has], covariance[np.ix_(has, has)])
            .logpdf(rows.loc[:, has])
            .sum()
            for has, rows in ((list(has), rows) for has, rows in patterns)
        )

    means = fiml.nuisance.estimate.to_numpy()
    assert fiml.loglik == pytest.approx(loglik(means, *fiml.params))
    moves = 1e-3 * np.vstack([np.eye(7), -np.eye(7)])
    assert max(loglik(means + move[2:], *fiml.params + move[:2]) for move in moves) < fiml.loglik
    assert fiml.tests["overidentification"].df == 10
    assert np.isnan(fiml.tables["sample_covariance"].loc["a", "e"])


def test_the_inference_of_a_large_sample_is_compiled_and_the_same(fiml, monkeypatch):
    monkeypatch.setattr("jaxpanel.models.covariance.observed.FEW_PRODUCTS", 0)
    large = jp.fit_covariance(structure, rotating()[0], START, missing="fiml", **ONE)
    assert_allclose(large.tidy(), fiml.tidy(), rtol=1e-8)
    tests = [fit.tests["overidentification"] for fit in (large, fiml)]
    assert tests[0].stat == pytest.approx(tests[1].stat)


@pytest.mark.parametrize("missing", ["two-stage", "fiml"])
def test_an_edited_structure_compiles_only_its_own_derivatives(missing):
    def edited(p):
        return structure(p) + p["ar"] * 0.5**LAGS

    jp.fit_covariance(structure, draw(), START, missing=missing).summary()
    with quietly(), compilations() as compiled:
        jp.fit_covariance(edited, draw(), START | {"ar": 0.1}, missing=missing).summary()
    assert set(compiled) <= {"jit(_tangent)", "jit(_bend)"}


@pytest.mark.slow
def test_its_bootstrap_agrees_and_keeps_the_test_of_fit(fiml, tmp_path):
    resampled = fiml.bootstrap(199, progress=False)
    assert_allclose(resampled.std_errors, fiml.std_errors, rtol=0.15)
    assert resampled.tests == fiml.tests
    resampled.save(tmp_path / "fit.json")
    assert str(jp.load(tmp_path / "fit.json")) == str(resampled)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "share"), [("cumd", 0.1), ("gls", 0.0), ("diagonal", 0.0)])
def test_one_group_is_the_fit_without_groups(method, share):
    frame = draw().mask(np.random.default_rng(2).random((900, 5)) < share)
    plain, grouped = (
        jp.fit_covariance(structure, frame, START, method=method, groups=groups, **ONE)
        for groups in (None, np.zeros(900))
    )
    assert_allclose(grouped.tidy(), plain.tidy(), rtol=1e-5)
    for name in ("standardised_residuals", "fit_measures", "moment_sensitivity"):
        assert_allclose(grouped.tables[name], plain.tables[name], rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_groups_are_numbered_in_sorted_order_also_in_files(tmp_path):
    frame = draw().assign(site=np.tile(["west", "east"], 450))
    frame.loc[frame.site == "west", [*"abcde"]] *= 3
    long = frame.reset_index().melt(["index", "site"]).sort_values("index")
    long.assign(year=long.variable.map(ord)).to_parquet(tmp_path / "panel.parquet")
    scanned = jp.scan_parquet(
        tmp_path / "panel.parquet", "index", "year", block_rows=1000, progress=False
    )

    def scaled(p, group):
        return structure(p) * [1.0, p["west"]][group]

    options = {"start": START | {"west": 1.0}, "groups": "site", "starts": 1}
    fit = jp.fit_covariance(scaled, frame, **options)
    assert fit.params["west"] == pytest.approx(9, rel=0.15)
    assert_allclose(
        jp.fit_covariance(scaled, scanned, columns="value", **options).tidy(), fit.tidy()
    )


@pytest.mark.slow
def test_the_pure_layer_has_means_groups_and_missing_values(fiml):
    frame, cohort = rotating()
    objective = jp.core.covariance(structure, mean=lambda p: p["mean"], missing="fiml")
    found = jp.core.estimate(objective, frame.to_numpy(), START | {"mean": np.full(5, 3.0)})
    assert_allclose(
        [found.params["noise"], found.std_errors["noise"]], fiml.tidy().iloc[1, :2], rtol=1e-6
    )

    objective = jp.core.covariance(
        structure, "unweighted", mean=lambda p, g: p["mean"][g], groups=3
    )
    summary = jax.jit(objective.summarise)((draw().to_numpy(), cohort))
    solution = jp.core.solve(objective, summary, START | {"mean": np.zeros(3)})
    assert_allclose(solution.params["mean"], draw().groupby(cohort).mean().mean(axis=1), rtol=1e-6)


MOMENTS = jp.SampleMoments(draw().cov(), 900)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (draw(), {"missing": "listwise"}, "one of 'two-stage', 'fiml'"),
        (draw(), {"missing": "fiml", "method": "gls"}, "takes no method='gls'"),
        (draw(), {"mean": lambda p: jnp.ones(2)}, r"mean returns shape \(2,\).*5 numbers"),
        (draw(), {"mean": lambda p: p["level"]}, "Your mean failed.*'level'"),
        (draw(), {"groups": np.arange(900) < 4}, "4 units where group is True are too few"),
        (draw(), {"groups": [1, 2]}, "groups must name a column"),
        (draw().assign(site=[np.nan, 1] * 450), {"groups": "site"}, "'site' is missing in row 0"),
        (draw(), {"missing": "fiml", "downweight": 0.1}, "downweight works only"),
        (rotating()[0], {"missing": "pairwise", "method": "ml"}, 'Use missing="fiml"'),
        (MOMENTS, {"mean": lambda p: 0.0}, "needs them"),
        (MOMENTS, {"method": "optimal"}, "fourth moments"),
        (MOMENTS, {"cluster": "a"}, "cluster= does not apply"),
    ],
)
def test_a_bad_call_names_the_cause(data, options, message):
    with quietly(), pytest.raises(jp.JaxpanelError, match=message):
        jp.fit_covariance(structure, data, START, **options)


def test_a_published_matrix_may_be_a_triangle_and_is_checked():
    lower = draw().cov().where(np.tri(5, dtype=bool))
    assert_allclose(jp.SampleMoments(lower, 900).covariance, draw().cov())
    for matrix, message in [
        ([[1, 0.5], [0.4, 1]], "differs between the two triangles"),
        ([[1, 2], [2, 1]], "not positive definite"),
        ([[1], [0.5, 1]], "rows of one length"),
    ]:
        with pytest.raises(jp.DataError, match=message):
            jp.SampleMoments(matrix, 900)
