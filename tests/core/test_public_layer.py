"""`jaxpanel.core` against the `fit_*` functions, closed forms and finite differences."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel import core
from jaxpanel.runtime.lapack import has_batched_lapack
from tests.helpers import compilations, quietly

slow = partial(pytest.param, marks=pytest.mark.slow)
RNG = np.random.default_rng(0)
# More units than one chunk holds, and not a multiple of it.
SIZE = 1101
ROWS = RNG.standard_t(8, (SIZE, 1)) + RNG.normal(size=(SIZE, 3)) * [1.0, 1.2, 1.4]
GAMMAS = RNG.gamma(3.0, 2.0, SIZE)
REGIONS = np.sort(RNG.integers(40, size=SIZE))
VARIANCES, GAMMA = {"effect": 0.5, "noise": np.ones(3)}, {"scale": 1.5, "shape": 2.5}


# Each function has a constant `c`, to close over.
def structure(p, c=1.0):
    return c * p["effect"] + jnp.diag(p["noise"])


def gamma_moments(p, y, c=1.0):
    mean, log_mean = p["shape"] * p["scale"], jax.scipy.special.digamma(p["shape"])
    square = (y - mean) ** 2 / 10 - c * mean * p["scale"] / 10
    return [y - mean, square, jnp.log(y / p["scale"]) - log_mean]


def gamma_loglik(p, y, c=1.0):
    return jax.scipy.stats.gamma.logpdf(c * y, p["shape"], scale=p["scale"])


def gamma_cf(p, log_cf, c=1.0):
    s = jnp.array([0.15, 0.4])
    return log_cf(s[:, None]) + p["shape"] * jnp.log(1 - 1j * c * p["scale"] * s)


KINDS = {
    "covariance": (structure, ROWS, VARIANCES),
    "moments": (gamma_moments, GAMMAS, GAMMA),
    "likelihood": (gamma_loglik, GAMMAS, GAMMA),
    "characteristic": (gamma_cf, GAMMAS[:, None], GAMMA),
}
EVERY_METHOD = [
    ("covariance", {"method": "cumd"}),
    *(slow("covariance", {"method": m}) for m in ("ml", "gls", "unweighted", "diagonal")),
    slow("covariance", {"method": "optimal"}),
    ("moments", {"method": "two-step", "weight": np.diag([1.0, 2.0, 3.0])}),
    slow("moments", {"method": "one-step"}),
    slow("moments", {"method": "cross-fitted"}),
    slow("moments", {"method": "cue", "center": True}),
    ("likelihood", {}),
    slow("characteristic", {"method": "one-step"}),
    slow("characteristic", {"method": "two-step"}),
]


def flat(tree):
    return np.asarray(ravel_pytree(tree)[0])


def assert_equals_fit(result, fit):
    assert result.converged
    assert_allclose(flat(result.params), fit.params, rtol=1e-6, atol=1e-9)
    assert_allclose(flat(result.std_errors), fit.std_errors, rtol=1e-6)
    assert_allclose(result.cov, fit.cov, rtol=1e-5)
    assert result.value == pytest.approx(fit.criterion, rel=1e-6)


def fit_of(kind, options, **more):
    function, data, start = KINDS[kind]
    with quietly():
        fit = getattr(jp, f"fit_{kind}")
        return fit(function, data, start, starts=1, solver="lm", **options, **more)


@pytest.mark.parametrize(("kind", "options"), EVERY_METHOD, ids=str)
def test_a_jitted_estimate_equals_the_fit(kind, options):
    function, data, start = KINDS[kind]
    objective = getattr(core, kind)(function, **options)
    assert_equals_fit(jax.jit(core.estimate)(objective, data, start), fit_of(kind, options))


@pytest.mark.parametrize(("kind", "options"), EVERY_METHOD, ids=str)
def test_a_clustered_estimate_equals_the_fit(kind, options):
    function, data, start = KINDS[kind]
    objective = getattr(core, kind)(function, **options)
    names = np.char.add("region ", REGIONS.astype(str))
    result = core.estimate(objective, data, start, cluster=names)
    assert_equals_fit(result, fit_of(kind, options, cluster=REGIONS))


def test_traced_clusters_may_leave_numbers_out_but_not_exceed_them():
    @jax.jit
    def estimate(cluster):
        objective = core.likelihood(gamma_loglik)
        return core.estimate(objective, GAMMAS, GAMMA, cluster=cluster, n_clusters=100)

    assert_equals_fit(estimate(2 * REGIONS), fit_of("likelihood", {}, cluster=REGIONS))
    assert estimate(3 * REGIONS).status == core.Status.NOT_FINITE


def test_a_cluster_that_counts_twice_is_two_clusters():
    counts = (np.arange(40) % 3)[REGIONS]
    objective = core.covariance(structure)
    result = core.estimate(objective, ROWS, VARIANCES, counts, cluster=REGIONS)
    rows = np.vstack([ROWS[counts > 0], ROWS[counts > 1]])
    cluster = np.append(REGIONS[counts > 0], 40 + REGIONS[counts > 1])
    assert_equals_fit(result, jp.fit_covariance(structure, rows, VARIANCES, cluster=cluster))


def shares_loglik(p, kind):
    return jax.nn.logsumexp(jnp.log(p["share"]) - 200.0 * (kind - jnp.arange(4)) ** 2)


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_shares_have_the_multinomial_errors_and_an_empty_one_has_none(transform):
    start = {"share": jp.simplex([0.1, 0.2, 0.3, 0.4])}
    estimate = transform(partial(core.estimate, core.likelihood(shares_loglik), start=start))
    for kinds in (REGIONS % 4, np.maximum(REGIONS % 4, 1)):
        result = estimate(kinds)
        shares = np.bincount(kinds) / SIZE
        expected = (np.diag(shares) - np.outer(shares, shares)) / SIZE
        assert_allclose(result.params["share"], shares, atol=1e-9)
        assert_allclose(result.cov, np.where(expected == 0, np.nan, expected), rtol=1e-6)
        assert result.on_bound["share"].tolist() == (shares == 0).tolist()
    # With nothing left for the last two shares, the solver's coordinates cannot tell them apart.
    assert not estimate(REGIONS % 2).converged


def two_factors(p):
    loadings = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
    return loadings @ p["factors"] @ loadings.T + p["noise"] * np.eye(3)


def test_a_covariance_matrix_equals_the_fit_inside_and_on_its_edge():
    start = {"noise": jp.positive(1.0), "factors": jp.covariance_matrix(np.eye(2))}
    estimate = jax.jit(partial(core.estimate, core.covariance(two_factors, "ml"), start=start))
    # The whole matrix, row by row, and then the noise.
    names = ["factors[0,0]", "factors[1,0]", "factors[1,0]", "factors[1,1]", "noise"]
    trend = np.random.default_rng(1).normal(size=(SIZE, 1)) * [0, 1, 2]
    for rows, singular in [(ROWS + trend, False), (ROWS * [0.8, 1.6, 0.6], True)]:
        result = estimate(rows)
        with quietly():
            fit = jp.fit_covariance(two_factors, rows, start, method="ml", starts=1)
        assert result.converged
        assert (np.asarray(result.on_bound["factors"]) == singular).all()
        assert_allclose(flat(result.params), fit.params[names], rtol=1e-6)
        assert_allclose(flat(result.std_errors), fit.std_errors[names], rtol=1e-6)
        assert_allclose(result.cov, fit.cov.loc[names, names], rtol=1e-5)


def test_a_constraint_and_a_traced_bound_hold_together():
    def chance(ceiling):
        objective = core.moments(lambda p, y: (y > 4) - p, "one-step")
        summary = objective.summarise(GAMMAS)
        bounds = {"theta": (None, ceiling)}
        return core.solve(objective, summary, jp.unit_interval(0.1), bounds).params

    found = jax.jit(jax.vmap(jax.value_and_grad(chance)))(np.array([0.5, 2.0]))
    assert_allclose(found, [[0.5, (GAMMAS > 4).mean()], [1, 0]])


def moved_estimate(kind, options):
    """The estimate as a function of moves in the data, the weights and a closed-over value."""
    function, data, start = KINDS[kind]
    rng = np.random.default_rng(1)
    in_data, in_weights = data * rng.normal(size=data.shape), rng.normal(size=SIZE)

    def estimate(moves):
        objective = getattr(core, kind)(partial(function, c=1 + moves[2]), **options)
        weights = 1 + moves[1] * in_weights
        return core.estimate(objective, data + moves[0] * in_data, start, weights)

    return estimate


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("covariance", {"method": "cumd"}),
        slow("covariance", {"method": "optimal"}),
        slow("moments", {"method": "two-step"}),
        slow("moments", {"method": "iterated"}),
        slow("moments", {"method": "cue"}),
        slow("likelihood", {}),
        slow("characteristic", {"method": "two-step"}),
    ],
    ids=str,
)
def test_derivatives_match_refits_and_lower_for_cuda(kind, options):
    estimate = moved_estimate(kind, options)

    def params(moves):
        return ravel_pytree(estimate(moves).params)[0]

    @jax.jit
    def everything(moves):
        values, pull = jax.vjp(params, moves)
        return values, jax.vmap(pull)(jnp.eye(len(values)))[0], jax.jacfwd(params)(moves)

    _, reverse, forward = everything(np.zeros(3))
    steps = 1e-4 * np.eye(3)
    differences = [(everything(step)[0] - everything(-step)[0]) / 2e-4 for step in steps]
    assert_allclose(reverse, np.transpose(differences), rtol=1e-4, atol=1e-5)
    assert_allclose(forward, reverse, rtol=1e-8, atol=1e-12)
    text = jax.export.export(everything, platforms=["cuda"])(np.zeros(3)).mlir_module()
    assert "callback" not in text
    assert "@lapack" not in text


@pytest.mark.slow
def test_second_derivatives_and_those_of_standard_errors_are_right():
    y = GAMMAS[:50]

    def precision(c):
        objective = core.likelihood(lambda rate, y: jnp.log(rate) - rate * y**c)
        result = core.estimate(objective, y, 0.2)
        return jnp.array([result.params, result.std_errors])

    def closed_form(c):
        mean = jnp.mean(y**c)
        return jnp.array([1 / mean, jnp.std(y**c) / mean**2 / np.sqrt(50)])

    assert_allclose(jax.jit(jax.hessian(precision))(1.0), jax.hessian(closed_form)(1.0), rtol=1e-7)


def test_the_criterion_and_the_residuals_have_their_formulas_and_true_derivatives():
    objective, weights = core.covariance(structure), np.arange(SIZE) % 3
    summary = objective.summarise(ROWS, weights)
    gap = np.linalg.solve(structure(VARIANCES), np.cov(ROWS.T, fweights=weights, ddof=0)) - np.eye(
        3
    )
    assert objective.value(VARIANCES, summary) == pytest.approx(np.trace(gap @ gap) / 2)

    def squares(params):
        return (objective.residuals(params, summary) ** 2).sum()

    expected = jax.hessian(objective.value)(VARIANCES, summary)
    assert_allclose(flat(jax.hessian(squares)(VARIANCES)), flat(expected))


@pytest.mark.parametrize("method", ["two-step", slow("iterated"), slow("cue")])
def test_the_value_of_gmm_is_the_criterion_that_solve_minimises(method):
    objective = core.moments(gamma_moments, method)
    plain = objective.summarise(GAMMAS)
    solution = core.solve(objective, plain, GAMMA)
    for summary in (plain, objective.summarise(GAMMAS, start=GAMMA)):
        value, gradient = jax.value_and_grad(objective.value)(solution.params, summary)
        assert value == pytest.approx(float(solution.value), rel=1e-6)
        assert_allclose(flat(gradient), 0, atol=1e-6)


def test_a_bootstrap_is_vmap_over_weights_and_has_no_batched_lapack():
    def draw(weights):
        return core.estimate(core.covariance(solving_structure), ROWS, VARIANCES, weights)

    def solving_structure(p):
        return jnp.linalg.inv(jnp.linalg.inv(structure(p)))

    weights = np.random.default_rng(0).poisson(1.0, (3, SIZE))
    lowered = jax.jit(jax.vmap(draw)).lower(weights)
    assert not has_batched_lapack(lowered.as_text())
    fit = jp.fit_covariance(structure, np.repeat(ROWS, weights[2], axis=0), VARIANCES, starts=1)
    assert_equals_fit(jax.tree.map(lambda leaf: leaf[2], lowered.compile()(weights)), fit)
    slopes = jax.vmap(jax.grad(lambda w: draw(w).params["effect"]))
    assert not has_batched_lapack(jax.jit(slopes).lower(weights * 1.0).as_text())


def wells(x, y):
    """A log-likelihood with a low top near 1 and a high one near -1."""
    return -((x**2 - 1) ** 2) - 0.3 * x * y


def test_more_starts_find_the_lower_optimum():
    y = np.linspace(0, 2, 9)
    objective = core.likelihood(wells)
    roots = np.roots([4, 0, -4, 0.3])
    assert core.estimate(objective, y, 0.6).params == pytest.approx(roots.max())
    several = core.estimate(objective, y, 0.6, starts=32, key=jax.random.key(1))
    assert several.params == pytest.approx(roots.min())


def test_a_parameter_on_a_bound_moves_only_with_the_bound():
    def estimate(floor, scale):
        objective, bounds = core.covariance(structure), {"effect": (floor, None)}
        return core.estimate(objective, scale * ROWS, VARIANCES, bounds=bounds)

    result, bounds = estimate(2.0, 1.0), {"effect": (2.0, None)}
    with pytest.warns(jp.BoundWarning):
        fit = jp.fit_covariance(
            structure, ROWS, VARIANCES | {"effect": 3.0}, bounds=bounds, starts=1
        )
    assert_equals_fit(result, fit)
    assert flat(result.on_bound).tolist() == [True, False, False, False]
    in_floor, in_scale = jax.jacfwd(lambda *at: estimate(*at).params, (0, 1))(2.0, 1.0)["effect"]
    assert (in_floor, in_scale) == pytest.approx((1, 0))


def test_a_failure_is_a_status_with_no_errors_and_no_derivative():
    def estimate(scale, steps):
        return core.estimate(core.covariance(structure), scale * ROWS, VARIANCES, max_steps=steps)

    for scale, steps, status in [(1.0, 2, "OUT_OF_STEPS"), (np.nan, 100, "NOT_FINITE")]:
        result = estimate(scale, steps)
        assert (bool(result.converged), int(result.status)) == (False, core.Status[status])
        assert np.isnan(flat(result.std_errors)).all()
    assert np.isnan(jax.grad(lambda scale: estimate(scale, 2).params["effect"])(1.0))


def test_what_is_not_identified_has_no_error_and_the_rest_has_the_fits():
    def twice(p):
        return structure({"effect": p["a"] * p["b"], "noise": p["noise"]})

    start = {"a": 1.0, "b": 0.5, "noise": np.ones(3)}
    result = core.estimate(core.covariance(twice), ROWS, start)
    with pytest.warns(jp.IdentificationWarning):
        fit = jp.fit_covariance(twice, ROWS, start, starts=1)
    assert flat(result.identified).tolist() == [False, False, True, True, True]
    assert_allclose(flat(result.std_errors), fit.std_errors, rtol=1e-6)
    saddle = core.estimate(core.covariance(twice), ROWS, start | {"a": 0.0, "b": 0.0})
    assert saddle.status == core.Status.NOT_A_MINIMUM


@pytest.mark.slow
def test_a_jump_gives_no_standard_errors_but_a_kink_does():
    def moments(p, x, width):
        below = x <= p["m"] + p["s"] / 2
        share = jnp.where(width, jax.nn.sigmoid((p["m"] + p["s"] / 2 - x) * 5), below)
        return [x - p["m"], share - 0.6915, jnp.abs(x - p["m"]) - 0.7979 * p["s"]]

    @jax.jit
    @partial(jax.vmap, in_axes=(0, None))
    def estimates(x, smooth):
        objective = core.moments(partial(moments, width=smooth), "two-step")
        return core.estimate(objective, x, {"m": 0.1, "s": 1.1})

    samples = np.random.default_rng(0).normal(size=(40, 1000))
    jumping = estimates(samples, False)
    assert core.Status.JUMPS in jumping.status.tolist()
    assert np.isnan(jumping.std_errors["m"]).all()
    assert core.Status.JUMPS not in estimates(samples, True).status.tolist()


def test_an_optax_optimiser_takes_the_steps_here_and_in_a_fit():
    seen = []

    def update(gradient, state, params=None):
        jax.debug.callback(lambda: seen.append(1))
        return gradient, state

    solver = optax.chain(optax.GradientTransformation(lambda _: (), update), optax.sgd(0.1, 0.5))
    objective = core.covariance(structure)
    summary = objective.summarise(ROWS)
    expected = flat(core.solve(objective, summary, VARIANCES).params)
    solution = core.solve(objective, summary, VARIANCES, solver=solver)
    assert_allclose(flat(solution.params), expected, rtol=1e-7)
    assert solution.steps - 3 <= len(seen) < solution.steps
    fit = jp.fit_covariance(structure, ROWS, VARIANCES, solver=solver, starts=1)
    assert_allclose(fit.params, expected, rtol=1e-7)
    assert len(seen) > solution.steps


def test_complex_moments_count_as_their_two_parts():
    def waves(p, y):
        return jnp.exp(0.3j * y) - (1 - 0.3j * p["scale"]) ** -p["shape"]

    def parts(p, y):
        return [waves(p, y).real, waves(p, y).imag]

    options = {"method": "one-step", "starts": 1}
    expected = jp.fit_moments(parts, GAMMAS, GAMMA, **options)
    assert_allclose(jp.fit_moments(waves, GAMMAS, GAMMA, **options).tidy(), expected.tidy())


def test_a_changed_array_is_seen_and_an_unchanged_function_does_not_compile():
    pattern = np.eye(3)
    objective = core.covariance(lambda variance: variance * pattern, "unweighted")
    summary = objective.summarise(ROWS)
    first = core.solve(objective, summary, 1.0).params
    with compilations() as compiled:
        core.solve(objective, summary, 2.0)
    assert compiled == []
    pattern *= 2
    assert core.solve(objective, summary, 1.0).params == pytest.approx(float(first) / 2)


def clustered(cluster):
    return core.likelihood(wells).summarise(GAMMAS, cluster=cluster)


def scaled_fit(c):
    return jp.fit_covariance(partial(structure, c=c), ROWS, VARIANCES, starts=1)


def test_a_fit_that_reads_no_traced_value_runs_inside_a_transformation():
    slope = jax.grad(lambda x: x * scaled_fit(1.0).criterion)(2.0)
    assert float(slope) == pytest.approx(scaled_fit(1.0).criterion)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: core.estimate(structure, ROWS, VARIANCES), "Wrap your function"),
        (lambda: core.covariance(structure, "wls"), "method must be one of"),
        (lambda: core.estimate(core.covariance(structure), ROWS[:, :2], VARIANCES), "2 by 2"),
        (lambda: core.covariance(structure).summarise(ROWS, np.ones(5)), "each of 1101 units"),
        (lambda: clustered(REGIONS[1:]), "each of 1101 units"),
        (lambda: clustered(0 * REGIONS), "at least two clusters"),
        (lambda: clustered(np.where(REGIONS, REGIONS, np.nan)), "none missing"),
        (lambda: clustered(["a"] * 1100 + [None]), "none missing"),
        (lambda: jax.jit(clustered)(REGIONS), "n_clusters="),
        (lambda: core.likelihood(wells).summarise({"a": ROWS, "b": ROWS[1:]}), "first axis"),
        (lambda: core.estimate(core.likelihood(wells), ROWS, 1.0), "must return one number"),
        (lambda: core.estimate(core.likelihood(wells), GAMMAS, 1.0, solver=optax.adam), "optax"),
        (lambda: core.estimate(core.likelihood(lambda x, y: np.log(x)), GAMMAS, 1.0), "NumPy"),
        (lambda: jax.jit(lambda y: jp.fit_likelihood(wells, y, 1.0))(GAMMAS), "core.estimate"),
        (lambda: jax.grad(lambda x: jp.fit_likelihood(wells, GAMMAS, x))(1.0), "core.estimate"),
        (lambda: jax.grad(lambda c: scaled_fit(c).criterion)(1.0), "core.estimate"),
        (lambda: jax.jit(lambda c: scaled_fit(c).criterion)(1.0), "core.estimate"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        call()


def test_the_layer_imports_no_pandas():
    code = "import sys; from jaxpanel.core import estimate; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
