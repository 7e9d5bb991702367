"""The residual vector u of units that share their periods, and a first estimate (appendix E).

u is linear in a = (1, y₀, ..., y_T, the exogenous columns), and acts through a's second moments.
All of it is portable, so a fit finds its starts in NumPy.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxpanel.core.linalg import diagonal, solve, whitener
from jaxpanel.core.shapes import Leaf
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.models.dynamic_panel.variants import Variant
from jaxpanel.runtime.arrays import namespace

RIDGE = 1e-10


@dataclass(frozen=True, kw_only=True)
class Structure(Variant):
    """A model that is aligned by the calendar.

    Attributes
    ----------
    periods, size
        T + 1, and the length of a.
    varying
        For each time-varying regressor, its position in a in each period.
    invariant
        The positions of the time-invariant regressors; 0 is the intercept.
    redundant
        The positions of the exogenous columns that the constant and earlier ones explain.
    """

    periods: int
    size: int
    redundant: tuple[int, ...] = ()

    @cached_property
    def exogenous(self) -> np.ndarray:
        """The positions in a of what u is uncorrelated with."""
        every = np.r_[np.arange(not self.time_effects, dtype=int), 1 + self.periods : self.size]
        return np.setdiff1d(every, self.redundant)

    @property
    def slopes(self) -> int:
        """The number of coefficients in the equations after the first."""
        return 1 + len(self.varying) + len(self.mundlak) + len(self.invariant) * (not self.fixed)

    @property
    def effects(self) -> int:
        """The number of time effects that are reported, with the level of random effects."""
        return (self.periods - 1 - self.fixed) * self.time_effects

    def second_moments(self, moments: Moments) -> Leaf:
        """E[aa']. Time effects absorb every mean."""
        one, columns = np.split(np.eye(self.size), [1])
        mean = one[0] if self.time_effects else one[0] + moments.mean @ columns
        return columns.T @ moments.covariance @ columns + mean[:, None] * mean

    def basis(self, second: Leaf) -> Leaf:
        """From a: orthonormal combinations of the exogenous columns."""
        exogenous = np.eye(self.size)[self.exogenous]
        return whitener(exogenous @ second @ exogenous.T) @ exogenous

    def unexplained(self, rows: Leaf, second: Leaf) -> Leaf:
        """`rows` less their projection on those."""
        basis = self.basis(second)
        return rows - rows @ second @ basis.T @ basis

    @property
    def concentrated(self) -> bool:
        """Whether the likelihood finds the first equation's projection itself.

        Mundlak's test needs only slopes. Without the projection its model has few parameters.
        """
        return bool(self.mundlak)

    @cached_property
    def levels(self) -> np.ndarray:
        """Selectors of the outcome and of each slope's regressor, in periods 1 to T."""
        eye, later = np.eye(self.size), self.periods - 1
        rows = [eye[2 : 2 + later], eye[1 : 1 + later], *(eye[list(x[1:])] for x in self.varying)]
        if not self.fixed:
            rows += [eye[[z] * later] for z in self.invariant]
        rows += [np.tile(eye[list(x[1:])].mean(axis=0), (later, 1)) for x in self.mundlak]
        return np.array(rows)

    @cached_property
    def design(self) -> np.ndarray:
        """Selectors of the left side, then of each coefficient's regressor, in each equation."""
        eye = np.eye(self.size)
        later = np.diff(self.levels, axis=1) if self.fixed else self.levels
        projected = eye[:0] if self.tied or self.concentrated else eye[self.exogenous]
        design = np.zeros((1 + self.slopes + len(projected), 1 + later.shape[1], self.size))
        design[: 1 + self.slopes, 1:] = later
        design[0, 0] = eye[2] - eye[1] if self.fixed else eye[1]
        design[1 + self.slopes :, 0] = projected
        return design

    @property
    def coefficients(self) -> int:
        """The number of slopes and of coefficients in the first equation's projection."""
        return len(self.design) - 1

    def regressors(self, gamma: Leaf) -> Leaf:
        """The `design` of the coefficients after γ, in which u is linear."""
        regressors = self.design[2:]
        if self.fixed or not self.tied:
            return regressors
        # The mean of y₀ is b'z / (1 - γ).
        in_first = np.eye(regressors.shape[1], 1) * regressors[:, 1:2]
        return regressors + in_first / (1 - gamma)

    def rows(self, theta: Leaf) -> Leaf:
        """The matrix R with u = Ra. Only the coefficients of `theta` are read."""
        gamma, others = theta[0], theta[1 : self.coefficients]
        explained = namespace(theta).tensordot(others, self.regressors(gamma), 1)
        return self.design[0] - gamma * self.design[1] - explained

    def _errors(self, theta: Leaf, variances: Leaf) -> Leaf:
        later = self.periods - 1
        eye = np.eye(self.design.shape[1])
        if self.fixed:
            # The cumulated u all have the lasting part, so u has it only in its first equation.
            lasting = eye[:, :1]
            shocks = eye - np.eye(later, k=-1)
        else:
            lasting = np.column_stack([eye[0], 1 - eye[0]])
            shocks = eye[:, 1:]
        ratios = self.lasting(theta[0], self.shapes(theta)[0])
        return (variances * shocks) @ shocks.T + variances.mean() * (lasting @ ratios @ lasting.T)

    def covariance(self, theta: Leaf) -> Leaf:
        """That of u."""
        return self._errors(theta, self.noise(theta))

    def omega(self, theta: Leaf) -> Leaf:
        """The same over σ², with one variance: H_T(ω) for fixed effects, and A.1 or A.3."""
        return self._errors(theta, np.ones(1))

    def mean_restrictions(self, theta: Leaf) -> Leaf:
        """The mean of Δy₁ is zero, and that of y₀ is b'z / (1 - γ)."""
        projection = theta[self.slopes : self.coefficients]
        if self.fixed:
            return projection
        levels = theta[1 : self.slopes] @ self.levels[2:, 0][:, self.exogenous]
        return (1 - theta[0]) * projection - levels

    def period_effects(self, theta: Leaf, moments: Moments) -> Leaf:
        """Each later period's mean residual less that of period 1; if random, then that one."""
        if not self.time_effects:
            return theta[:0]
        means = self.levels[:, :, 1:] @ moments.mean
        residuals = means[0] - theta[: self.slopes] @ means[1:]
        return namespace(theta).append(
            residuals[1:] - residuals[0], residuals[: int(not self.fixed)]
        )


def instrumental(structure: Structure, second: Leaf) -> Leaf:
    """γ and β by one-step GMM on differences (E.2), with two lags of y and x in all periods.

    Where the outcome is persistent, the earlier x are what predict its lag. All equations share
    those instruments, so their part of the criterion is a GLS. The rest is GMM on what they leave.
    """
    changes = np.diff(structure.levels[: 2 + len(structure.varying)], axis=1)
    count = changes.shape[1]
    band = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    with_basis = structure.basis(second) @ second
    explained = with_basis.T @ with_basis

    outcomes = np.eye(structure.size)[1:]
    blocks = [outcomes[max(t - 1, 0) : t + 1] for t in range(count)]
    lags = np.vstack(blocks)
    equation = np.repeat(range(count), list(map(len, blocks)))
    with_all = lags @ (second - explained)
    cross = (with_all * changes[:, equation]).sum(axis=2).T
    products = cross.T @ solve(with_all @ lags.T * band[equation][:, equation], cross)
    if structure.varying:
        weighted = np.linalg.inv(band) @ changes @ explained
        products = products + namespace(second).tensordot(weighted, changes, ([1, 2], [1, 2]))
    if structure.fixed or not structure.redundant:
        return solve(products[1:, 1:], products[1:, 0])
    # Only the levels may tell some β apart, as those of experience and of a trend. γ is still here.
    ridge = RIDGE * np.diag(np.arange(len(products) - 1) > 0)
    return solve(products[1:, 1:] + ridge, products[1:, 0])[:1]


def least_squares(rows: Leaf, regressors: Leaf, precision: Leaf, second: Leaf) -> Leaf:
    """The coefficients of GLS, where `rows` and each of the `regressors` select from a."""
    xp = namespace(second)
    weighted = precision @ regressors @ second
    normal = xp.tensordot(weighted, regressors, ([1, 2], [1, 2]))
    return solve(normal, xp.tensordot(weighted, rows))


def completed(structure: Structure, slopes: Leaf, second: Leaf) -> Leaf:
    """All parameters from the first few `slopes`: by least squares, and from its residuals."""
    xp = namespace(second)
    gamma = structure.start(slopes[0])
    given = xp.append(gamma, slopes[1:])
    rows = structure.rows(xp.append(given, np.zeros(structure.coefficients - len(given))))
    regressors = structure.regressors(gamma)[len(given) - 1 :]
    coefficients = xp.append(given, least_squares(rows, regressors, np.eye(len(rows)), second))

    rows = structure.rows(coefficients)
    if structure.concentrated:
        rows = xp.vstack([structure.unexplained(rows[:1], second), rows[1:]])
    square = rows @ second @ rows.T
    later = square[1:, 1:]
    changes = later if structure.fixed else xp.diff(xp.diff(later, axis=0), axis=1)
    noise = diagonal(changes).mean() / 2
    first, cross = square[0, 0], square[0, 1:].mean()
    variances = structure.variances(gamma, noise, first, cross, diagonal(later).mean())
    return xp.append(coefficients, variances)


def initial_estimate(structure: Structure, moments: Moments) -> Leaf:
    """A consistent estimate of all parameters."""
    second = structure.second_moments(moments)
    return completed(structure, instrumental(structure, second), second)
