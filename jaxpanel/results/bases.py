"""Measure several fits' dummies from one base level.

A sample that lacks a category's first level has another base, and then ``grade[T.C]`` is another
quantity than in the other fits. A change of base is a linear map of the coefficients.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxpanel.results.record import Record


class Rebased(NamedTuple):
    """New labels for a fit's `params`, and the matrix that gives their values."""

    terms: list[str]
    matrix: np.ndarray


def _dummy(factor: str, level: str) -> str:
    return f"{factor}[T.{level}]"


def _having(terms: list[str], dummy: str) -> list[str]:
    """The dummy, and its interactions."""
    return [term for term in terms if f":{dummy}:" in f":{term}:"]


def _swapped(term: str, dummy: str, other: str | None) -> str:
    """The term with another dummy in this one's place. With none, it is what the base level has."""
    between = ":" if other is None else f":{other}:"
    return f":{term}:".replace(f":{dummy}:", between).strip(":") or "Intercept"


def _usable(terms: list[str], factor: str, levels: list[str]) -> list[str]:
    """The fit's base, and then the levels that could take its place. Other codings have none."""
    counts = {level: len(_having(terms, _dummy(factor, level))) for level in levels}
    bases = [level for level in levels if not counts[level]]
    most = max(counts.values(), default=0)
    if not bases or (len(bases) > 1 and not most):
        return []
    return [bases[0], *(level for level in levels if 0 < counts[level] == most)]


def _moved(fit: Rebased, factor: str, levels: list[str], old: str, new: str) -> Rebased:
    """From the `old` base to the `new`, whose coefficient each other level then loses."""
    terms = list(fit.terms)
    step = np.eye(len(terms))
    dummy = _dummy(factor, new)
    for term in _having(fit.terms, dummy):
        at = fit.terms.index(term)
        siblings = [_swapped(term, dummy, _dummy(factor, level)) for level in levels]
        step[np.isin(fit.terms, siblings), at] = -1.0
        step[np.isin(fit.terms, _swapped(term, dummy, None)), at] = 1.0
        terms[at] = _swapped(term, dummy, _dummy(factor, old))
    return Rebased(terms, step @ fit.matrix)


def on_one_base(records: Mapping[str, Record]) -> tuple[dict[str, Rebased], set[str]]:
    """Each fit's `params` on the first level that all have; and the terms that then still differ.

    Those are the terms of a category of which the fits share no level.
    """
    fits = {n: Rebased(list(r.params.index), np.eye(len(r.params))) for n, r in records.items()}
    if not any("[T." in term for fit in fits.values() for term in fit.terms):
        return fits, set()
    factors: dict[str, dict[str, list[str]]] = {}
    for name, record in records.items():
        if record.predictor is not None and not record.derivations:
            for factor, levels in record.predictor.levels().items():
                factors.setdefault(factor, {})[name] = levels

    unlike: set[str] = set()
    for factor, levels_of in factors.items():
        usable = {name: _usable(fits[name].terms, factor, own) for name, own in levels_of.items()}
        usable = {name: own for name, own in usable.items() if own}
        if len({own[0] for own in usable.values()}) < 2:
            continue
        first = levels_of[next(iter(usable))]
        shared = [level for level in first if all(level in own for own in usable.values())]
        for name, (base, *others) in usable.items():
            if not shared:
                for dummy in (_dummy(factor, level) for level in others):
                    terms = _having(fits[name].terms, dummy)
                    unlike.update(terms, (_swapped(term, dummy, None) for term in terms))
            elif base != shared[0]:
                fits[name] = _moved(fits[name], factor, others, base, shared[0])
    return fits, unlike
