"""Fit a user's own moment conditions by GMM."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpanel.data.collinearity import first_dependent
from jaxpanel.engine.gmm import Gmm
from jaxpanel.engine.multistart import scatter
from jaxpanel.engine.problem import Problem, summarise
from jaxpanel.engine.sample import CHUNK_ROWS
from jaxpanel.engine.stepwise import METHODS, Staged, variance_at
from jaxpanel.errors import DataWarning, ModelError, listing
from jaxpanel.models.custom import functions
from jaxpanel.models.custom.sequential import project_out
from jaxpanel.models.estimation import Description, conclude
from jaxpanel.models.running import check_memory, public_estimator
from jaxpanel.models.searching import Settings, search
from jaxpanel.options import check_choice
from jaxpanel.results.fit import Fit

# Beyond this ratio of the moments' sizes, rounding hides the small ones in an unweighted sum.
SCALE_RATIO = 1e5
OBSERVATIONS_PER_MOMENT = 10
# The weight and its derivatives hold about so many square matrices of the moments.
SQUARES = 16.0


def _first_weight(weight: Any, sizes: np.ndarray, matters: bool) -> np.ndarray:
    """A root of the first step's weight. Where it cannot change the result, it evens the scales."""
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    if weight is None:
        if matters and sizes.max() > SCALE_RATIO * sizes.min():
            raise ModelError(
                f"Moment {sizes.argmax()} is {sizes.max() / sizes.min():.0e} times as large as "
                f"moment {sizes.argmin()}, so the identity weight would ignore the latter. Rescale "
                'them, give weight=, or use method="iterated", which does not depend on scales.'
            )
        return np.eye(len(sizes)) if matters else np.diag(1 / sizes)
    matrix = np.asarray(weight, float)
    if matrix.shape == (len(sizes), len(sizes)) and (np.diag(matrix) > 0).all():
        scale = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        if (np.abs(matrix - matrix.T) <= 1e-8 * scale).all() and not first_dependent(matrix):
            return np.linalg.cholesky(matrix).T
    raise ModelError(f"weight must be a positive definite {len(sizes)} by {len(sizes)} matrix.")


def check_variance(variance: np.ndarray, groups: int) -> None:
    """Refuse moments whose variance has no inverse."""
    if groups <= len(variance):
        raise ModelError(
            f"{len(variance)} moments are too many for {groups} independent observations: their "
            'variance is singular. Drop or collapse moments, or use method="one-step".'
        )
    if found := first_dependent(variance):
        cause = f"follows from moments {listing(found[1])}" if len(found[1]) else "is always zero"
        raise ModelError(
            f"Moment {found[0]} of {len(variance)} (counting from 0) {cause}, so the weight matrix "
            "is singular. Remove it."
        )


@public_estimator
def fit_moments(
    moments: Callable[[Any, Any], Any],
    data: Any,
    start: Any,
    *,
    method: str = "iterated",
    weight: Any = None,
    center: bool = False,
    nuisance: Mapping[str, Any] | None = None,
    bounds: functions.Bounds = None,
    cov_type: str = "robust",
    cluster: Any = None,
    starts: int = 8,
    seed: int = 0,
    solver: str = "lm",
    max_steps: int = 1000,
    device: Any = None,
) -> Fit:
    """Estimate by the generalised method of moments.

    Parameters
    ----------
    moments
        ``moments(params, unit)`` returns a vector whose mean is zero at the truth.
    data
        A Panel (``unit[name]`` holds all periods), a table with one row for each unit, a dict of
        arrays, or an array (`unit` is a row). Units that lack a value which `moments` reads are
        left out, with a warning.
    method
        "iterated", "two-step", "one-step" or "cue" (continuously updated). The first and the last
        do not depend on the scale of the moments or on `weight`.
    weight
        The first step's weight matrix; by default the identity.
    center
        Whether the weight comes from the moments' variance about their mean, or about zero.
    nuisance
        Sequential GMM: ``{parameter: the positions of its own moments}``. These parameters stay at
        `start`, which must be a consistent estimate, and are projected out of the other moments.
    cov_type
        "robust" includes the sampling error of the weight. "expected" is the textbook sandwich,
        and "unadjusted" the inverse of G'WG.
    start, bounds, cluster, starts, seed, solver, max_steps
        As in `fit_covariance`. The optimal weight follows the clusters.
    device
        "cpu", "gpu", "gpu:1", "all", or JAX devices. By default, JAX's default device.

    Examples
    --------
    >>> import jax.numpy as jnp, numpy as np, jaxpanel as jp
    >>> counts = np.random.default_rng(0).poisson(3.0, 5000)
    >>> def moments(p, y):
    ...     return jnp.array([y - p["rate"], (y - p["rate"]) ** 2 - p["rate"]])
    >>> jp.fit_moments(moments, counts, {"rate": 1.0}).params.round(1).tolist()
    [3.0]
    """
    check_choice("method", method, METHODS)
    check_choice("center", center, (False, True))
    settings = Settings(cov_type, starts, seed, max_steps, solver)
    first = functions.read_start(start)
    region = functions.read_bounds(bounds, first)

    def vector(params: Any, unit: Any) -> Any:
        result = moments(params, unit)
        if isinstance(result, list | tuple):
            return jnp.concatenate([jnp.ravel(part) for part in result])
        return jnp.ravel(result) if hasattr(result, "shape") else result

    traced, sample, usage = functions.trace_units("moment function", vector, first, data, cluster)
    count, groups = int(np.prod(traced.function.shape)), sample.groups
    functions.check_order(count, region)
    check_memory(
        count * (SQUARES * count + 4.0 * CHUNK_ROWS * len(first.names)),
        f"GMM on {count} moments",
        "Use fewer moments.",
    )

    gmm, summaries = (
        Gmm(traced, center),
        Staged(sample, None, first.values, region, np.zeros(count)),
    )
    held = np.zeros(len(first.names), bool)
    if nuisance:
        summaries, held = project_out(nuisance, first, traced, summaries)
        count, region = len(summaries.offset), summaries.region
    sizes = np.sqrt(np.diag(np.asarray(variance_at(gmm, first.values, summaries))))
    matters = method in ("one-step", "two-step") and count > (region.lower < region.upper).sum()
    root = _first_weight(weight, sizes, matters)
    problem = Problem(gmm, gmm, sample, summaries._replace(weight=root, first_weight=root), region)
    functions.check_gradient("moment function", problem, first)
    points = scatter(gmm, problem.summaries, first.values, region, starts, seed)
    found = search(
        problem, points, settings if method == "one-step" else replace(settings, cov_type="robust")
    )

    failure = None
    if method != "one-step":
        anchor = found.best.theta
        check_variance(np.asarray(variance_at(gmm, anchor, summaries)), groups)
        guess = problem.summaries._replace(anchor=anchor)
        # The iteration goes on from the lowest two-step optimum, and so stays in its basin.
        for step in ["two-step", "iterated"] if method == "iterated" else [method]:
            gmm = Gmm(traced, center, method=step)
            summaries, converged = summarise(gmm, sample, guess)
            problem = Problem(gmm, gmm, sample, summaries, region)
            found = search(problem, np.vstack([summaries.anchor, points[1:]]), settings)
            guess = guess._replace(anchor=found.best.theta)
            points = found.runs.theta[found.optima]
        if method == "iterated" and found.optima[:1].any():
            failure = (
                "The iterated weight favours another optimum than its own. Try another method."
            )
        if not converged:
            failure = "The steps that give the weight matrix did not converge. Try another method."

    description = Description(
        f"GMM ({method})",
        first.names,
        usage,
        {"Moments": str(count)},
        first.layout,
        primary=tuple(np.flatnonzero(~held).tolist()),
    )
    fit = conclude(problem, found, description, settings, failure)
    if method != "one-step" and groups < OBSERVATIONS_PER_MOMENT * count:
        text = (
            f"The weight of {count} moments comes from only {groups} observations, which biases "
            "the estimates and weakens the overidentification test. Drop or collapse moments."
        )
        return fit._with_warnings([DataWarning(text)])
    return fit
