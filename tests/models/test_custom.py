import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.core.criterion import evaluate
from jaxpanel.results.fit import record_of
from jaxpanel.runtime.lapack import has_batched_lapack
from tests.helpers import assert_coverage, quietly, rows_to_panel, with_covariance

LAGS = np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
TRUTH = {"permanent": 0.5, "transitory": 1.0, "rho": 0.4}
START = {"permanent": 1.0, "transitory": 0.5, "rho": 0.1}


def earnings(p):
    return p["permanent"] + p["transitory"] * p["rho"] ** LAGS


def skewed_earnings(seed, n_units=3000):
    shocks = (np.random.default_rng(seed).chisquare(6, (n_units, 5)) - 6) / np.sqrt(12)
    return shocks @ np.linalg.cholesky(earnings(TRUTH)).T


@pytest.mark.parametrize("method", ["cumd", "ml", "gls", "unweighted", "diagonal", "optimal"])
def test_population_covariances_return_the_truth(method):
    panel = rows_to_panel(with_covariance(earnings(TRUTH), 3000), ["wage"])
    fit = jp.fit_covariance(earnings, panel, START, method=method, starts=1)
    assert fit.params.to_dict() == pytest.approx(TRUTH, rel=1e-8)
    assert list(fit.params.index) == list(START)
    assert (fit.nobs, fit.n_units, fit.tests["overidentification"].df) == (15000, 3000, 12)


def test_the_cumd_criterion_is_the_papers():
    rows = skewed_earnings(0)
    fit = jp.fit_covariance(earnings, rows, START)
    gap = np.linalg.solve(earnings(fit.params), np.cov(rows.T, bias=True)) - np.eye(5)
    assert fit.criterion == pytest.approx(np.trace(gap @ gap) / 2, rel=1e-10)


@pytest.mark.parametrize("method", ["cumd", "unweighted"])
def test_covariance_intervals_cover_and_the_fit_test_holds_without_normality(method):
    fits = [
        jp.fit_covariance(earnings, skewed_earnings(s), START, method=method, starts=1)
        for s in range(300)
    ]
    assert_coverage([f.params for f in fits], [f.std_errors for f in fits], list(TRUTH.values()))
    assert 0.01 < np.mean([f.tests["overidentification"].pvalue < 0.05 for f in fits]) < 0.095
    wrong = skewed_earnings(0) * [1, 1, 1.15, 1, 1]
    assert (
        jp.fit_covariance(earnings, wrong, START, method=method, starts=1)
        .tests["overidentification"]
        .pvalue
        < 0.01
    )


@pytest.mark.parametrize("solver", ["lbfgs", "adam"])
def test_every_solver_finds_the_same_optimum(solver):
    rows = skewed_earnings(0)
    fit = jp.fit_covariance(earnings, rows, START, solver=solver, starts=2)
    assert_allclose(fit.params, jp.fit_covariance(earnings, rows, START).params, rtol=1e-6)


def test_a_structure_whose_globals_changed_is_not_served_stale():
    rows, factor = skewed_earnings(0), np.ones((5, 5))

    def structure(p):
        return p["variance"] * factor * np.eye(5)

    first = jp.fit_covariance(structure, rows, {"variance": 1.0}, starts=1)
    factor = 2 * factor
    second = jp.fit_covariance(structure, rows, {"variance": 1.0}, starts=1)
    assert_allclose(first.params, 2 * second.params)


def test_an_unidentified_pair_is_named_and_the_rest_keeps_its_errors():
    def structure(p):
        return earnings(p) + p["extra"]

    rows = skewed_earnings(0)
    with pytest.warns(jp.IdentificationWarning, match="Not identified: permanent, extra"):
        fit = jp.fit_covariance(structure, rows, START | {"extra": 0.1}, starts=1)
    plain = jp.fit_covariance(earnings, rows, START)
    assert fit.converged
    assert fit.std_errors.isna().tolist() == [True, False, False, True]
    assert fit.std_errors["rho"] == pytest.approx(plain.std_errors["rho"], rel=1e-5)
    total = fit.derive(lambda p: p["permanent"] + p["extra"])
    assert_allclose(total.tidy().iloc[0], plain.tidy().iloc[0], rtol=1e-5)
    assert fit.derive(lambda p: p["permanent"] * p["rho"]).std_errors.isna().all()
    assert fit.tests["overidentification"].df == 12
    assert "not identified" in str(fit.summary())


def test_bounds_and_negative_variances_are_reported_apart_from_convergence():
    rows = with_covariance(earnings(TRUTH | {"permanent": -0.1, "rho": -0.1}), 3000)
    with pytest.warns(jp.BoundWarning, match=r"Negative variances: permanent\. "):
        assert jp.fit_covariance(earnings, rows, START).converged
    with pytest.warns(jp.BoundWarning, match="On a bound.*permanent"):
        fit = jp.fit_covariance(earnings, rows, START, bounds={"permanent": (0, None)})
    assert (fit.converged, fit.on_bound, fit.params["permanent"]) == (True, ("permanent",), 0)
    assert fit.wald("permanent = 0").reason.startswith("on a bound")


def test_equal_bounds_fix_a_parameter():
    rows = skewed_earnings(0)
    fit = jp.fit_covariance(earnings, rows, START, bounds={"rho": (0.1, 0.1)})
    expected = jp.fit_covariance(
        lambda p: earnings(p | {"rho": 0.1}), rows, {"permanent": 1, "transitory": 1}
    )
    assert_allclose(fit.tidy().iloc[:2], expected.tidy(), rtol=1e-6, atol=1e-12)
    assert (fit.on_bound, fit.tests["overidentification"].df) == ((), 13)


def test_a_saddle_point_is_not_called_converged():
    def structure(p):
        return p["loading"] ** 2 + p["noise"] * jnp.eye(5)

    with quietly():
        fit = jp.fit_covariance(structure, skewed_earnings(0), {"loading": 0, "noise": 1}, starts=1)
        rescued = jp.fit_covariance(structure, skewed_earnings(0), {"loading": 0, "noise": 1})
    assert not fit.converged
    assert "saddle" in fit.notes[0]
    assert rescued.converged
    assert sorted(np.sign(rescued.optima.loading[:2])) == [-1, 1]


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        (lambda p: earnings(p)[:4, :4], r"shape \(4, 4\), but the data have 5 columns"),
        (lambda p: earnings(p) * jnp.log(p["rho"] - 1), "NaN or infinite at the start"),
        (lambda p: jnp.tril(earnings(p)), "not symmetric"),
        (lambda p: -earnings(p), "not positive definite"),
        (lambda p: earnings(p) + jnp.sqrt(p["permanent"] - 1), "no finite derivative.*permanent"),
        (lambda p: earnings(p) * p["scale"], "asks for 'scale'.*permanent, transitory, rho"),
        (lambda p: earnings(p) * np.exp(p["rho"]), r"line \d+.*Use jax.numpy"),
        (lambda p: earnings(p) * math.exp(p["rho"]), "Use jax.numpy"),
        (lambda p: earnings(p) if p["rho"] > 0 else 0, "jax.numpy.where"),
        (lambda p: earnings(p) + jnp.eye(3), "incompatible shapes"),
        (lambda p: None, "must return real numbers"),
    ],
)
def test_a_faulty_structure_gets_an_error_in_the_users_terms(structure, message):
    with pytest.raises(jp.ModelError, match=message) as caught:
        jp.fit_covariance(structure, skewed_earnings(0), START)
    assert caught.value.__cause__ is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": START | {"rho": np.nan}}, "not finite in rho"),
        ({"start": START | {"rho": "high"}}, "rho must be a real number"),
        ({"start": START | {"more": np.ones(13)}}, "order condition"),
        ({"bounds": {"rh": (0, 1)}}, "Did you mean 'rho'"),
        ({"bounds": {"rho": 1}}, r"\(lower, upper\)"),
        ({"bounds": {"rho": (0.5, 1)}}, "outside the bounds in rho"),
        ({"method": "unweighted", "cov_type": "unadjusted"}, "would be wrong here"),
        ({"cluster": np.arange(3000) // 2, "cov_type": "unadjusted"}, "would be wrong here"),
        ({"cluster": np.arange(3000) % 10, "method": "optimal"}, "singular"),
    ],
)
def test_a_bad_option_names_the_cause(options, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        jp.fit_covariance(earnings, skewed_earnings(0), **{"start": START} | options)


def poisson_moments(p, y):
    mean = jnp.exp(p["log_rate"])
    return [y - mean, (y - mean) ** 2 - mean, (y == 0) - jnp.exp(-mean)]


@pytest.mark.parametrize("method", ["one-step", "two-step", "iterated", "cue"])
def test_gmm_errors_equal_the_jackknifes_when_the_model_is_wrong(method):
    """Under misspecification the weight's own sampling error is of first order."""
    counts = np.random.default_rng(0).negative_binomial(6, 0.75, 4000)
    options = {"start": {"log_rate": 0.0}, "method": method, "starts": 1}
    fit = jp.fit_moments(poisson_moments, counts, **options)
    values, first, frequency = np.unique(counts, return_index=True, return_counts=True)
    moves = [
        jp.fit_moments(poisson_moments, np.append(counts, value), **options).params.iloc[0]
        - jp.fit_moments(poisson_moments, np.delete(counts, row), **options).params.iloc[0]
        for value, row in zip(values, first, strict=True)
    ]
    assert fit.std_errors.iloc[0] == pytest.approx(
        np.sqrt(frequency @ np.square(moves)) / 2, rel=2e-3
    )
    assert fit.tests["overidentification"].pvalue < 1e-4


@pytest.mark.slow
def test_gmm_intervals_cover():
    samples = np.random.default_rng(1).poisson(2.0, (200, 4000))
    fits = [
        jp.fit_moments(poisson_moments, y, {"log_rate": 0.0}, method="two-step", starts=1)
        for y in samples
    ]
    assert_coverage([f.params for f in fits], [f.std_errors for f in fits], np.log(2))


@pytest.mark.parametrize(
    ("moments", "options", "message"),
    [
        (lambda p, y: [y - p, 2 * y - 2 * p], {}, "Moment 1 of 2.*follows from moments 0"),
        (lambda p, y: {"z": y - p, "a": [y, 2 * y - 2 * p]}, {}, r"a\[1\] follows from moments z "),
        (lambda p, y: [y - p, 0 * y], {}, "Moment 1 of 2.*does not vary.*remove it"),
        (lambda p, y: [y - p, 1e9 * (y**2 - p)], {"method": "two-step"}, "times as large"),
        (
            lambda p, y: [y - p, y**2 - p],
            {"weight": np.ones((2, 2)), "method": "two-step"},
            "positive definite 2 by 2",
        ),
        (lambda p, y: [y - p, y**2 - p], {"weight": np.eye(2)}, "would ignore weight="),
        (lambda p, y: [y - p, y**2 - p], {"weight": np.eye(2), "method": "cue"}, "would ignore"),
        (lambda p, y: jnp.log(y - 2) - p, {}, "NaN or infinite at the start for 3 of 100"),
    ],
)
def test_faulty_moments_name_the_cause(moments, options, message):
    with pytest.raises(jp.ModelError, match=message):
        jp.fit_moments(moments, np.arange(100.0), 1.0, starts=1, **options)


def test_a_dict_names_the_moments_in_their_order():
    def named(p, y):
        return {"wave": jnp.exp(1j * y) - jnp.exp(1j * p - 0.5), "mean": [y - p]}

    draws = np.random.default_rng(0).normal(size=100)
    fit = jp.fit_moments(named, draws, 0.1, method="one-step", starts=1)
    table = fit.tables["moment_sensitivity"]
    assert list(table.index) == ["wave", "mean[0]", "wave.imag"]
    at = fit.params.item()
    slopes = np.array([np.sin(at) * np.exp(-0.5), -1, -np.cos(at) * np.exp(-0.5)])
    assert_allclose(table.iloc[:, 0], -slopes / (slopes @ slopes), rtol=1e-6)


@pytest.mark.slow
def test_a_moment_that_vanishes_at_a_poor_start_is_still_used():
    def moments(p, x):
        return [x - p, (x - p) * jnp.exp(-((x - p) ** 2))]

    x = np.random.default_rng(0).normal(size=1000)
    good = jp.fit_moments(moments, x, 0.0, starts=1)
    for start in (8.0, 20.0, 40.0):
        assert_allclose(jp.fit_moments(moments, x, start).tidy(), good.tidy(), rtol=1e-5)
    # Only at the start is one moment far larger than the other.
    poor, near = (jp.fit_moments(moments, x, s, method="two-step", starts=1) for s in (8.0, 0.0))
    assert_allclose(poor.params, near.params, rtol=1e-5)


def logit(p, unit):
    index = p["constant"] + p["slope"] * unit["x"]
    return unit["y"] * index - jnp.logaddexp(0, index)


def logit_data(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=1000)
    return pd.DataFrame({"x": x, "y": x - 0.5 > rng.logistic(size=1000), "unused": "text"})


def test_a_logit_equals_newtons_method_in_numpy():
    data = logit_data(0)
    design, beta = np.column_stack([np.ones(1000), data.x]), np.zeros(2)
    for _ in range(20):
        share = 1 / (1 + np.exp(-design @ beta))
        bread = np.linalg.inv(design.T * share * (1 - share) @ design)
        scores = design * (data.y.to_numpy() - share)[:, None]
        beta += bread @ scores.sum(axis=0)
    for cov_type, cov in {"robust": bread @ scores.T @ scores @ bread, "unadjusted": bread}.items():
        fit = jp.fit_likelihood(logit, data, {"constant": 0, "slope": 0}, cov_type=cov_type)
        assert_allclose(fit.params, beta, rtol=1e-9)
        assert_allclose(fit.cov, cov, rtol=1e-8)
    assert fit.criterion == pytest.approx(-np.log(np.where(data.y, share, 1 - share)).mean())
    loglik = np.log(np.where(data.y, share, 1 - share)).sum()
    assert (fit.loglik, fit.bic) == pytest.approx((loglik, 2 * np.log(1000) - 2 * loglik))
    fixed = {"bounds": {"slope": (1, 1)}}
    fit = jp.fit_likelihood(logit, data, {"constant": 0, "slope": 1}, **fixed)
    assert fit.aic == pytest.approx(2 - 2 * fit.loglik)


def test_likelihood_intervals_cover():
    fits = [
        jp.fit_likelihood(logit, logit_data(s), {"constant": 0, "slope": 0}, starts=1)
        for s in range(200)
    ]
    assert_coverage([f.params for f in fits], [f.std_errors for f in fits], [-0.5, 1.0])


def test_perfect_separation_diverges():
    data = logit_data(0)
    with quietly():
        fit = jp.fit_likelihood(
            logit, data.assign(y=data.x > 0), {"constant": 0, "slope": 0}, starts=1
        )
    assert not fit.converged
    assert fit.std_errors.isna().all()
    assert fit.loglik is None


def test_a_likelihood_must_be_one_number_for_each_unit():
    panel = rows_to_panel(skewed_earnings(0), ["wage"])
    with pytest.raises(jp.ModelError, match=r"shape \(5,\).*Sum it"):
        jp.fit_likelihood(lambda p, unit: -((unit["wage"] - p) ** 2), panel, 0.0)
    with pytest.raises(jp.ModelError, match=r"asks for 'pay'.*columns are unit, period, wage"):
        jp.fit_likelihood(lambda p, unit: -((unit["pay"] - p) ** 2).sum(), panel, 0.0)


def test_identification_does_not_depend_on_units():
    def function(p):
        return [1e9 * (p["a"] + 1e-8 * p["b"]), p["a"] - 1e-8 * p["b"], p["c"][0] * p["c"][1]]

    result = jp.identification(function, {"a": 1.0, "b": 1e8, "c": [2.0, 3.0], "unused": 1.0})
    assert (result.rank, result.n_params) == (3, 5)
    assert result.combinations == (pytest.approx({"c[0]": 1, "c[1]": -1.5}), {"unused": 1})


def test_a_likelihood_may_factorise_each_units_own_matrix():
    rng = np.random.default_rng(0)
    data = {"scale": rng.uniform(1, 2, (1000, 12)), "y": rng.normal(size=(1000, 12))}

    def loglik(p, unit):
        gap = unit["y"] - p
        return -gap @ jnp.linalg.solve(jnp.diag(unit["scale"]), gap) / 2

    fit = jp.fit_likelihood(loglik, data, 1.0, solver="lm")
    assert fit.params.item() == pytest.approx(np.average(data["y"], weights=1 / data["scale"]))
    problem = record_of(fit).solution.problem
    assert not has_batched_lapack(
        evaluate.lower(problem.criterion, np.ones(1), problem.sample).as_text()
    )


def two_stages(p, unit):
    fitted = p["a"] * unit["z"]
    return [unit["z"] * (unit["x"] - fitted), fitted * (unit["y"] - p["b"] * fitted)]


def test_a_first_stage_counts_in_every_error_from_any_start():
    z, noise, error = np.random.default_rng(0).normal(size=(3, 2000))
    data = {"z": z, "x": z + noise, "y": 2 * z + 0.5 * error}
    a = z @ data["x"] / (z @ z)
    for start in [{"a": a, "b": 0.0}, {"a": a, "b": 2.0}, {"a": 3.0, "b": -5.0}]:
        fit = jp.fit_moments(two_stages, data, start, nuisance={"a": 0}, starts=1)
        assert fit.std_errors.to_dict() == pytest.approx({"b": 0.0485}, abs=5e-5)
        assert fit.nuisance.estimate["a"] == pytest.approx(a)
    product = fit.derive(lambda p: p["a"] * p["b"])
    assert product.std_errors.item() == pytest.approx(0.0109, abs=5e-5)
    assert fit.bootstrap(199, progress=False).std_errors["b"] == pytest.approx(0.0485, rel=0.15)
    for nuisance, message in [("c", "'c'"), (["a", "b"], "every parameter"), (0, "must name")]:
        with pytest.raises(jp.ModelError, match=message):
            jp.fit_moments(two_stages, data, start, nuisance=nuisance)
