"""A rig that is treated as a bench, with an amplifier and sittings, but plays at a model's pace."""

import contextlib
import time
from dataclasses import replace
from unittest import mock

import bioiface
from bioiface.base.settings import validate
from bioiface.experiment.session import Clock
from bioiface.rig.amplifiers.amplifier import Amplifier
from tests.support import small

SETS_OF_TWO = small.protocol_values(
    repeats=2, scales_pa=[5], memory={"items": 2, "cues": [2], "delay_s": 0.3}
)


class QuickBench(bioiface.RigSettings):
    kind: str = "quick-bench"
    amplifier: Amplifier
    cell: dict = {}
    reported: dict = {}  # what the amplifier says of itself
    fails_after: int | None = None  # trials

    def adapter(self):
        return _Adapter(self)

    @property
    def device(self):
        return None


class _Adapter(bioiface.Adapter):
    ahead_s = 0.0  # of the wall clock, for every run, so that sweeps never overlap

    def __init__(self, settings):
        self.rate_hz, self._settings, self._trials = settings.rate_hz, settings, 0
        self._model = small.rig(rate_hz=self.rate_hz, cell=settings.cell).adapter()

    def open(self): ...

    def zero(self): ...

    def close(self): ...

    def play(self, stimulus, watch):
        settings, duration_s = self._settings, len(stimulus.current_pa) / self.rate_hz
        self._trials += duration_s > 0.9
        if settings.fails_after is not None and self._trials > settings.fails_after:
            raise bioiface.RunError("the cable came out.")
        capture = self._model.play(stimulus, watch)
        vm_mv = capture.sweep.vm_mv - settings.amplifier.junction_potential_mv
        started_at = time.time() + _Adapter.ahead_s
        _Adapter.ahead_s += duration_s
        sweep = replace(capture.sweep, vm_mv=vm_mv)
        return replace(capture, sweep=sweep, started_at=started_at)

    def amplifier_states(self):
        return [replace(self._settings.amplifier.state(), **self._settings.reported)]


def bench(holding_pa=0.0, junction_potential_mv=0.0, **changes):
    amplifier = {"command_pa_per_v": 400, "vm_output_mv_per_mv": 10, "holding_pa": holding_pa}
    amplifier["junction_potential_mv"] = junction_potential_mv
    return validate(QuickBench, {"amplifier": amplifier, **changes}, "bench")


def without_waiting():
    return mock.patch.object(Clock, "wait", lambda clock, idle, *_, **__: idle())


def recorded(out, rig=None, protocol=SETS_OF_TWO, stop_after=None, **options):
    """A run with no report, which is stopped by Ctrl-C after so many trials."""
    observer = stop_after and small.StopAfter(stop_after)
    stopping = contextlib.suppress(KeyboardInterrupt) if stop_after else contextlib.nullcontext()
    with without_waiting(), stopping:
        small.played(out, protocol, rig or bench(), observer=observer, **options)
    return bioiface.load_run(out)
