"""Square steps of current: rest, resistance, sag, the F-I curve and rheobase."""

import contextlib
from collections import defaultdict
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.settings import Settings
from bioiface.tasks.task import MAX_TRIAL_S, Task
from bioiface.tasks.trial import Labels, Slot, Timeline, sample_at

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAG_BIN_S, _LEAST_SAG_FALL_MV = 0.005, 2.0
_SAG_NOISES, _LEAST_SAG = 4.0, 0.02
_TRACES_DRAWN = 3


class Steps(Settings):
    amplitudes_pa: list[Annotated[float, Field(gt=-1e6, lt=1e6)]] = Field(
        [float(pa) for pa in range(-50, 401, 25)], min_length=1, max_length=500
    )
    """One trial for each, in this order."""
    duration_s: float = Field(0.5, ge=0.001, le=MAX_TRIAL_S)
    """The length of a step."""


class StepsTask(Task):
    """A trial for each amplitude, in the order given. A scale multiplies them all."""

    task: Literal["steps"] = "steps"
    repeats: int = Field(1, ge=1, le=10_000)
    steps: Steps = Steps()
    """A family of current steps."""

    def timeline(self) -> Timeline:
        return self.timing.around(self.steps.duration_s)

    def slots(self, condition: int) -> list[Slot]:
        return [Slot(item) for item in range(1, len(self.steps.amplitudes_pa) + 1)]

    def waveforms(self, design: np.ndarray, condition: int, rate_hz: float) -> Floats:
        step = np.zeros(sample_at(self.timeline().duration_s, rate_hz))
        step[self._during(rate_hz)] = 1.0
        return np.outer(self.steps.amplitudes_pa, step)

    @property
    def shuffled(self) -> bool:
        return False

    @property
    def labels(self) -> Labels:
        names = tuple(f"{pa:g} pA" for pa in self.steps.amplitudes_pa)
        return Labels("Current steps", item="Step", names=names)

    def findings(self, run: Any) -> list[str]:
        try:
            cell, withheld = run.cell_properties()
        except InputError as error:
            return [f"The cell cannot be measured. {error} Or reject that trial."]
        measures = {
            "rest_mv": ("Rest", "{:.1f} mV"),
            "input_resistance_mohm": ("Input resistance", "{:.0f} MOhm"),
            "tau_ms": ("The time constant", "{:.1f} ms"),
            "rheobase_pa": ("Rheobase", "{:.0f} pA"),
        }
        rates_hz = self._rates_hz(run)
        lines = []
        for key, (name, form) in measures.items():
            if (value := getattr(cell, key)) is None:
                lines.append(f"{name} is not measurable: {withheld[key]}.")
                continue
            silent_pa = [pa for pa, rate_hz in rates_hz.items() if pa < value and not rate_hz]
            is_bracketed = key == "rheobase_pa" and silent_pa
            below = f"; {max(silent_pa):g} pA drew no spike" if is_bracketed else ""
            lines.append(f"{name} is {form.format(value)}{below}.")
        if any(rates_hz.values()):
            best_pa = max(rates_hz, key=rates_hz.__getitem__)
            lines.append(f"The highest rate is {rates_hz[best_pa]:.3g} Hz, at {best_pa:g} pA.")
        return lines + self._sag(run)

    def draw(self, run: Any, figure: "Figure") -> str:
        # `findings` names a damaged sweep, which costs the figure and not the report.
        with contextlib.suppress(InputError):
            if by_pa := self._records(run):
                return self._draw(run, by_pa, figure)
        return ""

    def _draw(self, run: Any, by_pa: dict[float, list[Any]], figure: "Figure") -> str:
        traces, voltage, firing = figure.subplots(1, 3, width_ratios=(2, 1, 1))
        rates_hz, rate_hz = self._rates_hz(run), run.header.rate_hz
        silent_pa = [pa for pa in by_pa if not rates_hz[pa]]
        drawn_pa = silent_pa[:: len(silent_pa) // _TRACES_DRAWN + 1]
        for pa in drawn_pa + [pa for pa in by_pa if rates_hz[pa]][:1]:
            vm_mv = run.sweep(by_pa[pa][0]).vm_mv
            traces.plot(np.arange(len(vm_mv)) / rate_hz, vm_mv, linewidth=0.7, label=f"{pa:g} pA")
        traces.set(xlabel="Time (s)", ylabel="Vm (mV)")
        traces.legend(loc="upper right", fontsize="small")
        ends_mv = [np.mean([self._end_mv(run, r) for r in by_pa[pa]]) for pa in silent_pa]
        voltage.plot(silent_pa, ends_mv, "o-", markersize=3)
        voltage.set(xlabel="Step (pA)", ylabel="Vm at the step's end (mV)")
        firing.plot(list(rates_hz), list(rates_hz.values()), "o-", markersize=3)
        firing.set(xlabel="Step (pA)", ylabel="Rate (Hz)")
        return "Steps up to rheobase; Vm in the last fifth of each silent step; the F-I curve."

    def _during(self, rate_hz: float) -> slice:
        timeline = self.timeline()
        return slice(sample_at(timeline.start_s, rate_hz), sample_at(timeline.stop_s, rate_hz))

    def _records(self, run: Any) -> dict[float, list[Any]]:
        """The trials that were not rejected, by the current that they played, from the lowest."""
        by_pa = defaultdict(list)
        for record in (record for record in run.trials if not record.rejected):
            pa = self.steps.amplitudes_pa[record.trial.item - 1] * record.trial.scale_pa
            by_pa[pa if self.floor_pa is None else max(pa, self.floor_pa)].append(record)
        return dict(sorted(by_pa.items()))

    def _rates_hz(self, run: Any) -> dict[float, float]:
        timeline = self.timeline()
        return {
            pa: sum(timeline.start_s <= t < timeline.stop_s for r in some for t in r.spike_times_s)
            / (len(some) * self.steps.duration_s)
            for pa, some in self._records(run).items()
        }

    def _end_mv(self, run: Any, record: Any) -> float:
        vm_mv = run.sweep(record).vm_mv[self._during(run.header.rate_hz)]
        return float(vm_mv[len(vm_mv) * 4 // 5 :].mean())

    def _sag(self, run: Any) -> list[str]:
        """The share of its deepest fall that Vm gives back, in the most negative step."""
        pa, records = next(iter(self._records(run).items()), (0.0, []))
        during, width = self._during(run.header.rate_hz), round(_SAG_BIN_S * run.header.rate_hz)
        bins = (during.stop - during.start) // width
        if pa >= 0 or bins < 20 or any(record.rest_mv is None for record in records):
            return []
        falls_mv = np.mean([r.rest_mv - run.sweep(r).vm_mv for r in records], axis=0)
        baseline_mv, falls_mv = falls_mv[: during.start], falls_mv[during]
        binned_mv = falls_mv[: bins * width].reshape(bins, width).mean(axis=1)
        deepest_mv, steady_mv = binned_mv.max(), binned_mv[bins * 4 // 5 :].mean()
        if deepest_mv < _LEAST_SAG_FALL_MV:
            return [
                f"Sag is not measurable: {pa:g} pA moved Vm by under {_LEAST_SAG_FALL_MV:g} mV."
            ]
        back_mv = deepest_mv - steady_mv
        # Noise alone makes some bin the deepest.
        noise_mv = max(baseline_mv.std(), binned_mv[bins // 2 :].std())
        if back_mv < max(_SAG_NOISES * noise_mv, _LEAST_SAG * deepest_mv):
            return [f"No sag stands out of the noise at {pa:g} pA."]
        return [f"Sag is {back_mv / deepest_mv:.0%} ({back_mv:.1f} mV) at {pa:g} pA."]
