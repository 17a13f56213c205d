import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bioiface.base.errors import InputError, SweepLostError
from bioiface.rig.serial.converters import Converters
from bioiface.rig.serial.frames import Frame, FrameReader, encode
from bioiface.rig.serial.messages import Info, Type
from bioiface.rig.serial.recording import Recording
from tests.support.serial_rig import on_port

awkward = st.lists(st.sampled_from(b"\0\0\1\xc0\xdb\xdc\xdd\xff"), max_size=40).map(bytes)
payloads = awkward | st.binary(max_size=1024)
frames = st.builds(Frame, st.integers(0, 255), st.integers(0, 65535), payloads)
SETTINGS = on_port("COM5")
CONVERTERS = Converters(SETTINGS, SETTINGS.calibration, Info(1, 12, 14, 20, 4, 16384))


def test_the_bytes_of_version_1_stay_as_documented():
    assert encode(Frame(Type.HELLO, 0, b"")).hex(" ") == "c0 01 00 00 25 b3 83 fe c0"


@given(payloads, st.lists(frames, max_size=4), st.integers(1, 50))
def test_frames_survive_any_split_and_any_noise_before_them(noise, sent, piece):
    wire, reader = noise + b"".join(map(encode, sent)), FrameReader()
    got = [f for at in range(0, len(wire), piece) for f in reader.feed(wire[at : at + piece])]
    assert [frame for frame in got if frame is not None] == sent


@given(st.builds(Frame, st.integers(0, 255), st.integers(0, 65535), awkward))
def test_no_flipped_bit_or_dropped_byte_goes_unseen(frame):
    wire = encode(frame)
    for at in range(1, len(wire) - 1):
        for changed in [b"", *(bytes([wire[at] ^ 1 << bit]) for bit in range(8))]:
            got = FrameReader().feed(wire[:at] + changed + wire[at + 1 :])
            assert got and not any(got)


def test_the_longest_frame_passes_and_endless_noise_is_not_kept():
    reader, longest = FrameReader(), Frame(0xC0, 0xDBDB, b"\xc0" * 1024)
    for _ in range(100):
        assert reader.feed(b"x" * 10_000) == []
    assert len(reader._unfinished) < 3000
    assert reader.feed(encode(longest)[:-1]) + reader.feed(b"\xc0") == [None, longest]
    assert reader.feed(encode(Frame(1, 0, bytes(1025)))) == [None]


@given(st.lists(st.builds(Frame, st.integers(0x81, 0x86), st.just(0), awkward), max_size=3))
def test_wild_payloads_raise_only_a_lost_sweep(wild):
    recording = Recording(CONVERTERS)
    try:
        vm_mv, sweep = recording.add(wild), recording.sweep(20_000)
    except SweepLostError:
        return
    assert len(sweep.current_pa) == len(vm_mv)


@pytest.mark.parametrize(
    ("frame_type", "payload"),
    [
        (Type.SAMPLES, "01000000 00000000"),
        (Type.SAMPLES, "00000000 0000"),
        (Type.SAMPLES, "00000000 0000 0010"),
        (Type.SAMPLES, "00000000 0040 0000"),
        (Type.SWITCH, "00"),
        (Type.END, "01000000 0000"),
        (Type.END, "00000000 0800"),
        (Type.INFO, ""),
    ],
)
def test_a_report_that_does_not_add_up_loses_the_sweep(frame_type, payload):
    recording = Recording(CONVERTERS)
    with pytest.raises(SweepLostError):
        recording.add([Frame(frame_type, 0, bytes.fromhex(payload))])
        recording.sweep(20_000)


@pytest.mark.parametrize("current_pa", [1001.5, -1001.5, np.nan, 40_000.0])
def test_a_current_past_the_limit_is_refused_and_not_clipped(current_pa):
    with pytest.raises(InputError, match="past the limit"):
        CONVERTERS.codes(np.array([0.0, current_pa]))
