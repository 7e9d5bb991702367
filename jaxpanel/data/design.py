"""The rows in which a formula has all of its values."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.data.blocks import Blocks
from jaxpanel.data.formulas.formula import Design, evaluate_formula, evaluate_terms
from jaxpanel.data.grid import Grid
from jaxpanel.data.levels import without_absent_levels
from jaxpanel.data.reading import Reading, read_variables
from jaxpanel.data.usage import Usage, has_all, select_units
from jaxpanel.options import Options


class FormulaRows(NamedTuple):
    """The `units` are (units, periods, the design's names), with NaN where a value is missing.

    The columns of any further `terms` follow, whose labels are listed by key. A cross-section has
    no `periods` and no `time` column. The `reading` still has every unit.
    """

    design: Design
    units: Blocks[np.ndarray]
    usage: Usage
    periods: tuple[str, ...] | None
    time: Hashable
    terms: dict[str, list[str]]
    reading: Reading


def read_formula(
    formula: str,
    data: Any,
    options: Options,
    effects: bool = False,
    cross_section: bool = False,
    terms: Mapping[str, str] | None = None,
) -> FormulaRows:
    """Keep the units that have a complete row.

    `effects` is as in `evaluate_formula`, and `cross_section` as in `read_variables`.
    """
    labels: dict[str, list[str]] = {}

    def read(grid: Grid) -> tuple[tuple[Design, Hashable], dict[Any, np.ndarray]]:
        design, own = evaluate_formula(formula, grid, effects)
        values: dict[Any, np.ndarray] = dict(own)
        for key, text in (terms or {}).items():
            columns = evaluate_terms(text, grid)
            labels[key] = [variable.name for variable in columns]
            values |= {(key, variable): column for variable, column in columns.items()}
        time = None if grid.periods is None else grid.panel.time
        return (design, time), values

    (design, time), reading = read_variables(data, read, options, cross_section)
    design, reading = without_absent_levels(design, reading, used=lambda c: has_all(c.values))
    units, usage = select_units(reading, {"a variable or a lag is missing": has_all})
    return FormulaRows(design, units, usage, reading.periods, time, labels, reading)
