"""`export --nwb`: builds an NWB file from a run folder."""

import contextlib
import logging
from collections.abc import Callable, Mapping
from pathlib import Path

from bioiface.base.errors import InputError
from bioiface.base.files import replacing
from bioiface.base.inputs import checked
from bioiface.exports.csv_tables import require_exportable
from bioiface.exports.nwb.details import CELL_DETAILS_FILE, Details, load_details, require_agreement
from bioiface.store.records import ProbeRecord, TrialRecord
from bioiface.store.run import Run, load_run

log = logging.getLogger(__name__)


@checked
def export_nwb(
    run: str | Path | Run,
    path: str | Path,
    *,
    details: str | Path | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> None:
    """Write a new NWB file that holds every sweep of a run, rejected ones and probes included.

    A sweep whose file is damaged is left out, with a warning and a line in the file's notes.

    Parameters
    ----------
    run : path or Run
    path : path
    details : path, optional
        A TOML file on the subject, the cell and the solutions. By default, any cell-details.toml
        beside the run's folder.
    progress : callable, optional
        Is called with the work done and the total.

    Examples
    --------
    >>> bioiface.export_nwb("runs/a", "a.nwb")
    """
    run, path = load_run(run), Path(path)
    if details is None and (beside := run.path.resolve().parent / CELL_DETAILS_FILE).is_file():
        details = beside
    given = load_details(details)
    require_exportable(run, path)
    require_agreement(given, run, details)
    # Damage is rare, so it is found while writing, and not by reading every sweep twice.
    if lost := _write(run, path, given, {}, progress):
        _write(run, path, given, lost, progress)
        for problem in lost.values():
            log.warning("%s lacks a sweep. %s", path, problem)
    if details is not None or run.header.cell == "living":
        for problem in given.archive_problems():
            log.warning("Archives such as DANDI will refuse %s: %s", path, problem)


class _SweepsLostError(Exception):
    """Abandons a file whose tables name sweeps that could not be read."""


def _write(
    run: Run,
    path: Path,
    details: Details,
    lost: Mapping[str, str],
    progress: Callable[[int, int], None] | None,
) -> dict[str, str]:
    """Write all but the `lost` files' sweeps. If more are lost, give those and write nothing."""
    import h5py
    from pynwb import NWBHDF5IO

    from bioiface.exports.nwb import series, session, tables

    stored: list[TrialRecord | ProbeRecord] = [*run.attempts, *run.probes]
    records = sorted((r for r in stored if r.file not in lost), key=lambda r: r.start_s)
    if not records:
        raise InputError(f"{run.path}: none of its sweeps can be read. {min(lost.values())}")
    nwb = session.new_file(run, details, lost)
    session.add_matrix(nwb, run)
    electrodes = {c.electrode or 1: session.add_electrode(nwb, c, details) for c in run.cells}
    patterns = series.add_patterns(nwb, run, details, electrodes[min(electrodes)])
    tables.add_recordings(nwb, run, records, electrodes, *patterns)
    tables.add_trials(nwb, run, records)
    tables.add_events(nwb, run)
    with contextlib.suppress(_SweepsLostError), replacing(path) as partial:
        with NWBHDF5IO(partial, "w") as file:
            file.write(nwb)
        with h5py.File(partial, "r+") as file:
            unread = series.write_sweeps(file, run, details, records, progress)
        if unread:
            raise _SweepsLostError
    if unread and lost:
        raise InputError(f"{run.path}: changed while it was read. {min(unread.values())}")
    return unread
