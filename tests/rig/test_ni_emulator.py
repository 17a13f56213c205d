"""The emulator's rules, met through plain nidaqmx: a lax emulator would pass a wrong adapter."""

import contextlib

import numpy as np
import pytest

from tests.support.ni_rig import logged_pa, ni_settings

nidaqmx = pytest.importorskip("nidaqmx", reason="needs the ni extra")

from nidaqmx.constants import AcquisitionType, RegenerationMode  # noqa: E402
from nidaqmx.stream_readers import AnalogMultiChannelReader  # noqa: E402
from nidaqmx.stream_writers import AnalogMultiChannelWriter  # noqa: E402

from bioiface.base.errors import RigError  # noqa: E402
from bioiface.base.remote import Server  # noqa: E402
from bioiface.emulators.ni.board import EmulatedBoard  # noqa: E402
from bioiface.emulators.ni.server import Service  # noqa: E402
from bioiface.rig.adapter import Moment  # noqa: E402
from bioiface.rig.amplifiers.amplifier import Amplifier  # noqa: E402
from bioiface.rig.amplifiers.axopatch import Axopatch  # noqa: E402
from bioiface.rig.ni.board import Board  # noqa: E402
from bioiface.rig.ni.clocking import Converters  # noqa: E402
from bioiface.rig.ni.errors import explained  # noqa: E402
from bioiface.rig.ni.transfer import Transfer  # noqa: E402


@pytest.fixture
def board(tmp_path):
    settings = ni_settings(tmp_path / "log")
    address = Server(Service(EmulatedBoard(settings)).answer).address
    with contextlib.closing(Board(settings.board, address)) as board:
        yield board


@contextlib.contextmanager
def refused(code):
    with pytest.raises(nidaqmx.DaqError) as caught:
        yield
    assert caught.value.error_code == code


def clocked(board, mode=AcquisitionType.CONTINUOUS, samples=1000):
    output, inputs = board.output_task(), board.input_task(["ai1"], 10)
    output.timing.cfg_samp_clk_timing(10_000, sample_mode=mode, samps_per_chan=samples)
    inputs.timing.cfg_samp_clk_timing(
        10_000, "/Dev1/ao/SampleClock", sample_mode=mode, samps_per_chan=samples
    )
    return output, inputs


def write(task, volts):
    AnalogMultiChannelWriter(task.out_stream).write_many_sample(np.array([volts], dtype=float))


def read(task, samples):
    """The monitor, in the command's volts."""
    volts = np.empty((1, samples))
    AnalogMultiChannelReader(task.in_stream).read_many_sample(volts, samples)
    return volts[0] * 5


def started(board, volts, regenerate=False, **options):
    output, inputs = clocked(board, **options)
    if not regenerate:
        output.out_stream.output_buf_size = 20_000
        output.out_stream.regen_mode = RegenerationMode.DONT_ALLOW_REGENERATION
    write(output, volts)
    inputs.start()
    output.start()
    return output, inputs


def test_the_output_keeps_its_last_value_after_the_task(board, tmp_path):
    read(started(board, [0.25] * 100)[1], 50)
    board.release()
    assert board.read_v("ai1") * 5 == pytest.approx(0.25, abs=0.002)
    assert logged_pa(tmp_path / "log") == [0, 100]


def test_old_samples_replay_unless_regeneration_is_off(board):
    _, inputs = started(board, [0.1, 0.2], regenerate=True)
    np.testing.assert_allclose(read(inputs, 6), [0.1, 0.2] * 3, atol=0.002)
    board.release()
    output, inputs = started(board, [0.1, 0.2])
    with refused(-200284):
        read(inputs, 6)
    with refused(-200290):
        write(output, [0, 0])


def test_samples_in_the_fifo_cannot_be_rewritten(board):
    output, _ = started(board, np.zeros(10_000))
    output.out_stream.offset = 8190 - 10_000
    with refused(-200289):
        write(output, [0.1, 0.1])
    output.out_stream.offset = 8191 - 10_000
    write(output, [0.1, 0.1])


def test_unread_samples_overflow(board):
    _, inputs = started(board, np.zeros(2000))
    with refused(-200279):
        read(inputs, 1001)


def test_a_large_reply_arrives_whole(board):
    volts = np.linspace(0, 0.2, 400_000)
    finite = {"mode": AcquisitionType.FINITE, "samples": len(volts)}
    _, inputs = started(board, volts, regenerate=True, **finite)
    for half in np.split(volts, 2):
        np.testing.assert_allclose(read(inputs, len(half)), half, atol=0.002)


def test_a_reserved_channel_is_freed_only_by_its_task_or_a_reset(board):
    _, inputs = started(board, np.zeros(100))
    with refused(-50103):
        write(board.output_task(), [0])
    with refused(-50103):
        read(board.input_task(["ai2"], 10), 1)
    board.reset()
    write(board.output_task(), [0])
    with refused(-88709):
        read(inputs, 1)


def test_writes_are_checked(board):
    output, _ = clocked(board, AcquisitionType.FINITE)
    for volts in (10.01, np.nan):
        with refused(-200561):
            write(output, [0, volts])
    with refused(-200462):
        output.start()
    write(output, [0, 0])
    with refused(-200547):
        write(output, [0, 0])


@pytest.mark.parametrize(
    ("channel", "message"), [("ai32", "lacks a channel"), ("ai8", "ranges and terminals")]
)
def test_a_channel_that_cannot_be_used_is_explained(board, channel, message):
    with pytest.raises(RigError, match=message), explained("Dev1"):
        board.input_task([channel], 10)


def test_the_sync_pulse_fills_the_first_millisecond(board, monkeypatch):
    written = []
    monkeypatch.setattr(
        AnalogMultiChannelWriter, "write_many_sample", lambda _, v, timeout: written.append(v[1])
    )
    board.wiring = board.wiring.model_copy(update={"sync_channel": "ao1"})
    transfer = Transfer(
        board, Converters.of(board, 10_000), [ni_settings().amplifier], None, None, Moment()
    )
    for samples in (4, 20, 20):
        transfer.write(np.zeros(samples))
    assert list(np.concatenate(written)) == [5] * 10 + [0] * 34


@pytest.mark.parametrize(
    ("mode_v", "gain_v", "outcome"),
    [
        (2.0, 2.0, 0.5),
        (1.1, 3.9, 10),
        (2.0, 6.5, 500),
        (3.0, 4.0, "in I=0"),
        (4.0, 4.0, "in TRACK"),
        (2.0, 1.5, "beta = 0.1"),
        (2.0, 4.25, "gain telegraph on ai2 reads 4.25 V"),
        (0.0, 4.0, "mode telegraph on ai3 reads 0.00 V"),
    ],
)
def test_telegraph_voltages_follow_the_manual(mode_v, gain_v, outcome):
    amplifier = Amplifier(command_pa_per_v=2000, vm_output_mv_per_mv=1)
    axopatch = Axopatch({"ai2": gain_v, "ai3": mode_v}.get, "ai3", "ai2")
    try:
        state = axopatch.read(amplifier.state())
    except RigError as error:
        assert outcome in str(error)
    else:
        assert not state.gain_vouched
        assert outcome in state.problem if state.problem else state.vm_output_mv_per_mv == outcome
