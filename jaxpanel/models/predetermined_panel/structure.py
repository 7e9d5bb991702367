"""The statistical model: a mean and a covariance structure, and its parameters.

A unit's row holds the given columns w, which are its regressors and initial outcomes, and then its
outcomes y. The equations say that

    row = paths @ row + shocks,    shocks = (w, intercept + effect + error).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxpanel.core.case import ZERO, Case
from jaxpanel.core.linalg import unvech
from jaxpanel.fitting.parameters import Parameters
from jaxpanel.models.predetermined_panel.data import Data


class Parts(NamedTuple):
    """The kinds of parameter, in their order in the vector."""

    slope: Any
    effect_variance: Any
    error_variance: Any
    intercept: Any
    effect: Any  # its covariances with the given columns that may be correlated with it
    feedback: Any  # those of the errors
    mean: Any  # of the given columns
    given: Any  # the lower triangle of their covariance


def _moments(entries: tuple[Array, ...], terms: Array) -> Array:
    """The shocks' covariance comes in two parts: what the effect adds, and the rest."""
    slopes, means, through_effect, rest = entries
    one = np.eye(len(means))
    paths = jnp.pad(jnp.tensordot(slopes, terms, 1), ((len(means) - terms.shape[1], 0), (0, 0)))
    solved = solve_triangular(one - paths, one, lower=True)
    return jnp.vstack([solved @ means, solved @ (through_effect + rest) @ solved.T])[None]


def _placed(places: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Those places where `free` is true."""
    result = np.full(free.shape, ZERO)
    result[free] = places
    return result


def structure(data: Data, names: Parts) -> Case:
    """Say where each parameter enters the shocks' moments."""
    at = Parts(*np.split(np.arange(sum(map(len, names))), np.cumsum(list(map(len, names)))[:-1]))
    periods, given = data.feedback.shape
    effect = np.tile(_placed(at.effect, data.correlated), (periods, 1))
    common = np.full((periods, periods), at.effect_variance)
    through_effect = np.block([[np.full((given, given), ZERO), effect.T], [effect, common]])
    feedback = _placed(at.feedback, data.feedback)
    errors = _placed(at.error_variance, np.eye(periods, dtype=bool))
    rest = np.block([[unvech(at.given), feedback.T], [feedback, errors]])
    places = at.slope, np.append(at.mean, at.intercept), through_effect, rest
    return Case(_moments, places, (data.terms,))


def names_of(data: Data, equal_variances: bool) -> Parts:
    """The labels of each kind."""
    periods = data.periods
    given = np.array(data.wide.labels[: len(data.correlated)])
    by_period = [f"error_variance[{period}]" for period in periods]
    return Parts(
        slope=list(data.design.names[1:]),
        effect_variance=["effect_variance"],
        error_variance=["error_variance"] if equal_variances else by_period,
        intercept=[f"{data.time}[{period}]" for period in periods],
        effect=[f"cov(effect, {label})" for label in given[data.correlated]],
        feedback=[f"cov(error[{periods[t]}], {given[w]})" for t, w in np.argwhere(data.feedback)],
        mean=[f"mean({label})" for label in given],
        given=[
            f"var({given[one]})" if one == other else f"cov({given[other]}, {given[one]})"
            for one, other in zip(*np.tril_indices(len(given)), strict=True)
        ],
    )


def parameters(data: Data, names: Parts) -> Parameters:
    """The table, which puts the means and the intercepts back at the data's origin."""
    table = (
        Parameters(names.slope)
        + Parameters(names.effect_variance + names.error_variance, floor=0.0, shown=False)
        + Parameters(names.intercept + names.effect + names.feedback, shown=False)
        + Parameters(names.mean, origin=data.origins[: len(names.mean)], shown=False)
        + Parameters(names.given, shown=False)
    )
    for intercept, (outcome, *regressors) in zip(names.intercept, data.levels.T, strict=True):
        table = table.uncentred(intercept, outcome, dict(zip(names.slope, regressors, strict=True)))
    return table
