"""A model cell as a rig. Like any rig, it returns Vm and nothing else."""

import itertools
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from bioiface.base.arrays import Floats
from bioiface.base.settings import Settings
from bioiface.cells.electrode import Electrode, SteppedCell, recorded
from bioiface.cells.integrate_and_fire import LifCell
from bioiface.cells.model import Cell
from bioiface.ephys.quality import QualityLimits
from bioiface.ephys.sweep import Sweep
from bioiface.rig.adapter import Adapter, Capture, Moment, Respond, Stimulus, Watch
from bioiface.rig.settings import RigSettings

# About a 16-bit DAC's step at 400 pA/V, and a power of two so that traces compress.
DAC_STEP_PA = 1 / 8
_BATCH_SAMPLES = 10_100_000
_SHARE_LEFT_WITHOUT_SEAL = 0.03
# Nothing can harm a model, and its noise and rest are deliberate.
_MODEL_DEFAULTS: dict[str, dict[str, float]] = {
    "limits": {"min_vm_mv": -10_000.0, "max_vm_mv": 10_000.0},
    "quality": QualityLimits.for_model_cells().model_dump(),
    "cell_check": {
        "min_rest_mv": -200.0,
        "max_rest_mv": -10.0,
        "min_resistance_mohm": 0.0,
        "max_resistance_mohm": 100_000.0,
        "max_noise_mv": 100.0,
    },
}


class Drift(Settings):
    """How the cell changes: evenly for `over_s` of cell time, then no more."""

    over_s: float = Field(1800.0, gt=0)
    """The cell time over which the changes are spread evenly."""
    resistance_percent: float = Field(0.0, ge=-90, le=1000)
    """The change in input resistance."""
    threshold_mv: float = Field(0.0, ge=-30, le=30)
    """The change in threshold."""
    # As a holding current would: the threshold stays where it is.
    rest_mv: float = Field(0.0, ge=-50, le=50)
    """The change in rest."""
    lost_after_s: float | None = Field(None, ge=0)
    """When the seal goes; by default, never."""

    @property
    def is_still(self) -> bool:
        return not (self.resistance_percent or self.threshold_mv or self.rest_mv)

    def cell_at(self, cell: Cell, at_s: float) -> Cell:
        share = min(at_s / self.over_s, 1.0)
        factor = 1 + share * self.resistance_percent / 100
        return cell.drifted(factor, share * self.threshold_mv, share * self.rest_mv)

    def recorded(self, vm_mv: Floats, at_s: float) -> Floats:
        is_lost = self.lost_after_s is not None and at_s >= self.lost_after_s
        return vm_mv * _SHARE_LEFT_WITHOUT_SEAL if is_lost else vm_mv


class SimulatedSettings(RigSettings):
    kind: Literal["simulated"] = "simulated"
    # Files may name either. The two gave the same samples, so the fast one serves both.
    engine: Annotated[Literal["brian2", "numba"], AfterValidator(lambda _: "numba")] = "numba"
    """Both names mean numba. For brian2 itself, give the cell `model = "brian2"`."""
    cell: Cell = LifCell()
    """The model neuron, with the keys of its `model`."""
    electrode: Electrode = Electrode()
    """What recording adds to Vm."""
    drift: Drift = Drift()
    """How the cell changes during a run."""
    electrode_keys = ("limits", "quality", "cell_check", "cell", "electrode", "drift")

    @model_validator(mode="before")
    @classmethod
    def _fill_defaults_for_a_model(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        tables = {name: values.get(name, {}) for name in _MODEL_DEFAULTS}
        filled = {n: _MODEL_DEFAULTS[n] | t for n, t in tables.items() if isinstance(t, dict)}
        return {**values, **filled}

    @model_validator(mode="after")
    def _cell_can_drift(self) -> Self:
        self.drift.cell_at(self.cell, self.drift.over_s)
        return self

    def adapter(self) -> Adapter:
        return SimulatedAdapter(self)

    @property
    def real_time(self) -> bool:
        return False

    @property
    def carries_state(self) -> bool:
        return hasattr(self.cell.stepper(self.rate_hz, 0), "state")

    @property
    def device(self) -> None:
        return None


class SimulatedAdapter(Adapter):
    """A sweep depends on its current, its Moment, and the state that the last one left."""

    def __init__(self, settings: SimulatedSettings) -> None:
        self.rate_hz = settings.rate_hz
        self._settings = settings
        self._each = list(
            map(SimulatedAdapter, settings.per_electrode if settings.electrodes else ())
        )
        self._coming: Iterator[Stimulus] = iter(())
        self._ready: dict[int, tuple[Floats, Floats]] = {}  # by seed: the current, and Vm
        self._last: tuple[SteppedCell, float] | None = None  # and when its sweep began

    def open(self) -> None:
        """There is no device."""

    def zero(self) -> None:
        """No current flows between sweeps."""

    def close(self) -> None:
        """There is no device."""

    def expect(self, coming: Iterator[Stimulus]) -> None:
        self._coming = coming

    def play(self, stimulus: Stimulus, watch: Watch) -> Capture:
        moment, sent_pa = stimulus.moment, _through_dac(stimulus.current_pa).astype(np.float32)
        if self._settings.cell.plays_together() and self._settings.drift.is_still:
            model_mv = self._played_ahead(moment.seed, sent_pa)
        else:
            model_mv = self._stepped(moment).step(sent_pa)
        vm_mv = self._settings.drift.recorded(model_mv, moment.at_s)
        watch(vm_mv)
        return Capture(Sweep(vm_mv, self.rate_hz, sent_pa), time.time())

    def play_together(
        self, stimuli: Sequence[Stimulus | None], watches: Sequence[Watch]
    ) -> list[Capture | None]:
        return [
            adapter.play(stimulus, watch) if stimulus else None
            for adapter, stimulus, watch in zip(self._each, stimuli, watches, strict=True)
        ]

    def _played_ahead(self, seed: int, sent_pa: Floats) -> Floats:
        """A model that is quicker at many sweeps takes the expected ones along with this one."""
        if seed not in self._ready or not np.array_equal(self._ready[seed][0], sent_pa):
            self._ready.clear()
            coming = itertools.islice(self._coming, _BATCH_SAMPLES // len(sent_pa))
            sent = {s.moment.seed: _through_dac(s.current_pa).astype(np.float32) for s in coming}
            sent[seed] = sent_pa
            cell, electrode = self._settings.cell, self._settings.electrode
            traces_mv = recorded(cell, list(sent.values()), self.rate_hz, list(sent), electrode)
            self._ready = dict(zip(sent, zip(sent.values(), traces_mv, strict=True), strict=True))
        return self._ready.pop(seed)[1]

    def stream(self, respond: Respond, block: int, lead: int, moment: Moment) -> Capture:
        cell, started_at = self._stepped(moment), time.time()
        queued_pa: Floats = np.zeros(lead)
        sent_pa, vm_mv, is_open = [], [], True
        while len(queued_pa):
            sent_pa.append(queued_pa[:block])
            vm_mv.append(self._settings.drift.recorded(cell.step(sent_pa[-1]), moment.at_s))
            queued_pa = queued_pa[block:]
            if is_open and (reply_pa := respond(vm_mv[-1])) is not None:
                queued_pa = np.concatenate([queued_pa, _through_dac(reply_pa)])
            else:
                is_open = False
                self._settings.limits.check_vm(vm_mv[-1])
        sweep = Sweep(np.concatenate(vm_mv), self.rate_hz, np.concatenate(sent_pa))
        return Capture(sweep, started_at)

    def _stepped(self, moment: Moment) -> SteppedCell:
        model = self._settings.drift.cell_at(self._settings.cell, moment.at_s)
        cell = SteppedCell(model, self.rate_hz, moment.seed, self._settings.electrode)
        if self._last is not None:
            cell.take_over(self._last[0], moment.at_s - self._last[1])
        self._last = cell, moment.at_s
        return cell


def _through_dac(current_pa: Floats) -> Floats:
    # Adding zero turns -0.0 into 0.0.
    return np.rint(current_pa / DAC_STEP_PA) * DAC_STEP_PA + 0.0
