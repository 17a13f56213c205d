"""A protocol and a rig small enough to scan in a moment."""

import tomli_w

import bioiface
from bioiface.rig.settings import parse_rig

TIMING = {"baseline_s": 0.05, "asynchrony_s": 0.1, "tail_s": 0.1, "silence_s": 0.05}
MEMORY = {
    "task": "memory",
    "repeats": 2,
    "scales_pa": [14, 4, 24],
    "network": {"nodes": 128},
    "timing": TIMING,
    "memory": {"items": 4, "cues": [3, 1], "delay_s": 0.6},
}


def rig_values(**cell):
    return {
        "kind": "simulated",
        "rate_hz": 5000,
        "limits": {"max_current_pa": 2000},
        "cell": {"noise_pa": 30, **cell},
    }


def small_rig(**cell):
    return parse_rig(rig_values(**cell), "rig")


def small_scan(out, protocol=MEMORY, rig=None, **options):
    return bioiface.scan(protocol, rig or small_rig(), out, **options)


def command(folder, protocol=MEMORY):
    """The arguments that scan the same from the command line."""
    files = folder / "protocol.toml", folder / "rig.toml"
    for file, values in zip(files, (protocol, rig_values()), strict=True):
        file.write_text(tomli_w.dumps(values), encoding="utf-8")
    return ["scan", str(files[0]), "--rig", str(files[1])]


def everything(result):
    """Every score, spike and lowest Vm, in a form that can be compared."""
    trials = {
        (repr(t.values), *t[1:7]): (t.spike_times_s.tolist(), t.lowest_vm_mv)
        for t in result.trials()
    }
    assert len(trials) == result.trial_count
    assert any(times for times, _ in trials.values())
    return result.to_json(), trials
