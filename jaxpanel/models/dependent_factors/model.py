"""The public function."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import qr

from jaxpanel.core.inputs import Bounds
from jaxpanel.core.objectives.groups import Grouped, one_group
from jaxpanel.core.objectives.summary_gmm import SummaryGmm
from jaxpanel.core.problem import Problem
from jaxpanel.core.tracing import trace
from jaxpanel.data.tables import Cluster, Weights
from jaxpanel.data.wide import wide_from_data
from jaxpanel.errors import (
    IdentificationWarning,
    JaxpanelWarning,
    ModelError,
    Use,
    listing,
    silenced,
)
from jaxpanel.fitting.estimation import Description, conclude
from jaxpanel.fitting.references import moment_reference
from jaxpanel.fitting.running import load_sample, public_estimator
from jaxpanel.fitting.searching import Settings, search, search_around
from jaxpanel.models.custom import functions
from jaxpanel.models.custom.jumps import jump_failure
from jaxpanel.models.dependent_factors import loadings as matrices
from jaxpanel.models.errors_in_variables.data import standardise
from jaxpanel.models.errors_in_variables.solving import (
    FIRST_ROUND,
    collect,
    gather_tests,
    gather_warnings,
    read_bandwidth,
    read_method,
)
from jaxpanel.models.errors_in_variables.statistics import Design
from jaxpanel.models.errors_in_variables.strength import LEVEL
from jaxpanel.options import check_choice
from jaxpanel.results.fit import Fit, fit_of
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.runtime.devices import DeviceChoice
from jaxpanel.runtime.trees import PyTree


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


def _rank_tests(summaries: Grouped, pivots: list[str], size: int) -> dict[str, TestResult]:
    """Assumption 2.2(iii) fails at an outcome exactly if no null vector involves it."""
    tests = {}
    for at, name in enumerate(pivots):
        entries = summaries.estimates[:, at]
        stat = size * entries @ np.linalg.solve(summaries.variance[:, at, :, at], entries)
        null = f"A combination of the factors loads on {name} alone"
        tests[f"rank[{name}]"] = moment_reference(summaries.sample).test(null, stat, len(entries))
    return tests


@public_estimator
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
    cov_type: str = "robust",
    cluster: Cluster = None,
    unit_weights: Weights = None,
    starts: int | None = None,
    seed: int = 0,
    max_steps: int = 1000,
    device: DeviceChoice = None,
) -> Fit:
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
    bounds, cluster, unit_weights, starts, seed, max_steps
        As in `fit_covariance`.
    device
        "cpu", "gpu", "gpu:1", "all", or JAX devices. By default, JAX's default device.

    Examples
    --------
    >>> import jaxpanel as jp
    >>> frame = jp.simulate.DependentFactorsDesign(n_units=2000)(seed=0)
    >>> pattern = [[1, 0], [0, 1], [None, None], [None, None], [None, None]]
    >>> list(jp.dependent_factors(frame, pattern).params.index[:3])
    ['y3.f1', 'y3.f2', 'y4.f1']
    """
    check_choice("cov_type", cov_type, ("robust",))
    check_choice("distance", distance, ("equal", "efficient"))
    settings, is_pattern = Settings(cov_type, starts, seed, max_steps), not callable(loadings)
    if is_pattern != (start is None):
        raise ModelError("Give start if loadings is a function, and only then.")
    named = isinstance(loadings, pd.DataFrame) and not isinstance(loadings.index, pd.RangeIndex)
    if named and columns is not None:
        raise ModelError("The index of loadings names the outcomes, so leave columns out.")
    wide = wide_from_data(
        data, list(loadings.index) if named else columns, cluster, unit_weights, complete=True
    )
    names, usage = wide.labels, wide.usage
    factors = getattr(loadings, "columns", None)
    if is_pattern:
        loadings, start = matrices.read_pattern(loadings, names)
    first = functions.read_start(start, constraints=False)
    region = functions.read_bounds(bounds, first, inside=not is_pattern)
    traced = trace("loadings", loadings, first)
    if len(traced.shape) != 2 or traced.shape[0] != len(names):
        raise ModelError(
            f"Your loadings have shape {traced.shape}, but need a row for each of the "
            f"{len(names)} outcomes and a column for each factor."
        )
    points, free = (
        matrices.generic_points(traced, first.values, region),
        region.lower < region.upper,
    )
    generic = np.array([traced(point) for point in points])
    matrices.check_conditions(generic, names, int(free.sum()))
    matrices.check_normalised(traced, points[0], first.names, free)

    # Each null vector regresses one outcome on the pivots, with the rest as further indicators.
    (origins, scales, *_), correlations = standardise(wide.rows, names)
    pivots = _choose_pivots(correlations, generic, names)
    others = np.setdiff1d(range(len(names)), pivots)
    orders = np.array([[*pivots, own, *others[others != own]] for own in others])
    values = wide.rows.map(lambda rows: (rows / scales - origins)[:, orders])
    sample = load_sample(values.map(lambda own: (own, np.ones(own.shape[:2], bool))), usage)
    blocks, bandwidth = tuple(range(len(names))), read_bandwidth(bandwidth, "logcf")
    method = read_method("logcf", order, weight, settings, len(pivots), blocks, False, False)
    each, fits = Description("", tuple(names[t] for t in pivots), usage), {}
    for group, at in enumerate(orders):
        design, name = Design(origins[at], scales[at], bandwidth), names[others[group]]
        with silenced():
            fits[name] = method.fit(one_group(sample, group), design, each, 1.0, f" for {name}")
        if not fits[name].converged:
            raise ModelError(f"The null vector for {name} fails. {' '.join(fits[name].notes)}")
    summary, summaries = collect(method, sample, fits)
    summaries = summaries._replace(design=(pivots, others, scales))
    if distance == "equal":
        summaries = summaries._replace(fixed_weight=np.eye(summaries.estimates.size))

    null = np.zeros((len(others), len(names)))
    null[:, pivots], null[:, others] = summaries.estimates, -np.eye(len(others))
    null *= scales[others, None] / scales
    point = matrices.linear_start(traced, len(first.names), null) if is_pattern else first.values
    criterion = SummaryGmm(matrices.NullSpaceGaps(traced), optimal=distance == "efficient")
    point = np.clip(point, region.lower, region.upper)
    problem = Problem(summary, criterion, sample, summaries, region)
    if is_pattern:
        found = search(problem, point[None], settings)
    else:
        found = search_around(problem, point, settings, FIRST_ROUND)

    tests = _rank_tests(summaries, list(each.names), usage.n_units)
    alerts: list[JaxpanelWarning] = gather_warnings(fits, "In the null vector for", usage)
    alerts += [
        IdentificationWarning(
            f"{test.null}, for all the data show. Then the loadings are not identified "
            "(Assumption 2.2(iii) fails).",
            use=Use.DOUBTFUL,
        )
        for test in tests.values()
        if not test.pvalue < LEVEL
    ]
    tables = {
        "loadings": lambda: pd.DataFrame(np.asarray(traced(found.best.theta)), names).rename(
            columns=lambda j: f"f{j + 1}" if factors is None else factors[j]
        ),
        "null_space": lambda: pd.DataFrame(-null.T, names, list(fits)),
    }
    details = {"Pivots": listing(each.names)} | method.details
    description = Description(
        "Dependent factors",
        first.names,
        usage,
        details,
        first.layout,
        tables=dict(tables),
        own_tests=lambda _: tests | gather_tests(fits),
        moments=lambda: pd.Series(
            {f"{names[t]} on {names[p]}": scales[t] / scales[p] for t in others for p in pivots}
        ),
        alerts=alerts,
    )
    failure = jump_failure("function", traced, problem, found, first.names)
    return fit_of(conclude(problem, found, description, settings, failure))
