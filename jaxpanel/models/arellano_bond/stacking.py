"""From a block of units' variables to their values in each equation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpanel.data.blocks import zero_filled
from jaxpanel.data.usage import has_all
from jaxpanel.models.arellano_bond.specification import Form
from jaxpanel.models.arellano_bond.transforms import TRANSFORMS


class Block(NamedTuple):
    """Some units' variables as they were read, in levels, and in the equations that they have.

    `blank` is zero in the complete periods and NaN in the others, as `levels` is.
    """

    read: np.ndarray
    blank: np.ndarray
    levels: np.ndarray
    values: np.ndarray
    used: np.ndarray


def blanks(complete: np.ndarray) -> np.ndarray:
    """Zero where a period is complete, and NaN elsewhere."""
    return np.where(complete, 0.0, np.nan)


@dataclass(frozen=True)
class Presence:
    """Which of the variables that were read an equation needs, by their positions.

    Attributes
    ----------
    needed
        Those of every period that enters: the formula's, and transformed standard instruments.
    untransformed
        Instruments that a transformed equation needs in its own period alone.
    chosen
        The mark of the subset, if there is one.
    """

    form: Form
    needed: slice | list[int]
    untransformed: list[int]
    chosen: int | None

    def in_subset(self, read: np.ndarray) -> np.ndarray:
        """The rows to explain."""
        if self.chosen is None:
            return np.ones(read.shape[:2], bool, order="F")
        return ~np.isnan(read[:, :, self.chosen])

    def complete(self, read: np.ndarray, _: object = None) -> np.ndarray:
        """The periods that may enter. A difference reaches back out of a subset, as a lag does."""
        complete = has_all(read[:, :, self.needed])
        if self.chosen is None or self.form.transform == "difference":
            return complete
        return complete & self.in_subset(read)

    def transformed(self, read: np.ndarray) -> np.ndarray:
        """Where the complete periods give a transformed equation, at that equation's date."""
        return ~np.isnan(TRANSFORMS[self.form.transform](blanks(self.complete(read))))

    def instrumented(self, read: np.ndarray) -> np.ndarray:
        """Where the untransformed instruments are present."""
        return has_all(read[:, :, self.untransformed])

    def allowed(self, read: np.ndarray) -> np.ndarray | None:
        """The equations that the subset and those instruments leave, or None for all."""
        if self.chosen is None and not self.untransformed:
            return None
        chosen, transformed = self.in_subset(read), self.instrumented(read)
        if self.form.transform == "difference":
            transformed &= chosen
        return np.hstack([transformed, chosen]) if self.form.system else transformed


@dataclass(frozen=True, eq=False)
class Stacker:
    """Makes a `Block`. Its first `own` variables are the formula's, and the `fixed` terms follow.

    `means` has a number to subtract from each variable that was read.
    """

    presence: Presence
    own: int
    means: np.ndarray
    fixed: list[np.ndarray]

    def __call__(self, read: np.ndarray) -> Block:
        """From the variables (units, periods, variables)."""
        blank, own = blanks(self.presence.complete(read)), self.own
        levels = np.empty((*blank.shape, own + len(self.fixed)), order="F")
        np.add(read[:, :, :own], blank[:, :, None], out=levels[:, :, :own])
        if self.means.any():
            levels[:, :, :own] -= self.means[:own]
        for at, term in enumerate(self.fixed, own):
            np.add(blank, term, out=levels[:, :, at])
        values = self.presence.form.stack(levels)
        if (allowed := self.presence.allowed(read)) is not None:
            values[~allowed] = np.nan
        used = ~np.isnan(values[:, :, 0])
        return Block(read, blank, levels, zero_filled(values), used)

    def fixed_source(self, column: int, in_levels: bool, block: Block) -> np.ndarray:
        """A fixed term as an instrument, perhaps for the equations in levels alone."""
        if in_levels:
            return self.presence.form.stack(block.levels[:, :, column], "level")
        return block.values[:, :, column]

    def standard_source(self, at: int, side: str, block: Block) -> np.ndarray:
        """A variable that was read, as a standard instrument."""
        values = block.read[:, :, at]
        if side != "untransformed":
            values = values - self.means[at] + block.blank
        return self.presence.form.stack(values, side)


def lagged_source(at: int, origins: np.ndarray | None, block: Block) -> np.ndarray:
    """A variable that was read, less any origin for each period."""
    return block.read[:, :, at] if origins is None else block.read[:, :, at] - origins
