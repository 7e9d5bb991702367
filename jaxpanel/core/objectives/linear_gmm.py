"""GMM for moments that are linear in the parameters: closed forms, and Windmeijer's correction."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel.core.criterion import Distance
from jaxpanel.core.linalg import REDUNDANT
from jaxpanel.core.solvers.damping import Damping
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.summariser import Reduction
from jaxpanel.core.summaries.sums import Scores, second_moment, sum_over_clusters
from jaxpanel.runtime.trees import PyTree

MAX_UPDATES = 1000
# Iteration ends when the estimate moves by less than this many times its spread across units.
SETTLED = 1e-10


class Products(NamedTuple):
    """The mean moments are `cross @ [1, -θ]`. `context` is whatever else a unit's moments need."""

    cross: Array
    first_variance: Array
    context: PyTree = None


class LinearMoments(ABC):
    """A family of linear moments. `design` holds its arrays that do not vary by unit."""

    @abstractmethod
    def products(self, sample: Sample, design: PyTree) -> Products:
        """The mean products. `first_variance` is the moments' variance under white noise."""

    @abstractmethod
    def unit_moments(
        self, theta: Array, units: PyTree, design: PyTree, products: Products
    ) -> Array:
        """Each unit's contribution to the moments, (rows, moments)."""

    def first_step(self, products: Products) -> Array:
        """The inverse of the first step's weight."""
        return products.first_variance

    def dispersion(self, theta: Array, sample: Sample) -> Array:
        """The factor that turns `first_step` into a variance, if the model has one."""
        return jnp.ones(())


class Steps(NamedTuple):
    """The summaries of linear GMM.

    Attributes
    ----------
    offset
        Subtracted from each unit's moments. The bootstrap recentres them with it.
    deficiency
        The ranks that the efficient weight lacks beside the first, and that the Jacobian lacks.
    first_weight, efficient_weight
        Matrices A with W = A'A. The second is the inverse of `variance`, evaluated at `anchor`.
    """

    sample: Sample
    design: PyTree
    offset: Any
    deficiency: Any
    products: Any = None
    first_weight: Any = None
    efficient_weight: Any = None
    anchor: Any = None
    variance: Any = None


def generalised_whitener(variance: Array) -> tuple[Array, Array]:
    """A root of the Moore-Penrose inverse of the correlations, in the moments' units; its rank."""
    diagonal = jnp.diag(variance)
    scale = jnp.where(diagonal > 0, diagonal**-0.5, 0.0)
    values, vectors = jnp.linalg.eigh(variance * jnp.outer(scale, scale))
    kept = values > REDUNDANT / 100
    return jnp.where(kept, values**-0.5, 0.0)[:, None] * vectors.T * scale, kept.sum()


def projector(weight: Array, cross: Array) -> tuple[Array, Array]:
    """(G'WG)⁻¹G'W, which maps `cross[:, 0]` to the estimate, and the rank of G."""
    jacobian = weight @ cross[:, 1:]
    lengths = jnp.linalg.norm(jacobian, axis=0)
    lengths = jnp.where(lengths > 0, lengths, 1.0)
    left, values, right = jnp.linalg.svd(jacobian / lengths, full_matrices=False)
    kept = values > 1e-11 * values[0]
    inverse = right.T * jnp.where(kept, 1 / values, 0.0) @ left.T
    return inverse @ weight / lengths[:, None], kept.sum()


def _errors(theta: Array, cross: Array) -> Array:
    return cross[:, 0] - cross[:, 1:] @ theta


@dataclass(frozen=True)
class LinearGmm(Distance, Reduction):
    """GMM on `model` in 1 or 2 `steps`, or "iterated"."""

    model: LinearMoments
    steps: int | str

    @property
    def efficient(self) -> bool:
        """All but the first step use the optimal weight."""
        return self.steps != 1

    @property
    def quadratic(self) -> bool:
        """The minimum has a closed form."""
        return True

    @property
    def centred(self) -> bool:
        """As in xtabond2, the moments are not centred."""
        return False

    def weight(self, summaries: Steps) -> Array:
        """The root of the last step's weight."""
        return summaries.efficient_weight if self.efficient else summaries.first_weight

    def minimiser(self, summaries: Steps) -> Array:
        """Weighted least squares on the mean products."""
        cross = summaries.products.cross
        return projector(self.weight(summaries), cross)[0] @ cross[:, 0]

    def residuals(self, theta: Array, summaries: Steps) -> Array:
        """The weighted mean of the moments."""
        return self.weight(summaries) @ _errors(theta, summaries.products.cross)

    def scores(self, theta: Array, summaries: Steps) -> Scores:
        """The map from a chunk's index to its units' moments."""
        sample, design, products = summaries.sample, summaries.design, summaries.products
        products = products._replace(cross=products.cross.at[:, 0].add(summaries.offset))
        return lambda index: (
            self.model.unit_moments(theta, sample.chunk(index), design, products) - summaries.offset
        )

    def compute(self, sample: Sample, guess: Steps) -> tuple[Steps, Array]:
        """Take every step but the last. A draw fails if it has less rank than its guess."""
        products = self.model.products(sample, guess.design)
        cross = products.cross.at[:, 0].add(-guess.offset)
        summaries = guess._replace(sample=sample, products=products._replace(cross=cross))
        first, instruments = generalised_whitener(self.model.first_step(products))
        mapping, rank = projector(first, cross)
        theta = mapping @ cross[:, 0]
        first /= jnp.sqrt(self.model.dispersion(theta, sample))

        def update(anchor: Array, damping: Damping) -> tuple[Any, ...]:
            variance = second_moment(self.scores(anchor, summaries), sample)
            weight, moments = generalised_whitener(variance)
            if self.steps != "iterated":
                return anchor, 0.0, damping, anchor, variance, weight, moments
            following = projector(weight, cross)[0] @ cross[:, 0]
            jacobian = weight @ cross[:, 1:]
            move = jnp.linalg.norm(jacobian @ (following - anchor))
            following, damping = damping.advance(anchor, following, jacobian.T @ jacobian)
            return following, move, damping, anchor, variance, weight, moments

        state = update(theta, Damping.before(theta))
        if self.steps == "iterated":
            state = jax.lax.while_loop(
                lambda state: (state[1] > SETTLED) & (state[2].updates < MAX_UPDATES),
                lambda state: update(state[0], state[2]),
                state,
            )
        _, move, _, anchor, variance, weight, moments = state
        deficiency = jnp.array([instruments - moments, len(theta) - rank])
        # Once the weight is singular in the data, it is so in the draws, to any degree.
        worse = (deficiency > guess.deficiency) & jnp.array(
            [self.efficient & (guess.deficiency[0] <= 0), True]
        )
        summaries = summaries._replace(
            deficiency=deficiency,
            first_weight=first,
            efficient_weight=weight,
            anchor=anchor,
            variance=variance,
        )
        return summaries, (move <= 100 * SETTLED) & ~worse.any() & jnp.isfinite(first).all()

    def null_shift(self, theta: Array, summaries: Steps) -> Array:
        """The moments' mean."""
        return _errors(theta, summaries.products.cross)

    def impose(self, shift: Array, summaries: Steps) -> tuple[Steps, Array]:
        """Recentre the moments, and redo the earlier steps."""
        return self.compute(summaries.sample, summaries._replace(offset=shift))

    def coordinates(self, summaries: Steps) -> Array:
        """The mean moments at zero. As in the textbook variance, their Jacobian is held fixed."""
        return summaries.products.cross[:, 0]

    def moved(self, summaries: Steps, coordinates: Array) -> Steps:
        """Shift the mean moments."""
        cross = summaries.products.cross.at[:, 0].set(coordinates)
        return summaries._replace(products=summaries.products._replace(cross=cross))

    def influence(self, sensitivity: Array, sample: Sample, summaries: Steps) -> Scores:
        """A unit's moments, directly and through the estimate that sets the weight.

        Moving that estimate changes Wḡ as much as shifting ḡ by -dΩ Wḡ does. With this term the
        sandwich is Windmeijer's (2005) corrected variance.
        """
        if self.efficient:
            cross, weight = summaries.products.cross, summaries.efficient_weight
            tilt = weight.T @ self.residuals(self.minimiser(summaries), summaries)

            def tilted_variance(anchor: Array) -> Array:
                scores = self.scores(anchor, summaries)
                return (
                    sum_over_clusters(lambda g, w: (w * (g @ tilt)) @ g, scores, sample)
                    / sample.size
                )

            slope = jax.jacfwd(tilted_variance)(summaries.anchor)
            earlier = projector(summaries.first_weight if self.steps == 2 else weight, cross)[0]
            if self.steps == "iterated":
                earlier = jnp.linalg.solve(jnp.eye(len(earlier)) + earlier @ slope, earlier)
            sensitivity -= sensitivity @ slope @ earlier
        scores = self.scores(summaries.anchor, summaries)
        return lambda index: scores(index) @ sensitivity.T
