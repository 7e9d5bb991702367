"""Fit a user's own covariance structure."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from jaxpanel.core.inputs import Bounds
from jaxpanel.core.labels import Labelled
from jaxpanel.core.objectives.covariance import METHODS
from jaxpanel.core.objectives.grouped import NORMAL_THEORY, FullInformation
from jaxpanel.core.solvers.descent import Solver
from jaxpanel.core.summaries.coverage import MISSING
from jaxpanel.core.tracing import GroupFunctions
from jaxpanel.data.groups import Groups, read_groups
from jaxpanel.data.sample_moments import StandIn, stand_in
from jaxpanel.data.tables import Cluster, Weights
from jaxpanel.data.wide import Wide, wide_from_data
from jaxpanel.errors import DataWarning, JaxpanelWarning, ModelError, Use, listing
from jaxpanel.fitting.diagnostics import negative_variances
from jaxpanel.fitting.estimation import Description, conclude
from jaxpanel.fitting.likelihoods import with_likelihood
from jaxpanel.fitting.running import public_estimator
from jaxpanel.fitting.searching import Settings
from jaxpanel.models.covariance import blocks, grouped, measures, single
from jaxpanel.models.covariance.curvature import is_curved
from jaxpanel.models.covariance.setting import MOST_SHOWN, Setting, check_symmetry, on_columns
from jaxpanel.models.covariance.starts import Square, implied, read_others, search_structure
from jaxpanel.models.custom import functions
from jaxpanel.models.custom.constrained import in_suitable_order, usable_region
from jaxpanel.models.custom.jumps import jump_failure
from jaxpanel.options import check_choice
from jaxpanel.results.fit import Fit, fit_of
from jaxpanel.results.record import Record
from jaxpanel.runtime.devices import DeviceChoice, keeping_devices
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


def _is_variance(structure: Square, theta: np.ndarray, position: int) -> bool:
    """Whether a parameter multiplies a positive semidefinite matrix, as a variance does."""
    values = (abs(theta[position]) or 1.0) * np.array([[-1], [0], [1]])
    moved = np.where(np.arange(len(theta)) == position, values, theta)
    below, zero, above = (np.asarray(implied(structure, point)) for point in moved)
    size = np.abs(above - zero).max()
    linear = np.abs(above - 2 * zero + below).max() < 1e-8 * size
    return bool(linear and np.linalg.eigvalsh(above - zero)[0] > -1e-8 * size)


def _negative_variances(structure: Square, theta: np.ndarray, suspects: np.ndarray) -> list[int]:
    """The suspects that are variances. Most are covariances, which one evaluation shows."""
    fitted = np.asarray(implied(structure, theta)) if len(suspects) else np.zeros(0)

    def may_be(position: int) -> bool:
        zero = np.where(np.arange(len(theta)) == position, 0.0, theta)
        change = np.asarray(implied(structure, zero)) - fitted
        own = np.maximum(np.diag(change), 0.0) + 1e-8 * np.abs(change).max()
        return bool((change**2 <= 2 * np.outer(own, own)).all())

    return [at for at in suspects.tolist() if may_be(at) and _is_variance(structure, theta, at)]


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


def _estimate(
    setting: Setting,
    wide: Wide,
    groups: Groups,
    own: Labelled,
    method: str,
    settings: Settings,
    with_mean: bool,
    others: np.ndarray | None,
    nested: bool,
) -> Record:
    """Search, and report. `own` has the user's parameters, which any free means follow.

    A `nested` call is another estimator's, which vouches for its structure and has its own tests.
    """
    problem, start, square, variances = (
        setting.problem,
        setting.start,
        setting.square,
        wide.spread.variance,
    )
    functions.check_gradient("structure", problem, start)
    problem = problem._replace(region=usable_region(problem, start))
    found = search_structure(square, method, problem, start.values, variances, settings, others)
    theta, fiml = found.best.theta, isinstance(problem.criterion, FullInformation)
    if not nested:
        check_symmetry(setting, theta, wide, groups)
    sides = cache(keeping_devices(partial(setting.sides, theta)))

    def floors() -> np.ndarray:
        return np.where([_is_variance(square, theta, at) for at in range(len(theta))], 0, -np.inf)

    kind = "Mean and covariance" if with_mean else "Covariance"
    description = Description(
        f"{kind} structure ({'fiml' if fiml else method})",
        start.names,
        wide.usage,
        setting.details | _empty_columns(wide),
        own.layout,
        tuple(range(len(own.names))),
        assumes_normality=method in NORMAL_THEORY,
        plain=setting.plain,
        own_tests=partial(measures.likelihood_tests, sides) if fiml else lambda _: {},
        moments=setting.moments,
        floors=floors,
        alerts=setting.alerts + _cluster_warnings(method, wide.usage.n_clusters),
    )
    failure = jump_failure("structure", setting.traced, problem, found, start.names)
    fit = conclude(problem, found, description, settings, failure)
    if fit.converged and not nested and is_curved(fit):
        fit = replace(fit, interval="criterion")
    tables = measures.moment_tables(sides, fit, wide, groups, with_mean)
    fit = replace(fit, tables={k: keeping_devices(v) for k, v in tables.items()} | fit.tables)
    if method == "ml" and setting.plain:
        constant, free_means = setting.constant()
        fit = with_likelihood(fit, -(fit.criterion + constant) / 2, free_means)
    if not fit.converged:
        fit = fit.warned(_scale_warnings(method, variances))
    suspects = np.flatnonzero((theta < 0) & ~fit.estimates.unidentified)
    negative = _negative_variances(square, theta, suspects[suspects < len(own.names)])
    return fit.warned(negative_variances([start.names[i] for i in negative], "bounds at zero"))


@public_estimator
@in_suitable_order
def fit_covariance(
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
    cov_type: str = "robust",
    cluster: Cluster = None,
    unit_weights: Weights = None,
    starts: int | Sequence[PyTree] | None = None,
    seed: int = 0,
    solver: Solver = "lm",
    max_steps: int = 1000,
    device: DeviceChoice = None,
) -> Fit:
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
    unit_weights
        Sampling weights, given in the same way. Units with none, or with zero, are left out.
    starts, seed
        The number of runs: one from `start`, and the rest from seeded points around it. By
        default there are 16, and more until there is evidence that the lowest optimum is found.
        Or a list of further starts like `start`, which then are the only other runs.
    solver, max_steps
        "lm" (Levenberg-Marquardt), "lbfgs", "adam" or an optax optimiser; and the most steps in a
        run.
    device
        "cpu", "gpu", "gpu:1", "all", or JAX devices. By default, JAX's default device.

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
    method = _read_method(method, missing, cov_type)
    count: Any = 1 + len(starts) if isinstance(starts, list | tuple) else starts
    settings = Settings(cov_type, count, seed, max_steps, solver)
    if not isinstance(structure, Structure):
        if start is None:
            raise ModelError(
                "A function needs a start. Only a sum of blocks from jaxpanel.structures, without "
                "over(), brings its own."
            )
        first = functions.read_start(start)
        region = functions.read_bounds(bounds, first)
    if (published := stand_in(data)) is not None:
        unsuited = {"groups": groups, "cluster": cluster, "unit_weights": unit_weights}
        _check_published(published, method, mean, downweight=downweight or None, **unsuited)
        data, groups = published.rows, published.groups
        settings = replace(settings, cov_type="unadjusted")
    wide = wide_from_data(data, columns, cluster, unit_weights, groups=groups)
    found_groups = read_groups(data, groups, unit_weights, wide)
    built = None
    with_mean = mean is not None
    if isinstance(structure, Structure):
        wide, waves = blocks.in_order_of_time(structure, wide)
        built = blocks.assemble(structure, wide, waves, found_groups, start, bounds, with_mean)
        structure, first, region = built.process, built.start, built.region
    else:
        structure = on_columns("structure", structure, wide)
    if mean is not None:
        mean = on_columns("mean", mean, wide)

    if published is None and mean is None and groups is None and missing == "two-stage":
        setting = single.pose(structure, wide, first, region, method, downweight, cov_type)
    elif downweight:
        raise ModelError('downweight works only without mean= and groups=, and with "two-stage".')
    else:
        counts = None if published is None else published.counts
        if counts is not None:
            total = round(counts.sum())
            wide = wide._replace(usage=wide.usage._replace(nobs=total, n_units=total))
        model = GroupFunctions(structure, mean, None if groups is None else found_groups.n_groups)
        choices = grouped.Choices(method, missing, settings.cov_type, counts)
        setting = grouped.pose(model, wide, found_groups, first, region, choices)
    if built is not None:
        setting = setting._replace(details=setting.details | built.details)
    others = read_others(starts, first) if isinstance(starts, list | tuple) else None
    nested = isinstance(data, Wide)
    fit = _estimate(setting, wide, found_groups, first, method, settings, with_mean, others, nested)
    fit = fit if built is None else blocks.with_decomposition(built, fit)
    return fit_of(fit if published is None else replace(fit, influences=None))
