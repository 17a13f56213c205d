"""Small protocols and quick rigs."""

import importlib.util

import pytest
import tomli_w

from bioiface.base.bundled import locate
from bioiface.base.settings import read_toml
from bioiface.experiment.runner import Job, play
from bioiface.experiment.session import Observer
from bioiface.rig.settings import parse_rig
from bioiface.tasks.loading import parse_protocol
from bioiface.tasks.plan import Plan
from tests.support.serial_rig import needs_emulator

needs_ni = pytest.mark.skipif(not importlib.util.find_spec("nidaqmx"), reason="needs the ni extra")
EMULATED = [
    pytest.param("ni-emulated", marks=needs_ni),
    pytest.param("serial-emulated", marks=needs_emulator),
]
EVERY_RIG = ["lif", *EMULATED]
TIMING = {
    "baseline_s": 0.2,
    "asynchrony_s": 0.1,
    "tail_s": 0.1,
    "silence_s": 0.3,
    "interval_s": 0.0,
}


def merged(values, changes):
    return values | {
        key: merged(values.get(key, {}), change) if isinstance(change, dict) else change
        for key, change in changes.items()
    }


def protocol_values(**changes):
    """Four patches of 40 nodes: 8 trials of 1.2 s."""
    values = {
        "task": "memory",
        "repeats": 1,
        "scales_pa": [3, 9],
        "network": {"nodes": 161},
        "memory": {"items": 4, "cues": [2], "delay_s": 0.5},
        "timing": TIMING,
    }
    return merged(values, changes)


def relay_values(**changes):
    relay = {"sequence": [2, 4], "items": 4, "delay_s": 1.0, "listen_s": 0.4, "clear_s": 0.4}
    values = {"task": "relay", "repeats": 1, "network": {"nodes": 161}, "timing": TIMING}
    return merged(values | {"relay": relay}, changes)


def rig_values(name="lif", **changes):
    """A bundled rig, as fast as it can go."""
    values = read_toml(locate("rig", name))
    quick = {"emulator": {"clock": "host"}} if "emulator" in values else {}
    return merged(merged(values, quick), changes)


def rig(name="lif", **changes):
    return parse_rig(rig_values(name, **changes), name)


def saved(path, values):
    path.write_text(tomli_w.dumps(values), encoding="utf-8")
    return path


def played(out, protocol=None, settings=None, resume=False, observer=None, confirm=None):
    """A run with no report."""
    plan = Plan(parse_protocol(protocol or protocol_values(), "test"))
    job = Job(plan, settings or rig(), out, "test", resume)
    return play(job, observer or Observer(), confirm or (lambda question: True))


class StopAfter(Observer):
    """Presses Ctrl-C once so many trials are stored."""

    def __init__(self, trials):
        self.left = trials

    def recorded(self, entry, sweep):
        self.left -= entry.entry == "trial"
        if self.left <= 0:
            raise KeyboardInterrupt


def command(*arguments):
    """What a command prints, from this process, which is quick. Its errors are raised."""
    from typer.testing import CliRunner

    from bioiface.cli.app import app

    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def assert_same_data(run, other):
    assert run.trials == other.trials
    assert (run.probes, run.decisions) == (other.probes, other.decisions)
    for record in run.trials:
        ours, theirs = run.sweep(record), other.sweep(record)
        assert ours.vm_mv.tobytes() == theirs.vm_mv.tobytes()
        assert ours.current_pa.tobytes() == theirs.current_pa.tobytes()
