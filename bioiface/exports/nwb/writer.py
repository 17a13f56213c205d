"""`export --nwb`: builds an NWB file from a run folder."""

import logging
from collections.abc import Callable
from pathlib import Path

from bioiface.base.files import replacing
from bioiface.exports.csv_tables import require_exportable
from bioiface.exports.nwb.details import load_details
from bioiface.store.records import ProbeRecord, TrialRecord
from bioiface.store.run import Run, load_run

log = logging.getLogger(__name__)


def export_nwb(
    run: str | Path | Run,
    path: str | Path,
    *,
    details: str | Path | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> None:
    """Write a new NWB file that holds every sweep of a run, rejected ones and probes included.

    `details` is a TOML file on the subject, the cell and the solutions.
    """
    run, path, given = load_run(run), Path(path), load_details(details)
    require_exportable(run, path)

    import h5py
    from pynwb import NWBHDF5IO

    from bioiface.exports.nwb import series, session, tables

    records: list[TrialRecord | ProbeRecord] = [*run.attempts, *run.probes]
    records.sort(key=lambda record: record.start_s)
    nwb = session.new_file(run, given)
    patterns = series.add_patterns(nwb, run, given, session.add_electrode(nwb, run, given))
    tables.add_recordings(nwb, run, records, *patterns)
    tables.add_trials(nwb, run, records)
    tables.add_events(nwb, run, records)
    with replacing(path) as partial:
        with NWBHDF5IO(partial, "w") as file:
            file.write(nwb)
        with h5py.File(partial, "r+") as file:
            series.write_sweeps(file, run, records, progress)
    if given.subject.missing and (details is not None or run.header.cell == "living"):
        log.warning(
            "%s lacks the subject's %s, which archives such as DANDI require. "
            "Give them in a file with --details.",
            path,
            ", ".join(given.subject.missing),
        )
