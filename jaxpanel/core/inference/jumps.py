"""Find the jumps of a function, which its derivatives miss.

The derivative of an indicator is zero wherever it exists, so standard errors from it are wrong.
Over an interval, a smooth function changes by what its slopes at the two ends predict, up to a gap
that shrinks with the interval. A kink leaves a gap that shrinks too. Only a jump's gap stays.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Float

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.inference.rank import NEGLIGIBLE
from jaxpanel.core.shapes import Flag, Theta
from jaxpanel.core.solvers.run import Region
from jaxpanel.runtime import jaxprs
from jaxpanel.runtime.frozen import Traced
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree

# Operations that jump from one real number to another. The others that jump give whole numbers.
STEPS = ("floor", "ceil", "round", "sign", "rem", "atan2", "pure_callback")
# These give whole numbers too, but only to guard against overflow or to order rows.
HARMLESS = ("is_finite", "lu")
HALVINGS = 40
# A jump's gap stays nearly the same through so many last halvings. A pole's grows.
STEADY = 6
ROUNDING = 1e-11
# Simpson's rule on so many panels predicts the criterion's change over one standard error. A miss
# by more than this share of the change is a jump.
PANELS, MISSED = 8, 0.1

# A function of one number, which gives its value and its slope.
Line = Callable[[float], tuple[float, float]]


def _steps(equation: JaxprEqn, moving: Sequence[bool]) -> bool:
    """Whether an operation may jump when the marked inputs move."""
    name = equation.primitive.name
    if jaxprs.is_special_function(equation) or name in HARMLESS:
        return False
    if inner := list(map(jaxprs.opened, jaxprs.inner_jaxprs(equation))):
        # A loop hands its outputs back to its inputs, so any of these may come to move.
        direct = name in ("jit", "remat2") or jaxprs.has_own_derivative(equation)
        return any(
            _any_step(each, moving if direct else [True] * len(each.invars)) for each in inner
        )
    outputs: Any = equation.outvars
    return name in STEPS or not all(jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in outputs)


def _any_step(jaxpr: Jaxpr, moving: Sequence[bool]) -> bool:
    moved = {variable for variable, moves in zip(jaxpr.invars, moving, strict=True) if moves}
    for equation in jaxpr.eqns:
        inputs = [not isinstance(atom, Literal) and atom in moved for atom in equation.invars]
        if any(inputs):
            if _steps(equation, inputs):
                return True
            moved.update(equation.outvars)
    return False


def may_jump(function: Traced) -> bool:
    """Whether the parameters reach a comparison or a rounding. If not, there is no jump to find."""
    jaxpr = jaxprs.opened(function.jaxpr)
    return _any_step(jaxpr, [at == 0 for at in range(len(jaxpr.invars))])


def _jump_within(line: Line, low: float, high: float, least: float) -> float:
    """Follow the half with the larger gap down to a jump. Zero if the gap falls below `least`."""

    def gap(ends: tuple[float, float]) -> float:
        (first, first_slope), (last, last_slope) = map(line, ends)
        missed = last - first - (ends[1] - ends[0]) * (first_slope + last_slope) / 2
        return missed if abs(missed) > max(least, ROUNDING * abs(first)) else 0.0

    ends, gaps = (low, high), []
    for _ in range(HALVINGS):
        middle = sum(ends) / 2
        ends = max((ends[0], middle), (middle, ends[1]), key=lambda half: abs(gap(half)))
        gaps.append(gap(ends))
        if not gaps[-1]:
            return 0.0
    return gaps[-1] if all(0.5 < gap / gaps[-1] < 2 for gap in gaps[-STEADY:]) else 0.0


def jumps_along(line: Line, reach: Sequence[float], least: float) -> Iterator[float]:
    """The sizes of some jumps above `least`, as one moves away from zero.

    The search is between each two neighbours of `reach`, which is sorted and includes zero.
    """
    for low, high in pairwise(reach):
        with np.errstate(all="ignore"):
            jump = _jump_within(line, low, high, least)
        if jump:
            yield jump * np.sign(low + high)


@program()
def misses_a_jump(
    criterion: Criterion,
    summaries: PyTree,
    theta: Theta,
    covariance: Float[Array, "params params"],
    region: Region,
) -> Flag:
    """Whether, within one standard error, the criterion changes by more than its slopes explain."""
    moves = jnp.nan_to_num(covariance / jnp.sqrt(jnp.diag(covariance))[:, None])
    steps = jnp.clip(theta + jnp.vstack([moves, -moves]), region.lower, region.upper) - theta
    simpson = jnp.array([1, *[4, 2] * (PANELS // 2 - 1), 4, 1]) / (3 * PANELS)
    rounding = NEGLIGIBLE**2 * criterion.magnitude(theta, summaries)

    def missed(step: Array) -> Array:
        points = theta + jnp.outer(jnp.linspace(0, 1, PANELS + 1), step)
        evaluate = jax.value_and_grad(lambda at: criterion.value(at, summaries))
        values, gradients = jax.lax.map(evaluate, points)
        gap = values[-1] - values[0] - simpson @ gradients @ step
        return jnp.abs(gap) > MISSED * simpson @ jnp.abs(gradients @ step) + rounding

    return jax.lax.map(missed, steps).any()
