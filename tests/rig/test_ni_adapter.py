import time

import numpy as np
import pytest

from bioiface.base.errors import InputError, RigError, SweepLostError
from bioiface.rig.adapter import Moment, Stimulus
from bioiface.rig.chain import Branch, Chain, ChainFollower
from bioiface.rig.open_rig import ZeroingError, open_rig
from bioiface.rig.settings import load_rig
from tests.support.ni_rig import logged_pa, ni_settings, step

nidaqmx = pytest.importorskip("nidaqmx", reason="needs the ni extra")

HALF_STEP_PA = 0.07
TELEGRAPHS = {"gain_telegraph_channel": "ai2", "mode_telegraph_channel": "ai3"}


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    return tmp_path_factory.mktemp("ni") / "output é.log"


@pytest.fixture(scope="module")
def rig(log):
    """Its range ends at 800 pA, inside the limit, and its rate is one that no board has."""
    board = {"sync_channel": "ao1", "command_range_v": 2}
    with open_rig(ni_settings(log, rate_hz=10_003, board=board)) as rig:
        yield rig


def three_branches(first_pa=400.0):
    first = np.concatenate([np.zeros(100), np.full(3000, first_pa), [0]])
    second = np.append(np.linspace(500, 600, 3000), 0)
    third = np.append(np.linspace(-50, -100, 777), 0)
    return Chain((Branch(first, range(503, 3000)), Branch(second, range(3000)), Branch(third)), -20)


def expected_pa(chain, capture):
    starts = [0, *(switch.input_sample for switch in capture.switches)]
    current_pa = np.zeros(len(capture.sweep.vm_mv) + 10_000)
    for start, branch in zip(starts, chain.branches, strict=False):
        current_pa[start:] = 0
        current_pa[start : start + len(branch.current_pa)] = branch.current_pa
    return current_pa[: len(capture.sweep.vm_mv)]


def assert_really_sent(capture, current_pa):
    np.testing.assert_allclose(capture.sweep.current_pa, current_pa, atol=HALF_STEP_PA)
    np.testing.assert_allclose(capture.monitor_pa, current_pa, atol=0.5)


class Controller:
    def __init__(self, reply):
        self.reply = reply

    def start(self, rate_hz):
        self.blocks = 0

    def respond(self, vm_mv):
        self.blocks += 1
        return np.full(len(vm_mv), float(self.reply(self.blocks)))


def test_the_rate_is_the_one_the_board_runs_at(rig):
    assert rig.rate_hz == 100e6 / 9997


def test_a_step_gives_the_passive_response_and_is_watched_every_20_ms(rig):
    blocks = []
    capture = rig.play(step(-150, 2001), blocks.append)
    time_ms = np.arange(2001) * 1000 / rig.rate_hz
    assert np.abs(capture.sweep.vm_mv + 70 + 15 * (1 - np.exp(-time_ms / 20))).max() < 0.6
    assert max(map(len, blocks)) <= 0.02 * rig.rate_hz
    np.testing.assert_array_equal(np.concatenate(blocks), capture.sweep.vm_mv)
    assert_really_sent(capture, step(-150, 2001).current_pa)


def test_a_sweep_written_in_pieces_is_aligned_to_one_sample(rig):
    current_pa = np.append(np.random.default_rng(1).choice([-300.0, 300.0], 300_000), 0)
    capture = rig.play(Stimulus(current_pa))
    assert_really_sent(capture, current_pa)
    rise_mv = np.diff(capture.sweep.vm_mv)[-20_000:]
    fits = [np.corrcoef(rise_mv, np.roll(current_pa, lag)[-20_001:-1])[0, 1] for lag in (-1, 0, 1)]
    assert fits[1] > 0.5
    assert max(abs(fits[0]), abs(fits[2])) < 0.05


@pytest.mark.parametrize("samples", [1, 2, 3, 11])
def test_the_shortest_sweeps_play(rig, samples):
    assert_really_sent(rig.play(step(100, samples)), step(100, samples).current_pa)


def test_the_whole_range_plays_and_a_command_past_it_is_refused_unplayed(rig, log):
    assert rig.play(step(800, 50)).sweep.current_pa[0] == pytest.approx(800, abs=0.1)
    before = logged_pa(log)
    with pytest.raises(InputError, match=r"801.0 pA needs a command of 2.00\d V"):
        rig.play(step(801))
    late = Chain((three_branches().branches[0], Branch(step(-801).current_pa)), -20)
    with pytest.raises(InputError, match="past the board's range"):
        rig.play_chain(late, Moment())
    assert logged_pa(log) == before


def test_the_watch_stops_a_sweep(rig, log):
    def stop(vm_mv):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rig.play(step(123), stop)
    assert logged_pa(log)[-2:] == [123, 0]


def test_a_reply_plays_one_lead_later_and_the_stream_ends_at_zero(rig, log):
    capture = rig.control(Controller(lambda block: block), 1000, Moment())
    assert capture.fault is None
    assert_really_sent(capture, np.append(np.zeros(50), np.repeat(np.arange(1, 96), 10)))
    assert logged_pa(log)[-1] == 0


def test_a_reply_past_the_range_flags_the_trial(rig, log):
    capture = rig.control(Controller(lambda block: 900 if block > 20 else 50), 1000, Moment())
    assert "past the board's range" in capture.fault
    assert capture.sweep.current_pa.max() == pytest.approx(50, abs=HALF_STEP_PA)
    assert logged_pa(log)[-1] == 0


def test_on_time_a_chain_switches_as_the_reference_does(rig):
    chain = three_branches()
    capture = rig.play_chain(chain, Moment())
    follower = ChainFollower(chain, rig.switch_lead)
    for first in range(0, len(capture.sweep.vm_mv), rig.block):
        follower(capture.sweep.vm_mv[first : first + rig.block])
    assert list(capture.switches) == follower.switches
    assert len(capture.sweep.vm_mv) == capture.switches[1].input_sample + 778
    assert_really_sent(capture, expected_pa(chain, capture))


def test_a_chain_with_no_spike_ends_with_its_first_branch(rig):
    chain = three_branches(first_pa=100)
    capture = rig.play_chain(chain, Moment())
    assert (capture.switches, capture.fault) == ((), None)
    assert_really_sent(capture, chain.branches[0].current_pa)


@pytest.mark.parametrize(
    ("setting", "code"),
    [("output_onbrd_buf_size", -200077), ("offset", -200557), ("offset", -200277)],
)
def test_a_board_that_refuses_a_setting_falls_back_on_a_short_queue(monkeypatch, setting, code):
    def refuse(stream, value):
        raise nidaqmx.DaqError("", code)

    refusing = property(fset=refuse, fdel=lambda stream: None)
    monkeypatch.setattr(nidaqmx.task.OutStream, setting, refusing)
    with open_rig(ni_settings()) as rig:
        capture = rig.play_chain(chain := three_branches(), Moment())
    assert [400 < switch.samples <= 500 for switch in capture.switches] == [True, True]
    assert_really_sent(capture, expected_pa(chain, capture))


def test_in_real_time_a_late_host_delays_a_switch_and_ends_a_stream(tmp_path):
    log, chain = tmp_path / "log", three_branches()
    settings = ni_settings(log, emulator={"clock": "real"}, board={"queue_ms": 1000})
    with open_rig(settings) as rig:
        capture = rig.play_chain(chain, Moment(), lambda vm: vm.max() > -20 and time.sleep(0.03))
        assert capture.fault is None
        assert capture.switches[0].input_sample - capture.switches[0].spike_sample > rig.switch_lead
        assert_really_sent(capture, expected_pa(chain, capture))

        capture = rig.control(Controller(lambda block: 70), 50_000, Moment(), slow_after(20))
        assert "deadline was missed" in capture.fault or "late" in capture.fault
        assert rig.lead <= len(capture.sweep.vm_mv) < 50_000
        assert_really_sent(capture, np.where(np.arange(len(capture.monitor_pa)) < 50, 0, 70))
        assert logged_pa(log)[-1] == 0


def slow_after(blocks):
    seen = []

    def watch(vm_mv):
        seen.append(vm_mv)
        if len(seen) > blocks:
            time.sleep(0.02)

    return watch


@pytest.mark.parametrize(("fault", "code"), [("underflow", -200621), ("overflow", -200361)])
def test_a_glitch_costs_one_sweep(tmp_path, fault, code):
    log = tmp_path / "log"
    with open_rig(ni_settings(log, emulator={"fault": fault, "fault_after_s": 0.15})) as rig:
        rig.play(step(50))
        with pytest.raises(SweepLostError, match=rf"{fault}.*Close other programs.*{code}"):
            rig.play(step(100))
        assert logged_pa(log) == [0, 50, 0, 100, 0]
        assert_really_sent(rig.play(step(70)), step(70).current_pa)


def test_an_unplugged_board_cannot_be_zeroed_and_both_processes_say_so(tmp_path, capfd):
    settings = ni_settings(tmp_path / "log", emulator={"fault": "unplug", "fault_after_s": 0.05})
    with pytest.raises(ZeroingError, match=r"I=0.*plugged in"), open_rig(settings) as rig:
        rig.play(step(100))
    assert logged_pa(tmp_path / "log") == [0, 100]
    assert "THE GUARD COULD NOT" in capfd.readouterr().err


def test_a_board_in_use_is_left_alone(tmp_path):
    settings = ni_settings(tmp_path / "log", emulator={"fault": "in-use"})
    with pytest.raises(RigError, match=r"^NI board Dev1 is in use by another"), open_rig(settings):
        pass
    assert logged_pa(tmp_path / "log") == [0]


def test_the_mode_telegraph_stops_the_next_sweep_before_it_plays(tmp_path):
    emulator = {"fault": "voltage-clamp", "fault_after_s": 0.0999}
    with open_rig(ni_settings(tmp_path / "log", board=TELEGRAPHS, emulator=emulator)) as rig:
        rig.play(step(50))
        with pytest.raises(RigError, match="in V-CLAMP, not in current clamp"):
            rig.play(step(100))
    assert logged_pa(tmp_path / "log") == [0, 50, 0]


def test_the_gain_telegraph_scales_vm_and_an_input_at_its_rail_is_noticed(tmp_path, caplog):
    log = tmp_path / "log"
    with open_rig(ni_settings(log, board=TELEGRAPHS, emulator={"fault": "gain-times-ten"})) as rig:
        assert rig.play(step(0)).sweep.vm_mv.mean() == pytest.approx(-70, abs=0.1)
        assert "telegraph shows 100, not 10" in caplog.text
        # At this gain 10 V is 100 mV, well inside the limit on Vm.
        with pytest.raises(RigError, match="ai0 reached the end of the board's range"):
            rig.play(step(-500))
    assert logged_pa(log) == [0, -500, 0]


def test_a_missing_driver_is_named(monkeypatch):
    def no_driver(*arguments, **options):
        raise nidaqmx.errors.DaqNotFoundError

    # Without this, a PC that has a board would have its output written to.
    monkeypatch.setattr(nidaqmx, "Task", no_driver)
    adapter = load_rig("multiclamp-700b").adapter()
    with pytest.raises(RigError, match=r"NI-DAQmx, is not installed.*installdriver"):
        adapter.open()


def test_an_emulator_that_cannot_start_says_why(tmp_path):
    settings = ni_settings(tmp_path / "no folder" / "log")
    with pytest.raises(RigError, match=r"emulator did not start.*no folder"), open_rig(settings):
        pass
