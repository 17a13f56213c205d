"""The gate and the adapter against the firmware's core, with scripted Vm and a faulty cable."""

import contextlib
import struct

import numpy as np
import pytest
import serial

from bioiface.base.errors import InputError, RigError, SweepLostError
from bioiface.rig.adapter import Moment, Stimulus
from bioiface.rig.chain import Branch, Chain, ChainFollower
from bioiface.rig.limits import VmLimitError
from bioiface.rig.open_rig import open_rig
from bioiface.rig.serial import link
from bioiface.rig.serial.frames import FrameReader, encode
from tests.support.serial_rig import (
    PA_PER_CODE,
    REST_CODE,
    SPIKE_CODE,
    ZERO_CODE,
    BoardPort,
    fresh_core,
    needs_emulator,
    on_port,
)

pytestmark = needs_emulator
HALF_CODE_PA = abs(PA_PER_CODE) / 2 + 1e-9


@pytest.fixture
def port(tmp_path, monkeypatch):
    port = BoardPort(fresh_core(tmp_path))
    monkeypatch.setattr(serial, "Serial", lambda *arguments, **options: port)
    monkeypatch.setattr(link.time, "sleep", lambda seconds: None)
    return port


@pytest.fixture
def connect(port, tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda **changes: stack.enter_context(open_rig(on_port(tmp_path.name, **changes)))


def wave(samples, seed=0):
    return np.append(np.random.default_rng(seed).uniform(-900, 900, samples - 1), 0.0)


def spikes_at(samples):
    return lambda now: np.where(np.isin(now, samples), SPIKE_CODE, REST_CODE)


def test_a_sweep_longer_than_the_buffers_comes_back_whole_in_short_reads(port, connect):
    port.adc = lambda samples: 25_000 + samples % 9973
    port.most_per_read = 97
    current_pa, watched = wave(40_001), []
    sweep = connect().play(Stimulus(current_pa), watched.append).sweep
    assert np.abs(sweep.current_pa - current_pa).max() <= HALF_CODE_PA
    expected_mv = (port.adc(np.arange(40_001)) - 32_900) * 0.0003 * 1000 / 20
    np.testing.assert_allclose(sweep.vm_mv, expected_mv, atol=1e-9)
    assert np.array_equal(np.concatenate(watched), sweep.vm_mv)
    assert max(map(len, watched)) <= 400


def test_sequence_numbers_wrap_in_both_directions(port, connect):
    class Constant:
        def start(self, rate_hz):
            pass

        def respond(self, vm_mv):
            return np.full(len(vm_mv), 60.0)

    rig = connect(loop={"block_ms": 0.1, "lead_ms": 800})
    capture = rig.control(Constant(), 148_000, Moment())
    assert capture.fault is None
    np.testing.assert_allclose(capture.sweep.current_pa, [0] * 16_000 + [60] * 132_000)


@pytest.mark.parametrize("seed", range(4))
def test_the_firmware_follows_a_chain_as_the_host_would_with_a_lead_of_one(port, connect, seed):
    random = np.random.default_rng(seed)
    lengths = random.integers(600, 1500, 17)
    branches = tuple(Branch(wave(n, n), range(int(random.integers(300)), n + 9)) for n in lengths)
    onsets = np.cumsum(random.integers(2, 330, 300))
    port.adc = spikes_at(np.concatenate([[0], onsets, onsets + 1]))
    chain = Chain(branches, -20.0)
    capture = connect().play_chain(chain, Moment())
    follower, expected_pa = ChainFollower(chain, lead=1), [branches[0].current_pa[:1]]
    for vm_mv in capture.sweep.vm_mv[:-1]:
        expected_pa.append(follower(np.array([vm_mv])))
    assert len(capture.switches) == 16 and list(capture.switches) == follower.switches
    assert np.abs(capture.sweep.current_pa - np.concatenate(expected_pa)).max() <= HALF_CODE_PA


def test_the_longest_relay_fits_the_board_and_arming_is_exact(port, connect):
    branches = tuple(Branch(wave(100_000, index), range(70_000, 99_000)) for index in range(17))
    spikes = np.cumsum([70_000 + 1, 98_999 + 1] * 8) - 1
    too_early, too_late = spikes[0] - 2, spikes[-1] + 1 + 99_000
    port.adc = spikes_at([too_early, *spikes, too_late])
    capture = connect().play_chain(Chain(branches, -20.0), Moment())
    assert [switch.spike_sample for switch in capture.switches] == spikes.tolist()
    played = np.split(capture.sweep.current_pa, spikes + 1)
    assert len(played[-1]) == 100_000
    for part, branch in zip(played, branches, strict=True):
        assert np.abs(part - branch.current_pa[: len(part)]).max() <= HALF_CODE_PA


def test_spikes_just_outside_the_armed_range_do_not_switch(port, connect):
    port.adc = spikes_at([99, 200])
    branches = (Branch(wave(500), range(100, 200)), Branch(wave(500)))
    assert connect().play_chain(Chain(branches, -20.0), Moment()).switches == ()


def test_an_inverting_input_finds_spikes_and_limits(port, connect):
    rig = connect(
        calibration={
            "dac_zero_code": ZERO_CODE,
            "dac_v_per_code": 0.0015,
            "adc_zero_code": 32_900,
            "adc_v_per_code": -0.0003,
        }
    )
    port.adc = lambda samples: 2 * 32_900 - spikes_at([150])(samples)
    capture = rig.play_chain(Chain((Branch(wave(500), range(500)),) * 2, -20.0), Moment())
    assert [switch.spike_sample for switch in capture.switches] == [150]
    port.adc = lambda samples: np.full(len(samples), 50_000)
    with pytest.raises(VmLimitError, match="Vm fell to"):
        rig.play(Stimulus(wave(500)))


def test_a_clipping_input_stops_the_sweep(port, connect):
    rig = connect(amplifier={"command_pa_per_v": 400, "vm_output_mv_per_mv": 200})
    port.adc = lambda samples: np.where(samples < 300, 32_900, 0)
    with pytest.raises(VmLimitError, match="end of the board's input range, at -49 mV"):
        rig.play(Stimulus(wave(500)))


def test_rounding_never_crosses_the_limit_with_a_holding_current(connect):
    rig = connect(amplifier={"command_pa_per_v": 400, "vm_output_mv_per_mv": 20, "holding_pa": 30})
    sent_pa = rig.play(Stimulus(np.array([970.0, -1030.0, 0.0]))).sweep.current_pa
    np.testing.assert_allclose(sent_pa, [969.6, -1029.6, 0.0])


def test_the_rate_is_what_the_timer_can_do(connect):
    assert connect(rate_hz=30_000).rate_hz == 1e6 / 33


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rate_hz": 100_000}, "Set it to 50000 or less"),
        ({"loop": {"lead_ms": 1000}}, "Set it to 819 or less"),
        ({"limits": {"max_current_pa": 1500}}, r"reaches only \+/-121[78] pA"),
    ],
)
def test_what_the_board_cannot_do_is_refused_at_once(port, connect, changes, message):
    with pytest.raises(InputError, match=message):
        connect(**changes)
    assert port.core.output_code is None


def test_another_version_is_refused(port, connect):
    def as_version_2(data):
        (frame,) = FrameReader().feed(data)
        return encode(frame._replace(payload=frame.payload[:2] + struct.pack("<H", 2)))

    port.to_host = as_version_2
    with pytest.raises(RigError, match=r"speaks version 2 .* speaks version 1\. Flash"):
        connect()


def test_a_board_that_restarts_on_open_is_waited_for(port, connect):
    deaf_for = [b""] * 4
    port.to_board = lambda data: deaf_for.pop() if deaf_for else data
    port._waiting = b"boot loader v1\r\n"
    assert len(connect().play(Stimulus(wave(50))).sweep.vm_mv) == 50


@pytest.mark.parametrize("chatter", [b"", b"21.5 C\r\n"])
def test_another_device_is_given_up_on(port, connect, chatter):
    port.read = lambda size: chatter
    with pytest.raises(RigError, match=r"does not answer.*flash"):
        connect()


def test_a_board_that_restarts_mid_sweep_loses_only_that_sweep(port, connect, tmp_path):
    def restart(vm_mv):
        port.core = fresh_core(tmp_path)

    rig = connect()
    with pytest.raises(SweepLostError, match="may have restarted"):
        rig.play(Stimulus(wave(2000)), restart)
    assert port.core.output_code == ZERO_CODE
    assert len(rig.play(Stimulus(wave(2000))).sweep.vm_mv) == 2000


@pytest.mark.parametrize("direction", ["to_board", "to_host"])
def test_no_damage_on_the_cable_yields_a_wrong_sweep(port, connect, direction):
    rig, random = connect(), np.random.default_rng(5)
    port.adc = spikes_at([700])
    chain = Chain((Branch(wave(1500), range(1500)), Branch(wave(900, 1))), -20.0)
    clean = rig.play_chain(chain, Moment())

    def damage(data):
        if random.random() > 0.06:
            return data
        at = random.choice([0, len(data) - 1, *random.integers(len(data), size=3)])
        changed = [b"", random.bytes(1), data[at : at + 1] * 2][random.integers(3)]
        return [data[:at] + changed + data[at + 1 :], data[:at], b"", data * 2][random.integers(4)]

    setattr(port, direction, damage)
    lost = 0
    for _ in range(150):
        try:
            capture = rig.play_chain(chain, Moment())
        except SweepLostError:
            lost += 1
        else:
            assert np.array_equal(capture.sweep.vm_mv, clean.sweep.vm_mv)
            assert np.array_equal(capture.sweep.current_pa, clean.sweep.current_pa)
            assert capture.switches == clean.switches
        assert port.core.output_code == ZERO_CODE
    assert 20 < lost < 130
