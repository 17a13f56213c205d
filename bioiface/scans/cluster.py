"""Workers on a Dask cluster. They get all they need in messages, and so need no shared disk."""

import contextlib
import logging
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from functools import partial
from typing import Any

from bioiface.base.errors import BioifaceError, InputError, RunError
from bioiface.scans.folder import Outcome
from bioiface.scans.work import code_digest
from bioiface.scans.workers import Workers

log = logging.getLogger(__name__)

CONNECT_S, ANSWER_S = 10.0, 120.0
# Later the wait is longer, since a queue may be about to replace workers whose time ran out.
FIRST_WORKER_S, NEXT_WORKER_S = 30.0, 300.0
_LOOK_EVERY_S, _STALLED_S = 1.0, 120.0
_FETCHERS = 32
_SAME_INSTALL = "Install the same bioiface on the scheduler, on every worker and here."


@contextlib.contextmanager
def cluster_workers(address: str) -> Iterator[Workers]:
    client, fetchers = _connect(address), ThreadPoolExecutor(_FETCHERS)
    try:
        cluster = _Cluster(client, fetchers, address)
        while not cluster.look(FIRST_WORKER_S):
            time.sleep(_LOOK_EVERY_S)
        yield cluster
    finally:
        # Closing cancels the steps, which frees the fetchers that wait for them.
        fetchers.shutdown(wait=False, cancel_futures=True)
        with contextlib.suppress(OSError):
            client.close()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask, which is not installed. Install the extra named cluster: "
            'in the bioiface folder, run pip install ".[cluster]". Or leave out --scheduler.'
        ) from None
    example = "Give the address that the scheduler printed, as in tcp://HOST:8786."
    if not address.rpartition(":")[2].isdigit():
        raise InputError(f"--scheduler {address!r}: this does not end in a port. {example}")
    try:
        return Client(address, timeout=CONNECT_S, set_as_default=False)
    except OSError:
        raise InputError(
            f"--scheduler {address}: no Dask scheduler answered within {CONNECT_S:g} s. "
            f"Check that it is running and that no firewall is in the way. {example}"
        ) from None
    except (ValueError, RuntimeError, TypeError, OverflowError) as error:
        raise InputError(f"--scheduler {address}: cannot be used ({error}). {example}") from None


def _with_code(digest: str, step: Callable[..., Any], *arguments: Any) -> Any:
    """Runs on a worker, which may have joined since the workers were last checked."""
    if code_digest() != digest:
        raise RunError(f"a worker has a different bioiface. {_SAME_INSTALL}")
    return step(*arguments)


class _Cluster:
    def __init__(self, client: Any, fetchers: ThreadPoolExecutor, address: str) -> None:
        self._client, self._fetchers, self._address = client, fetchers, address
        self._checked: set[str] = set()
        self._threads = 0
        self._looked_at = self._progress_at = time.monotonic()
        self._empty_since: float | None = None

    def threads(self) -> int:
        now = time.monotonic()
        if now - self._looked_at > _LOOK_EVERY_S:
            self.look(NEXT_WORKER_S)
        if self._threads and now - self._progress_at > _STALLED_S:
            self._progress_at = now
            log.warning(
                "No part has finished for %g s. Still waiting: if the cluster is not busy with "
                "other work, see its workers' logs.",
                _STALLED_S,
            )
        return self._threads

    def look(self, patience_s: float) -> int:
        """Count the workers' threads, and check each worker that is new."""
        with self._explained():
            threads = self._client.nthreads(callback_timeout=ANSWER_S)
            if new := [worker for worker in threads if worker not in self._checked]:
                self._check(new)
        self._threads, self._looked_at = sum(threads.values()), time.monotonic()
        if self._threads:
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = self._looked_at
            log.warning("%s has no workers. Waiting up to %g s.", self._address, patience_s)
        elif self._looked_at - self._empty_since > patience_s:
            raise RunError(
                f"the scheduler at {self._address} has had no workers for {patience_s:g} s. "
                f"Start some with `dask worker {self._address}`, or wait until the queue has."
            )
        return self._threads

    def prepare(self, step: Callable[[], Any]) -> Any:
        return self._submit("waveforms", step)

    def play(self, step: Callable[[Any], Outcome], prepared: Any) -> Future[Outcome]:
        # Fetched in a thread, since a result that was lost with its worker is long in coming.
        return self._fetchers.submit(self._fetch, self._submit("part", step, prepared))

    def _submit(self, name: str, step: Callable[..., Any], *arguments: Any) -> Any:
        checked = partial(_with_code, code_digest(), step)
        with self._explained():
            return self._client.submit(checked, *arguments, key=f"{name}-{uuid.uuid4().hex}")

    def _fetch(self, future: Any) -> Outcome:
        with self._explained():
            outcome: Outcome = future.result()
        self._progress_at = time.monotonic()
        return outcome

    def _check(self, workers: list[str]) -> None:
        answers = self._client.run(
            code_digest, workers=workers, on_error="return", callback_timeout=ANSWER_S
        )
        for worker, answer in answers.items():
            if isinstance(answer, OSError):
                continue  # It has just died, and the scheduler moves its work.
            if answer != code_digest():
                found = "a different bioiface"
                if isinstance(answer, Exception):
                    found = f"no bioiface that can run this scan ({answer})"
                raise RunError(f"the worker at {worker} has {found}. {_SAME_INSTALL}")
            self._checked.add(worker)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except BioifaceError:
            raise
        except KilledWorker:
            raise RunError(
                "several workers died on the same part. See their logs, and give each thread at "
                "least 1 GB of memory."
            ) from None
        except Exception as error:
            if isinstance(error, OSError | CancelledError) or self._client.status != "running":
                raise RunError(
                    f"the scheduler at {self._address} stopped answering. Start it again."
                ) from None
            cause = f"{type(error).__name__}: {str(error).partition('. ')[0].strip()[:200]}"
            raise RunError(
                f"the cluster could not play a part ({cause}). {_SAME_INSTALL}"
            ) from None
