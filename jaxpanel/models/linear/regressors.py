"""A linear model's intercept and time dummies, and the regressors that are redundant."""

from collections.abc import Hashable, Sequence

import numpy as np

from jaxpanel.data.collinearity import independent_columns
from jaxpanel.errors import DataWarning, JaxpanelWarning, ModelError, Use, listing
from jaxpanel.fitting.parameters import Parameters

INTERCEPT = "Intercept"


def fixed_terms(
    intercept: bool, time_effects: bool, time: Hashable, periods: Sequence[str]
) -> dict[str, np.ndarray]:
    """The intercept and the time dummies, by period."""
    terms = {INTERCEPT: np.ones(len(periods))} if intercept else {}
    if time_effects:
        # From the last period back, so that the earliest is the one left out as the base.
        dummies = list(zip(periods, np.eye(len(periods)), strict=True))
        terms |= {f"{time}[{period}]": dummy for period, dummy in dummies[::-1]}
    return terms


def independent_regressors(
    names: np.ndarray, own: int, products: np.ndarray, unit_effects: bool = True
) -> tuple[list[int], list[JaxpanelWarning]]:
    """The columns to keep. The first `own` are the formula's, and the fixed terms follow."""
    # The fixed terms come first, so that it is a user's regressor that is named as redundant.
    order, kept = np.r_[own : len(names), 1:own], np.ones(len(names), bool)
    kept[order] = independent_columns(products[np.ix_(order, order)])
    if not kept[1:own].any():
        removed = "unit effect" if unit_effects else "constant"
        raise ModelError(
            f"No regressor is left once the {removed} is removed: {listing(names[1:own])}."
        )
    alerts: list[JaxpanelWarning] = []
    if not kept[:own].all():
        constant = "constant within units" if unit_effects else "constant"
        text = f"they are {constant}, or collinear with earlier regressors or time effects"
        alerts.append(
            DataWarning(
                f"Dropped {listing(names[:own][~kept[:own]], 20)}: {text}.", use=Use.KEPT_TERMS
            )
        )
    return [*np.flatnonzero(kept[:own]), *(own + np.flatnonzero(kept[own:]))[::-1]], alerts


def coefficients(names: Sequence[str], shown: Sequence[str], means: np.ndarray) -> Parameters:
    """Their table. An intercept makes up for the `means` that the outcome and regressors lost."""
    table = Parameters(names, shown=[name for name in names if name in (*shown, INTERCEPT)])
    if INTERCEPT not in names:
        return table
    return table.uncentred(INTERCEPT, means[0], dict(zip(names, means[1:], strict=True)))
