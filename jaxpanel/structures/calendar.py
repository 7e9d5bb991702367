"""The periods and the groups that a structure covers."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.timeline import period_name
from jaxpanel.data.waves import Waves, read_waves
from jaxpanel.errors import DataError, ModelError, listing, not_among
from jaxpanel.options import check_count

Periods = int | Iterable[Any]
Cohorts = Iterable[Hashable] | Mapping[Any, Iterable[Any]] | None


class Calendar(NamedTuple):
    """The periods that have a wave, in the order of time, and those in which each group is seen.

    Attributes
    ----------
    offsets
        How many periods each lies after the first. They skip those without a wave.
    groups
        Their labels, in the order of their numbers; None if all units are one group.
    ages
        Each group's age in the first period, if the user gave ages.
    covariance
        A rough covariance of the data, if there are any, for the blocks' guesses.
    codes
        The groups' values in the data, where their labels may be value labels.
    """

    periods: tuple[Any, ...]
    offsets: np.ndarray
    groups: tuple[Any, ...] | None
    seen: np.ndarray
    ages: tuple[int, ...] | None = None
    covariance: np.ndarray | None = None
    codes: tuple[Any, ...] | None = None

    @property
    def labels(self) -> list[str]:
        """The periods, as a parameter's name shows them."""
        return list(map(period_name, self.periods))

    def age(self, group: int) -> np.ndarray:
        """The group's age in each period. By default it is zero in the first."""
        return self.offsets + (self.ages[group] if self.ages else 0)

    def position(self, period: object) -> int:
        """That of a period, or an error."""
        if (label := period_name(period)) not in self.labels:
            raise ModelError(not_among(label, self.labels, "period"))
        return self.labels.index(label)

    def _period_at(self, offset: int) -> Any:
        """A label, also for a period that has no wave."""
        following = int(np.searchsorted(self.offsets, offset))
        distance = int(self.offsets[following] - offset)
        labels = self.labels
        if not distance:
            return self.periods[following]
        if len(labels) > 1 and all(label.isdecimal() for label in labels):
            step = (int(labels[1]) - int(labels[0])) // int(self.offsets[1])
            return str(int(labels[following]) - distance * step)
        return f"{distance} before {labels[following]}".removeprefix("1 ")

    def of_levels(self, spans: np.ndarray) -> tuple["Calendar", np.ndarray]:
        """The calendar behind differences over so many periods, and the matrix that takes them."""
        begins = self.offsets - spans
        offsets = np.union1d(begins, self.offsets)
        change = 1.0 * (self.offsets[:, None] == offsets) - (begins[:, None] == offsets)
        covariance = self.covariance
        if covariance is not None:
            nearest = np.searchsorted(self.offsets, offsets)
            covariance = covariance[np.ix_(nearest, nearest)]
        levels = Calendar(
            tuple(map(self._period_at, offsets)),
            offsets - offsets[0],
            self.groups,
            self.seen @ (change != 0),
            self.ages and tuple(age + int(offsets[0]) for age in self.ages),
            covariance,
            self.codes,
        )
        return levels, change


def waves_of(periods: Sequence[Any], timed: bool) -> Waves:
    """The labels' times. A structure that is not `timed` can do without them."""
    try:
        return read_waves(periods)
    except DataError:
        if timed:
            raise
        return Waves.in_order(len(periods))


def read_periods(periods: Periods) -> tuple[Any, ...]:
    """The labels, from themselves or from their number."""
    if not isinstance(periods, Iterable) or isinstance(periods, str):
        periods = range(1, check_count("periods", periods) + 1)
    periods = tuple(periods)
    if not periods or len(set(periods)) < len(periods):
        raise ModelError(f"periods must be distinct, and at least one, not [{listing(periods)}].")
    return periods


def make_calendar(periods: Sequence[Any], offsets: np.ndarray, groups: Cohorts) -> Calendar:
    """For periods in any order. See `Structure.over`."""
    periods = tuple(periods[at] for at in np.argsort(offsets))
    calendar = Calendar(periods, np.sort(offsets), None, np.ones((1, len(periods)), bool))
    if groups is None:
        return calendar
    if not isinstance(groups, Iterable) or isinstance(groups, str):
        raise ModelError(f"groups must list the groups' labels, such as [1950, 1960]: {groups!r}.")
    spans: Any = groups if isinstance(groups, Mapping) else dict.fromkeys(groups, periods)
    labels = tuple(sorted(spans))
    if isinstance(getattr(groups, "dtype", None), pd.CategoricalDtype):
        labels = tuple(pd.CategoricalIndex(groups).unique().sort_values())
    seen = np.zeros((len(labels), len(periods)), bool)
    for own, label in zip(seen, labels, strict=True):
        own[[calendar.position(period) for period in spans[label]]] = True
    if not labels or not seen.any(axis=1).all():
        raise ModelError("There must be a group, and each must be seen in some period.")
    return calendar._replace(groups=labels, seen=seen)
