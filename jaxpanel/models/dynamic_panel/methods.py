"""The methods that build on the initial estimate, and need units that share their periods."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.infer import Inference
from jaxpanel.core.linalg import diagonal, inverse, jacobian_and_value, log_determinant
from jaxpanel.core.objectives.summary_gmm import (
    ConditionWeight,
    SummaryGmm,
    condition_slopes,
    normal_variance,
)
from jaxpanel.core.problem import Problem
from jaxpanel.core.shapes import Leaf
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.data.collinearity import independent_columns
from jaxpanel.errors import (
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    JaxpanelWarning,
    ModelError,
    Use,
)
from jaxpanel.fitting.first_stage import FirstStage
from jaxpanel.models.dynamic_panel.structure import Structure, initial_estimate, least_squares
from jaxpanel.models.dynamic_panel.variants import Variant
from jaxpanel.results.record import Record
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.programs import program

# In standard errors.
FAR_APART = 4.0
# As a program it is traced once, however many others call it.
_initial = program()(initial_estimate)


def check_defined(structure: Variant, method: str) -> None:
    """Refuse a method that this model does not have."""
    if method == "sgmm" and structure.tied:
        reason = "stationarity ties the variances to the lag's coefficient, so none can be held"
    elif method == "root" and structure.stationary:
        reason = "the lag's coefficient enters the covariance, so its equation is not a quadratic"
    elif method == "lsdv" and not structure.fixed:
        reason = "it removes the unit effects, so it is a fixed-effects estimator"
    else:
        return
    raise ModelError(f'method="{method}" is not defined here: {reason}. Use "qml" or "scoring".')


def _projection(slopes: Array, own: np.ndarray) -> Array:
    """The sequential step: the matrix that maps all moments to g₁ - Cg₂, where C = ∂g₁ (∂g₂)⁻¹.

    `slopes` is the moments' Jacobian in the nuisance parameters, and `own` marks g₂, which has one
    moment for each of them. The result does not move with those parameters, to first order, so any
    consistent estimate of them will do.
    """
    others, marked = np.eye(len(own))[~own], np.eye(len(own))[own]
    return others - others @ slopes @ jnp.linalg.solve(marked @ slopes, marked)


def _moved(theta: Array, positions: np.ndarray, values: Array) -> Array:
    """`theta.at[positions].set(values)` as a product, whose derivatives compile much faster."""
    chosen = np.eye(len(theta))[positions]
    return theta * ~chosen.any(axis=0) + values @ chosen


def _shape_moments(structure: Structure, theta: Array, precision: Array, square: Array) -> Array:
    """E[u'Φⱼu] for γ, if it enters Ω, and for each shape parameter, given Ω⁻¹ and E[uu']."""
    entering = np.r_[: int(structure.stationary), structure.coefficients + 1 : len(theta)]
    along = jax.vmap(lambda move: jax.jvp(structure.omega, (theta,), (move,))[1])
    weighted = precision @ square
    traceless = weighted - diagonal(weighted).mean() * np.eye(len(square))
    return jnp.tensordot(along(np.eye(len(theta))[entering]), traceless @ precision)


def _precision(structure: Structure, theta: Array) -> Array:
    """Ω⁻¹. Without bounds, Ω need not be positive definite."""
    return inverse(structure.omega(theta))


def _all_moments(structure: Structure, theta: Array, initial: Array, second: Array) -> Array:
    """X*'Ω⁻¹u, X*'F'Ω⁻¹u, u'F'Ω⁻¹u and u'Φⱼu. F and the instruments come from `initial`."""
    rows = structure.rows(theta)
    square = rows @ second @ rows.T
    precision = _precision(structure, theta)
    # F[t, s] = γ^(t - s - 1) below the diagonal: how u reaches the lagged outcome.
    shift = np.eye(len(rows), k=-1)
    response = inverse(np.eye(len(rows)) - initial[0] * shift) @ shift
    instruments = structure.regressors(initial[0])
    weighted = _precision(structure, initial) @ rows @ second
    moments = [
        jnp.tensordot(instruments, weighted),
        jnp.tensordot(instruments, response.T @ weighted),
        (response * (precision @ square)).sum(),
        _shape_moments(structure, theta, precision, square),
    ]
    return jnp.hstack(moments)


@dataclass(frozen=True)
class GmmConditions:
    """The `kept` moments of A.11, in all parameters; or if `sequential` those of A.12, in the
    slopes. σ² enters no moment, and is left out of the parameters."""

    structure: Structure
    sequential: bool
    kept: tuple[int, ...] | None = None

    @property
    def _entering(self) -> np.ndarray:
        return np.delete(np.arange(self.structure.count), self.structure.coefficients)

    @property
    def positions(self) -> np.ndarray:
        """Where the parameters stand among the structure's."""
        return self._entering[: self.structure.slopes] if self.sequential else self._entering

    def initial(self, moments: Moments) -> Leaf:
        """The initial estimate of the parameters."""
        return initial_estimate(self.structure, moments)[self.positions]

    def _without_nuisance(self, values: Array, initial: Array, source: Moments) -> Array:
        structure = self.structure
        nuisance = self._entering[structure.slopes :]
        own = np.zeros(len(values), bool)
        own[structure.slopes - 1 : structure.coefficients - 1] = True
        own[-len(structure.shape_names) :] = True

        def at(move: Array) -> Array:
            theta = initial + move @ np.eye(structure.count)[nuisance]
            return _all_moments(structure, theta, initial, structure.second_moments(source))

        return _projection(jax.jacfwd(at)(np.zeros(len(nuisance))), own) @ values

    def __call__(self, theta: Array, moments: Moments, source: Moments) -> Leaf:
        """Evaluate them, with the initial estimate from `source`."""
        structure = self.structure
        initial = _initial(structure, source)
        whole = _moved(initial, self.positions, theta)
        values = _all_moments(structure, whole, initial, structure.second_moments(moments))
        if self.sequential:
            values = self._without_nuisance(values, initial, source)
        if self.kept is None:
            return values
        return np.eye(len(values))[list(self.kept)] @ values


@dataclass(frozen=True)
class _TimeEffects:
    structure: Structure

    def __call__(self, theta: Array, moments: Moments) -> Array:
        return self.structure.period_effects(theta, moments)


def efficient_gmm(
    stage: FirstStage, conditions: GmmConditions, region: Region, weight: str
) -> tuple[Problem, np.ndarray]:
    """The problem and its one start, which is the initial estimate. The equations hold at every
    turning point of the likelihood, so their lowest minimum need not be the right one."""
    structure = conditions.structure
    moments = jax.device_get(stage.moments)
    start = conditions.initial(moments)
    slopes = jax.device_get(condition_slopes(conditions, start, moments))
    variance = np.asarray(normal_variance(slopes, moments.covariance))
    kept = np.flatnonzero(independent_columns(variance))
    conditions = replace(conditions, kept=tuple(kept.tolist()))
    summary = ConditionWeight(stage.summary, conditions, normal=weight == "normal")
    summaries = summary.weighted(slopes[kept], stage.sample, stage.moments)
    if not np.isfinite(np.asarray(summaries.weight)).all():
        raise ModelError(f'The variance of the {len(kept)} moments is singular. Use method="qml".')
    effects = _TimeEffects(structure) if structure.time_effects else None
    criterion = SummaryGmm(conditions, optimal=not summary.normal, extras=effects)
    own = Region(*(part[conditions.positions] for part in region))
    return Problem(summary, criterion, stage.sample, summaries, own), start[None]


def root(structure: Structure, moments: Moments) -> tuple[Array, Array]:
    """The root of the quadratic A.13 on the initial estimate's side of its vertex.

    Without a real root, γ stays at the initial estimate, which at least has a valid variance.
    """
    initial = _initial(structure, moments)
    second = structure.second_moments(moments)
    axes = np.eye(structure.count)

    def refitted(theta: Array) -> Array:
        regressors, precision = structure.regressors(theta[0]), _precision(structure, theta)
        step = least_squares(structure.rows(theta), regressors, precision, second)
        return theta + step @ axes[1 : structure.coefficients]

    def scores(move: Leaf) -> Array:
        theta = initial + move
        rows, precision = structure.rows(refitted(theta)), _precision(structure, theta)
        lag = (structure.design[1] * (precision @ rows @ second)).sum()
        return jnp.append(lag, _shape_moments(structure, theta, precision, rows @ second @ rows.T))

    shapes = axes[structure.coefficients + 1 :]
    slopes = jax.jacfwd(lambda move: scores(move @ shapes))(np.zeros(len(shapes)))
    mixing = _projection(slopes, np.arange(len(slopes)) > 0)[0]
    # Three points determine a quadratic exactly.
    below, level, above = jax.vmap(scores)(np.outer([-1, 0, 1], axes[0])) @ mixing
    slope = (above - below) / 2
    bend = (above + below) / 2 - level
    discriminant = slope**2 - 4 * bend * level
    real = discriminant > 0
    move = -2 * level / (slope + jnp.sign(slope) * jnp.sqrt(jnp.where(real, discriminant, 1.0)))
    return refitted(initial + jnp.where(real, move, 0.0) * axes[0])[: structure.coefficients], real


def scoring(structure: Structure, moments: Moments) -> tuple[Array, Array]:
    """One Newton step on the likelihood with σ² concentrated out (C.5, D.4).

    The second result is whether the likelihood is concave at the initial estimate.
    """
    initial = _initial(structure, moments)
    second = structure.second_moments(moments)
    axes = np.delete(np.eye(structure.count), structure.coefficients, axis=0)

    def deviance(move: Array) -> Array:
        theta = initial + move @ axes
        rows = structure.rows(theta)
        spread = (_precision(structure, theta) @ rows @ second * rows).sum()
        return len(rows) * jnp.log(spread) + log_determinant(structure.omega(theta))

    hessian, gradient = jacobian_and_value(jax.grad(deviance), jnp.zeros(len(axes)))
    estimate = initial - jnp.linalg.solve(hessian, gradient) @ axes
    return estimate[: structure.coefficients], jnp.isfinite(log_determinant(hessian))


def minimum_distance(structure: Structure, moments: Moments) -> tuple[Array, Array]:
    """GLS at the initial Ω. If γ ties the first equation's mean, it is one Gauss-Newton step."""
    initial = _initial(structure, moments)
    coefficients = initial[: structure.coefficients]
    slopes, rows = jacobian_and_value(structure.rows, coefficients)
    regressors, precision = -jnp.moveaxis(slopes, 2, 0), _precision(structure, initial)
    step = least_squares(rows, regressors, precision, structure.second_moments(moments))
    return coefficients + step, jnp.asarray(True)


def corrected_within(structure: Structure, moments: Moments) -> tuple[Array, Array]:
    """The within estimator, less its bias of order 1/T."""
    levels = structure.levels - structure.levels.mean(axis=1, keepdims=True)
    later = structure.periods - 1
    square = jnp.einsum("jta,ab,ktb->jk", levels, structure.second_moments(moments), levels) / later
    bread = inverse(square[1:, 1:])
    slopes = bread @ square[1:, 0]
    noise = square[0, 0] - square[0, 1:] @ slopes
    bias = bread[0] * noise / (1 - slopes[0]) if structure.varying else 1 + slopes
    return slopes + bias / later, jnp.asarray(True)


FORMULAS = {"root": root, "scoring": scoring, "md": minimum_distance, "lsdv": corrected_within}
# What to say when a formula's second result is false.
CAVEATS = {
    "root": (
        "The quadratic in the lag's coefficient has no real root. That coefficient is the initial "
        "instrumental-variable estimate in its place, with that estimate's standard error."
    ),
    "scoring": (
        "The likelihood is not concave at the initial estimate, so the Newton step may lead away "
        "from its maximum."
    ),
}


@program()
def _evaluate(formula: "Formula", moments: Moments) -> tuple[Array, Array]:
    """The estimate, and whether it is regular."""
    return FORMULAS[formula.method](formula.structure, moments)


@dataclass(frozen=True)
class Formula(Criterion):
    """One of `FORMULAS`, as the criterion that it minimises."""

    structure: Structure
    method: str

    @property
    def efficient(self) -> bool:
        """Its curvature says nothing of its variance."""
        return False

    @property
    def quadratic(self) -> bool:
        """The minimum has a closed form."""
        return True

    @property
    def portable(self) -> bool:
        """It needs no program but the formula's own."""
        return True

    @property
    def extended(self) -> bool:
        """Whether there are time effects."""
        return self.structure.time_effects

    def by_products(self, theta: Array, summaries: Moments) -> Array:
        """Their estimates."""
        return self.structure.period_effects(theta, summaries)

    def minimiser(self, summaries: Moments) -> Array:
        """The formula."""
        return namespace(summaries).asarray(_evaluate(self, summaries)[0])

    def value(self, theta: Array, summaries: Moments) -> Array:
        """The squared distance from it."""
        return ((theta - self.minimiser(summaries)) ** 2).sum()


def explicit(stage: FirstStage, formula: Formula) -> tuple[Problem, list[JaxpanelWarning]]:
    """The problem of an estimator with a formula, and its caveats."""
    theta, regular = jax.device_get(_evaluate(formula, stage.moments))
    alerts: list[JaxpanelWarning] = []
    if not regular:
        text = f'{CAVEATS[formula.method]} Prefer method="qml".'
        alerts.append(ConvergenceWarning(text, use=Use.IF_STABLE))
    if formula.method == "lsdv":
        text = (
            "A bias of order 1/T² remains in corrected LSDV, and its intervals do not allow for it."
        )
        alerts.append(DataWarning(text, use=Use.IF_LONG))
    return stage.problem(formula, Region.unbounded(len(theta))), alerts


def disagreement(
    fit: Record, lag: str, method: str, likelihood: tuple[np.ndarray, Inference] | None
) -> list[JaxpanelWarning]:
    """Warn if a method that builds on the initial estimate ends far from the quasi-likelihood.

    Where the model holds and that estimate is good, they all agree with it to first order, except
    that minimum distance is less precise.
    """
    if likelihood is None:
        return []
    gamma, error = likelihood[0][0], np.sqrt(likelihood[1].covariance[0, 0])
    scale = np.fmax(error, fit.std_errors[lag]) if method == "md" else error
    if not abs(fit.params[lag] - gamma) > FAR_APART * scale:
        return []
    text = (
        f'method="{method}" gives {lag} = {fit.params[lag]:.3g}, but "qml" gives {gamma:.3g} '
        f"({error:.2g}) with equal variances. Either the initial estimate that this method builds "
        'on is poor, or the model does not hold. Take method="qml", and read its test of fit.'
    )
    return [IdentificationWarning(text, use=Use.NOTHING)]
