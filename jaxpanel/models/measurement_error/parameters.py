"""The parameters' names, units and bounds."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.solvers.run import Region
from jaxpanel.models.measurement_error.structure import Parameters, Structure

# Every variable has unit variance, so a parameter this large belongs to a run that has diverged.
HORIZON = 1e3


@dataclass(frozen=True)
class Report:
    """The parameters with ordinary MA coefficients."""

    structure: Structure

    def __call__(self, theta: Array) -> Array:
        """Unpack, and flatten again."""
        return jnp.concatenate([jnp.ravel(part) for part in self.structure.unpack(theta)])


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


def region(structure: Structure) -> Region:
    """The admissible set, if the structure asks for it: no negative variance, invertible MA."""
    lower, upper, _ = Region.unbounded(structure.size)
    if structure.admissible:
        lower[variances(structure)] = 0.0
        lower[structure.positions.ma], upper[structure.positions.ma] = -1.0, 1.0
    return Region(lower, upper, np.full(structure.size, HORIZON))


def units(structure: Structure, scales: np.ndarray) -> np.ndarray:
    """What restores each parameter's units, given the scale of the outcome and each regressor."""
    y, z, x = scales[0], scales[1:, None], scales[1 : 1 + structure.mismeasured]
    noise = np.outer(x, x)[np.tril_indices(len(x))]
    blocks = Parameters(y / z, 1.0, 1.0, y**2, y**2, y**2, noise, x[:, None] ** 2, x * y, z * y)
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
    blocks = Parameters(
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
