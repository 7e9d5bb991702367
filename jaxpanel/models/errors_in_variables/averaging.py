"""One estimate from the average of the periods' conditions.

Each period is its own cross-section: it has its own means, exact slopes and distributions, and
only the mismeasured slopes are common. Its weight is its share of the rows. A weight from the
variance of its estimate would rest on the same few extreme values as that estimate, which biases
the pooled slope and leaves its standard error too small.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.objectives.groups import one_group
from jaxpanel.core.objectives.statistic_gmm import Statistic
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import weighted_sum
from jaxpanel.models.errors_in_variables.statistics import Cumulants, LogCf, Stage
from jaxpanel.runtime.trees import PyTree


def _one_period(sample: Sample, period: Array) -> Sample:
    own = one_group(sample, period)
    if sample.probe is None:
        return own
    units, weights = sample.probe
    units = jax.tree.map(lambda leaf: leaf[:, period, None], units)
    return own._replace(probe=(units, weights))


def _rows_by_period(units: tuple[Array, Array], weights: Array) -> Array:
    return weights @ units[1]


def average(values: Array, stage: Stage) -> Array:
    """Over the first axis, by the periods' shares of the rows."""
    return jnp.tensordot(stage.size / stage.size.sum(), values, 1)


@dataclass(frozen=True)
class Averaged(Statistic):
    """The stage, the tuning and what is known have a leading axis for the periods."""

    inner: LogCf | Cumulants

    @property
    def linear(self) -> bool:
        """As in one period."""
        return self.inner.linear

    @property
    def extended(self) -> bool:
        """As in one period."""
        return self.inner.extended

    def each(self, function: Callable[[Staged], PyTree], summaries: Staged) -> PyTree:
        """Apply a function to every period's own summaries.

        It uses `vmap`, because the derivative of a `scan` loses the sums' own derivative rules.
        """

        def apply(period: Array, stage: Stage, tuning: PyTree, known: PyTree) -> PyTree:
            sample = _one_period(summaries.sample, period)
            own = summaries._replace(sample=sample, stage=stage, tuning=tuning, known=known)
            return function(own)

        periods = jnp.arange(len(summaries.stage.size))
        return jax.vmap(apply)(periods, summaries.stage, summaries.tuning, summaries.known)

    def prepare(self, sample: Sample) -> Stage:
        """Partial out the exact regressors in each period."""
        _, used = jax.eval_shape(sample.chunk, 0)
        periods = jnp.arange(used.shape[1])
        return jax.vmap(lambda period: self.inner.prepare(_one_period(sample, period)))(periods)

    def restage(self, stage: Stage, sample: Sample) -> Stage:
        """In an unbalanced panel, a unit also moves the periods' shares."""

        def apply(period: Array, own: Stage) -> Stage:
            return self.inner.restage(own, _one_period(sample, period))

        stage = jax.vmap(apply)(jnp.arange(len(stage.size)), stage)
        return stage._replace(size=weighted_sum(_rows_by_period, sample)[0])

    def tune(self, summaries: Staged) -> tuple[PyTree, Array]:
        """Each period has its own bandwidth. A condition is weighted by its average size."""
        tuning, roots = self.each(self.inner.tune, summaries._replace(tuning=None))
        return tuning, 1 / average(1 / roots, summaries.stage)

    def remember(self, theta: Array, summaries: Staged) -> PyTree:
        """Each period's sums."""
        return self.each(lambda own: self.inner.remember(theta, own), summaries)

    def conditions(self, theta: Array, summaries: Staged) -> Array:
        """Their average."""
        values = self.each(lambda own: self.inner.conditions(theta, own), summaries)
        return average(values, summaries.stage)

    def by_products(self, theta: Array, summaries: Staged) -> Array:
        """The average of each period's own, at the common slopes."""
        values = self.each(lambda own: self.inner.by_products(theta, own), summaries)
        return average(values, summaries.stage)
