"""What the estimators ask of files that are too large for memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.grid import Grid
from jaxpanel.errors import DataError, JaxpanelError
from jaxpanel.runtime import devices
from jaxpanel.runtime.scratch import Disk, Shelf


class Stream(ABC):
    """One fit's view of a data set on disk. What is read stays on the `shelf` until it ends."""

    disk: Disk
    shelf: Shelf

    @abstractmethod
    def grids(self, columns: Collection[Hashable] | None = None) -> Iterator[Grid]:
        """Read blocks of whole units; with the keys and only these columns, if any are named."""

    @abstractmethod
    def preview(self) -> Grid:
        """The first row, which shows the columns, their types and the periods."""

    @abstractmethod
    def check_apart(self, ids: pd.Index) -> None:
        """Refuse units that are in the files of more than one process."""


def gathered(compute: Callable[[], Sequence[Any]]) -> list[list[np.ndarray]]:
    """The arrays that each process computes. A fault in one is raised in all, so none waits on.

    `compute` may call this too. Its fault then answers the others' inner call.
    """
    fault: JaxpanelError | None = None
    own: Sequence[Any] = ()
    try:
        own = compute()
    except JaxpanelError as error:
        if vars(error).get("known to all"):
            raise
        fault = error
    every = devices.exchange([np.array(str(fault or "")), *own])
    for process, (message, *_) in enumerate(every):
        if fault is None and str(message):
            fault = DataError(f"In process {process}: {message}")
    if fault is None:
        return [arrays for _, *arrays in every]
    vars(fault)["known to all"] = True
    raise fault
