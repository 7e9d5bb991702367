"""One estimator applied to several groups of each unit's data, as the first stage of another.

The groups may be periods, or different columns. Their estimates are correlated through the units.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.linalg import solve, whitener
from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.objectives.gmm import Gmm
from jaxpanel.core.shapes import Flag, Leaf, Scalar, Theta
from jaxpanel.core.solvers.implicit import minimum_of
from jaxpanel.core.summaries.influence import hoisted
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.summariser import Reduction
from jaxpanel.core.summaries.sums import Scores, second_moment
from jaxpanel.runtime.arrays import map_over, namespace
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree, take


class Grouped(NamedTuple):
    """The groups' results, along a leading axis.

    Attributes
    ----------
    inner
        Each group's summaries, without their sample. Their design says which data they read.
    estimates
        The parameters, and then the by-products.
    variance
        N times their variance.
    design
        The second stage's arrays.
    """

    inner: Staged
    thetas: Float[Leaf, "groups params"]
    estimates: Float[Leaf, "groups estimates"] = None
    variance: Float[Leaf, "groups estimates groups estimates"] = None
    design: PyTree = None


def _each(function: Callable[[Theta, Staged], PyTree], sample: Sample, groups: Grouped) -> PyTree:
    def apply(member: tuple[Theta, Staged]) -> PyTree:
        return function(member[0], member[1]._replace(sample=sample))

    return map_over(apply, (groups.thetas, groups.inner))


@dataclass(frozen=True)
class ByGroup(Reduction):
    """The estimates of `inner` in each group."""

    inner: Gmm

    @property
    def portable(self) -> bool:
        """As the inner estimator is. That covers the influences."""
        return self.inner.portable

    def _in_group(self, theta: Theta, summaries: Staged) -> Scores:
        """The influences on one group's estimates, by the implicit function theorem."""
        _, slopes, scores, _ = self.inner.linearised_equations(theta, summaries)
        xp = namespace(slopes)
        size = len(theta)
        inverse = solve(slopes[:size], np.eye(size))
        moves = -xp.vstack([inverse, slopes[size:] @ inverse])
        response = xp.hstack([moves, np.eye(len(moves))[:, size:]])
        return lambda index: scores(index) @ response.T

    def _on_estimates(self, sample: Sample, summaries: Grouped) -> Scores:
        xp = namespace(sample, summaries)
        if xp is np:
            every = [
                self._in_group(theta, take(summaries.inner, group)._replace(sample=sample))
                for group, theta in enumerate(summaries.thetas)
            ]
            return lambda index: xp.hstack([scores(index) for scores in every])

        # A compiled loop over the groups cannot return a function for each.
        def rows(index: Array, theta: Theta, staged: Staged) -> Array:
            return self._in_group(theta, staged)(index)

        return hoisted(lambda index: jnp.hstack(_each(partial(rows, index), sample, summaries)))

    def compute(self, sample: Sample, guess: Grouped) -> tuple[Grouped, Flag]:
        """Solve each group again, from the guess's estimate."""

        def again(start: Theta, staged: Staged) -> tuple[Staged, Array, Array]:
            staged, ready = self.inner.compute(sample, staged)
            theta, converged = self.inner.solve(staged._replace(anchor=start))
            theta = minimum_of(self.inner, staged, theta, staged.region)
            return staged._replace(sample=None), theta, ready & converged

        inner, thetas, converged = _each(again, sample, guess)
        summaries = collected(self, sample, guess._replace(inner=inner, thetas=thetas))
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
        scores = self._on_estimates(sample, summaries)
        return lambda index: scores(index) @ sensitivity.T

    def influence_variance(
        self, sensitivity: Float[Array, "outputs size"], sample: Sample, summaries: Grouped
    ) -> Float[Array, "outputs outputs"]:
        """It follows from that of the estimates, with no pass over the units."""
        return sensitivity @ summaries.variance.reshape(sensitivity.shape[1], -1) @ sensitivity.T


@program(portable=True)
def collected(summary: ByGroup, sample: Sample, summaries: Grouped) -> Grouped:
    """With the estimates and their variance, once the groups are solved."""
    estimates = summaries.thetas
    xp = namespace(estimates)
    if summary.inner.extended:
        estimates = xp.hstack([estimates, _each(summary.inner.by_products, sample, summaries)])
    scores = summary.influence(xp.eye(estimates.size), sample, summaries)
    variance = second_moment(scores, sample).reshape(estimates.shape * 2)
    return summaries._replace(estimates=estimates, variance=variance)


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

    @property
    def portable(self) -> bool:
        """The minimum needs no compiler."""
        return True

    def by_products(self, theta: Theta, summaries: Grouped) -> Float[Array, " extras"]:
        """The first estimate in every group, then the second, and so on."""
        return summaries.estimates.T.ravel()

    def _whiteners(self, summaries: Grouped) -> Float[Array, "estimates groups groups"]:
        return map_over(whitener, namespace(summaries).einsum("sktk->kst", summaries.variance))

    def minimiser(self, summaries: Grouped) -> Theta:
        """Generalised least squares on a constant."""
        white = self._whiteners(summaries)
        shares = (white.mT @ white).sum(axis=2)
        return (shares * summaries.estimates.T).sum(axis=1) / shares.sum(axis=1)

    def value(self, theta: Theta, summaries: Grouped) -> Scalar:
        """The sum of the distances."""
        gaps = (summaries.estimates - theta).T
        return ((self._whiteners(summaries) @ gaps[..., None]) ** 2).sum()
