"""A bridge between a complex-valued neural network and a living neuron."""

import importlib
from typing import Any

# Each public name and its module, imported on first use so that the command line starts quickly.
_PUBLIC = {
    "BioifaceError": "base.errors",
    "InputError": "base.errors",
    "RunError": "base.errors",
    "Network": "cvnn.network",
    "chimera": "cvnn.targets",
    "order_parameter": "cvnn.readout",
    "similarity": "cvnn.readout",
    "MessageKey": "cvnn.message",
    "load_protocol": "protocol.kinds",
    "Plan": "protocol.plan",
    "check": "experiment.summary",
    "run": "api",
    "run_controller": "api",
    "Controller": "rig.controller",
    "replay": "experiment.replay",
    "fit": "experiment.fitting",
    "load_run": "io.run_folder",
    "Run": "io.run_folder",
    "score": "results.scores",
    "write_report": "results.report",
    "sweep": "sweeps",
    "load_sweep": "results.sweep_scores",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'bioiface' has no attribute {name!r}")
    return getattr(importlib.import_module(f"bioiface.{_PUBLIC[name]}"), name)


def __dir__() -> list[str]:
    return __all__
