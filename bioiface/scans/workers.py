"""Hands jobs to workers, a few at a time, and the workers that are this PC's own threads."""

import contextlib
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, Protocol

from bioiface.scans.folder import Outcome
from bioiface.scans.grid import Part
from bioiface.scans.jobs import Job

# On Windows, Ctrl-C gets through only between waits.
_WAIT_S = 0.25


class Workers(Protocol):
    def threads(self) -> int:
        """How many there are now. Raises RunError once the work cannot go on."""

    def prepare(self, step: Callable[[], Any]) -> Any:
        """Start a step whose result stays with the workers, and return a handle on it."""

    def play(self, step: Callable[[Any], Outcome], prepared: Any) -> Future[Outcome]:
        """Start a step on what was prepared."""


def play_jobs(workers: Workers, jobs: Iterable[Job]) -> Iterator[tuple[Part, Outcome]]:
    """Each part as it finishes. Only what the threads will soon need is held in memory."""
    under_way: dict[Future[Outcome], Part] = {}

    def finish_until(has_room: Callable[[int], bool]) -> Iterator[tuple[Part, Outcome]]:
        while under_way and not has_room(workers.threads()):
            for future in wait(under_way, _WAIT_S, FIRST_COMPLETED).done:
                yield under_way.pop(future), future.result()

    for job, waveforms in _prepared_ahead(workers, jobs):
        for part, batch in job.batches:
            under_way[workers.play(batch.play, waveforms)] = part
            yield from finish_until(lambda threads: len(under_way) <= 2 * threads)
    yield from finish_until(lambda threads: False)


def _prepared_ahead(workers: Workers, jobs: Iterable[Job]) -> Iterator[tuple[Job, Any]]:
    """So that no thread stands idle while another computes the waveforms that it needs."""
    ahead: deque[tuple[Job, Any]] = deque()
    for job in jobs:
        ahead.append((job, workers.prepare(job.make_waveforms)))
        if len(ahead) > workers.threads():
            yield ahead.popleft()
    while ahead:
        yield ahead.popleft()


def allowed_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return getattr(os, "process_cpu_count", os.cpu_count)() or 1


class _Threads:
    """Steps start in the order given, so one that waits for an earlier one cannot block it."""

    def __init__(self, count: int) -> None:
        self._count, self.pool = count, ThreadPoolExecutor(count)

    def threads(self) -> int:
        return self._count

    def prepare(self, step: Callable[[], Any]) -> Future[Any]:
        return self.pool.submit(step)

    def play(self, step: Callable[[Any], Outcome], prepared: Future[Any]) -> Future[Outcome]:
        return self.pool.submit(lambda: step(prepared.result()))


@contextlib.contextmanager
def local_workers(threads: int | None) -> Iterator[Workers]:
    workers = _Threads(threads or allowed_cores())
    try:
        yield workers
    finally:
        workers.pool.shutdown(cancel_futures=True)
