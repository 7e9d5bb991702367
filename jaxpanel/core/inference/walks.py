"""Searches whose steps depend on each other, written so that many searches can share batches.

A *walk* is a generator. It yields the requests that it needs next, and is sent their answers.
"""

from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxpanel.runtime.blas import single_threaded_blas


class Request(NamedTuple):
    """A task, and the function that answers a list of such tasks."""

    serve: Callable[[list[Any]], Iterable[Any]]
    task: Any


Result = TypeVar("Result")
Walk = Generator[list[Request], list[Any], Result]


def ask(serve: Callable[[list[Any]], Iterable[Result]], task: Any) -> Walk[Result]:
    """The answer to one task."""
    (answer,) = yield [Request(serve, task)]
    return answer


def together(walks: Iterable[Walk[Result]]) -> Walk[list[Result]]:
    """Their results. Each round has the next requests of all that are unfinished."""
    going = list(walks)
    results: list[Any] = [None] * len(going)
    answers: dict[int, Any] = dict.fromkeys(range(len(going)))
    while True:
        asked = {}
        for number, answer in answers.items():
            try:
                asked[number] = going[number].send(answer)
            except StopIteration as end:
                results[number] = end.value
        if not asked:
            return results
        given = iter((yield [request for own in asked.values() for request in own]))
        answers = {number: [next(given) for _ in own] for number, own in asked.items()}


def _answered(requests: list[Request]) -> list[Any]:
    batches: dict[Callable[..., Any], list[Any]] = {}
    for serve, task in requests:
        batches.setdefault(serve, []).append(task)
    answers = {serve: iter(serve(tasks)) for serve, tasks in batches.items()}
    return [next(answers[request.serve]) for request in requests]


def follow(walks: Iterable[Walk[Result]]) -> list[Result]:
    """Run the walks `together`, with one call of each server in a round."""
    walk = together(walks)
    with single_threaded_blas(), np.errstate(all="ignore"):
        try:
            requests = next(walk)
            while True:
                requests = walk.send(_answered(requests))
        except StopIteration as end:
            return end.value
