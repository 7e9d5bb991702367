"""Fit a user's own covariance structure."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from jaxpanel.core.infer import COV_TYPES
from jaxpanel.core.inputs import Bounds, usable_region
from jaxpanel.core.labels import Labelled
from jaxpanel.core.objectives.covariance import METHODS, NORMAL_THEORY
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.coverage import MISSING, Coverage
from jaxpanel.core.tracing import MomentFunctions, trace_moments
from jaxpanel.data.groups import read_groups
from jaxpanel.data.sample_moments import StandIn, stand_in
from jaxpanel.data.tables import Cluster
from jaxpanel.data.wide import Wide, wide_from_data
from jaxpanel.errors import DataWarning, JaxpanelWarning, ModelError, Use, listing
from jaxpanel.fitting.diagnostics import negative_variances
from jaxpanel.fitting.estimator import estimator
from jaxpanel.fitting.model import Model
from jaxpanel.fitting.parameters import labelled_parameters
from jaxpanel.fitting.searching import Settings
from jaxpanel.models.covariance import blocks, checks
from jaxpanel.models.covariance.curvature import is_curved
from jaxpanel.models.covariance.measures import measured_model
from jaxpanel.models.covariance.observed import MOST_SHOWN, Request, observe, survey
from jaxpanel.models.covariance.starts import near_the_means, read_others, search_structure
from jaxpanel.models.custom import functions
from jaxpanel.models.custom.constrained import in_suitable_order
from jaxpanel.models.custom.jumps import jump_failure
from jaxpanel.options import Options, check_choice, with_defaults
from jaxpanel.results.record import Record
from jaxpanel.runtime.trees import PyTree
from jaxpanel.structures.structure import Structure

# With fewer clusters, joint tests after equal weights reject over a tenth of true nulls.
FEW_CLUSTERS_UNWEIGHTED = 40
# Variances that differ by this factor can be too much for the unweighted criterion.
UNEQUAL = 1e4


def _scale_warnings(method: str, variances: np.ndarray) -> list[JaxpanelWarning]:
    """Why an unweighted fit may have failed. No other method depends on the columns' units."""
    ratio = variances.max() / variances.min()
    if method != "unweighted" or ratio < UNEQUAL:
        return []
    text = (
        f'One variance is {ratio:.1g} times another, so "unweighted" loses the small columns in '
        'rounding. Put the columns in similar units, or use method="diagonal" or "cumd".'
    )
    return [DataWarning(text, use=Use.NOTHING)]


def _read_method(method: str | None, missing: str, cov_type: str) -> str:
    check_choice("missing", missing, MISSING)
    if missing != "fiml":
        check_choice("method", method := method or "cumd", METHODS)
        return method
    if method not in (None, "ml"):
        raise ModelError(
            f'missing="fiml" maximises the likelihood, so it takes no method={method!r}.'
        )
    if cov_type == "expected":
        raise ModelError(
            "The expected information is wrong if what is missing depends on what is seen. Use "
            'cov_type="robust", or "unadjusted" for the observed information.'
        )
    return "ml"


def _check_published(published: StandIn, method: str, mean: object, **unsuited: object) -> None:
    """Refuse what needs the units themselves."""
    if given := [name for name, value in unsuited.items() if value is not None]:
        raise ModelError(f"SampleMoments have no units, so {given[0]}= does not apply.")
    if method not in NORMAL_THEORY:
        raise ModelError(
            f"The standard errors of {method!r} need fourth moments, which SampleMoments lack. "
            'Use "cumd", "ml" or "gls".'
        )
    if mean is not None and not published.has_means:
        raise ModelError("A model of the means needs them: SampleMoments(covariance, n, mean=...).")


def _cluster_warnings(method: str, clusters: int | None) -> list[JaxpanelWarning]:
    if method != "unweighted" or (clusters or np.inf) >= FEW_CLUSTERS_UNWEIGHTED:
        return []
    text = f"With only {clusters} clusters, joint tests after this method reject too often."
    return [DataWarning(f'{text} Prefer "cumd".', use=Use.EACH_ESTIMATE)]


def _empty_columns(wide: Wide) -> dict[str, str]:
    empty = np.delete(wide.all_labels, wide.positions)
    return {"Columns left out": f"{listing(empty, MOST_SHOWN)}: no values"} if len(empty) else {}


def _with_free_means(
    start: Labelled, region: Region, cover: Coverage, request: Request
) -> tuple[Labelled, Region]:
    """For FIML, each group's means of the columns that it has follow the user's parameters."""
    labels = request.groups.labels
    places = [""] if labels is None else [f", {label}" for label in labels]
    names = np.array([[f"mean({x}{place})" for x in request.wide.labels] for place in places])
    start = start._replace(
        names=(*start.names, *names[cover.columns].tolist()),
        values=np.append(start.values, cover.origin[cover.columns]),
    )
    return start, Region(*map(np.append, region, Region.unbounded(int(cover.columns.sum()))))


def _searched(
    request: Request,
    model: MomentFunctions,
    own: Labelled,
    region: Region,
    settings: Settings,
    others: np.ndarray | None,
    finish: Callable[[Record], Record],
) -> Model:
    """Check the functions before the costly pass over the units, and then search."""
    wide = request.wide
    method = request.method
    variances = wide.spread.variance
    census, cover = survey(request, len(own.names))
    start = own
    if request.missing == "fiml" and not request.with_mean:
        start, region = _with_free_means(own, region, cover, request)
        model = model._replace(free_means=cover.columns)
    traced = trace_moments(model, start, len(wide.labels), partial(checks.check_shape, wide))
    checks.check_start(traced, start.values, cover, request)
    functions.check_order(len(cover.chosen), region)

    observed = observe(request, census, cover)
    if request.with_mean:
        moved = near_the_means(traced, start.values, cover, variances, region)
        start = start._replace(values=moved)
    problem = observed.problem(traced, method, region)
    functions.check_gradient("structure", problem, start)
    problem = problem._replace(region=usable_region(problem, start))
    found = search_structure(problem, method, start.values, variances, settings, others)
    theta = found.best.theta
    checks.check_symmetry(traced, theta, problem.region, cover, request)
    failure = None
    if not model.trusted:  # Blocks have no jumps.
        failure = jump_failure("structure", traced, problem, found, start.names)

    def floors() -> np.ndarray:
        every = range(len(theta))
        return np.where(np.isin(every, checks.variances_among(traced, theta, every)), 0, -np.inf)

    def judged(fit: Record) -> Record:
        if not fit.converged:
            fit = fit.warned(_scale_warnings(method, variances))
        elif is_curved(fit):
            fit = replace(fit, interval="criterion")
        suspects = np.flatnonzero((theta < 0) & ~fit.estimates.unidentified)
        negative = [start.names[at] for at in checks.variances_among(traced, theta, suspects)]
        return finish(fit.warned(negative_variances(negative, "bounds at zero")))

    kind = "Mean and covariance" if request.with_mean else "Covariance"
    name = f"{kind} structure ({'fiml' if request.missing == 'fiml' else method})"
    table = labelled_parameters(start, shown=own.names)
    return replace(
        measured_model(name, request, observed, problem, table, found, judged),
        failure=failure,
        alerts=observed.alerts + _cluster_warnings(method, wide.usage.n_clusters),
        cov_type=request.cov_type,
        floors=floors,
    )


@in_suitable_order
@estimator("starts", "seed", "solver", "max_steps", cov_types=COV_TYPES)
def fit_covariance(  # type: ignore[misc]  # Its `starts` may also be a list.
    structure: Structure | Callable[..., PyTree],
    data: Any,
    start: PyTree = None,
    *,
    columns: Hashable | Sequence[Hashable] = None,
    mean: Callable[..., PyTree] | None = None,
    groups: Cluster = None,
    missing: str = "two-stage",
    method: str | None = None,
    downweight: float = 0.0,
    bounds: Bounds = None,
    starts: int | Sequence[PyTree] | None = None,
    **options: Unpack[Options],
) -> Model:
    """Fit a structure of covariances, and perhaps of means. Sample covariances have divisor N.

    Intervals, p-values and joint tests come from the criterion, unless that is so near a parabola
    that the standard errors give the same.

    Parameters
    ----------
    structure
        Maps parameters to a (p, p) covariance matrix, using ``jax.numpy``. Or a sum of blocks from
        `jaxpanel.structures`, for the periods of one variable. Blocks read the times from a
        table's labels, such as 1990 or w12, in any order, and the waves may be uneven.
    data
        A Panel, or a table or (N, p) array with one row for each unit; or `SampleMoments`, or a
        dict of them by group, which give normal-theory inference.
    start
        Any pytree of numbers. Its keys label the output. If it implies variances that are far
        from the data's, it is first moved to their scale. A leaf may be constrained by `positive`,
        `unit_interval`, `simplex` or `covariance_matrix`. Blocks need no start: a dict replaces
        some of their own, and adds the parameters of `mean`.
    columns
        The variables to model; by default all but the ids, the cluster and the weights. For a
        Panel, p runs over all periods of the first variable, then of the second, and so on. A
        column without any value is left out, also of what `structure` and `mean` return.
    mean
        Maps the parameters to the p means. By default they are free.
    groups
        A column that is constant within units. Both functions then take ``(params, group)``, where
        the groups are numbered from zero in the order of their categories, or else in sorted
        order. A group need not have every column.
    missing
        "two-stage" fits the unrestricted moments of the EM algorithm. "fiml" maximises the Gaussian
        likelihood of all values. "pairwise" takes each covariance from the units that have both
        columns. The last two also work if no unit has some pairs of columns.
    method
        How the gaps between sample and fitted covariances are weighted. "cumd" (continuously
        updated minimum distance, the default) uses the fitted matrix, and "gls" the sample's. "ml"
        is the Gaussian likelihood. "unweighted" counts all gaps alike, "diagonal" by their own
        sampling variances, and "optimal" by their whole sampling covariance.
    downweight
        Limits the pull of outliers on the covariances that are fitted. It is the share of units
        that would lose weight if the data were normal, such as 0.1. Above zero, the "sample"
        covariances in the fit's tables and plots are the downweighted ones, and not those of the
        raw data. With missing values they are the estimates that `missing` describes.
    bounds
        ``{name: (lower, upper)}``, with None for no bound. Equal bounds fix a parameter. They
        replace a block's own.
    cov_type
        "robust" (sandwich with the observed Hessian), "expected" (with the expected information)
        or "unadjusted" (normal theory).
    cluster
        A column that is constant within units, or one label for each row of a table or array. A
        Series is matched to a table by its index, here and for `groups` and `unit_weights`.
    starts
        The number of runs: one from `start`, and the rest from seeded points around it. By
        default there are 16, and more until there is evidence that the lowest optimum is found.
        Or a list of further starts like `start`, which then are the only other runs.

    Examples
    --------
    >>> import jax.numpy as jnp, numpy as np, jaxpanel as jp
    >>> rng = np.random.default_rng(0)
    >>> data = rng.normal(size=(5000, 1)) + 2 * rng.normal(size=(5000, 4))
    >>> def structure(p):
    ...     return p["effect"] + p["noise"] * jnp.eye(4)
    >>> jp.fit_covariance(structure, data, {"effect": 0.5, "noise": 0.5}).params.round().tolist()
    [1.0, 4.0]
    """
    method = _read_method(method, missing, options["cov_type"])
    listed = isinstance(starts, list | tuple)
    count: Any = starts
    settings = Settings.of(
        with_defaults({**options, "starts": 1 + len(count) if listed else count})
    )
    if not isinstance(structure, Structure):
        if start is None:
            raise ModelError(
                "A function needs a start. Only a sum of blocks from jaxpanel.structures, without "
                "over(), brings its own."
            )
        first = functions.read_start(start)
        region = functions.read_bounds(bounds, first)

    cluster = options["cluster"]
    weights = options["unit_weights"]
    counts = None
    if (published := stand_in(data)) is not None:
        unsuited = {"groups": groups, "cluster": cluster, "unit_weights": weights}
        _check_published(published, method, mean, downweight=downweight or None, **unsuited)
        data, groups, counts, _ = published
        settings = replace(settings, cov_type="unadjusted")
    wide = wide_from_data(data, columns, cluster, weights, groups=groups)
    grouping = read_groups(data, groups, weights, wide)
    if counts is not None:
        total = round(counts.sum())
        wide = wide._replace(usage=wide.usage._replace(nobs=total, n_units=total))

    with_mean = mean is not None
    built = None
    details = _empty_columns(wide)
    if isinstance(structure, Structure):
        wide, waves = blocks.in_order_of_time(structure, wide)
        built = blocks.assemble(structure, wide, waves, grouping, start, bounds, with_mean)
        structure, first, region = built.process, built.start, built.region
        details = built.details | details
    else:
        structure = checks.on_columns("structure", structure, wide)
    if mean is not None:
        mean = checks.on_columns("mean", mean, wide)

    def finish(fit: Record) -> Record:
        if built is not None:
            fit = blocks.with_decomposition(built, fit)
        return fit if published is None else replace(fit, influences=None)

    request = Request(
        wide, grouping, method, missing, with_mean, settings.cov_type, downweight, counts
    )
    n_groups = None if groups is None else grouping.n_groups
    given = MomentFunctions(structure, mean, n_groups, trusted=built is not None and not with_mean)
    others = read_others(count, first) if listed else None
    model = _searched(request, given, first, region, settings, others, finish)
    return replace(model, details={**model.details, **details})
