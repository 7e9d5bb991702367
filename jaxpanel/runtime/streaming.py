"""Work through a long sequence on all cores, with only a few of its items in memory."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from jaxpanel.runtime.batching import cores

Item = TypeVar("Item")
Result = TypeVar("Result")

# A pass shows its progress once it has taken so many seconds.
PATIENCE = 3.0


def mapped(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """The results in order, each computed in a thread. NumPy releases the interpreter lock."""
    waiting: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(workers := min(cores(), 8)) as pool:
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def prefetched(items: Iterator[Item]) -> Generator[Item, None, None]:
    """The same items, none of them None. A thread makes the next while the last is in use."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item


def progress_bar(what: str, total: int | None, unit: str, shown: bool) -> Any:
    """A bar on standard error that appears only if its pass is long, and then goes away."""
    from tqdm import tqdm

    options = {"delay": PATIENCE, "leave": False, "unit_scale": True, "disable": not shown}
    return tqdm(desc=what, total=total, unit=f" {unit}", **options)
