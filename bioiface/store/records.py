"""What a run folder says about itself. These classes are the stored format: only add to them."""

import platform
from dataclasses import dataclass, field
from datetime import datetime
from importlib import metadata
from typing import Any, Literal

from bioiface.ephys.quality import Finding
from bioiface.tasks.trial import Trial

FORMAT = "bioiface run"
FORMAT_VERSION = 1
_PACKAGES = ("bioiface", "numpy", "scipy", "brian2", "numba", "neo", "nidaqmx", "pyserial")


def package_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _PACKAGES:
        for installed in metadata.distributions(name=name):
            versions.setdefault(name, installed.version)
    return versions


@dataclass(frozen=True)
class Header:
    """run.json, written once. `protocol` and `rig` are resolved: every default is filled in."""

    protocol: dict[str, Any]
    rig: dict[str, Any]
    cell: Literal["model", "living"]
    rate_hz: float
    planned_trials: int
    planned_sets: int
    started_at: datetime
    versions: dict[str, str] = field(default_factory=package_versions)
    format: str = FORMAT
    format_version: int = FORMAT_VERSION


@dataclass(frozen=True)
class Handover:
    """A spike, and the input that it applied to the network. Times from the trial's start."""

    spike_s: float
    input_s: float

    @property
    def latency_s(self) -> float:
        return self.input_s - self.spike_s


@dataclass(frozen=True)
class TrialRecord:
    """One attempt at a trial. `start_s` counts from the run's `started_at`."""

    trial: Trial
    start_s: float
    spike_times_s: tuple[float, ...]
    rest_mv: float | None
    min_vm_mv: float | None
    findings: tuple[Finding, ...] = ()
    bias_pa: float = 0.0
    handovers: tuple[Handover, ...] = ()
    file: str = ""
    samples: int = 0
    entry: Literal["trial"] = "trial"

    @property
    def rejected(self) -> bool:
        return any(finding.rejects for finding in self.findings)


@dataclass(frozen=True)
class ProbeRecord:
    """A sweep that is never scored: a health pulse, or a step of calibration."""

    purpose: Literal["health", "calibration"]
    start_s: float
    # For a health pulse: rest_mv, input_resistance_mohm, tau_ms and noise_mv, where measurable.
    measures: dict[str, float]
    file: str = ""
    samples: int = 0
    entry: Literal["probe"] = "probe"


@dataclass(frozen=True)
class Decision:
    """Something that the runner chose, and why."""

    at_s: float
    action: str
    reason: str
    values: dict[str, float] = field(default_factory=dict)
    entry: Literal["decision"] = "decision"


@dataclass(frozen=True)
class Ending:
    """How a sitting ended. A resumed run has several, and a killed one lacks its last."""

    status: Literal["complete", "interrupted", "failed"]
    reason: str = ""
    entry: Literal["ending"] = "ending"


Entry = TrialRecord | ProbeRecord | Decision | Ending
