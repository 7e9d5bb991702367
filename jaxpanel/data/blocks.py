"""Run code that was written for whole arrays on data that come in blocks of units.

The code calls the functions here wherever it looks across units. For data in memory they act at
once. For blocks, `replay` runs the code on each block up to the first call that has no answer yet,
combines the blocks' values, and starts again with that answer. So memory holds one block, and the
code must branch only on answers, never on a block's own values, except to raise an error.
"""

from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxpanel.errors import DataError, JaxpanelError

Block = TypeVar("Block")
Result = TypeVar("Result")
Arrays = Sequence[Any]
Exchange = Callable[[Arrays], list[list[np.ndarray]]]


class _Unanswered(BaseException):
    """Unwinds the code. It is no Exception, so that the code's own handlers let it pass."""

    def __init__(self, step: Callable[[Any], Any], finish: Callable[[Any], Any]) -> None:
        self.step, self.finish = step, finish


@dataclass
class _Run:
    """Each answer has the number of the call that follows it."""

    exchange: Exchange
    answers: dict[int, tuple[Any, int]] = field(default_factory=dict)
    call: int = 0


_run: ContextVar[_Run | None] = ContextVar("run", default=None)


def in_blocks() -> bool:
    """Whether the running code sees only a part of the units."""
    return _run.get() is not None


def fold(step: Callable[[Any], Any], finish: Callable[[Any], Result]) -> Result:
    """`finish` of the state that each block's `step` updates in turn, starting from None."""
    if (run := _run.get()) is None:
        return finish(step(None))
    if run.call not in run.answers:
        raise _Unanswered(step, finish)
    answer, run.call = run.answers[run.call]
    return answer


def once(compute: Callable[[], Result]) -> Result:
    """Keep the result of a costly stretch of code, which must be the same for all blocks."""
    if (run := _run.get()) is None:
        return compute()
    if (first := run.call) not in run.answers:
        run.call += 1
        result = compute()
        run.answers = {call: each for call, each in run.answers.items() if call < first}
        run.answers[first] = result, run.call
    result, run.call = run.answers[first]
    return result


def replay(
    code: Callable[[Block], Result],
    blocks: Callable[[], Iterable[Block]],
    exchange: Exchange,
) -> Result:
    """What `code` returns, given all blocks of all processes."""
    token = _run.set(run := _Run(exchange))
    try:
        while True:
            state, finish, fault = None, None, None
            try:
                for block in blocks():
                    run.call = 0
                    try:
                        return code(block)
                    except _Unanswered as call:
                        state, finish = call.step(state), call.finish
            except JaxpanelError as error:
                fault = error
            raise_together(fault, exchange)
            assert finish is not None
            run.answers[run.call] = finish(state), run.call + 1
    finally:
        _run.reset(token)


def raise_together(fault: JaxpanelError | None, exchange: Exchange) -> None:
    """If any process met a fault, raise it in all, so that none is left waiting."""
    messages = [str(message) for (message,) in exchange([np.array(str(fault or ""))])]
    if fault is not None:
        raise fault
    for process, message in enumerate(messages):
        if message:
            raise DataError(f"In process {process}: {message}")


def combined(own: Arrays, merge: Callable[[Arrays, Arrays], Arrays]) -> Arrays:
    """The blocks' arrays, merged in order."""
    if (run := _run.get()) is None:
        return own
    return fold(
        lambda state: own if state is None else merge(state, own),
        lambda state: reduce(merge, run.exchange(state)),
    )


def totals(*own: ArrayLike) -> Arrays:
    """The sums over blocks. For masks, a sum is true where any block's is."""
    return combined(own, lambda one, other: list(map(np.add, one, other)))


def total(own: ArrayLike) -> Any:
    """`totals`, for one array."""
    return totals(own)[0]


def distinct(values: np.ndarray) -> np.ndarray:
    """The sorted, distinct entries of a vector."""
    return combined([np.unique(values)], lambda one, other: [np.union1d(one[0], other[0])])[0]


def totals_and_parts(own: Arrays, part: Result) -> tuple[Arrays, list[Result]]:
    """`totals`, and from the same pass the `part` of each block of this process."""
    if (run := _run.get()) is None:
        return own, [part]

    def finish(state: list[tuple[Arrays, Result]]) -> tuple[Arrays, list[Result]]:
        sums, parts = zip(*state, strict=True)
        return np.sum(run.exchange(np.sum(sums, axis=0)), axis=0).tolist(), list(parts)

    return fold(lambda state: [*(state or ()), (own, part)], finish)


def extremes(values: np.ndarray) -> Arrays:
    """The least and the greatest value along the first axis; NaN if there is none."""
    own = [each.reduce(values, axis=0, initial=np.nan) for each in (np.fmin, np.fmax)]
    return combined(own, lambda one, other: [np.fmin(one[0], other[0]), np.fmax(one[1], other[1])])


class Spread(NamedTuple):
    """The number of values, their mean, and their (co)variance with that number as divisor."""

    count: Any
    mean: np.ndarray
    variance: np.ndarray


def _pool(own: Arrays, square: Callable[[np.ndarray], np.ndarray]) -> Spread:
    """Merge counts, means and centred sums of squares, so that a large mean costs no digits."""

    def merge(one: Arrays, other: Arrays) -> Arrays:
        count, gap = one[0] + other[0], other[1] - one[1]
        share = other[0] / np.maximum(count, 1)
        between = square((gap.T * np.sqrt(one[0] * share).T).T)
        return count, one[1] + (gap.T * share.T).T, one[2] + other[2] + between

    count, mean, squares = map(np.asarray, combined(own, merge))
    return Spread(count, mean, (squares.T / np.maximum(count, 1).T).T)


def spread(values: np.ndarray) -> Spread:
    """Along the first axis, without NaN. An entry with no values has zeros."""
    count, sums = np.full(values.shape[1:], len(values)), values.sum(axis=0)
    if gaps := np.isnan(sums).any():
        seen = ~np.isnan(values)
        count, sums = seen.sum(axis=0), np.where(seen, values, 0.0).sum(axis=0)
    mean = sums / np.maximum(count, 1)
    deviations = np.where(seen, values - mean, 0.0) if gaps else values - mean
    return _pool((count, mean, np.einsum("i...,i...->...", deviations, deviations)), np.square)


def covariances(groups: Sequence[np.ndarray]) -> Spread:
    """For each group of complete rows, along a leading axis."""
    counts = np.array([len(rows) for rows in groups])
    means = np.array([np.ones(len(rows)) @ rows / max(len(rows), 1) for rows in groups])
    centred = [rows - mean for rows, mean in zip(groups, means, strict=True)]
    squares = np.array([rows.T @ rows for rows in centred])
    return _pool((counts, means, squares), lambda gaps: gaps[:, :, None] * gaps[:, None])
