"""Emulated NI rigs for tests."""

import time
from pathlib import Path

import numpy as np

from bioiface.base.bundled import locate
from bioiface.base.settings import read_toml
from bioiface.rig.adapter import Stimulus
from bioiface.rig.settings import parse_rig


def ni_values(log=None, **changes):
    """`ni-emulated` on the host's clock, with a noiseless cell and a 5 ms lead. Tables merge."""
    values = read_toml(locate("rig", "ni-emulated"))
    values["loop"]["lead_ms"] = 5
    values["board"]["busy_wait_s"] = 0
    values["emulator"]["clock"] = "host"
    values["emulator"]["cell"]["noise_pa"] = 0
    if log is not None:
        values["emulator"]["output_log"] = str(log)
    for key, value in changes.items():
        values[key] = {**values.get(key, {}), **value} if isinstance(value, dict) else value
    return values


def ni_settings(log=None, **changes):
    return parse_rig(ni_values(log, **changes), "test rig")


def step(current_pa, samples=1000):
    return Stimulus(np.append(np.full(samples - 1, float(current_pa)), 0))


def logged_pa(log):
    """Each value at which the emulated output left or came to zero."""
    lines = Path(log).read_text().split("\n")[:-1] if Path(log).exists() else []
    return [round(float(line.split()[1])) for line in lines]


def wait_for(condition, timeout_s=120):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
