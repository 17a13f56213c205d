"""A current from the user's own file, or seeded noise."""

import hashlib
import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, model_validator

import bioiface
from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.settings import Settings, folder_of
from bioiface.tasks.task import MAX_TRIAL_S, Task
from bioiface.tasks.trial import Labels, Scoring, Slot, Timeline, sample_at

log = logging.getLogger(__name__)

# Noise is drawn at one rate, so that a seed gives the same current on every rig.
_NOISE_HZ = 10_000.0


class Noise(Settings):
    """An Ornstein-Uhlenbeck current: Gaussian, with the correlation time `tau_ms`."""

    mean_pa: float = Field(150.0, gt=-1e5, lt=1e5)
    """The mean current."""
    sd_pa: float = Field(120.0, gt=0, lt=1e5)
    """Its standard deviation."""
    tau_ms: float = Field(3.0, ge=0.1, le=1000)
    """Its correlation time."""
    duration_s: float = Field(5.0, ge=0.01, le=MAX_TRIAL_S)
    """Its length."""

    def drawn_pa(self, rng: np.random.Generator) -> Floats:
        from scipy.signal import lfilter

        kept = math.exp(-1000 / (self.tau_ms * _NOISE_HZ))
        kicks = rng.standard_normal(sample_at(self.duration_s, _NOISE_HZ))
        kicks[1:] *= math.sqrt(1 - kept**2)
        return self.mean_pa + self.sd_pa * lfilter([1.0], [1.0, -kept], kicks)


class Content(Settings):
    """What the file held. A run stores this, and so opens without the file."""

    sweeps: int = Field(ge=1, le=10_000)
    """How many sweeps the file held."""
    samples: int = Field(ge=1)
    """The length of a sweep."""
    rate_hz: float = Field(gt=0)
    """The file's rate."""
    sha256: str
    """The checksum of the samples."""

    @classmethod
    def of(cls, currents_pa: Floats, rate_hz: float) -> "Content":
        sweeps, samples = currents_pa.shape
        sha256 = hashlib.sha256(currents_pa.tobytes()).hexdigest()
        return cls(sweeps=sweeps, samples=samples, rate_hz=rate_hz, sha256=sha256)


class Waveform(Settings):
    file: str | None = Field(None, min_length=1)
    """A .npy file or a recording, from the protocol's folder. Each row or sweep is a trial."""
    rate_hz: float | None = Field(None, ge=100, le=10e6)
    """The sampling rate, for a file that does not say."""
    unit: Literal["pA", "nA", "A"] | None = None
    """In place of the file's own. Numbers with no unit are pA."""
    channel: int | None = Field(None, ge=0)
    """From 0, where several could be the current."""
    noise: Noise | None = None
    """Gaussian noise with a correlation time, from the seed, in place of `file`."""
    content: Content | None = None
    """Written by a run, so that it opens without the file."""

    @model_validator(mode="wrap")
    @classmethod
    def _looks_into_the_file(cls, values: Any, handler: Any, info: ValidationInfo) -> Self:
        if isinstance(values, Mapping) and isinstance(values.get("file"), Path):
            values = {**values, "file": str(values["file"])}
        given: Self = handler(values)
        if (given.file is None) == (given.noise is None):
            raise ValueError('give either file = "NAME", or a table [waveform.noise].')
        if given.file is None or given.content is not None:
            return given
        path = (folder_of(info) / Path(given.file).expanduser()).absolute()
        found = given.model_copy(update={"file": str(path)})
        return found.model_copy(update={"content": Content.of(*found.read())})

    def read(self) -> tuple[Floats, float]:
        # By way of the package, since the readers are in a layer above this one.
        return bioiface.read_stimulus(
            str(self.file), rate_hz=self.rate_hz, unit=self.unit, channel=self.channel
        )

    @property
    def duration_s(self) -> float:
        if self.content is not None:
            return self.content.samples / self.content.rate_hz
        return (self.noise or Noise()).duration_s


class WaveformTask(Task):
    """A trial for each sweep of the file, or one of noise. A scale multiplies the current."""

    task: Literal["waveform"] = "waveform"
    repeats: int = Field(1, ge=1, le=10_000)
    frozen: bool = True
    waveform: Waveform
    """A current from a file, or noise."""

    def timeline(self) -> Timeline:
        return self.timing.around(self.waveform.duration_s)

    def slots(self, condition: int) -> list[Slot]:
        content = self.waveform.content
        return [Slot(item + 1) for item in range(content.sweeps if content else 1)]

    def design(self, condition: int, rng: np.random.Generator) -> np.ndarray:
        if self.waveform.noise is not None:
            return self.waveform.noise.drawn_pa(rng)[None]
        currents_pa, rate_hz = self.waveform.read()
        if Content.of(currents_pa, rate_hz) != self.waveform.content:
            raise InputError(
                f"{self.waveform.file}: is not the waveform that [waveform.content] describes. "
                "Restore the file, or delete that table to play the file as it is."
            )
        return currents_pa

    def waveforms(self, design: np.ndarray, condition: int, rate_hz: float) -> Floats:
        timeline, content = self.timeline(), self.waveform.content
        if notice := self._resampling(rate_hz):
            log.warning(notice)
        start, stop = (sample_at(t, rate_hz) for t in (timeline.start_s, timeline.stop_s))
        step = (content.rate_hz if content else _NOISE_HZ) / rate_hz
        currents_pa = np.zeros((len(design), sample_at(timeline.duration_s, rate_hz)))
        for current_pa, own_pa in zip(currents_pa, design, strict=True):
            current_pa[start:stop] = _resampled(own_pa, step, stop - start)
        return currents_pa

    @property
    def shuffled(self) -> bool:
        return False

    @property
    def scoring(self) -> Scoring:
        return Scoring("none", "none", free_keys=("waveform.file",))

    @property
    def labels(self) -> Labels:
        if self.waveform.file is None:
            return Labels("Noise", item="Current", names=("Noise",))
        return Labels(f"Waveform {Path(self.waveform.file).name}", item="Sweep")

    def findings(self, run: Any) -> list[str]:
        notice = self._resampling(run.header.rate_hz)
        return [notice] if notice else []

    def _resampling(self, rate_hz: float) -> str:
        content = self.waveform.content
        if content is None or math.isclose(content.rate_hz, rate_hz, rel_tol=1e-9):
            return ""
        how = "linear interpolation" if content.rate_hz < rate_hz else "the mean over each sample"
        return (
            f"{Path(str(self.waveform.file)).name} is sampled at {content.rate_hz:g} Hz, and is "
            f"resampled to {rate_hz:g} Hz by {how}."
        )


def _resampled(current_pa: Floats, step: float, samples: int) -> Floats:
    """A new sample spans `step` old ones. Unlike a filter, neither way can overshoot the peak."""
    if step <= 1:
        return np.interp(step * np.arange(samples), np.arange(len(current_pa)), current_pa)
    charge = np.concatenate([[0.0], np.cumsum(current_pa)])
    means_pa = np.diff(np.interp(step * np.arange(samples + 1), np.arange(len(charge)), charge))
    # The sums' rounding must not carry a peak that is just at the limit past it.
    return np.clip(means_pa / step, min(current_pa.min(), 0), max(current_pa.max(), 0))
