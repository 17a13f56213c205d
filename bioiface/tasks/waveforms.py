"""Runs the network through a trial's timeline."""

from collections.abc import Sequence

import numpy as np

from bioiface.base.arrays import Complexes, Floats
from bioiface.base.errors import InputError
from bioiface.cvnn.network import Network
from bioiface.cvnn.readout import drive, patch_of
from bioiface.tasks.trial import Slot, Timeline, sample_at

MAX_SET_SAMPLES = 60_000_000


def require_small_enough(slots: int, timeline: Timeline, rate_hz: float) -> None:
    samples = sample_at(timeline.duration_s, rate_hz)
    if slots * samples > MAX_SET_SAMPLES:
        raise InputError(
            f"a set would hold {slots * samples:,} samples, past the limit of "
            f"{MAX_SET_SAMPLES:,}. Use fewer items, shorter trials or a lower rate_hz."
        )


def set_waveforms(
    network: Network, design: Complexes, timeline: Timeline, slots: Sequence[Slot], rate_hz: float
) -> Floats:
    """Σ cos(Arg x) for each slot, and zero outside the stimulus: slots × samples."""
    require_small_enough(len(slots), timeline, rate_hz)
    samples = sample_at(timeline.duration_s, rate_hz)
    waveforms = np.zeros((len(slots), samples), dtype=np.float32)
    edges_s = (timeline.start_s, *timeline.inputs_s, timeline.stop_s)
    for episode, states in enumerate(design):
        rows = [row for row, slot in enumerate(slots) if slot.episode == episode]
        patches = [patch_of(slots[row].nodes) for row in rows]
        for state, start_s, stop_s in zip(states, edges_s[:-1], edges_s[1:], strict=True):
            start, stop = sample_at(start_s, rate_hz), sample_at(stop_s, rate_hz)
            first_s = start / rate_hz - start_s
            for block in network.trajectory(state, first_s, rate_hz, stop - start):
                waveforms[rows, start : start + len(block)] = drive(block, patches).T
                start += len(block)
    return waveforms


def states_at(
    network: Network, states: Complexes, timeline: Timeline, times_s: Floats
) -> Complexes:
    """One episode's states, times × nodes, at times within the stimulus."""
    starts_s = np.array([timeline.start_s, *timeline.inputs_s])
    epochs = np.maximum(np.searchsorted(starts_s, times_s, side="right") - 1, 0)
    found = np.empty((len(times_s), network.nodes), dtype=complex)
    for epoch in np.unique(epochs):
        within = epochs == epoch
        found[within] = network.evolve(states[epoch], times_s[within] - starts_s[epoch])
    return found
