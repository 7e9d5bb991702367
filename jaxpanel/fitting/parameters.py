"""One table of a model's parameters, and the way from the solver's values to the user's."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpanel.core.labels import Labelled
from jaxpanel.core.layout import Layout
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.run import Region
from jaxpanel.errors import ModelError, not_among
from jaxpanel.options import as_list

COLUMNS = ("start", "lower", "upper", "scale", "origin", "floor")


class Parameters:
    """A table with a row for each parameter. Each column is one number, or one for each row.

    The objective works with values θ, and the fit reports ``origin + scale * θ``. Tables are
    joined with ``+``.

    Parameters
    ----------
    names
        The labels of the estimates. In a `Model`, a list stands for a vector and a single name for
        a number.
    start, lower, upper
        The starting values and the bounds, in terms of θ. Equal bounds fix a parameter.
    scale, origin
        For an objective that works with standardised values.
    floor
        Reported values below it stand for a negative variance. The bootstrap counts such draws.
    shown
        Whether the rows are in `Fit.params`, or else in `Fit.nuisance`. Or the names of those that
        are, in the order to show them.

    Examples
    --------
    >>> import jaxpanel as jp
    >>> table = jp.Parameters(["x", "w"]) + jp.Parameters("sigma", 1.0, lower=0, shown=False)
    >>> table.shown, table.start.tolist()
    (('x', 'w'), [0.0, 0.0, 1.0])
    """

    def __init__(
        self,
        names: str | Iterable[str],
        start: ArrayLike = 0.0,
        *,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        scale: ArrayLike = 1.0,
        origin: ArrayLike = 0.0,
        floor: ArrayLike = -np.inf,
        shown: bool | Iterable[str] = True,
    ) -> None:
        self.names = tuple(map(str, as_list(names)))
        self.shape = () if isinstance(names, str) else (len(self.names),)
        if len(set(self.names)) < len(self.names):
            name = Counter(self.names).most_common(1)[0][0]
            raise ModelError(f"{name!r} is the name of a parameter. Rename the regressor.")
        self.start = self._column("start", start)
        self.lower = self._column("lower", lower)
        self.upper = self._column("upper", upper)
        self.scale = self._column("scale", scale)
        self.origin = self._column("origin", origin)
        self.floor = self._column("floor", floor)
        if isinstance(shown, bool | np.bool_):
            shown = self.names if shown else ()
        self.shown = tuple(self.names[at] for at in self.positions(as_list(shown)))
        # What a row gains from each other row's `scale * θ`, as an intercept does from the slopes.
        self.terms: dict[str, dict[str, float]] = {}
        # The last rows may have no θ of their own, and be such terms alone.
        self.derived: tuple[str, ...] = ()
        self.layout: Layout | None = None

    def _column(self, name: str, values: Any) -> np.ndarray:
        try:
            column = np.broadcast_to(np.asarray(values, float), len(self.names)).copy()
        except (TypeError, ValueError):
            column = None
        if column is None or np.isnan(column).any():
            raise ModelError(
                f"{name} must be one number, or one for each of the {len(self.names)} parameters, "
                f"not {values!r}."
            )
        return column

    @classmethod
    def _from_columns(cls, names: Sequence[str], shown: Any, columns: Any) -> "Parameters":
        return cls(names, shown=shown, **dict(zip(COLUMNS, columns, strict=True)))

    def __add__(self, other: "Parameters") -> "Parameters":
        if self.derived and other.names != other.derived:
            raise ModelError(f"{self.derived[0]!r} is a sum, and must follow all other rows.")
        columns = [np.append(getattr(self, name), getattr(other, name)) for name in COLUMNS]
        joined = self._from_columns(self.names + other.names, self.shown + other.shown, columns)
        joined.terms = self.terms | other.terms
        joined.derived = self.derived + other.derived
        joined.layout = self.layout
        return joined

    def __repr__(self) -> str:
        return f"Parameters({list(self.names)})"

    def positions(self, names: Iterable[str]) -> tuple[int, ...]:
        """The rows that have these names."""
        rows = {name: at for at, name in enumerate(self.names)}
        try:
            return tuple(rows[name] for name in names)
        except KeyError as error:
            raise ModelError(not_among(error.args[0], self.names, "parameter")) from None

    def only(self, names: Sequence[str]) -> "Parameters":
        """The table of some rows, in this order."""
        rows = list(self.positions(names))
        columns = [getattr(self, name)[rows] for name in COLUMNS]
        part = self._from_columns(names, [name for name in self.shown if name in names], columns)
        for name in self.terms.keys() & set(names):
            part.terms[name] = {key: x for key, x in self.terms[name].items() if key in names}
        part.derived = tuple(name for name in self.derived if name in names)
        return part

    def uncentred(self, intercept: str, outcome: float, means: Mapping[str, float]) -> "Parameters":
        """The table for an objective whose variables have lost their means.

        The `intercept` gets back the `outcome`'s mean, less each slope times its regressor's mean.
        `means` has those by the slopes' names.
        """
        (row, *_) = self.positions([intercept, *means.keys()])
        table = copy(self)
        table.origin = self.origin.copy()
        table.origin[row] += outcome
        table.terms = self.terms | {intercept: {name: -mean for name, mean in means.items()}}
        return table

    def with_sum(self, name: str, weights: Mapping[str, float], **columns: Any) -> "Parameters":
        """The table with a last row that reports a weighted sum of the others' ``scale * θ``."""
        row = Parameters(name, **columns)
        row.terms = {name: dict(weights)}
        row.derived = (name,)
        return self + row

    def region(self, size: int | None = None, horizon: ArrayLike = np.inf) -> Region:
        """The bounds of the first `size` rows, for the solver. By-products follow those rows."""
        lower = self.lower[:size].copy()
        return Region(lower, self.upper[:size].copy(), np.full(len(lower), horizon, float))


def labelled_parameters(start: Labelled, shown: bool | Iterable[str] = True) -> Parameters:
    """The table of a user's pytree, with the layout that restores it."""
    table = Parameters(start.names, start.values, shown=shown)
    table.layout = start.layout
    return table


def overlaid(whole: Parameters, part: Parameters) -> Parameters:
    """The `whole` table, with the rows of a `part` as that describes them."""
    own = [name for name in part.names if name not in part.derived]
    rows = list(whole.positions(own))
    table = copy(whole)
    for name in COLUMNS:
        column = getattr(whole, name).copy()
        column[rows] = getattr(part, name)[: len(own)]
        setattr(table, name, column)
    # The part's order of display goes into the places that its rows have.
    order = iter(name for name in part.shown if name in own)
    kept = [name for name in whole.shown if name in part.shown or name not in own]
    table.shown = tuple(next(order) if name in own else name for name in kept)
    table += part.only(part.derived)
    table.terms |= part.terms
    return table


def reporting(problem: Problem, table: Parameters) -> Problem:
    """The problem, with the table's way back to the data's units and origin."""
    if table.layout is not None and table.layout.charts.placed:
        problem = problem._replace(report=table.layout.charts)
    size = len(table.names) - len(table.derived)
    if (table.scale != 1).any():
        problem = problem._replace(scale=table.scale[:size])
    if not table.terms and not table.origin.any():
        return problem
    affine = np.column_stack([table.origin, np.eye(len(table.names), size)])
    for name, terms in table.terms.items():
        row, *columns = table.positions([name, *terms])
        affine[row, 1 + np.array(columns, int)] += list(terms.values())
    return problem._replace(affine=affine)
