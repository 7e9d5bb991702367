"""GMM on a user's moments: the first weight, and the way across jumps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpanel.core.inference.jumps import may_jump
from jaxpanel.core.labels import Labelled
from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.objectives.gmm import Gmm, check_weight_is_used
from jaxpanel.core.objectives.secants import Secants
from jaxpanel.core.problem import Problem
from jaxpanel.data.collinearity import first_dependent
from jaxpanel.errors import ModelError
from jaxpanel.fitting.searching import Settings
from jaxpanel.fitting.weighting import Outcome, first_step, later_steps, posed
from jaxpanel.models.custom import functions, jumps
from jaxpanel.models.custom.jumping_moments import LOST, place_window
from jaxpanel.runtime.frozen import Traced

# Beyond this ratio of the moments' sizes, rounding hides the small ones in an unweighted sum.
SCALE_RATIO = 1e5
ROLE = "moment function"


def read_weight(weight: ArrayLike | None, count: int, method: str) -> np.ndarray | None:
    """A root of the user's weight, if there is one."""
    if weight is None:
        return None
    check_weight_is_used(method)
    matrix = np.asarray(weight, float)
    if matrix.shape == (count, count) and (np.diag(matrix) > 0).all():
        scale = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        if (np.abs(matrix - matrix.T) <= 1e-8 * scale).all() and not first_dependent(matrix):
            return np.linalg.cholesky(matrix).T
    raise ModelError(f"weight must be a positive definite {count} by {count} matrix.")


@dataclass(frozen=True)
class Plan:
    """The user's moments and choices. The summaries' `first_weight` is theirs, or None."""

    gmm: Gmm
    function: Traced
    labels: list[str]
    summaries: Staged
    start: Labelled
    settings: Settings

    @property
    def unweighted(self) -> bool:
        """Whether the estimate depends on the first weight, and the user gave none."""
        return self.summaries.first_weight is None and self.gmm.needs_first_weight(self.summaries)

    def _evening(self, theta: np.ndarray) -> np.ndarray:
        return np.diag(1 / self.gmm.sizes(theta, self.summaries))

    def _first_weights(self) -> list[np.ndarray]:
        """Roots of the first step's weight, to try in turn.

        Where the weight cannot change the result, it evens the moments' sizes at the start. But at
        a poor start a moment may be nearly zero, and would then be all that the first step sees.
        """
        identity = np.eye(len(self.summaries.offset))
        if self.summaries.first_weight is not None:
            return [self.summaries.first_weight]
        if self.unweighted:
            return [identity]
        return [self._evening(self.summaries.anchor), identity]

    def _check_scales(self, estimate: np.ndarray) -> None:
        """Refuse the identity weight for very unequal moments, unless the start is to blame."""
        if not self.unweighted:
            return
        early = self.gmm.sizes(self.summaries.anchor, self.summaries)
        sizes = self.gmm.sizes(estimate, self.summaries)
        if min(early.max() / early.min(), sizes.max() / sizes.min()) > SCALE_RATIO:
            names = self.labels or range(len(sizes))
            raise ModelError(
                f"Moment {names[sizes.argmax()]} is {sizes.max() / sizes.min():.0e} times as large "
                f"as moment {names[sizes.argmin()]}, so the identity weight would ignore the "
                'latter. Rescale them, give weight=, or use method="cross-fitted", which does not '
                "depend on scales."
            )

    def first_step(self, root: np.ndarray) -> Outcome:
        """Search from the start, under one weight."""
        summaries = self.gmm.with_weight(self.summaries, root)
        functions.check_gradient(ROLE, posed(self.gmm.first_step, summaries), self.start)
        return first_step(self.gmm, summaries, self.settings)

    def later_steps(self, first: Outcome) -> Outcome:
        """Go on from there."""
        return later_steps(self.gmm, first, self.settings, self.labels)

    def _across_jumps(self, plain: Outcome, at: list[int]) -> Outcome:
        """Estimate again, with differences for the derivatives that miss the jumps `at`."""
        gmm, summaries = self.gmm, self.summaries
        cause = f"{jumps.describe_jump(ROLE, self.start.names, at)}."
        root = self._first_weights()[0] if gmm.needs_first_weight(summaries) else None
        starts = np.vstack([plain.points, plain.found.best.theta])
        two_steps = root is not None and gmm.efficient
        window, failure, alerts = place_window(gmm.first_step, summaries, starts, root, two_steps)
        if failure:
            return replace(plain, failure=f"{cause} {failure}")
        self._check_scales(window.centre)
        if root is None:
            root = self._evening(window.centre)

        means: Any = gmm.conditions
        design = window.points, window.differencing
        smooth = replace(
            self,
            gmm=replace(gmm, conditions=replace(means, moments=Secants(means.moments))),
            summaries=summaries._replace(anchor=window.centre, design=design),
            # The moments are now linear, so one start is enough.
            settings=replace(self.settings, starts=1),
        )
        outcome = smooth.later_steps(smooth.first_step(root))
        if not window.distance(outcome.found.best.theta) < 1:
            return replace(plain, failure=f"{cause} {LOST}")
        return replace(outcome, details={"Jacobian": "Differences across jumps"}, alerts=alerts)

    def _off_centre(self, first: Outcome) -> Problem:
        """The problem with its moments moved by a standard error.

        Otherwise the criterion would not show that a median's moment jumps from -1/2 to 1/2.
        """
        summaries = first.problem.summaries
        sizes = self.gmm.sizes(first.found.best.theta, summaries)
        offset = sizes / np.sqrt(summaries.sample.n_units)
        return first.problem._replace(summaries=summaries._replace(offset=offset))

    def _with_weight(self, root: np.ndarray) -> Outcome:
        """All steps. Jumps are sought near the first estimate and near the last."""
        suspect = may_jump(self.function)
        outcome = self.first_step(root)
        if suspect and (at := jumps.jumping(self._off_centre(outcome), outcome.found)):
            return self._across_jumps(outcome, at)
        self._check_scales(outcome.found.best.theta)
        outcome = self.later_steps(outcome)
        if suspect and (at := jumps.jumping_near(outcome.problem, outcome.found)):
            return self._across_jumps(outcome, at)
        return outcome

    def estimate(self) -> Outcome:
        """GMM from the start. If no first weight leads anywhere, the first's fault."""
        faults: list[Outcome | ModelError] = []
        for root in self._first_weights():
            try:
                outcome = self._with_weight(root)
            except ModelError as error:
                faults.append(error)
                continue
            if outcome.reached:
                return outcome
            faults.append(outcome)
        if isinstance(faults[0], ModelError):
            raise faults[0]
        return faults[0]
