"""The Gaussian deviance of every value that was observed (FIML).

Its residuals are the scores of the unrestricted moments, whitened by their information. They need
no unrestricted estimate, which may not exist. Only the influences visit the units.

`patterns.py` has the likelihood's derivatives in the moments. All here is the chain rule from those
to the structure's parameters.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float

from jaxpanel.core import edge
from jaxpanel.core.criterion import Distance, Hold
from jaxpanel.core.linalg import jacobian_and_value
from jaxpanel.core.objectives.unreduced import Unreduced
from jaxpanel.core.shapes import Flag, Leaf, Scalar, Theta
from jaxpanel.core.summaries import patterns
from jaxpanel.core.summaries.coverage import Coverage, by_group, joined, whitened, whiteners
from jaxpanel.core.summaries.patterns import Likelihood
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores
from jaxpanel.runtime.arrays import namespace


class Patterned(NamedTuple):
    """The summaries of `FullInformation`: the units, and their sums for each pattern."""

    sample: Sample
    cover: Coverage
    sums: Float[Leaf, "groups patterns _ _"] = None

    def at(self, moments: Float[Array, "groups _ columns"]) -> Likelihood:
        """The likelihood, where a structure has these values."""
        return patterns.at(_terms(moments), self.sums, self.cover)


def _terms(moments: Float[Array, "*batch _ columns"]) -> Float[Array, "*batch terms"]:
    return joined(moments[..., 0, :], moments[..., 1:, :])


def _through(
    jacobian: Float[Array, "groups terms params"], values: Float[Array, "groups terms *more"]
) -> Float[Array, " params *more"]:
    return namespace(jacobian, values).tensordot(jacobian, values, ((0, 1), (0, 1)))


def _in_structure(local: Likelihood) -> Float[Array, "groups _ columns"]:
    """The deviance's derivatives in the structure's entries. It reads the lower triangle."""
    location, spread = local.slopes()
    size = location.shape[1]
    lower = spread * (2 * np.tri(size) - np.eye(size))
    return -namespace(spread).concatenate([2 * location[:, None], lower], axis=1)


def _unit_scores(
    local: Likelihood, sample: Sample, matrices: Float[Array, "groups terms outputs"]
) -> Scores:
    """Each unit's scores times its group's matrix."""

    def scores(index: Array) -> Array:
        units = sample.chunk(index)
        return by_group(local.unit_scores(units), units.group, matrices)

    return scores


def _whitening(information: Array, cover: Coverage) -> Float[Array, "groups terms conditions"]:
    """From each group's scores to the residuals."""
    xp = namespace(information, cover)
    group, term = xp.divmod(cover.chosen, information.shape[1])
    own = xp.arange(len(information))[:, None, None] == group
    return whiteners(information, cover)[group, term].T * own


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FullInformation(Distance, Unreduced):
    """For a `structure` as in `CovarianceFit`. As a summariser it needs none.

    All but `compute`, `expansion` and `residuals` can run in NumPy. That pays for a small sample,
    whose model therefore calls it `portable`.
    """

    structure: Any = None
    portable: bool = field(default=False, metadata={"static": True})

    @property
    def separable(self) -> bool:
        """All that the parameters do is in `structure`."""
        return True

    @property
    def observed_information(self) -> bool:
        """The expected one is wrong if what is missing depends on the values that are seen."""
        return True

    def compute(self, sample: Sample, guess: Patterned) -> tuple[Patterned, Flag]:
        """Add up each pattern's units."""
        sums = patterns.pattern_sums(sample, guess.cover)
        return Patterned(sample, guess.cover, sums), jnp.asarray(True)

    def value(self, theta: Theta, summaries: Patterned) -> Scalar:
        """The mean deviance."""
        return patterns.deviance(_terms(self.structure(theta)), summaries.sums, summaries.cover)

    def _near(
        self, theta: Theta, summaries: Patterned
    ) -> tuple[Likelihood, Float[Array, "groups terms params"]]:
        """The likelihood, and the moments' Jacobian. A tangent is asked only at its origin."""
        if isinstance(self.structure, edge.Tangent):
            slopes = _terms(self.structure.slopes).transpose(1, 2, 0)
            return summaries.at(self.structure.value), slopes
        slopes, terms = jacobian_and_value(lambda at: _terms(self.structure(at)), theta)
        return patterns.at(terms, summaries.sums, summaries.cover), slopes

    def curvature(self, theta: Theta, summaries: Patterned) -> Float[Array, "params params"]:
        """Twice the information, which makes the solver Fisher's scoring."""
        return self.expansion(theta, summaries)[2]

    def expansion(
        self, theta: Theta, summaries: Patterned
    ) -> tuple[Scalar, Theta, Float[Array, "params params"]]:
        """From one inverse of each pattern."""
        local, jacobian = self._near(theta, summaries)
        gradient = -2 * _through(jacobian, local.score())
        return local.deviance(), gradient, 2 * _through(jacobian, local.information() @ jacobian)

    def residuals(
        self, theta: Theta, summaries: Patterned, hold: Hold = stop_gradient
    ) -> Float[Array, " conditions"]:
        """The whitened scores, expanded about the moments that are held."""
        moments = self.structure(theta)
        anchor = hold(moments)
        local = summaries.at(anchor)
        information = local.information()
        score = local.score() - jnp.einsum("gab,gb->ga", information, _terms(moments - anchor))
        return whitened(score, information, summaries.cover)

    def weight_at(
        self, theta: Theta, summaries: Patterned
    ) -> Float[Array, "conditions conditions"]:
        """A root of the information."""
        information = self._near(theta, summaries)[0].information()
        roots = information @ _whitening(information, summaries.cover)
        return roots.reshape(-1, roots.shape[2])[summaries.cover.chosen].T

    def linearised_residuals(
        self, theta: Theta, summaries: Patterned
    ) -> tuple[Float[Array, " conditions"], Float[Array, "conditions params"], Scores]:
        """A unit's influence is its whitened scores, less their mean."""
        local, jacobian = self._near(theta, summaries)
        information = local.information()
        whitening = _whitening(information, summaries.cover)
        values = _through(whitening, local.score())
        scores = _unit_scores(local, summaries.sample, whitening)
        slopes = -_through(whitening, information @ jacobian)
        return values, slopes, lambda index: scores(index) - values

    def linearised_equations(
        self, theta: Theta, summaries: Patterned
    ) -> tuple[Theta, Float[Array, "params params"], Scores, Float[Array, "conditions params"]]:
        """A unit's influence is the gradient of its deviance."""
        local, jacobian = self._near(theta, summaries)
        hessian = 2 * _through(jacobian, local.information(observed=True) @ jacobian)
        if not isinstance(self.structure, edge.Tangent):
            hessian += edge.bend(self.structure, theta, _in_structure(local))
        information = local.information()
        return (
            -2 * _through(jacobian, local.score()),
            hessian,
            _unit_scores(local, summaries.sample, -2 * jacobian),
            -_through(_whitening(information, summaries.cover), information @ jacobian),
        )

    def in_entries(
        self, entries: Float[Array, "groups _ columns"], summaries: Patterned
    ) -> Float[Array, "groups _ columns"]:
        """The derivatives in the structure's entries. See `edge.Explicit`."""
        return _in_structure(summaries.at(entries))
