"""GMM for moments that are linear in the parameters: closed forms, and Windmeijer's correction."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float, Int

from jaxpanel.core.criterion import Distance, Hold
from jaxpanel.core.linalg import REDUNDANT
from jaxpanel.core.shapes import Flag, Leaf, Scalar, Theta
from jaxpanel.core.solvers.damping import Damping
from jaxpanel.core.solvers.implicit import root_of
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.summariser import Reduction
from jaxpanel.core.summaries.sums import Scores, second_moment, sum_over_clusters, weighted_mean
from jaxpanel.runtime.trees import PyTree, held

MAX_UPDATES = 1000
# Iteration ends when the estimate moves by less than this many times its spread across units.
SETTLED = 1e-10


class Products(NamedTuple):
    """The mean moments are `cross @ [1, -θ]`. `context` is whatever else a unit's moments need."""

    cross: Float[Array, "conditions _variables"]
    first_variance: Float[Array, "conditions conditions"]
    context: PyTree = None


class LinearMoments(ABC):
    """A family of linear moments. `design` holds its arrays that do not vary by unit."""

    @abstractmethod
    def products(self, sample: Sample, design: PyTree) -> Products:
        """The mean products. `first_variance` is the moments' variance under white noise."""

    @abstractmethod
    def unit_moments(
        self, theta: Theta, units: PyTree, design: PyTree, products: Products
    ) -> Float[Array, "rows conditions"]:
        """Each unit's contribution to the moments, (rows, moments)."""

    def tilted(
        self,
        theta: Theta,
        units: PyTree,
        design: PyTree,
        products: Products,
        tilt: Float[Array, " conditions"],
        weights: Float[Array, " rows"],
    ) -> Float[Array, " conditions"]:
        """The weighted sum of g g' `tilt`, for the `unit_moments` g."""
        moments = self.unit_moments(theta, units, design, products)
        return (weights * (moments @ tilt)) @ moments

    def first_form(
        self, units: PyTree, design: PyTree, tilt: Float[Array, " conditions"]
    ) -> Float[Array, " rows"]:
        """Each unit's term in `tilt' first_step tilt`."""
        raise TypeError(f"The first weight of {type(self).__name__} is no mean over units.")

    def paired(self, design: PyTree) -> PyTree:
        """The design with which `products` serves a batch of draws: see `Entries.paired`."""
        return design

    def first_step(self, products: Products) -> Float[Array, "conditions conditions"]:
        """The inverse of the first step's weight."""
        return products.first_variance

    def dispersion(self, theta: Theta, sample: Sample) -> Scalar:
        """The factor that turns `first_step` into a variance, if the model has one."""
        return jnp.ones(())


class Steps(NamedTuple):
    """The summaries of linear GMM.

    Attributes
    ----------
    deficiency
        The ranks that the efficient weight lacks beside the first, and that the Jacobian lacks.
    first_weight, efficient_weight
        Matrices A with W = A'A. The second is the inverse of `variance`, evaluated at `anchor`.
    """

    sample: Sample
    design: PyTree
    deficiency: Int[Leaf, "2"]
    products: Any = None
    first_weight: Float[Leaf, "conditions conditions"] = None
    efficient_weight: Float[Leaf, "conditions conditions"] = None
    anchor: Float[Leaf, " params"] = None
    variance: Float[Leaf, "conditions conditions"] = None


@jax.custom_jvp
def _generalised_root(variance: Float[Array, "size size"]) -> Float[Array, "size size"]:
    diagonal = jnp.diag(variance)
    scale = jnp.where(diagonal > 0, diagonal**-0.5, 0.0)
    values, vectors = jnp.linalg.eigh(variance * jnp.outer(scale, scale))
    return jnp.where(values > REDUNDANT / 100, values**-0.5, 0.0)[:, None] * vectors.T * scale


@_generalised_root.defjvp
def _generalised_root_jvp(
    variance: tuple[Float[Array, "size size"]], change: tuple[Float[Array, "size size"]]
) -> tuple[Float[Array, "size size"], Float[Array, "size size"]]:
    """Only A'A matters, so A need not turn with the eigenvectors, which may have no derivative."""
    root = _generalised_root(variance[0])
    return root, -(root @ change[0] @ root.T) @ root / 2


def generalised_whitener(
    variance: Float[Array, "size size"],
) -> tuple[Float[Array, "size size"], Int[Array, ""]]:
    """A root of the Moore-Penrose inverse of the correlations, in the moments' units; its rank."""
    root = _generalised_root(variance)
    return root, (jnp.abs(root) > 0).any(axis=1).sum()


def projector(
    weight: Float[Array, "conditions conditions"], cross: Float[Array, "conditions _variables"]
) -> tuple[Float[Array, "params conditions"], Int[Array, ""]]:
    """(G'WG)⁻¹G'W, which maps `cross[:, 0]` to the estimate, and the rank of G."""
    jacobian = weight @ cross[:, 1:]
    lengths = jnp.linalg.norm(stop_gradient(jacobian), axis=0)
    lengths = jnp.where(lengths > 0, lengths, 1.0)
    inverse = jnp.linalg.pinv(jacobian / lengths, 1e-11)
    rank = jnp.round((inverse.T * jacobian / lengths).sum()).astype(int)
    return inverse @ weight / lengths[:, None], rank


def _errors(
    theta: Theta, cross: Float[Array, "conditions params+1"]
) -> Float[Array, " conditions"]:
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

    def weight(self, summaries: Steps) -> Float[Array, "conditions conditions"]:
        """The root of the last step's weight."""
        return summaries.efficient_weight if self.efficient else summaries.first_weight

    def minimiser(self, summaries: Steps) -> Theta:
        """Weighted least squares on the mean products."""
        cross = summaries.products.cross
        return projector(self.weight(summaries), cross)[0] @ cross[:, 0]

    def residuals(
        self, theta: Theta, summaries: Steps, hold: Hold = stop_gradient
    ) -> Float[Array, " conditions"]:
        """The weighted mean of the moments."""
        return self.weight(summaries) @ _errors(theta, summaries.products.cross)

    def scores(self, theta: Theta, summaries: Steps) -> Scores:
        """The map from a chunk's index to its units' moments."""
        sample, design, products = summaries.sample, summaries.design, summaries.products
        return lambda index: self.model.unit_moments(theta, sample.chunk(index), design, products)

    def _update(
        self, anchor: Theta, summaries: Steps
    ) -> tuple[Theta, Float[Array, "conditions params"]]:
        """The estimate with the weight that is optimal at `anchor`, and its weighted Jacobian."""
        variance = second_moment(self.scores(anchor, summaries), summaries.sample)
        weight, cross = generalised_whitener(variance)[0], summaries.products.cross
        return projector(weight, cross)[0] @ cross[:, 0], weight @ cross[:, 1:]

    def _iterate(self, start: Theta, summaries: Steps) -> tuple[Theta, Flag]:
        """The estimate that its own weight gives again, and whether it was reached."""

        def step(state: tuple[Array, Array, Array, Damping]) -> tuple[Array, Array, Array, Damping]:
            _, _, anchor, damping = state
            image, jacobian = self._update(anchor, summaries)
            move = jnp.linalg.norm(jacobian @ (image - anchor))
            return anchor, move, *damping.advance(anchor, image, jacobian.T @ jacobian)

        anchor, move, *_ = jax.lax.while_loop(
            lambda state: (state[1] > SETTLED) & (state[3].updates < MAX_UPDATES),
            step,
            (start, jnp.asarray(jnp.inf), start, Damping.before(start)),
        )
        return anchor, move <= 100 * SETTLED

    def compute(self, sample: Sample, guess: Steps) -> tuple[Steps, Flag]:
        """Take every step but the last. A draw fails if it has less rank than its guess."""
        return self.from_products(self.model.products(sample, guess.design), sample, guess)

    def from_products(self, products: Products, sample: Sample, guess: Steps) -> tuple[Steps, Flag]:
        """The part of `compute` that is not linear in the weights."""
        cross, summaries = products.cross, guess._replace(sample=sample, products=products)
        first, instruments = generalised_whitener(self.model.first_step(products))
        mapping, rank = projector(first, cross)
        theta = mapping @ cross[:, 0]
        first /= jnp.sqrt(self.model.dispersion(theta, sample))

        anchor, settled = theta, jnp.asarray(True)
        if self.steps == "iterated":
            anchor, settled = self._iterate(*held((theta, summaries)))
            anchor = root_of(lambda at, own: self._update(at, own)[0] - at, anchor, summaries)
        variance = second_moment(self.scores(anchor, summaries), sample)
        weight, moments = generalised_whitener(variance)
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
        return summaries, settled & ~worse.any() & jnp.isfinite(first).all()

    def omits_terms(self, sample: Sample) -> bool:
        """They take the Jacobian as given, and the weight but for the estimate in it."""
        return True

    def coordinates(self, summaries: Steps) -> Float[Array, " conditions"]:
        """The mean moments at zero. As in the textbook variance, their Jacobian is held fixed."""
        return summaries.products.cross[:, 0]

    def moved(self, summaries: Steps, coordinates: Float[Array, " conditions"]) -> Steps:
        """Shift the mean moments."""
        cross = summaries.products.cross.at[:, 0].set(coordinates)
        return summaries._replace(products=summaries.products._replace(cross=cross))

    def weight_slope(self, sample: Sample, summaries: Steps) -> Float[Array, "conditions params"]:
        """Moving the anchor changes Wḡ as much as a shift in ḡ of minus this times the move.

        It is the derivative of ΩWḡ in the anchor of Ω.
        """
        tilt = summaries.efficient_weight.T @ self.residuals(self.minimiser(summaries), summaries)

        def tilted_variance(anchor: Theta) -> Array:
            if sample.simple:
                given = summaries.design, summaries.products, tilt
                return weighted_mean(
                    lambda units, w: self.model.tilted(anchor, units, *given, w), sample
                )
            scores = self.scores(anchor, summaries)
            return (
                sum_over_clusters(lambda g, w: (w * (g @ tilt)) @ g, scores, sample) / sample.size
            )

        return jax.jacfwd(tilted_variance)(summaries.anchor)

    def _corrected(
        self, sensitivity: Float[Array, "outputs conditions"], sample: Sample, summaries: Steps
    ) -> Float[Array, "outputs conditions"]:
        """That to a unit's moments, directly and through the estimate that sets the weight.

        With this term the sandwich is Windmeijer's (2005) corrected variance.
        """
        if not self.efficient:
            return sensitivity
        slope = self.weight_slope(sample, summaries)
        weight = summaries.first_weight if self.steps == 2 else summaries.efficient_weight
        earlier = projector(weight, summaries.products.cross)[0]
        if self.steps == "iterated":
            earlier = jnp.linalg.solve(jnp.eye(len(earlier)) + earlier @ slope, earlier)
        return sensitivity - sensitivity @ slope @ earlier

    def influence(
        self, sensitivity: Float[Array, "outputs conditions"], sample: Sample, summaries: Steps
    ) -> Scores:
        """A unit's moments at the anchor, combined."""
        mixing = self._corrected(sensitivity, sample, summaries)
        scores = self.scores(summaries.anchor, summaries)
        return lambda index: scores(index) @ mixing.T

    def influence_variance(
        self, sensitivity: Float[Array, "outputs conditions"], sample: Sample, summaries: Steps
    ) -> Float[Array, "outputs outputs"]:
        """The variance of those moments is known, which saves a pass."""
        mixing = self._corrected(sensitivity, sample, summaries)
        return mixing @ summaries.variance @ mixing.T
