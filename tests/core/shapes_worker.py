"""Runs the engine with its signatures checked. `test_shapes.py` names the functions to call."""

import importlib
import pkgutil
import sys
import warnings
from functools import partial, wraps
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from beartype.door import is_bearable
from jaxtyping import TypeCheckError, install_import_hook, jaxtyped

import jaxpanel as jp
from jaxpanel import core
from tests.estimators import CASES, example, fit_frame

ROWS = np.random.default_rng(0).normal(size=(90, 3)) + np.random.default_rng(1).normal(size=(90, 1))
GAMMAS = np.random.default_rng(0).gamma(3.0, 2.0, 90)
VARIANCES, GAMMA = {"effect": 0.5, "noise": [1.0, 1.0, 1.0]}, {"scale": 1.5, "shape": 2.5}
# The runtime is left out, since it holds batches of any record, packed as floats.
CHECKED = ("jaxpanel.core.", "jaxpanel.fitting.", "jaxpanel.models.", "jaxpanel.results.")
MODEL_RECORDS = ["arellano_bond.moments", "errors_in_variables.conditions", "factor_gmm.moments"]


def check_fields(build):
    """Check the arrays of a record that the package builds. JAX also builds batches of them."""

    @wraps(build)
    def checked(*arguments, **named):
        record = build(*arguments, **named)
        if sys._getframe(1).f_globals.get("__name__", "").startswith(CHECKED):
            with jaxtyped("context"):
                for name, hint in type(record).__annotations__.items():
                    value = getattr(record, name)
                    if hasattr(value, "ndim") and not is_bearable(value, hint):
                        field = f"{type(record).__name__}.{name}"
                        raise TypeCheckError(f"{field} is {value.dtype}{value.shape}, not {hint}.")
        return record

    return checked


def instrument():
    """Import the engine under jaxtyping's hook, which leaves out the fields of a NamedTuple."""
    sys.dont_write_bytecode = True
    # A library that is first imported under the hook would not find its bytecode.
    for name in ("scipy.optimize", "jax.scipy.linalg", "jaxpanel.runtime.programs"):
        importlib.import_module(name)
    assert not [name for name in sys.modules if name.startswith("jaxpanel.core.")]
    # A portable function takes NumPy's arrays wherever its signature says `Array`.
    either = mock.patch("jax.Array", jax.Array | np.ndarray | np.generic)
    with either, install_import_hook("jaxpanel.core", "beartype.beartype"):
        found = pkgutil.walk_packages(core.__path__, "jaxpanel.core.")
        modules = [importlib.import_module(each.name) for each in found]
    modules += [importlib.import_module(f"jaxpanel.models.{name}") for name in MODEL_RECORDS]
    for module in modules:
        for record in vars(module).values():
            if hasattr(record, "_fields") and record.__module__ == module.__name__:
                record.__new__ = check_fields(record.__new__)
                record._replace = check_fields(record._replace)


def structure(p):
    return p["effect"] + jnp.diag(p["noise"])


def gamma_moments(p, y):
    mean, log_mean = p["shape"] * p["scale"], jax.scipy.special.digamma(p["shape"])
    return [y - mean, (y - mean) ** 2 - mean * p["scale"], jnp.log(y / p["scale"]) - log_mean]


def gamma_loglik(p, y):
    return jax.scipy.stats.gamma.logpdf(y, p["shape"], scale=p["scale"])


def gamma_cf(p, log_cf):
    s = jnp.array([0.15, 0.4])
    return log_cf(s[:, None]) + p["shape"] * jnp.log(1 - 1j * p["scale"] * s)


def traced(function, *arguments, **options):
    """Shapes are checked while tracing, so nothing need be compiled."""
    return jax.eval_shape(partial(function, *arguments, **options))


def wrong_shapes():
    """Print the first line of the error for each call."""
    from jaxpanel.core import linalg
    from jaxpanel.core.summaries.moments import CompleteMoments, Moments

    objective = core.covariance(structure)
    calls = [
        partial(objective.summarise, ROWS, np.ones((90, 1))),
        partial(linalg.restrict, jnp.eye(3), jnp.ones(4, bool)),
        partial(linalg.restrict, jnp.eye(3), jnp.ones(3)),
        partial(CompleteMoments().moved, Moments(None, None), jnp.ones((3, 3))),
    ]
    for call in calls:
        try:
            traced(call)
        except TypeCheckError as error:
            print(str(error).splitlines()[0])


def public_layer():
    for objective, data, start in [
        (core.covariance(structure, "optimal"), ROWS, VARIANCES),
        (core.moments(gamma_moments, "cue"), GAMMAS.tolist(), GAMMA),
        (core.likelihood(gamma_loglik), GAMMAS, GAMMA),
        (core.characteristic(gamma_cf), GAMMAS, GAMMA),
    ]:

        def value(objective=objective, data=data, start=start):
            return objective.value(start, objective.summarise(data, [1] * 90))

        assert traced(value).shape == ()

    objective = core.covariance(structure)

    def effect(rows):
        summary = objective.summarise(rows)
        assert objective.residuals(VARIANCES, summary).shape == (6,)
        return core.solve(objective, summary, VARIANCES, {"noise": (0, None)}).params["effect"]

    assert traced(jax.grad(effect), ROWS).shape == ROWS.shape
    assert traced(core.estimate, objective, ROWS, VARIANCES, np.ones(90)).cov.shape == (4, 4)


def public_estimates():
    def jumping(p, y):
        return [*gamma_moments(p, y), (y < p["shape"] * p["scale"]) - 0.58]

    key = jax.random.key(0)
    traced(core.estimate, core.moments(jumping), GAMMAS, GAMMA, starts=6, key=key)
    traced(core.estimate, core.likelihood(gamma_loglik), GAMMAS, GAMMA, solver="adam")
    traced(core.estimate, core.characteristic(gamma_cf), GAMMAS, GAMMA)


def estimators():
    for case in CASES:
        if case.name in ("fit_covariance", "fit_moments"):
            continue  # `other_methods` takes these further.
        if case.has_loadings or case.name == "predetermined_panel":
            continue  # They stand on the same steps as the others.
        frame = case.example(n_units=200, n_periods=4)
        fit = fit_frame(case, frame.assign(region=frame.unit % 50), cluster="region")
        if case.name in ("arellano_bond", "dynamic_panel"):
            fit.bootstrap(20, progress=False)
            fit.influence()
            fit.conf_int(method="criterion")
            jax.eval_shape(fit.problem.estimate, np.ones(200))


def grouped_moments():
    rows = np.where(np.arange(ROWS.size).reshape(ROWS.shape) % 17 == 0, np.nan, ROWS)
    options = {"groups": np.arange(90) % 2, "mean": lambda *_: 0.0, "starts": 1}
    for missing in ("fiml", "pairwise"):
        fit = jp.fit_covariance(
            lambda p, _: structure(p), rows, VARIANCES, missing=missing, **options
        )
        assert fit.converged


def other_methods():
    rows = np.where(np.arange(ROWS.size).reshape(ROWS.shape) % 17 == 0, np.nan, ROWS)
    assert jp.fit_covariance(structure, 100 * rows, VARIANCES, starts=1).tests
    panel = jp.Panel(example(200, 4), "unit", "period")
    jp.dynamic_panel("y ~ L(y) + x", panel, method="gmm")
    jp.arellano_bond("y ~ L(y)", panel, gmm={"y": (2, None)}, steps="iterated")
    jp.fit_moments(
        lambda median, y: (y < median) - 0.5, GAMMAS, 4.0, cluster=np.arange(90) % 45, starts=1
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jp.JaxpanelWarning)
    instrument()
    for task in sys.argv[1:]:
        globals()[task]()
