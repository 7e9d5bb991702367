"""A structure is a tree. Its leaves are blocks, and its other nodes add or transform them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from jaxpanel.errors import ModelError, listing, not_among
from jaxpanel.structures.calendar import Calendar
from jaxpanel.structures.parameters import GroupLoading, Parameter, PeriodLoading, ShockVariance

# Arrays by name, of NumPy or of JAX.
Arrays = dict[str, Any]
Ages = int | Mapping[Any, int] | Callable[[Any], int]


class Node(ABC):
    """Parameters, and the covariances that they imply."""

    @property
    def timed(self) -> bool:
        """Whether the covariances depend on the periods' order and distances."""
        return True

    @abstractmethod
    def parameters(self, calendar: Calendar) -> list[Parameter]:
        """In the order in which they are reported."""

    @abstractmethod
    def parts(self, cells: Arrays, calendar: Calendar, group: int) -> Arrays:
        """The covariance of each block, from the group's cells of each parameter."""


@dataclass(frozen=True)
class Block(Node):
    """One process, which is independent of the others."""

    name: str

    @abstractmethod
    def covariance(self, age: np.ndarray, *args: Any, **cells: Any) -> Any:
        """For a group that has these ages in the periods."""

    def parts(self, cells: Arrays, calendar: Calendar, group: int) -> Arrays:
        """The equation gets its own parameters, without the block's name."""
        keys = [parameter.key for parameter in self.parameters(calendar)]
        own = {key.removeprefix(f"{self.name}."): cells[key] for key in keys}
        return {self.name: self.covariance(calendar.age(group), **own)}

    def variance(self, calendar: Calendar, key: str = "variance", **options: Any) -> Parameter:
        """A parameter in the units of the covariance."""
        return Parameter(f"{self.name}.{key}", calendar, scales=self.name, **options)

    def shocks(self, calendar: Calendar, first_age: float = -np.inf) -> Parameter:
        """The variance of the block's shocks."""
        key = f"{self.name}.variance"
        return ShockVariance(key, calendar, scales=self.name, first_age=first_age)


@dataclass(frozen=True)
class Sum(Node):
    """Independent processes."""

    terms: tuple[Node, ...]

    @property
    def timed(self) -> bool:
        """If one of the terms is."""
        return any(term.timed for term in self.terms)

    def parameters(self, calendar: Calendar) -> list[Parameter]:
        """Those of all terms."""
        return [each for term in self.terms for each in term.parameters(calendar)]

    def parts(self, cells: Arrays, calendar: Calendar, group: int) -> Arrays:
        """Those of all terms."""
        return {k: v for term in self.terms for k, v in term.parts(cells, calendar, group).items()}


@dataclass(frozen=True)
class Wrapper(Node):
    """A node that changes something about another."""

    inner: Node

    @property
    def timed(self) -> bool:
        """If the inner node is."""
        return self.inner.timed

    def inside(self, calendar: Calendar) -> Calendar:
        """The calendar of the inner node."""
        return calendar

    def parameters(self, calendar: Calendar) -> list[Parameter]:
        """The inner node's."""
        return self.inner.parameters(self.inside(calendar))

    def parts(self, cells: Arrays, calendar: Calendar, group: int) -> Arrays:
        """The inner node's."""
        return self.inner.parts(cells, self.inside(calendar), group)


def _need_groups(calendar: Calendar, what: str) -> tuple[Any, ...]:
    if calendar.groups is None:
        raise ModelError(f"{what} needs groups. Give groups= to fit_covariance, or to over().")
    return calendar.groups


@dataclass(frozen=True)
class Differenced(Wrapper):
    """``y[t] - y[t - span]``, with one span or one for each period."""

    spans: tuple[int, ...] | None

    timed = True

    def _spans(self, calendar: Calendar) -> np.ndarray:
        gaps = np.diff(calendar.offsets)
        if self.spans is None and (gaps > 1).any():
            raise ModelError(
                f"The waves are uneven, so the difference in {calendar.labels[gaps.argmax() + 1]} "
                "may span one period or several. Give differenced(spans=1) for changes since the "
                f"period before, or one span for each wave, such as spans={[1, *gaps.tolist()]} "
                "for changes since the wave before."
            )
        if self.spans is not None and len(self.spans) not in (1, len(calendar.periods)):
            raise ModelError(
                f"spans takes one number, or one for each of {listing(calendar.labels, 12)}."
            )
        return np.array(self.spans or 1)

    def inside(self, calendar: Calendar) -> Calendar:
        """The levels also have the periods in which the differences begin."""
        return calendar.of_levels(self._spans(calendar))[0]

    def parts(self, cells: Arrays, calendar: Calendar, group: int) -> Arrays:
        """D Σ D'."""
        change = calendar.of_levels(self._spans(calendar))[1]
        levels = super().parts(cells, calendar, group)
        return {name: change @ part @ change.T for name, part in levels.items()}


@dataclass(frozen=True)
class Loaded(Wrapper):
    """``loading * y``, with a loading for each period or for each group."""

    key: str
    by: str

    def parameters(self, calendar: Calendar) -> list[Parameter]:
        """The loadings follow the inner node's parameters."""
        inner = super().parameters(calendar)
        if self.by == "group":
            _need_groups(calendar, 'with_loadings("group")')
            return [*inner, GroupLoading(self.key, calendar)]
        # Growth and random walks are zero at first, where a loading of one would fix no scale.
        active = []
        for group in range(len(calendar.seen)):
            cells = {each.key: each.spread(each.free(each.guesses[0]), group) for each in inner}
            active.append(np.diag(sum(super().parts(cells, calendar, group).values())) > 0)
        return [*inner, PeriodLoading(self.key, calendar, active=np.array(active))]

    def parts(self, cells: Arrays, calendar: Calendar, group: int) -> Arrays:
        """Each covariance times the loadings of its two periods."""
        loading, inner = cells[self.key], super().parts(cells, calendar, group)
        return {name: loading[:, None] * part * loading for name, part in inner.items()}


@dataclass(frozen=True)
class Aged(Wrapper):
    """Processes that began at each group's age zero."""

    ages: Ages

    def _age(self, label: Any, code: Any) -> int:
        age: Any = self.ages
        if isinstance(age, Mapping):
            if label not in age and code not in age:
                raise ModelError(f"with_ages() has no age for the group {label!r}.")
            age = age[code if code in age else label]
        elif callable(age):
            age = age(code)
        if not isinstance(age, Real) or not float(age).is_integer():
            raise ModelError(f"An age must be a whole number of periods, not {age!r}.")
        return int(float(age))

    def inside(self, calendar: Calendar) -> Calendar:
        """With the ages."""
        if isinstance(self.ages, Mapping) or callable(self.ages):
            _need_groups(calendar, "An age for each group")
        labels = calendar.groups or (None,)
        aged = calendar._replace(ages=tuple(map(self._age, labels, calendar.codes or labels)))
        for group, label in enumerate(labels):
            if (age := aged.age(group)[first := calendar.seen[group].argmax()]) < 0:
                who = "The units are" if calendar.groups is None else f"The group {label} is"
                raise ModelError(
                    f"{who} seen in {calendar.labels[first]}, at the age {age}. Count ages from "
                    "an earlier point, or leave out those periods."
                )
        return aged


@dataclass(frozen=True)
class ByPeriod(Wrapper):
    """Shocks with a variance for each period, but for those that are the `same` as another's."""

    same: Mapping[Any, Any]

    def parameters(self, calendar: Calendar) -> list[Parameter]:
        """The inner node's, with more cells."""
        inner = super().parameters(calendar)
        if not any(isinstance(each, ShockVariance) for each in inner):
            raise ModelError(
                f"{inner[0].scales} has no shocks whose variance could differ by period. Use "
                "with_loadings() to let its size change."
            )
        return [
            replace(each, by_period=self.same) if isinstance(each, ShockVariance) else each
            for each in inner
        ]


@dataclass(frozen=True)
class ByGroup(Wrapper):
    """The `chosen` parameters, or else all, differ by group."""

    chosen: tuple[str, ...]

    def parameters(self, calendar: Calendar) -> list[Parameter]:
        """The inner node's, with more cells."""
        _need_groups(calendar, "by_group()")
        inner = super().parameters(calendar)
        spellings = [{each.key, *each.key.split(".")} for each in inner]
        for name in self.chosen:
            if not any(name in own for own in spellings):
                raise ModelError(not_among(name, [each.key for each in inner], "parameter"))
        return [
            replace(each, by_group=True) if not self.chosen or own & {*self.chosen} else each
            for each, own in zip(inner, spellings, strict=True)
        ]
