"""What a fit says of the parameters that ended on a bound."""

from collections.abc import Iterator, Sequence
from itertools import compress

from scipy.special import ndtri

from jaxpanel.core.infer import Inference
from jaxpanel.errors import BoundWarning, JaxpanelWarning, Use, listing

# How often a model whose true values lie on their bounds is said to press against one of them.
LEVEL = 0.01


def bound_warnings(
    inference: Inference, names: Sequence[str], on_bound: Sequence[str]
) -> Iterator[JaxpanelWarning]:
    """Name those `on_bound`, and say if the data would rather have one beyond its bound."""
    if not (count := int(inference.on_bound.sum())):
        return
    bounded, use = listing(on_bound, 12), Use.OTHERS
    text = f"On a bound, and so without a standard error: {bounded}."
    if (pressing := inference.pressure > -ndtri(LEVEL / count)).any():
        use = Use.IF_STABLE
        text += (
            f" The bound on {listing(compress(names, pressing))} costs significant fit (z = "
            f"{inference.pressure.max():.1f}), which suggests a misspecified model. It moves the "
            "other estimates, any slopes included, and their standard errors do not show that. "
            "Compare with a fit that lifts the bound."
        )
    yield BoundWarning(text, use=use)
