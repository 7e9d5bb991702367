"""Results of linearmodels, statsmodels and pyfixest, read without importing those packages.

Their own p-values and intervals are shown. Their information criteria are not, because each package
counts parameters and observations in its own way.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.errors import ModelError
from jaxpanel.results.columns import Column
from jaxpanel.results.hypothesis import TestResult

TIDY = ["estimate", "std_error", "tstat", "pvalue", "lower", "upper"]


def _table(names: Iterable[object], *parts: Any) -> pd.DataFrame:
    index = pd.Index(map(str, names), name="term")
    return pd.DataFrame(np.column_stack(parts).astype(float), index, TIDY)


def _title(model: object, package: str, effects: str | None = None) -> str:
    return type(model).__name__ + f", {effects} effects" * bool(effects) + f" ({package})"


def _hansen(result: Any) -> dict[str, TestResult]:
    test = getattr(result, "j_stat", None)
    if test is None or not test.df:
        return {}
    return {"overidentification": TestResult(test.null, test.stat, test.df, test.pval)}


def _linearmodels(result: Any) -> Column:
    model, parts = result.model, (result.params, result.std_errors, result.tstats, result.pvalues)
    is_panel = hasattr(result, "entity_info")
    facts = {
        "Estimator": _title(
            model, "linearmodels", "+".join(getattr(result, "included_effects", ()))
        ),
        "Outcome": (model.dependent.vars if is_panel else model.dependent.cols)[0],
        "Observations": int(result.nobs),
        "Units": int(result.entity_info["total"]) if is_panel else None,
    }
    cov_type = getattr(result, "cov_type", None) or getattr(result, "_cov_type", "")
    table = _table(result.params.index, *parts, result.conf_int(0.95))
    return Column(table, facts, cov_type.lower(), tests=_hansen(result).copy)


def _statsmodels(result: Any) -> Column:
    model, parts = result.model, (result.params, result.bse, result.tvalues, result.pvalues)
    facts = {
        "Estimator": _title(model, "statsmodels"),
        "Outcome": model.endog_names,
        "Observations": int(getattr(result, "nobs", len(model.endog))),
        "Clusters": getattr(result, "n_groups", None),
    }
    search = getattr(result, "mle_retvals", None) or {}
    converged = bool(search.get("converged", getattr(result, "converged", True)))
    names = getattr(result.params, "index", model.data.param_names)
    table = _table(names, *parts, result.conf_int(0.05))
    return Column(table, facts, getattr(result, "cov_type", ""), converged=converged)


def _pyfixest(result: Any) -> Column:
    # It keeps these facts under private names, so one that is missing is left blank.
    own, tidy = vars(result), result.tidy()
    facts = {
        "Estimator": _title(result, "pyfixest", own.get("_fixef")),
        "Outcome": own.get("_depvar"),
        "Observations": own.get("_N"),
        "Clusters": min(own.get("_G") or [0]) if own.get("_is_clustered") else None,
    }
    parts = tidy[["Estimate", "Std. Error", "t value", "Pr(>|t|)", "2.5%", "97.5%"]]
    converged = bool(own.get("convergence", True))
    return Column(
        _table(tidy.index, parts), facts, own.get("_vcov_type_detail", ""), converged=converged
    )


READERS: dict[str, Callable[[Any], Column]] = {
    "linearmodels": _linearmodels,
    "statsmodels": _statsmodels,
    "pyfixest": _pyfixest,
}


def package_of(result: object) -> str | None:
    """Which of the packages defines the object's class, or a base of it."""
    packages = (kind.__module__.partition(".")[0] for kind in type(result).__mro__)
    return next(filter(READERS.__contains__, packages), None)


def foreign_column(name: str, result: object) -> Column:
    """The column headed `name`."""
    kind = type(result).__name__
    if (package := package_of(result)) is None:
        raise ModelError(
            "compare takes a list or a dict of fits, or of results of linearmodels, statsmodels "
            f"and pyfixest. {name} is a {kind}."
        )
    if hasattr(result, "all_fitted_models"):
        raise ModelError(f"{name} holds several models. Give its to_list().")
    try:
        return READERS[package](result)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ModelError(
            f"Cannot read {name}, a {kind} of {package}. compare needs the fitted result of one "
            "equation, with standard errors."
        ) from error
