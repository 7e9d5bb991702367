"""Several fits as one, with the covariance across them from their units' influences."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from jaxpanel.errors import ModelError, listing
from jaxpanel.results.bases import Rebased, on_one_base
from jaxpanel.results.estimates import Estimates
from jaxpanel.results.fit import Fit, fit_of, record_of
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.identification import Identification
from jaxpanel.results.influences import Influences, Units
from jaxpanel.results.matching import match, mismatch_warnings
from jaxpanel.results.record import UNIT_WEIGHTS, Account, Record, Roles, Testing
from jaxpanel.results.reference import Reference
from jaxpanel.results.surface import Surface
from jaxpanel.runtime.devices import placed, processes

# A difference whose variance is below this share of the two estimates' own is rounding error.
SAME_ESTIMATOR = 1e-12


def _read(fits: object) -> dict[str, Record]:
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise ModelError('joint takes a dict of two or more fits, such as {"a": fit, "b": other}.')
    records = {}
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise ModelError(f"{name!r} is a {type(fit).__name__}, and not a fit.")
        if (record := record_of(fit)).influences is None or not record.converged:
            cause = "was pickled or loaded" if record.converged else "did not converge"
            raise ModelError(f"The fit {name!r} {cause}, so it has no influences to join.")
        if record.solved is not None:
            with placed(record.solved.devices):
                if processes() > 1:
                    raise ModelError("joint needs all units in one process.")
        records[str(name)] = _on_own_basis(record)
    return records


def _covariance(rows: np.ndarray, clusters: pd.Index | None, factors: np.ndarray) -> np.ndarray:
    if clusters is not None:
        rows = pd.DataFrame(rows).groupby(clusters.factorize()[0]).sum(min_count=1).to_numpy()
    return rows.T @ rows * np.sqrt(np.outer(factors, factors))


def _reference(records: Mapping[str, Record], units: Units) -> Reference:
    """A difference is no better known than the least well known of its parts."""
    own = [record.estimates.reference for record in records.values()]
    groups = min(record.account.clusters or record.n_units for record in records.values())
    base = Reference.of_sandwich(groups, units.clusters is not None)
    df, shortfall = min(r.df for r in [base, *own]), max(r.shortfall for r in [base, *own])
    return Reference(groups, base.clustered, df, shortfall)


def _on_own_basis(record: Record) -> Record:
    """The fit as it enters. Draws cannot be joined, so a criterion that calibrates comes first."""
    if record.draws is None or record.original.interval != "criterion":
        return record
    return replace(record, estimates=record.analytic, draws=None, interval="criterion")


def _stretch(record: Record, variances: np.ndarray) -> np.ndarray:
    """The factors that turn the influences' variances into those of a fit's bootstrap draws."""
    if record.draws is None:
        return np.ones(len(variances))
    ratios = np.diag(record.estimates.covariance)[record.primary] / variances
    return np.where(np.isfinite(ratios), ratios, 1.0)


def _surface(records: Mapping[str, Record], covariance: np.ndarray, blocks: list[slice]) -> Surface:
    """The sum of the fits' criteria. A fit whose errors can be trusted has their parabola."""
    parts = []
    for record, block in zip(records.values(), blocks, strict=True):
        if record.interval == "criterion":
            parts.append(record.surface.only(record.primary, record.estimates))
        else:
            parts.append(Surface.normal(record.params.to_numpy(), covariance[block, block]))
    return Surface.joined(parts, covariance)


def _rebased(record: Record, fits: Mapping[str, Rebased]) -> Record:
    """The joint fit with each fit's dummies measured from the same level."""
    names = tuple(f"{name}.{term}" for name, fit in fits.items() for term in fit.terms)
    if names == record.estimates.names:
        return record
    matrix = block_diag(*(fit.matrix for fit in fits.values()))
    surface = record.joined
    if surface is not None:
        surface = surface.then(lambda values: (matrix @ values, matrix))
    estimates = record.estimates.transformed(names, matrix @ record.estimates.values, matrix)
    return replace(
        record,
        estimates=estimates,
        identification=_identification(estimates),
        influences=record.unit_influences.through(matrix),
        joined=surface,
    )


def _equality_tests(fit: Record, terms: list[str], unlike: set[str]) -> dict[str, TestResult]:
    """That the `terms` which occur in several fits are the same in all, but for the `unlike`."""
    estimates = fit.estimates
    identity, variances, rows = np.eye(len(terms)), np.diag(estimates.covariance), {}
    for term in dict.fromkeys(each for each in terms if each not in unlike):
        pairs = pairwise(at for at, each in enumerate(terms) if each == term)
        if gaps := [identity[one] - identity[other] for one, other in pairs]:
            rows[term] = np.array(gaps)

    def test(null: str, matrix: np.ndarray) -> TestResult:
        spread = (matrix @ np.nan_to_num(estimates.covariance) * matrix).sum(axis=1)
        if (spread < SAME_ESTIMATOR * np.abs(matrix) @ np.nan_to_num(variances)).any():
            return TestResult(null, df=len(matrix), reason="two fits are the same estimator")
        return fit.test(null, matrix, np.zeros(len(matrix)))

    if not rows:
        return {}
    overall = test(f"The fits agree in {listing(rows)}", np.vstack(list(rows.values())))
    each = {f"equality[{term}]": test(f"The fits agree in {term}", m) for term, m in rows.items()}
    return {"equality": overall} | each


def _identification(estimates: Estimates) -> Identification:
    names, size = np.array(estimates.names), len(estimates.names)
    flat = [column for column in estimates.flat.T if column.any()]
    moves = (dict(zip(names[c != 0].tolist(), c[c != 0].tolist(), strict=True)) for c in flat)
    rank = size - (int(np.linalg.matrix_rank(np.array(flat))) if flat else 0)
    return Identification(rank, size, (), tuple(moves))


def _describe(record: Record) -> str:
    weights = record.account.details.get(UNIT_WEIGHTS)
    return f"{record.model}, {record.n_units} units" + f"; weights {weights}" * bool(weights)


def joint(fits: Mapping[str, Fit]) -> Fit:
    """Join fits of the same units, of different ones, or of samples that overlap.

    The result has the `params` of all, labelled like ``a.q`` and ``b.q``, with their robust
    covariance across the fits. Units are matched by their ids, and clusters by their labels.
    A bootstrapped fit keeps its standard errors. If a fit's `interval` is "criterion", or was so
    before its bootstrap, the joint fit's intervals and tests come from the criteria.
    Where the fits differ in a category's base level, all its dummies are measured from the first
    level that every fit has. Without such a level, they are left out of the tests.

    ``tests["equality"]`` tests that the parameters which share a name are equal, and
    ``tests["equality[q]"]`` one of them. Across subsamples, that is a test of stability. Between
    two estimators it is Hausman's test, in a form that needs neither to be efficient.

    Examples
    --------
    >>> import numpy as np, jaxpanel as jp
    >>> draws = np.random.default_rng(0).poisson(3.0, 2000)
    >>> mean = jp.fit_moments(lambda p, y: y - p["rate"], draws, {"rate": 1.0})
    >>> second = jp.fit_moments(lambda p, y: y * (y - 1) - p["rate"] ** 2, draws, {"rate": 1.0},
    ...                         bounds={"rate": (0, None)})
    >>> both = jp.joint({"mean": mean, "second": second})
    >>> list(both.params.index), both.tests["equality"].df
    (['mean.rate', 'second.rate'], 1)
    """
    records = _read(fits)
    own = {name: record.unit_influences.units() for name, record in records.items()}
    units, places = match(own)
    names = tuple(f"{name}.{term}" for name, each in records.items() for term in each.params.index)
    if len(set(names)) < len(names):
        raise ModelError("Two parameters would have the same label. Rename the fits.")

    def influences(as_in_errors: bool) -> np.ndarray:
        parts = []
        for record, place in zip(records.values(), places, strict=True):
            chosen = np.eye(len(record.estimates.names))[record.primary]
            parts.append(np.zeros((len(units.ids), len(chosen))))
            parts[-1][place] = record.unit_influences.on(chosen, as_in_errors)
        return np.hstack(parts)

    # Each fit keeps its own correction for its number of clusters, and so its standard errors.
    counts = np.array([r.account.clusters or np.inf for r in records.values() for _ in r.primary])
    rows, factors = influences(True), 1 + 1 / (counts - 1)
    undefined = np.isnan(rows).any(axis=0)
    sizes = [len(record.primary) for record in records.values()]
    covariance = _covariance(rows, units.clusters, factors)
    blocks = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]))]
    with np.errstate(divide="ignore", invalid="ignore"):
        variances = (np.diag(covariance)[block] for block in blocks)
        stretch = np.sqrt(np.concatenate(list(map(_stretch, records.values(), variances))))
    covariance *= np.outer(stretch, stretch)
    estimates = Estimates(
        names,
        np.concatenate([record.params for record in records.values()]),
        covariance,
        block_diag(*(record.estimates.flat[record.primary] for record in records.values())),
        np.concatenate([record.estimates.held[record.primary] for record in records.values()]),
        _reference(records, units),
    )
    every = Influences(
        lambda: units, lambda m, as_in_errors: np.nan_to_num(influences(as_in_errors)) @ m.T
    )
    shared = int((np.bincount(np.concatenate(places)) > 1).sum())
    details = {f"Fit {name}": _describe(record) for name, record in records.items()}
    clusters = None if units.clusters is None else units.clusters.nunique()
    record = Record(
        model="Joint fit",
        criterion=np.nan,
        converged=True,
        nobs=sum(record.nobs for record in records.values()),
        n_units=len(units.ids),
        n_moments=None,
        cov_type="robust",
        interval="wald",
        identification=_identification(estimates),
        on_bound=tuple(f"{name}.{term}" for name, r in records.items() for term in r.on_bound),
        notes=tuple(f"{name}: {note}" for name, r in records.items() for note in r.notes),
        estimates=estimates,
        roles=Roles(tuple(range(len(names)))),
        testing=Testing(dict),
        account=Account(
            details | {"Units in several fits": str(shared)},
            clusters,
            (),
            {},
            pd.DataFrame(columns=["criterion", "starts", *names], dtype=float).copy,
        ),
        tables={},
        influences=every.through(np.where(undefined[:, None], np.nan, np.eye(len(names)))),
    )
    if any(each.interval == "criterion" for each in records.values()):
        surface = _surface(records, covariance, blocks)
        record = replace(record, interval="criterion", joined=surface)
    rebased, unlike = on_one_base(records)
    record = _rebased(record, rebased)
    terms = [term for fit in rebased.values() for term in fit.terms]
    tests = cache(partial(_equality_tests, record, terms, unlike))
    record = replace(record, testing=Testing(tests))
    return fit_of(record.warned(mismatch_warnings(records, own)))
