"""The empirical log characteristic function, and a user's own conditions on it."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpanel.core.inputs import Bounds, usable_region
from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.objectives.gmm import Gmm
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.characteristic import weighted_derivative
from jaxpanel.core.summaries.sample import CHUNK_ROWS
from jaxpanel.core.tracing import read_points, trace_conditions
from jaxpanel.data.wide import wide_from_data
from jaxpanel.errors import DataWarning, JaxpanelWarning, ModelError, Use
from jaxpanel.fitting import weighting
from jaxpanel.fitting.estimator import estimator
from jaxpanel.fitting.fit_tests import effective_fit_test
from jaxpanel.fitting.model import Model
from jaxpanel.fitting.parameters import labelled_parameters
from jaxpanel.fitting.running import check_memory, load_sample
from jaxpanel.fitting.searching import Settings
from jaxpanel.models.custom import functions
from jaxpanel.models.custom.constrained import in_suitable_order
from jaxpanel.models.custom.jumps import jump_failure
from jaxpanel.models.custom.moments import SQUARES
from jaxpanel.models.custom.row_memory import bytes_of_conditions
from jaxpanel.options import Options, check_choice
from jaxpanel.runtime.trees import PyTree


def log_cf(
    rows: ArrayLike, points: ArrayLike, *, order: int = 0, weights: ArrayLike | None = None
) -> Array:
    """The empirical log characteristic function log E[exp(is'Y)], or a derivative of it.

    It is a pure function: `jit`, `vmap` and `grad` apply, in the points and in the weights.

    Parameters
    ----------
    rows
        (units, d), without missing values.
    points
        (..., d). The complex result has shape (...), and `order` further axes of length d.
    order
        0 for the function, 1 for its gradient, 2 for its Hessian, and so on. The function itself
        takes the principal logarithm about the rows' median.
    weights
        (units,); by default equal.

    Examples
    --------
    >>> import jaxpanel as jp
    >>> float(jp.log_cf([[0.0], [4.0]], [0.0], order=2)[0, 0].real)  # minus the variance
    -4.0
    """
    rows = jnp.asarray(rows, float)
    weights = jnp.ones(rows.shape[:1]) if weights is None else jnp.asarray(weights, float)
    if rows.ndim != 2 or weights.shape != rows.shape[:1] or not rows.size:
        raise ModelError(
            f"rows must be (units, d) and weights (units,), not {rows.shape} and {weights.shape}."
        )
    return weighted_derivative(order, rows, weights, read_points(points, rows.shape[1], order))


def _weight_warnings(method: str, count: int, region: Region) -> list[JaxpanelWarning]:
    """Leaving each unit out of its own weight, as `fit_moments` does, mends only a part of this."""
    if method != "two-step" or count <= (region.lower < region.upper).sum():
        return []
    text = (
        "The efficient weight comes from the same sample. With many or close points that biases "
        'the estimates by several standard errors. Compare them with method="one-step".'
    )
    return [DataWarning(text, use=Use.ESTIMATES_IF_STABLE)]


@in_suitable_order
@estimator("starts", "seed", "solver", "max_steps")
def fit_characteristic(
    conditions: Callable[[PyTree, Callable[..., Array]], PyTree],
    data: Any,
    start: PyTree,
    *,
    columns: Hashable | Sequence[Hashable] = None,
    method: str = "one-step",
    bounds: Bounds = None,
    **options: Unpack[Options],
) -> Model:
    """Minimise the squared modulus of conditions on the log characteristic function.

    Parameters
    ----------
    conditions
        ``conditions(params, log_cf)`` returns real or complex numbers that are zero at the truth.
        ``log_cf(points, order=0)`` is `jaxpanel.log_cf` on the data.
    data, columns
        As in `fit_covariance`. Units that lack a value are left out.
    method
        "one-step" weights the conditions as they are. "two-step" inverts their variance, which
        biases the estimates unless the points are few and lie well apart.
    cov_type
        Only "robust", the sandwich.
    start, bounds
        As in `fit_covariance`.

    Examples
    --------
    >>> import jax.numpy as jnp, numpy as np, jaxpanel as jp
    >>> draws = 2 * np.random.default_rng(0).standard_cauchy((50_000, 1))
    >>> def cauchy(p, log_cf):
    ...     s = jnp.array([0.1, 0.3, 0.5])
    ...     return log_cf(s[:, None]).real + p["scale"] * s
    >>> jp.fit_characteristic(cauchy, draws, {"scale": 1.0}).params.round(1).tolist()
    [2.0]
    """
    check_choice("method", method, ("one-step", "two-step"))
    first = functions.read_start(start)
    region = functions.read_bounds(bounds, first)
    wide = wide_from_data(data, columns, options["cluster"], options["unit_weights"], complete=True)
    row_bytes = partial(bytes_of_conditions, conditions, first, len(wide.labels))
    sample = load_sample(wide.rows, wide.usage, row_bytes)

    traced = trace_conditions(conditions, first, sample, len(wide.labels))
    (count,) = traced.function.shape
    functions.check_order(count, region)
    check_memory(count * (SQUARES * count + 4.0 * CHUNK_ROWS), f"{count} conditions", "Use fewer.")
    gmm = Gmm(traced, method)
    summaries = traced.prepared(Staged.of(sample, first.values, region, count))
    summaries = gmm.with_weight(summaries, np.eye(count))
    summaries = summaries._replace(spread=(gmm.sizes(first.values, summaries) ** 2).mean())
    unweighted = weighting.posed(gmm.first_step, summaries)
    functions.check_gradient("conditions", unweighted, first)
    summaries = summaries._replace(region=usable_region(unweighted, first))
    outcome = weighting.estimate(gmm, summaries, Settings.of(options))
    jump = jump_failure("function", traced.function, outcome.problem, outcome.found, first.names)
    return Model(
        f"Characteristic-function conditions ({method})",
        outcome.problem,
        labelled_parameters(first),
        details={"Conditions": str(count)},
        usage=wide.usage,
        starts=outcome.found,
        failure=jump or outcome.failure,
        alerts=_weight_warnings(method, count, region),
        own_tests=effective_fit_test,
    )
