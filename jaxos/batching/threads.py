"""Work in other threads. It must not trace or place floats, as JAX's settings are per thread."""

import collections
import itertools
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from jaxos import calls

Job = TypeVar("Job")
Result = TypeVar("Result")


def _with_usual_settings(function: Callable[..., Result], *arguments: object) -> Result:
    """A new thread starts from JAX's global config, which may be strict."""
    with calls.usual_settings():
        return function(*arguments)


def in_background(function: Callable[..., Result], *arguments: object) -> Future[Result]:
    """Start a call in another thread."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_with_usual_settings, function, *arguments)
    pool.shutdown(wait=False)
    return future


def pipeline(
    run: Callable[[Job], Result], jobs: Iterable[Job], workers: int
) -> Generator[tuple[Job, Result], None, None]:
    """Each of `jobs` with its result, in order, while up to `workers` of them run.

    `jobs` is read in the caller's thread, and only as far as there are workers free.
    """
    waiting = iter(jobs)
    running: collections.deque[tuple[Job, Future[Result]]] = collections.deque()
    with ThreadPoolExecutor(workers) as pool:
        while True:
            for job in itertools.islice(waiting, workers - len(running)):
                running.append((job, pool.submit(_with_usual_settings, run, job)))
            if not running:
                return
            job, future = running.popleft()
            yield job, future.result()
