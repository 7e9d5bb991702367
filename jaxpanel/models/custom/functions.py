"""Turn a user's function, start and bounds into what the engine takes."""

import hashlib
import re
import uuid
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxpanel.data.columns import unknown_name
from jaxpanel.data.tables import as_table
from jaxpanel.data.usage import Usage
from jaxpanel.engine.devices import to_host
from jaxpanel.engine.linalg import each_matrix, has_batched_lapack
from jaxpanel.engine.problem import Problem, evaluate
from jaxpanel.engine.programs import program
from jaxpanel.engine.sample import Sample
from jaxpanel.engine.solution import Region
from jaxpanel.errors import ModelError, listing
from jaxpanel.models.running import check_memory, load_sample
from jaxpanel.results.labels import Labelled, label
from jaxpanel.results.user_code import user_errors

# The solver and the inference hold about so many square matrices of the parameters.
SQUARES = 40.0
Bounds = Mapping[str, tuple[Any, Any]] | None


@dataclass(frozen=True)
class Traced:
    """A user's function of the flat parameters, frozen as it was when the fit began.

    Equality goes by the computation and not by the Python object. So a lambda written again does
    not compile again, and a function whose global variables have changed is never served stale.
    """

    digest: str
    shape: tuple[int, ...]
    call: Callable[..., list[Array]] = field(compare=False, repr=False)
    arguments: list[Any] = field(compare=False, repr=False)

    def __call__(self, *arguments: Any) -> Array:
        """Evaluate it at `theta`, and at a unit if it takes one."""
        return self.call(*jax.tree.leaves(arguments))[0]


@dataclass(frozen=True)
class ForEachUnit:
    """A function of one unit, applied to a chunk. With `own_matrices`, it factorises unit data."""

    function: Traced
    own_matrices: bool

    def __call__(self, theta: Array, units: Any) -> Array:
        """One row for each unit."""
        one = partial(self.function, theta)
        return each_matrix(one, units) if self.own_matrices else jax.vmap(one)(units)


@lru_cache(maxsize=256)
def _for_each_unit(function: Traced) -> ForEachUnit:
    theta, *unit = function.arguments
    pair = [jax.ShapeDtypeStruct((2, *leaf.shape), leaf.dtype) for leaf in unit]
    text = jax.jit(ForEachUnit(function, False).__call__).lower(theta, pair).as_text()
    return ForEachUnit(function, has_batched_lapack(text))


def _available(start: Labelled, columns: Any = ()) -> str:
    keys = dict.fromkeys(name.split("[")[0] for name in start.names)
    return f"The parameters are {listing(keys, 12)}." + (
        f" The columns are {listing(columns, 12)}." if columns else ""
    )


def _digest(traced: Any, arguments: list[Any]) -> str:
    """A hash of everything that fixes the function's values and its derivatives."""
    # The lowered text has the constants. The jaxpr has what acts on derivatives alone.
    parts = [traced.lower().as_text(), re.sub(r"0x\w+", "", str(traced.jaxpr))]
    if "callback" in parts[0]:
        return uuid.uuid4().hex
    if "custom_" in parts[1]:
        slopes = jax.jit(jax.jacrev(jaxpr_as_fun(traced.jaxpr)), keep_unused=True)
        try:
            parts.append(slopes.lower(*arguments).as_text())
        except (TypeError, ValueError):
            return uuid.uuid4().hex
    return hashlib.sha256("".join(parts).encode()).hexdigest()


def trace(role: str, function: Callable[..., Any], start: Labelled, *unit: Any) -> Traced:
    """Run `function` once on abstract values."""

    def flat(theta: Array, *unit: Any) -> Array:
        result = function(start.layout.unflatten(theta), *unit)
        if result is None or isinstance(result, Mapping) or jnp.iscomplexobj(jnp.asarray(result)):
            raise ModelError(f"Your {role} must return real numbers, not {type(result).__name__}.")
        return jnp.asarray(result, float)

    with user_errors(role, _available(start)):
        traced = jax.jit(flat, keep_unused=True).trace(start.values, *unit)
    arguments = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in traced.jaxpr.in_avals]
    return Traced(
        _digest(traced, arguments), traced.out_info.shape, jaxpr_as_fun(traced.jaxpr), arguments
    )


class _Recorder(Mapping[Hashable, Array]):
    """A stand-in for a unit, which notes the columns that are read."""

    def __init__(self, shapes: dict[Hashable, tuple[int, ...]]) -> None:
        self.shapes = shapes
        self.used: dict[Hashable, None] = {}

    def __getitem__(self, name: Hashable) -> Array:
        values = jnp.ones(self.shapes[name])
        self.used[name] = None
        return values

    def __iter__(self) -> Any:
        return iter(self.shapes)

    def __len__(self) -> int:
        return len(self.shapes)


def trace_units(
    role: str, function: Callable[..., Any], start: Labelled, data: Any, cluster: Any
) -> tuple[ForEachUnit, Sample, Usage]:
    """Trace `function(params, unit)`, and load the columns that it reads."""
    table = as_table(data)
    names: list[Hashable] = [None]
    if None not in table.shapes:
        recorder = _Recorder(table.shapes)
        with user_errors(role, _available(start, table.shapes)):
            jax.eval_shape(lambda t: function(start.layout.unflatten(t), recorder), start.values)
        if not (names := list(recorder.used)):
            raise ModelError(f"Your {role} reads no column of the unit.")
    columns, usage = table.complete(names, cluster)
    units = tuple(columns.values())

    def on_tuple(params: Any, unit: tuple[Array, ...]) -> Any:
        return function(params, unit[0] if names == [None] else dict(zip(names, unit, strict=True)))

    example = tuple(np.zeros(values.shape[1:]) for values in units)
    sample = load_sample(units, usage)
    traced = _for_each_unit(trace(role, on_tuple, start, example))
    undefined = to_host(_undefined_units(traced, start.values, sample)).ravel()
    if undefined.any():
        raise ModelError(
            f"Your {role} is NaN or infinite at the start for {undefined.sum()} of {usage.n_units} "
            f"units; the first is number {undefined.argmax()}, counting from 0. Look for the log "
            "or root of a value that is not positive, or a division by zero, and change the start."
        )
    return traced, sample, usage


@program()
def _undefined_units(function: ForEachUnit, theta: Array, sample: Sample) -> Array:
    def in_chunk(index: Array) -> Array:
        present = sample.present[index] > 0
        values = function(theta, sample.chunk(index)).reshape(len(present), -1)
        return present & ~jnp.isfinite(values).all(axis=1)

    return jax.lax.map(in_chunk, jnp.arange(len(sample.present)))


def read_start(start: Any) -> Labelled:
    """Label the start, and refuse entries that are not finite."""
    labelled = label(start, "theta")
    size = len(labelled.names)
    check_memory(SQUARES * size**2, f"A model with {size} parameters", "Use fewer.")
    if (bad := ~np.isfinite(labelled.values)).any():
        raise ModelError(f"The start is not finite in {listing(np.array(labelled.names)[bad])}.")
    return labelled


def entries_of(key: str, start: Labelled) -> np.ndarray:
    """Which parameters a name covers: itself, or all entries below it."""
    chosen = np.array([n == key or n.startswith((f"{key}[", f"{key}.")) for n in start.names])
    if not chosen.any():
        raise ModelError(unknown_name(key, start.names, "parameter"))
    return chosen


def read_bounds(bounds: Bounds, start: Labelled, inside: bool = True) -> Region:
    """Apply ``{name: (lower, upper)}``. None is no bound. If `inside`, the start must obey them."""
    region, names = Region.unbounded(len(start.names)), np.array(start.names)
    if not isinstance(bounds, Mapping | None):
        raise ModelError(
            f'bounds must be a dict such as {{"variance": (0, None)}}, not {bounds!r}.'
        )
    for key, pair in (bounds or {}).items():
        chosen = entries_of(key, start)
        try:
            lower, upper = pair
            region.lower[chosen] = -np.inf if lower is None else np.ravel(lower)
            region.upper[chosen] = np.inf if upper is None else np.ravel(upper)
        except (TypeError, ValueError):
            raise ModelError(
                f"The bounds of {key!r} must be (lower, upper), not {pair!r}."
            ) from None
    outside = ~((region.lower <= start.values) & (start.values <= region.upper))
    if inside and outside.any():
        raise ModelError(f"The start lies outside the bounds in {listing(names[outside])}.")
    return region


def check_order(moments: int, region: Region) -> None:
    """Refuse more free parameters than moments."""
    if (free := int((region.lower < region.upper).sum())) > moments:
        raise ModelError(
            f"The order condition fails: {free} free parameters and only {moments} moments."
        )


def check_gradient(role: str, problem: Problem, start: Labelled) -> None:
    """Refuse a start at which the criterion has no derivative."""
    gradient = np.asarray(evaluate(problem.criterion, start.values, problem.summaries)[1])
    if (bad := ~np.isfinite(gradient)).any():
        raise ModelError(
            f"Your {role} has no finite derivative at the start in "
            f"{listing(np.array(start.names)[bad])}. Start away from points such as sqrt(0), "
            "and make both branches of a jnp.where finite."
        )
