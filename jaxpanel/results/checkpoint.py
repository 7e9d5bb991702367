"""Run numbered tasks in batches, with progress, and keep the results in a checkpoint file.

Format 1 is a NumPy .npz archive without pickles. ``header`` is JSON with ``format``, ``version``
and ``identity``. Every other array has one row for each finished task, in order.
"""

import json
import time
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from jaxpanel.engine.batching import join, take
from jaxpanel.engine.devices import exchange, process
from jaxpanel.errors import CheckpointError
from jaxpanel.output import FilePath, write_atomically

FORMAT, VERSION = "jaxpanel checkpoint", 1
SECONDS_BETWEEN_WRITES = 2.0
# A replayed task must agree with the stored one to this share of the results' spread.
REPLAY_TOLERANCE = 1e-5

Results = dict[str, np.ndarray]


def _write(path: Path, identity: dict[str, Any], results: Results) -> None:
    header = json.dumps({"format": FORMAT, "version": VERSION, "identity": identity})
    arrays: dict[str, Any] = {"header": header, **results}
    write_atomically(path, lambda file: np.savez(file, **arrays), CheckpointError)


def _read(path: Path, identity: dict[str, Any]) -> Results:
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
    for key, value in identity.items():
        if stored.get(key) != value:
            raise CheckpointError(
                f"{path} belongs to another run: its {key} differs. Choose another path."
            )
    return results


def _check_replay(path: Path, stored: Results, compute: Callable[[Sequence[int]], Results]) -> None:
    """Redo some stored tasks. That tells apart any two models or data sets, users' own included."""
    values = stored["values"]
    usable = np.flatnonzero(stored["status"] == stored["status"].dtype.type())
    tasks = sorted({*usable[:1].tolist(), *usable[-1:].tolist()}) or [0]
    again = compute(tasks)
    same = again.keys() == stored.keys() and (again["status"] == stored["status"][tasks]).all()
    for key in stored if same and len(usable) else ():
        if stored[key].dtype == values.dtype:
            rows = np.ma.masked_invalid(stored[key][usable])
            margin = REPLAY_TOLERANCE * np.ma.filled(np.ma.median(abs(rows - rows[0]), axis=0), 0.0)
            same &= np.isclose(again[key], stored[key][tasks], 1e-7, margin, equal_nan=True).all()
    if not same:
        raise CheckpointError(f"{path} belongs to another model or data set. Choose another path.")


def _resume(path: Path, identity: dict[str, Any]) -> Results:
    """The stored results, in every process. The first one reads and writes the file."""
    stored, fault = {}, ""
    try:
        if process() == 0 and path.exists():
            stored = _read(path, identity)
        elif process() == 0:
            _write(path, identity, {})  # Fail now if it is unwritable, and not after the work.
    except CheckpointError as error:
        fault = str(error)
    message, names, *arrays = exchange([fault, np.array(list(stored), str), *stored.values()])[0]
    if message.item():
        raise CheckpointError(message.item())
    return dict(zip(names.tolist(), arrays, strict=True))


def run_batches(
    compute: Callable[[Sequence[int]], Results],
    total: int,
    batch: int,
    identity: dict[str, Any],
    checkpoint: FilePath | None,
    progress: bool,
) -> Results:
    """The results of tasks 0 to `total` - 1.

    `compute(tasks)` returns arrays with a row for each task, among them ``values`` and a
    ``status`` that is zero or empty on success. A checkpoint may hold more or fewer tasks.
    """
    path = None if checkpoint is None else Path(checkpoint).expanduser()
    parts: list[Results] = []
    if path is not None and (stored := _resume(path, identity)):
        _check_replay(path, stored, compute)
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
