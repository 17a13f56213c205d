"""The closed loop: each spike of the cell applies the network's next input."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bioiface.base.arrays import Complexes, Floats
from bioiface.cvnn.readout import runs_of
from bioiface.tasks.memory import Items, ItemTask
from bioiface.tasks.network_task import set_waveforms
from bioiface.tasks.task import MAX_TRIAL_S
from bioiface.tasks.trial import Labels, Scoring, Slot, Timeline, Trial, Window, sample_at

MAX_HANDOVERS = 16
# The spike that cleared the memory, and the charge behind it, need this long to pass.
CARRY_OVER_S = 0.1
_FEEDBACK_CUT = 1


class Relay(Items):
    sequence: list[int] = Field([2, 6, 4], min_length=1, max_length=MAX_HANDOVERS)
    """The items, in the order in which spikes store them."""
    listen_s: float = Field(1.0, gt=0, le=MAX_TRIAL_S)
    """A spike acts from so long before the target, but not in the delay's first half."""
    clear_s: float = Field(1.0, ge=2 * CARRY_OVER_S, le=MAX_TRIAL_S)
    """The asynchronous epoch after the last hand-over."""
    spike_threshold_mv: float = Field(-20.0, ge=-40, le=30)
    """Crossing this upward is a spike."""
    control: bool = True
    """Whether each repeat also plays a chain with the feedback cut."""

    @model_validator(mode="after")
    def _sequence_holds_items(self) -> Self:
        self.require_items("sequence", self.sequence)
        return self


class RelayTask(ItemTask):
    """Its timeline is the longest chain, with each hand-over at the last moment."""

    task: Literal["relay"] = "relay"
    repeats: int = Field(10, ge=1, le=10_000)
    scales_pa: list[float] | Literal["auto"] = Field([10.0])
    relay: Relay = Relay()
    """Each spike of the cell stores the next item."""

    @property
    def table(self) -> Items:
        return self.relay

    @property
    def feedback(self) -> Literal["chains"]:
        return "chains"

    @property
    def spike_threshold_mv(self) -> float:
        return self.relay.spike_threshold_mv

    @property
    def scoring(self) -> Scoring:
        # A chain's windows follow from its own spikes, so shuffling them would prove nothing.
        return Scoring("chain", "control")

    @property
    def labels(self) -> Labels:
        return Labels(
            self.task.capitalize(),
            "A set is one chain. It is right when the cell fired for every hand-over and then "
            "fell silent. Winner: every hand-over was made, whatever followed.",
            set="chain",
            fires="With feedback",
            control="Feedback cut",
            brief=f"items {', '.join(map(str, self.relay.sequence))}",
        )

    @property
    def conditions(self) -> int:
        return 2 if self.relay.control else 1

    def is_control(self, condition: int) -> bool:
        return condition == _FEEDBACK_CUT

    @property
    def stage_s(self) -> float:
        """How long an item waits for its spike."""
        return self.relay.delay_s + self.timing.tail_s

    @property
    def deaf_s(self) -> float:
        """How long after an input a spike does nothing: the patch is still forming."""
        return max(self.relay.delay_s - self.relay.listen_s, self.relay.delay_s / 2)

    def timeline(self) -> Timeline:
        stages = len(self.relay.sequence)
        targets_s = [stage * self.stage_s + self.relay.delay_s for stage in range(stages)]
        return self.timing.timeline([self.stage_s] * stages + [self.relay.clear_s], targets_s)

    def slots(self, condition: int) -> list[Slot]:
        first = self.relay.sequence[0]
        return [Slot(first, first, self._nodes(first), self._windows(self.timeline(), ()))]

    def design(self, condition: int, rng: np.random.Generator) -> Complexes:
        relay, store = self.relay, self.store
        before = store.asynchronous(self.timing.asynchrony_s, rng)
        items = relay.sequence[:1] if self.is_control(condition) else relay.sequence
        cued = [store.showing(item, relay.delay_s, self.timing.tail_s, rng) for item in items]
        if self.is_control(condition):
            # No further input comes: the network runs on from its cue for as long as any chain.
            times_s = self.stage_s * np.arange(1, len(relay.sequence) + 1)
            return np.array([[before, *cued, *store.network.evolve(cued[0], times_s)]])
        return np.array([[before, *cued, store.asynchronous(relay.clear_s, rng)]])

    def waveforms(self, design: Complexes, condition: int, rate_hz: float) -> Floats:
        """The cell hears the patch of the item that is held, and the last one after the clear."""
        if self.is_control(condition):
            return super().waveforms(design, condition, rate_hz)
        sequence, timeline = self.relay.sequence, self.timeline()
        slots = [Slot(item, item, self._nodes(item), ()) for item in sequence]
        heard = set_waveforms(self.build_network(), design, timeline, slots, rate_hz)
        for row, input_s in enumerate(timeline.inputs_s[1:-1], start=1):
            start = sample_at(input_s, rate_hz)
            heard[0, start:] = heard[row, start:]
        return heard[:1].copy()

    def row(self, trial: Trial) -> int:
        return 0

    def heard(self, trial: Trial) -> list[tuple[int, ...]]:
        return [trial.slot.nodes] if trial.control else list(map(self._nodes, self.relay.sequence))

    def branches(
        self, trial: Trial, current_pa: Floats, rate_hz: float
    ) -> list[tuple[Floats, range]]:
        """Cuts the longest chain at each input: a reply does not depend on when it comes."""
        if trial.control:
            return super().branches(trial, current_pa, rate_hz)
        cue, *inputs = (sample_at(time_s, rate_hz) for time_s in self.timeline().inputs_s)
        *stages, cleared = np.split(current_pa, inputs)
        silence = np.zeros(sample_at(self.timing.silence_s, rate_hz))
        deaf = sample_at(self.deaf_s, rate_hz)
        branches = [
            (np.append(stage_pa, silence), range(deaf + (0 if stage else cue), len(stage_pa)))
            for stage, stage_pa in enumerate(stages)
        ]
        return [*branches, (cleared, range(0))]

    def as_played(
        self,
        trial: Trial,
        inputs_s: Sequence[float],
        duration_s: float,
        spike_times_s: Sequence[float] = (),
    ) -> Trial:
        starts_s = (trial.timeline.inputs_s[0], *inputs_s)
        stages = len(self.relay.sequence)
        last_s = self.relay.clear_s if len(starts_s) > stages else self.stage_s
        timeline = replace(
            trial.timeline,
            inputs_s=starts_s,
            targets_s=tuple(start_s + self.relay.delay_s for start_s in starts_s[:stages]),
            stop_s=trial.timeline.stop_s if trial.control else starts_s[-1] + last_s,
            duration_s=duration_s,
        )
        slot = replace(trial.slot, windows=self._windows(timeline, spike_times_s))
        return replace(trial, timeline=timeline, slot=slot)

    def _windows(self, timeline: Timeline, spike_times_s: Iterable[float]) -> tuple[Window, ...]:
        """Each stage counts from the input that began it or, with no input, from the spike that
        should have. So a chain with its feedback cut is judged by the same rule."""

        def window(start_s: float, stop_s: float, item: int) -> Window:
            end_s = timeline.duration_s
            return Window(min(start_s, end_s), min(stop_s, end_s), item, should_fire=bool(item))

        windows, (start_s, *later_s) = [], timeline.inputs_s
        for item in self.relay.sequence:
            windows.append(window(start_s + self.deaf_s, start_s + self.stage_s, item))
            answers_s = windows[-1].spikes_in(spike_times_s)
            start_s = later_s.pop(0) if later_s else min(answers_s, default=start_s + self.stage_s)
        return (*windows, window(start_s + CARRY_OVER_S, start_s + self.relay.clear_s, 0))

    def _nodes(self, item: int) -> tuple[int, ...]:
        return runs_of(self.patches[item - 1])
