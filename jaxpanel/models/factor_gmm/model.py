"""The public estimator."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from jaxpanel.data.formulas.formula import Design, evaluate_formula
from jaxpanel.data.grid import Grid
from jaxpanel.data.levels import without_absent_levels
from jaxpanel.data.panel import Panel
from jaxpanel.data.reading import read_variables
from jaxpanel.errors import JaxpanelWarning, ModelError
from jaxpanel.fitting.estimator import estimator
from jaxpanel.fitting.model import Model
from jaxpanel.models.factor_gmm import candidates
from jaxpanel.models.factor_gmm.data import FactorData, load
from jaxpanel.models.factor_gmm.proxies import read_observed, read_proxies
from jaxpanel.models.factor_gmm.ratios import (
    RATIOS,
    above_noise,
    count_factors,
    eigenvalues,
    ratio_table,
    with_redundant_proxy,
)
from jaxpanel.models.factor_gmm.relevance import weak_proxy_warnings
from jaxpanel.models.linear import solving
from jaxpanel.models.linear.instruments import Lagged, Lags, describe_lags, read_lags
from jaxpanel.options import Options, as_list, check_choice, check_count
from jaxpanel.results.fit import Fit


class _Selection(NamedTuple):
    """The proxies to use, how they were chosen, and the tables behind the choice."""

    choice: candidates.Choice
    how: str
    tables: dict[str, pd.DataFrame]
    alerts: Sequence[JaxpanelWarning] = ()


def _choose(
    data: FactorData,
    select: str,
    n_factors: Any,
    max_factors: int | None,
    identity: bool,
) -> _Selection:
    every = tuple(range(len(data.proxy_names)))
    if isinstance(n_factors, str) and select == "regularize":
        check_choice("n_factors", n_factors, list(RATIOS))
    elif n_factors is not None:
        n_factors = check_count("n_factors", n_factors, 0)
    if max_factors is not None and (select != "bic" or n_factors is not None):
        raise ModelError('max_factors applies only to select="bic" without n_factors.')
    if n_factors == 0 or (not every and n_factors is None and len(data.observed.columns)):
        return _Selection(candidates.Choice(()), "given", {})
    if not every:
        raise ModelError("Give proxies, or n_factors=0 for a model without unobserved factors.")

    terms = data.usage.with_weights(data.blocks.map(lambda block: block.terms))
    basis = data.time_effects.basis if data.time_effects else None
    if basis is not None and not basis.size:
        raise ModelError("The order condition fails: a unit effect absorbs the only period.")
    points = with_redundant_proxy(terms, data.means, basis)
    tables = {"factor_ratios": ratio_table(np.median(points, axis=0))}
    if select == "all":
        if n_factors not in (None, len(every)):
            raise ModelError(
                f'select="all" uses all {len(every)} proxies, but n_factors is {n_factors}.'
            )
        return _Selection(candidates.Choice(every), "all proxies", tables)
    if select == "bic":
        most = (
            len(data.observed) - 1
            if max_factors is None
            else check_count("max_factors", max_factors)
        )
        sizes = range(min(most, len(every)) + 1) if n_factors is None else [n_factors]
        choice, tables["candidates"] = candidates.best_subset(data, sizes, identity)
        return _Selection(choice, "best subset by BIC", tables)
    if isinstance(n_factors, int):
        return _Selection(candidates.Choice(every, n_factors), "regularized", tables)
    rule = n_factors or "er"
    how = f"regularized, by the {RATIOS[rule].replace('_', ' ')}"
    count, alerts = count_factors(points, rule)
    if n_factors is None and basis is not None:
        most = above_noise(data.means, basis.shape[1], data.usage.n_units)
        enough = candidates.enough_components(data, count, most, identity)
        if enough > count:
            how = f"regularized; the test of fit rejects the eigenvalue ratio's {count}"
            return _Selection(candidates.Choice(every, enough), how, tables)
    return _Selection(candidates.Choice(every, count), how, tables, alerts)


def _effects(data: FactorData) -> dict[str, str]:
    """The summary's line about time effects, if there are any."""
    if data.time_effects is None:
        return {}
    periods, free = data.time_effects.basis.shape
    return {"Effects": "time" if free == periods else "time, and unit (an observed factor)"}


def _residual_ratios(products: np.ndarray, fit: Fit) -> pd.DataFrame:
    """The ratios for the residuals, from the `residual_products`."""
    combination = np.append(1, -fit.params)
    return ratio_table(eigenvalues(products[..., : len(combination)] @ combination))


@estimator("subset", cov_types=("robust", "unadjusted"))
def factor_gmm(
    formula: str,
    panel: Panel,
    *,
    gmm: Mapping[str, Lags],
    proxies: Sequence[str] | Mapping[str, Sequence[str]] = (),
    weights: Sequence[str] = ("1",),
    observed_factors: Sequence[str] = (),
    time_effects: bool = True,
    select: str = "regularize",
    n_factors: int | str | None = None,
    max_factors: int | None = None,
    steps: int | str = 2,
    first_step: str = "2sls",
    **options: Unpack[Options],
) -> Model:
    """Fit a panel regression whose error holds common factors with unit-specific loadings.

    The model of Juodis and Sarafidis (2020, equation 1) is ``y[i,t] = β'x[i,t] + λ[i]'f[t] +
    e[i,t]``, to which we add time effects. Weighted means of other variables stand in for the
    factors, so GMM stays linear.

    Parameters
    ----------
    formula
        Such as ``"y ~ L(y) + x"``. It has an intercept only without any factor or time effect.
    panel
        A `Panel`, or files from `scan_parquet`.
    gmm
        ``{term: (first lag, last lag)}``, with None for no limit: (1, None) for the outcome or an
        endogenous regressor, (0, None) for a predetermined one, and (None, None) for a strictly
        exogenous one. Terms that are not regressors are external instruments.
    proxies, weights
        Variables that the factors drive, and expressions with one value for each unit, such as
        ``"1"`` or ``"initial(y) ** 2"``. Every pair gives a proxy. Or `proxies` is a dict from
        each variable to its own weights.
    observed_factors
        Expressions with one value for each period. ``"1"`` is a unit effect.
    time_effects
        Add an effect for each period and standardise the proxies, so that no variable's origin or
        unit matters. A proxy is then its variable's covariance with the weight. The weight ``"1"``
        gives the plain mean, and adds a unit effect, which absorbs that mean's origin. False is
        the paper's estimator, which changes with origins and units.
    select
        "regularize" takes the proxies' principal components, "bic" their best subset, and "all"
        the proxies as they are.
    n_factors
        The number of unobserved factors, which may be zero. For "regularize" it may instead be a
        rule: "er" (the eigenvalue ratio), "gr" (the growth ratio) or "hybrid". The default is "er".
        With time effects it then adds factors while Hansen's test rejects and the proxies hold
        more than noise.
    max_factors
        The most proxies that "bic" may choose; by default one less than the periods.
    steps
        1 keeps the first weight matrix, and 2 estimates the efficient one from its residuals.
        "iterated" repeats that until it settles.
    first_step
        The first weight matrix: "2sls", which does not depend on the data's units, or the paper's
        "identity".
    subset
        A condition such as ``"year >= 2006"``, which picks the rows to explain. Lags, instruments
        and proxies still read the other rows of those units.
    cov_type
        "robust" has Windmeijer's correction for the estimated weight, and "unadjusted" does not.

    Examples
    --------
    >>> import jaxpanel as jp
    >>> panel = jp.simulate.FactorDesign(n_units=800, n_periods=4)(seed=0)
    >>> gmm = {"y": (1, None), "x": (0, None)}
    >>> fit = jp.factor_gmm("y ~ L(y) + x", panel, gmm=gmm, proxies=["v1"])
    >>> list(fit.params.index), fit.n_moments
    (['L1.y', 'x'], 24)
    """
    check_choice("steps", steps, list(solving.STEP_NAMES))
    check_choice("select", select, ("regularize", "bic", "all"))
    check_choice("first_step", first_step, ("2sls", "identity"))
    check_choice("time_effects", time_effects, (False, True))
    identity = first_step == "identity"
    if isinstance(proxies, Mapping) and as_list(weights) != ["1"]:
        raise ModelError("proxies lists each variable's own weights, so leave weights out.")

    absorbed = time_effects or "1" in map(str, as_list(observed_factors))

    def read(grid: Grid) -> tuple[tuple[Design, list[Lagged], Hashable], dict[Any, np.ndarray]]:
        design, values = evaluate_formula(formula, grid, absorbed)
        lagged, in_gmm = read_lags(gmm, grid)
        terms = read_proxies(proxies, weights, grid, apart=time_effects)
        factors = read_observed(observed_factors, grid)
        return (design, lagged, grid.panel.time), {**values, **in_gmm, **terms, **factors}

    (design, lagged, time), reading = read_variables(panel, read, options, keep_outside=True)
    if options["subset"] is not None:
        instruments = [each.variable.name for each in lagged]
        design, reading = without_absent_levels(design, reading, instruments)
    data = load(design, lagged, reading, time if time_effects else None, n_factors != 0)
    choice, how, tables, doubts = _choose(data, select, n_factors, max_factors, identity)
    products = data.with_intercept().residual_products()
    chosen = candidates.prepare(data, choice, steps, identity)
    data = chosen.data
    test = solving.hansen_test(chosen.linear.problem)

    details = {
        "Formula": formula,
        "Periods": f"{len(data.observed)}, {data.observed.index[0]} to {data.observed.index[-1]}",
        "Factors": f"{chosen.proxies.shape[1]} unobserved ({how}), "
        f"{data.observed.shape[1]} observed",
        **_effects(data),
        "Proxies": ", ".join(data.proxy_names[at] for at in choice.columns) or "none",
        "Instruments": chosen.linear.describe_count(),
        "GMM lags": describe_lags(gmm),
        "Parameters": str(len(chosen.parameters.names)),
    }
    if test.df:
        details["BIC"] = f"{candidates.bic(test.stat, test.df, data):.2f}"
    ratios = partial(_residual_ratios, products)
    return Model(
        f"Factor-proxy GMM ({solving.STEP_NAMES[steps]})",
        chosen.linear.problem,
        chosen.parameters,
        details=details,
        tables={**tables, "proxies": chosen.proxies, "residual_ratios": ratios},
        usage=data.usage,
        failure=chosen.linear.failure,
        alerts=[*data.alerts, *doubts, *chosen.alerts, *weak_proxy_warnings(data, choice)],
        own_tests=lambda _: {"overidentification": test},
        moments=data.instruments.units,
        dynamics=design.dynamics,
    )
