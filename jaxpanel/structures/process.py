"""A structure over given periods and groups: a pure function of its parameters."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxpanel.data.panel import Panel
from jaxpanel.data.waves import Waves
from jaxpanel.errors import DataError, ModelError, listing
from jaxpanel.options import check_count
from jaxpanel.runtime.arrays import namespace
from jaxpanel.structures.calendar import Calendar
from jaxpanel.structures.nodes import Arrays, Node
from jaxpanel.structures.parameters import Parameter
from jaxpanel.structures.simulation import Design, is_covariance
from jaxpanel.structures.starts import best_guess, pooled


def check_distinct(names: Iterable[str]) -> None:
    """Refuse a name that is used twice."""
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ModelError(f"{twice[0]!r} occurs twice in the structure. Give one another name=.")


def _read(parameter: Parameter, params: Any) -> Any:
    """The free values, which are given under the parameter's key or under their own names."""
    key, names = parameter.key, parameter.names
    if key in params:
        values = params[key]
    elif lacking := [name for name in names if name not in params]:
        raise ModelError(f"The parameters lack {listing(lacking)}.")
    else:
        values = [params[name] for name in names]
    values = namespace(values).asarray(values, float)
    if values.shape not in ((), (len(names),)):
        raise ModelError(
            f"{key} has shape {values.shape}, but takes one number, or one for each of "
            f"{listing(names)}."
        )
    return values


class Process:
    """What `Structure.over` returns. ``process(params, group)`` is the covariance matrix.

    `params` maps a key such as ``"noise.variance"`` to a number or an array. It may instead have
    the single `names`, as ``fit.params`` does. Groups are numbered from zero in sorted order,
    which for a `pandas.Categorical` is that of its categories.

    Examples
    --------
    >>> from jaxpanel import structures as st
    >>> process = (st.permanent() + st.noise().by_period()).over([1990, 1991])
    >>> process.names
    ('permanent.variance', 'noise.variance[1990]', 'noise.variance[1991]')
    >>> process({"permanent.variance": 1.0, "noise.variance": [2.0, 3.0]})
    array([[3., 1.],
           [1., 4.]])
    """

    def __init__(self, node: Node, calendar: Calendar, waves: Waves) -> None:
        self._node, self._calendar = node, calendar
        self._waves = waves
        self._parameters = node.parameters(calendar)
        check_distinct(each.key for each in self._parameters)

    @property
    def names(self) -> tuple[str, ...]:
        """The labels of the free parameters, as a fit shows them."""
        return tuple(name for each in self._parameters for name in each.names)

    @property
    def bounds(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The lower and the upper bounds, by key."""
        free = (each for each in self._parameters if each.names)
        return {each.key: (each.free(each.lower), each.free(each.upper)) for each in free}

    def _parts_by_time(self, params: Any, group: int | None) -> Arrays:
        count = len(self._calendar.seen)
        if (group := 0 if group is None and count == 1 else group) not in range(count):
            raise ModelError(f"group must be a number from 0 to {count - 1}, not {group!r}.")
        assert group is not None
        cells = {each.key: each.spread(_read(each, params), group) for each in self._parameters}
        return self._node.parts(cells, self._calendar, group)

    def parts(self, params: Any, group: int | None = None) -> Arrays:
        """The covariance of each block. They add up to the whole."""
        parts = self._parts_by_time(params, group)
        places = np.searchsorted(self._calendar.offsets, self._waves.offsets)
        if (np.diff(places) > 0).all():
            return parts
        return {name: part[np.ix_(places, places)] for name, part in parts.items()}

    def __call__(self, params: Any, group: int | None = None) -> Any:
        """The covariance matrix of the periods."""
        return sum(self.parts(params, group).values())

    def start(self, covariance: ArrayLike) -> dict[str, np.ndarray]:
        """Starts from a sample covariance, or from one for each group. Unseen pairs are NaN."""
        groups, size = self._calendar.seen.shape
        sample = np.asarray(covariance, float)
        if sample.shape not in ((size, size), (groups, size, size)):
            raise DataError(f"The covariance must be {size} by {size}, not {sample.shape}.")
        order = np.argsort(self._waves.offsets)
        sample = np.broadcast_to(sample, (groups, size, size))[:, order[:, None], order]
        if not (sample.diagonal(axis1=1, axis2=2) > 0).any():
            raise DataError("There is no variation across units in any period.")
        parameters = self._node.parameters(self._calendar._replace(covariance=pooled(sample)))
        return best_guess(
            [each for each in parameters if each.names],
            lambda params: [self._parts_by_time(params, group) for group in range(groups)],
            sample,
        )

    def design(self, params: Any, n_units: int = 1000) -> Design:
        """A design for `monte_carlo`: a function from a seed to a Panel, with its `truth`."""
        check_count("n_units", n_units, len(self._calendar.seen))
        covariances = [
            np.asarray(sum(self._parts_by_time(params, group).values()))[np.ix_(seen, seen)]
            for group, seen in enumerate(self._calendar.seen)
        ]
        if not all(map(is_covariance, covariances)):
            raise ModelError(
                "These parameters give no covariance matrix. Look for a negative variance, a "
                "correlation beyond one, or an ARMA that is not stationary and invertible."
            )
        values = [np.broadcast_to(_read(p, params), len(p.names)) for p in self._parameters]
        truth = pd.Series(np.concatenate(values), list(self.names), name="truth")
        return Design(self._calendar, self._waves, covariances, n_units, truth)

    def simulate(self, params: Any, n_units: int = 1000, seed: int = 0) -> Panel:
        """A Gaussian panel of ``y`` with mean zero. The units are split evenly among groups."""
        return self.design(params, n_units)(seed)

    def __repr__(self) -> str:
        return f"Process({len(self._calendar.periods)} periods; {listing(self.names, 12)})"
