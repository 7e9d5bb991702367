"""Terms that share the noise of a mismeasured regressor.

If q = q* + u, then q:d holds the noise u d, L(q) holds an earlier u, and the square of q holds
2 q* u + u². None of them is exact. The first two are still a true value plus noise of mean zero,
which some methods can take. The noise of a nonlinear function depends on q* itself, and none can.
"""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from jaxpanel.data.formulas.formula import Design
from jaxpanel.errors import ModelError, listing

NONLINEAR = (
    "The noise in a nonlinear term depends on the true value, which this estimator cannot allow "
    "for. Keep one form of the variable, the one in which its noise is additive."
)


class Shared(NamedTuple):
    """A regressor that reads all columns of the mismeasured `source`, and the `others` besides."""

    term: str
    source: str
    kind: Literal["lag", "product", "nonlinear"]
    others: frozenset[str]


def columns_of(design: Design, name: str) -> frozenset[str]:
    """The data's columns that a term reads, at any date."""
    return frozenset(column for column, _ in design.datings[name].dates)


def shared_noise(design: Design, noisy: Sequence[str]) -> Iterator[Shared]:
    """Each regressor that is built from a mismeasured one, with the simplest such source.

    Reading a part of its columns is not enough: cash / k may be exact while value / k is not.
    """
    columns = {name: columns_of(design, name) for name in design.names}
    for term in design.names[1:]:
        sources = [name for name in noisy if name != term and columns[name] <= columns[term]]
        if not sources:
            continue
        source = min(sources, key=lambda name: len(columns[name]))
        own, theirs = design.datings[term], design.datings[source]
        others = columns[term] - columns[source]
        twice = any(columns[name] <= others for name in sources)
        if theirs.stem in (own.stem, own.change and own.change[0]) or (
            theirs.change and theirs.change[0] == own.stem
        ):
            yield Shared(term, source, "lag", others)
        elif (others or ":" in source) and not twice:
            yield Shared(term, source, "product", others)
        else:
            yield Shared(term, source, "nonlinear", others)


def check_noisy_terms(design: Design, noisy: Sequence[str], lag: str, product: str) -> None:
    """Refuse to take as exact what holds a regressor's noise, and noise that is not additive.

    `lag` and `product` are the estimator's advice, in which {noisy} is the list to give.
    """
    outcome = design.names[0]
    exact = [name for name in design.names[1:] if name not in noisy]
    if found := [each for each in shared_noise(design, noisy) if each.term in exact]:
        terms = [each.term for each in found]
        kinds = {each.kind for each in found}
        advice = NONLINEAR if "nonlinear" in kinds else product if "product" in kinds else lag
        raise ModelError(
            f"{listing(terms)} is built from the mismeasured {found[0].source}, so it is not "
            f"exact. {advice.format(noisy=[*noisy, *terms])}"
        )
    if curved := [each for each in shared_noise(design, noisy) if each.kind == "nonlinear"]:
        raise ModelError(
            f"{curved[0].term} and {curved[0].source} cannot both be mismeasured. {NONLINEAR}"
        )
    alone = {c for name in exact if len(own := columns_of(design, name)) == 1 for c in own}
    for name in noisy:
        if design.datings[name].dates <= design.datings[outcome].dates:
            raise ModelError(
                f"The outcome {outcome} is built from the mismeasured {name}, so the equation's "
                f"error would hold its noise. Keep {name} on the right side only."
            )
        if columns_of(design, name) <= alone:
            raise ModelError(
                f"{name} is mismeasured, but all the columns that it reads enter as exact "
                f"regressors: {listing(sorted(columns_of(design, name)))}. Add the one that has "
                "the noise to mismeasured."
            )
