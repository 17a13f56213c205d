"""The firmware's own guards, against a host that does not keep the rules."""

import ctypes
import struct

import numpy as np
import pytest

from bioiface.rig.serial.frames import Frame, FrameReader, encode
from bioiface.rig.serial.messages import Reason, Type
from tests.support.serial_rig import fresh_core, needs_emulator

pytestmark = needs_emulator
ZERO, DEPTH = 2000, 16384


class Host:
    """Packs its own payloads, from the tables of docs/serial-protocol.md."""

    def __init__(self, core):
        self.core, self.sequence = core, 0

    def send(self, frame_type, layout="", *values):
        payload = struct.pack(f"<{layout}", *values)
        self.core.receive(encode(Frame(frame_type, self.sequence, payload)))
        self.sequence += 1

    def hear(self):
        return FrameReader().feed(b"".join(iter(self.core.transmit, b"")))

    def zero(self, period=50, zero=ZERO, dac=(1000, 3000), watchdog_ms=2000):
        self.send(Type.ZERO, "7H", period, zero, *dac, 100, 60000, watchdog_ms)
        return self.hear()[-1].payload[2:] == b"\1\0"

    def queue(self, codes, last=False, branch=0):
        for start in range(0, len(codes), 500):
            piece = codes[start : start + 500]
            self.send(Type.DATA, f"IH{len(piece)}H", branch, last, *piece)

    def start(self, codes, last=False, armed=(0, 0), **setup):
        assert self.zero(**setup)
        self.send(Type.BRANCH, "3I", 0, *armed)
        self.queue(codes, last)
        self.send(Type.START, "3H", 20, 50000, 65535)

    def tick(self, count, adc=30000):
        self.core.tick(np.full(count, adc))

    def outcome(self):
        """Why the sweep ended, and the codes that it sent."""
        assert self.core.output_code == ZERO
        *frames, end = self.hear()
        pairs = b"".join(frame.payload[4:] for frame in frames if frame.type == Type.SAMPLES)
        samples, reason = struct.unpack("<IH", end.payload)
        assert (end.type, samples) == (Type.END, len(pairs) // 4)
        return Reason(reason), np.frombuffer(pairs, "<u2")[1::2].tolist()


@pytest.fixture
def host(tmp_path):
    return Host(fresh_core(tmp_path))


def value(core, kind, name):
    return kind.in_dll(core.c, name).value


def test_output_is_disconnected_until_a_host_gives_the_zero(host):
    host.send(Type.HELLO)
    host.send(Type.BRANCH, "3I", 0, 0, 0)
    host.queue([2500] * 10)
    host.send(Type.START, "3H", 20, 1, 0)
    host.tick(5)
    assert [frame.type for frame in host.hear()] == [Type.INFO]
    assert host.core.output_code is None
    assert host.zero() and host.core.output_code == ZERO


def test_the_stored_zero_is_set_at_power_up_and_junk_is_not(host, tmp_path):
    host.zero()
    restarted = fresh_core(tmp_path, value(host.core, ctypes.c_uint32, "emulator_stored_word"))
    assert value(restarted, ctypes.c_uint16, "emulator_dac") == ZERO
    assert restarted.output_code is None
    assert value(fresh_core(tmp_path, 0x01230456), ctypes.c_uint16, "emulator_dac") == 0


@pytest.mark.parametrize(
    "setup", [{"period": 0}, {"zero": 999}, {"dac": (0, 4096)}, {"watchdog_ms": 2001}]
)
def test_a_bad_setup_is_refused_and_still_stops_the_sweep(host, setup):
    host.start([2500] * 100)
    host.tick(10)
    assert not host.zero(**setup)
    assert host.core.output_code == ZERO and not host.core.running


def test_a_sweep_that_ends_away_from_zero_is_zeroed(host):
    host.start([2500] * 30, last=True)
    host.tick(30)
    assert host.core.output_code == 2500
    host.tick(1)
    assert host.outcome() == (Reason.DONE, [2500] * 30)


def test_underflow_zeroes_on_the_next_sample(host):
    host.start([2500] * 30)
    host.tick(31)
    assert host.outcome() == (Reason.UNDERFLOW, [2500] * 30)


def test_a_switch_to_a_branch_that_never_came_is_an_underflow(host):
    host.start([2500] * 30, armed=(0, 30))
    host.tick(3)
    host.tick(1, adc=55000)
    host.tick(1)
    assert host.outcome() == (Reason.UNDERFLOW, [2500] * 4)


@pytest.mark.parametrize("code", [999, 3001, 65535])
def test_a_code_past_the_limit_is_never_sent(host, code):
    host.start([1000, 3000, code, 2500])
    host.tick(3)
    assert host.outcome() == (Reason.CURRENT_LIMIT, [1000, 3000])


@pytest.mark.parametrize("adc", [99, 60001])
def test_vm_past_its_limit_zeroes_on_that_sample(host, adc):
    host.start([2500] * 30)
    host.tick(2)
    host.tick(1, adc)
    assert host.outcome() == (Reason.VM_LIMIT, [2500, 2500, ZERO])


def test_the_watchdog_counts_from_the_last_frame_with_no_main_loop(host):
    host.start([2500] * 5000, watchdog_ms=100)
    host.tick(1500)
    host.send(Type.PING)
    host.tick(5000)
    assert host.outcome() == (Reason.WATCHDOG, [2500] * 3500)


def test_overflow_keeps_every_sample_before_it(host):
    codes = (1000 + np.arange(DEPTH + 500) % 1999).tolist()
    host.start(codes[:DEPTH])
    host.tick(500)
    host.queue(codes[DEPTH:])
    host.tick(DEPTH)
    assert host.outcome() == (Reason.OVERFLOW, codes[:DEPTH])


@pytest.mark.parametrize(
    "misstep",
    [
        lambda host: host.queue([2500] * DEPTH),
        lambda host: host.queue([2500], branch=1),
        lambda host: host.send(Type.BRANCH, "3I", 2, 0, 0),
        lambda host: [host.send(Type.BRANCH, "3I", index, 0, 0) for index in range(1, 5)],
        lambda host: host.send(Type.START, "3H", 20, 1, 0),
        lambda host: host.send(Type.DATA, "IHB", 0, 0, 1),
        lambda host: host.send(0x7F),
    ],
)
def test_a_frame_out_of_turn_ends_the_sweep(host, misstep):
    host.start([2500] * 30)
    host.tick(5)
    misstep(host)
    assert host.outcome() == (Reason.REFUSED_FRAME, [2500] * 5)


def test_a_lost_frame_ends_the_sweep(host):
    host.start([2500] * 30)
    host.tick(5)
    host.sequence += 1
    host.send(Type.PING)
    assert host.outcome() == (Reason.DAMAGED_FRAME, [2500] * 5)
