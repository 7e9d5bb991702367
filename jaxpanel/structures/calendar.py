"""The periods and the groups that a structure covers."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.data.timeline import period_name
from jaxpanel.errors import ModelError, listing, not_among
from jaxpanel.options import check_count

Periods = int | Iterable[Any]
Cohorts = Iterable[Hashable] | Mapping[Any, Iterable[Any]] | None


class Calendar(NamedTuple):
    """Consecutive periods, and for each group those in which it is seen.

    Attributes
    ----------
    groups
        Their labels, in sorted order; None if all units are one group.
    ages
        Each group's age in the first period, if the user gave ages.
    covariance
        A rough covariance of the data, if there are any, for the blocks' guesses.
    """

    periods: tuple[Any, ...]
    groups: tuple[Any, ...] | None
    seen: np.ndarray
    ages: tuple[int, ...] | None = None
    covariance: np.ndarray | None = None

    @property
    def labels(self) -> list[str]:
        """The periods, as a parameter's name shows them."""
        return list(map(period_name, self.periods))

    def age(self, group: int) -> np.ndarray:
        """The group's age in each period. By default it is zero in the first."""
        return np.arange(len(self.periods)) + (self.ages[group] if self.ages else 0)

    def position(self, period: object) -> int:
        """That of a period, or an error."""
        if (label := period_name(period)) not in self.labels:
            raise ModelError(not_among(label, self.labels, "period"))
        return self.labels.index(label)

    def earlier(self) -> "Calendar":
        """The calendar of the levels behind first differences, which begins a period sooner."""
        labels = self.labels
        before = f"before {labels[0]}"
        if len(labels) > 1 and all(label.isdecimal() for label in labels[:2]):
            before = str(2 * int(labels[0]) - int(labels[1]))
        return Calendar(
            (before, *self.periods),
            self.groups,
            np.pad(self.seen, ((0, 0), (1, 0))) | np.pad(self.seen, ((0, 0), (0, 1))),
            self.ages and tuple(age - 1 for age in self.ages),
            None if self.covariance is None else np.pad(self.covariance, (1, 0), "edge"),
        )


def make_calendar(periods: Periods, groups: Cohorts) -> Calendar:
    """See `Structure.over`."""
    if not isinstance(periods, Iterable) or isinstance(periods, str):
        periods = range(1, check_count("periods", periods) + 1)
    periods = tuple(periods)
    if not periods or len(set(periods)) < len(periods):
        raise ModelError(f"periods must be distinct, and at least one, not [{listing(periods)}].")
    if groups is None:
        return Calendar(periods, None, np.ones((1, len(periods)), bool))
    if not isinstance(groups, Iterable) or isinstance(groups, str):
        raise ModelError(f"groups must list the groups' labels, such as [1950, 1960]: {groups!r}.")
    spans: Any = groups if isinstance(groups, Mapping) else dict.fromkeys(groups, periods)
    labels = tuple(sorted(spans))
    calendar = Calendar(periods, labels, np.zeros((len(labels), len(periods)), bool))
    for seen, label in zip(calendar.seen, labels, strict=True):
        seen[[calendar.position(period) for period in spans[label]]] = True
    if not labels or not calendar.seen.any(axis=1).all():
        raise ModelError("There must be a group, and each must be seen in some period.")
    return calendar
