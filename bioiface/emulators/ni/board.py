"""An emulated NI board, of the profile chosen, wired to the bench as the rig file says."""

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

from bioiface.base.arrays import Floats, Ints
from bioiface.emulators.bench import Bench
from bioiface.emulators.ni.clock import TICK_S, SampleClock
from bioiface.emulators.ni.profiles import FIFO_SAMPLES, PROFILES
from bioiface.emulators.ni.tasks import Channel, Task, require
from bioiface.rig.ni.settings import NiSettings

_OUTPUT_CLOCK, _INPUT_START = "ao/sampleclock", "ai/starttrigger"
_TTL_V = 5.0
_MODE_TELEGRAPH_V = {"current-clamp": 2.0, "i=0": 3.0, "voltage-clamp": 6.0}
_UNATTENDED_STEP_S = 0.005
_PAUSE_ON_HOST_CLOCK_S = 0.5
_ALPHAS = (0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500)


class EmulatedBoard:
    """Call its methods inside `attended`."""

    def __init__(self, settings: NiSettings) -> None:
        assert settings.emulator is not None
        self._emulator = settings.emulator
        self._wiring = settings.board
        self.profile = PROFILES[self._emulator.board]
        self._rate_hz = self.profile.coerced_rate_hz(settings.rate_hz)
        electrodes = settings.per_electrode
        self._wirings = [each.board for each in electrodes]
        self.benches = [
            Bench(each.emulator or self._emulator, each.amplifier, self._rate_hz)
            for each in electrodes
        ]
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
        self._delivery = max(1, round(self.profile.delivery_s * self._rate_hz))
        if self._real_time:
            threading.Thread(target=self._keep_time, daemon=True).start()

    @contextlib.contextmanager
    def attended(self, transfers: bool = False) -> Iterator[None]:
        """A read or a write steps the cell only if it must, which halves a closed loop's cost."""
        with self._lock:
            self._hear_start_ttl()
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
        require("unplug" not in self._faults, Code.DEV_CANNOT_BE_ACCESSED)

    def reset(self, name: str) -> None:
        """E and S Series boards keep their outputs through a reset, so this one does too."""
        self.reach(name)
        self._abort_tasks()

    def add_channel(self, task: Task, kind: str, path: str, low_v: float, high_v: float) -> None:
        board, _, name = path.rpartition("/")
        self.reach(board)
        found = re.fullmatch(rf"{kind}(\d+)", name)
        exists = found and int(found[1]) < self.profile.channels[kind]
        require(exists, Code.PHYSICAL_CHAN_DOES_NOT_EXIST)
        require(not task.running, Code.CAN_NOT_PERFORM_OP_WHILE_TASK_RUNNING)
        for other in task.channels:
            require(other.name.startswith(kind), Code.MULTI_CHAN_TYPES_IN_TASK)
            require(other.name != name, Code.CHAN_ALREADY_IN_TASK)
        limit_v = max(-low_v, high_v)
        offered_v = self.profile.input_ranges_v if kind == "ai" else self.profile.output_ranges_v
        ranges_v = [v for v in offered_v if v >= limit_v]
        require(low_v < high_v and ranges_v, Code.INVALID_ATTRIBUTE_VALUE)
        task.channels.append(Channel(name, limit_v, ranges_v[0]))
        if self.profile.least_fifo is not None:
            task.fifo = FIFO_SAMPLES // len(task.channels)

    def set_fifo(self, task: Task, samples: int) -> None:
        """Unlike most settings, it is refused once the task holds its hardware."""
        least = self.profile.least_fifo
        require(least is not None, Code.ATTRIBUTE_NOT_SUPPORTED_IN_TASK_CONTEXT)
        require(not task.reserved, Code.CANNOT_SET_PROPERTY_WHEN_TASK_RUNNING)
        task.fifo = max(samples, least or 0)

    def terminal(self, path: str) -> str:
        board, _, name = path.removeprefix("/").partition("/")
        require(board.lower() == self._wiring.name.lower(), Code.INVALID_TERM_ROUTING)
        return name.lower()

    def set_clock(
        self, task: Task, rate_hz: float, source: str, mode: AcquisitionType, samples: int
    ) -> None:
        """Every clock runs at the rig's rate."""
        require(not task.running, Code.CANNOT_SET_PROPERTY_WHEN_TASK_RUNNING)
        require(rate_hz > 0 and samples >= 2, Code.INVALID_ATTRIBUTE_VALUE)
        is_ours = self.profile.coerced_rate_hz(rate_hz) == self._rate_hz
        require(is_ours, Code.INVALID_ATTRIBUTE_VALUE)
        fits = task.is_output or rate_hz * len(task.channels) <= self.profile.most_input_hz
        require(fits, Code.SAMPLE_RATE_NUM_CHANS_CONVERT_PERIOD_COMBO)
        task.clock_source = self.terminal(source) if source else ""
        task.rate_hz, task.mode, task.samples = self._rate_hz, mode, samples

    def start(self, task: Task) -> None:
        task.raise_error()
        require(not task.running, Code.CAN_NOT_PERFORM_OP_WHILE_TASK_RUNNING)
        self.reserve(task)
        if task.mode is not None and task.is_output:
            require(task.position > 0, Code.OUTPUT_BUFFER_EMPTY)
            self._generator = task
        elif task.mode is not None:
            self._recorder = task
        task.running, task.waiting_since = True, time.perf_counter()
        if not task.trigger:
            self._begin(task)

    def _begin(self, task: Task) -> None:
        has_clock = task.mode is not None and not task.clock_source
        if has_clock and not self._generating:
            self._rest(_PAUSE_ON_HOST_CLOCK_S)
            self._clock.restart()
            self._playing.set()
        task.waiting_since = None
        if task.mode is not None:
            signal = _OUTPUT_CLOCK if task.is_output else _INPUT_START
            for other in self._tasks.values():
                if other.waiting_since is not None and other.trigger == signal:
                    self._begin(other)

    def _hear_start_ttl(self) -> None:
        """It comes start_ttl_after_s after a task begins to wait, on the pin that is wired."""
        for task in self._tasks.values():
            if task.waiting_since is None or task.trigger != self._wiring.start_ttl_pin:
                continue
            if time.perf_counter() >= task.waiting_since + self._emulator.start_ttl_after_s:
                self._begin(task)
                if not self._real_time:
                    # The host is waiting for these, though not in a read.
                    self._generate(self._delivery)

    def unread(self, task: Task) -> int:
        """What has reached the PC. A block that is not full comes only once the clock stops."""
        on_its_way = task.clocked % self._delivery if self._generating and task.active else 0
        return max(0, task.clocked - on_its_way - task.position)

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
            outputs_v: list[Floats] = [np.full(count, volts) for volts in self._rest()]
            return self._inputs_v(task, outputs_v, self._commands_v(count))
        task.raise_error()
        require(
            task.running, Code.CANNOT_READ_WHEN_AUTO_START_FALSE_AND_TASK_NOT_RUNNING_OR_COMMITTED
        )
        finite = task.mode is AcquisitionType.FINITE
        ends_in_time = not finite or task.position + count <= task.samples
        require(ends_in_time, Code.SAMPLES_WILL_NEVER_BE_AVAILABLE)
        self.wait(task, task.position + count, timeout_s, Code.SAMPLES_NOT_YET_AVAILABLE)
        while self.unread(task) < count:
            self._advance(task, -task.clocked % self._delivery)
        task.raise_error()
        return task.read(count)

    def wait(self, task: Task, clocked: int, timeout_s: float, timeout: Code) -> None:
        """Let the clock run until the task reaches a sample. Other calls are served meanwhile."""
        waited_s = 0.0
        while True:
            task.raise_error()
            missing = clocked - task.clocked
            if missing <= 0:
                return
            in_time = (
                (timeout_s < 0 or waited_s < timeout_s) if self._real_time else self._generating
            )
            require(task.running and in_time, timeout)
            waited_s += self._advance(task, missing)

    def _advance(self, task: Task, missing: int) -> float:
        """Let some of the missing samples pass. Returns the time slept."""
        if not self._real_time:
            self._generate(missing)
            return 0.0
        wanted, pause_s = task.clocked + missing, _UNATTENDED_STEP_S
        if self._generating:
            pause_s = min(pause_s, (missing - self._clock.due) / self._rate_hz)
        if pause_s > 0:
            self._clock.awaited = missing
            self._lock.release()
            time.sleep(pause_s)
            self._lock.acquire()
        self._catch_up(least=wanted - task.clocked)
        return max(pause_s, 0.0)

    @property
    def _generating(self) -> bool:
        """Whether a clock runs."""
        return (self._generator is not None and self._generator.active) or self._records_alone

    @property
    def _records_alone(self) -> bool:
        recorder = self._recorder
        return recorder is not None and recorder.active and not recorder.clock_source

    @property
    def _faults(self) -> list[str | None]:
        return [bench.fault for bench in self.benches]

    def _commands_v(self, count: int) -> list[Floats]:
        """What each electrode's output holds."""
        return [np.full(count, self._held_v.get(w.command_channel, 0.0)) for w in self._wirings]

    def reserve(self, task: Task) -> None:
        if task.reserved:
            return
        self.reach(self._wiring.name)
        require("in-use" not in self._faults, Code.PAL_RESOURCE_RESERVED)
        self._require_routes(task)
        for other in self._tasks.values():
            if other.reserved and other.kind == task.kind:
                # There is one ADC, and one clock for the outputs.
                shared = {c.name for c in task.channels} & {c.name for c in other.channels}
                clash = task.kind == "ai" or shared or (task.mode and other.mode)
                require(not clash, Code.PAL_RESOURCE_RESERVED)
        task.reserved = True

    def _require_routes(self, task: Task) -> None:
        """As on a real board, a missing route shows only when the task takes its hardware."""
        may_follow = task.kind == "ai" and self.profile.routes_output_clock
        has_clock = not task.clock_source or (may_follow and task.clock_source == _OUTPUT_CLOCK)
        inner = {"ao": _INPUT_START, "ctr": _OUTPUT_CLOCK}.get(task.kind)
        has_trigger = task.trigger in ("", inner) or re.fullmatch(r"pfi[0-3]", task.trigger)
        require(has_clock and has_trigger, Code.ROUTE_NOT_SUPPORTED_BY_HW_ROUTING)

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
            until_fault_s = min(bench.until_fault_s for bench in self.benches)
            step = math.ceil(min(count, until_fault_s * self._rate_hz))
            self._play(step)
            count -= step

    def _inject_fault(self) -> bool:
        """True if the clock has stopped."""
        faults = self._faults
        if "unplug" in faults:
            self._abort_tasks()
        elif "underflow" in faults and not self._glitched and self._generator is not None:
            self._glitched, self._generator.error = True, Code.OUTPUT_FIFO_UNDERFLOW_2
        elif "overflow" in faults and not self._glitched and self._recorder is not None:
            self._glitched, self._recorder.error = True, Code.INPUT_FIFO_OVERFLOW_2
        return not self._generating

    def _play(self, count: int) -> None:
        task, played_v, played = self._generator, {}, 0
        if task is not None and task.active and (rows_v := task.generate(count)).shape[1]:
            self._hold(task, rows_v)
            played_v = dict(zip((channel.name for channel in task.channels), rows_v, strict=True))
            played = rows_v.shape[1]
        # An output keeps its last value, and inputs on a clock of their own go on without it.
        count = count if self._records_alone else played
        if not count:
            return
        commands_v = self._commands_v(count)
        for wiring, command_v in zip(self._wirings, commands_v, strict=True):
            if wiring.command_channel in played_v:
                command_v[:played] = played_v[wiring.command_channel]
        outputs_v = list(map(Bench.step, self.benches, commands_v))
        self._stepped_at = time.perf_counter()
        if self._recorder is not None and self._recorder.active:
            self._recorder.acquire(self._inputs_v(self._recorder, outputs_v, commands_v))

    def _hold(self, task: Task, rows_v: Floats) -> None:
        for channel, row_v in zip(task.channels, rows_v, strict=True):
            self._held_v[channel.name] = float(row_v[-1])

    def _rest(self, on_host_clock_s: float = 0.0) -> list[float]:
        """Let each cell feel its held command for the time since it was last stepped."""
        now = time.perf_counter()
        duration_s = now - self._stepped_at if self._real_time else on_host_clock_s
        self._stepped_at = now
        held = zip(self.benches, self._commands_v(1), strict=True)
        return [bench.idle(float(command_v[0]), duration_s) for bench, command_v in held]

    def _inputs_v(self, task: Task, outputs_v: list[Floats], commands_v: list[Floats]) -> Floats:
        rows_v = np.zeros((len(task.channels), len(commands_v[0])))
        signals = list(zip(self._wirings, self.benches, outputs_v, commands_v, strict=True))
        for channel, row_v in zip(task.channels, rows_v, strict=True):
            if (source := self._emulator.inputs.get(channel.name)) is not None:
                row_v[:] = self._extra_v(source, task.clocked + np.arange(len(row_v)))
            for wiring, bench, output_v, command_v in signals:
                if channel.name == wiring.vm_channel:
                    row_v[:] = output_v
                elif channel.name == wiring.monitor_channel:
                    # Later in the scan than Vm, so it shows the command of the same sample.
                    pa_per_v = bench.amplifier.monitor_pa_per_v or math.inf
                    row_v[:] = bench.injected_pa(command_v) / pa_per_v
                elif channel.name == wiring.mode_telegraph_channel:
                    row_v[:] = _MODE_TELEGRAPH_V[bench.mode]
                elif channel.name == wiring.gain_telegraph_channel:
                    row_v[:] = _gain_telegraph_v(bench)
            row_v[:] = channel.converted_v(row_v)
        return rows_v

    def _extra_v(self, source: float | str, samples: Ints) -> Floats | float:
        if not isinstance(source, str):
            return source
        for task in self._tasks.values():
            if task.active and task.channels[0].name == source:
                return np.where(samples < task.pulse_s * self._rate_hz, _TTL_V, 0.0)
        return 0.0


def _gain_telegraph_v(bench: Bench) -> float:
    """A gain fault is a turn of the knob. A gain that the knob lacks gives no voltage."""
    alpha = bench.amplifier.vm_output_mv_per_mv * bench.output_factor
    alpha = round(1000 / bench.clamp_scalings[1] if bench.mode == "voltage-clamp" else alpha, 6)
    return 2.0 + 0.5 * _ALPHAS.index(alpha) if alpha in _ALPHAS else 0.0
