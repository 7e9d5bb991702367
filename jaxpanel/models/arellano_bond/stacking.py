"""From a block of units' variables to their values in each equation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpanel.data.blocks import zero_filled
from jaxpanel.data.usage import has_all
from jaxpanel.models.arellano_bond.transforms import TRANSFORMS
from jaxpanel.options import check_choice


@dataclass(frozen=True)
class Form:
    """The options that shape the equations."""

    system: bool
    transform: str
    collapse: bool
    time_effects: bool | str

    def __post_init__(self) -> None:
        check_choice("system", self.system, (False, True))
        check_choice("transform", self.transform, list(TRANSFORMS))
        check_choice("collapse", self.collapse, (False, True))
        check_choice("time_effects", self.time_effects, (False, True, "level")[: 2 + self.system])

    def stack(self, values: np.ndarray, side: str = "both") -> np.ndarray:
        """Values in levels as values in each equation, NaN where the equation is unused."""
        transformed = TRANSFORMS[self.transform](values)
        if not self.system:
            return transformed
        parts = transformed * (side != "level"), values * (side != "transformed")
        return np.concatenate(parts, axis=1)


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


@dataclass(frozen=True, eq=False)
class Stacker:
    """Makes a `Block`. Its first `own` variables are the formula's, and the `fixed` terms follow.

    Of the variables that were read, a complete period has the first few, which have `means` to
    subtract: the formula's, and then the standard instruments.
    """

    form: Form
    own: int
    means: np.ndarray
    fixed: list[np.ndarray]

    def __call__(self, read: np.ndarray) -> Block:
        """From the variables (units, periods, variables)."""
        blank, own = blanks(has_all(read[:, :, : len(self.means)])), self.own
        levels = np.empty((*blank.shape, own + len(self.fixed)), order="F")
        np.add(read[:, :, :own], blank[:, :, None], out=levels[:, :, :own])
        if self.means.any():
            levels[:, :, :own] -= self.means[:own]
        for at, term in enumerate(self.fixed, own):
            np.add(blank, term, out=levels[:, :, at])
        values = self.form.stack(levels)
        used = ~np.isnan(values[:, :, 0])
        return Block(read, blank, levels, zero_filled(values), used)

    def fixed_source(self, column: int, in_levels: bool, block: Block) -> np.ndarray:
        """A fixed term as an instrument, perhaps for the equations in levels alone."""
        if in_levels:
            return self.form.stack(block.levels[:, :, column], "level")
        return block.values[:, :, column]

    def standard_source(self, at: int, side: str, block: Block) -> np.ndarray:
        """A variable that was read, as a standard instrument."""
        return self.form.stack(block.read[:, :, at] - self.means[at] + block.blank, side)


def lagged_source(at: int, origins: np.ndarray | None, block: Block) -> np.ndarray:
    """A variable that was read, less any origin for each period."""
    return block.read[:, :, at] if origins is None else block.read[:, :, at] - origins
