"""`clampex import`: recordings of the stimulus files as an ordinary run."""

import functools
import logging
import math
import statistics
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from bioiface.base.errors import InputError
from bioiface.base.files import require_file
from bioiface.base.inputs import checked
from bioiface.base.settings import validate
from bioiface.clampex.manifest import (
    MANIFEST_FILE,
    ClampexRig,
    Manifest,
    currents_of,
    load_clampex_rig,
    read_manifest,
    require_unchanged,
)
from bioiface.clampex.sitting import Clock, TrialSweeps, expand
from bioiface.clampex.verdicts import Mismatch
from bioiface.clampex.verifier import Verifier, swapped
from bioiface.ephys.quality import Finding
from bioiface.ephys.sweep import Sweep
from bioiface.experiment.cell import measure_trial
from bioiface.readers.options import ReadOptions
from bioiface.readers.raw import MAX_FILE_BYTES
from bioiface.readers.reader import Recording, read_recording
from bioiface.rig.settings import RigSource
from bioiface.store.folder import building_folder
from bioiface.store.records import Decision, Ending, TrialRecord, amplifier_state
from bioiface.store.run import Run
from bioiface.store.writer import RunWriter, header_for, writing_run
from bioiface.tasks.plan import Plan
from bioiface.tasks.trial import Trial

log = logging.getLogger(__name__)

_SWEEPS_THAT_SET_REST = 5
_AMPLIFIER_KEYS = ("holding_pa", "junction_potential_mv")


@checked
def import_clampex(
    folder: str | Path,
    recordings: str | Path | Sequence[str | Path],
    out: str | Path,
    *,
    options: ReadOptions | None = None,
    rig: RigSource | None = None,
    gain: float | None = None,
    keep_mismatched: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Run:
    """Verify one recording for each stimulus file, and store them as a new run.

    Parameters
    ----------
    folder : path
        What `export_clampex` wrote.
    recordings : list of paths
        In the order of the stimulus files. Wildcards are expanded.
    out : path
    options : ReadOptions, optional
        For what the file does not settle, such as which channel is Vm.
    rig : path or dict, optional
        Replaces the export's quality limits, and any holding current or junction potential.
    gain : float
        The cell got this many times the planned current.
    keep_mismatched : bool
        Store sweeps that fail verification, as rejected.
    progress : callable, optional
        Is called with the work done and the total.

    Returns
    -------
    Run

    Examples
    --------
    >>> run = bioiface.import_clampex("stimuli", ["abf/*.abf"], "cell-1")  # doctest: +SKIP
    """
    folder, out = Path(folder), Path(out)
    manifest, plan = read_manifest(folder)
    paths = _pair(folder, manifest, recordings)
    settings = validate(ClampexRig, manifest.rig, folder / MANIFEST_FILE)
    if rig is not None:
        given = load_clampex_rig(rig)
        keys = ["quality", *(key for key in _AMPLIFIER_KEYS if getattr(given, key))]
        settings = settings.model_copy(update={key: getattr(given, key) for key in keys})
    plan = plan if gain is None else _amplified(plan, gain)
    described = settings.model_dump(mode="json")
    described["recordings"] = {name: path.name for name, path in paths.items()}
    # A command that is rebuilt from a header says what was meant, not what was played.
    read = functools.partial(read_recording, options=options, rebuild_current=False)
    with building_folder(out) as partial:
        recording = read(next(iter(paths.values())))
        clock = Clock(recording, manifest.layout)
        header = header_for(plan, described, "living", manifest.layout.rate_hz, clock.started_at)
        importer = _Importer(plan, manifest, settings, clock, gain)
        with writing_run(partial, plan, header) as writer:
            for done, (name, path) in enumerate(paths.items()):
                if done:
                    # The cell may have died by now, and its sweeps are then rejected one by one.
                    recording = read(path, check_values=False)
                importer.add(name, recording, writer, keep_mismatched)
                if progress is not None:
                    progress(done + 1, len(paths))
            importer.conclude(writer)
            if (stored := len(importer.stored)) < len(plan.trials):
                reason = (
                    f"The recordings hold {stored:,} of the {len(plan.trials):,} planned sweeps."
                )
                log.warning("%s Only whole sets are scored.", reason)
                writer.ending = Ending("interrupted", reason)
    return Run(out)


def _pair(
    folder: Path, manifest: Manifest, recordings: str | Path | Sequence[str | Path]
) -> dict[str, Path]:
    """Each recording, by the name of its stimulus file."""
    paths = expand([recordings] if isinstance(recordings, str | Path) else recordings)
    if given := next((path for path in paths if path and path.is_dir()), None):
        raise InputError(f'{given}: this is a folder. Give its files, as in "{given / "*.abf"}".')
    if len(paths) > len(manifest.files):
        raise InputError(
            f"{len(paths)} recordings were given, but {folder} has {len(manifest.files)} stimulus "
            "files. Give one recording for each, and leave out those of other protocols."
        )
    pairs = [(file, path) for file, path in zip(manifest.files, paths, strict=False) if path]
    if not pairs:
        raise InputError("no recording was given. List them after the folder, in play order.")
    for file, path in pairs:
        require_file(path, MAX_FILE_BYTES)
        require_unchanged(folder, file)
    return {file.name: path for file, path in pairs}


def _amplified(plan: Plan, gain: float) -> Plan:
    if not 0 < gain < math.inf:
        raise InputError(f"--gain is {gain:g}. Give a factor above 0.")
    floor_pa = plan.protocol.floor_pa
    values = {
        "scales_pa": [float(f"{scale_pa * gain:.12g}") for scale_pa in plan.scales_pa],
        "floor_pa": floor_pa and floor_pa * gain,
    }
    return Plan(plan.protocol.changed(values, "--gain"), plan.designs)


class _Importer:
    def __init__(
        self,
        plan: Plan,
        manifest: Manifest,
        rig: ClampexRig,
        clock: Clock,
        gain: float | None,
    ) -> None:
        self._layout, self._files = manifest.layout, manifest.trials_by_file(plan)
        self._currents = currents_of(plan, manifest.layout.rate_hz)
        self._rig, self._clock, self._gain = rig, clock, gain
        self._verifier = Verifier(plan, manifest, self._currents, trust_gain=gain is not None)
        self._first_rests_mv: list[float] = []
        self.stored: list[Trial] = []
        self._rejected = 0

    def add(self, name: str, recording: Recording, writer: RunWriter, keep: bool) -> None:
        trials, path = self._files[name], recording.path
        sweeps = TrialSweeps(recording, self._layout, len(trials), self._rig.junction_potential_mv)
        starts_s = self._clock.trial_starts_s(recording, len(sweeps))
        records = list(map(self._measure, trials, sweeps, starts_s))
        if recording.stimulus_file in self._files and recording.stimulus_file != name:
            mismatches = [swapped(len(records), recording.stimulus_file, name)]
        else:
            mismatches = self._verifier.check(name, path.name, sweeps, records)
        for mismatch in mismatches:
            _mark(records, mismatch, path, keep)
        if len(recording.sweeps) > len(trials):
            log.warning(
                "%s has %d sweeps and %s only %d, so the rest are left out.",
                *(path, len(recording.sweeps), name, len(trials)),
            )
        amplifier = amplifier_state(self._rig.model_dump())
        for record, sweep in zip(records, sweeps, strict=True):
            record = replace(record, amplifier=amplifier)
            writer.add_trial(record, self._as_sent(record.trial, sweep), sweep.current_pa)
            self.stored.append(record.trial)
            self._rejected += record.rejected

    def conclude(self, writer: RunWriter) -> None:
        stored, gain = len(self.stored), self._gain
        counts = Counter(trial.set for trial in self.stored)
        if not any(counts[trial.set] == trial.set_size for trial in self.stored):
            raise InputError(
                f"the recordings hold {stored} sweeps and no whole set of "
                f"{self.stored[0].set_size}, so nothing can be scored. Check Clampex's Sweeps/run."
            )
        if self._clock.assumptions:
            writer.note(Decision(0.0, "assumed times", " ".join(sorted(self._clock.assumptions))))
        if gain is not None:
            reason = f"The cell is said to have got {gain:g} times the exported current."
            writer.note(Decision(0.0, "took the given gain", reason, {"gain": gain}))
        elif self._verifier.judged_by_vm:
            reason = "No current was recorded, so a gain that was wrong throughout may be missed."
            if resistance_mohm := self._verifier.gain.resistance_mohm:
                reason += (
                    f" Vm moves as in a cell of roughly {resistance_mohm:.0f} MOhm: check that "
                    "against the input resistance that you measured."
                )
            log.warning(reason)
            writer.note(Decision(0.0, "verified by Vm", reason))
        if self._rejected:
            log.warning(
                "%d of %d sweeps are rejected. The report says why.", self._rejected, stored
            )

    def _measure(self, trial: Trial, sweep: Sweep, start_s: float) -> TrialRecord:
        rests_mv = self._first_rests_mv
        is_settled = len(rests_mv) == _SWEEPS_THAT_SET_REST
        rest_mv = statistics.median(rests_mv) if is_settled else None
        sent = self._as_sent(trial, sweep)
        record = measure_trial(trial, sent, self._rig.quality, start_s, expected_rest_mv=rest_mv)
        if not is_settled and not record.rejected and record.rest_mv is not None:
            rests_mv.append(record.rest_mv)
        return record

    def _as_sent(self, trial: Trial, sweep: Sweep) -> Sweep:
        return replace(sweep, current_pa=self._currents(trial)[: len(sweep.vm_mv)])


def _mark(records: list[TrialRecord], mismatch: Mismatch, path: Path, keep: bool) -> None:
    if mismatch.fatal and not keep:
        error = InputError(f"{path}: {mismatch.message}")
        error.add_note("Nothing was written. --keep-mismatched stores such sweeps as rejected.")
        raise error
    if mismatch.fatal:
        log.warning("%s: %s", path, mismatch.message)
    finding = Finding("stimulus", f"In {path.name}, {mismatch.message}", rejects=True)
    for index in mismatch.sweeps:
        records[index] = replace(records[index], findings=(*records[index].findings, finding))
