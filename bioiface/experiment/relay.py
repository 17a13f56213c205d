"""A relay trial as a chain for the rig, and what the cell made of it."""

from dataclasses import replace

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.experiment.cell import biased
from bioiface.rig.adapter import Capture
from bioiface.rig.chain import Branch, Chain, unbranched
from bioiface.store.records import Handover, TrialRecord
from bioiface.tasks.relay import RelayTask
from bioiface.tasks.trial import Trial
from bioiface.tasks.waveforms import sample_at


def chain_for(
    protocol: RelayTask, trial: Trial, longest_pa: Floats, rate_hz: float, bias_pa: float
) -> Chain:
    """Cuts the longest chain's current at each input: a reply does not depend on when it comes."""
    if trial.control:
        return unbranched(biased(longest_pa, bias_pa))
    timeline = protocol.timeline()
    cue, *inputs = (sample_at(time_s, rate_hz) for time_s in timeline.inputs_s)
    *stages, cleared = np.split(longest_pa, inputs)
    silence = np.zeros(sample_at(protocol.timing.silence_s, rate_hz))
    deaf = sample_at(protocol.deaf_s, rate_hz)
    branches = []
    for stage, current_pa in enumerate(stages):
        armed = range(deaf + (0 if stage else cue), len(current_pa))
        branches.append(Branch(biased(np.append(current_pa, silence), bias_pa), armed))
    branches.append(Branch(biased(cleared, bias_pa)))
    return Chain(tuple(branches), protocol.relay.spike_threshold_mv)


def handovers_in(capture: Capture) -> tuple[Handover, ...]:
    rate_hz = capture.sweep.rate_hz
    return tuple(
        Handover(switch.spike_sample / rate_hz, switch.input_sample / rate_hz)
        for switch in capture.switches
    )


def judged(protocol: RelayTask, record: TrialRecord, capture: Capture) -> TrialRecord:
    trial = protocol.with_windows(record.trial, record.spike_times_s)
    return replace(record, trial=trial, handovers=handovers_in(capture))
