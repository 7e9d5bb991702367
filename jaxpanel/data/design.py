"""The rows in which a formula has all of its values."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.data.blocks import Blocks
from jaxpanel.data.formulas.formula import Design, Values, evaluate_formula
from jaxpanel.data.grid import Grid
from jaxpanel.data.levels import without_absent_levels
from jaxpanel.data.reading import read_variables
from jaxpanel.data.usage import Usage, has_all, select_units
from jaxpanel.options import Options


class FormulaRows(NamedTuple):
    """The `units` are (units, periods, the design's names), with NaN where a value is missing.

    A cross-section has no `periods` and no `time` column.
    """

    design: Design
    units: Blocks[np.ndarray]
    usage: Usage
    periods: tuple[str, ...] | None
    time: Hashable


def read_formula(
    formula: str, data: Any, options: Options, effects: bool = False, cross_section: bool = False
) -> FormulaRows:
    """Keep the units that have a complete row.

    `effects` is as in `evaluate_formula`, and `cross_section` as in `read_variables`.
    """

    def read(grid: Grid) -> tuple[tuple[Design, Hashable], Values]:
        design, values = evaluate_formula(formula, grid, effects)
        time = None if grid.periods is None else grid.panel.time
        return (design, time), values

    (design, time), reading = read_variables(data, read, options, cross_section)
    design, reading = without_absent_levels(design, reading, used=lambda c: has_all(c.values))
    units, usage = select_units(reading, {"a variable or a lag is missing": has_all})
    return FormulaRows(design, units, usage, reading.periods, time)
