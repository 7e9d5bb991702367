"""The product of a mismeasured regressor q and an exact one d.

Its noise u d is not independent of d, nor therefore of the outcome, as the characteristic function
and the higher cumulants need. But it enters the third cumulants only through the covariances of
the outcome with d and d², and these are zero once both are partialled out.
"""

from collections.abc import Sequence

from jaxpanel.data.blocks import Blocks
from jaxpanel.data.formulas.formula import Design
from jaxpanel.data.reading import Cells
from jaxpanel.data.statistics import Extremes
from jaxpanel.errors import ModelError, listing
from jaxpanel.fitting.mismeasured_terms import columns_of, shared_noise

THIRD_CUMULANTS = 'method="cumulant" of order 3'
CONTROLS = "keep the exact factor among the regressors, with its square unless it is a dummy"
PRODUCT = (
    f"For an interaction, give mismeasured={{noisy}} with {THIRD_CUMULANTS}, and {CONTROLS}. "
    "Or fit each group on its own."
)
LAG = "Give mismeasured={noisy}, and correlated_errors=True unless the noises are independent."


def interactions(design: Design, noisy: Sequence[str]) -> tuple[str, ...]:
    """The mismeasured regressors that are such products."""
    return tuple(each.term for each in shared_noise(design, noisy) if each.kind == "product")


def sharing_noise(design: Design, noisy: Sequence[str]) -> frozenset[str]:
    """The mismeasured regressors that hold one same noise, as q does with q:d or with q - L(q)."""
    names: set[str] = set()
    for each in shared_noise(design, noisy):
        if design.datings[each.term].dates & design.datings[each.source].dates:
            names |= {each.term, each.source}
    return frozenset(names)


def _has_two_values(blocks: Blocks[Cells], at: int) -> bool:
    column = blocks.map(lambda cells: cells.values[:, :, at].ravel("K"))
    low, high = column.total(Extremes.of)
    return not column.total(lambda values: ((low < values) & (values < high)).any())


def check_controls(design: Design, noisy: Sequence[str], blocks: Blocks[Cells]) -> None:
    """Refuse products whose exact factor is no regressor, or needs its square beside it."""
    exact = [name for name in design.names[1:] if name not in noisy]

    def is_controlled(others: frozenset[str]) -> bool:
        own = [name for name in exact if columns_of(design, name) <= others]
        if len(own) != 1:
            return len(own) > 1
        return _has_two_values(blocks, design.names.index(own[0]))

    products = (each for each in shared_noise(design, noisy) if each.kind == "product")
    terms = [each.term for each in products if each.others and not is_controlled(each.others)]
    if terms:
        raise ModelError(
            f"The noise in {listing(terms)} varies with an exact factor, which would bias the "
            f"estimates: {CONTROLS}. Or fit each group on its own."
        )


def check_method(products: Sequence[str], method: str, order: int | None) -> None:
    """Refuse a method that needs the noise of these products to be independent of the outcome."""
    if products and (method != "cumulant" or order not in (None, 3)):
        raise ModelError(
            f"The noise in {listing(products)} is not independent of the exact factor, so this "
            f"method is inconsistent. Use {THIRD_CUMULANTS}, or fit each group on its own."
        )
