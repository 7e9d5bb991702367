"""GMM for moments that jump, such as those of a quantile.

Each unit's moments jump, but their mean is close to a smooth function, and the usual theory holds
with that function's slope for the Jacobian (Pakes and Pollard 1989). The slope is estimated by
differences across a *window* around the estimate. `settle` finds the estimate and the window.
`Secants` then stands for the moments by the plane through these points, which is smooth, so that
standard errors, tests, profiles and the bootstrap need nothing of their own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.optimize import lsq_linear

from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.objectives.gmm import Gmm
from jaxpanel.core.shapes import Theta
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.unit_rows import UnitFunction
from jaxpanel.runtime.programs import MANY, program
from jaxpanel.runtime.trees import PyTree

# The window reaches WIDTH n^(1/6) standard errors each way, for n independent observations. That is
# the rate of Hall and Sheather's bandwidth, which is best for the coverage of a quantile.
WIDTH = 1.25
MAX_MOVES, APPROACH_MOVES = 80, 150
# The centre has settled when its moves are this share of the window.
SETTLED = 0.005
GRID, HALVINGS = 32, 12


class Window(NamedTuple):
    """A `centre`, and one row of `axes` for each free parameter, to step by in both directions."""

    centre: Float[np.ndarray, " params"]
    axes: Float[np.ndarray, "free params"]
    region: Region

    @property
    def points(self) -> Float[np.ndarray, "points params"]:
        """The centre, the ends ahead and the ends behind, all within the bounds."""
        points = self.centre + np.vstack([0 * self.centre, self.axes, -self.axes])
        return np.clip(points, self.region.lower, self.region.upper)

    @property
    def coordinates(self) -> Float[np.ndarray, "params free"]:
        """The matrix that turns a move of the parameters into multiples of the axes."""
        ahead, behind = np.split(self.points[1:], 2)
        scale = np.where(np.any(ahead != behind, axis=0), np.abs(ahead - behind).max(axis=0), 1.0)
        return 2 * np.linalg.pinv((ahead - behind) / scale) / scale[:, None]

    @property
    def differencing(self) -> Float[np.ndarray, "params points"]:
        """The matrix that turns a function's values at `points` into its slopes."""
        half = self.coordinates / 2
        return np.hstack([np.zeros((len(half), 1)), half, -half])

    def distance(self, theta: Float[np.ndarray, " params"]) -> float:
        """How far a point is from the centre. The window's edge is at one."""
        return float(np.linalg.norm((theta - self.centre) @ self.coordinates))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Secants:
    """Each unit's `moments` at a window's centre, continued with their slopes across the window."""

    moments: UnitFunction

    def __call__(
        self, theta: Theta, units: PyTree, design: PyTree
    ) -> Float[Array, "rows conditions"]:
        """The `design` is the window's `points` and its `differencing`."""
        points, differencing = design
        rows = jax.lax.map(lambda point: self.moments(point, units, None), points)
        return rows[0] + jnp.tensordot((theta - points[0]) @ differencing, rows, 1)


@program(repeats=MANY)
def _means(
    gmm: Gmm, points: Float[Array, "points params"], summaries: Staged
) -> Float[Array, "points conditions"]:
    return jax.lax.map(lambda point: gmm.errors(point, summaries), points)


def _means_at(
    gmm: Gmm, points: Float[np.ndarray, "points params"], summaries: Staged, window: Window
) -> Float[np.ndarray, "points conditions"]:
    """In batches of the window's size, for which the program is already compiled."""
    count = len(window.points)
    batches = np.resize(points, (-(-len(points) // count), count, points.shape[1]))
    return np.vstack([_means(gmm, batch, summaries) for batch in batches])[: len(points)]


def _target(summaries: Staged) -> float:
    """How far the standardised moments are to move between a window's centre and its ends."""
    return WIDTH * summaries.sample.groups ** (1 / 6) / np.sqrt(summaries.sample.n_units)


def standardiser(
    variance: Float[np.ndarray, "conditions conditions"],
) -> Float[np.ndarray, "conditions conditions"]:
    """What gives the moments unit variance and, if it is possible, no correlation."""
    scale = np.where(np.diag(variance) > 0, np.diag(variance), 1.0) ** -0.5
    values, vectors = np.linalg.eigh(variance * np.outer(scale, scale))
    if values[0] < 1e-10:
        return np.diag(scale)
    return (vectors / np.sqrt(values)).T * scale


def _newton_step(
    window: Window,
    means: Float[np.ndarray, "points conditions"],
    weight: Float[np.ndarray, "conditions conditions"],
) -> Float[np.ndarray, " params"]:
    """The Gauss-Newton step within the bounds, with the window's slopes."""
    lower, upper, _ = window.region
    free, step = lower < upper, np.zeros_like(window.centre)
    scale = np.abs(window.axes).max(axis=0)[free]
    slopes = weight @ (window.differencing @ means).T[:, free] * scale
    room = [(bound - window.centre)[free] / scale for bound in (lower, upper)]
    size = np.abs(slopes).max() or 1.0
    step[free] = scale * lsq_linear(slopes / size, -weight @ means[0] / size, room, "bvls").x
    return step


def first_window(start: Float[np.ndarray, " params"], region: Region) -> Window:
    """A window of any width, which `settle` will adapt."""
    widths = np.where(start == 0, 1.0, np.abs(start)) / 10
    return Window(start, np.diag(widths)[region.lower < region.upper], region)


def settle(
    gmm: Gmm,
    summaries: Staged,
    window: Window,
    weight: Float[np.ndarray, "conditions conditions"] | None = None,
) -> tuple[Window, float]:
    """Move the window to the estimate and fit its width. Also returns N times the criterion there.

    The criterion is infinite if the window did not settle. Without a `weight`, the weight is the
    optimal one at each centre. No step is judged by the criterion, which is flat between jumps.
    Instead, a step that turns back halves the longest allowed.
    """
    size, target = summaries.sample.n_units, _target(summaries)
    longest, move, last = 1.0, 0 * window.centre, 0 * window.centre
    for _ in range(MAX_MOVES):
        means = np.asarray(_means(gmm, window.points, summaries))
        variance = gmm.variance(window.centre, summaries)
        if not (np.isfinite(means).all() and np.isfinite(variance).all()):
            move = move / 2
            window = window._replace(centre=window.centre - move, axes=window.axes / 2)
            continue
        standard = standardiser(variance)
        root = standard if weight is None else weight
        step = _newton_step(window, means, root)
        ahead, behind = np.split(means[1:], 2)
        turn, changes, _ = np.linalg.svd((ahead - behind) / 2 @ standard.T / target, False)
        length = window.distance(window.centre + step)
        if min(length, longest) < SETTLED and np.abs(changes - 1).max() < 0.35:
            magnitude = np.diag(root @ variance @ root.T).mean()
            return window, size * ((root @ means[0]) ** 2).sum() / magnitude
        agreement = (step @ window.coordinates) @ (last @ window.coordinates)
        if agreement < 0:
            longest = max(min(longest, window.distance(window.centre + last)), SETTLED) / 2
        elif agreement > 0:
            longest *= 1.3
        move = step * min(1.0, longest / max(length, SETTLED / 2))
        # A window that holds no jump yet gives no step, and only widens.
        last = move if move.any() else last
        stretch = turn * np.clip(changes, 1 / 16, 16) ** -0.5 @ turn.T
        window = window._replace(centre=window.centre + move, axes=stretch @ window.axes)
    return window, np.inf


def approach(gmm: Gmm, summaries: Staged, window: Window) -> Window:
    """A window near the estimate, from a start so poor that differences along axes mislead.

    This is Kalman inversion. A cloud of points stands for where the estimate may be. The news that
    the moments are zero moves and narrows it, by the regression of the points on their moments.
    Each move also doubles its variance, so that it widens until it meets the jumps.
    """
    (lower, upper, _), (centre, axes, _) = window.region, window
    # The draws are a fixed rule of integration: symmetric, uncorrelated and of unit variance.
    shape = 2 * (len(axes) + len(summaries.offset)) + 10, len(axes)
    draws = np.linalg.qr(np.random.default_rng(0).normal(size=shape))[0] * np.sqrt(shape[0])
    draws = np.vstack([draws, -draws])
    for _ in range(APPROACH_MOVES):
        means = _means_at(gmm, np.clip(centre + draws @ axes, lower, upper), summaries, window)
        variance = gmm.variance(centre, summaries)
        if not (np.isfinite(means).all() and np.isfinite(variance).all()):
            axes = axes / 2
            continue
        means = means @ standardiser(variance).T / _target(summaries)
        deviations = means - means.mean(axis=0)
        slopes = draws.T @ deviations / len(draws)
        spread = deviations.T @ deviations / len(draws) + np.eye(means.shape[1])
        gain = np.linalg.lstsq(spread, slopes.T)[0]
        centre = np.clip(centre - means.mean(axis=0) @ gain @ axes, lower, upper)
        left, turn = np.linalg.eigh(np.eye(len(axes)) - slopes @ gain)
        axes = turn * np.sqrt(2 * np.clip(left, 1e-4, 1.0)) @ turn.T @ axes
    return window._replace(centre=centre, axes=axes)


def largest_jump(gmm: Gmm, summaries: Staged, window: Window) -> float:
    """About the largest single jump of the mean moments in the window, in standard errors.

    It is small if units jump one at a time, and large if many jump at once, as with tied data.
    """
    standard = standardiser(gmm.variance(window.centre, summaries))

    def steepest(points: np.ndarray) -> tuple[np.ndarray, float]:
        means = _means_at(gmm, points, summaries, window)
        changes = np.linalg.norm(np.diff(means, axis=0) @ standard.T, axis=1)
        return points[changes.argmax() :][:2], changes.max()

    largest = 0.0
    for ahead, behind in zip(*np.split(window.points[1:], 2), strict=True):
        pair, change = steepest(np.linspace(ahead, behind, GRID + 1))
        for _ in range(HALVINGS):
            pair, change = steepest(np.linspace(pair[0], pair[1], 3))
        largest = max(largest, change)
    return largest * np.sqrt(summaries.sample.n_units)
