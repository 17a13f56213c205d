"""Plays a sweep into its folder."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bioiface.base.settings import differences
from bioiface.rig.settings import RigSettings, parse_rig
from bioiface.rig.simulated import SimulatedSettings
from bioiface.scans import checks
from bioiface.scans.cells import cell_columns
from bioiface.scans.folder import (
    HEADER_FILE,
    SCAN_FOLDER,
    ScanFolder,
    ScanHeader,
    writing_scan,
)
from bioiface.scans.grid import Grid
from bioiface.store.folder import require_same_settings, saying_how_to_go_on

if TYPE_CHECKING:
    from bioiface.scans.workers import Workers

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ScanJob:
    """`source` names the protocol in messages."""

    grid: Grid
    rig: SimulatedSettings
    out: Path
    source: str
    resume: bool
    threads: int | None
    scheduler: str | None


def play_sweep(job: ScanJob, progress: Callable[[int, int], None] | None) -> ScanFolder:
    """All that can be refused is, before the folder is made."""
    checks.require_within_limits(job.grid, job.rig.rate_hz)
    before = _sweep_to_resume(job)
    checks.require_playable(job.grid, job.rig, job.source)
    cells = cell_columns(job.rig.cell, job.grid)
    header = _header(job)
    if before and before.header.code != header.code:
        log.warning(
            "%s began with a different bioiface, whose spikes may differ from this one's.", job.out
        )
    with (
        _workers(job) as workers,
        writing_scan(job.out, None if before else header, cells) as folder,
        saying_how_to_go_on(job.out),
    ):
        _play_missing(folder, workers, progress or (lambda done, total: None))
    return folder


def _play_missing(
    folder: ScanFolder, workers: Workers, progress: Callable[[int, int], None]
) -> None:
    from bioiface.scans.jobs import jobs_for
    from bioiface.scans.workers import play_jobs

    missing = [
        lacking
        for protocol in range(len(folder.grid.protocols))
        for parts in folder.stimuli(protocol)
        if (lacking := [part for part in parts if not folder.holds(part)])
    ]
    total = checks.part_count(folder.grid, folder.header.rows_per_part)
    done = total - sum(map(len, missing))
    progress(done, total)
    for part, outcome in play_jobs(workers, jobs_for(folder, missing)):
        folder.write(part, outcome)
        done += 1
        progress(done, total)


def _workers(job: ScanJob) -> AbstractContextManager[Workers]:
    if job.scheduler is None:
        from bioiface.scans.workers import local_workers

        return local_workers(job.threads)
    from bioiface.scans.cluster import cluster_workers

    return cluster_workers(job.scheduler)


def _header(job: ScanJob) -> ScanHeader:
    # Late, since it brings numba, and a refusal should not wait for that.
    from bioiface.scans.work import code_digest

    grid = job.grid
    return ScanHeader(
        protocol=grid.protocol.model_dump(mode="json"),
        rig=job.rig.model_dump(mode="json"),
        rate_hz=job.rig.rate_hz,
        cells=grid.cells if grid.is_population else None,
        seeds=len(grid.seeds),
        vary={key: list(values) for key, values in grid.vary.items()},
        rows_per_part=checks.rows_per_part(grid, job.rig.rate_hz),
        code=code_digest(),
        started_at=datetime.now().astimezone(),
    )


def _sweep_to_resume(job: ScanJob) -> ScanFolder | None:
    if not SCAN_FOLDER.is_resumed(job.out, job.resume):
        return None
    before = ScanFolder(job.out)
    was = _settings(before.grid, parse_rig(before.header.rig, job.out / HEADER_FILE))
    require_same_settings(job.out, list(differences(was, _settings(job.grid, job.rig))))
    return before


def _settings(grid: Grid, rig: RigSettings) -> dict[str, Any]:
    return {
        **grid.protocol.model_dump(mode="json"),
        **rig.model_dump(mode="json", include={"cell", "rate_hz"}),
        "--cells": grid.cells if grid.is_population else None,
        "--seeds": len(grid.seeds),
        "--vary": list(grid.vary.items()),
    }
