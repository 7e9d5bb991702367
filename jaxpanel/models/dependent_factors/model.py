"""The public function."""

from collections.abc import Hashable, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy.linalg import qr

from jaxpanel.core import edge
from jaxpanel.core.inputs import Bounds
from jaxpanel.core.objectives.groups import Grouped
from jaxpanel.core.problem import Problem
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.tracing import trace
from jaxpanel.data.wide import Wide, wide_from_data
from jaxpanel.errors import IdentificationWarning, ModelError, Use, listing, silenced
from jaxpanel.fitting.estimation import estimate
from jaxpanel.fitting.estimator import estimator
from jaxpanel.fitting.model import Model, Tests
from jaxpanel.fitting.parameters import Parameters, labelled_parameters
from jaxpanel.fitting.references import moment_reference
from jaxpanel.fitting.running import load_sample
from jaxpanel.fitting.searching import Settings, search, search_around
from jaxpanel.models.custom import functions
from jaxpanel.models.custom.jumps import jump_failure
from jaxpanel.models.dependent_factors import loadings as matrices
from jaxpanel.models.errors_in_variables.conditions import Design, Partialled, Variables
from jaxpanel.models.errors_in_variables.data import standardise
from jaxpanel.models.errors_in_variables.pooling import Fits, collect, gather_tests, gather_warnings
from jaxpanel.models.errors_in_variables.solving import (
    FIRST_ROUND,
    Method,
    read_bandwidth,
    read_statistic,
)
from jaxpanel.models.errors_in_variables.strength import LEVEL
from jaxpanel.options import Options, check_choice
from jaxpanel.runtime.trees import PyTree, take


def _choose_pivots(correlations: np.ndarray, generic: np.ndarray, names: list[str]) -> np.ndarray:
    """The outcomes that span the first principal components best."""
    count = generic.shape[2]
    strengths, vectors = np.linalg.eigh(correlations)
    pivots = np.sort(qr((vectors * strengths)[:, -count:].T, pivoting=True)[2][:count])
    if np.linalg.matrix_rank(generic[:, pivots]).max() < count:
        raise ModelError(
            f"The data's {count} main components lie in {listing(names[t] for t in pivots)}, but "
            "the loadings of these outcomes are linearly dependent. Check the fixed entries."
        )
    return pivots


def _null_vectors(
    wide: Wide, design: Design, pivots: np.ndarray, others: np.ndarray, method: Method
) -> Fits:
    """Each regresses one other outcome on the pivots, with the rest as further indicators."""
    orders = np.array([[*pivots, own, *others[others != own]] for own in others])
    # Each order of the columns stands where a panel has a period.
    values = wide.rows.map(lambda rows: (rows / design.scales - design.origins)[:, orders])
    sample = load_sample(values.map(lambda own: (own, np.ones(own.shape[:2], bool))), wide.usage)
    model = Model("", None, Parameters([wide.labels[t] for t in pivots]), usage=wide.usage)
    fits = {}
    for group, at in enumerate(orders):
        name = wide.labels[others[group]]
        own = Design(design.origins[at], design.scales[at], np.array([[group]]), design.bandwidth)
        with silenced():
            fit = estimate(method.solved(model, sample, own, f" for {name}"), method.settings)
        if not fit.converged:
            raise ModelError(f"The null vector for {name} fails. {' '.join(fit.notes)}")
        fits[name] = fit
    return fits


def _rank_tests(sample: Sample, summaries: Grouped, pivots: list[str]) -> Tests:
    """Assumption 2.2(iii) fails at an outcome exactly if no null vector involves it."""
    tests = {}
    for at, name in enumerate(pivots):
        entries = summaries.estimates[:, at]
        stat = sample.n_units * entries @ np.linalg.solve(summaries.variance[:, at, :, at], entries)
        null = f"A combination of the factors loads on {name} alone"
        tests[f"rank[{name}]"] = moment_reference(sample).test(null, stat, len(entries))
    return tests


def _rank_warnings(tests: Tests) -> list[IdentificationWarning]:
    text = (
        "for all the data show. Then the loadings are not identified (Assumption 2.2(iii) fails)."
    )
    failed = [test for test in tests.values() if not test.pvalue < LEVEL]
    return [IdentificationWarning(f"{test.null}, {text}", use=Use.DOUBTFUL) for test in failed]


def _read_outcomes(data: Any, loadings: Any, columns: Any, options: Options) -> Wide:
    if isinstance(loadings, pd.DataFrame) and not isinstance(loadings.index, pd.RangeIndex):
        if columns is not None:
            raise ModelError("The index of loadings names the outcomes, so leave columns out.")
        columns = list(loadings.index)
    return wide_from_data(data, columns, options["cluster"], options["unit_weights"], complete=True)


@estimator("starts", "seed", "max_steps")
def dependent_factors(
    data: Any,
    loadings: Any,
    *,
    start: PyTree = None,
    columns: Hashable | Sequence[Hashable] = None,
    bounds: Bounds = None,
    order: int = 2,
    weight: str | None = None,
    bandwidth: float | None = None,
    distance: str = "equal",
    **options: Unpack[Options],
) -> Model:
    """Estimate A in Y = AF + U, with dependent, non-normal factors F and independent errors U.

    This is section 5 of Ben-Moshe (2016): the null space of A' comes from the log characteristic
    function, and A from the null space by minimum distance.

    Parameters
    ----------
    data, columns
        The outcomes, as in `fit_covariance`. Units that lack one are left out.
    loadings
        A matrix with a row for each outcome and a column for each factor. A number is fixed, None
        or NaN is free, and text names a free parameter, which may stand in several places. A
        DataFrame's index names the outcomes, and its columns the factors. Or a function that maps
        parameters like `start` to the matrix.
    start
        The starting values, if `loadings` is a function.
    order, weight, bandwidth
        As in `errors_in_variables`, for each null vector.
    distance
        How the null vectors' standardised entries are weighted, if there are more of them than
        free loadings: "equal", or the paper's "efficient". That weight rests on the same extreme
        values as the entries, so it biases the loadings and their standard errors.
    cov_type
        Only "robust", the sandwich.
    bounds
        As in `fit_covariance`.

    Examples
    --------
    >>> import jaxpanel as jp
    >>> frame = jp.simulate.DependentFactorsDesign(n_units=2000)(seed=0)
    >>> pattern = [[1, 0], [0, 1], [None, None], [None, None], [None, None]]
    >>> list(jp.dependent_factors(frame, pattern).params.index[:3])
    ['y3.f1', 'y3.f2', 'y4.f1']
    """
    check_choice("distance", distance, ("equal", "efficient"))
    is_pattern = not callable(loadings)
    if is_pattern != (start is None):
        raise ModelError("Give start if loadings is a function, and only then.")
    wide = _read_outcomes(data, loadings, columns, options)
    names = wide.labels
    factors = getattr(loadings, "columns", None)
    if is_pattern:
        loadings, start = matrices.read_pattern(loadings, names)
    first = functions.read_start(start, constraints=False)
    region = functions.read_bounds(bounds, first, inside=not is_pattern)
    free = region.lower < region.upper
    traced = trace("loadings", loadings, first)
    if len(traced.shape) != 2 or traced.shape[0] != len(names):
        raise ModelError(
            f"Your loadings have shape {traced.shape}, but need a row for each of the "
            f"{len(names)} outcomes and a column for each factor."
        )
    if factors is None:
        factors = [f"f{j + 1}" for j in range(traced.shape[1])]
    generic = matrices.generic_loadings(traced, first.values, region)
    matrices.check_conditions(generic.value, names, int(free.sum()))
    matrices.check_normalised(take(generic, 0), first.names, free)

    # The null space.
    design, correlations = standardise(wide.rows, names)
    design = design._replace(bandwidth=read_bandwidth(bandwidth, "logcf"))
    scales = design.scales
    pivots = _choose_pivots(correlations, generic.value, names)
    others = np.setdiff1d(range(len(names)), pivots)
    variables = Variables(len(pivots), tuple(range(len(names))))
    statistic, weight = read_statistic("logcf", order, weight, variables)
    settings = Settings.of(options)
    method = Method(Partialled(statistic), weight, settings)
    fits = _null_vectors(wide, design, pivots, others, method)
    summary, sample, summaries = collect(fits)
    null = np.zeros((len(others), len(names)))
    null[:, pivots] = -summaries.estimates
    null[:, others] = np.eye(len(others))
    null *= scales[others, None] / scales

    # The loadings that come nearest to it.
    criterion = matrices.NullSpaceFit(traced, optimal=distance == "efficient")
    summaries = summaries._replace(design=(pivots, others, scales))
    problem = Problem(summary, criterion, sample, summaries, region)
    if is_pattern:
        point = matrices.linear_start(take(generic, -1), null, len(free))
        found = search(problem, np.clip(point, region.lower, region.upper)[None], settings)
    else:
        found = search_around(problem, first.values, settings, FIRST_ROUND)

    spanning = [names[t] for t in pivots]
    tests = _rank_tests(sample, summaries, spanning)
    units = {f"{names[t]} on {names[p]}": scales[t] / scales[p] for t in others for p in pivots}
    return Model(
        "Dependent factors",
        problem,
        labelled_parameters(first),
        details={"Pivots": listing(spanning)} | method.details,
        tables={
            "loadings": pd.DataFrame(edge.value_of(traced, found.best.theta), names, list(factors)),
            "null_space": pd.DataFrame(null.T, names, list(fits)),
        },
        usage=wide.usage,
        starts=found,
        failure=jump_failure("function", traced, problem, found, first.names),
        alerts=[
            *gather_warnings(fits, "In the null vector for", wide.usage),
            *_rank_warnings(tests),
        ],
        own_tests=lambda _: tests | gather_tests(fits),
        moments=lambda: pd.Series(units),
    )
