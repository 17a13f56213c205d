"""Reports and exports, each by a process of its own, so that none can hold a sweep up."""

import contextlib
import logging
import logging.handlers
import os
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from bioiface.base.errors import BioifaceError
from bioiface.base.process import Helper, report_ready, taking_orders

log = logging.getLogger(__name__)


class Writer:
    """Does one job at a time. `say` is given what each has to tell."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._worker = ThreadPoolExecutor(1)
        self._jobs: dict[tuple[str, Path], Future[None]] = {}

    def report(self, run: Path) -> None:
        self._ask("report", run)

    def export(self, day: Path) -> None:
        self._ask("export", day)

    def close(self) -> None:
        """Wait for whatever was asked for."""
        self._worker.shutdown()

    def _ask(self, job: str, folder: Path) -> None:
        if earlier := self._jobs.get((job, folder)):
            earlier.cancel()  # unless it has begun
        self._jobs[job, folder] = self._worker.submit(self._do, job, folder)

    def _do(self, job: str, folder: Path) -> None:
        helper = Helper(__name__, f"{job} of {folder.name}", shares_stderr=False, low_priority=True)
        try:
            with contextlib.closing(helper):
                if answer := helper.start([job, str(folder)]):
                    self._say(answer)
        except BioifaceError as error:
            log.error("%s", error)


def _report(path: Path) -> str:
    from bioiface.report.run_report import write_run_report
    from bioiface.report.verdict import verdict
    from bioiface.scoring.scores import score_run
    from bioiface.store.run import Run

    if not (run := Run(path, warn=False)).trials:
        return ""
    write_run_report(scores := score_run(run))
    found = verdict(scores)
    return " ".join([f"{path.name}:", found.title, *found.findings])


def _export(day: Path) -> str:
    from bioiface.bench.day import Day

    warnings = logging.handlers.BufferingHandler(capacity=sys.maxsize)
    logging.getLogger("bioiface").addHandler(warnings)
    out = Day(day).export()
    told = [record.getMessage().replace(f"{out}{os.sep}", "") for record in warnings.buffer]
    more = f" And {len(told) - 1} more warnings." if len(told) > 1 else ""
    return f"Exported to {out}. {''.join(told[:1])}{more}"


def main() -> None:
    if sys.platform != "win32":
        os.nice(10)
    with taking_orders() as (job, folder):
        answer = {"report": _report, "export": _export}[job](Path(folder))
    report_ready(" ".join(answer.split()))
    # Unloading matplotlib takes a second that nobody should wait for.
    os._exit(0)


if __name__ == "__main__":
    main()
