"""An emulated NI board, after an X Series PCIe card, wired to the bench as the rig file says."""

import contextlib
import itertools
import math
import re
import threading
import time
from collections.abc import Iterator

import numpy as np
from nidaqmx.constants import AcquisitionType
from nidaqmx.error_codes import DAQmxErrors as Code

from bioiface.base.arrays import Floats
from bioiface.emulators.bench import Bench
from bioiface.emulators.ni.clock import TICK_S, SampleClock
from bioiface.emulators.ni.tasks import (
    INPUT_RANGES_V,
    OUTPUT_RANGES_V,
    Channel,
    Task,
    coerced_rate_hz,
    require,
)
from bioiface.rig.ni.settings import NiSettings

_CHANNEL_COUNTS = {"ao": 2, "ai": 16}
_UNATTENDED_STEP_S = 0.005
_PAUSE_ON_HOST_CLOCK_S = 0.5
_ALPHAS = (0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500)


class EmulatedBoard:
    """Call its methods inside `attended`."""

    def __init__(self, settings: NiSettings) -> None:
        assert settings.emulator is not None
        self._emulator = settings.emulator
        self._wiring = settings.board
        self._amplifier = settings.amplifier
        self._rate_hz = coerced_rate_hz(settings.rate_hz)
        self._bench = Bench(self._emulator, self._amplifier, self._rate_hz)
        self._real_time = self._emulator.clock == "real"
        self._lock = threading.Lock()
        self._playing = threading.Event()
        self._tasks: dict[str, Task] = {}
        self._numbers = itertools.count()
        self._held_v = dict[str, float]()
        self._generator: Task | None = None
        self._recorder: Task | None = None
        self._clock = SampleClock(self._rate_hz)
        self._stepped_at = time.perf_counter()
        self._glitched = False
        if self._real_time:
            threading.Thread(target=self._keep_time, daemon=True).start()

    @contextlib.contextmanager
    def attended(self, transfers: bool = False) -> Iterator[None]:
        """A read or a write steps the cell only if it must, which halves a closed loop's cost."""
        with self._lock:
            self._catch_up(math.inf if transfers else 1)
            yield

    def create_task(self) -> str:
        name = f"_unnamedTask<{next(self._numbers):X}>"
        self._tasks[name] = Task()
        return name

    def task(self, name: str) -> Task:
        require(name in self._tasks, Code.INVALID_TASK)
        return self._tasks[name]

    def clear_task(self, name: str) -> None:
        self.task(name).stop()
        del self._tasks[name]

    def reach(self, name: str) -> None:
        require(name.lower() == self._wiring.name.lower(), Code.INVALID_DEVICE_ID)
        require(self._bench.fault != "unplug", Code.DEV_CANNOT_BE_ACCESSED)

    def reset(self, name: str) -> None:
        """E and S Series boards keep their outputs through a reset, so this one does too."""
        self.reach(name)
        self._abort_tasks()

    def add_channel(self, task: Task, kind: str, path: str, low_v: float, high_v: float) -> None:
        board, _, name = path.rpartition("/")
        self.reach(board)
        found = re.fullmatch(rf"{kind}(\d+)", name)
        require(found and int(found[1]) < _CHANNEL_COUNTS[kind], Code.PHYSICAL_CHAN_DOES_NOT_EXIST)
        require(not task.running, Code.CAN_NOT_PERFORM_OP_WHILE_TASK_RUNNING)
        for other in task.channels:
            require(other.name.startswith(kind), Code.MULTI_CHAN_TYPES_IN_TASK)
            require(other.name != name, Code.CHAN_ALREADY_IN_TASK)
        limit_v = max(-low_v, high_v)
        ranges_v = [
            v for v in (OUTPUT_RANGES_V if kind == "ao" else INPUT_RANGES_V) if v >= limit_v
        ]
        require(low_v < high_v and ranges_v, Code.INVALID_ATTRIBUTE_VALUE)
        task.channels.append(Channel(name, limit_v, ranges_v[0]))

    def set_clock(
        self, task: Task, rate_hz: float, source: str, mode: AcquisitionType, samples: int
    ) -> None:
        """The output runs on its own clock at the rig's rate, and the input on the output's."""
        require(not task.running, Code.CANNOT_SET_PROPERTY_WHEN_TASK_RUNNING)
        wanted = "" if task.is_output else f"/{self._wiring.name}/ao/SampleClock"
        require(source.lower() == wanted.lower(), Code.INVALID_ROUTING_SOURCE_TERMINAL_NAME_ROUTING)
        require(rate_hz > 0 and samples >= 2, Code.INVALID_ATTRIBUTE_VALUE)
        require(coerced_rate_hz(rate_hz) == self._rate_hz, Code.INVALID_ATTRIBUTE_VALUE)
        task.rate_hz, task.mode, task.samples = self._rate_hz, mode, samples

    def start(self, task: Task) -> None:
        task.raise_error()
        require(not task.running, Code.CAN_NOT_PERFORM_OP_WHILE_TASK_RUNNING)
        self.reserve(task)
        if task.mode is not None and task.is_output:
            require(task.position > 0, Code.OUTPUT_BUFFER_EMPTY)
            self._rest(_PAUSE_ON_HOST_CLOCK_S)
            self._generator = task
            self._clock.restart()
            self._playing.set()
        elif task.mode is not None:
            self._recorder = task
        task.running = True

    def write(self, task: Task, volts: Floats, count: int, auto_start: bool) -> None:
        appends_in_time = task.offset == 0 and task.clocked + self._clock.due < task.position
        if not appends_in_time:
            self._catch_up()
        task.raise_error()
        require(task.is_output, Code.WRITE_NO_OUTPUT_CHANS_IN_TASK)
        require(len(volts) == count * len(task.channels), Code.WRITE_NUM_CHANS_MISMATCH)
        rows_v = volts.reshape(len(task.channels), count)
        for channel, row_v in zip(task.channels, rows_v, strict=True):
            require(np.abs(row_v).max(initial=0) <= channel.limit_v, Code.INVALID_AO_DATA_WRITE)
            row_v[:] = channel.converted_v(row_v)
        self.reserve(task)
        if task.mode is not None:
            task.write(rows_v)
            if auto_start and not task.running:
                self.start(task)
            return
        self._rest()
        self._hold(task, rows_v)
        self._rest()
        task.reserved = task.running

    def read(self, task: Task, count: int, timeout_s: float) -> Floats:
        require(not task.is_output, Code.READ_NO_INPUT_CHANS_IN_TASK)
        require(count > 0, Code.INVALID_ATTRIBUTE_VALUE)
        if task.mode is None:
            self.reserve(task)
            task.reserved = task.running
            amplifier_v = np.full(count, self._rest())
            return self._inputs_v(task, amplifier_v, np.full(count, self._command_v))
        task.raise_error()
        require(
            task.running, Code.CANNOT_READ_WHEN_AUTO_START_FALSE_AND_TASK_NOT_RUNNING_OR_COMMITTED
        )
        finite = task.mode is AcquisitionType.FINITE
        ends_in_time = not finite or task.position + count <= task.samples
        require(ends_in_time, Code.SAMPLES_WILL_NEVER_BE_AVAILABLE)
        self.wait(task, task.position + count, timeout_s, Code.SAMPLES_NOT_YET_AVAILABLE)
        return task.read(count)

    def wait(self, task: Task, clocked: int, timeout_s: float, timeout: Code) -> None:
        """Let the clock run until the task reaches a sample. Other calls are served meanwhile."""
        waited_s = 0.0
        while True:
            task.raise_error()
            missing = clocked - task.clocked
            if missing <= 0:
                return
            if not self._real_time:
                require(self._generating and task.running, timeout)
                self._generate(missing)
                continue
            require(task.running and (timeout_s < 0 or waited_s < timeout_s), timeout)
            pause_s = _UNATTENDED_STEP_S
            if self._generating:
                pause_s = min(pause_s, (missing - self._clock.due) / self._rate_hz)
            if pause_s > 0:
                self._clock.awaited = missing
                self._lock.release()
                time.sleep(pause_s)
                self._lock.acquire()
                waited_s += pause_s
            self._catch_up(least=clocked - task.clocked)

    @property
    def _generating(self) -> bool:
        return self._generator is not None and self._generator.active

    @property
    def _command_v(self) -> float:
        return self._held_v.get(self._wiring.command_channel, 0.0)

    def reserve(self, task: Task) -> None:
        if task.reserved:
            return
        self.reach(self._wiring.name)
        require(self._bench.fault != "in-use", Code.PAL_RESOURCE_RESERVED)
        for other in self._tasks.values():
            if other.reserved and other.is_output == task.is_output:
                # There is one ADC, and one clock for the outputs.
                shared = {c.name for c in task.channels} & {c.name for c in other.channels}
                clash = not task.is_output or shared or (task.mode and other.mode)
                require(not clash, Code.PAL_RESOURCE_RESERVED)
        task.reserved = True

    def _abort_tasks(self) -> None:
        for task in self._tasks.values():
            if task.reserved:
                task.stop()
                task.error = Code.RUNTIME_ABORTED_ROUTING

    def _keep_time(self) -> None:
        while self._playing.wait():
            time.sleep(TICK_S)
            with self._lock:
                self._catch_up(least=_UNATTENDED_STEP_S * self._rate_hz)
                if not self._generating:
                    self._playing.clear()

    def _catch_up(self, least: float = 1) -> None:
        if not (self._real_time and self._generating):
            return
        self._clock.tick()
        if self._clock.due >= least:
            self._generate(self._clock.take())

    def _generate(self, count: int) -> None:
        while count > 0 and self._generating and not self._inject_fault():
            assert self._generator is not None
            step = count
            if self._emulator.fault and not self._bench.fault:
                until_fault_s = self._emulator.fault_after_s - self._bench.swept_s
                step = min(count, math.ceil(until_fault_s * self._rate_hz))
            self._play(self._generator, self._generator.generate(step))
            count -= step

    def _inject_fault(self) -> bool:
        """True if the output has stopped."""
        assert self._generator is not None
        fault = self._bench.fault
        if fault == "unplug":
            self._abort_tasks()
        elif fault == "underflow" and not self._glitched:
            self._glitched, self._generator.error = True, Code.OUTPUT_FIFO_UNDERFLOW_2
        elif fault == "overflow" and not self._glitched and self._recorder is not None:
            self._glitched, self._recorder.error = True, Code.INPUT_FIFO_OVERFLOW_2
        return not self._generating

    def _play(self, task: Task, rows_v: Floats) -> None:
        if not rows_v.shape[1]:
            return
        self._hold(task, rows_v)
        names, wired = [channel.name for channel in task.channels], self._wiring.command_channel
        if wired in names:
            command_v = rows_v[names.index(wired)]
        else:
            command_v = np.full(rows_v.shape[1], self._command_v)
        amplifier_v = self._bench.step(command_v)
        self._stepped_at = time.perf_counter()
        if self._recorder is not None and self._recorder.active:
            self._recorder.acquire(self._inputs_v(self._recorder, amplifier_v, command_v))

    def _hold(self, task: Task, rows_v: Floats) -> None:
        for channel, row_v in zip(task.channels, rows_v, strict=True):
            self._held_v[channel.name] = float(row_v[-1])

    def _rest(self, on_host_clock_s: float = 0.0) -> float:
        """Let the cell feel the held command for the time since it was last stepped."""
        now = time.perf_counter()
        duration_s = now - self._stepped_at if self._real_time else on_host_clock_s
        self._stepped_at = now
        return self._bench.idle(self._command_v, duration_s)

    def _inputs_v(self, task: Task, amplifier_v: Floats, command_v: Floats) -> Floats:
        rows_v = np.zeros((len(task.channels), len(amplifier_v)))
        for channel, row_v in zip(task.channels, rows_v, strict=True):
            if channel.name == self._wiring.vm_channel:
                row_v[:] = amplifier_v
            elif channel.name == self._wiring.monitor_channel:
                # Later in the scan than Vm, so it shows the command of the same sample.
                current_pa = self._amplifier.command_pa(command_v)
                pa_per_v = self._amplifier.monitor_pa_per_v or math.inf
                row_v[:] = (current_pa + self._amplifier.holding_pa) / pa_per_v
            elif channel.name == self._wiring.mode_telegraph_channel:
                row_v[:] = 6.0 if self._bench.fault == "voltage-clamp" else 2.0
            elif channel.name == self._wiring.gain_telegraph_channel:
                row_v[:] = self._gain_telegraph_v()
            row_v[:] = channel.converted_v(row_v)
        return rows_v

    def _gain_telegraph_v(self) -> float:
        """A gain fault is a turn of the knob. A gain that the knob lacks gives no voltage."""
        turn = {"gain-times-ten": 10.0, "gain-tenth": 0.1}.get(self._bench.fault or "", 1.0)
        alpha = round(self._amplifier.vm_output_mv_per_mv * turn, 6)
        return 2.0 + 0.5 * _ALPHAS.index(alpha) if alpha in _ALPHAS else 0.0
