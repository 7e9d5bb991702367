"""Units aligned at their own first periods."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, compress

import numpy as np

from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.sample import CHUNK_ROWS
from jaxpanel.data.usage import Usage
from jaxpanel.errors import DataError, IdentificationWarning, JaxpanelWarning, Use, listing
from jaxpanel.fitting.likelihoods import with_likelihood
from jaxpanel.fitting.parameters import Parameters
from jaxpanel.fitting.running import check_memory
from jaxpanel.models.dynamic_panel.data import Form, Regression, omission_warnings
from jaxpanel.models.dynamic_panel.spell_likelihood import SpellLikelihood, spell_starts
from jaxpanel.models.dynamic_panel.spell_selection import (
    UNITS_PER_VARIANCE,
    estimable,
    pool,
    within_estimate,
)
from jaxpanel.models.dynamic_panel.spell_structure import SpellStructure
from jaxpanel.models.dynamic_panel.spells import SpellLayout, Spells, Sums, load_spells, spell_sums
from jaxpanel.results.record import Record

# The likelihood divides by each period's variance, which so stays above this share of the usual.
LEAST_VARIANCE = 1e-4


def _spans(groups: Sequence[int], keys: np.ndarray, labels: Sequence[object]) -> list[str]:
    """For each group, the labels of its lowest and its highest key."""
    spans = []
    for group in np.unique(groups):
        own = keys[np.equal(groups, group)]
        spans.append(" to ".join(str(labels[at]) for at in np.unique([own.min(), own.max()])))
    return spans


def _labelled(name: str, groups: Sequence[str]) -> list[str]:
    """A label for each group, or the bare name for the only one."""
    return [f"{name}[{group}]" for group in groups] if len(groups) > 1 else [name]


@dataclass(frozen=True)
class ByUnit:
    """The summarised spells. `asked` is the model, and `structure` what they can estimate."""

    regression: Regression
    spells: Spells
    sums: Sums
    asked: SpellStructure
    structure: SpellStructure
    shortest: bool

    @property
    def usage(self) -> Usage:
        """Its rows are those that are explained, without the initial ones."""
        return self.spells.usage

    @property
    def longest(self) -> int:
        """The most periods that are explained for one unit."""
        return self.structure.layout.longest

    @property
    def _dates(self) -> tuple[str, ...]:
        return self.regression.reading.periods or ()

    @property
    def _labels(self) -> list[str]:
        """Those of the columns."""
        outcome, *regressors = self.regression.variables
        dummies = [f"{self.regression.time}[{date}]" for date in self._dates]
        return [outcome, self.regression.lag, *regressors, "Intercept", *dummies]

    def _lengths(self, groups: Sequence[int]) -> list[str]:
        """For each group of patterns, the periods that its spells have."""
        return _spans(groups, self.structure.layout.lengths, range(1, self.longest + 2))

    @property
    def details(self) -> dict[str, str]:
        """The spells' lengths, and which of them share a projection."""
        structure, pools = self.structure, self.structure.pools
        used = np.flatnonzero(self.usage.periods)
        (count,) = self._lengths([0] * len(pools.projection))
        span = f"within {self._dates[used[0] - 1]} to {self._dates[used[-1]]}"
        details = {
            "Periods": f"{count} for each unit, {span}",
            "Alignment": "unit by unit, from its first period",
        }
        if not structure.varying:
            return details
        if self.shortest:
            return details | {"Projection": f"on {pools.reach[0] + 1} periods, the shortest run"}
        units = np.bincount(pools.projection, self.spells.units).astype(int)
        groups = zip(self._lengths(pools.projection), units, strict=True)
        listed = ", ".join(f"{periods} ({number})" for periods, number in groups)
        return details | {"Projection": f"by periods in the run (units): {listed}"}

    @property
    def alerts(self) -> list[JaxpanelWarning]:
        """Those of regressors and periods without a coefficient."""
        structure, labels, constant = self.structure, self._labels, self.structure.layout.constant
        lost = [at for at in range(2, constant) if at not in structure.columns]
        absorbed = [at for at in lost if structure.fixed and at not in self.asked.varying]
        collinear = [labels[at] for at in lost if at not in absorbed]
        alerts = omission_warnings([labels[at] for at in absorbed], collinear)
        used = constant + 1 + np.flatnonzero(self.usage.periods)
        bases = [labels[at] for at in used if at not in structure.effects]
        if structure.time_effects and len(bases) > 1:
            text = f"No unit links some periods, so each of {listing(bases)} is a base period."
            alerts.append(IdentificationWarning(text, use=Use.ALL))
        return alerts

    def _projection_names(self) -> list[str]:
        """``x[+2]`` is x two periods into the spell, and ``initial[5]`` is for spells of five."""
        structure, variables = self.structure, self.regression.variables
        candidates = ["Intercept"]
        if structure.time_effects:
            candidates = [f"start[{date}]" for date in self._dates]
        for variable, period in structure.leads:
            if period is None:
                candidates.append(f"{variables[variable]}[mean]")
            else:
                candidates.append(f"{'D.' * structure.fixed}{variables[variable]}[+{period}]")
        owners = _labelled("initial", self._lengths(structure.pools.projection))
        return [f"{owners[owner]}.{candidates[place]}" for owner, place in structure.projection]

    def _variance_names(self) -> list[str]:
        """The error's by period, and then each cohort's by its lengths and its starts."""
        structure, pools = self.structure, self.structure.pools
        used = np.flatnonzero(self.usage.periods)
        periods = _spans(np.array(pools.variance)[used].tolist(), used, self._dates)
        cohorts = self._lengths(pools.cohort)
        if structure.cohorts > len(pools.reach):
            starts = _spans(pools.cohort, structure.layout.starts, self._dates)
            cohorts = [f"{each} from {start}" for each, start in zip(cohorts, starts, strict=True)]
        shapes = [_labelled(name, cohorts) for name in structure.shape_names]
        return [*_labelled("error_variance", periods), *chain(*zip(*shapes, strict=True))]

    def table(self) -> Parameters:
        """The structure's parameters, with the way back to the data's units and origin."""
        structure, layout = self.structure, self.structure.layout
        names = [self._labels[at] for at in structure.columns[1:]]
        names += [*self._projection_names(), *self._variance_names()]
        owners, places = structure.owners, structure.places
        # Each coefficient's variable. A constant or a dummy has the last, which is a one.
        of_column = np.r_[0, : layout.variables, [-1] * (1 + layout.dummies)].astype(int)
        of_place = np.array([-1] * structure.constants + [each for each, _ in structure.leads])
        variables = np.append(of_column[structure.columns[1:]], of_place[places])
        scales = np.append(self.spells.scales, 1.0)
        origins = np.append(self.spells.origins, 0.0)

        scale = np.ones(structure.count)
        scale[: structure.coefficients] = scales[0] / scales[variables]
        scale[structure.coefficients :][: structure.noises] = scales[0] ** 2
        table = self.regression.table(structure, names, scale)
        if structure.fixed:
            return table

        # The coefficients in the equation of each constant.
        equations: dict[str, np.ndarray] = {}
        if layout.constant in structure.invariant:
            equations["Intercept"] = np.arange(structure.slopes)
        # The means are measured from x₀, and so have no origin.
        levels = places < len(of_place) - (layout.variables - 1)
        for constant in np.flatnonzero(places < structure.constants).tolist():
            terms = np.flatnonzero(levels & (owners == owners[constant]))
            equations[names[structure.slopes + constant]] = structure.slopes + terms
        for name, terms in equations.items():
            means = {names[at]: origins[variables[at]] for at in terms}
            table = table.uncentred(name, origins[0], means)
        return table

    def problem(self, structure: SpellStructure, region: Region, serial: bool = False) -> Problem:
        """The quasi-likelihood of a model for these data."""
        if structure.noises > 1:
            lower = region.lower.copy()
            lower[structure.coefficients :][: structure.noises] = LEAST_VARIANCE * self._within[1]
            region = region._replace(lower=lower)
        criterion = SpellLikelihood(structure, serial)
        return Problem(criterion, criterion, self.spells.sample, self.sums, region)

    @cached_property
    def _within(self) -> tuple[float, float]:
        return within_estimate(self.structure, self.sums)

    def starts(self, structure: SpellStructure, grid: np.ndarray) -> np.ndarray:
        """All parameters at the within estimate of γ, and then at each γ of the `grid`."""
        return spell_starts(structure, np.append(self._within[0], grid), self.sums)

    def with_likelihood(self, fit: Record) -> Record:
        """That of the changes, or with random effects of the levels, initial values included."""
        structure = self.structure
        equations = self.sums.shares @ structure.layout.lengths + (not structure.fixed)
        constant = equations * np.log(2 * np.pi * self.spells.scales[0] ** 2)
        return with_likelihood(fit, -(fit.criterion + constant) / 2)

    def free(self) -> SpellStructure:
        """The model with a free initial value."""
        return estimable(replace(self.asked, stationary=False), self.sums)

    def mundlak(self) -> SpellStructure:
        """That with random effects, and the regressors' means over time as regressors too."""
        asked = self.asked
        # A fixed effect has a mean of its own, so the random one must have one too.
        invariant = {*asked.invariant, *[asked.layout.constant] * asked.fixed}
        wider = replace(
            asked,
            fixed=False,
            stationary=False,
            mundlak=asked.varying,
            invariant=tuple(sorted(invariant)),
        )
        return estimable(wider, self.sums)


def _check_room(layout: SpellLayout) -> None:
    # The sums and their working copies, and the products of one chunk.
    check_memory(
        (6.0 * len(layout.patterns) + 2 * CHUNK_ROWS) * layout.size**2,
        f"The likelihood of {layout.variables} variables in {layout.longest + 1} periods",
        "Use fewer periods or variables.",
    )


def _tells_variances_apart(structure: SpellStructure, spells: Spells) -> bool:
    """Whether γ is identified without equal variances.

    With fixed effects, spells of 3 periods need a regressor whose two changes are independent.
    """
    if (
        not structure.fixed
        or spells.units[structure.layout.lengths > 2].sum() >= UNITS_PER_VARIANCE
    ):
        return True
    places = structure.places[structure.owners == 0] - structure.constants
    read = {structure.leads[place] for place in places if place >= 0}
    return any({(column - 1, 1), (column - 1, 2)} <= read for column in structure.varying)


def _asked(layout: SpellLayout, spells: Spells, form: Form, intercept: bool) -> SpellStructure:
    regressors = range(2, layout.constant)
    varying = tuple(compress(regressors, spells.varying[1:]))
    constant = [layout.constant] * (intercept or form.time_effects)
    pools = pool(spells.patterns, spells.units, len(varying), form)
    return SpellStructure(
        layout=layout,
        pools=pools,
        varying=varying,
        invariant=(*(at for at in regressors if at not in varying), *constant),
        effects=tuple(range(layout.constant + 1, layout.width)),
        projection=(),
        fixed=form.fixed,
        stationary=form.stationary and not (form.fixed and bool(varying)),
        time_effects=form.time_effects,
        noises=max(pools.variance) + 1,
        cohorts=max(pools.cohort) + 1,
    )


def by_unit(regression: Regression, form: Form) -> ByUnit:
    """Summarise the spells. Collinear columns leave the first equation's projection."""
    spells, intercept = load_spells(regression, form), regression.design.intercept
    dummies = len(regression.reading.periods or ()) * form.time_effects
    layout = SpellLayout(len(spells.scales), dummies, tuple(map(tuple, spells.patterns.tolist())))
    _check_room(layout)
    sums = spell_sums(layout, spells.sample)
    asked = _asked(layout, spells, form, intercept)
    structure = estimable(asked, sums)
    if not _tells_variances_apart(structure, spells):
        asked = _asked(layout, spells, form._replace(equal_variances=True), intercept)
        structure = estimable(asked, sums)
    if (units := spells.usage.n_units) <= len(structure.projection) + 2:
        raise DataError(
            f"{units} units are too few for the first equation, which is projected on each "
            f"regressor in {structure.pools.reach[0] + 1} periods. Use fewer periods or variables."
        )
    return ByUnit(regression, spells, sums, asked, structure, form.shortest)
