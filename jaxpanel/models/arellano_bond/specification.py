"""The options that shape the equations, and the instruments that the user lists."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.data.formulas.formula import Values, Variable, evaluate_terms
from jaxpanel.data.grid import Grid
from jaxpanel.errors import ModelError, listing
from jaxpanel.models.arellano_bond.transforms import TRANSFORMS
from jaxpanel.models.linear.instruments import Lagged, read_lags
from jaxpanel.options import as_list, check_choice

# A first and a last lag, and perhaps the equations that they instrument.
Span = tuple[int | None, int | None] | tuple[int | None, int | None, str]
GmmTerms = Mapping[str, Span | Sequence[Span]]
IvTerms = Sequence[str] | Mapping[str, str | Sequence[str]]
NONLINEAR = (None, "uncorrelated", "homoskedastic")


@dataclass(frozen=True)
class Form:
    """The options that shape the equations."""

    system: bool
    transform: str
    time_effects: bool | str
    nonlinear: str | None

    def __post_init__(self) -> None:
        check_choice("system", self.system, (False, True))
        check_choice("transform", self.transform, list(TRANSFORMS))
        check_choice("time_effects", self.time_effects, (False, True, "level")[: 2 + self.system])
        check_choice("nonlinear", self.nonlinear, NONLINEAR)

    def check_side(self, term: str, side: object, *more: str) -> None:
        """Refuse equations that the model does not have."""
        if side == "level" and not self.system:
            raise ModelError(f"The instrument {term!r} is for the levels, which need system=True.")
        sides = ("both", "transformed", "level")[: 2 + self.system]
        check_choice(f"The equations of the instrument {term!r}", side, (*sides, *more))

    def stack(self, values: np.ndarray, side: str = "both") -> np.ndarray:
        """Values in levels as values in each equation, NaN where the equation is unused."""
        transformed = values if side == "untransformed" else TRANSFORMS[self.transform](values)
        if not self.system:
            return transformed
        parts = transformed * (side != "level"), values * (side in ("both", "level"))
        return np.concatenate(parts, axis=1)


class Standard(NamedTuple):
    """An instrument that is one column, shared by the equations on the given `side`.

    If it is `optional`, it is zero where it is missing, and no observation is lost.
    """

    variable: Variable
    side: str
    optional: bool = False

    @property
    def label(self) -> str:
        """That of its moment."""
        return self.variable.name + f" ({self.side})" * (self.side == "untransformed")


class Sequential(NamedTuple):
    """Lags that instrument the equations on the given `side`: xtabond2's GMM style."""

    lagged: Lagged
    side: str
    collapse: bool


def _chosen(option: str, value: Any, source: str, known: Any) -> list[str]:
    """The terms that a switch applies to."""
    if isinstance(value, bool | np.bool_):
        return list(known) if value else []
    terms: list[Any] = [value] if value is None else as_list(value)
    if unknown := [term for term in terms if not isinstance(term, str) or term not in known]:
        raise ModelError(
            f"{option} must be True, False or a list of terms of {source}, and {unknown[0]!r} is "
            f"not among those: {listing(known) or 'there are none'}."
        )
    return terms


def read_standard(
    iv: IvTerms, zero_missing: bool | Sequence[str], grid: Grid, form: Form
) -> tuple[list[Standard], Values]:
    """Evaluate a list of terms, or a dict from terms to their sides."""
    sides = iv if isinstance(iv, Mapping) else dict.fromkeys(as_list(iv), "both")
    optional = _chosen("zero_missing", zero_missing, "iv", sides)
    standard, values = list[Standard](), Values()
    for term, given in sides.items():
        values |= (own := evaluate_terms(term, grid))
        for side in as_list(given) or [given]:
            form.check_side(term, side, "untransformed")
            standard += [Standard(variable, side, term in optional) for variable in own]
    return standard, values


def _spans(given: Any) -> list[Any]:
    several = isinstance(given, tuple | list) and given and isinstance(given[0], tuple | list)
    return list(given) if several else [given]


def reach_of(gmm: GmmTerms) -> tuple[float, float]:
    """How many periods before and after its own an equation can read."""
    try:
        spans = [span for given in gmm.values() for span in _spans(given)]
        lags = [np.inf if span[1] is None else span[1] for span in spans]
        leads = [np.inf if span[0] is None else -span[0] for span in spans]
        # A difference, and an instrument's change, each reach one period further.
        return max([0, *lags]) + 2, max([0, *leads]) + 2
    except (AttributeError, LookupError, TypeError):
        return np.inf, np.inf  # `read_sequential` names the fault.


def read_sequential(
    gmm: GmmTerms, collapse: bool | Sequence[str], grid: Grid, form: Form
) -> tuple[list[Sequential], Values]:
    """Evaluate ``{term: span}``, where a term may have a list of spans."""
    if not isinstance(gmm, Mapping):
        raise ModelError(f'gmm must be a dict such as {{"y": (2, None)}}, not {gmm!r}.')
    collapsed = _chosen("collapse", collapse, "gmm", gmm)
    result, values = list[Sequential](), Values()
    for term, given in gmm.items():
        for span in _spans(given):
            sided = isinstance(span, tuple | list) and len(span) == 3 and isinstance(span[2], str)
            form.check_side(term, side := span[2] if sided else "both")
            lagged, own = read_lags({term: span[:2] if sided else span}, grid)
            result += [Sequential(each, side, term in collapsed) for each in lagged]
            values |= own
    return result, values


def describe_sequential(gmm: GmmTerms, collapse: bool | Sequence[str]) -> str:
    """The lags, for a summary."""

    def span(given: Any) -> str:
        return " ".join([str(tuple(given[:2])), *given[2:]])

    every, some = (collapse, []) if isinstance(collapse, bool | np.bool_) else (False, collapse)
    terms = [
        f"{term} {' and '.join(map(span, _spans(given)))}" + " collapsed" * (term in as_list(some))
        for term, given in gmm.items()
    ]
    return (", ".join(terms) or "none") + ", collapsed" * bool(every)


def describe_standard(standard: Sequence[Standard], form: Form) -> str:
    """The standard instruments, for a summary."""
    names = [each.variable.name + f" ({each.side})" * (each.side != "both") for each in standard]
    return ", ".join(names + ["time effects"] * bool(form.time_effects)) or "none"
