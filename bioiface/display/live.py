"""The run's side of the live window. Nothing here waits for it, so it cannot stall a rig."""

import contextlib
import itertools
import logging
import threading
from collections import deque
from collections.abc import Collection, Iterator
from dataclasses import asdict

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.process import Helper
from bioiface.display.messages import SHOW, STOP, Message, write_message
from bioiface.display.terminal import TerminalDisplay
from bioiface.ephys.sweep import Sweep
from bioiface.experiment.session import Drive
from bioiface.rig.chain import Chain, unbranched
from bioiface.store.records import DROPPED, Decision, Ending, Entry, TrialRecord
from bioiface.store.run import Run
from bioiface.tasks.plan import Plan
from bioiface.tasks.trial import Trial

log = logging.getLogger(__name__)

_SEND_EVERY_S = 0.04
# A window that falls this far behind misses messages, and picks up again at the next sweep.
_QUEUED_BLOCKS, _QUEUED_SWEEPS = 4000, 4


class LiveDisplay(TerminalDisplay):
    """The terminal, and a window that the module `window` draws."""

    def __init__(self, window: str = "bioiface.display.window") -> None:
        super().__init__()
        self._window = Helper(window, "live window", low_priority=True)
        self._opening: list[Message] = []
        self._queue: deque[Message] = deque(maxlen=_QUEUED_BLOCKS)
        self._sweeps_queued, self._decision = 0, ""
        self._shown, self._is_shown = 1, True  # a cell, and whether the sweep under way is its
        self._stop_pressed, self._closing = threading.Event(), threading.Event()
        for job in (self._send, self._listen):
            threading.Thread(target=job, daemon=True).start()

    def close(self) -> None:
        self._closing.set()
        self._window.kill()
        super().close()

    def preparing(self, done: int, total: int) -> None:
        super().preparing(done, total)
        self.waiting()

    def started(self, run: Run, plan: Plan) -> None:
        super().started(run, plan)
        self._plan, self._living = plan, list(range(1, len(run.cells) + 1))
        network = {} if plan.network is None else asdict(plan.network)
        matrix = network.pop("matrix", None)
        values = {"rate_hz": run.header.rate_hz, "network": network}
        self._opening.append(Message("run", values, () if matrix is None else (matrix,)))

    def follows(self, electrodes: Collection[int]) -> int:
        shown = self._shown
        self._is_shown = shown in electrodes
        return shown if self._is_shown else min(electrodes)

    def sweep_begins(self, trial: Trial | None, drive: Drive) -> None:
        self.waiting()
        if not self._is_shown:
            return
        drive = unbranched(drive) if isinstance(drive, np.ndarray) else drive
        chain = drive if isinstance(drive, Chain) else Chain((), 0.0)
        armed = [(branch.armed.start, branch.armed.stop) for branch in chain.branches]
        values = {"armed": armed, "threshold_mv": chain.threshold_mv}
        self._announce(trial)
        self._queue.append(Message("begin", values, tuple(b.current_pa for b in chain.branches)))

    def held_up(self) -> None:
        self.waiting()

    def vm_arrived(self, vm_mv: Floats) -> None:
        if self._is_shown:
            self._queue.append(Message("vm", arrays=(vm_mv.astype(np.float32),)))
        self.waiting()

    def recorded(self, entry: Entry, sweep: Sweep | None) -> None:
        super().recorded(entry, sweep)
        is_shown = not isinstance(entry, Ending) and entry.electrode == self._shown
        if isinstance(entry, Decision):
            cell = f"Cell {entry.electrode}. " if self._cells > 1 else ""
            self._decision = f"{cell}{entry.action.capitalize()}: {entry.reason}"
            if entry.action == DROPPED:
                self._living.remove(entry.electrode)
                if entry.electrode == self._shown:
                    self._shown = min(self._living, default=self._shown)
        elif is_shown and sweep is not None and sweep.current_pa is not None:
            record = entry if isinstance(entry, TrialRecord) else None
            self._announce(record.trial if record else None)
            spikes = {"spike_times_s": record.spike_times_s if record else None}
            traces = (sweep.vm_mv.astype(np.float32), sweep.current_pa.astype(np.float32))
            self._queue.append(Message("sweep", spikes, traces))
        values = {"done": self.done, "total": self.planned, "details": self.details()}
        values |= {"cells": self._cells, "living": list(self._living), "shown": self._shown}
        self._queue.append(Message("status", {**values, "decision": self._decision}))
        self.waiting()

    def waiting(self) -> None:
        if self._stop_pressed.is_set():
            raise KeyboardInterrupt("Stop was pressed.")

    def _announce(self, trial: Trial | None) -> None:
        self._sweeps_queued += 1
        if self._sweeps_queued > 2 * _QUEUED_SWEEPS:
            self._queue.clear()
            self._sweeps_queued = 0
        if trial is None or self._plan.network is None:
            return
        task = self._plan.protocol
        states = self._plan.design(trial.condition, trial.repeat)[trial.slot.episode]
        what = task.labels.of(trial, brief=True)
        label = f"Trial {trial.number}: {what}, at {trial.scale_pa:g} pA"
        values = {"label": label, "timeline": asdict(trial.timeline), "nodes": task.heard(trial)}
        self._queue.append(Message("trial", values, (states,)))

    def _send(self) -> None:
        with contextlib.suppress(OSError), self._window.to_helper as pipe:
            while not self._closing.wait(_SEND_EVERY_S):
                for message in self._drained():
                    write_message(pipe, message)
                pipe.flush()

    def _drained(self) -> Iterator[Message]:
        """The queue's messages, with each run of Vm blocks joined into one."""
        self._sweeps_queued, taken = 0, []
        with contextlib.suppress(IndexError):
            while True:
                taken.append(self._queue.popleft())
        while self._opening:
            yield self._opening.pop()
        for kind, messages in itertools.groupby(taken, lambda message: message.kind):
            if kind == "vm":
                yield Message(kind, arrays=(np.concatenate([m.arrays[0] for m in messages]),))
            else:
                yield from messages

    def _listen(self) -> None:
        with self._window.from_helper as pipe:
            for line in pipe:
                if line.strip() == STOP.strip():
                    self._stop_pressed.set()
                elif line.startswith(SHOW):
                    self._shown = int(line.removeprefix(SHOW))
        if not self._closing.is_set():
            log.warning("The live window is closed, and the run goes on. Ctrl-C stops it.")
