"""A run folder as a recording, so that `spikes` and `fit` take it like any other."""

from functools import lru_cache
from pathlib import Path

from bioiface.readers.options import ReadOptions
from bioiface.readers.raw import Channel, RawRecording, Reader, Trace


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
        sweep = lru_cache(maxsize=1)(lambda number: run.sweep(run.trials[number]))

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
                findings=[record.findings for record in own.values()],
            )

        electrodes = sorted({record.electrode for record in run.trials})
        return RawRecording(list(map(channel, electrodes)), "current", run.header.started_at)
