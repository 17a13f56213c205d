import ctypes
import os
import signal
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from bioiface.base.errors import InputError, RigError
from bioiface.ephys.amplifier_state import AmplifierState
from bioiface.ephys.sweep import Sweep
from bioiface.rig.adapter import Abilities, Adapter, Capture, Stimulus
from bioiface.rig.limits import Limits
from bioiface.rig.open_rig import ZeroingError, open_rig
from bioiface.rig.settings import RigSettings

PULSE = Stimulus(np.array([0.0, 10.0, 0.0]))


class Scripted(Adapter):
    rate_hz = 10_000.0

    def __init__(self, **actions):
        self.calls, self.actions = [], actions

    def do(self, name):
        self.actions.get(name, lambda: None)()
        self.calls.append(name)

    def open(self):
        self.do("open")

    def zero(self):
        self.do("zero")

    def close(self):
        self.do("close")

    def play(self, stimulus, watch):
        self.do("play")
        return Capture(Sweep(np.full(3, -70.0), self.rate_hz, stimulus.current_pa), 0.0)


def settings_for(adapter):
    class ScriptedSettings(RigSettings):
        def adapter(self):
            return adapter

    return ScriptedSettings(kind=f"scripted-{os.getpid()}")


def test_the_output_is_zeroed_on_open_and_on_close():
    adapter = Scripted()
    with open_rig(settings_for(adapter)) as rig:
        rig.play(PULSE)
    assert adapter.calls == ["open", "zero", "play", "zero", "close"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_sweep_and_a_second_cannot_stop_the_zeroing(number):
    adapter, before = Scripted(), signal.getsignal(number)
    with pytest.raises(KeyboardInterrupt), open_rig(settings_for(adapter)) as rig:
        adapter.actions = dict.fromkeys(("play", "zero"), lambda: signal.raise_signal(number))
        rig.play(PULSE)
    assert adapter.calls == ["open", "zero", "zero", "zero", "close"]
    assert signal.getsignal(number) is before


def test_a_failure_to_zero_is_loud_and_the_device_is_still_closed(caplog):
    adapter = Scripted()
    with pytest.raises(ZeroingError, match="I=0"), open_rig(settings_for(adapter)):
        adapter.actions = {"zero": lambda: 1 / 0}
    assert "CURRENT MAY STILL FLOW" in caplog.text
    assert adapter.calls[-1] == "close"


def test_two_runs_cannot_share_a_rig():
    second = Scripted()
    with (
        open_rig(settings_for(Scripted())),
        pytest.raises(RigError, match="in use by another"),
        open_rig(settings_for(second)),
    ):
        pass
    assert second.calls == []
    with open_rig(settings_for(second)):
        assert second.calls == ["open", "zero"]


def test_the_holding_current_counts_toward_the_limit():
    Limits().check_current(np.array([-900.0, 1000.0]), holding_pa=-100)
    with pytest.raises(InputError, match="holding current"):
        Limits().check_current(np.array([-901.0]), holding_pa=-100)


def test_windows_stays_awake_until_the_rig_is_closed(monkeypatch):
    adapter, windll = Scripted(), mock.Mock()
    windll.kernel32.SetThreadExecutionState = lambda flags: adapter.calls.append(flags.value)
    monkeypatch.setattr("bioiface.rig.open_rig.sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    with open_rig(settings_for(adapter)):
        pass
    assert adapter.calls == [0x80000001, "open", "zero", "zero", "close", 0x80000000]


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("at", range(3))
def test_no_position_hides_a_value_that_is_not_a_number(bad, at):
    values = np.insert(np.array([-5.0, 5.0], dtype=np.float32), at, bad)
    with pytest.raises(InputError, match="NaN or infinity"):
        Limits().check_current(values)
    with pytest.raises(RigError):
        Limits().check_vm(values)


def test_an_adapter_that_says_nothing_can_do_what_it_has_methods_for():
    class Streaming(Scripted):
        def stream(self, respond, block, lead, moment): ...

    adapter = Scripted()
    with pytest.raises(InputError, match="a relay needs a closed loop"):
        settings_for(adapter).require("chains", "a relay")
    assert adapter.calls == []
    assert Streaming().abilities == Abilities(stream=True, chains=True)


def test_each_electrode_is_held_to_its_own_limits():
    class Pair(Scripted):
        def play_together(self, stimuli, watches):
            return list(map(self.play, stimuli, watches))

    class PairSettings(type(settings_for(Pair()))):
        @property
        def per_electrode(self):
            return self, self.model_copy(update={"limits": Limits(max_current_pa=5)})

    small = Stimulus(PULSE.current_pa / 10)
    with open_rig(PairSettings(kind=f"pair-{os.getpid()}")) as rig:
        assert [c.sweep.current_pa[1] for c in rig.play_together([PULSE, small])] == [10, 1]
        with pytest.raises(InputError, match="limit of 5 pA"):
            rig.play_together([small, PULSE])


def test_the_holding_current_that_the_amplifier_reports_counts_toward_the_limit():
    adapter = Scripted()
    adapter.amplifier_states = lambda: [AmplifierState(400, 10, holding_pa=985)]
    with open_rig(settings_for(adapter)) as rig:
        assert rig.play(PULSE).amplifier.holding_pa == 985
        with pytest.raises(RigError, match="holding current of 985 pA"):
            rig.play(Stimulus(2 * PULSE.current_pa))
    assert adapter.calls.count("play") == 1
