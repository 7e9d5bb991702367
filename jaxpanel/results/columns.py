"""What a table of fits shows of one of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.record import Record

FACTS = ("Estimator", "Outcome", "Observations", "Units", "Clusters", "Moments")
CRITERIA = {"loglik": "Log likelihood", "aic": "AIC", "bic": "BIC"}


@dataclass(frozen=True)
class Column:
    """`table` is as from `Fit.tidy`, and `nuisance` names its rows that are not among `params`.

    The keys of `facts` are among `FACTS`, and those of `criteria` among `CRITERIA`.
    """

    table: pd.DataFrame
    facts: dict[str, object]
    cov_type: str
    interval: str = "wald"
    converged: bool = True
    tests: Callable[[], dict[str, TestResult]] = dict
    criteria: dict[str, float] = field(default_factory=dict)
    nuisance: Sequence[str] = ()
    on_bound: Sequence[str] = ()
    notes: Sequence[str] = ()


def in_family(name: str, family: str) -> bool:
    """Whether a parameter has this name, with or without a period in brackets after it."""
    return name == family or name.startswith(f"{family}[")


def column_of(fit: Record, nuisance: bool | Sequence[str]) -> Column:
    """A fit, with all, none or the named ones of its other parameters."""
    table, others, interval = fit.published(), list(fit.nuisance.index), fit.interval
    if isinstance(nuisance, bool):
        others *= nuisance
    else:
        others = [*dict.fromkeys(n for family in nuisance for n in others if in_family(n, family))]
    if others:
        # A profile for each of the many others would take too long.
        own = "wald" if interval == "criterion" else interval
        roles = fit.roles._replace(primary=tuple(map(fit.estimates.names.index, others)))
        rest = replace(fit, roles=roles, interval=own, saved_pvalues={})
        table = pd.concat([table, rest.published()])
        interval += "; nuisance: wald" * (own != interval)
    counts = fit.nobs, fit.n_units, fit.account.clusters, fit.n_moments
    return Column(
        table,
        dict(zip(FACTS, (fit.model, fit.response, *counts), strict=True)),
        fit.cov_type,
        interval,
        fit.converged,
        lambda: fit.tests,
        fit.criteria,
        others,
        fit.on_bound,
        fit.notes,
    )
