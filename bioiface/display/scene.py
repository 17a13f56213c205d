"""What the live window shows, kept up to date from a run's messages. No Qt here."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from bioiface.base.arrays import Complexes, Floats
from bioiface.cvnn.network import Network
from bioiface.display.messages import Message
from bioiface.rig.chain import Branch, Chain, ChainFollower
from bioiface.tasks.network_task import states_at
from bioiface.tasks.trial import Timeline

SHOWN_S = 10.0
_PHASE_COLUMNS, _PHASE_ROWS = 700, 400
_SPIKE_MV = -10.0


def _crossings(vm_mv: Floats, before_mv: float) -> Floats:
    rising = (vm_mv >= _SPIKE_MV) & (np.append(before_mv, vm_mv[:-1]) < _SPIKE_MV)
    return rising.astype(np.float32)


class Scene:
    """Sweeps are laid end to end. A sweep under way is a preview, replaced once it is stored."""

    def __init__(self) -> None:
        self.rate_hz = 1.0
        self.status: dict[str, Any] = {"done": 0, "total": 0, "details": [], "decision": ""}
        self.label = "Getting ready"
        self.timeline: Timeline | None = None
        self._heard_nodes: list[list[int]] = []
        self.network = Network()
        # Rows: Vm, current, and 1 at a spike.
        self._past = np.empty((3, 0), dtype=np.float32)
        self._under_way = self._past
        self._follower: ChainFollower | None = None
        self._states: Complexes = np.empty(0, dtype=complex)
        self._phases: Floats | None = None
        self._trial_is_next = False
        self.cursor_s: float | None = None

    def take(self, message: Message) -> None:
        getattr(self, f"_take_{message.kind}")(*message.arrays, **message.values)

    def traces(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Times up to now, Vm, current, and the times of spikes."""
        shown = np.hstack([self._past, self._under_way])[:, -round(SHOWN_S * self.rate_hz) :]
        times_s = (np.arange(shown.shape[1]) - shown.shape[1]) / self.rate_hz
        return times_s, shown[0], shown[1], times_s[shown[2] > 0]

    def phases(self) -> Floats | None:
        """Times × nodes over the trial's stimulus."""
        if self._phases is None and self.timeline is not None:
            times_s = np.linspace(self.timeline.start_s, self.timeline.stop_s, _PHASE_COLUMNS)
            states = states_at(self.network, self._states, self.timeline, times_s)
            self._phases = np.angle(states[:, :: -(-self.network.nodes // _PHASE_ROWS)])
        return self._phases

    def heard(self) -> list[tuple[float, float, int, int]]:
        """Each stretch in which the cell hears one patch: from, to, and a run of its nodes."""
        if self.timeline is None:
            return []
        switches_s = self.timeline.inputs_s[1 : len(self._heard_nodes)]
        edges_s = pairwise((self.timeline.start_s, *switches_s, self.timeline.stop_s))
        return [
            (from_s, to_s, low, high)
            for (from_s, to_s), nodes in zip(edges_s, self._heard_nodes, strict=False)
            for low, high in zip(nodes[::2], nodes[1::2], strict=True)
        ]

    def _take_run(
        self, matrix: Floats | None = None, *, rate_hz: float, network: dict[str, Any]
    ) -> None:
        self.rate_hz, self.network = rate_hz, Network(**network, matrix=matrix)

    def _take_status(self, **status: Any) -> None:
        self.status = status

    def _take_trial(
        self, states: Complexes, label: str, timeline: dict[str, Any], nodes: list[list[int]]
    ) -> None:
        self.label, self._heard_nodes = label, nodes
        self._states, self._phases, self._trial_is_next = states, None, True
        self.timeline = Timeline(**timeline)

    def _take_begin(
        self, *currents_pa: Floats, armed: list[list[int]], threshold_mv: float
    ) -> None:
        self._keep(self._under_way)
        branches = tuple(
            Branch(c, range(*span)) for c, span in zip(currents_pa, armed, strict=True)
        )
        self._follower = ChainFollower(Chain(branches, threshold_mv), 0) if branches else None
        self.cursor_s, self._trial_is_next = 0.0 if self._trial_is_next else None, False
        if self._follower is not None and self.cursor_s is not None:
            self._follow_inputs(self._follower)

    def _take_vm(self, vm_mv: Floats) -> None:
        follower = self._follower
        switches = len(follower.switches) if follower else 0
        current_pa = follower(vm_mv) if follower else None
        spikes = _crossings(vm_mv, self._under_way[0, -1] if self._under_way.size else 0.0)
        rows = [vm_mv, np.full(len(vm_mv), np.nan) if current_pa is None else current_pa, spikes]
        self._under_way = np.hstack([self._under_way, np.array(rows, dtype=np.float32)])
        if self.cursor_s is not None:
            self.cursor_s = self._under_way.shape[1] / self.rate_hz
            if follower and len(follower.switches) > switches:
                self._follow_inputs(follower)

    def _take_sweep(
        self, vm_mv: Floats, current_pa: Floats, spike_times_s: list[float] | None
    ) -> None:
        """A probe stores no spike times, so it keeps the marks of its preview."""
        if spike_times_s is None:
            spikes = _crossings(vm_mv, 0.0)
        else:
            spikes = np.zeros(len(vm_mv), dtype=np.float32)
            spikes[(np.array(spike_times_s) * self.rate_hz).astype(int)] = 1
        self._keep(np.array([vm_mv, current_pa, spikes]))
        self.cursor_s, self._trial_is_next = None, False

    def _keep(self, sweep: Floats) -> None:
        self._past = np.hstack([self._past, sweep])[:, -round(SHOWN_S * self.rate_hz) :]
        self._under_way = self._past[:, :0]

    def _follow_inputs(self, follower: ChainFollower) -> None:
        """In a closed loop, only the inputs that spikes have applied so far are known."""
        if self.timeline is None or not (follower.switches or follower.branch.armed):
            return
        applied_s = [switch.input_sample / self.rate_hz for switch in follower.switches]
        silence_s = self.timeline.duration_s - self.timeline.stop_s
        end_s = follower.end / self.rate_hz
        inputs_s = (self.timeline.inputs_s[0], *applied_s)
        self.timeline = replace(
            self.timeline, inputs_s=inputs_s, stop_s=end_s - silence_s, duration_s=end_s
        )
        self._phases = None
