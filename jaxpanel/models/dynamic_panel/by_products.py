"""What follows from a calendar fit: the time effects, and the residuals' serial covariance."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.objectives.closed_form import ClosedForm
from jaxpanel.core.objectives.summary_gmm import SummaryGmm
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.models.dynamic_panel.likelihood import QuasiLikelihood
from jaxpanel.models.dynamic_panel.parameters import serial_mean
from jaxpanel.models.dynamic_panel.structure import Structure


class TimeEffects(Criterion):
    """Every method fits the data less their period means, so the time effects come afterwards."""

    structure: Structure

    @property
    def extended(self) -> bool:
        """Whether the model has time effects."""
        return self.structure.time_effects

    def by_products(self, theta: Array, summaries: Moments) -> Array:
        """Their estimates."""
        return self.structure.period_effects(theta, summaries) if self.extended else jnp.zeros(0)


@dataclass(frozen=True)
class TimedLikelihood(TimeEffects, QuasiLikelihood):
    """The quasi-likelihood, with any time effects."""


@dataclass(frozen=True, kw_only=True)
class TimedGmm(TimeEffects, SummaryGmm):
    """GMM, with any time effects."""

    structure: Structure


@dataclass(frozen=True)
class TimedFormula(TimeEffects, ClosedForm):
    """An estimator with a formula, with any time effects."""

    structure: Structure


@dataclass(frozen=True)
class SerialLikelihood(QuasiLikelihood):
    """The quasi-likelihood, with the moment that the test of serial correlation reads."""

    @property
    def extended(self) -> bool:
        """It is a by-product."""
        return True

    def by_products(self, theta: Array, summaries: Moments) -> Array:
        """Σ dₜdₜ₋₁ + Σ dₜ²/T less its mean, where d is a unit's residuals less their mean."""
        structure = self.structure
        levels = structure.levels - structure.levels.mean(axis=1, keepdims=True)
        rows = levels[0] - jnp.tensordot(theta[: structure.slopes], levels[1:], 1)
        square = rows @ structure.second_moments(summaries) @ rows.T
        moment = jnp.trace(square, 1) + jnp.trace(square) / len(square)
        variances = jnp.broadcast_to(structure.noise(theta), len(square))
        return (moment - serial_mean(variances, len(square)))[None]
