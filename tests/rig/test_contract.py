"""What every rig must do, whatever is behind it."""

import numpy as np
import pytest

from bioiface.base.errors import InputError
from bioiface.ephys.spikes import detect_spikes
from bioiface.rig.adapter import Moment, Stimulus
from bioiface.rig.cell_check import PULSES_AVERAGED
from bioiface.rig.chain import Branch, Chain
from bioiface.rig.limits import VmLimitError
from bioiface.rig.open_rig import open_rig
from tests.support import small

DAC_STEP_PA = 0.6


@pytest.fixture(scope="module", params=small.EVERY_RIG)
def opened(request):
    quiet = {"cell": {"noise_pa": 0}}
    changes = quiet if request.param == "lif" else {"emulator": quiet}
    # The long lead keeps a controller in time on a busy machine.
    changes |= {"limits": {"min_vm_mv": -130}, "loop": {"lead_ms": 500.0}}
    with open_rig(small.rig(request.param, **changes)) as rig:
        yield rig


@pytest.fixture
def rig(opened):
    opened.play(Stimulus(steps(opened, (0, 0.3))))
    return opened


def steps(rig, *levels):
    """(pA, seconds) pairs, then one sample of zero."""
    return np.concatenate([*(np.full(round(s * rig.rate_hz), float(pa)) for pa, s in levels), [0]])


def assert_at_rest(rig):
    vm_mv = rig.play(Stimulus(steps(rig, (0, 0.3)))).sweep.vm_mv
    assert vm_mv[-100:].mean() == pytest.approx(-70, abs=0.1)


def test_vm_follows_the_analytic_membrane_to_the_sample(rig):
    current_pa = steps(rig, (0, 0.02), (-900, 0.01), (0, 0.05))
    sweep = rig.play(Stimulus(current_pa)).sweep
    assert sweep.current_pa == pytest.approx(current_pa, abs=DAC_STEP_PA)
    samples = np.arange(len(current_pa))

    def error_mv(shift):
        on, off = (np.maximum((samples - shift) / rig.rate_hz - t, 0) for t in (0.02, 0.03))
        expected_mv = -70 - 90 * (np.exp(-off / 0.02) - np.exp(-on / 0.02))
        return np.sqrt(np.mean((sweep.vm_mv - expected_mv) ** 2))

    assert error_mv(0) < 0.05
    assert error_mv(0) < min(error_mv(-1), error_mv(1))


def test_spikes_come_when_the_analytic_cell_fires(rig):
    sweep = rig.play(Stimulus(steps(rig, (0, 0.05), (300, 0.2), (0, 0.02)))).sweep
    charge_s = 0.02 * np.log(300 / (300 - 200))
    expected_s = 0.05 + charge_s + np.arange(8) * (charge_s + 0.002)
    assert detect_spikes(sweep.vm_mv, rig.rate_hz) == pytest.approx(expected_s, abs=5e-4)


def test_the_cell_check_measures_the_cell(rig):
    check = rig.settings.cell_check
    response = check.measure(lambda pa: rig.play(Stimulus(pa)).sweep, rig.rate_hz, PULSES_AVERAGED)
    assert check.problem(response) is None
    measured = (response.rest_mv, response.input_resistance_mohm, response.tau_ms)
    assert measured == pytest.approx((-70, 100, 20), rel=0.05)


@pytest.mark.parametrize("current_pa", [[0, 1000.5, 0], [0, -1001, 0], [0, np.nan, 0], [0, 5], []])
def test_a_bad_current_is_refused_whole(rig, current_pa):
    blocks = []
    with pytest.raises(InputError):
        rig.play(Stimulus(np.array(current_pa, dtype=float)), blocks.append)
    assert not blocks


def test_vm_past_its_limit_stops_the_sweep(rig):
    with pytest.raises(VmLimitError, match="under the limit of -130"):
        rig.play(Stimulus(steps(rig, (-900, 1.0))))
    assert_at_rest(rig)


def test_an_interrupt_in_a_sweep_leaves_the_rig_at_zero(rig):
    def interrupt(vm_mv):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rig.play(Stimulus(steps(rig, (100, 1.0))), interrupt)
    assert_at_rest(rig)


def test_the_watcher_sees_every_sample(rig):
    blocks = []
    sweep = rig.play(Stimulus(steps(rig, (50, 0.1))), lambda vm: blocks.append(vm.copy())).sweep
    assert np.concatenate(blocks) == pytest.approx(sweep.vm_mv, abs=1e-4)


class Counter:
    """Answers block n with n pA, and fails as told at block 50."""

    def __init__(self, failure=None):
        self.failure = failure

    def start(self, rate_hz):
        self.blocks = 0

    def respond(self, vm_mv):
        self.blocks += 1
        if self.failure and self.blocks == 50:
            return self.failure(vm_mv)
        return np.full(len(vm_mv), float(self.blocks))


def test_a_reply_plays_exactly_one_lead_later(rig):
    capture = rig.control(Counter(), rig.lead + 100 * rig.block, Moment())
    expected_pa = np.append(np.zeros(rig.lead), np.repeat(np.arange(1, 101), rig.block))
    assert capture.fault is None
    assert capture.sweep.current_pa == pytest.approx(expected_pa, abs=DAC_STEP_PA / 2 + 1e-6)
    assert len(capture.sweep.vm_mv) == len(expected_pa)
    assert_at_rest(rig)


@pytest.mark.parametrize(
    ("failure", "cause"),
    [
        (lambda vm: 1 / 0, "ZeroDivisionError"),
        (lambda vm: __import__("sys").exit(0), "SystemExit"),
        (lambda vm: vm * np.nan, "NaN"),
        (lambda vm: vm * 0 + 5j, "complex"),
        (lambda vm: vm * 0 + 1001, "past the rig's limit"),
        (lambda vm: vm[1:], "shape"),
        (lambda vm: __import__("time").sleep(0.6) or vm * 0, "late"),
    ],
)
def test_a_failing_controller_ends_at_zero_and_is_flagged(rig, failure, cause):
    capture = rig.control(Counter(failure), rig.lead + 100 * rig.block, Moment())
    assert cause in capture.fault
    assert capture.sweep.current_pa.max() == pytest.approx(49, abs=DAC_STEP_PA)
    assert_at_rest(rig)


def test_a_controller_that_cannot_start_is_flagged(rig):
    broken = Counter()
    broken.start = lambda rate_hz: 1 / 0
    capture = rig.control(broken, rig.lead + 100 * rig.block, Moment())
    assert "ZeroDivisionError" in capture.fault
    assert not capture.sweep.current_pa.any()


def test_vm_is_still_limited_while_a_controllers_last_replies_play(rig):
    sinking = Counter()
    sinking.respond = lambda vm_mv: np.full(len(vm_mv), -900.0)
    with pytest.raises(VmLimitError):
        rig.control(sinking, rig.lead + 100 * rig.block, Moment())
    assert_at_rest(rig)


def test_only_an_armed_spike_switches_a_chain(rig):
    first = Branch(steps(rig, (0, 0.6), (300, 1.0)), range(round(0.7 * rig.rate_hz), 10**6))
    first = Branch(first.current_pa, first.armed[: len(first.current_pa) - first.armed.start])
    second = Branch(steps(rig, (-60, 0.6)))
    capture = rig.play_chain(Chain((first, second), -20.0), Moment())
    (switch,) = capture.switches
    vm_mv, sent_pa = capture.sweep.vm_mv, capture.sweep.current_pa
    crossings = np.flatnonzero((vm_mv[1:] >= -20) & (vm_mv[:-1] < -20)) + 1
    assert crossings[0] < first.armed.start
    assert switch.spike_sample == crossings[crossings >= first.armed.start][0]
    assert 0 < switch.input_sample - switch.spike_sample <= rig.switch_lead
    expected_pa = np.append(first.current_pa[: switch.input_sample], second.current_pa)
    assert sent_pa[: len(expected_pa)] == pytest.approx(expected_pa, abs=DAC_STEP_PA)
    assert not sent_pa[len(expected_pa) :].any()
