"""Place the window across which moments that jump are differenced, and check that it is valid."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.objectives.gmm import Gmm
from jaxpanel.core.objectives.secants import (
    Window,
    approach,
    first_window,
    largest_jump,
    settle,
    standardiser,
)
from jaxpanel.errors import IdentificationWarning, JaxpanelWarning, Use
from jaxpanel.results.solved import RIVAL

# Beyond so many standard errors in one jump, the mean of the moments is no longer nearly smooth.
LARGEST_JUMP = 1.25
TIED = (
    "Many units jump at the same value, as with discrete or rounded data, so the estimate is not "
    "normal in large samples. Use moments that are continuous in the parameters."
)
LOST = (
    "Differences across the jumps led to no estimate. Start nearer to it, and check that the "
    "moments identify every parameter and that the data are not discrete."
)


class Placed(NamedTuple):
    """A window around the estimate, or else the reason why there is none."""

    window: Window
    failure: str | None
    alerts: list[JaxpanelWarning]


def place_window(
    gmm: Gmm, summaries: Staged, starts: np.ndarray, weight: np.ndarray | None, two_steps: bool
) -> Placed:
    """Settle from each start. `weight` is a root of the first step's weight, if that matters."""
    firsts = [first_window(start, summaries.region) for start in starts]
    ends = [settle(gmm, summaries, window) for window in firsts]
    # With the optimal weight, the criterion of a true model is chi-square at the estimate.
    if min(value for _, value in ends) > chdtri(len(summaries.offset), 0.001):
        ends.append(settle(gmm, summaries, approach(gmm, summaries, firsts[0])))
    if weight is not None:
        ends = [settle(gmm, summaries, window, weight) for window, _ in ends]
    windows, values = zip(*ends, strict=True)
    # The jumps make the criterion rough, so among equally good ends the earliest start's is kept.
    good = [at for at, value in enumerate(values) if value <= min(values) + RIVAL]
    lowest = windows[int(np.argmin(values))]
    near = [at for at in good if lowest.distance(windows[at].centre) < 1]
    window, value = windows[near[0]], values[near[0]]
    if two_steps and np.isfinite(value):
        variance = gmm.variance(window.centre, summaries)
        window, value = settle(gmm, summaries, window, standardiser(variance))
    if largest_jump(gmm, summaries, window) > LARGEST_JUMP:
        return Placed(window, TIED, [])
    if not np.isfinite(value):
        return Placed(window, LOST, [])
    if len(near) == len(good):
        return Placed(window, None, [])
    rival = windows[next(at for at in good if at not in near)].centre
    text = (
        f"Another optimum fits about equally well, with the parameters {rival.round(4).tolist()}. "
        "The standard errors describe only the lowest one."
    )
    return Placed(window, None, [IdentificationWarning(text, use=Use.WITH_RIVAL)])
