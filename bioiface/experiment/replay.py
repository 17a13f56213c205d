"""Feeds a stored trial's Vm to its controller again, to show what decided the current."""

from pathlib import Path

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.inputs import checked
from bioiface.experiment.cell import chain_for
from bioiface.rig.controller import Controller, ask
from bioiface.rig.settings import Loop
from bioiface.store.records import TrialRecord
from bioiface.store.run import Run, load_run
from bioiface.tasks.trial import sample_at


@checked
def replay(run: str | Path | Run, trial: int, controller: Controller | None = None) -> Floats:
    """Give a closed loop a trial's stored Vm again, to show what decided its current.

    Parameters
    ----------
    run : path or Run
    trial : int
    controller : Controller, optional
        The one that played the run. A relay needs none.

    Returns
    -------
    array
        In pA. It equals the stored current to within the DAC's step.

    Examples
    --------
    >>> current_pa = bioiface.replay("runs/relay", 1)
    """
    run = load_run(run)
    record = next((record for record in run.trials if record.trial.number == trial), None)
    if record is None:
        raise InputError(f"{run.path}: holds no trial {trial}. Trials count from 1.")
    if run.protocol.feedback == "chains":
        return _replay_chain(run, record)
    if run.protocol.feedback != "stream" or controller is None:
        raise InputError(f"{run.path}: replay needs a relay, or a controller and one of its runs.")
    vm_mv, rate_hz = run.sweep(record).vm_mv, run.header.rate_hz
    block, lead = Loop(**run.header.rig["loop"]).samples(rate_hz)
    asked = min(sample_at(record.trial.timeline.duration_s, rate_hz), len(vm_mv)) - lead
    controller.start(rate_hz)
    replies = [ask(controller, vm_mv[start : start + block]) for start in range(0, asked, block)]
    return _fitted([np.zeros(lead), *replies], len(vm_mv))


def _replay_chain(run: Run, record: TrialRecord) -> Floats:
    """Spikes are found in Vm afresh. Only each hand-over's latency comes from the record."""
    vm_mv, rate_hz, trial = run.sweep(record).vm_mv, run.header.rate_hz, record.trial
    longest_pa = run.plan.current_pa(trial, rate_hz)
    chain = chain_for(run.protocol, trial, longest_pa, rate_hz, record.bias_pa)
    over = vm_mv >= chain.threshold_mv
    spikes = np.flatnonzero(over[1:] & ~over[:-1]) + 1
    latencies = (round(handover.latency_s * rate_hz) for handover in record.handovers)
    parts, start = [], 0
    for branch in chain.branches:
        spike = next((int(s) for s in spikes if int(s) - start in branch.armed), None)
        if spike is None:
            parts.append(branch.current_pa)
            break
        switch = spike + next(latencies, 1)
        parts.append(_fitted([branch.current_pa], switch - start))
        start = switch
    return _fitted(parts, len(vm_mv))


def _fitted(parts: list[Floats], samples: int) -> Floats:
    current_pa = np.concatenate(parts)[:samples]
    return np.pad(current_pa, (0, samples - len(current_pa)))
