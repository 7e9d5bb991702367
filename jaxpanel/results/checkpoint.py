"""Run numbered tasks in batches, with progress, and keep the results in a checkpoint file.

Format 1 is a NumPy .npz archive without pickles. ``header`` is JSON with ``format``, ``version``,
``identity`` and ``revision``. Every other array has one row for each finished task, in order.
"""

import json
import shutil
import time
import zipfile
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from jaxpanel.errors import CheckpointError, JaxpanelWarning, Use, warn
from jaxpanel.output import FilePath, write_atomically
from jaxpanel.runtime.devices import exchange, process
from jaxpanel.runtime.trees import join, take

FORMAT, VERSION = "jaxpanel checkpoint", 1
# Rises when a correction changes the results of some runs. A file without the key has the first.
REVISION = 3
# Stands for the revision of a file that lacks some estimates, which a later release added.
NARROWER, PARAMETERS = 0, "list of parameters"
SECONDS_BETWEEN_WRITES = 2.0
# A replayed task must agree with the stored one to this share of the results' spread.
REPLAY_TOLERANCE = 1e-5

Results = dict[str, np.ndarray]
Compute = Callable[[Sequence[int]], Results]


def _write(path: Path, identity: dict[str, Any], results: Results) -> None:
    header = json.dumps(
        {"format": FORMAT, "version": VERSION, "identity": identity, "revision": REVISION}
    )
    arrays: dict[str, Any] = {"header": header, **results}
    write_atomically(path, lambda file: np.savez(file, **arrays), CheckpointError)


def _read(path: Path, identity: dict[str, Any]) -> tuple[Results, int]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            results = dict(archive)
        header = json.loads(str(results.pop("header")))
        kind, version, stored = header["format"], header["version"], header["identity"]
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        kind = None
    if kind != FORMAT:
        raise CheckpointError(f"{path} is not a checkpoint, or is damaged. Choose another path.")
    if version > VERSION:
        raise CheckpointError(f"{path} has format version {version}. Upgrade jaxpanel to read it.")
    results.pop("null", None)  # Earlier releases also kept draws for the test of fit.
    names, theirs = identity.get(PARAMETERS, []), stored.get(PARAMETERS, [])
    narrower = identity["task"] == "bootstrap" and set() < set(theirs) < set(names)
    for key, value in identity.items():
        if stored.get(key) != value and not (narrower and key == PARAMETERS):
            raise CheckpointError(
                f"{path} belongs to another run: its {key} differs. Choose another path."
            )
    if not (narrower and results):
        return results, header.get("revision", 1)
    values = np.full((len(results["values"]), len(names)), np.nan)
    values[:, list(map(names.index, theirs))] = results["values"]
    return results | {"values": values}, NARROWER


def _replays(stored: Results, compute: Compute, keys: Sequence[str] = ()) -> bool:
    """Redo some stored tasks. That tells apart any two models or data sets, users' own included.

    The results must agree in `keys`; by default in all.
    """
    values = stored["values"]
    usable = np.flatnonzero(stored["status"] == stored["status"].dtype.type())
    tasks = sorted({*usable[:1].tolist(), *usable[-1:].tolist()}) or [0]
    again = compute(tasks)
    same = bool(keys) or again.keys() == stored.keys()
    same &= (again["status"] == stored["status"][tasks]).all()
    for key in keys or stored if same and len(usable) else ():
        if stored[key].dtype == values.dtype:
            rows = np.ma.masked_invalid(stored[key][usable])
            margin = REPLAY_TOLERANCE * np.ma.filled(np.ma.median(abs(rows - rows[0]), axis=0), 0.0)
            same &= np.isclose(again[key], stored[key][tasks], 1e-7, margin, equal_nan=True).all()
    return bool(same)


def _only_stored(compute: Compute, stored: Results, tasks: Sequence[int]) -> Results:
    """The results, with NaN for the estimates that the file lacks."""
    again, lacking = compute(tasks), np.isnan(stored["values"]).all(axis=0)
    return again | {"values": np.where(lacking, np.nan, again["values"])}


def _set_aside(path: Path, change: str = "corrected") -> None:
    """Keep a file of results that have since changed, under a name that is free."""
    names = (path.with_name(f"{path.name}.old{number or ''}") for number in count())
    spare = next(name for name in names if not name.exists())
    try:
        if process() == 0:
            shutil.copy2(path, spare)
    except OSError as error:
        raise CheckpointError(f"Cannot write {spare}: {error.strerror}.") from None
    text = f"{path} holds results of an earlier release that have since been {change}."
    warn(
        JaxpanelWarning(
            f"{text} They are computed again, and the old file is kept as {spare}.", use=Use.ALL
        )
    )


def _usable(
    path: Path, identity: dict[str, Any], compute: Compute, outdated: Compute | None
) -> Results:
    """The stored results, if they are this run's and still right."""
    stored, revision = _resume(path, identity)
    if revision == NARROWER and _replays(
        stored, partial(_only_stored, compute, stored), ["values"]
    ):
        _set_aside(path, "extended by further estimates")
        return {}
    old, outdated = revision < REVISION, outdated if revision <= 1 else None
    if not stored or (not outdated and _replays(stored, compute)):
        return stored
    if old and _replays(stored, outdated or compute, [] if outdated else ["values"]):
        _set_aside(path)
        return {}
    raise CheckpointError(f"{path} belongs to another model or data set. Choose another path.")


def _resume(path: Path, identity: dict[str, Any]) -> tuple[Results, int]:
    """The stored results and their revision, in every process. The first one uses the file."""
    stored: Results = {}
    revision, fault = REVISION, ""
    try:
        if process() == 0 and path.exists():
            stored, revision = _read(path, identity)
        elif process() == 0:
            _write(path, identity, {})  # Fail now if it is unwritable, and not after the work.
    except CheckpointError as error:
        fault = str(error)
    parts = [fault, revision, np.array(list(stored), str), *stored.values()]
    message, shared, names, *arrays = exchange(parts)[0]
    if message.item():
        raise CheckpointError(message.item())
    return dict(zip(names.tolist(), arrays, strict=True)), int(shared)


def run_batches(
    compute: Compute,
    total: int,
    batch: int,
    identity: dict[str, Any],
    checkpoint: FilePath | None,
    progress: bool,
    outdated: Compute | None = None,
) -> Results:
    """The results of tasks 0 to `total` - 1.

    `compute(tasks)` returns arrays with a row for each task, among them ``values`` and a
    ``status`` that is zero or empty on success. A checkpoint may hold more or fewer tasks.
    `outdated` is what the first revision computed, if that gave other values.
    """
    path = None if checkpoint is None else Path(checkpoint).expanduser()
    parts: list[Results] = []
    if path is not None and (stored := _usable(path, identity, compute, outdated)):
        parts.append(stored)
    path = path if process() == 0 else None
    done = written = min(len(parts[0]["values"]), total) if parts else 0
    clock = time.monotonic()
    try:
        with tqdm(
            total=total, initial=done, desc=identity["task"], disable=not progress, delay=1
        ) as bar:
            for first in range(done, total, batch):
                tasks = range(first, min(first + batch, total))
                parts.append(compute(tasks))
                done += len(tasks)
                bar.update(len(tasks))
                if path is not None and time.monotonic() - clock >= SECONDS_BETWEEN_WRITES:
                    _write(path, identity, join(parts))
                    written, clock = done, time.monotonic()
    finally:
        if path is not None and done > written:
            _write(path, identity, join(parts))
    return take(join(parts), slice(total))
