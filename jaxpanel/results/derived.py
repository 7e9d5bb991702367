"""A user's function of the estimates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.engine.layout import Layout
from jaxpanel.errors import ModelError, listing
from jaxpanel.results.estimates import Estimates
from jaxpanel.results.labels import Labelled, label
from jaxpanel.results.user_code import user_errors


@dataclass(frozen=True, eq=False)
class Derivation:
    """`function`, applied to vectors that are laid out like `source`."""

    function: Callable[[Any], Any]
    source: Estimates
    layout: Layout | None

    def _apply(self, values: Array) -> Labelled:
        if self.layout is None:
            return label(
                self.function(dict(zip(self.source.names, values, strict=True))), "derived"
            )
        return label(self.function(self.layout.unflatten(values)), "derived")

    def __call__(self, values: Array) -> Array:
        """The derived quantities, as a vector."""
        return jnp.asarray(self._apply(values).values)

    def delta_method(self) -> Estimates:
        """The derived quantities at the estimate, with their variance."""
        values = jnp.asarray(self.source.values)
        with user_errors("function", f"The parameters are {listing(self.source.names, 12)}."):
            derived, jacobian = self._apply(values), np.asarray(jax.jacfwd(self)(values))
        undefined = ~np.isfinite(derived.values + jacobian.sum(axis=1))
        if undefined.any():
            names = listing(np.array(derived.names)[undefined])
            raise ModelError(f"{names} is not finite, or has no derivative, at the estimate.")
        return self.source.transformed(derived.names, derived.values, jacobian)
