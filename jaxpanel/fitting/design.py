"""A formula's arrays, mask and labels, for a user's own estimator."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxpanel.data.design import FormulaRows, read_formula
from jaxpanel.data.tables import Units
from jaxpanel.data.usage import has_all
from jaxpanel.errors import ModelError, listing, warn
from jaxpanel.fitting.diagnostics import reading_warnings
from jaxpanel.fitting.estimator import with_options
from jaxpanel.fitting.running import opened
from jaxpanel.options import Options

KEYS = ("y", "x", "mask")


def _span(rows: FormulaRows) -> slice:
    """From the first period that has a complete row to the last."""
    used = np.flatnonzero(rows.usage.periods)
    return slice(used[0], used[-1] + 1)


def formula_units(rows: FormulaRows) -> Units:
    """Each unit as the dict that a user's function gets."""
    span = _span(rows)

    def arrays(values: np.ndarray) -> dict[str, np.ndarray]:
        mask = has_all(values[:, span])
        filled = np.where(mask[:, :, None], values[:, span], 0.0)
        first = len(rows.design.names)
        unit = {"y": filled[:, :, 0], "x": filled[:, :, 1:first], "mask": mask}
        if rows.design.intercept:
            unit["x"] = np.dstack([unit["x"], mask])
        for key, labels in rows.terms.items():
            unit[key] = filled[:, :, first : first + len(labels)]
            first += len(labels)
        return unit

    width = len(rows.design.names) + sum(map(len, rows.terms.values()))
    blank = arrays(np.zeros((1, len(rows.usage.periods), width)))
    example = {key: values[0] for key, values in blank.items()}
    return Units(rows.units.map(arrays), example, rows.usage)


class DesignMatrices:
    """What `design` returns. The arrays are zero wherever `mask` is false.

    The units and periods are those that have a complete row, and any periods between those.
    """

    def __init__(self, rows: FormulaRows) -> None:
        self._rows = rows

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        """All arrays by their keys: "y", "x", "mask" and those of any further terms."""
        blocks = list(formula_units(self._rows).columns)
        return {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}

    @property
    def y(self) -> np.ndarray:
        """The outcome, (units, periods)."""
        return self.arrays["y"]

    @property
    def x(self) -> np.ndarray:
        """The regressors, (units, periods, labels)."""
        return self.arrays["x"]

    @property
    def mask(self) -> np.ndarray:
        """Which of the (units, periods) have every value."""
        return self.arrays["mask"]

    @property
    def outcome(self) -> str:
        """The label of `y`."""
        return self._rows.design.names[0]

    @property
    def labels(self) -> list[str]:
        """Those of the regressors. "Intercept" is the last, unless the formula has ``- 1``."""
        design = self._rows.design
        return [*design.names[1:], *["Intercept"] * design.intercept]

    @property
    def terms(self) -> dict[str, list[str]]:
        """The labels of the further terms' columns, by key."""
        return {key: list(labels) for key, labels in self._rows.terms.items()}

    @property
    def units(self) -> pd.Index:
        """The units' ids."""
        return self._rows.usage.ids

    @property
    def periods(self) -> list[str] | None:
        """The periods' names. A table of independent rows has None, and arrays with one period."""
        if self._rows.periods is None:
            return None
        return list(self._rows.periods[_span(self._rows)])

    def __repr__(self) -> str:
        return f"DesignMatrices({self.outcome} on {listing(self.labels)}; {len(self.units)} units)"


def check_terms(terms: object) -> None:
    """Refuse anything but expressions by key."""
    if terms is None:
        return
    if not isinstance(terms, Mapping):
        raise ModelError(f'terms must be a dict such as {{"z": "L(y, 2) + w"}}, not {terms!r}.')
    for key in terms:
        if not isinstance(key, str) or key in KEYS:
            raise ModelError(f"A key of terms must be text other than {listing(KEYS)}: {key!r}.")


@with_options("subset")
def design(
    formula: str, panel: Any, *, terms: Mapping[str, str] | None = None, **options: Unpack[Options]
) -> DesignMatrices:
    """Evaluate a formula, as `fit` does for a `Model`.

    Parameters
    ----------
    formula
        Such as ``"y ~ L(y) + x + C(year)"``.
    panel
        A `Panel`, a table of independent rows, or files from `scan_parquet` that fit in memory.
    terms
        Further columns by key, such as instruments: ``{"z": "L(y, 2) + w"}``. Each is the right
        side of a formula without an intercept, and gives an array (units, periods, columns). A row
        that lacks one of them is not used.

    Examples
    --------
    >>> import jaxpanel as jp
    >>> panel = jp.simulate.AutoregressiveDesign(n_units=1000, n_periods=6)(seed=0)
    >>> design = jp.design("y ~ L(y) + x", panel)
    >>> design.labels, design.x.shape
    (['L1.y', 'x', 'Intercept'], (1000, 5, 3))
    """
    check_terms(terms)
    with opened(panel, [formula, terms, options["subset"]], only_named=True) as readable:
        rows = read_formula(formula, readable, options, cross_section=True, terms=terms)
        matrices = DesignMatrices(rows)
        matrices.arrays  # noqa: B018  Files can be read only while they are open.
    for alert in reading_warnings(rows.usage):
        warn(alert)
    return matrices
