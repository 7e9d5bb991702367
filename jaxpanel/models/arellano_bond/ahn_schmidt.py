"""The data behind the moments of Ahn and Schmidt (1995), for the residuals u in levels.

Serially uncorrelated errors give E[u(T) Δu(t)] = 0 before a unit's last period T. With one variance
too, E[ū Δu(t)] = 0 for every t, and E[y(t-2) Δu(t-1)] = E[y(t-1) Δu(t)], which is linear.
"""

import numpy as np

from jaxpanel.data.blocks import zero_filled
from jaxpanel.models.arellano_bond.stacking import Block, Presence
from jaxpanel.models.linear.instruments import Instruments

GROUP = "homoskedasticity"


def _earlier(values: np.ndarray) -> np.ndarray:
    """Each period holds the one before, and the first a zero."""
    return np.hstack([np.zeros_like(values[:, :1]), values[:, :-1]])


def _later(values: np.ndarray) -> np.ndarray:
    return _earlier(values[:, ::-1])[:, ::-1]


def changes_used(presence: Presence, block: Block) -> np.ndarray:
    """The periods whose first difference belongs to the sample."""
    complete = ~np.isnan(block.blank)
    if presence.form.transform == "difference":
        return block.used[:, : complete.shape[1]]
    return complete & _earlier(complete)


def paired_changes(presence: Presence, block: Block) -> np.ndarray:
    """The periods whose Δu enters a nonlinear moment."""
    changes = changes_used(presence, block)
    return changes & _later(changes) if presence.form.nonlinear == "uncorrelated" else changes


def multiplier(presence: Presence, block: Block) -> np.ndarray:
    """The variables whose residual multiplies each Δu: a unit's last, or their means."""
    rows = ~np.isnan(block.blank) & presence.in_subset(block.read)
    rows |= _later(changes_used(presence, block))
    if presence.form.nonlinear == "uncorrelated":
        rows &= rows[:, ::-1].cumsum(axis=1)[:, ::-1] == 1
    totals = np.where(rows[:, :, None], block.levels, 0.0).sum(axis=1)
    return totals / np.maximum(rows.sum(axis=1, keepdims=True), 1)


def add_linear(instruments: Instruments, presence: Presence, collapse: bool) -> None:
    """Add the linear moments of one variance. Each needs two equations in a row."""
    periods = len(instruments.periods)

    def source(block: Block) -> np.ndarray:
        outcome, used = _earlier(block.levels[:, :, 0]), block.used[:, :periods]
        if presence.form.transform == "orthogonal":
            # Undo the deviation's scale, so that each product has the errors' variance as its mean.
            left = np.maximum((~np.isnan(block.blank))[:, ::-1].cumsum(axis=1)[:, ::-1], 1)
            outcome = outcome * np.sqrt((left + 1) / left)
        outcome = zero_filled(outcome)
        return np.hstack([outcome * _later(used), -outcome * _earlier(used)])

    columns = {
        f"{GROUP}[{instruments.periods[t]}]": [(t - 1, t - 1), (t, periods + t)]
        for t in range(2, periods)
    }
    if collapse:
        # Over a run of equations the sum telescopes to its first and last term.
        columns = {GROUP: [entry for entries in columns.values() for entry in entries]}
    instruments.add(source, 2 * periods, GROUP, GROUP, columns)
