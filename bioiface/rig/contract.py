"""The tests that every rig must pass, whatever is behind it."""

import sys
import time
import unittest
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.testing import assert_allclose

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.rig.adapter import Capture, Moment, Stimulus
from bioiface.rig.chain import Branch, Chain
from bioiface.rig.limits import VmLimitError
from bioiface.rig.open_rig import Rig, open_rig
from bioiface.rig.settings import RigSource, load_rig


class RigContract(unittest.TestCase):
    """Tests of an adapter, for pytest or unittest. Attach a model cell, never a living one.

    Attributes
    ----------
    rig : path, bundled name, dict or RigSettings
    rest_mv, resistance_mohm, tau_ms : float
        The passive cell on the electrode.
    tolerance_mv, dac_step_pa : float
        How far Vm may be from that cell's, in RMS, and the step of the command.
    switch_ms, lead_ms : float
        How soon a chain must switch, and a lead that keeps a controller in time on a busy PC.

    Examples
    --------
    >>> class TestMyRig(bioiface.RigContract):
    ...     rig = "my-rig.toml"
    ...     rest_mv, resistance_mohm, tau_ms, tolerance_mv = 0.0, 500.0, 16.5, 1.0
    """

    rig: RigSource
    opened: Rig
    rest_mv, resistance_mohm, tau_ms = -70.0, 100.0, 20.0
    tolerance_mv, dac_step_pa = 0.05, 0.6
    switch_ms, lead_ms = 50.0, 500.0

    @classmethod
    def setUpClass(cls) -> None:
        if cls is RigContract:
            raise unittest.SkipTest("only a subclass names a rig")
        settings = load_rig(cls.rig)
        limits = settings.limits.model_copy(update={"min_vm_mv": cls.rest_mv - 60})
        loop = settings.loop.model_copy(update={"lead_ms": cls.lead_ms, "switch_ms": cls.switch_ms})
        settings = settings.model_copy(update={"limits": limits, "loop": loop})
        cls.opened = cls.enterClassContext(open_rig(settings))

    def tearDown(self) -> None:
        """Whatever a test did, it must leave the cell to come to rest."""
        vm_mv = self.opened.play(self.steps((0, 0.015 * self.tau_ms))).sweep.vm_mv
        self.assertAlmostEqual(vm_mv[-100:].mean(), self.rest_mv, delta=2 * self.tolerance_mv)

    def steps(self, *levels: tuple[float, float]) -> Stimulus:
        """Pairs of the mV that a current would hold and its seconds, then one sample of zero."""
        parts = [np.full(round(s * self.opened.rate_hz), self._pa(mv)) for mv, s in levels]
        return Stimulus(np.concatenate([*parts, [0.0]]))

    def test_vm_follows_the_membrane_to_the_sample_and_all_of_it_is_watched(self) -> None:
        stimulus, blocks = self.steps((0, 0.02), (-90, 0.01), (0, 0.05)), list[Floats]()
        capture = self.opened.play(stimulus, lambda vm_mv: blocks.append(vm_mv.copy()))
        assert_allclose(_sent_pa(capture), stimulus.current_pa, atol=self.dac_step_pa)
        assert_allclose(np.concatenate(blocks), vm_mv := capture.sweep.vm_mv, atol=1e-4)

        def error_mv(shift: int) -> float:
            times_ms = (np.arange(len(vm_mv)) - shift) * 1000 / self.opened.rate_hz
            on, off = (np.exp(-np.maximum(times_ms - ms, 0) / self.tau_ms) for ms in (20, 30))
            return float(np.sqrt(np.mean((vm_mv - self.rest_mv + 90 * (off - on)) ** 2)))

        self.assertLess(error_mv(0), min(self.tolerance_mv, error_mv(-1), error_mv(1)))

    def test_a_bad_current_is_refused_whole(self) -> None:
        over_pa = self.opened.settings.limits.max_current_pa + 0.5
        for current_pa in ([0, over_pa, 0], [0, -over_pa, 0], [0, np.nan, 0], [0, 5], []):
            with self.assertRaises(InputError):
                self.opened.play(Stimulus(np.array(current_pa)), lambda _: self.fail("it played"))

    def test_vm_past_its_limit_or_an_interrupt_stops_a_sweep(self) -> None:
        with self.assertRaisesRegex(VmLimitError, "under the limit"):
            self.opened.play(self.steps((-90, 1.0)))
        time.sleep(5 * self.tau_ms / 1000)
        self.tearDown()
        with self.assertRaises(SystemExit):
            self.opened.play(self.steps((10, 1.0)), lambda vm_mv: sys.exit())

    def test_a_reply_plays_exactly_one_lead_later(self) -> None:
        capture = self._control(_Counter(self._pa(0.1)))
        replies_pa = np.repeat(np.arange(1, 101) * self._pa(0.1), self.opened.block)
        expected_pa = np.append(np.zeros(self.opened.lead), replies_pa)
        self.assertIsNone(capture.fault)
        assert_allclose(_sent_pa(capture), expected_pa, atol=self.dac_step_pa / 2 + 1e-6)
        self.assertEqual(len(capture.sweep.vm_mv), len(expected_pa))

    def test_a_failing_controller_ends_at_zero_and_is_flagged(self) -> None:
        failures: dict[str, Callable[[Floats], object]] = {
            "ZeroDivisionError": lambda vm: 1 / 0,
            "SystemExit": lambda vm: sys.exit(0),
            "NaN": lambda vm: vm * np.nan,
            "complex": lambda vm: vm * 0 + 5j,
            "past the rig's limit": lambda vm: vm * 0 + 20_001,
            "shape": lambda vm: vm[1:],
            "late": lambda vm: (time.sleep(self.lead_ms / 1000 + 0.1), vm * 0)[1],  # type: ignore[func-returns-value]
        }
        for cause, failure in failures.items():
            capture = self._control(_Counter(self._pa(0.1), failure))
            self.assertIn(cause, capture.fault or "")
            self.assertAlmostEqual(_sent_pa(capture).max(), self._pa(4.9), delta=self.dac_step_pa)
            self.tearDown()

    def test_vm_is_still_limited_while_the_last_replies_play(self) -> None:
        with self.assertRaises(VmLimitError):
            self._control(_Counter(self._pa(-0.1), lambda vm: vm * 0 + self._pa(-90)))

    def test_only_an_armed_crossing_switches_a_chain(self) -> None:
        if not self.opened.settings.abilities.chains:
            self.skipTest("the rig plays no chains")
        first_pa = self.steps((0, 0.6), (15, 0.1), (0, 0.1), (15, 1.0)).current_pa
        second_pa, threshold_mv = self.steps((-6, 0.6)).current_pa, self.rest_mv + 10
        armed = range(round(0.79 * self.opened.rate_hz), len(first_pa))
        chain = Chain((Branch(first_pa, armed), Branch(second_pa)), threshold_mv)
        capture = self.opened.play_chain(chain, Moment())
        (switch,), over = capture.switches, capture.sweep.vm_mv >= threshold_mv
        crossings = np.flatnonzero(over[1:] & ~over[:-1]) + 1
        self.assertLess(crossings[0], armed.start)
        self.assertEqual(switch.spike_sample, crossings[crossings >= armed.start][0])
        self.assertIn(switch.input_sample - switch.spike_sample - 1, range(self.opened.switch_lead))
        expected_pa = np.append(first_pa[: switch.input_sample], second_pa)
        sent_pa, after_pa = np.split(_sent_pa(capture), [len(expected_pa)])
        assert_allclose(sent_pa, expected_pa, atol=self.dac_step_pa)
        self.assertFalse(after_pa.any())

    def _pa(self, held_mv: float) -> float:
        return held_mv * 1000 / self.resistance_mohm

    def _control(self, counter: "_Counter") -> Capture:
        if not self.opened.settings.abilities.stream:
            self.skipTest("the rig plays no streams")
        return self.opened.control(counter, self.opened.lead + 100 * self.opened.block, Moment())


@dataclass
class _Counter:
    """Answers block n with n steps of current, and from block 50 on with `then`."""

    step_pa: float
    then: Callable[[Floats], object] | None = None
    blocks: int = 0

    def start(self, rate_hz: float) -> None: ...

    def respond(self, vm_mv: Floats) -> Floats:
        self.blocks += 1
        if self.then and self.blocks >= 50:
            return np.asarray(self.then(vm_mv))
        return np.full(len(vm_mv), self.blocks * self.step_pa)


def _sent_pa(capture: Capture) -> Floats:
    assert capture.sweep.current_pa is not None, "a capture holds the current that was sent"
    return capture.sweep.current_pa
