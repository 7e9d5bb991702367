"""GMM for moments that are linear in the parameters. All of it is portable.

A unit's moments are g = M [1, -θ], for a matrix M such as Z'[y X]. Each step is then weighted least
squares on the mean of M, and every derivative is a product with M, which needs no autodiff.

The influences include Windmeijer's (2005) term for the estimate in the weight. If they are *doubly
corrected* (Hwang, Kang and Lee, 2022), they also hold where some moments are wrong.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpanel.core.criterion import Distance, Hold, unchanged
from jaxpanel.core.linalg import REDUNDANT, eigh, solve, svd
from jaxpanel.core.shapes import Flag, Leaf, Scalar, Theta
from jaxpanel.core.solvers.damping import settle
from jaxpanel.core.solvers.implicit import root_of
from jaxpanel.core.summaries.instruments import errors
from jaxpanel.core.summaries.pairs import MAX_PAIRS, Pairs
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.summariser import Reduction
from jaxpanel.core.summaries.sums import Scores, partners, second_moment, sum_chunks
from jaxpanel.runtime.arrays import barrier, namespace, with_derivative
from jaxpanel.runtime.trees import PyTree, any_traced, held

MAX_UPDATES = 1000
# Iteration ends when the estimate moves by less than this many times its spread across units.
SETTLED = 1e-10
# The Jacobian cannot see a direction whose singular value is a smaller share of the largest.
FLAT = 1e-11

# The root A of a weight matrix W = A'A.
Weight = Float[Leaf, "conditions conditions"]
# A vector with which to combine the moments, such as v = Wḡ.
Tilt = Float[Array, " conditions"]


class Products(NamedTuple):
    """`cross` is the mean of M. `context` is whatever else a unit's moments need."""

    cross: Float[Array, "conditions _variables"]
    first_variance: Float[Array, "conditions conditions"]
    context: PyTree = None


class Terms(NamedTuple):
    """The matrices M of a chunk's units, which are too large to build, summed along each axis.

    Attributes
    ----------
    moments
        From θ to each unit's M [1, -θ], (rows, conditions).
    tilted
        From v to each unit's v'M, (rows, 1 + params).
    total
        From the units' weights to the weighted sum of M. A plain first step needs only `moments`.
    """

    moments: Callable[[Theta], Array]
    tilted: Any = None
    total: Any = None


class LinearMoments(ABC):
    """A family of linear moments. `design` holds its arrays that do not vary by unit."""

    @abstractmethod
    def products(self, sample: Sample, design: PyTree) -> Products:
        """The mean products. `first_variance` is the moments' variance under white noise."""

    @abstractmethod
    def terms(self, units: PyTree, design: PyTree, products: Products) -> Terms:
        """Each unit's contribution to `products.cross`."""

    def first_terms(
        self, units: PyTree, design: PyTree, tilt: Tilt
    ) -> Float[Array, "rows conditions"]:
        """Each unit's contribution to `first_step` times `tilt`."""
        raise TypeError(f"The first weight of {type(self).__name__} is no mean over units.")

    def paired(self, design: PyTree) -> PyTree:
        """The design with which `products` serves a batch of draws: see `Entries.paired`."""
        return design

    def first_step(self, products: Products) -> Float[Array, "conditions conditions"]:
        """The inverse of the first step's weight."""
        return products.first_variance

    def dispersion(self, theta: Theta, sample: Sample) -> Scalar | float:
        """The factor that turns `first_step` into a variance, if the model has one."""
        return 1.0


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


def _inverse_roots(values: Float[Array, " size"], least: float) -> Float[Array, " size"]:
    """Zero for the values that do not exceed `least`."""
    xp = namespace(values)
    return xp.where(values > least, values, np.inf) ** -0.5


@with_derivative
def _generalised_root(variance: Float[Array, "size size"]) -> Float[Array, "size size"]:
    scale = _inverse_roots(variance.diagonal(), 0.0)
    values, vectors = eigh(variance * (scale[:, None] * scale))
    return _inverse_roots(values, REDUNDANT / 100)[:, None] * vectors.T * scale


@_generalised_root.defjvp
def _generalised_root_jvp(
    variance: tuple[Float[Array, "size size"]], change: tuple[Float[Array, "size size"]]
) -> tuple[Float[Array, "size size"], Float[Array, "size size"]]:
    """Only A'A matters, so A need not turn with the eigenvectors, which may have no derivative."""
    root = _generalised_root(variance[0])
    return root, -(root @ change[0] @ root.T) @ root / 2


def generalised_whitener(
    variance: Float[Leaf, "size size"],
) -> tuple[Float[Leaf, "size size"], Int[Leaf, ""]]:
    """A root of the Moore-Penrose inverse of the correlations, in the moments' units; its rank."""
    root = _generalised_root(variance)
    return root, (abs(root) > 0).any(axis=1).sum()


def projector(
    weight: Weight, cross: Float[Leaf, "conditions _variables"]
) -> tuple[Float[Leaf, "params conditions"], Int[Leaf, ""]]:
    """(G'WG)⁻¹G'W, which maps `cross[:, 0]` to the estimate, and the rank of G."""
    xp = namespace(weight, cross)
    jacobian = weight @ cross[:, 1:]
    lengths = xp.linalg.norm(held(jacobian), axis=0)
    lengths = xp.where(lengths > 0, lengths, 1.0)
    # A basis in which the Jacobian is orthonormal. Any basis gives the same estimate, so this one
    # needs no derivative. A GPU batches QR for all draws, but only a small SVD.
    _, sizes, axes = svd(xp.linalg.qr(held(jacobian) / lengths, mode="r"))
    kept = sizes > FLAT * sizes.max(initial=0.0)
    basis = axes.T / xp.where(kept, sizes, np.inf) / lengths[:, None]
    columns = jacobian @ basis
    inverse = solve(columns.T @ columns + xp.diag(~kept), columns.T)
    return basis @ inverse @ weight, kept.sum()


@dataclass(frozen=True)
class LinearGmm(Distance, Reduction):
    """GMM on `model` in 1 or 2 `steps`, or "iterated"."""

    model: LinearMoments
    steps: int | str
    doubly_corrected: bool = False

    @property
    def efficient(self) -> bool:
        """All but the first step use the optimal weight."""
        return self.steps != 1

    @property
    def quadratic(self) -> bool:
        """The minimum has a closed form."""
        return True

    @property
    def portable(self) -> bool:
        """So a small fit needs no compiler."""
        return True

    @property
    def centred(self) -> bool:
        """As in xtabond2, the moments are not centred."""
        return False

    def weight(self, summaries: Steps) -> Weight:
        """That of the last step."""
        return summaries.efficient_weight if self.efficient else summaries.first_weight

    def minimiser(self, summaries: Steps) -> Theta:
        """Weighted least squares on the mean products."""
        cross = summaries.products.cross
        return projector(self.weight(summaries), cross)[0] @ cross[:, 0]

    def residuals(
        self, theta: Theta, summaries: Steps, hold: Hold = unchanged
    ) -> Float[Array, " conditions"]:
        """The weighted mean of the moments."""
        return self.weight(summaries) @ errors(theta, summaries.products.cross)

    def residual_slopes(
        self, theta: Theta, summaries: Steps
    ) -> tuple[Float[Array, " conditions"], Float[Array, "conditions params"], Weight]:
        """The residuals, and their derivatives in the parameters and in the `coordinates`."""
        weight = self.weight(summaries)
        return self.residuals(theta, summaries), -weight @ summaries.products.cross[:, 1:], weight

    def _terms(self, index: Int[Array, ""], summaries: Steps) -> Terms:
        return self.model.terms(summaries.sample.chunk(index), summaries.design, summaries.products)

    def scores(self, theta: Theta, summaries: Steps) -> Scores:
        """The map from a chunk's index to its units' moments."""
        return lambda index: self._terms(index, summaries).moments(theta)

    def _update(
        self, anchor: Theta, summaries: Steps
    ) -> tuple[Theta, Float[Array, "params params"]]:
        """The estimate with the weight that is optimal at `anchor`, and G'WG."""
        variance = second_moment(self.scores(anchor, summaries), summaries.sample)
        weight = generalised_whitener(variance)[0]
        cross = summaries.products.cross
        jacobian = weight @ cross[:, 1:]
        return projector(weight, cross)[0] @ cross[:, 0], jacobian.T @ jacobian

    def _iterate(self, start: Theta, summaries: Steps) -> tuple[Theta, Flag]:
        """The estimate that its own weight gives again, and whether it was reached."""
        fixed = held(summaries)
        anchor, move = settle(lambda at: self._update(at, fixed), held(start), SETTLED, MAX_UPDATES)
        if any_traced(summaries):
            anchor = root_of(lambda at, own: self._update(at, own)[0] - at, anchor, summaries)
        return anchor, move <= 100 * SETTLED

    def compute(self, sample: Sample, guess: Steps) -> tuple[Steps, Flag]:
        """Take every step but the last. A draw fails if it has less rank than its guess."""
        return self.from_sums(self.linear_sums(sample, guess.design), sample, guess)

    def sharing(self, summaries: Steps) -> PyTree | None:
        """The design with its pairs of instruments, unless there are none or too many."""
        design = self.model.paired(summaries.design)
        nodes = jax.tree.leaves(design, is_leaf=lambda node: isinstance(node, Pairs))
        count = sum(len(node.first) for node in nodes if isinstance(node, Pairs))
        return design if 0 < count <= MAX_PAIRS else None

    def linear_sums(self, sample: Sample, design: PyTree) -> Products:
        """The products of the instruments."""
        return self.model.products(sample, design)

    def from_sums(self, products: Products, sample: Sample, guess: Steps) -> tuple[Steps, Flag]:
        """The part of `compute` that is not linear in the weights."""
        xp = namespace(products)
        summaries = guess._replace(sample=sample, products=products)
        first, instruments = generalised_whitener(self.model.first_step(products))
        mapping, rank = projector(first, products.cross)
        anchor = mapping @ products.cross[:, 0]
        first = first / xp.sqrt(self.model.dispersion(anchor, sample))
        sound = xp.isfinite(first).all()

        if self.steps == "iterated":
            anchor, settled = self._iterate(anchor, summaries)
            sound &= settled
        variance = second_moment(self.scores(anchor, summaries), sample)
        weight, moments = generalised_whitener(variance)

        deficiency = xp.array([instruments - moments, len(anchor) - rank])
        sound &= deficiency[1] <= guess.deficiency[1]
        if self.efficient:
            # Once the weight is singular in the data, it is so in the draws, to any degree.
            sound &= (deficiency[0] <= guess.deficiency[0]) | (guess.deficiency[0] > 0)
        steps = Steps(sample, guess.design, deficiency, products, first, weight, anchor, variance)
        return steps, sound

    def omits_terms(self, sample: Sample) -> bool:
        """They take the Jacobian as given, and the weight but for the estimate in it."""
        return True

    def coordinates(self, summaries: Steps) -> Float[Array, " conditions"]:
        """The mean moments at zero. As in the textbook variance, their Jacobian is held fixed."""
        return summaries.products.cross[:, 0]

    def moved(self, summaries: Steps, coordinates: Float[Array, " conditions"]) -> Steps:
        """Shift the mean moments."""
        products = summaries.products
        cross = namespace(coordinates).column_stack([coordinates, products.cross[:, 1:]])
        return summaries._replace(products=products._replace(cross=cross))

    def _weight_slope(self, sample: Sample, summaries: Steps) -> Float[Array, "conditions params"]:
        """Moving the anchor changes Wḡ as much as a shift in ḡ of minus this times the move.

        It is the derivative of Ωv in the anchor of Ω, at v = Wḡ. Ω is the mean of g p', where a
        unit's partner p is g itself, or the total of its cluster.
        """
        tilt = summaries.efficient_weight.T @ self.residuals(self.minimiser(summaries), summaries)
        partners_of = partners(self.scores(summaries.anchor, summaries), sample)

        def sums(index: Array, weights: Array) -> Array:
            terms = self._terms(index, summaries)
            weighted = barrier(partners_of(index).T * weights)
            return terms.total(tilt @ weighted) + weighted @ terms.tilted(tilt)

        return -sum_chunks(sums, sample)[:, 1:] / sample.size

    def _through_anchor(
        self, sample: Sample, summaries: Steps
    ) -> tuple[Float[Array, "conditions params"], Float[Array, "params params"]]:
        """The `_weight_slope`, and how a direct move in the anchor grows if it is iterated."""
        slope = self._weight_slope(sample, summaries)
        identity = namespace(slope).eye(slope.shape[1])
        if self.steps == 2:
            return slope, identity
        mapping = projector(summaries.efficient_weight, summaries.products.cross)[0]
        return slope, solve(identity + mapping @ slope, identity)

    def _windmeijer(
        self, sensitivity: Float[Array, "outputs conditions"], sample: Sample, summaries: Steps
    ) -> Float[Array, "outputs conditions"]:
        """The sensitivity to a unit's moments, directly and through the estimate in the weight."""
        if not self.efficient:
            return sensitivity
        slope, repeated = self._through_anchor(sample, summaries)
        weight = summaries.first_weight if self.steps == 2 else summaries.efficient_weight
        on_anchor = repeated @ projector(weight, summaries.products.cross)[0]
        return sensitivity - sensitivity @ slope @ on_anchor

    def _on_step(
        self, weight: Weight, spread: Callable[[Array, Tilt], Array], summaries: Steps
    ) -> Scores:
        """All of the units' influences on one step's estimate, at a fixed earlier estimate.

        A unit moves the condition G'v = 0, with v = Wḡ, by its terms in G, in ḡ, and in the inverse
        of W. `spread` gives that last term times v, from a chunk's index and v.
        """
        white = weight @ summaries.products.cross
        inverse = projector(np.eye(len(white)), white)[0]
        estimate = inverse @ white[:, 0]
        tilt = errors(estimate, white) @ weight

        def scores(index: Array) -> Array:
            terms = self._terms(index, summaries)
            in_jacobian = terms.tilted(tilt)[:, 1:] @ (inverse @ inverse.T)
            return (
                in_jacobian + (terms.moments(estimate) - spread(index, tilt)) @ (inverse @ weight).T
            )

        return scores

    def _on_estimate(self, sample: Sample, summaries: Steps) -> Scores:
        """The doubly corrected influences on the last step's estimate."""

        def first_spread(index: Array, tilt: Tilt) -> Array:
            return self.model.first_terms(sample.chunk(index), summaries.design, tilt)

        first_weight = generalised_whitener(self.model.first_step(summaries.products))[0]
        first = self._on_step(first_weight, first_spread, summaries)
        if not self.efficient:
            return first
        moments_of = self.scores(summaries.anchor, summaries)
        partners_of = partners(moments_of, sample)

        def last_spread(index: Array, tilt: Tilt) -> Array:
            own, others = moments_of(index), partners_of(index)
            return (own * (others @ tilt)[:, None] + others * (own @ tilt)[:, None]) / 2

        last = self._on_step(summaries.efficient_weight, last_spread, summaries)
        slope, repeated = self._through_anchor(sample, summaries)
        if self.steps == "iterated":
            return lambda index: last(index) @ repeated.T
        in_anchor = -projector(summaries.efficient_weight, summaries.products.cross)[0] @ slope
        return lambda index: last(index) + first(index) @ in_anchor.T

    def influence(
        self, sensitivity: Float[Array, "outputs conditions"], sample: Sample, summaries: Steps
    ) -> Scores:
        """A unit's moments at the anchor; or else the shift in ḡ that moves θ as the unit does."""
        if self.doubly_corrected:
            scores = self._on_estimate(sample, summaries)
            mixing = sensitivity @ summaries.products.cross[:, 1:]
        else:
            scores = self.scores(summaries.anchor, summaries)
            mixing = self._windmeijer(sensitivity, sample, summaries)
        return lambda index: scores(index) @ mixing.T

    def influence_variance(
        self, sensitivity: Float[Array, "outputs conditions"], sample: Sample, summaries: Steps
    ) -> Float[Array, "outputs outputs"]:
        """The variance of the moments at the anchor is known, which saves a pass."""
        if self.doubly_corrected:
            return super().influence_variance(sensitivity, sample, summaries)
        mixing = self._windmeijer(sensitivity, sample, summaries)
        return mixing @ summaries.variance @ mixing.T
