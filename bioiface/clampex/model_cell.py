"""`clampex test`: the first stimulus file, played into the amplifier's model cell.

A model cell rests at 0 mV and never fires, so an import would refuse it. But its resistance is
known, which shows the one fault that a neuron cannot: a gain that is wrong throughout.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError, RigError
from bioiface.clampex.manifest import currents_of, read_manifest, require_unchanged
from bioiface.clampex.matching import binned
from bioiface.clampex.sitting import TrialSweeps
from bioiface.clampex.verifier import Verifier
from bioiface.readers.options import ReadOptions
from bioiface.readers.reader import read_recording
from bioiface.rig.self_test import SCALING_TOLERANCE
from bioiface.store.records import TrialRecord

_BIN_S = 5e-4
_TAUS_S = (1e-4, 0.2)


def check_on_model_cell(
    folder: Path, path: Path, known_mohm: float, options: ReadOptions | None = None
) -> float:
    """The resistance that the recording shows. Raises RigError unless the rig played it right."""
    if not 0 < known_mohm < np.inf:
        raise InputError(f"--model-cell-mohm is {known_mohm:g}. Give a resistance above 0.")
    manifest, plan = read_manifest(folder)
    first, rate_hz = manifest.files[0], manifest.layout.rate_hz
    require_unchanged(folder, first)
    trials, currents = manifest.trials_by_file(plan)[first.name], currents_of(plan, rate_hz)
    recording = read_recording(path, options, rebuild_current=False, check_values=False)
    sweeps = TrialSweeps(recording, manifest.layout, len(trials))
    if len(sweeps) < len(trials):
        raise RigError(
            f"{path}: it holds {len(sweeps)} of the {len(trials)} sweeps of {first.name}. Check "
            "Sweeps/run. If Clampex takes no more from a file, export with --sets-per-file."
        )
    records = [TrialRecord(trial, 0.0, (), None, None) for trial in trials]
    verifier = Verifier(plan, manifest, currents, trust_gain=True)
    if mismatches := verifier.check(first.name, path.name, sweeps, records):
        raise RigError(f"{path}: {mismatches[0].message}")
    width = max(1, round(_BIN_S * rate_hz))
    vms_mv = [binned(sweep.vm_mv, width) for sweep in sweeps]
    currents_pa = [
        binned(currents(t), width)[: len(vm)] for t, vm in zip(trials, vms_mv, strict=True)
    ]
    measured_mohm = _resistance_mohm(vms_mv, currents_pa, width / rate_hz)
    if not abs(measured_mohm / known_mohm - 1) <= SCALING_TOLERANCE:
        raise RigError(
            f"{path}: the model cell of {known_mohm:g} MOhm reads {measured_mohm:.0f} MOhm, "
            f"{measured_mohm / known_mohm:.2g} times its value. Check the scale factors of the "
            "command and of Vm in the Lab Bench, and that Vm stays within the input's range."
        )
    return measured_mohm


def _resistance_mohm(
    vms_mv: Sequence[Floats], currents_pa: Sequence[Floats], bin_s: float
) -> float:
    """Of the resistor and capacitor that best turn those currents into that Vm."""
    vm_mv = np.concatenate([each - each.mean() for each in vms_mv])

    def fit(log_tau_s: float) -> tuple[float, float]:
        kept = np.exp(-bin_s / np.exp(log_tau_s))
        slowed = [lfilter([(1 - kept) / 2] * 2, [1, -kept], each) for each in currents_pa]
        slowed_pa = np.concatenate([each - each.mean() for each in slowed])
        gohm = slowed_pa @ vm_mv / (slowed_pa @ slowed_pa)
        return float(np.sum((vm_mv - gohm * slowed_pa) ** 2)), 1e3 * float(gohm)

    return fit(minimize_scalar(lambda log_tau_s: fit(log_tau_s)[0], bounds=np.log(_TAUS_S)).x)[1]
