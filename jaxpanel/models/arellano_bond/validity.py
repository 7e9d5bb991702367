"""Which instruments from the outcome the transformed equations, and those in levels, rule out."""

from jaxpanel.data.formulas.formula import Design
from jaxpanel.models.arellano_bond.equations import Terms
from jaxpanel.models.arellano_bond.specification import Form, Standard
from jaxpanel.models.linear.validity import check_lags, invalid_instrument, outcome_lags

# A transformed equation holds the errors of its own period and of the one before.
OLDEST_ERROR = 1


def _fault(design: Design, instrument: Standard, form: Form) -> str | None:
    """Why a standard instrument is invalid, if it is."""
    dating, outcome = instrument.variable.dating, design.datings[design.names[0]]
    lags = outcome_lags(design, dating)
    if instrument.side == "untransformed":
        return "it holds an error of its equation" if lags and lags[0] <= OLDEST_ERROR else None
    if lags and instrument.side != "level":
        if form.transform == "orthogonal":
            return "its orthogonal deviation holds later outcomes, and so the equation's errors"
        if lags[0] <= OLDEST_ERROR:
            return "its difference holds an error of the differenced equation"
    if form.system and instrument.side != "transformed":
        if lags and lags[0] == 0:
            return "it holds the error of the equation in levels"
        initial = outcome.reads and all((name, None) in dating.dates for name in outcome.reads)
        # With two dates it may be a change in the outcome, from which the effect cancels.
        if len(lags) + bool(initial) == 1 or (lags and dating.steady == outcome.steady):
            return "it holds the unit effect, which stays in the equation in levels"
    return None


def check_instruments(terms: Terms, form: Form) -> None:
    """Refuse an invalid instrument. Where a `gmm` term's lags are valid, so is its change."""
    design, standard = terms.design, terms.standard
    lagged = [each.lagged for each in terms.sequential if each.side != "level"]
    check_lags(design, lagged, OLDEST_ERROR, form.transform == "orthogonal")
    check_lags(design, [g.lagged for g in terms.sequential if g.side == "level"], 0)
    for each in standard:
        if reason := _fault(design, each, form):
            remedy = f"Take it out of iv, and give gmm the lags of {design.names[0]} from 2 on."
            raise invalid_instrument(each.variable.name, reason, remedy)
