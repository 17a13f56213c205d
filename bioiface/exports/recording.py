"""A run folder as a recording, so that `spikes` and `fit` take it like any other."""

import logging
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bioiface.base.errors import InputError
from bioiface.ephys.quality import Finding
from bioiface.ephys.sweep import Sweep
from bioiface.readers.options import ReadOptions
from bioiface.readers.raw import Channel, RawRecording, Reader, Trace

if TYPE_CHECKING:
    from bioiface.store.run import Run

log = logging.getLogger(__name__)


class RunReader(Reader):
    """The last attempt at each trial is a sweep, with what its checks found when it was played.

    Each electrode is a channel.
    """

    name = "run"

    def recognises_folder(self, path: Path) -> bool:
        return (path / "run.json").is_file()

    def read(self, path: Path, options: ReadOptions) -> RawRecording:
        from bioiface.store.run import load_run

        run = load_run(path)
        lost = dict(_lost_sweeps(run))

        @lru_cache(maxsize=1)
        def sweep(number: int) -> Sweep:
            record = run.trials[number]
            if number not in lost:
                return run.sweep(record)
            # It keeps its place, so that the later sweeps keep their numbers.
            blank = np.zeros(record.samples)
            return Sweep(blank + np.nan, run.header.rate_hz, blank)

        def trace(number: int, signal: str) -> Trace:
            return Trace(
                run.trials[number].samples,
                run.header.rate_hz,
                lambda start, stop: getattr(sweep(number), signal)[start:stop].astype(float),
            )

        def channel(electrode: int) -> Channel:
            own = {
                n: record for n, record in enumerate(run.trials) if record.electrode == electrode
            }
            return Channel(
                name=f"Electrode {electrode}",
                unit="mV",
                traces=[trace(number, "vm_mv") for number in own],
                command=lambda: ("protocol", [trace(number, "current_pa") for number in own]),
                sweep_starts_s=[record.start_s for record in own.values()],
                findings=[lost.get(number, record.findings) for number, record in own.items()],
            )

        electrodes = sorted({record.electrode for record in run.trials})
        return RawRecording(list(map(channel, electrodes)), "current", run.header.started_at)


def _lost_sweeps(run: "Run") -> Iterator[tuple[int, tuple[Finding, ...]]]:
    for number, record in enumerate(run.trials):
        try:
            run.traces(record)
        except InputError as error:
            log.warning("Trial %d is left out: %s", record.trial.number, error)
            yield number, (Finding("samples", str(error), rejects=True),)
