"""A criterion's equations and residuals to first order: in the parameters, and in each unit.

Only this step of inference needs the model, and a `separable` criterion takes it on its tangent.
What it finds of the units is an `Influence`, which is arrays. So the sums that follow serve all
models, and a small sample needs no compiler for them.

Outside a trace, the results are NumPy's arrays.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpanel.core import edge
from jaxpanel.core.criterion import Criterion, Distance
from jaxpanel.core.inference import low_rank
from jaxpanel.core.objectives.unreduced import Unreduced
from jaxpanel.core.problem import Problem
from jaxpanel.core.shapes import Leaf, Theta
from jaxpanel.core.summaries.influence import sensitivities
from jaxpanel.core.summaries.moments import CompleteMoments, MomentSummary
from jaxpanel.core.summaries.sample import Sample, own_rows, parts
from jaxpanel.core.summaries.summariser import Source
from jaxpanel.core.summaries.sums import Scores, second_moment
from jaxpanel.runtime.arrays import map_over, namespace
from jaxpanel.runtime.programs import Program, fetched, inside_trace, program
from jaxpanel.runtime.trees import PyTree, resident_bytes

# The units' influences are kept as a table if that has at most so many numbers.
TABLE_SIZE = 1 << 21
# A sample of so many bytes repays a program of its own for the products of its units' columns.
# NumPy would take three times as long, and padded outputs half as long again.
LARGE_BYTES = 1 << 22


@program(portable=True)
def _variance(source: Source, *arguments: PyTree) -> Float[Array, "outputs outputs"]:
    return source.influence_variance(*arguments)


@program(portable=True)
def _variance_by_units(
    source: Source, sensitivity: Float[Array, "outputs ..."], sample: Sample, summaries: PyTree
) -> Float[Array, "outputs outputs"]:
    return second_moment(source.influence(sensitivity, sample, summaries), sample)


@program(portable=True)
def _rows(
    source: Source, sensitivity: Float[Array, "outputs ..."], sample: Sample, summaries: PyTree
) -> Float[Array, "chunks rows outputs"]:
    scores = source.influence(sensitivity, sample, summaries)
    chunks = namespace(sensitivity).arange(len(sample.weights))
    return map_over(lambda index: sample.scaled(index, scores(index)), chunks) / sample.size


@dataclass(frozen=True)
class _Compiled(Source):
    """The same source, but never in NumPy."""

    source: Source

    def influence(self, *arguments: PyTree) -> Scores:
        return self.source.influence(*arguments)


class Influence(NamedTuple):
    """The units' influences on some outputs: `source.influence(sensitivity, sample, summaries)`.

    If it is `shared` with other models, its sums run on a standard number of outputs.
    """

    source: Source
    sensitivity: Float[Leaf, "outputs ..."]
    sample: Sample
    summaries: PyTree
    shared: bool = False

    def combined(self, matrix: Float[Leaf, "_combinations outputs"]) -> "Influence":
        """The influences on `matrix` times the outputs."""
        xp = namespace(matrix, self.sensitivity)
        return self._replace(sensitivity=xp.tensordot(matrix, self.sensitivity, 1))

    def summed(self, sums: Program, *more: PyTree) -> PyTree:
        """Call a portable program of the first four fields, whose outputs may come padded."""
        source, sensitivity, sample, summaries, _ = self
        if inside_trace():
            return sums.function(source, sensitivity, sample, summaries, *more)
        large = resident_bytes(sample) > LARGE_BYTES
        if self.shared and not large:
            sensitivity = edge.padded(sensitivity.T).T
        if large and isinstance(source, MomentSummary):
            source = _Compiled(source)
        return sums(source, sensitivity, sample, summaries, *more)

    def variance(self) -> Float[Leaf, "outputs outputs"]:
        """N times the variance of the outputs, by the quickest way."""
        independent = type(self.source) is CompleteMoments and self.sample.clusters is None
        if independent and not inside_trace():
            pieces = parts(self.sample)
            if pieces:
                return low_rank.influence_variance(self.sensitivity, pieces, self.summaries)
        count = len(self.sensitivity)
        return fetched(self.summed(_variance))[:count, :count]

    def variance_by_units(self) -> Float[Leaf, "outputs outputs"]:
        """The same from the squares of the units' own rows, which loses the fewest digits."""
        count = len(self.sensitivity)
        return fetched(self.summed(_variance_by_units))[:count, :count]

    def rows(self) -> Float[np.ndarray, "units outputs"]:
        """Each unit's term in the outputs."""
        return own_rows(self.summed(_rows), self.sample)[:, : len(self.sensitivity)]


@dataclass(frozen=True)
class _Given(Source):
    """Its summaries are the influences themselves: a table (chunks, rows, outputs), or `Scores`."""

    @property
    def portable(self) -> bool:
        return True

    def influence(
        self, sensitivity: Float[Array, "outputs ..."], sample: Sample, summaries: PyTree
    ) -> Scores:
        scores = summaries if callable(summaries) else summaries.__getitem__
        return lambda index: scores(index) @ sensitivity.T


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Recomputed(Source):
    """For too large a table. Its summaries are the place, and the criterion's own summaries."""

    outer: Criterion
    of_equations: bool = field(metadata={"static": True})

    @property
    def portable(self) -> bool:
        return self.outer.portable

    def influence(
        self, sensitivity: Float[Array, "outputs ..."], sample: Sample, summaries: PyTree
    ) -> Scores:
        scores = _through_units(self.outer, self.of_equations, *summaries).units
        return lambda index: scores(index) @ sensitivity.T


class Linearised(NamedTuple):
    """Some outputs, their derivatives in the parameters, and the units' influences on them.

    The equations of a `Distance` come with the `jacobian` of its residuals.
    """

    values: Float[Leaf, " outputs"]
    slopes: Float[Leaf, "outputs params"]
    influence: Influence
    jacobian: Float[Leaf, "_conditions params"] = None


class _Found(NamedTuple):
    """The same inside a program, where `units` is what an `Influence` is then made of."""

    values: Leaf
    slopes: Leaf
    units: PyTree
    jacobian: Leaf = None
    bend_weights: PyTree = None


@program(static=3)
def _through_summary(
    summary: Any, outer: Criterion, of_equations: bool, at: edge.Place, summaries: PyTree
) -> _Found:
    criterion, theta = edge.joined(outer, at)
    if not of_equations:
        return _Found(*sensitivities(criterion.residuals, summary, theta, summaries))
    found = _Found(*sensitivities(criterion.equations, summary, theta, summaries))
    if isinstance(criterion, Distance):
        found = found._replace(jacobian=jax.jacfwd(criterion.residuals)(theta, summaries))
    return found._replace(bend_weights=edge.bend_weights(outer, at, summaries))


@program(static=2, portable=True)
def _affine(summary: Any, of_equations: bool, theta: Theta, summaries: PyTree) -> _Found:
    """Where the residuals are affine in the parameters and the summary, no autodiff is needed."""
    residuals, jacobian, sensitivity = summary.residual_slopes(theta, summaries)
    if not of_equations:
        return _Found(residuals, jacobian, sensitivity)
    twice = 2 * jacobian.T
    return _Found(twice @ residuals, twice @ jacobian, twice @ sensitivity, jacobian)


def _through_units(
    outer: Criterion, of_equations: bool, at: edge.Place, summaries: PyTree
) -> _Found:
    criterion, theta = edge.joined(outer, at)
    if not of_equations:
        return _Found(*criterion.linearised_residuals(theta, summaries))
    found = _Found(*criterion.linearised_equations(theta, summaries))
    return found._replace(bend_weights=edge.bend_weights(outer, at, summaries))


@program(static=3, portable=True)
def _tabulated(
    outer: Criterion, of_equations: bool, room: tuple[int, int], at: edge.Place, summaries: PyTree
) -> _Found:
    """With the influences as a table, if there is `room`: so many chunks, and outputs at most."""
    found = _through_units(outer, of_equations, at, summaries)
    chunks, most = room
    xp = namespace(found.values)
    if len(found.values) > most:
        return found._replace(units=None)
    if chunks == 1:
        return found._replace(units=found.units(xp.asarray(0))[None])
    return found._replace(units=map_over(found.units, xp.arange(chunks)))


def _at(
    problem: Problem, outer: Criterion, at: edge.Place, of_equations: bool
) -> tuple[_Found, Influence]:
    summary: Any = problem.summary
    sample, summaries = problem.sample, problem.summaries
    if not isinstance(outer, Unreduced):
        if isinstance(outer, Distance) and outer.quadratic and outer.portable:
            found = _affine(summary, of_equations, at, summaries)
        else:
            found = _through_summary(summary, outer, of_equations, at, summaries)
        return found, Influence(summary, fetched(found.units), sample, summaries)

    if inside_trace():
        found = _through_units(outer, of_equations, at, summaries)
    else:
        room = len(sample.present), TABLE_SIZE // sample.present.size
        found = _tabulated(outer, of_equations, room, at, summaries)
    identity = np.eye(len(found.values))
    if found.units is None:
        return found, Influence(_Recomputed(outer, of_equations), identity, sample, (at, summaries))
    return found, Influence(_Given(), identity, sample._replace(units=None), found.units)


def _standardised(
    problem: Problem, theta: Float[Leaf, " params"], of_equations: bool
) -> Linearised | None:
    """From the criterion's `standardised` form, without the padding; None if it has none."""
    standard = None if inside_trace() else problem.criterion.standardised(problem.summaries)
    if standard is None:
        return None
    summary: Any = problem.summary
    count, at = len(theta), edge.padded(np.asarray(theta))
    found = _through_summary(summary, standard.criterion, of_equations, at, standard.summaries)
    values, slopes, sensitivity, jacobian, _ = fetched(found)
    own = np.arange(standard.conditions)
    if of_equations:
        own = np.r_[:count, len(at) : len(values)]
    if jacobian is not None:
        jacobian = jacobian[: standard.conditions, :count]
    coordinates = summary.coordinates(fetched(problem.summaries))
    sensitivity = sensitivity[own, *map(slice, coordinates.shape)]
    influence = Influence(summary, sensitivity, problem.sample, problem.summaries)
    return Linearised(values[own], slopes[own, :count], influence, jacobian)


def of_residuals(problem: Problem, theta: Float[Leaf, " params"]) -> Linearised:
    """The residuals of a `Distance`, with its weight held fixed."""
    if (shared := _standardised(problem, theta, of_equations=False)) is not None:
        return shared
    found, influence = _at(problem, *edge.cut(problem.criterion, theta), of_equations=False)
    values, slopes = fetched((found.values, found.slopes))
    return Linearised(values, slopes[:, : len(theta)], influence)


def of_equations(problem: Problem, theta: Float[Leaf, " params"]) -> Linearised:
    """The criterion's gradient, and then its by-products."""
    if (shared := _standardised(problem, theta, of_equations=True)) is not None:
        return shared
    outer, at = edge.cut(problem.criterion, theta)
    found, influence = _at(problem, outer, at, of_equations=True)
    values, slopes, jacobian = fetched((found.values, found.slopes, found.jacobian))
    if not isinstance(at, edge.Tangent):
        return Linearised(values, slopes, influence, jacobian)

    # The padding lies between the gradient and the by-products.
    count = len(theta)
    own = np.r_[:count, len(at.origin) : len(values)]
    slopes = slopes[own, :count]
    structure = edge.structure_of(problem.criterion)
    slopes[:count] += fetched(edge.bend(structure, theta, found.bend_weights))
    influence = influence._replace(sensitivity=influence.sensitivity[own], shared=True)
    if jacobian is not None:
        jacobian = jacobian[:, :count]
    return Linearised(values[own], slopes, influence, jacobian)


@program(portable=True)
def _weight(outer: Criterion, at: edge.Place, summaries: PyTree) -> Float[Array, "_ _"]:
    criterion, theta = edge.joined(outer, at)
    return criterion.weight_at(theta, summaries)


@program(portable=True)
def _in_moments(
    summary: Any, sensitivity: Float[Array, "outputs ..."], summaries: PyTree
) -> Float[Array, "outputs _moments"]:
    return summary.in_moments(sensitivity, summaries)


def in_moments(
    problem: Problem, theta: Float[np.ndarray, " params"], residuals: Linearised
) -> Float[np.ndarray, "conditions _moments"]:
    """The derivatives of the `residuals` in each distinct moment."""
    if isinstance(problem.criterion, Unreduced):
        return fetched(_weight(*edge.cut(problem.criterion, theta), problem.summaries))
    sensitivity = residuals.influence.sensitivity
    return fetched(_in_moments(problem.summary, sensitivity, problem.summaries))


@program(static=0, portable=True)
def _size(sample: Sample) -> Float[Array, ""]:
    return sample.size


def size_of(sample: Sample) -> Float[Leaf, ""]:
    """The weighted number of units, wherever they are."""
    if inside_trace():
        return sample.size
    return fetched(_size(sample._replace(units=None)))
