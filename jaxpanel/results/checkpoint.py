"""Run numbered tasks in batches, with progress, and keep the results in a checkpoint file.

Format 1 is a NumPy .npz archive without pickles. ``header`` is JSON with ``format``, ``version``,
``identity`` and ``revision``. Every other array has one row for each finished task, in order.
"""

import json
import shutil
import time
import zipfile
from collections.abc import Callable, Sequence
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
# Rises when the way to compute a task changes. A file without the key has the first.
REVISION = 4
SECONDS_BETWEEN_WRITES = 2.0
# A replayed task must agree with the stored one to this share of the results' spread.
REPLAY_TOLERANCE = 1e-5
# Of another revision's tasks, so many are replayed beside the extreme ones.
REPLAYED = 64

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
    for key, value in identity.items():
        if stored.get(key) != value:
            raise CheckpointError(
                f"{path} belongs to another run: its {key} differs. Choose another path."
            )
    return results, header.get("revision", 1)


def _succeeded(results: Results) -> np.ndarray:
    return results["status"] == results["status"].dtype.type()


def _to_replay(stored: Results, revision: int) -> list[int]:
    """Two tasks tell apart any two models or data sets, users' own included.

    Another release may differ in only a few tasks, most likely in those with extreme estimates.
    """
    usable = np.flatnonzero(_succeeded(stored))
    if not len(usable):
        return [0]
    tasks = [usable[0], usable[-1]]
    if revision != REVISION:
        values = stored["values"][usable]
        tasks += [*usable[values.argmin(axis=0)], *usable[values.argmax(axis=0)]]
        tasks += [*np.linspace(0, len(stored["values"]) - 1, REPLAYED, dtype=int)]
    return np.unique(tasks).tolist()


def _agreement(stored: Results, again: Results, tasks: list[int], key: str) -> np.ndarray:
    """For each replayed task, whether it succeeded both times with the same numbers in `key`."""
    rows = np.ma.masked_invalid(stored[key][_succeeded(stored)])
    spread = np.ma.filled(np.ma.median(abs(rows - rows[:1]), axis=0), 0.0)
    margin = REPLAY_TOLERANCE * spread
    close = np.isclose(again[key], stored[key][tasks], 1e-7, margin, equal_nan=True)
    return close.all(axis=tuple(range(1, close.ndim))) & _succeeded(again)


def _same(stored: Results, again: Results, tasks: list[int]) -> bool:
    succeeded = _succeeded(stored)[tasks]
    if again.keys() != stored.keys() or (_succeeded(again) != succeeded).any():
        return False
    if not succeeded.any():
        return True
    numeric = [key for key in stored if stored[key].dtype == float]
    return all(_agreement(stored, again, tasks, key)[succeeded].all() for key in numeric)


def _set_aside(path: Path) -> None:
    """Keep a file of results that have since changed, under a name that is free."""
    names = (path.with_name(f"{path.name}.old{number or ''}") for number in count())
    spare = next(name for name in names if not name.exists())
    try:
        if process() == 0:
            shutil.copy2(path, spare)
    except OSError as error:
        raise CheckpointError(f"Cannot write {spare}: {error.strerror}.") from None
    text = (
        f"{path} holds results of another release, some of which have since been corrected. All "
        f"are computed again, and the old file is kept as {spare}."
    )
    warn(JaxpanelWarning(text, use=Use.ALL))


def _usable(path: Path, identity: dict[str, Any], compute: Compute, batch: int) -> Results:
    """The stored results, if this run would give them too."""
    stored, revision = _resume(path, identity)
    if not stored:
        return {}
    tasks = _to_replay(stored, revision)
    again = join([compute(tasks[first : first + batch]) for first in range(0, len(tasks), batch)])
    if _same(stored, again, tasks):
        return stored
    cause = "belongs to another model or data set"
    if revision != REVISION:
        # Estimates that agree in even one task show that the file is this run's.
        if _succeeded(stored).any() and _agreement(stored, again, tasks, "values").any():
            _set_aside(path)
            return {}
        cause += ", or to a release that estimated this model differently"
    raise CheckpointError(f"{path} {cause}. Choose another path.")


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
) -> Results:
    """The results of tasks 0 to `total` - 1.

    `compute` takes up to a `batch` of tasks. It returns arrays with a row for each, among them
    ``values`` and a ``status`` that is zero or empty on success. A checkpoint may hold more or
    fewer tasks.
    """
    path = None if checkpoint is None else Path(checkpoint).expanduser()
    parts: list[Results] = []
    if path is not None and (stored := _usable(path, identity, compute, batch)):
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
