"""A criterion as a pure function of a user's parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Real

from jaxpanel.core.api import kinds, search
from jaxpanel.core.api.covariance import CovarianceKind
from jaxpanel.core.api.samples import Counting, Weights
from jaxpanel.core.criterion import Distance, unchanged, value_at
from jaxpanel.core.inputs import Bounds, read_region
from jaxpanel.core.labels import Labelled, in_jax_order, label
from jaxpanel.core.objectives.gmm import MAX_STEPS, WEIGHTINGS, check_weight_is_used
from jaxpanel.core.shapes import AnyArray
from jaxpanel.errors import ModelError
from jaxpanel.options import check_choice
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree

ESTIMATED_WEIGHT = ("two-step", "iterated", "cross-fitted")


def read_params(params: PyTree) -> Labelled:
    """Flatten parameters in JAX's order, which is the same inside and outside `jit`."""
    return label(in_jax_order(params), "theta", constraints=True)


@program()
def residuals_at(
    criterion: Distance, theta: Float[Array, " params"], summaries: PyTree
) -> Float[Array, " conditions"]:
    """The residuals, with their true derivative."""
    return criterion.residuals(theta, summaries, unchanged)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Objective:
    """What `covariance`, `moments`, `likelihood` and `characteristic` return.

    It holds no data, and may be an argument of a jitted function.
    """

    _kind: kinds.Kind

    def summarise(
        self,
        data: PyTree,
        weights: Weights = None,
        *,
        cluster: Any = None,
        n_clusters: int | None = None,
        start: PyTree = None,
        bounds: Bounds = None,
    ) -> PyTree:
        """Reduce the data to what the criterion needs.

        Parameters
        ----------
        data
            Arrays whose first axis runs over the units, without missing values.
        weights
            How often each unit counts, as in a bootstrap draw.
        cluster, n_clusters
            Each unit's cluster, for an estimated weight matrix and for the standard errors. Labels
            that are traced must be integers from 0 to ``n_clusters - 1``.
        start, bounds
            Two-step and iterated GMM estimate their weight matrix. With a `start`, that is done
            now, once. Otherwise `value`, `residuals` and `solve` do it from their own parameters.
        """
        summary = self._kind.read(data, Counting(weights, cluster, n_clusters))[1]
        if start is None or self._kind.method not in ESTIMATED_WEIGHT:
            return summary
        return self._posed(start, summary, bounds)[1].summaries

    def _posed(
        self, params: PyTree, summary: PyTree, bounds: Bounds = None
    ) -> tuple[Float[AnyArray, " params"], kinds.Posed]:
        point = read_params(params)
        region = read_region(bounds, point)
        if self._kind.method in ESTIMATED_WEIGHT:
            noise = np.zeros((0, len(point.names)))
            prepared = search.prepare(self._kind, summary, point, region, noise, "lm", MAX_STEPS)
            return point.values, prepared[0]
        posed = self._kind.pose(summary, point, region)
        if search.lacks_weight(posed):
            posed = search.with_plain_weight(posed)
        return point.values, posed

    def value(self, params: PyTree, summary: PyTree) -> Float[Array, ""]:
        """The criterion, not multiplied by N; NaN where the model is not defined."""
        theta, posed = self._posed(params, summary)
        return value_at(posed.criterion, theta, posed.summaries)

    def residuals(self, params: PyTree, summary: PyTree) -> Float[Array, " conditions"]:
        """The weighted moment errors, whose squares add up to `value`; for "ml", nearly so."""
        theta, posed = self._posed(params, summary)
        if not isinstance(posed.criterion, Distance):
            raise ModelError("A likelihood is not a distance, so it has no residuals.")
        return residuals_at(posed.criterion, theta, posed.summaries)

    def __repr__(self) -> str:
        name = getattr(self._kind.function, "__name__", "function")
        return f"Objective({name}, method={self._kind.method!r})"


def kind_of(objective: object) -> kinds.Kind:
    """What the package reads of an objective."""
    if not isinstance(objective, Objective):
        raise ModelError(
            f"Expected an objective, not {type(objective).__name__}. Wrap your function, as in "
            "core.covariance(structure) or core.moments(function)."
        )
    return objective._kind


def covariance(
    structure: Callable[..., Float[ArrayLike, "columns columns"]],
    method: str = "cumd",
    *,
    mean: Callable[..., ArrayLike] | None = None,
    groups: int | None = None,
    missing: str | None = None,
) -> Objective:
    """The distance between the sample covariance and `structure(params)`.

    The data are an array (units, columns). `method` and `mean` are as in `jaxpanel.fit_covariance`.
    With a number of `groups`, the data are a pair of that array and each unit's group, from zero.
    With `missing`, "pairwise" or "fiml", the array may hold NaN, but must not be traced: its
    patterns set the shapes. "fiml" needs a `mean`, and is a likelihood whatever the `method`.

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> from jaxpanel import core
    >>> objective = core.covariance(lambda variance: variance * jnp.eye(1), method="unweighted")
    >>> summary = objective.summarise(jnp.array([[-2.0], [2.0]]))
    >>> float(objective.value(1.0, summary)), float(jax.grad(objective.value)(1.0, summary))
    (9.0, -6.0)
    """
    return Objective(CovarianceKind(structure, method, mean, groups, missing))


def moments(
    function: Callable[[PyTree, PyTree], PyTree],
    method: str = "cross-fitted",
    *,
    weight: Real[ArrayLike, "conditions conditions"] | list[list[int | float]] | None = None,
    center: bool = False,
) -> Objective:
    """GMM on the mean of `function(params, unit)`. The options are as in `jaxpanel.fit_moments`."""
    check_choice("method", method, WEIGHTINGS)
    check_choice("center", center, (False, True))
    matrix = None
    if weight is not None:
        check_weight_is_used(method)
        matrix = jnp.asarray(weight, float)
    return Objective(kinds.MomentKind(function, method, center, matrix))


def likelihood(function: Callable[[PyTree, PyTree], Float[ArrayLike, ""]]) -> Objective:
    """Minus the mean of the log-likelihood `function(params, unit)`."""
    return Objective(kinds.LikelihoodKind(function, "ml"))


def characteristic(function: Callable[..., PyTree], method: str = "one-step") -> Objective:
    """The squared modulus of `function(params, log_cf)`, as in `jaxpanel.fit_characteristic`."""
    check_choice("method", method, ("one-step", "two-step"))
    return Objective(kinds.CharacteristicKind(function, method))
