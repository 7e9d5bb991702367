"""A user's function of the estimates."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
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


def long_run_effects(params: pd.Series, outcome: str) -> Callable[[Any], Any]:
    """The function that gives long-run effects from coefficients labelled like ``L1.x``."""
    lags: dict[str, list[str]] = {}
    for name in params.index:
        lags.setdefault(re.sub(r"^L\d+\.", "", name), []).append(name)
    own = lags.pop(outcome, [])
    polynomial = np.zeros(1 + max((int(name[1:].split(".")[0]) for name in own), default=0))
    polynomial[[0, *(int(name[1:].split(".")[0]) for name in own)]] = [1, *-params[own]]
    if not lags:
        raise ModelError(
            "There are no long-run effects: the only regressors are the outcome's lags."
        )
    if (root := np.abs(np.roots(polynomial)).max(initial=0.0)) >= 1:
        raise ModelError(f"There is no long run: the estimated dynamics have a root of {root:.3f}.")

    def effects(p: Any) -> dict[str, Any]:
        adjustment = 1 - sum(p[name] for name in own)
        return {stem: sum(p[name] for name in names) / adjustment for stem, names in lags.items()}

    return effects
