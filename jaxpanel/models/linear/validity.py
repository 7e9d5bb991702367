"""Refuse instruments that the model itself rules out.

The outcome holds its own period's error. If the model is dynamic, it holds all earlier errors too.
So an instrument that is built from the outcome must be older than every error in its equation.
Whether any other variable is exogenous is the user's assumption, and is left to Hansen's test.
"""

from collections.abc import Iterable

from jaxpanel.data.formulas.formula import Design
from jaxpanel.data.formulas.syntax import Dating
from jaxpanel.errors import ModelError
from jaxpanel.models.linear.instruments import Lagged


def outcome_lags(design: Design, term: Dating) -> list[int]:
    """The lags of the outcome that a term is built from, in ascending order.

    The outcome of ``y - L(y)`` or ``y / L(k)`` gets its error through its newest column, y. A term
    that reads only a part of the newest columns, as y does of ``y / n``, may well be exogenous.
    """
    dated = [(name, lag) for name, lag in design.datings[design.names[0]].dates if lag is not None]
    now = min((lag for _, lag in dated), default=0)
    lags = [
        {lag - now for name, lag in term.dates if name == column and lag is not None}
        for column, own in dated
        if own == now
    ]
    return sorted(set.intersection(*lags)) if lags else []


def invalid_instrument(name: str, reason: str, remedy: str) -> ModelError:
    """The refusal, with the reason why and the remedy."""
    return ModelError(f"The instrument {name} is invalid in this model: {reason}. {remedy}")


def check_lags(
    design: Design, variables: Iterable[Lagged], oldest_error: int, later_errors: bool = False
) -> None:
    """Check `gmm` terms, for equations that hold the errors back to the lag `oldest_error`.

    With `later_errors`, they hold those of all later periods as well.
    """
    # A lead of the outcome is free of today's error only if nothing carries that error forward.
    carried = later_errors or any(
        outcome_lags(design, design.datings[name]) for name in design.names[1:]
    )
    for each in variables:
        lags = outcome_lags(design, each.variable.dating)
        if any(each.first + k <= oldest_error and (carried or each.last + k >= 0) for k in lags):
            first = oldest_error + 1 - lags[0]
            raise invalid_instrument(
                each.variable.name,
                f"before lag {first}, it holds an error of the equation that it instruments",
                f"Start its lags in gmm at {first}.",
            )
