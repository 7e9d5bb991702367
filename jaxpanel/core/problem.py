"""An estimator and its data: all that is needed to solve it again under other weights."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Real

from jaxpanel.core.charts import Charts
from jaxpanel.core.criterion import Criterion, unchanged
from jaxpanel.core.shapes import AnyArray, Count, Theta
from jaxpanel.core.solvers.levenberg import WARM
from jaxpanel.core.solvers.minimise import minimise
from jaxpanel.core.solvers.run import Region, Status
from jaxpanel.core.summaries.sample import Sample, reweighted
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
    scale: Float[np.ndarray, " estimates"] | float = 1.0
    affine: Float[np.ndarray, "outputs _"] | None = None

    @property
    def charts(self) -> Charts:
        """Those of a user's constrained leaves, if `report` applies any."""
        return self.report if isinstance(self.report, Charts) else Charts()

    def estimate(
        self, weights: Real[AnyArray, " units"], start: Float[np.ndarray, " params"], max_steps: int
    ) -> Float[Array, " outputs"]:
        """The reported values under other unit weights, as a pure function; NaN on failure."""
        sample, region = reweighted(self.sample, weights), self.region
        arguments = sample, self.summaries, start, region, max_steps
        values = self.report(solve_again(self.summary, self.criterion, *arguments)) * self.scale
        return values if self.affine is None else self.affine[:, 0] + self.affine[:, 1:] @ values

    def reported(
        self, thetas: Float[np.ndarray, "starts params"]
    ) -> tuple[Float[np.ndarray, "starts outputs"], Float[np.ndarray, "starts outputs estimates"]]:
        """The reported values and their Jacobian, for each row of `thetas` with its by-products."""
        return self.rescaled(*map(np.asarray, self.unscaled(thetas, batched)))

    def unscaled(
        self, thetas: Float[AnyArray, "starts params"], run: Callable[..., PyTree]
    ) -> tuple[Float[AnyArray, "starts estimates"], Float[AnyArray, "starts estimates estimates"]]:
        """The part of `reported` that needs a program, which `run` calls as `batched` does."""
        if self.criterion.extended:
            return run(_report, (self.criterion, self.report), Each(thetas), self.summaries)
        if self.report is not unchanged:
            return run(_report, (None, self.report), Each(thetas), None)
        return thetas, np.tile(np.eye(thetas.shape[1]), (len(thetas), 1, 1))

    def rescaled(
        self,
        values: Float[np.ndarray, "starts estimates"],
        jacobians: Float[np.ndarray, "starts estimates estimates"],
    ) -> tuple[Float[np.ndarray, "starts outputs"], Float[np.ndarray, "starts outputs estimates"]]:
        """The rest: back to the data's units and origin."""
        values, jacobians = values * self.scale, (jacobians.mT * self.scale).mT
        if self.affine is None:
            return values, jacobians
        return self.affine[:, 0] + values @ self.affine[:, 1:].T, self.affine[:, 1:] @ jacobians


@program(static=2)
def solve_again(
    summary: Summariser,
    criterion: Criterion,
    sample: Sample,
    guess: PyTree,
    start: Theta,
    region: Region,
    max_steps: Count,
) -> Float[Array, " estimates"]:
    """The parameters and by-products, with their derivative through every stage; NaN on failure."""
    summaries, ready = summary.compute(sample, guess)
    run = minimise(criterion, summaries, start[None], region, max_steps, damping=WARM)
    values = jnp.append(run.theta, criterion.by_products(run.theta, summaries))
    return values * jnp.where(ready & (run.status == Status.CONVERGED), 1.0, jnp.nan)


@program()
def _report(
    static: tuple[Criterion | None, Callable[[Array], Array]], theta: Theta, summaries: PyTree
) -> tuple[Float[Array, " estimates"], Float[Array, "estimates estimates"]]:
    criterion, report = static
    if criterion is not None:
        theta = jnp.append(theta, criterion.by_products(theta, summaries))
    return report(theta), jax.jacfwd(report)(theta)
