"""Fit a user's own covariance structure."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from jaxpanel.core.inputs import Bounds
from jaxpanel.core.objectives.covariance import METHODS, CovarianceFit
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.descent import Solver
from jaxpanel.core.summaries.moments import MomentSummary, WeightedMoments
from jaxpanel.core.summaries.summariser import summarise
from jaxpanel.core.tracing import trace
from jaxpanel.data.collinearity import first_dependent
from jaxpanel.data.tables import Cluster, Weights
from jaxpanel.data.wide import Wide, wide_from_data
from jaxpanel.errors import DataError, DataWarning, JaxpanelWarning, ModelError, listing
from jaxpanel.models.custom import functions
from jaxpanel.models.custom.covariance_starts import implied, search_structure
from jaxpanel.models.custom.jumps import jump_failure
from jaxpanel.models.steps.covariance_tables import covariance_tables
from jaxpanel.models.steps.diagnostics import negative_variances
from jaxpanel.models.steps.estimation import Description, conclude
from jaxpanel.models.steps.first_stage import first_stage
from jaxpanel.models.steps.likelihoods import with_gaussian_likelihood
from jaxpanel.models.steps.running import public_estimator
from jaxpanel.models.steps.searching import Settings
from jaxpanel.models.steps.sensitivity import covariance_units
from jaxpanel.options import check_choice
from jaxpanel.results.fit import Fit, fit_of
from jaxpanel.runtime.devices import DeviceChoice
from jaxpanel.runtime.frozen import Traced
from jaxpanel.runtime.trees import PyTree

# Below so many observations for each moment, an estimated weight biases the estimates visibly.
OBSERVATIONS_PER_MOMENT = 200
# The same for each column, for a diagonal weight.
OBSERVATIONS_PER_COLUMN = 50
# With fewer clusters, joint tests after equal weights reject over a tenth of true nulls.
FEW_CLUSTERS_UNWEIGHTED = 40
# Variances that differ by this factor can be too much for the unweighted criterion.
UNEQUAL = 1e4


def _check_structure(structure: Traced, theta: np.ndarray, wide: Wide, method: str) -> None:
    labels = wide.labels
    if structure.shape != (len(labels), len(labels)):
        raise ModelError(
            f"Your structure returns shape {structure.shape}, but the data have {len(labels)} "
            f"columns ({listing(labels)}), so it must be {len(labels)} by {len(labels)}. "
            "Choose the data with columns=."
        )
    matrix = np.asarray(implied(structure, theta))
    scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    with np.errstate(invalid="ignore"):
        faults = {
            "NaN or infinite": ~np.isfinite(matrix),
            "not symmetric": np.abs(matrix - matrix.T) > 1e-10 * scale,
        }
    for fault, cells in faults.items():
        if cells.any():
            row, column = np.argwhere(cells)[0]
            raise ModelError(
                f"Your structure is {fault} at the start, first in the covariance of "
                f"{labels[row]} and {labels[column]}."
            )
    if method in ("cumd", "ml") and ((np.diag(matrix) <= 0).any() or first_dependent(matrix)):
        raise ModelError(
            f"Your structure is not positive definite at the start, as {method!r} needs. "
            "Start the variances higher and the covariances nearer zero."
        )


def _scale_warnings(method: str, covariance: np.ndarray) -> list[JaxpanelWarning]:
    """Why an unweighted fit may have failed. No other method depends on the columns' units."""
    ratio = np.diag(covariance).max() / np.diag(covariance).min()
    if method != "unweighted" or ratio < UNEQUAL:
        return []
    text = (
        f'One variance is {ratio:.1g} times another, so "unweighted" loses the small columns in '
        'rounding. Put the columns in similar units, or use method="diagonal" or "cumd".'
    )
    return [DataWarning(text)]


def _is_variance(structure: Traced, theta: np.ndarray, position: int) -> bool:
    """Whether a parameter multiplies a positive semidefinite matrix, as a variance does."""
    values = (abs(theta[position]) or 1.0) * np.array([[-1], [0], [1]])
    moved = np.where(np.arange(len(theta)) == position, values, theta)
    below, zero, above = (np.asarray(implied(structure, point)) for point in moved)
    size = np.abs(above - zero).max()
    linear = np.abs(above - 2 * zero + below).max() < 1e-8 * size
    return bool(linear and np.linalg.eigvalsh(above - zero)[0] > -1e-8 * size)


def _with_weight(
    problem: Problem, base: MomentSummary, method: str
) -> tuple[Problem, list[JaxpanelWarning]]:
    """Add the weight from fourth moments."""
    size, groups = len(problem.summaries.mean), problem.sample.groups
    count = size * (size + 1) // 2
    summary = WeightedMoments(base, method == "diagonal")
    moments, _ = summarise(summary, problem.sample, problem.summaries)
    weight = np.asarray(moments.weight)
    if not np.isfinite(weight).all() or (
        method == "optimal"
        and (groups <= count or first_dependent(np.linalg.inv(weight.T @ weight)))
    ):
        raise DataError(
            f"The variance of the {count} sample covariances is singular, with {groups} "
            f'independent observations, so {method!r} has no weight. Use method="cumd" or "ml".'
        )
    alerts: list[JaxpanelWarning] = []
    needed = (
        OBSERVATIONS_PER_MOMENT * count if method == "optimal" else OBSERVATIONS_PER_COLUMN * size
    )
    if groups < needed:
        alerts.append(
            DataWarning(
                f"The weight of {count} moments comes from only {groups} observations. That "
                'biases variances toward zero and makes standard errors too small. Prefer "cumd".'
            )
        )
    return problem._replace(summary=summary, summaries=moments), alerts


@public_estimator
def fit_covariance(
    structure: Callable[[PyTree], PyTree],
    data: Any,
    start: PyTree,
    *,
    columns: Hashable | Sequence[Hashable] = None,
    method: str = "cumd",
    downweight: float = 0.0,
    bounds: Bounds = None,
    cov_type: str = "robust",
    cluster: Cluster = None,
    unit_weights: Weights = None,
    starts: int | None = None,
    seed: int = 0,
    solver: Solver = "lm",
    max_steps: int = 1000,
    device: DeviceChoice = None,
) -> Fit:
    """Fit a covariance structure. Means are free, and the sample covariance has divisor N.

    Parameters
    ----------
    structure
        Maps parameters to a (p, p) covariance matrix, using ``jax.numpy``.
    data
        A Panel, or a table or (N, p) array with one row for each unit. With missing values, the
        covariance comes from the EM algorithm.
    start
        Any pytree of numbers. Its keys label the output. If it implies variances that are far
        from the data's, it is first moved to their scale.
    columns
        The variables to model; by default all but the ids, the cluster and the weights. For a
        Panel, p runs over all periods of the first variable, then of the second, and so on.
    method
        "cumd" (continuously updated minimum distance), "ml" (Gaussian), "gls", or minimum
        distance that is "unweighted", "diagonal" or "optimal".
    downweight
        The share of normal data that would be downweighted as outliers, such as 0.1.
    bounds
        ``{name: (lower, upper)}``, with None for no bound. Equal bounds fix a parameter.
    cov_type
        "robust" (sandwich with the observed Hessian), "expected" (with the expected information)
        or "unadjusted" (normal theory).
    cluster
        A column that is constant within units, or one label for each row of a table or array.
    unit_weights
        Sampling weights, given in the same way. Units with none, or with zero, are left out.
    starts, seed
        The number of runs: one from `start`, and the rest from seeded points around it. By
        default there are 16, and more until there is evidence that the lowest optimum is found.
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
    check_choice("method", method, METHODS)
    settings = Settings(cov_type, starts, seed, max_steps, solver)
    first = functions.read_start(start)
    region = functions.read_bounds(bounds, first)
    wide = wide_from_data(data, columns, cluster, unit_weights)
    traced = trace("structure", structure, first)
    _check_structure(traced, first.values, wide, method)
    count = len(wide.labels) * (len(wide.labels) + 1) // 2
    functions.check_order(count, region)

    stage = first_stage(wide, count, downweight, cov_type)
    criterion = CovarianceFit(traced, method)
    problem = stage.problem(criterion, region)
    alerts: list[JaxpanelWarning] = []
    if method in ("diagonal", "optimal"):
        problem, alerts = _with_weight(problem, stage.summary, method)
    if (
        method == "unweighted"
        and (clusters := wide.usage.n_clusters or np.inf) < FEW_CLUSTERS_UNWEIGHTED
    ):
        text = f"With only {clusters} clusters, joint tests after this method reject too often."
        alerts.append(DataWarning(f'{text} Prefer "cumd".'))
    functions.check_gradient("structure", problem, first)
    found = search_structure(traced, method, problem, first.values, settings)
    theta = found.best.theta

    def floors() -> np.ndarray:
        return np.where([_is_variance(traced, theta, at) for at in range(len(theta))], 0, -np.inf)

    description = Description(
        f"Covariance structure ({method})",
        first.names,
        wide.usage,
        {"Moments": str(count)} | stage.details,
        first.layout,
        assumes_normality=method in ("cumd", "ml", "gls"),
        plain=stage.plain,
        tables=covariance_tables(problem, theta, wide),
        moments=lambda: covariance_units(wide.labels, 1.0),
        floors=floors,
        alerts=stage.alerts + alerts,
    )
    failure = jump_failure("structure", traced, problem, found, first.names)
    fit = conclude(problem, found, description, settings, failure)
    if method == "ml":
        fit = with_gaussian_likelihood(fit, stage)
    if not fit.converged:
        fit = fit.warned(_scale_warnings(method, problem.summaries.covariance))
    suspects = np.flatnonzero((theta < 0) & ~fit.estimates.unidentified)
    negative = [at for at in suspects.tolist() if _is_variance(traced, theta, at)]
    return fit_of(
        fit.warned(negative_variances([first.names[i] for i in negative], "bounds at zero"))
    )
