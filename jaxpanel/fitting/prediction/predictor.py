"""Evaluate a fit's formula again when the user asks, on its own rows or on other data."""

from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.blocks import over_processes, select, side_by_side
from jaxpanel.data.formulas.coding import Coding
from jaxpanel.data.formulas.formula import Values, evaluate_outcome, evaluate_regressors
from jaxpanel.data.grid import Grid
from jaxpanel.data.statistics import Covariance, merge
from jaxpanel.data.usage import Usage, has_all
from jaxpanel.errors import DataError, DataWarning, ModelError, Use, listing, warn
from jaxpanel.fitting.prediction.coefficients import (
    Coefficients,
    Equation,
    by_label,
    check_identified,
)
from jaxpanel.fitting.prediction.source import Source
from jaxpanel.fitting.prediction.support import Relation, check_dates, relations
from jaxpanel.results.estimates import Estimates

NO_FORMULA = "Residuals and predictions are defined for the estimators that take a formula."


class Learnt(NamedTuple):
    """How the fit read its formula. `effects` is as in `evaluate_formula`."""

    effects: bool
    spec: Any
    names: list[str]
    periods: pd.Index | None
    coefficients: Coefficients


class Support(NamedTuple):
    """The periods that the fit has coefficients for, or None for any; and its exact relations."""

    periods: set[str] | None
    relations: list[Relation]


def _named(values: Values) -> dict[str, np.ndarray]:
    return {variable.name: each for variable, each in values.items()}


def _stacked(regressors: dict[str, np.ndarray], grid: Grid) -> np.ndarray:
    """(units, periods, regressors), also if there are none."""
    return side_by_side(list(regressors.values())) if regressors else np.zeros((*grid.shape, 0))


def _series(parts: Iterable[tuple[Grid, np.ndarray, np.ndarray]], name: str) -> pd.Series:
    """From each grid with its values and a mask of the cells to keep."""
    ids, units, periods, numbers, start = [], [], [], [], 0
    for grid, values, kept in parts:
        unit, period = np.nonzero(kept)
        ids.append(grid.roster(None).ids)
        units.append(start + unit)
        periods.append(period)
        numbers.append(values[kept])
        start += len(kept)
    every, codes = ids[0].append(ids[1:]), [np.concatenate(units), np.concatenate(periods)]
    if grid.periods is None:
        return pd.Series(np.concatenate(numbers), every[codes[0]], name=name)
    keys = [grid.panel.unit, grid.panel.time]
    codes[1] += grid.window.start
    index = pd.MultiIndex([every, grid.panel.periods], codes, names=keys).remove_unused_levels()
    return pd.Series(np.concatenate(numbers), index, name=name)


@dataclass(frozen=True, eq=False)
class FormulaPredictor:
    """`estimate` makes one, and `run` adds the `source` if there is a formula.

    `time_effects` is whether the call asked for them.
    """

    usage: Usage
    estimates: Estimates
    primary: tuple[int, ...]
    equation: Equation
    source: Source | None = None
    time_effects: bool = False

    @property
    def _source(self) -> Source:
        if self.source is None:
            raise ModelError(NO_FORMULA)
        return self.source

    def _own_grids(self) -> Generator[tuple[Grid, np.ndarray]]:
        """The fit's data, with the cells that it used."""
        rows = self.usage.rows()
        rows = np.vstack([rows, np.zeros_like(rows[:1])])
        for grid in self._source.grids():
            grid.narrow(range(self.usage.skipped, self.usage.skipped + rows.shape[1]))
            if (ids := grid.roster(None).ids).is_unique:
                used = rows[self.usage.ids.get_indexer(ids)]
            elif len(used := np.vstack([each.mask() for each in self.usage.cells])) != len(ids):
                raise DataError(
                    "The table's index repeats labels. Fit frame.reset_index() instead."
                )
            grid.ignore(~grid.rows_of(used))
            yield grid, used

    def _regressors(self, grid: Grid, effects: bool, coding: Coding) -> Values:
        return evaluate_regressors(self._source.formula, grid, effects, coding)

    def _learn(self, grid: Grid) -> Learnt:
        estimates, primary = self.estimates, list(self.primary)
        params = pd.Series(estimates.values, estimates.names).iloc[primary]
        labels = set(estimates.names)
        options = []
        # Without an intercept, a category keeps all levels in some models. The labels tell.
        for effects in (True, False):
            names = list(_named(self._regressors(grid, effects, coding := Coding())))
            options.append((effects, coding.spec, names))
            if "Intercept" in labels or labels <= set(names):
                break
        effects, spec, names = max(options, key=lambda each: len(labels & set(each[2])))
        if self.equation.by_period:
            check_identified(estimates, params.index)
            coefficients = self.equation.by_period(params)
        else:
            coefficients = by_label(estimates, names, grid)
        if self.time_effects and coefficients.intercepts.empty and self.usage.periods.sum() > 1:
            raise ModelError("This fit has no estimates of its time effects, so no residuals.")
        periods = None if grid.periods is None else grid.panel.periods
        return Learnt(effects, spec, names, periods, coefficients)

    @cached_property
    def _learnt(self) -> Learnt:
        with closing(self._own_grids()) as grids:
            return self._learn(next(grids)[0])

    def _own(self) -> Iterator[tuple[Grid, dict[str, np.ndarray], np.ndarray]]:
        effects = self._learnt.effects
        for grid, used in self._own_grids():
            yield grid, _named(self._regressors(grid, effects, Coding())), used

    @cached_property
    def _support(self) -> Support:
        names, coefficients = self._learnt.names, self._learnt.coefficients
        estimated, sums = list(coefficients.slopes), []
        timed = self.time_effects or not coefficients.intercepts.empty
        if len(estimated) == len(names) and not timed:
            return Support(None, [])
        for grid, regressors, used in self._own():
            if self.equation.differenced:
                used = used | np.roll(used, -1, axis=1)
            complete = used & has_all(values := _stacked(regressors, grid))
            sums.append((complete.any(axis=0), Covariance.of(select(values, complete))))
        explained, moments = over_processes(reduce(merge, sums))
        periods = set(coefficients.intercepts.index)
        if timed and coefficients.common is not None:
            # The base period has no estimate of its own.
            periods |= set(np.array(grid.period_names)[explained].tolist())
        return Support(periods or None, relations(moments, names, estimated))

    def levels(self) -> dict[str, list[str]]:
        """The levels of each category that occur in the fit's rows, in their order."""
        if self.source is None:
            return {}
        order: dict[str, list[Any]] = {}
        seen: dict[str, set[Any]] = {}
        for grid, used in self._own_grids():
            if self.equation.differenced:
                used = used | np.roll(used, -1, axis=1)
            self._regressors(grid, True, coding := Coding())
            rows = grid.rows_of(used)
            for name, (values, levels) in coding.factors.items():
                order[name] = levels
                seen.setdefault(name, set()).update(values[rows].dropna().unique())
        return {name: [str(x) for x in own if x in seen[name]] for name, own in order.items()}

    def _predictions(self, regressors: dict[str, np.ndarray], grid: Grid) -> np.ndarray:
        index = self._learnt.coefficients.apply(regressors, grid)
        if self.equation.link is None:
            return index
        return self.equation.link(self.estimates, index)

    def residuals(self) -> pd.Series:
        """See `Fit.residuals`."""
        formula = self._source.formula
        parts = (
            (grid, evaluate_outcome(formula, grid) - self._predictions(regressors, grid), used)
            for grid, regressors, used in self._own()
        )
        return _series(parts, "residual")

    def _other(self, grid: Grid, doubts: Counter[str]) -> tuple[Grid, np.ndarray, np.ndarray]:
        """The predictions in other data. `doubts` counts the rows without one, by reason."""
        learnt, (periods, exact) = self._learnt, self._support
        if periods and grid.periods is None:
            raise DataError(
                "The fit has an effect for each period, so it predicts for a panel: "
                'jp.Panel(frame, unit="firm", time="year").'
            )
        values = self._regressors(grid, learnt.effects, coding := Coding(learnt.spec))
        if changed := set(regressors := _named(values)) - set(learnt.names):
            raise DataError(
                f"{listing(sorted(changed))} is not among the fit's regressors. A column holds "
                "numbers in one of the two tables, and categories in the other."
            )
        if learnt.periods is not None and grid.periods is not None:
            check_dates(values, learnt.periods, grid)
        faults = {
            f"{name} has a level that the fit did not see": grid.spread(rows, False)
            for name, rows in coding.unseen.items()
        }
        if periods:
            faults["the fit has no effect for the period"] = ~np.isin(grid.period_names, [*periods])
        for each in exact:
            reason = f"{each.name} was dropped as collinear, and is not collinear there"
            faults[reason] = each.broken(regressors)
        kept = grid.has_row & has_all(_stacked(regressors, grid))
        known = kept.copy()
        for reason, cells in faults.items():
            doubts[reason] += int((known & cells).sum())
            known &= ~cells
        return grid, np.where(known, self._predictions(regressors, grid), np.nan), kept

    def predict(self, data: Any) -> pd.Series:
        """See `Fit.predict`."""
        if data is None:
            own = ((grid, self._predictions(x, grid), used) for grid, x, used in self._own())
            return _series(own, "prediction")
        doubts, grids = Counter[str](), Source(data, self._source.formula).grids()
        found = _series((self._other(grid, doubts) for grid in grids), "prediction")
        for reason, count in (+doubts).items():
            warn(DataWarning(f"The prediction is NaN in {count} rows: {reason}.", use=Use.ALL))
        return found
