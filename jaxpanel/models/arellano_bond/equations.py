"""The transformed equations, one for each period, and in a system then the equations in levels."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpanel.data import blocks
from jaxpanel.data.collinearity import independent_columns
from jaxpanel.data.formulas.formula import Design, dated_terms
from jaxpanel.data.formulas.syntax import Dating
from jaxpanel.data.grid import Grid
from jaxpanel.data.usage import Dropped, Usage, account, make_usage
from jaxpanel.errors import DataWarning, JaxpanelWarning, ModelError, listing
from jaxpanel.models.arellano_bond.transforms import TRANSFORMS, differences
from jaxpanel.models.steps.linear.instruments import Instruments, Lagged, check_origin
from jaxpanel.options import as_list, check_choice

SIDES = ("both", "transformed", "level")


@dataclass(frozen=True)
class Form:
    """The options that shape the equations."""

    system: bool
    transform: str
    collapse: bool
    time_effects: bool | str

    def __post_init__(self) -> None:
        check_choice("system", self.system, (False, True))
        check_choice("transform", self.transform, list(TRANSFORMS))
        check_choice("collapse", self.collapse, (False, True))
        check_choice("time_effects", self.time_effects, (False, True, "level")[: 2 + self.system])


class Standard(NamedTuple):
    """An instrument that is one column, shared by the equations on the given `side`."""

    name: str
    values: np.ndarray
    side: str
    dating: Dating


class System(NamedTuple):
    """The data of the estimator.

    Attributes
    ----------
    names, values
        The regressors' labels; the outcome and the regressors in each equation.
    means
        What was subtracted from the outcome and each regressor, in a system with an intercept.
    changes
        The first differences, if the equations do not begin with them.
    """

    names: tuple[str, ...]
    values: np.ndarray
    means: np.ndarray
    changes: np.ndarray | None
    instruments: Instruments
    usage: Usage
    alerts: list[JaxpanelWarning]


def read_standard(
    iv: Sequence[str] | Mapping[str, str], grid: Grid, system: bool
) -> list[Standard]:
    """Evaluate a list of terms, or a dict from terms to sides."""
    sides = iv if isinstance(iv, Mapping) else dict.fromkeys(as_list(iv), "both")
    for term, side in sides.items():
        check_choice(f"The equations of the instrument {term!r}", side, SIDES[: 2 + system])
    return [
        Standard(name, values, side, dating)
        for term, side in sides.items()
        for name, (values, dating) in dated_terms(term, grid).items()
    ]


def _stack(values: np.ndarray, form: Form, side: str = "both") -> np.ndarray:
    """Values in levels as values in each equation, NaN where the equation is unused."""
    transformed = TRANSFORMS[form.transform](values) * (side != "level")
    return (
        np.concatenate([transformed, values * (side != "transformed")], axis=1)
        if form.system
        else transformed
    )


def _usable(complete: np.ndarray, grid: Grid, form: Form) -> tuple[np.ndarray, tuple[Dropped, ...]]:
    """The observations that count, as Stata counts them, and the account of the others."""
    filters = [("a variable, a lag or a standard instrument is missing", complete)]
    if not form.system:
        has_equation = ~np.isnan(TRANSFORMS[form.transform](np.where(complete, 0.0, np.nan)))
        if form.transform == "difference":
            filters.append(("there is no previous period to difference with", has_equation))
        else:
            filters.append(
                ("there is no later period to deviate from", np.roll(has_equation, -1, axis=1))
            )
        if not blocks.total(has_equation.any()):
            raise ModelError(
                "The order condition fails: no unit has the two complete periods that the "
                "transformation needs. Use fewer lags, or add periods."
            )
    return account(grid.has_row, *filters)


def _fixed_terms(design: Design, grid: Grid, form: Form) -> dict[str, np.ndarray]:
    """The intercept and the time dummies, by period."""
    periods = grid.shape[1]
    terms = {"Intercept": np.ones(periods)} if form.system and design.intercept else {}
    if form.time_effects:
        # From the last period back, so that the earliest is the one left out as the base.
        terms |= {
            f"{grid.panel.time}[{grid.period_names[t]}]": np.eye(periods)[t]
            for t in range(periods)[::-1]
        }
    return terms


def _add_lagged(instruments: Instruments, variable: Lagged, form: Form) -> None:
    periods = variable.values.shape[1]
    instruments.add_lags(variable, {t: t for t in range(periods)}, form.collapse)
    if form.system:
        lag = variable.first - 1 if variable.first > 0 else min(variable.last - 1, 0)
        change = variable._replace(values=differences(variable.values), first=lag, last=lag)
        instruments.add_lags(change, {t: periods + t for t in range(periods)}, form.collapse, "D.")


def _same_in_all(mask: np.ndarray) -> bool:
    somewhere, not_everywhere = blocks.totals(mask.any(axis=0), ~mask.all(axis=0))
    return not (somewhere & not_everywhere).any()


def build(
    design: Design,
    lagged: list[Lagged],
    standard: list[Standard],
    grid: Grid,
    form: Form,
    cluster: Hashable,
) -> System:
    """Transform the variables, drop collinear regressors, and lay out the instruments."""
    complete = ~np.isnan(design.values).any(axis=2)
    for each in standard:
        complete &= ~np.isnan(each.values)
    counted, dropped = _usable(complete, grid, form)
    usage = make_usage(counted, dropped, grid.roster(cluster), grid.alerts)
    units = counted.any(axis=1)
    blank = np.where(complete[units], 0.0, np.nan)
    fixed = _fixed_terms(design, grid, form)

    def centre(values: np.ndarray) -> np.ndarray:
        """With an intercept, centring changes nothing but the rounding."""
        if "Intercept" not in fixed:
            return np.zeros(values.shape[2:])
        return blocks.spread(values[complete]).mean

    means = centre(design.values)
    levels = np.dstack(
        [design.values[units] - means, *(np.broadcast_to(v, blank.shape) for v in fixed.values())]
    )
    levels += blank[:, :, None]
    values = _stack(levels, form)
    used = ~np.isnan(values[:, :, 0])
    values[~used] = 0.0

    # The fixed terms come first, so that it is a user's regressor that is named as redundant.
    names, own = np.array([*design.names, *fixed]), len(design.names)
    order = np.r_[own : len(names), 1:own]
    flat = values.reshape(-1, len(names))
    kept = np.ones(len(names), bool)
    kept[order] = independent_columns(blocks.total(flat.T @ flat)[np.ix_(order, order)])
    alerts: list[JaxpanelWarning] = []
    if not kept[1:own].any():
        raise ModelError(
            f"No regressor is left once the unit effect is removed: {listing(names[1:own])}."
        )
    if not kept[:own].all():
        text = (
            "they are constant within units, or collinear with earlier regressors or time effects"
        )
        alerts.append(DataWarning(f"Dropped {listing(names[:own][~kept[:own]], 20)}: {text}."))
    columns = [*np.flatnonzero(kept[:own]), *(own + np.flatnonzero(kept[own:]))[::-1]]

    instruments = Instruments(used, grid.period_names)
    diagonal = [(row, row) for row in range(used.shape[1])]
    for column in columns[int(kept[:own].sum()) :]:
        in_levels = names[column] == "Intercept" or form.time_effects == "level"
        source = _stack(levels[:, :, column], form, "level") if in_levels else values[:, :, column]
        instruments.add(source, "", names[column], {str(names[column]): diagonal})
    for each in standard:
        shift = centre(each.values)
        instruments.add(
            _stack(each.values[units] - shift + blank, form, each.side),
            "iv",
            each.name,
            {each.name: diagonal},
        )
    # With a dummy for each equation of a balanced panel, the instruments' origin does not matter.
    spanned = form.time_effects and not form.collapse and _same_in_all(used)
    for variable in lagged:
        source = variable.values[units]
        if spanned and _same_in_all(np.isnan(source)):
            source = source - blocks.spread(source).mean
        check_origin({variable.name: source})
        _add_lagged(instruments, variable._replace(values=source), form)
    alerts += instruments.prune()

    changes = (
        None
        if form.transform == "difference"
        else np.nan_to_num(differences(levels[:, :, columns]))
    )
    means = np.append(means, np.zeros(len(fixed)))[columns]
    return System(
        tuple(names[columns[1:]].tolist()),
        values[:, :, columns],
        means,
        changes,
        instruments,
        usage,
        alerts,
    )
