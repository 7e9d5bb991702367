"""Whether the instruments are shown to identify the model.

They do not if some combination Yc of the endogenous regressors is uncorrelated with all of them,
once the exogenous regressors are partialled out. That null is a GMM model of its own, for c. Cragg
and Donald's robust statistic is its continuously updated J. Sanderson and Windmeijer's statistic
for a regressor is the two-step J with that regressor on the left.
"""

from collections.abc import Iterator
from functools import cached_property

import jax
import numpy as np
from jax import Array
from scipy.special import chdtri

from jaxpanel.core.inference.rank import column_lengths
from jaxpanel.core.linalg import eigh, whitener
from jaxpanel.core.objectives.linear_gmm import generalised_whitener
from jaxpanel.core.problem import Problem
from jaxpanel.core.summaries.instruments import Entries
from jaxpanel.core.summaries.sample import CHUNK_ROWS, Sample
from jaxpanel.core.summaries.sums import second_moment
from jaxpanel.errors import IdentificationWarning, JaxpanelWarning, Use, listing
from jaxpanel.fitting.references import moment_reference
from jaxpanel.models.arellano_bond.equations import System
from jaxpanel.models.linear.solving import efficient_minimum, is_singular
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.devices import memory_budget
from jaxpanel.runtime.memory import shortage
from jaxpanel.runtime.programs import program

LEVEL = 0.05
# The robust statistic costs a pass. The warning skips it if the plain one, discounted for the
# errors' heteroskedasticity and clustering, is so many times its critical value.
CLEARLY = 4.0
# The search for the lowest J: its most steps, the longest in radians, and the gain that ends it.
MAX_STEPS, LONGEST_STEP, LEAST_GAIN = 200, 0.5, 1e-11
NULL = "The instruments do not identify {}"


@program(static=0, portable=True)
def _products_variance(sample: Sample, entries: Entries, combinations: Array) -> Array:
    """The second moment of Z'Y, with one column of Y after the other."""
    xp = namespace(combinations)

    def scores(index: Array) -> Array:
        units = sample.chunk(index)
        columns = xp.moveaxis(units.values[:, :, 1:] @ combinations, 2, 0)
        return xp.hstack([entries.collect(entries.times(units, each)) for each in columns])

    return second_moment(scores, sample)


class Relevance:
    """The products of the excluded instruments with the endogenous regressors, both partialled."""

    def __init__(self, problem: Problem, data: System) -> None:
        self.problem, summaries = problem, problem.summaries
        cross, weight = jax.device_get((summaries.products.cross[:, 1:], summaries.first_weight))
        rows = {moment.label: at for at, moment in enumerate(data.instruments.moments)}
        own = [at for at, name in enumerate(data.names) if name in data.exogenous and name in rows]
        others = [at for at in range(len(data.names)) if at not in own]
        self.names = [data.names[at] for at in others]
        self.df = len(cross) - len(data.names) + 1

        sizes = np.sqrt(np.diag(data.squares))
        included = cross[[rows[data.names[at]] for at in own]] / np.outer(sizes[own], sizes)
        net = np.eye(len(sizes))[:, others]
        net[own] = -np.linalg.lstsq(included[:, own], included[:, others])[0]
        net /= sizes[:, None]
        self.combinations = net / np.sqrt(np.einsum("ij,ik,kj->j", net, data.squares, net))
        self.squares = self.combinations.T @ data.squares @ self.combinations

        white = weight @ cross[:, own]
        basis = np.linalg.qr(white / column_lengths(white), "complete")[0][:, len(own) :]
        # Its rows are instruments with the first weight's metric, up to the errors' variance.
        self.excluded = basis.T @ weight
        self.means = self.excluded @ cross @ self.combinations

    @cached_property
    def _variances(self) -> np.ndarray:
        """(regressors, regressors, instruments, instruments)."""
        entries, count = self.problem.summaries.design.entries, len(self.names)
        whole = np.asarray(_products_variance(self.problem.sample, entries, self.combinations))
        blocks = whole.reshape(count, -1, count, len(whole) // count).transpose(0, 2, 1, 3)
        return self.excluded @ blocks @ self.excluded.T

    def _updated(self, combination: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """J at a combination, with its gradient and its Hessian."""
        size = self.problem.sample.n_units
        slopes = np.einsum("a,abij->bij", combination, self._variances)
        variance = np.einsum("b,bij->ij", combination, slopes)
        white = whitener(variance)
        if not np.isfinite(white).all():
            white = generalised_whitener(variance)[0]
        mean = self.means @ combination
        tilt = white @ mean @ white
        moves = white @ (self.means - (slopes @ tilt + tilt @ slopes).T)
        bend = self._variances @ tilt @ tilt
        return (
            size * mean @ tilt,
            2 * size * (tilt @ self.means - slopes @ tilt @ tilt),
            2 * size * (moves.T @ moves - bend),
        )

    def _descend(self, start: np.ndarray) -> float:
        """A local minimum of J, by Newton's method. The engine's solver would need the compiler.

        J depends only on the direction, so the search is on the sphere of unit mean square.
        """
        axes = self._plain[1]
        point = axes @ self.squares @ start
        point /= np.linalg.norm(point)
        value, gradient, hessian = self._updated(point @ axes)
        length = LONGEST_STEP
        for _ in range(MAX_STEPS):
            tangent = np.linalg.qr(point[:, None], "complete")[0][:, 1:].T
            bends, turns = eigh(tangent @ axes @ hessian @ (tangent @ axes).T)
            slopes = turns.T @ tangent @ axes @ gradient
            # Where J is flat or curves down, the step is limited by its length alone.
            step = -slopes / np.maximum(bends, abs(slopes) / length + np.finfo(float).tiny)
            if not -step @ slopes > LEAST_GAIN * (1 + value):
                break
            trial = point + turns @ step @ tangent
            trial /= np.linalg.norm(trial)
            there = self._updated(trial @ axes)
            if there[0] < value:
                point, (value, gradient, hessian) = trial, there
                length = min(2 * length, LONGEST_STEP)
            else:
                length = abs(step).max() / 4
        return value

    def _explained(self, at: int) -> np.ndarray:
        """The combination that is left when the first step regresses one regressor on the rest."""
        rest = np.delete(self.means, at, axis=1)
        return np.insert(-np.linalg.lstsq(rest, self.means[:, at])[0], at, 1.0)

    @cached_property
    def _plain(self) -> tuple[np.ndarray, np.ndarray]:
        """The statistics and combinations without robustness, from the weakest up."""
        white = whitener(self.squares)
        values, vectors = eigh(white @ self.means.T @ self.means @ white.T)
        first = self.excluded[0] @ np.asarray(self.problem.summaries.products.first_variance)
        return self.problem.sample.n_units * values / (first @ self.excluded[0]), vectors.T @ white

    def _lower_values(self) -> Iterator[float]:
        """Values of J, of which the last few are its local minima."""
        starts = [*self._plain[1], *map(self._explained, range(len(self.names)))]
        yield from (self._updated(start)[0] for start in starts)
        if len(self.names) > 1:
            yield from map(self._descend, starts)

    def _conditional(self, at: int) -> float:
        combination = self._explained(at)
        variance = np.tensordot(np.outer(combination, combination), self._variances)
        value = efficient_minimum(np.roll(self.means, -at, axis=1), variance)[0]
        return self.problem.sample.n_units * value

    def _obstacle(self) -> str | None:
        if is_singular(self.problem):
            return "the moments' variance is singular"
        width = len(self.names) * self.excluded.shape[1]
        if shortage(3.0 * width * (width + CHUNK_ROWS), memory_budget(), ""):
            return "it needs more memory than there is"
        return None

    def _test(self, what: str, stat: float) -> TestResult:
        reference = moment_reference(self.problem.sample)
        return reference.uncentred_test(NULL.format(what), stat, self.df)

    def tests(self) -> dict[str, TestResult]:
        """The test of the whole model, and that of each endogenous regressor."""
        if not self.names:
            return {}
        if reason := self._obstacle():
            whole = TestResult(NULL.format("the model"), df=self.df, reason=reason)
            return {"underidentification": whole}
        tests = {"underidentification": self._test("the model", min(self._lower_values()))}
        for at, name in enumerate(self.names):
            tests[f"underidentification.{name}"] = self._test(name, self._conditional(at))
        return tests

    def _is_clear(self) -> bool:
        variance = self.excluded @ np.asarray(self.problem.summaries.variance) @ self.excluded.T
        discount = max(np.linalg.eigvalsh(variance)[-1], 1.0)
        stat = min(self._plain[0][0] / discount, self.problem.sample.groups)
        return bool(stat > CLEARLY * chdtri(self.df, LEVEL))

    def warnings(self) -> list[JaxpanelWarning]:
        """Warn unless the test rejects underidentification."""
        if not self.names or self._obstacle() or self._is_clear():
            return []
        if not any(self._test("", stat).pvalue > LEVEL for stat in self._lower_values()):
            return []
        weak = [
            name
            for at, name in enumerate(self.names)
            if self._test(name, self._conditional(at)).pvalue > LEVEL
        ]
        text = (
            "The instruments are not shown to identify the model: the test of underidentification "
            f"does not reject at 5%{f', nor do those of {listing(weak)}' * bool(weak)}. The "
            "estimates may then be far off, whatever their standard errors and Hansen's test say. "
            "Try fewer or other instruments."
        )
        return [IdentificationWarning(text, use=Use.DOUBTFUL)]
