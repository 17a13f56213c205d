"""The run's side of the live window. Nothing here waits for it, so it cannot stall a rig."""

import contextlib
import importlib.util
import logging
import threading
from collections import deque
from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.process import Helper
from bioiface.display.messages import STOP, Message, write_message
from bioiface.display.terminal import TerminalDisplay
from bioiface.ephys.sweep import Sweep
from bioiface.experiment.session import Drive, Observer
from bioiface.rig.chain import Chain, unbranched
from bioiface.store.records import Entry, TrialRecord
from bioiface.store.run import Run
from bioiface.tasks.plan import Plan
from bioiface.tasks.trial import Trial

log = logging.getLogger(__name__)

_SEND_EVERY_S = 0.04
# A window that falls this far behind misses messages, and picks up again at the next sweep.
_QUEUED_BLOCKS, _QUEUED_SWEEPS = 4000, 4


@contextlib.contextmanager
def live_display(terminal: TerminalDisplay) -> Iterator[Observer]:
    if importlib.util.find_spec("pyqtgraph") is None:
        raise InputError(
            '--live needs the live extra. In the bioiface folder, run: pip install ".[live]"'
        )
    window = Helper("bioiface.display.window", "live window", low_priority=True)
    display = LiveDisplay(terminal, window)
    try:
        yield display
    finally:
        display.close()


class LiveDisplay(Observer):
    def __init__(self, terminal: TerminalDisplay, window: Helper) -> None:
        self._terminal, self._window = terminal, window
        self._plan: Plan | None = None
        self._opening: list[Message] = []
        self._queue: deque[Message | Floats] = deque(maxlen=_QUEUED_BLOCKS)
        self._sweeps_queued = 0
        self._stop_pressed, self._closing = threading.Event(), threading.Event()
        for job in (self._send, self._listen):
            threading.Thread(target=job, daemon=True).start()

    def close(self) -> None:
        self._closing.set()
        self._window.kill()

    def preparing(self, done: int, total: int) -> None:
        self._terminal.preparing(done, total)
        self.waiting()

    def started(self, run: Run, plan: Plan) -> None:
        self._terminal.started(run, plan)
        self._plan = plan
        network = {} if plan.network is None else asdict(plan.network)
        self._opening.append(Message("run", {"rate_hz": run.header.rate_hz, "network": network}))

    def sweep_begins(self, trial: Trial | None, drive: Drive) -> None:
        self.waiting()
        drive = unbranched(drive) if isinstance(drive, np.ndarray) else drive
        chain = drive if isinstance(drive, Chain) else None
        branches = chain.branches if chain else ()
        values = {
            "armed": [(branch.armed.start, branch.armed.stop) for branch in branches],
            "threshold_mv": chain.threshold_mv if chain else 0.0,
        }
        self._announce(trial)
        self._queue.append(Message("begin", values, tuple(b.current_pa for b in branches)))

    def vm_arrived(self, vm_mv: Floats) -> None:
        self._queue.append(vm_mv.astype(np.float32))
        self.waiting()

    def recorded(self, entry: Entry, sweep: Sweep | None) -> None:
        self._terminal.recorded(entry, sweep)
        if sweep is not None and sweep.current_pa is not None:
            record = entry if isinstance(entry, TrialRecord) else None
            self._announce(record.trial if record else None)
            spikes = {"spike_times_s": record.spike_times_s if record else None}
            traces = (sweep.vm_mv.astype(np.float32), sweep.current_pa.astype(np.float32))
            self._queue.append(Message("sweep", spikes, traces))
        status, details = self._terminal.status, self._terminal.details()
        values = {"done": status.trials_done, "total": status.planned_trials, "details": details}
        decision = status.last_decision
        note = f"{decision.action.capitalize()}: {decision.reason}" if decision else ""
        self._queue.append(Message("status", {**values, "decision": note}))
        self.waiting()

    def waiting(self) -> None:
        if self._stop_pressed.is_set():
            raise KeyboardInterrupt("Stop was pressed.")

    def _announce(self, trial: Trial | None) -> None:
        self._sweeps_queued += 1
        if self._sweeps_queued > 2 * _QUEUED_SWEEPS:
            self._queue.clear()
            self._sweeps_queued = 0
        if trial is None or (plan := self._plan) is None or plan.network is None:
            return
        states = plan.design(trial.condition, trial.repeat)[trial.slot.episode]
        what, nodes = plan.protocol.labels.of(trial, brief=True), plan.protocol.heard(trial)
        label = f"Trial {trial.number}: {what}, at {trial.scale_pa:g} pA"
        values = {"label": label, "timeline": asdict(trial.timeline), "nodes": nodes}
        self._queue.append(Message("trial", values, (states,)))

    def _send(self) -> None:
        pipe = self._window.to_helper
        with contextlib.suppress(OSError), pipe:
            while not self._closing.wait(_SEND_EVERY_S):
                for message in self._drained():
                    write_message(pipe, message)
                pipe.flush()

    def _drained(self) -> Iterator[Message]:
        """The queue's messages, with each run of Vm blocks joined into one."""
        while self._opening:
            yield self._opening.pop()
        self._sweeps_queued = 0
        blocks: list[Floats] = []
        for _ in range(len(self._queue)):
            try:
                item = self._queue.popleft()
            except IndexError:
                break
            if not isinstance(item, Message):
                blocks.append(item)
                continue
            if blocks:
                yield Message("vm", arrays=(np.concatenate(blocks),))
                blocks = []
            yield item
        if blocks:
            yield Message("vm", arrays=(np.concatenate(blocks),))

    def _listen(self) -> None:
        with self._window.from_helper as pipe:
            for line in pipe:
                if line.strip() == STOP.strip():
                    self._stop_pressed.set()
        if not self._closing.is_set():
            log.warning("The live window is closed, and the run goes on. Ctrl-C stops it.")
