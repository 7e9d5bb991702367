"""Save a fit as JSON, and load it. `docs/output.md` specifies the format."""

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxpanel
from jaxpanel.core.layout import Layout
from jaxpanel.errors import FileError
from jaxpanel.output import FilePath
from jaxpanel.results.draws import Draws
from jaxpanel.results.encoding import decode, encode
from jaxpanel.results.estimates import Estimates
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.identification import Identification
from jaxpanel.results.long_run import dynamics_from_labels
from jaxpanel.results.record import Account, Likelihood, Record, Roles, Testing
from jaxpanel.results.reference import Reference
from jaxpanel.results.summary import summarise
from jaxpanel.results.tables import BY_UNIT

FORMAT, VERSION = "jaxpanel fit", 1
_PLAIN = ("model", "converged", "nobs", "n_units", "n_moments", "cov_type", "interval")


def _readable(record: dict[str, Any]) -> dict[str, Any]:
    """For other programs: null in place of a number that is not finite."""
    return {
        k: None if isinstance(v, float) and not np.isfinite(v) else v for k, v in record.items()
    }


def _estimates(estimates: Estimates) -> dict[str, Any]:
    parts = estimates.names, estimates.values, estimates.covariance, estimates.flat, estimates.held
    stored = dict(zip(["names", "values", "covariance", "flat", "held"], parts, strict=True))
    if estimates.reference != Reference():
        stored["reference"] = asdict(estimates.reference)
    return stored


def _read_estimates(stored: dict[str, Any]) -> Estimates:
    size = len(stored["names"])
    return Estimates(
        stored["names"],
        np.array(stored["values"], float).reshape(size),
        np.array(stored["covariance"], float).reshape(size, size),
        np.array(stored["flat"], float),
        np.array(stored["held"], bool).reshape(size),
        Reference(**stored.get("reference", {})),
    )


def _test(test: TestResult) -> dict[str, Any]:
    return {key: part for key, part in asdict(test).items() if key != "reference" or part}


def _layout(layout: Layout | None) -> dict[str, Any] | None:
    """None unless the pytree is made of dicts, lists and tuples, which the format can hold."""
    if layout is None:
        return None
    tree = jax.tree.unflatten(layout.tree, range(len(layout.shapes)))
    if jax.tree.structure(decode(encode(tree))) != layout.tree:
        return None
    stored = {"tree": tree, "shapes": layout.shapes, "offsets": layout.offsets}
    return stored | ({"symmetric": layout.symmetric} if layout.symmetric else {})


def _draws(draws: Draws) -> dict[str, Any]:
    return {
        "original": _estimates(draws.original),
        "numbers": draws.numbers,
        "values": draws.values,
        "covariances": draws.covariances,
        "counts": draws.counts,
    } | ({"tails": True} if draws.tails else {})


def _read_draws(stored: dict[str, Any]) -> Draws:
    return Draws(
        _read_estimates(stored["original"]),
        np.array(stored["numbers"], int),
        np.array(stored["values"], float),
        None if stored["covariances"] is None else np.array(stored["covariances"], float),
        stored["counts"],
        stored.get("tails", False),
    )


def dumps(fit: Record) -> str:
    """The fit as JSON, with its tables and tests computed. It has no row for any unit."""
    kept = {name: table for name, table in fit.tables.items() if name not in BY_UNIT}
    fit = replace(fit, tables=kept).detached()
    tests = {name: _test(test) for name, test in fit.tests.items()}
    table = fit.tidy()
    state = {
        "criterion": fit.criterion,
        "estimates": _estimates(fit.estimates),
        "primary": fit.roles.primary,
        "layout": _layout(fit.roles.layout),
        "identification": asdict(fit.identification),
        "on_bound": fit.on_bound,
        "tests": tests,
        "details": fit.account.details,
        "clusters": fit.account.clusters,
        "optima": fit.account.optima(),
        "runs": fit.account.runs,
        "dropped": tuple(map(tuple, fit.account.dropped)),
        "tables": {name: table() for name, table in fit.tables.items()},
        "outcome": None,
        "draws": fit.draws and _draws(fit.draws),
        "criterion_intervals": fit.saved_limits,
    } | ({"dynamics": fit.roles.dynamics} if fit.roles.dynamics else {})
    if fit.likelihood:
        state["likelihood"] = tuple(fit.likelihood)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": jaxpanel.__version__,
        **{name: encode(getattr(fit, name)) for name in _PLAIN},
        **_readable(fit.criteria),
        "params": {term: _readable(row) for term, row in table.to_dict("index").items()},
        "tests": {name: _readable(test) for name, test in tests.items()},
        "notes": list(fit.notes),
        "state": {name: encode(part) for name, part in state.items()},
    }
    lines = (
        f" {json.dumps(key)}: {json.dumps(part, allow_nan=False, default=encode)}"
        for key, part in document.items()
    )
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _build(document: dict[str, Any]) -> Record:
    state = {name: decode(part) for name, part in document["state"].items()}
    layout, dynamics = state["layout"], state.get("dynamics")
    if layout:
        places = layout["shapes"], layout["offsets"], layout.get("symmetric", ())
        layout = Layout(jax.tree.structure(layout["tree"]), *places)
    if state["outcome"] is not None:
        dynamics = dynamics_from_labels(document["params"], state["outcome"])
    fit = Record(
        **{name: document[name] for name in _PLAIN},
        criterion=state["criterion"],
        identification=Identification(**state["identification"]),
        on_bound=state["on_bound"],
        notes=tuple(document["notes"]),
        estimates=_read_estimates(state["estimates"]),
        roles=Roles(state["primary"], layout, dynamics),
        testing=Testing({name: TestResult(**test) for name, test in state["tests"].items()}.copy),
        account=Account(
            state["details"],
            state["clusters"],
            state["dropped"],
            state["runs"],
            state["optima"].copy,
        ),
        tables={name: table.copy for name, table in state["tables"].items()},
        draws=state["draws"] and _read_draws(state["draws"]),
        saved_limits=state["criterion_intervals"],
        saved_pvalues={
            term: np.nan if row["pvalue"] is None else float(row["pvalue"])
            for term, row in document["params"].items()
        },
        likelihood=Likelihood(*state["likelihood"]) if "likelihood" in state else None,
    )
    summarise(fit, True)  # A damaged file fails here, and not in later use.
    return fit


def read_record(path: FilePath) -> Record:
    """Read what `dumps` wrote."""
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
        if document["format"] != FORMAT:
            raise ValueError
        if (version := document["version"]) > VERSION:
            raise FileError(f"{path} has format version {version}. Upgrade jaxpanel to read it.")
        return _build(document)
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise FileError(f"{path} is not a saved fit, or is damaged.") from None
