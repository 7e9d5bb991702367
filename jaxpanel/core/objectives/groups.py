"""One estimator applied to several groups of each unit's data, as the first stage of another.

The groups may be periods, or different columns. Their estimates are correlated through the units.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.linalg import whitener
from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.objectives.gmm import Gmm
from jaxpanel.core.shapes import Count, Flag, Leaf, Scalar, Theta
from jaxpanel.core.solvers.implicit import minimum_of
from jaxpanel.core.summaries.influence import hoisted
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.summariser import Reduction
from jaxpanel.core.summaries.sums import Scores, second_moment
from jaxpanel.runtime.lapack import each_matrix
from jaxpanel.runtime.stored import Stored
from jaxpanel.runtime.trees import PyTree


class Grouped(NamedTuple):
    """The groups' results, along a leading axis.

    Attributes
    ----------
    inner
        Each group's summaries, without their sample.
    estimates
        (groups, parameters and then by-products).
    variance
        N times their variance, (groups, estimates, groups, estimates).
    design
        The second stage's arrays.
    fixed_weight
        The root of the second stage's weight, or None for the efficient one.
    """

    sample: Sample
    inner: Staged
    thetas: Float[Leaf, "groups params"]
    design: PyTree = None
    estimates: Float[Leaf, "groups estimates"] = None
    variance: Float[Leaf, "groups estimates groups estimates"] = None
    fixed_weight: Float[Leaf, "size size"] = None

    @property
    def weight(self) -> Float[Array, "size size"]:
        """The root of the weight for all estimates."""
        if self.fixed_weight is not None:
            return jnp.asarray(self.fixed_weight)
        return whitener(self.variance.reshape(self.estimates.size, -1))


def one_group(sample: Sample, group: Count) -> Sample:
    """Keep one entry of each unit's first axis."""
    if isinstance(sample.units, Stored):
        return sample._replace(units=sample.units.select(group))
    return sample._replace(units=jax.tree.map(lambda leaf: leaf[:, :, group, None], sample.units))


@dataclass(frozen=True)
class ByGroup(Reduction):
    """The estimates of `inner` in each group."""

    inner: Gmm

    def _each(self, function: Callable[[Theta, Staged], PyTree], summaries: Grouped) -> PyTree:
        def apply(member: tuple[Array, Array, Staged]) -> PyTree:
            group, theta, staged = member
            return function(theta, staged._replace(sample=one_group(summaries.sample, group)))

        groups = jnp.arange(len(summaries.thetas))
        return jax.lax.map(apply, (groups, summaries.thetas, summaries.inner))

    def _on_estimates(self, summaries: Grouped) -> Scores:
        """By the implicit function theorem, in each group."""

        def in_group(index: Int[Array, ""], theta: Theta, staged: Staged) -> Array:
            staged = self.inner.only_at(theta, staged)
            _, slopes, scores, _ = self.inner.linearised_equations(theta, staged)
            direct, size = scores(index), len(theta)
            own = -direct[:, :size] @ jnp.linalg.inv(slopes[:size]).T
            return jnp.hstack([own, direct[:, size:] + own @ slopes[size:].T])

        return hoisted(lambda index: jnp.hstack(self._each(partial(in_group, index), summaries)))

    def collect(self, summaries: Grouped) -> Grouped:
        """Add the estimates and their variance, once the groups are solved."""
        estimates = jnp.hstack([summaries.thetas, self._each(self.inner.by_products, summaries)])
        variance = second_moment(self._on_estimates(summaries), summaries.sample)
        return summaries._replace(
            estimates=estimates, variance=variance.reshape(estimates.shape * 2)
        )

    def compute(self, sample: Sample, guess: Grouped) -> tuple[Grouped, Flag]:
        """Solve each group again, from the guess's estimate."""

        def solve(start: Theta, staged: Staged) -> tuple[Staged, Array, Array]:
            staged, ready = self.inner.compute(staged.sample, staged)
            theta, converged = self.inner.solve(staged._replace(anchor=start))
            theta = minimum_of(self.inner, staged, theta, staged.region)
            return staged._replace(sample=None), theta, ready & converged

        inner, thetas, converged = self._each(solve, guess._replace(sample=sample))
        summaries = self.collect(guess._replace(sample=sample, inner=inner, thetas=thetas))
        return summaries, converged.all() & jnp.isfinite(summaries.variance).all()

    def omits_terms(self, sample: Sample) -> bool:
        """They take the variance of the groups' estimates as given."""
        return True

    def coordinates(self, summaries: Grouped) -> Float[Array, " size"]:
        """The estimates. Their variance is held fixed."""
        return summaries.estimates.ravel()

    def moved(self, summaries: Grouped, coordinates: Float[Array, " size"]) -> Grouped:
        """Replace the estimates."""
        return summaries._replace(estimates=coordinates.reshape(summaries.estimates.shape))

    def influence(
        self, sensitivity: Float[Array, "outputs size"], sample: Sample, summaries: Grouped
    ) -> Scores:
        """Those on the estimates, combined."""
        scores = self._on_estimates(summaries._replace(sample=sample))
        return lambda index: scores(index) @ sensitivity.T


@dataclass(frozen=True)
class Pooling(Criterion):
    """Each estimate's distance from one value for all groups, weighted by its own variance."""

    @property
    def efficient(self) -> bool:
        """It ignores the correlation between different estimates."""
        return False

    @property
    def quadratic(self) -> bool:
        """The minimum is a weighted mean."""
        return True

    @property
    def extended(self) -> bool:
        """The groups' own estimates are reported too."""
        return True

    def by_products(self, theta: Theta, summaries: Grouped) -> Float[Array, " extras"]:
        """The first estimate in every group, then the second, and so on."""
        return summaries.estimates.T.ravel()

    def _whiteners(self, summaries: Grouped) -> Float[Array, "estimates groups groups"]:
        return each_matrix(whitener, jnp.einsum("sktk->kst", summaries.variance))

    def minimiser(self, summaries: Grouped) -> Theta:
        """Generalised least squares on a constant."""
        white = self._whiteners(summaries)
        shares = jnp.einsum("kst,ks->kt", white, white.sum(axis=2))
        return (shares * summaries.estimates.T).sum(axis=1) / shares.sum(axis=1)

    def value(self, theta: Theta, summaries: Grouped) -> Scalar:
        """The sum of the distances."""
        gaps = jnp.einsum("kst,tk->ks", self._whiteners(summaries), summaries.estimates - theta)
        return (gaps**2).sum()
