"""The parameters' names, units and bounds, and the problem that has them."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.criterion import unchanged
from jaxpanel.core.objectives.concentrated import Concentrated
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.run import Region
from jaxpanel.data.wide import Wide
from jaxpanel.fitting.first_stage import FirstStage
from jaxpanel.fitting.parameters import Parameters
from jaxpanel.models.measurement_error.structure import Parts, Structure, invertible_ma

# Every variable has unit variance, so a parameter this large belongs to a run that has diverged.
HORIZON = 1e3


@dataclass(frozen=True)
class _Report:
    """The parameters with ordinary MA coefficients in these `spans` of the vector."""

    spans: tuple[tuple[int, int], ...]

    def __call__(self, theta: Array) -> Array:
        for first, end in self.spans:
            theta = jnp.concatenate([theta[:first], invertible_ma(theta[first:end]), theta[end:]])
        return theta


def variances(structure: Structure) -> np.ndarray:
    """Which parameters are variances."""
    at, mask = structure.positions, np.zeros(structure.size, bool)
    own = np.equal(*np.tril_indices(structure.mismeasured))
    for block in (
        at.effect_variance,
        at.shock_variance,
        at.last_variance,
        at.noise_variance[:, own],
    ):
        mask[block] = True
    return mask


def not_invertible(structure: Structure, values: np.ndarray) -> np.ndarray:
    """The positions of the MA coefficients of each process that has a root inside the circle."""
    blocks = structure.by_process(structure.positions.ma, 1)
    faulty = [(np.abs(np.roots([1, *values[block]])) > 1 + 1e-6).any() for block in blocks]
    return structure.positions.ma[np.repeat(faulty, list(map(len, blocks)))]


def problem_of(structure: Structure, stage: FirstStage, method: str) -> Problem:
    """Within the admissible set, if the structure asks: no negative variance, invertible MA."""
    lower, upper, _ = Region.unbounded(structure.size)
    spans: tuple[tuple[int, int], ...] = ()
    if structure.admissible:
        ma = structure.positions.ma
        lower[variances(structure)] = 0.0
        lower[ma] = -1.0
        upper[ma] = 1.0
        # A single reflection coefficient is the ordinary one.
        longer = [own.tolist() for own in structure.by_process(ma, 1) if len(own) > 1]
        spans = tuple((own[0], own[-1] + 1) for own in longer)
    region = Region(lower, upper, np.full(structure.size, HORIZON))
    report = _Report(spans) if spans else unchanged
    return stage.problem(Concentrated(structure.case, method), region, report=report)


def _units(structure: Structure, scales: np.ndarray) -> np.ndarray:
    """What restores each parameter's units, given the scale of the outcome and each regressor."""
    y, z, x = scales[0], scales[1:, None], scales[1 : 1 + structure.mismeasured]
    noise = np.outer(x, x)[np.tril_indices(len(x))]
    blocks = Parts(y / z, 1.0, 1.0, y**2, y**2, y**2, noise, x[:, None] ** 2, x * y, z * y)
    result = np.empty(structure.size)
    for at, block in zip(structure.positions, blocks, strict=True):
        result[at] = block
    return result


def names(
    structure: Structure, regressors: Sequence[str], periods: Sequence[str]
) -> tuple[str, ...]:
    """The labels, in the order of the parameter vector."""
    noisy, early, last = regressors[: structure.mismeasured], periods[:-1], periods[-1]
    processes = list(zip(["error", *(f"{x}.noise" for x in noisy)], structure.orders, strict=True))
    spans = np.split(np.array(periods), structure.breaks)
    regimes = [f"[{span[0]}:{span[-1]}]" for span in spans] if len(spans) > 1 else [""]
    noise = [
        f"{x}.noise_variance" if x == other else f"{other}.{x}.noise_covariance"
        for row, x in enumerate(noisy)
        for other in noisy[: row + 1]
    ]
    blocks = Parts(
        slopes=[z + regime for z in regressors for regime in regimes],
        ar=[f"{name}_ar{lag + 1}" for name, (ar, _) in processes for lag in range(ar)],
        ma=[f"{name}_ma{lag + 1}" for name, (_, ma) in processes for lag in range(ma)],
        effect_variance=["effect_variance"],
        shock_variance=[f"error_variance[{t}]" for t in early],
        last_variance=[f"last_variance[{last}]"],
        noise_variance=[f"{name}[{t}]" for t in early for name in noise],
        signal_noise=[f"{x}.signal_noise_covariance[{t}]" for x in noisy for t in early],
        last_covariance=[f"{x}.last_covariance[{last}]" for x in noisy],
        effect_covariance=[f"{z}.effect_covariance[{t}]" for z in regressors for t in periods],
    )
    return tuple(name for block in blocks for name in block)


def table(
    structure: Structure, wide: Wide, scales: np.ndarray, regressors: Sequence[str]
) -> Parameters:
    """The fit shows the slopes, in the formula's order of `regressors`."""
    labels = np.array(names(structure, wide.variables[1:], wide.periods or ()))
    slopes = structure.positions.slopes[[wide.variables.index(name) - 1 for name in regressors]]
    return Parameters(
        labels.tolist(),
        scale=_units(structure, scales),
        floor=np.where(variances(structure), 0.0, -np.inf),
        shown=labels[slopes.ravel()].tolist(),
    )
