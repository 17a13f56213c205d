"""`clampex export`: a protocol as stimulus files."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.files import replacing, write_atomically
from bioiface.base.inputs import checked
from bioiface.clampex.layout import Layout, lay_out, split_into_files
from bioiface.clampex.manifest import (
    ClampexRig,
    Column,
    Currents,
    Manifest,
    StimulusFile,
    currents_of,
    fingerprint,
    load_clampex_rig,
    write_manifest,
)
from bioiface.clampex.sheet import SHEET_FILE, settings_sheet
from bioiface.rig.settings import RigSource
from bioiface.store.folder import building_folder
from bioiface.tasks.loading import ProtocolSource, load_protocol, outline_of
from bioiface.tasks.plan import Plan
from bioiface.tasks.task import Task
from bioiface.tasks.trial import Trial, sample_at

# A hundred times finer than a Digidata's step at 400 pA/V.
DECIMALS = 3
_VALUES_AT_ONCE = 200_000


@checked
def export_clampex(
    protocol: ProtocolSource,
    out: str | Path,
    *,
    rig: RigSource | None = None,
    seed: int | None = None,
    sets_per_file: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Manifest:
    """Write a new folder of ATF stimulus files, with a manifest and a sheet of Clampex settings.

    Parameters
    ----------
    protocol : path, bundled name, dict or Task
    out : path
    rig : path or dict, optional
        Sets the rate, the current limit and the quality limits.
    seed : int, optional
        In place of the protocol's.
    sets_per_file : int, optional
    progress : callable, optional
        Is called with the work done and the total.

    Returns
    -------
    Manifest

    Examples
    --------
    >>> manifest = bioiface.export_clampex("my-protocol.toml", "stimuli")
    """
    settings = ClampexRig() if rig is None else load_clampex_rig(rig)
    plan = Plan(load_protocol(protocol, seed))
    _require_open_loop(plan.protocol)
    trial_samples = sample_at(plan.timeline.duration_s, settings.rate_hz)
    layout = lay_out(trial_samples, settings.rate_hz, plan.period_s)
    shares = split_into_files(plan.trials, layout, sets_per_file)
    digits = max(2, len(str(len(shares))))
    with building_folder(Path(out)) as folder:
        currents = currents_of(plan, layout.rate_hz)
        files, peak_pa = [], 0.0
        for number, trials in enumerate(shares, start=1):
            sweeps_pa = _checked_sweeps(currents, trials, layout, settings)
            peak_pa = max(peak_pa, float(np.abs(sweeps_pa).max()))
            path = folder / f"stimulus-{number:0{digits}d}.atf"
            write_stimulus(path, sweeps_pa, layout)
            files.append(StimulusFile(path.name, fingerprint(path), tuple(map(Column.of, trials))))
            if progress is not None:
                progress(number, len(shares))
        resolved = plan.protocol.model_dump(mode="json"), settings.model_dump(mode="json")
        manifest = Manifest(*resolved, layout, peak_pa, tuple(files), outline_of(plan.protocol))
        write_manifest(folder, manifest, plan)
        write_atomically(folder / SHEET_FILE, settings_sheet(manifest))
    return manifest


def _require_open_loop(protocol: Task) -> None:
    if protocol.closed_loop:
        raise InputError(
            f'task = "{protocol.task}" is a closed loop: its current depends on the cell, and '
            "Clampex can only play a fixed file. Use `bioiface run` with an NI or serial rig."
        )
    if protocol.adaptive:
        raise InputError(
            'scales_pa = "auto" chooses scales from the cell\'s replies, and Clampex can only play '
            "a fixed file. List the scales, as in scales_pa = [4, 6, 8, 10, 14, 20]."
        )


def _checked_sweeps(
    currents: Currents, trials: Sequence[Trial], layout: Layout, rig: ClampexRig
) -> Floats:
    sweeps_pa = np.zeros((len(trials), layout.sweep_samples))
    for sweep_pa, trial in zip(sweeps_pa, trials, strict=True):
        sweep_pa[layout.trial] = currents(trial).round(DECIMALS)
        try:
            rig.limits.check_current(sweep_pa, rig.holding_pa)
        except InputError as error:
            raise InputError(
                f"at a scale of {trial.scale_pa:g} pA, {error} Give a rig file with --rig."
            ) from None
    return sweeps_pa


def write_stimulus(path: Path, sweeps_pa: Floats, layout: Layout) -> None:
    """An Axon Text File that Clampex plays. `sweeps_pa` is sweeps × samples, with its padding."""
    count, samples = sweeps_pa.shape
    row = "%.10g" + f"\t%.{DECIMALS}f" * count + "\n"
    rows_at_once = max(1, _VALUES_AT_ONCE // count)
    with replacing(path) as partial, partial.open("w", encoding="ascii", newline="\r\n") as file:
        file.write(_header(sweeps_pa, layout))
        for first in range(0, samples, rows_at_once):
            # Adding zero turns -0.0 into 0.0.
            block = sweeps_pa[:, first : first + rows_at_once].T + 0.0
            times_s = np.arange(first, first + len(block)) / layout.rate_hz
            values = np.column_stack([times_s, block]).ravel().tolist()
            file.write(row * len(block) % tuple(values))


def _header(sweeps_pa: Floats, layout: Layout) -> str:
    sweeps = range(len(sweeps_pa))
    top_pa = max(1, int(np.ceil(np.abs(sweeps_pa).max())))
    starts_ms = ",".join(f"{1000 * layout.start_to_start_s * sweep:.3f}" for sweep in sweeps)
    records = [
        '"AcquisitionMode=Episodic Stimulation"',
        '"Comment="',
        f'"YTop={top_pa}"',
        f'"YBottom={-top_pa}"',
        f'"SyncTimeUnits={1e6 / layout.rate_hz:g}"',
        f'"SweepStartTimesMS={starts_ms}"',
        '"SignalsExported=IN 0"',
        '"Signals="' + '\t"IN 0"' * len(sweeps),
    ]
    titles = '"Time (s)"' + "".join(f'\t"Trace #{sweep + 1} (pA)"' for sweep in sweeps)
    return "\n".join(["ATF\t1.0", f"{len(records)}\t{len(sweeps) + 1}", *records, titles, ""])
