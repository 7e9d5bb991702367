"""What surrounds every estimator: its devices, and its data in memory, on disk or on many hosts."""

from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxpanel.core.summaries.sample import RowBytes, Sample, sample_of_blocks, stored_sample
from jaxpanel.data.blocks import Blocks
from jaxpanel.data.columns import UnknownColumn, unknown_column
from jaxpanel.data.stream import gathered
from jaxpanel.data.usage import Usage
from jaxpanel.errors import DataError, ModelError
from jaxpanel.fitting.prediction.predictor import FormulaPredictor
from jaxpanel.fitting.prediction.source import Source
from jaxpanel.io.on_disk import ParquetData, scan_of
from jaxpanel.results.fit import Fit, fit_of
from jaxpanel.results.record import Record
from jaxpanel.runtime import devices
from jaxpanel.runtime.blas import single_threaded_blas
from jaxpanel.runtime.memory import shortage
from jaxpanel.runtime.programs import inside_trace
from jaxpanel.runtime.scratch import Scratch
from jaxpanel.runtime.trees import PyTree, any_traced

TRANSFORMED = (
    "An estimator checks its data and labels its results in Python, so it cannot run under jit, "
    "vmap or grad. Use jaxpanel.core.estimate, or the pure function fit.problem.estimate(weights)."
)


def _strings(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple | Set):
        for item in value.items() if isinstance(value, Mapping) else value:
            yield from _strings(item)


@contextmanager
def _untransformed(given: PyTree) -> Iterator[None]:
    """Step out of a surrounding `jit`, `vmap` or `grad`, if the fit reads none of its values."""
    if not inside_trace():
        yield
        return
    if any_traced(given):
        raise ModelError(TRANSFORMED)
    try:
        with jax.core.eval_context():
            yield
    except (jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError):
        raise ModelError(TRANSFORMED) from None


@contextmanager
def opened(data: Any, arguments: Sequence[object], only_named: bool) -> Iterator[Any]:
    """Data in memory as they are, or files as a stream.

    If `only_named`, that has only the columns that occur in the text of the call's `arguments`.
    """
    if not isinstance(data, ParquetData):
        yield data
        return
    from jaxpanel.io.stream import FileStream  # Its readers are slow to import.

    scan = scan_of(data)
    try:
        with closing(FileStream(scan, list(_strings(arguments)), only_named)) as stream:
            yield stream
    except UnknownColumn as error:
        # The blocks hold only the columns that the call names.
        raise unknown_column(error.name, (*scan.columns, *scan.partitions)) from None


def run(fit_to: Callable[[Any], Record], data: Any, call: Mapping[str, Any]) -> Fit:
    """Apply `fit_to` to the opened data, on the chosen devices. `call` has the other arguments."""
    on_disk = isinstance(data, ParquetData)
    only_named = "formula" in call or isinstance(call.get("columns"), str | list | tuple)
    with (
        devices.placed(devices.requested(call.get("device"), on_disk)),
        single_threaded_blas(),
        _untransformed((data, call)),
        opened(data, list(call.values()), only_named) as readable,
    ):
        record = fit_to(readable)
    if "formula" in call and isinstance(record.predictor, FormulaPredictor):
        # Residuals read the data again, when the user asks for them.
        source = Source.kept(data, call["formula"])
        timed = bool(call.get("time_effects"))
        predictor = replace(record.predictor, source=source, time_effects=timed)
        record = replace(record, predictor=predictor)
    return fit_of(record)


def check_memory(floats: float, what: str, remedy: str) -> None:
    """Refuse at once a computation that would hold too many numbers."""
    if text := shortage(floats, devices.memory_budget(), what):
        raise ModelError(f"{text} {remedy}")


def load_sample(units: Blocks[PyTree], usage: Usage, row_bytes: RowBytes = None) -> Sample:
    """Hand the prepared units to the engine: on the devices, or on disk if they came from there."""
    design = (
        usage.clusters,
        usage.n_clusters,
        None if usage.weights is None else usage.weights.values,
        row_bytes,
    )
    if (disk := units.disk) is None:
        return sample_of_blocks(units, len(usage.ids), *design)
    files: list[Scratch] = []

    def write() -> list[int]:
        for block in units.map(partial(jax.tree.map, np.ascontiguousarray)):
            files[:] = files or [Scratch(block, disk)]
            files[0].append(block)
        return [files[0].count]

    if not all(count for (count,) in gathered(write)):
        raise DataError("One process has no usable units. Share the files out more evenly.")
    return stored_sample(files[0], *design)
