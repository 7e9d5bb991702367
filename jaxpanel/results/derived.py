"""A user's function of the estimates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.inference.jumps import jumps_along, may_jump
from jaxpanel.core.labels import Labelled, label
from jaxpanel.core.layout import Layout
from jaxpanel.core.user_code import user_errors
from jaxpanel.errors import IdentificationWarning, JaxpanelWarning, ModelError, Use, listing
from jaxpanel.results.bootstrap import draw_warnings
from jaxpanel.results.estimates import Estimates
from jaxpanel.results.record import NO_DATA, Derived, Record, Roles
from jaxpanel.results.spelling import ByLabel
from jaxpanel.runtime.forks import refuse_if_forked
from jaxpanel.runtime.frozen import Traced, freeze
from jaxpanel.runtime.programs import program

# Jumps are sought within two standard errors. One below this share of the result's own is harmless.
REACH, LEAST_JUMP = (-2.0, -1.0, 0.0, 1.0, 2.0), 1e-4


@program()
def _value_and_slope(function: Traced, point: Array, direction: Array) -> tuple[Array, Array]:
    return jax.jvp(function, (point,), (direction,))


@program()
def _value_and_jacobian(function: Traced, point: Array) -> tuple[Array, Array]:
    return function(point), jax.jacfwd(function)(point)


@dataclass(frozen=True, eq=False)
class Derivation:
    """`function`, applied to vectors that are laid out like `source`."""

    function: Callable[[Any], Any]
    source: Estimates
    layout: Layout | None

    def _apply(self, values: Array) -> Labelled:
        if self.layout is None:
            params = ByLabel(zip(self.source.names, values, strict=True))
            return label(self.function(params), "derived")
        return label(self.function(self.layout.unflatten(values)), "derived")

    def __call__(self, values: Array) -> Array:
        """The derived quantities, as a vector."""
        return jnp.asarray(self._apply(values).values)

    @cached_property
    def _traced(self) -> Traced | None:
        """None for a function with Python's `if`, which works at the estimate and in no draw."""
        try:
            return freeze(self.__call__, self.source.values)
        except Exception:
            return None

    def frozen(self, names: tuple[str, ...]) -> Callable[[Any], Any]:
        """`function` with the arrays that it closes over as they are now, for a later bootstrap."""
        if (traced := self._traced) is None:
            return self.function

        def function(params: Any) -> Mapping[str, Array]:
            if self.layout is None:
                values = jnp.array([params[name] for name in self.source.names])
            else:
                values = self.layout.flatten(params)
            return dict(zip(names, traced(values), strict=True))

        return function

    def _jumping(self, errors: np.ndarray) -> np.ndarray:
        """Which of the quantities, whose standard errors are given, jump near the estimate."""
        source = self.source
        if (traced := self._traced) is None or not may_jump(traced):
            return np.zeros(len(errors), bool)

        @cache
        def along(parameter: int, move: float) -> np.ndarray:
            step = source.std_errors[parameter] * np.eye(len(source.names))[parameter]
            return np.array(_value_and_slope(traced, source.values + move * step, step))

        def line(parameter: int, quantity: int, move: float) -> Any:
            return along(parameter, move)[:, quantity]

        def jumps(parameter: int, quantity: int) -> bool:
            own = partial(line, parameter, quantity)
            size = np.fmax(errors[quantity], np.ptp([own(move)[0] for move in REACH]))
            return any(jumps_along(own, REACH, LEAST_JUMP * size))

        uncertain = np.flatnonzero(source.std_errors > 0).tolist()
        return np.array([any(jumps(at, each) for at in uncertain) for each in range(len(errors))])

    def on_vector(self, values: Array) -> Array:
        """The derived quantities, with the arrays that `function` closes over as they were."""
        return (self._traced or self)(values)

    def linearised(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derived quantities and their Jacobian, for a search that asks at many points."""
        if self._traced is not None:
            return jax.device_get(_value_and_jacobian(self._traced, values))
        point = jnp.asarray(values)
        return np.asarray(self(point)), np.asarray(jax.jacfwd(self)(point))

    def delta_method(self) -> tuple[Estimates, np.ndarray]:
        """The derived quantities at the estimate with their variance, and their Jacobian."""
        values = jnp.asarray(self.source.values)
        with user_errors("function", f"The parameters are {listing(self.source.names, 12)}."):
            derived = self._apply(values)
            jacobian = np.asarray(jax.jacfwd(self.on_vector)(values))
        undefined = ~np.isfinite(derived.values + jacobian.sum(axis=1))
        if undefined.any():
            names = listing(np.array(derived.names)[undefined])
            raise ModelError(f"{names} is not finite, or has no derivative, at the estimate.")
        return self.source.transformed(derived.names, derived.values, jacobian), jacobian

    def checked(self, estimates: Estimates) -> tuple[Estimates, list[JaxpanelWarning]]:
        """The delta method's result, less the variances of what jumps, and a warning of those."""
        if not (jumping := self._jumping(estimates.std_errors)).any():
            return estimates, []
        covariance = np.where(jumping[:, None] | jumping, np.nan, estimates.covariance)
        text = (
            f"{listing(np.array(estimates.names)[jumping])} jumps within two standard errors of "
            "the estimate, as an indicator or a rounding does. Derivatives miss a jump, so the "
            "delta method gives no standard error. For an average of many indicators, use "
            "bootstrap().derive()."
        )
        # What has no derivative at all would otherwise pass for a fixed value.
        held = estimates.held & ~jumping
        return replace(estimates, covariance=covariance, held=held), [
            IdentificationWarning(text, use=Use.OTHERS)
        ]


def derive(record: Record, function: Callable[[Any], Any]) -> Record:
    """See `Fit.derive`."""
    refuse_if_forked()
    draws = record.draws
    derivation = Derivation(function, record.analytic, record.roles.layout)
    estimates, jacobian = derivation.delta_method()
    estimates, alerts = derivation.checked(estimates)
    # What jumps has no variance, and no influences either.
    jacobian = np.where(np.isnan(np.diag(estimates.covariance))[:, None], np.nan, jacobian)
    step = Derived(derivation.frozen(estimates.names), derivation.on_vector, derivation.linearised)
    draws = draws and draws.transformed(derivation.on_vector, estimates)
    if record.saved_limits:
        text = (
            f"{NO_DATA}, and this one's intervals and tests come from its criterion. So those of "
            "the derived values come from the delta method, and may overstate the precision. Fit "
            "the model again for the right ones."
        )
        alerts.append(JaxpanelWarning(text, use=Use.ESTIMATES))
    derived = replace(
        record,
        interval="wald" if record.saved_limits else record.interval,
        estimates=draws.estimates if draws else estimates,
        roles=Roles(tuple(range(len(estimates.names)))),
        influences=record.influences and record.influences.through(jacobian),
        # That table's columns are the earlier parameters.
        tables={k: table for k, table in record.tables.items() if k != "moment_sensitivity"},
        saved_limits={},
        saved_pvalues={},
        draws=draws,
        origin=record.original,
        derivations=(*record.derivations, step),
    )
    return derived.warned(draw_warnings(draws) if draws else alerts)
