import warnings
from contextlib import contextmanager

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.data.formulas.formula import Design, evaluate_formula


@contextmanager
def quietly():
    """For tests about something else than the fit's warnings."""
    with warnings.catch_warnings(action="ignore", category=jp.JaxpanelWarning):
        yield


@contextmanager
def compilations():
    """Collect the names of the functions that JAX compiles."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def with_covariance(covariance, n_units=300, seed=0):
    """Rows whose sample covariance is exactly the given one."""
    rows = np.random.default_rng(seed).normal(size=(n_units, len(covariance)))
    white = np.linalg.qr(rows - rows.mean(axis=0))[0] * np.sqrt(n_units)
    return white @ np.linalg.cholesky(covariance).T


def rows_to_panel(rows, names):
    """A panel from rows that hold all periods of the first variable, then of the next."""
    blocks = np.split(np.asarray(rows), len(names), axis=1)
    unit, period = np.indices(blocks[0].shape).reshape(2, -1) + 1
    columns = {name: block.ravel() for name, block in zip(names, blocks, strict=True)}
    return jp.Panel(pd.DataFrame({"unit": unit, "period": period} | columns), "unit", "period")


def panel_to_rows(panel, names):
    return panel.frame.pivot(index=panel.unit, columns=panel.time)[list(names)].to_numpy()


def assert_coverage(estimates, errors, truth):
    """Require 95% intervals to cover within three and a half simulation errors of 95%."""
    covered = (np.abs(np.asarray(estimates) - truth) < 1.959964 * np.asarray(errors)).mean(axis=0)
    margin = 3.5 * np.sqrt(0.95 * 0.05 / len(estimates))
    assert np.all(np.abs(covered - 0.95) < margin), covered
    ratio = np.sqrt(np.mean(np.square(errors), axis=0)) / np.std(estimates, axis=0)
    assert np.all(np.abs(ratio - 1) < 3.5 / np.sqrt(2 * len(estimates))), ratio


def assert_round_trip(fit, folder):
    """Save and load the fit, require the same results, and return the loaded one."""
    fit.save(folder / "fit.json")
    loaded = jp.load(folder / "fit.json")
    assert str(loaded.summary(nuisance=True)) == str(fit.summary(nuisance=True))
    # A saved fit keeps every table but those with a row for each unit.
    kept = {name: table for name, table in fit.tables.items() if name != "scores"}
    assert (loaded.identification, list(loaded.tables)) == (fit.identification, list(kept))
    assert all(len(table) != fit.n_units or fit.n_units < 200 for table in kept.values())
    pairs = [
        (getattr(loaded, m), getattr(fit, m)) for m in ("cov", "nuisance", "optima", "dropped")
    ]
    for ours, theirs in [
        *pairs,
        (loaded.tidy(0.9), fit.tidy(0.9)),
        *zip(loaded.tables.values(), kept.values(), strict=True),
    ]:
        pd.testing.assert_frame_equal(
            ours, theirs, check_exact=True, check_index_type=False, check_column_type=False
        )
    return loaded


def assert_same_fit(fit, expected):
    assert (fit.nobs, fit.n_units, fit.notes) == (expected.nobs, expected.n_units, expected.notes)
    assert fit.converged
    pd.testing.assert_frame_equal(fit.dropped, expected.dropped)
    for ours, theirs in [(fit.params, expected.params), (fit.std_errors, expected.std_errors)]:
        pd.testing.assert_series_equal(ours, theirs, rtol=1e-6)
    assert fit.criterion == pytest.approx(expected.criterion, rel=1e-8)


class Evaluated(Design):
    """A design, with its `values` as one array (units, periods, variables)."""


def evaluated(formula, grid, effects=True):
    design, values = evaluate_formula(formula, grid, effects)
    result = Evaluated(*design)
    result.values = np.stack(list(values.values()), axis=2)
    return result


def unwrapped(printed):
    """Printed text as one line, with single spaces."""
    return " ".join(str(printed).split())
