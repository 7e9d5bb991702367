"""An estimator and its data: all that is needed to solve it again under other weights."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpanel.core.charts import Charts
from jaxpanel.core.criterion import Criterion, unchanged
from jaxpanel.core.shapes import Leaf, Theta
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.summariser import Summariser
from jaxpanel.runtime.batching import Each, batched
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree


class Problem(NamedTuple):
    """One estimation.

    Attributes
    ----------
    summaries
        What `summary` computed from `sample`.
    report, scale
        The user sees `report(theta) * scale`. `report` is static and keeps the order of `theta`;
        `scale` restores the data's units.
    affine
        A matrix that then acts on a one followed by those values, as to undo centring.
    """

    summary: Summariser
    criterion: Criterion
    sample: Sample
    summaries: PyTree
    region: Region
    report: Callable[[Float[Array, " estimates"]], Float[Array, " estimates"]] = unchanged
    scale: Float[Leaf, "..."] | float = 1.0
    affine: Float[Leaf, "outputs _"] | None = None

    @property
    def charts(self) -> Charts:
        """Those of a user's constrained leaves, if `report` applies any."""
        return self.report if isinstance(self.report, Charts) else Charts()

    def reported(
        self,
        thetas: Float[np.ndarray, "starts params"],
        by_products: Float[np.ndarray, "starts extras"] | None = None,
    ) -> tuple[Float[np.ndarray, "starts outputs"], Float[np.ndarray, "starts outputs estimates"]]:
        """The reported values and their Jacobian, for each row of `thetas` with its by-products.

        Those need a program of their own unless they are given.
        """
        if by_products is None and self.criterion.extended:
            each = [_by_products(self.criterion, theta, self.summaries) for theta in thetas]
            by_products = np.array(each)
        estimates = thetas
        if by_products is not None:
            estimates = np.hstack([thetas, by_products])
        if self.report is unchanged:
            identities = np.tile(np.eye(estimates.shape[1]), (len(estimates), 1, 1))
            return self.rescaled(estimates, identities)
        return self.rescaled(*map(np.asarray, batched(with_jacobian, self.report, Each(estimates))))

    def rescaled(
        self,
        values: Float[Leaf, "starts estimates"],
        jacobians: Float[Leaf, "starts estimates estimates"],
    ) -> tuple[Float[Leaf, "starts outputs"], Float[Leaf, "starts outputs estimates"]]:
        """What `report` gives, and its Jacobian, in the data's units and origin."""
        values, jacobians = values * self.scale, (jacobians.mT * self.scale).mT
        if self.affine is None:
            return values, jacobians
        return self.affine[:, 0] + values @ self.affine[:, 1:].T, self.affine[:, 1:] @ jacobians


@program(portable=True)
def _by_products(criterion: Criterion, theta: Theta, summaries: PyTree) -> Float[Array, " extras"]:
    return criterion.by_products(theta, summaries)


@program()
def with_jacobian(
    report: Callable[[Array], Array], estimates: Float[Array, " estimates"]
) -> tuple[Float[Array, " estimates"], Float[Array, "estimates estimates"]]:
    """What a `report` gives, and its derivatives."""
    return report(estimates), jax.jacfwd(report)(estimates)
