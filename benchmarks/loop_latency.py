"""Latency from a spike to the changed current, on an emulated rig in real time.

Both moments are found in the traces, on the device's sample clock: the spike in Vm, and the change
in the current monitor, or without one in the samples that were sent.

    python -m benchmarks.loop_latency ni-emulated
"""

import argparse
import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.emulated import emulated_rig
from bioiface.base.arrays import Floats
from bioiface.rig.adapter import Capture, Moment
from bioiface.rig.chain import Branch, Chain
from bioiface.rig.open_rig import Rig, open_rig
from bioiface.rig.settings import Loop

THRESHOLD_MV = -20.0
# Either level fires the cell of `lif` about every 20 ms.
LEVELS_PA = (340.0, 380.0)
SPIKES_PER_CHAIN = 8
STREAM_S = 0.25
MOST_EMPTY_SWEEPS = 200


def alternating_chain(rate_hz: float) -> Chain:
    silence, samples = round(0.01 * rate_hz), round(0.1 * rate_hz)
    currents_pa = [np.full(samples, LEVELS_PA[n % 2]) for n in range(SPIKES_PER_CHAIN + 1)]
    currents_pa[0][:silence] = 0
    currents_pa[-1] = currents_pa[-1][:silence]
    for current_pa in currents_pa:
        current_pa[-1] = 0
    return Chain(tuple(Branch(each, range(samples)) for each in currents_pa), THRESHOLD_MV)


class Alternator:
    """A controller that changes level with the block that holds a spike."""

    def start(self, rate_hz: float) -> None:
        self._spikes, self._was_over = 0, False

    def respond(self, vm_mv: Floats) -> Floats:
        over = bool(vm_mv.max() >= THRESHOLD_MV)
        self._spikes += over and not self._was_over
        self._was_over = over
        return np.full(len(vm_mv), LEVELS_PA[self._spikes % 2])


def latencies_ms(capture: Capture) -> list[float]:
    """For each change of level, the time since the first spike after the change before it."""
    current_pa = capture.sweep.current_pa if capture.monitor_pa is None else capture.monitor_pa
    assert current_pa is not None
    on, high = current_pa > LEVELS_PA[0] / 2, current_pa > np.mean(LEVELS_PA)
    changes = np.flatnonzero(on[1:] & on[:-1] & (high[1:] != high[:-1])) + 1
    over = capture.sweep.vm_mv >= THRESHOLD_MV
    spikes = np.flatnonzero(over[1:] & ~over[:-1]) + 1
    causes = spikes[np.searchsorted(spikes, np.append(0, changes)[:-1])]
    return list((changes - causes) * 1000 / capture.sweep.rate_hz)


@dataclass
class Stopwatch:
    """Splits a stream's time between the vendor's library, the controller and our own work."""

    spent_s: dict[str, float] = field(default_factory=lambda: {"transport": 0, "controller": 0})
    own_ms: list[float] = field(default_factory=list)
    transport_ms: list[float] = field(default_factory=list)

    def timed(self, part: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            started = time.perf_counter()
            try:
                return function(*arguments, **options)
            finally:
                self.spent_s[part] += time.perf_counter() - started

        return call

    def stream(self, rig: Rig) -> Capture:
        """Play one stream, and note its mean times for a block."""
        controller, marks = Alternator(), []

        def mark(vm_mv: Floats) -> None:
            marks.append((time.perf_counter(), *self.spent_s.values()))

        with mock.patch.object(controller, "respond", self.timed("controller", controller.respond)):
            capture = rig.control(controller, round(STREAM_S * rig.rate_hz), Moment(), mark)
        if capture.fault is None:
            whole, transport, controlling = np.diff(marks, axis=0).mean(axis=0) * 1000
            self.own_ms.append(whole - transport - controlling)
            self.transport_ms.append(transport)
        return capture

    @contextlib.contextmanager
    def on_transport(self, kind: str) -> Iterator[None]:
        calls: list[tuple[type, str]]
        if kind == "ni":
            from nidaqmx.stream_readers import AnalogMultiChannelReader as Reader
            from nidaqmx.stream_writers import AnalogMultiChannelWriter as Writer

            calls = [(Reader, "read_many_sample"), (Writer, "write_many_sample")]
        else:
            from serial import Serial

            calls = [(Serial, "read"), (Serial, "write"), (Serial, "in_waiting")]
        with contextlib.ExitStack() as stack:
            for owner, name in calls:
                call = getattr(owner, name)
                timed = self.timed("transport", getattr(call, "fget", call))
                patched = property(timed) if isinstance(call, property) else timed
                stack.enter_context(mock.patch.object(owner, name, patched))
            yield


def measure(name: str, play: Callable[[], Capture], spikes: int) -> None:
    found_ms: list[float] = []
    sweeps = faults = empty = 0
    while len(found_ms) < spikes and empty < MOST_EMPTY_SWEEPS:
        capture = play()
        new_ms = latencies_ms(capture)
        found_ms += new_ms
        sweeps += 1
        faults += capture.fault is not None
        empty = 0 if new_ms else empty + 1
    found_ms = found_ms[:spikes]
    figures = np.percentile(found_ms or [np.nan], [50, 99, 100])
    print(
        f"{name}: {len(found_ms)} spikes, median {figures[0]:.2f} ms, 99th percentile "
        f"{figures[1]:.2f} ms, worst {figures[2]:.2f} ms; {faults} of {sweeps} sweeps ended at a "
        "missed deadline"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rig", help="an emulated rig")
    parser.add_argument("--spikes", type=int, default=1000)
    parser.add_argument("--rate", type=float, default=20_000, help="in Hz")
    parser.add_argument("--lead-ms", type=float, default=5, help="for the controller")
    parser.add_argument("--board", default="pcie-6363", help="for an NI rig")
    parser.add_argument("--chains-only", action="store_true")
    options = parser.parse_args()

    settings = emulated_rig(options.rig, options.rate, clock="real", board=options.board)
    paced = Stopwatch()
    settings = settings.model_copy(update={"loop": Loop(lead_ms=options.lead_ms)})
    with open_rig(settings) as rig:
        block_ms, lead_ms = (samples * 1000 / rig.rate_hz for samples in (rig.block, rig.lead))
        print(f"{options.rig} at {rig.rate_hz:g} Hz, block {block_ms:g} ms, lead {lead_ms:g} ms")
        chain = alternating_chain(rig.rate_hz)
        measure("chain", lambda: rig.play_chain(chain, Moment()), options.spikes)
        if options.chains_only:
            return
        with paced.on_transport(settings.kind):
            measure("controller", lambda: paced.stream(rig), options.spikes)

    # On the host's clock the device never waits, so time in the vendor's library is all transport.
    unpaced = Stopwatch()
    with (
        open_rig(emulated_rig(options.rig, options.rate, clock="host", board=options.board)) as rig,
        unpaced.on_transport(settings.kind),
    ):
        for _ in range(10):
            unpaced.stream(rig)
    own_ms, transport_ms = (
        np.median(ms or [np.nan]) for ms in (paced.own_ms, unpaced.transport_ms)
    )
    unpaced_ms = np.median(unpaced.own_ms)
    print(f"our own work: {own_ms:.3f} ms a block in real time ({unpaced_ms:.3f} unpaced)")
    print(f"transport, with the emulator's own work: {transport_ms:.3f} ms a block")
    print("The rest of the latency is the wait for the block's end, and the queue kept as margin.")


if __name__ == "__main__":
    main()
