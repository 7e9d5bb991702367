"""Replications of a pure design and estimator, in batches under `vmap`."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr
from scipy.special import ndtri

from jaxpanel.core.api.estimation import Estimate
from jaxpanel.core.labels import label
from jaxpanel.core.solvers.run import Status
from jaxpanel.core.user_code import user_errors
from jaxpanel.errors import ModelError
from jaxpanel.results.checkpoint import Results
from jaxpanel.runtime.jaxprs import opened
from jaxpanel.runtime.series import Numbered
from jaxpanel.runtime.trees import PyTree


def _check_design(design: Callable[[Array], PyTree]) -> None:
    """Refuse a design that JAX cannot trace, or that gives the same data for every key."""
    with user_errors("design, which gets a key for jax.random,", ""):
        jaxpr = opened(jax.make_jaxpr(design)(jax.random.key(0)))
    if not dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][-1]:
        raise ModelError(
            "Your design ignores its key, so all replications would have the same data. With "
            "vectorise=True it is traced once: draw with jax.random, and not with NumPy."
        )


class Replicator:
    """Runs replications by number. Replication n gets ``fold_in(key(seed), n)``."""

    def __init__(
        self,
        design: Callable[[Array], PyTree],
        estimator: Callable[[PyTree], Estimate],
        seed: int,
        replications: int,
    ) -> None:
        _check_design(design)
        self.design, self.estimator, self.seed = design, estimator, seed
        self.labels: tuple[str, ...] = ()
        self._mapped = Numbered(self._one, replications)
        self.batch = self._mapped.size

    def _one(self, number: Array) -> dict[str, Array]:
        data = self.design(jax.random.fold_in(jax.random.key(self.seed % 2**63), number))
        with user_errors("estimator", ""):
            result = self.estimator(data)
        if not isinstance(result, Estimate):
            raise ModelError(
                "With vectorise=True the estimator must return the result of core.estimate, not "
                f"{type(result).__name__}. To change its parts, use its _replace method."
            )
        params, errors = label(result.params, "theta"), label(result.std_errors, "theta")
        if params.names != errors.names:
            raise ModelError("The estimator's params and std_errors must have the same shape.")
        self.labels, identified = params.names, label(result.identified, "theta")
        # Parameters that the user derived are taken as identified only if all the model's are.
        known = identified.values if identified.names == params.names else identified.values.min()
        return {
            "values": jnp.where(known > 0, params.values, jnp.nan),
            "std_errors": errors.values,
            "status": result.status,
            "on_bound": label(result.on_bound, "theta").values.any(),
            "unidentified": ~identified.values.all(),
        }

    def __call__(self, names: Sequence[str], level: float, numbers: Sequence[int]) -> Results:
        """The rows of these replications, for the named parameters."""
        raw = self._mapped(numbers)
        used, at = raw["status"] == Status.CONVERGED, [self.labels.index(name) for name in names]
        values, errors = (
            np.where(used[:, None], raw[key][:, at], np.nan) for key in ("values", "std_errors")
        )
        margin = ndtri((1 + level) / 2) * errors
        causes = [f"not converged: {Status(code).label}" if code else "" for code in raw["status"]]
        return {
            "values": values,
            "std_errors": errors,
            "lower": values - margin,
            "upper": values + margin,
            "pvalues": np.zeros((len(used), 0)),
            "status": np.array(causes),
            "on_bound": used & raw["on_bound"],
            "warned": used & (raw["on_bound"] | raw["unidentified"]),
        }
