"""Fit a user's own `Model`.

Its objective takes the path of `fit_likelihood`, `fit_moments`, `fit_covariance` or
`fit_characteristic`. This adds a formula before that, and the model's labels and tests after it.
"""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields, replace
from functools import partial
from inspect import unwrap
from itertools import dropwhile
from typing import Any, NoReturn, Unpack

import numpy as np
import pandas as pd

from jaxpanel.core.api import kinds
from jaxpanel.core.api.objective import kind_of
from jaxpanel.core.labels import Named
from jaxpanel.data.design import read_formula
from jaxpanel.data.wide import make_wide
from jaxpanel.errors import ModelError, listing
from jaxpanel.fitting.design import DesignMatrices, check_terms, formula_units
from jaxpanel.fitting.estimation import estimate
from jaxpanel.fitting.estimator import with_options
from jaxpanel.fitting.model import Model, Tests
from jaxpanel.fitting.parameters import Parameters, overlaid
from jaxpanel.fitting.prediction.coefficients import Equation
from jaxpanel.fitting.running import run
from jaxpanel.fitting.searching import Settings
from jaxpanel.models.covariance.model import fit_covariance
from jaxpanel.models.custom.characteristic import fit_characteristic
from jaxpanel.models.custom.constrained import in_suitable_order
from jaxpanel.models.custom.likelihood import fit_likelihood
from jaxpanel.models.custom.moments import fit_moments
from jaxpanel.options import SHARED, Options, check_choice
from jaxpanel.results.estimates import Estimates
from jaxpanel.results.fit import Fit, fit_of, record_of
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.record import Record
from jaxpanel.runtime.trees import PyTree

# These read one row for each unit, and the others give a function of one unit its arrays.
ON_ROWS = (fit_covariance, fit_characteristic)


def _estimator(model: Model) -> tuple[Any, dict[str, Any]]:
    """The estimator for the model's objective, and the arguments that the objective stands for."""
    kind: Any = kind_of(model.objective)
    if isinstance(kind, kinds.LikelihoodKind):
        return fit_likelihood, {"loglik": kind.function}
    own = {"method": kind.method}
    if isinstance(kind, kinds.MomentKind):
        own |= {"moments": kind.function, "weight": kind.weight, "center": kind.center}
        return fit_moments, own
    own["columns"] = model.columns
    if isinstance(kind, kinds.CharacteristicKind):
        return fit_characteristic, own | {"conditions": kind.function}
    if kind.groups is not None:
        raise ModelError("A Model has no column of groups. Use fit_covariance with groups=.")
    missing = kind.missing or "two-stage"
    if missing == "fiml":
        own["method"] = "ml"
    own |= {"structure": kind.function, "mean": kind.mean, "missing": missing}
    return fit_covariance, own


def _check(model: Model, on_rows: bool, options: Options) -> None:
    """Refuse what would have no effect."""
    check_choice("interval", model.interval, ("wald", "criterion"))
    check_choice("small", model.small, (False, True))
    check_terms(model.terms)
    for each in dropwhile(lambda each: each.name != "usage", fields(Model)):
        if each.default is not MISSING and getattr(model, each.name) is not each.default:
            raise ModelError(
                f"Model({each.name}=) is for the built-in estimators. Starting values go in "
                "parameters, and options such as starts= and cov_type= in the call of fit."
            )
    if model.formula is None:
        needing = {"terms": model.terms, "predict": model.predict, "subset": options["subset"]}
        for name, value in needing.items():
            if value is not None:
                raise ModelError(f"{name}= needs a Model with a formula.")
        if callable(model.parameters):
            raise ModelError("parameters can be a function only in a Model with a formula.")
    if model.terms and on_rows:
        raise ModelError("terms= is for likelihoods and moments. Add the terms to the formula.")
    if model.columns is not None and (model.formula is not None or not on_rows):
        raise ModelError(
            "columns= is for a covariance or a characteristic function without a formula."
        )


def _start(parameters: PyTree) -> tuple[PyTree, list[Parameters]]:
    """The parameters with a labelled array in place of each table, and those tables."""
    tables = []

    def labelled(node: PyTree) -> PyTree:
        # This is no `jax.tree.map`, which would sort the keys and so the summary's rows.
        if isinstance(node, Mapping):
            return {key: labelled(value) for key, value in node.items()}
        if not isinstance(node, Parameters):
            return node
        tables.append(node)
        size = len(node.names) - len(node.derived)
        shape = (size,) if node.shape else ()
        return Named(node.start[:size].reshape(shape), node.names[:size])

    return labelled(parameters), tables


def _bounds(tables: list[Parameters]) -> dict[str, tuple[float, float]]:
    """Those of every row. A key such as x also covers x[1], so the longer name must come later."""
    bounds = {}
    for table in tables:
        for name, lower, upper in zip(table.names, table.lower, table.upper, strict=True):
            if name not in table.derived:
                bounds[name] = lower, upper
    return {name: bounds[name] for name in sorted(bounds, key=len)}


def _unlabelled(missing: list[str], _: pd.Series) -> NoReturn:
    raise ModelError(
        "Residuals and predictions need an estimate with each regressor's label, and there is "
        f"none for {listing(missing)}. Give the slopes as Parameters(design.labels)."
    )


def _equation(model: Model, table: Parameters, labels: list[str]) -> Equation:
    """How to predict the outcome."""
    if missing := [label for label in labels if label not in table.names]:
        return Equation(partial(_unlabelled, missing))
    predict = model.predict
    if predict is None or table.layout is None:
        return Equation()
    layout = table.layout.natural

    def link(estimates: Estimates, index: np.ndarray) -> np.ndarray:
        values = np.asarray(predict(layout.unflatten(estimates.values), index), float)
        if values.shape != index.shape:
            raise ModelError(f"predict must keep the shape {index.shape}, not {values.shape}.")
        return values

    return Equation(link=link)


def _tests(functions: list[Callable[[Fit], Tests] | None], fit: Fit) -> Tests:
    tests: Tests = {}
    for function in filter(None, functions):
        own = function(fit)
        if not isinstance(own, Mapping) or not all(isinstance(x, TestResult) for x in own.values()):
            raise ModelError(
                f'tests must return a dict such as {{"static": fit.test("L1.y = 0")}}, not {own!r}.'
            )
        tests |= own
    return tests


def _presented(posed: Model, model: Model, tables: list[Parameters], labels: list[str]) -> Model:
    """The objective's own model, in the user's terms."""
    table = posed.parameters
    for part in tables:
        table = overlaid(table, part)
    if not table.shown:
        raise ModelError("No parameter is shown. Leave shown=True for those that you want to see.")
    details = {"Method": posed.name}
    if model.formula is not None:
        details["Formula"] = model.formula
    own_floors = table.derived or np.isfinite(table.floor).any()
    return replace(
        posed,
        name=model.name,
        parameters=table,
        details={**details, **posed.details, **model.details},
        tests=partial(_tests, [posed.tests, model.tests]),
        tables={**posed.tables, **model.tables},
        interval="criterion" if model.interval == "criterion" else posed.interval,
        small=model.small,
        floors=None if own_floors else posed.floors,
        equation=_equation(model, table, labels),
    )


def _fit(model: Model, options: Options, data: Any) -> Record:
    estimator, arguments = _estimator(model)
    parameters = model.parameters
    labels: list[str] = []
    if model.formula is not None:
        rows = read_formula(model.formula, data, options, cross_section=True, terms=model.terms)
        design = DesignMatrices(rows)
        labels = design.labels
        if callable(parameters):
            parameters = parameters(design)
        if estimator in ON_ROWS:
            data = make_wide(rows.reading, rows.design.names, estimator is fit_characteristic)
        else:
            data = formula_units(rows)
    start, tables = _start(parameters)

    @in_suitable_order
    def fit_from(start: PyTree) -> Fit:
        describe = unwrap(estimator)
        posed = describe(data=data, start=start, bounds=_bounds(tables), **arguments, **options)
        return fit_of(estimate(_presented(posed, model, tables, labels), Settings.of(options)))

    return record_of(fit_from(start))


@with_options(*SHARED)
def fit(model: Model, data: Any, **options: Unpack[Options]) -> Fit:
    """Fit a `Model` of your own.

    Parameters
    ----------
    model
        Its objective, its parameters, and what it reads.
    data
        A `Panel`, a table with one row for each unit, or files from `scan_parquet`. Without a
        formula, also a dict of arrays or an array.
    cov_type
        "robust" is the sandwich. The others are those of the `fit_*` function for the objective.
    """
    if not isinstance(model, Model):
        raise ModelError(f"fit takes a Model and then the data, not a {type(model).__name__}.")
    estimator = _estimator(model)[0]
    _check(model, estimator in ON_ROWS, options)
    check_choice("cov_type", options["cov_type"], estimator.cov_types)
    reads = {"formula": model.formula, "terms": model.terms, "columns": model.columns}
    call = {name: value for name, value in reads.items() if value is not None}
    return run(partial(_fit, model, options), data, {**call, **options})
