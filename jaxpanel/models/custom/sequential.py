"""Project a user's nuisance parameters out of the user's moments."""

from collections.abc import Mapping

import jax
import numpy as np
from jax import Array

from jaxpanel.core.inference.rank import jacobian_rank
from jaxpanel.core.labels import Labelled
from jaxpanel.core.linalg import jacobian_and_value
from jaxpanel.core.objectives.mean_gmm import MeanGmm
from jaxpanel.core.objectives.sequential import projection
from jaxpanel.core.objectives.unit_gmm import Staged
from jaxpanel.core.tracing import ForEachUnit
from jaxpanel.errors import ModelError, listing
from jaxpanel.runtime.programs import program

# A consistent estimate leaves its own moments within so many standard errors of zero.
FAR = 10.0


@program()
def _linearise(gmm: MeanGmm, theta: Array, summaries: Staged) -> tuple[Array, ...]:
    return *jacobian_and_value(gmm.errors, theta, summaries), gmm.variance(theta, summaries)


def project_out(
    nuisance: object, start: Labelled, moments: ForEachUnit, summaries: Staged
) -> tuple[Staged, np.ndarray]:
    """Fix the nuisance parameters at `start`, and replace the moments by g₁ - Cg₂.

    Also returns which parameters those are.
    """
    if not isinstance(nuisance, Mapping):
        raise ModelError(f'nuisance must be a dict such as {{"scale": 2}}, not {nuisance!r}.')
    held, own = np.zeros(len(start.names), bool), np.zeros(len(summaries.offset), bool)
    for key, positions in nuisance.items():
        held |= start.entries_of(key, "nuisance")
        if not np.isin(positions, range(len(own))).all():
            raise ModelError(f"The moments of {key!r} must be positions below {len(own)}.")
        own[np.asarray(positions, int)] = True
    if held.sum() != own.sum() or held.all():
        raise ModelError(
            f"nuisance gives {own.sum()} moments for {held.sum()} of {len(held)} parameters. Each "
            "needs one moment of its own, and some parameter must be left."
        )

    slopes, mean, variance = jax.device_get(
        _linearise(MeanGmm(moments, True), start.values, summaries)
    )
    names = listing(np.array(start.names)[held])
    if jacobian_rank(slopes[np.ix_(own, held)]).rank < held.sum():
        raise ModelError(f"Moments {listing(np.flatnonzero(own))} do not identify {names}.")
    if (summaries.sample.n_units * mean**2 > FAR**2 * np.diag(variance))[own].any():
        raise ModelError(
            f"The moments of {names} are over {FAR:.0f} standard errors from zero at the start. "
            "The sequential step needs `start` to be a consistent estimate of all parameters."
        )
    lower, upper, _ = summaries.region
    region = summaries.region._replace(
        lower=np.where(held, start.values, lower), upper=np.where(held, start.values, upper)
    )
    mixing = np.asarray(projection(slopes[:, held], own))
    return Staged(summaries.sample, mixing, start.values, region, np.zeros(len(mixing))), held
