"""A sum of blocks, before it meets any periods."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxpanel.errors import ModelError
from jaxpanel.options import check_choice, check_count
from jaxpanel.structures import nodes
from jaxpanel.structures.calendar import Cohorts, Periods, make_calendar, read_periods, waves_of
from jaxpanel.structures.process import Process, check_distinct


def check_name(name: object) -> str:
    """Refuse a name that would not read as the first part of a parameter's."""
    if not (isinstance(name, str) and name.isidentifier()) or name == "total":
        raise ModelError(f'name must be one word other than "total", not {name!r}.')
    return name


class Structure:
    """A block, or a sum of independent ones. Every method returns a new structure.

    Examples
    --------
    >>> from jaxpanel import structures as st
    >>> lasting = (st.permanent() + st.random_walk()).with_loadings()
    >>> lasting + st.arma(1, 1).by_period()
    (permanent + walk).with_loadings('period') + arma.by_period()
    """

    def __init__(
        self, node: nodes.Node, blocks: tuple[str, ...], text: str, terms: int = 1
    ) -> None:
        check_distinct(blocks)
        self._node, self._blocks, self._text, self._terms = node, blocks, text, terms

    def __add__(self, other: "Structure") -> "Structure":
        if not isinstance(other, Structure):
            raise ModelError(f"Only blocks add up, such as permanent() + noise(), not {other!r}.")
        node = nodes.Sum((self._node, other._node))
        return Structure(node, self._blocks + other._blocks, f"{self} + {other}", 2)

    def _wrapped(self, node: nodes.Node, call: str) -> "Structure":
        text = f"({self})" if self._terms > 1 else self
        return Structure(node, self._blocks, f"{text}.{call}")

    def with_loadings(self, by: str = "period", *, name: str | None = None) -> "Structure":
        """Multiply by a nonnegative loading for each "period" or "group". The first is one.

        The blocks of a sum share the loadings, which take `name` or else the first block's.
        """
        check_choice("by", by, ("period", "group"))
        stem = self._blocks[0] if name is None else check_name(name)
        key = f"{stem}.loading" if by == "period" else f"{stem}.group_loading"
        return self._wrapped(nodes.Loaded(self._node, key, by), f"with_loadings({by!r})")

    def by_period(self, same: Mapping[Any, Any] | None = None) -> "Structure":
        """Give the shocks a variance for each period. ``same={1987: 1986}`` ties two of them.

        A period without a wave shares the variance of the next wave.
        """
        if not isinstance(same, Mapping | None):
            raise ModelError(f"same must be a dict such as {{1987: 1986}}, not {same!r}.")
        same = dict(same or {})
        if chained := [period for period in same.values() if period in same]:
            raise ModelError(f"{chained[0]} is on both sides of same. Tie all to one period.")
        return self._wrapped(nodes.ByPeriod(self._node, same), f"by_period({same or ''})")

    def by_group(self, *parameters: str) -> "Structure":
        """Let these parameters, such as "variance" or "arma.ar", or else all, differ by group."""
        if not all(isinstance(name, str) for name in parameters):
            raise ModelError('by_group takes names of parameters, as in by_group("ar", "ma").')
        call = f"by_group({', '.join(map(repr, parameters))})"
        return self._wrapped(nodes.ByGroup(self._node, parameters), call)

    def with_ages(self, ages: nodes.Ages) -> "Structure":
        """Count growth, random walks and free starts from age zero, not from the first period.

        `ages` is the age in the first period, counted in periods: a number, a dict by group, or a
        function of the group's value, which is its code if the column has value labels. It is
        negative for a cohort that enters later.
        """
        ages = dict(ages.items()) if hasattr(ages, "items") else ages
        return self._wrapped(nodes.Aged(self._node, ages), "with_ages(...)")

    def differenced(self, spans: int | Sequence[int] | None = None) -> "Structure":
        """The structure of ``y[t] - y[t-1]``, for data that are such differences.

        Uneven waves need `spans`: the number of periods that each difference spans. It is one
        number, or one for each wave in the order of time.
        """
        if spans is None:
            return self._wrapped(nodes.Differenced(self._node, None), "differenced()")
        counts = tuple(check_count("spans", span) for span in np.ravel(spans).tolist())
        return self._wrapped(nodes.Differenced(self._node, counts), f"differenced({spans})")

    def over(self, periods: Periods, groups: Cohorts = None) -> Process:
        """Fix the periods and the groups, which `fit_covariance` takes from the data.

        `periods` is their number, or their labels, which give their times as a table's columns do.
        The matrices follow the order of those labels. `groups` lists the groups' labels, or maps
        each to the periods in which it is seen.
        """
        labels = read_periods(periods)
        waves = waves_of(labels, self._node.timed)
        return Process(self._node, make_calendar(labels, waves.offsets, groups), waves)

    def __repr__(self) -> str:
        return self._text


def node_of(structure: Structure) -> nodes.Node:
    """What the package reads of a structure."""
    return structure._node  # noqa: SLF001
