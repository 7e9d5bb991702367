"""Set up the estimator for one choice of proxies, and choose among subsets by BIC."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from math import comb
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.core.objectives.linear_gmm import LinearGmm
from jaxpanel.core.problem import Problem
from jaxpanel.core.summaries.instruments import Entries, Equations
from jaxpanel.data.blocks import zero_filled
from jaxpanel.data.collinearity import independent_columns
from jaxpanel.errors import (
    DataWarning,
    IdentificationWarning,
    JaxpanelWarning,
    ModelError,
    Use,
    listing,
)
from jaxpanel.fitting.parameters import Parameters
from jaxpanel.fitting.running import load_sample
from jaxpanel.models.factor_gmm.block import Block
from jaxpanel.models.factor_gmm.data import REMEDY, FactorData
from jaxpanel.models.factor_gmm.moments import Centring, Extra, FactorMoments, Layout
from jaxpanel.models.factor_gmm.time_effects import TimeEffects
from jaxpanel.models.linear import solving
from jaxpanel.models.linear.instruments import Instruments

MAX_CANDIDATES = 2000
# In standard errors.
WEAK_MEAN = 4.0
# The level at which Hansen's test calls for a further factor.
LEVEL = 0.05


class Choice(NamedTuple):
    """Some raw proxies, and the number of principal components to take, if any are taken."""

    columns: tuple[int, ...]
    components: int | None = None


class Candidate(NamedTuple):
    """A prepared problem, with the tables of its parameters and its proxies."""

    data: FactorData
    linear: solving.Prepared
    parameters: Parameters
    proxies: pd.DataFrame
    alerts: list[JaxpanelWarning]


def _proxies(data: FactorData, choice: Choice) -> pd.DataFrame:
    raw, index = data.means[:, choice.columns], data.observed.index
    if choice.components is None:
        return pd.DataFrame(raw, index, [data.proxy_names[at] for at in choice.columns])
    vectors, values, _ = np.linalg.svd(raw, full_matrices=False)
    if choice.components > (rank := int((values > 1e-10 * values[0]).sum())):
        raise ModelError(f"n_factors is {choice.components}, but the proxies have rank {rank}.")
    vectors = vectors[:, : choice.components] * np.sqrt(len(raw))
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), range(choice.components)])
    return pd.DataFrame(vectors, index, [f"factor{at + 1}" for at in range(choice.components)])


def _loadings(entries: Entries, factors: np.ndarray, effects: TimeEffects | None) -> np.ndarray:
    """Each loading's (source, factor): as many as the factors' rank in the source's periods.

    The constant has none, because the time effects take up the loadings' mean.
    """
    pairs = []
    for source in np.setdiff1d(entries.source, [effects.constant] if effects else []):
        rows = factors[entries.equation[entries.source == source]]
        pairs += [
            (source, at) for at in np.flatnonzero(independent_columns(rows.T @ rows))[: len(rows)]
        ]
    return np.array(pairs, int).reshape(-1, 2)


def _absorbed(instruments: Instruments, loadings: np.ndarray) -> list[JaxpanelWarning]:
    """Warn of instruments that have as many loadings as moments."""
    variables = {moment.entries[0][1]: moment.variable for moment in instruments.moments}
    surplus = Counter(moment.variable for moment in instruments.moments)
    surplus.subtract(variables[source] for source in loadings[:, 0])
    if not (idle := [name for name, count in surplus.items() if count <= 0]):
        return []
    text = (
        f"The instrument {listing(idle)} adds no restriction: its loadings absorb its moments. "
        "Give it more lags, or (None, None) if it does not vary over time."
    )
    return [DataWarning(text, use=Use.ALL)]


def _weak_intercept(problem: Problem, at: int) -> list[JaxpanelWarning]:
    """Without a constant among the instruments, only their means identify the intercept."""
    products = problem.summaries.products
    means = np.asarray(products.cross)[:, 1 + at]
    if (problem.sample.n_units * means**2 > WEAK_MEAN**2 * np.diag(products.first_variance)).any():
        return []
    text = 'The intercept rests on instruments whose means are about zero. Add "1": (0, 0) to gmm.'
    return [IdentificationWarning(text, use=Use.IF_STABLE)]


def prepare(data: FactorData, choice: Choice, steps: int | str, identity: bool) -> Candidate:
    """Lay out the loadings, and take the earlier steps."""
    proxies = _proxies(data, choice)
    factors = pd.concat([data.observed, proxies], axis=1)
    if not factors.shape[1] and data.intercept:
        data = data.with_intercept()
    paths = factors.to_numpy(float)
    if not (kept := independent_columns(paths.T @ paths)).all():
        raise ModelError(
            f"The order condition fails: {factors.columns[kept.argmin()]!r} adds nothing to "
            f"the other factors in {len(factors)} periods. Use fewer proxies, or regularize them."
        )
    instruments, effects, columns = replace(data.instruments), data.time_effects, [*choice.columns]
    table = Parameters(data.names) if effects is None else effects.parameters(data.names)

    def layout() -> Layout:
        entries = instruments.entries()
        source, factor = _loadings(entries, paths, effects).T
        solving.check_size(instruments, len(table.names) + len(source), REMEDY)
        member = (entries.source[:, None] == source).astype(float)
        return Layout(
            entries,
            data.observed.to_numpy(float),
            proxies.to_numpy(float),
            member,
            np.eye(factors.shape[1])[factor],
            Centring.of(entries, effects, columns) if effects else None,
        )

    def equations(block: Block) -> Equations:
        sources = instruments.sources(block)
        seen = (~np.isnan(sources)).view(np.uint8)
        extra = Extra(seen, block.variables[:, :, columns], block.weights[:, :, columns])
        return Equations(block.values, block.used.view(np.uint8), zero_filled(sources), extra)

    moments = FactorMoments(choice.components is not None, identity)
    gmm = LinearGmm(moments, steps)
    linear = solving.prepare(
        gmm, load_sample(data.blocks.map(equations), data.usage), instruments, layout
    )
    problem = linear.problem
    loadings = _loadings(instruments.entries(), paths, effects)
    names = [f"{data.source_names[source]}.loading{at + 1}" for source, at in loadings]
    table += Parameters(names, shown=False)
    if effects:
        found = problem.summaries.products.context.proxies.factors
        proxies = pd.DataFrame(np.array(found), proxies.index, proxies.columns)
    alerts = [*_absorbed(instruments, loadings), *solving.count_warnings(problem, REMEDY)]
    if "Intercept" in data.names:
        alerts += _weak_intercept(problem, data.names.index("Intercept"))
    return Candidate(data, linear, table, proxies, alerts)


def enough_components(data: FactorData, least: int, most: int, identity: bool) -> int:
    """The fewest that Hansen's test does not reject, or else the most that the moments allow.

    The eigenvalue ratio overlooks a factor that is much smaller than the one before it. That
    biases the slopes, whereas a factor too many only costs precision.
    """
    every = tuple(range(len(data.proxy_names)))
    if most <= least:
        return least
    count = least
    for trial in range(least, most + 1):
        try:
            problem = prepare(data, Choice(every, trial), 2, identity).linear.problem
        except ModelError:
            break
        count = trial
        if not solving.hansen_test(problem).pvalue < LEVEL:
            break
    return count


def bic(stat: float, df: int, data: FactorData) -> float:
    """The BIC of the paper's Table 1. Its text leaves out the factor T^-0.3."""
    return float(stat - np.log(data.usage.n_units) * 0.75 * len(data.observed) ** -0.3 * df)


def _assess(data: FactorData, choice: Choice, identity: bool) -> dict[str, Any]:
    names = tuple(data.proxy_names[at] for at in choice.columns)
    row: dict[str, Any] = {"proxies": names, "factors": len(names)}
    try:
        problem = prepare(data, choice, 2, identity).linear.problem
        test = solving.hansen_test(problem)
    except ModelError as error:
        return row | {"note": str(error)}
    singular = "the moments' variance is singular" * solving.is_singular(problem)
    row |= {
        "stat": test.stat,
        "df": test.df,
        "pvalue": test.pvalue,
        "note": test.reason or singular,
    }
    return row | {"bic": bic(test.stat, test.df or 0, data)}


def best_subset(
    data: FactorData, sizes: Sequence[int], identity: bool
) -> tuple[Choice, pd.DataFrame]:
    """The subset of proxies with the lowest BIC of two-step GMM, and the table of all."""
    count = len(data.proxy_names)
    if (total := sum(comb(count, size) for size in sizes)) > MAX_CANDIDATES:
        raise ModelError(
            f"There are {total} subsets of the proxies, over {MAX_CANDIDATES}. Lower max_factors."
        )
    choices = [Choice(columns) for size in sizes for columns in combinations(range(count), size)]
    rows = [_assess(data, choice, identity) for choice in choices]
    columns = ["proxies", "factors", "stat", "df", "pvalue", "bic", "note"]
    table = pd.DataFrame(rows, columns=columns).sort_values("bic", kind="stable")
    if table["bic"].isna().all():
        raise ModelError(
            f"No subset of the proxies can be tested. {table['note'].iloc[0] if rows else ''}"
        )
    return choices[table.index[0]], table.reset_index(drop=True)
