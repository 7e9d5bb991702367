"""The conditions of textbook GMM: means of a function of one unit."""

from dataclasses import dataclass, field

import jax
from jax import Array
from jaxtyping import Float, Int

from jaxpanel.core.objectives.conditions import Conditions, Local, Staged
from jaxpanel.core.shapes import Scalar, Theta
from jaxpanel.core.summaries.sums import Scores, second_moment
from jaxpanel.core.summaries.unit_rows import UnitFunction, UnitRows, mean_of, unit_rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Means(Conditions):
    """The mean of the `moments`.

    Attributes
    ----------
    center
        Whether the weight inverts the moments' variance, and not their second moment.
    portable
        Whether NumPy may take the sums over the units. See `is_small`.
    """

    moments: UnitFunction
    center: bool = field(default=False, metadata={"static": True})
    portable: bool = field(default=False, metadata={"static": True})

    @property
    def centred(self) -> bool:
        """As the user chose."""
        return self.center

    def _each(self, theta: Theta, summaries: Staged) -> UnitRows:
        count = len(summaries.offset)
        return unit_rows(self.moments, theta, summaries.sample, summaries.design, count)

    def errors(self, theta: Theta, summaries: Staged) -> Float[Array, " conditions"]:
        """The mean of the moments."""
        return mean_of(self._each(theta, summaries).values, summaries.sample)

    def influences(self, theta: Theta, summaries: Staged) -> Scores:
        """The moments, centred or not."""
        values = self._each(theta, summaries).values
        if not self.center:
            return values
        mean = mean_of(values, summaries.sample)
        return lambda index: values(index) - mean

    def near(self, theta: Theta, summaries: Staged) -> Local:
        """From each unit's moments and their slopes."""
        values, slopes, bends = self._each(theta, summaries)
        mean = mean_of(values, summaries.sample)
        mean_slopes = mean_of(slopes, summaries.sample)

        def on_gradient(matrix: Array, tilt: Array) -> Scores:
            centre = matrix @ mean + mean_slopes @ tilt

            def scores(index: Int[Array, ""]) -> Array:
                return values(index) @ matrix.T + (slopes(index) @ tilt).T - centre

            return scores

        local = Local(mean, mean_slopes.T, values, slopes, bends, on_gradient)
        if not self.center:
            return local
        return local._replace(
            rows=lambda index: values(index) - mean,
            slopes=lambda index: slopes(index) - mean_slopes[:, None],
        )

    def magnitude(self, theta: Theta, summaries: Staged) -> Scalar:
        """The average variance of a weighted moment."""
        weight = summaries.weight
        variance = second_moment(self.influences(theta, summaries), summaries.sample)
        return (weight @ variance * weight).sum() / len(weight)
