"""Plays a scan into its folder."""

import functools
import logging
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from bioiface.base.errors import InputError
from bioiface.base.inputs import checked
from bioiface.base.settings import differences
from bioiface.rig.settings import RigSettings, RigSource, load_rig, parse_rig
from bioiface.rig.simulated import SimulatedSettings
from bioiface.scans import checks
from bioiface.scans.cells import cell_columns
from bioiface.scans.folder import HEADER_FILE, SCAN_FOLDER, ScanFolder, ScanHeader, writing_scan
from bioiface.scans.grid import Grid
from bioiface.scans.scores import ScanResult
from bioiface.store.folder import require_same_settings, saying_how_to_go_on
from bioiface.tasks.loading import ProtocolSource, outline_of, source_name

log = logging.getLogger(__name__)


@checked
def scan(
    protocol: ProtocolSource,
    rig: RigSource = "lif",
    out: str | Path | None = None,
    *,
    cells: int | None = None,
    scales_pa: Iterable[float] | None = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    seed: int | None = None,
    seeds: int = 1,
    resume: bool = False,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> ScanResult:
    """Play a protocol to model cells into the folder `out`, and write its report.html there.

    Parameters
    ----------
    protocol, rig, out, seed, resume
        As for `run`. The rig must be simulated.
    cells : int, optional
        The size of a population to draw. Without it, the rig's own cell is used.
    scales_pa : list of float, optional
        In place of the protocol's.
    vary : dict, optional
        The values for each key, as in {"network.phi": [1.54, 1.56]}.
    seeds : int
        How many seeds to play, counting up from the protocol's or from `seed`.
    threads, scheduler : optional
        How many of this PC's cores to use, or else the address of a Dask scheduler.
    progress : callable, optional
        Is called with the number of parts done, and of all parts.

    Returns
    -------
    ScanResult

    Examples
    --------
    >>> bioiface.scan("my-protocol.toml", vary={"cell.tau_ms": [10, 300]}).best.values
    {'cell.tau_ms': 10}
    """
    checks.require_count("--cells", cells, checks.MAX_CELLS)
    checks.require_count("--seeds", seeds, checks.MAX_SEEDS)
    checks.require_count("--threads", threads, checks.MAX_THREADS)
    if threads is not None and scheduler is not None:
        raise InputError(
            "--threads is for this PC, and a cluster's workers set their own: drop it."
        )
    source = source_name(protocol)
    folder = SCAN_FOLDER.choose(source, out, resume)
    settings = SCAN_FOLDER.task_for(folder, protocol, seed, resume)
    if scales_pa is not None:
        settings = settings.changed({"scales_pa": list(scales_pa)}, "--scales")
    checks.require_open_loop(settings, source)
    model = checks.model_rig(load_rig(rig), str(rig) if isinstance(rig, str | Path) else "rig")
    varied = {key: list(values) for key, values in (vary or {}).items()}
    grid = Grid(settings, varied, cells, seeds)
    checks.require_within_limits(grid, model)
    before = ScanFolder(folder) if SCAN_FOLDER.is_resumed(folder, resume) else None
    if before:
        was = _settings(before.grid, parse_rig(before.header.rig, folder / HEADER_FILE))
        require_same_settings(folder, list(differences(was, _settings(grid, model))))
    checks.require_playable(grid, model, source)
    columns, header = cell_columns(model.cell, grid), _header(grid, model)
    if before and before.header.code != header.code:
        log.warning("%s began with a different bioiface, whose spikes may differ.", folder)
    from bioiface.scans.cluster import cluster_workers
    from bioiface.scans.workers import Threads, play_parts

    with (
        Threads(threads) if scheduler is None else cluster_workers(scheduler) as workers,
        writing_scan(folder, None if before else header, columns, settings) as stored,
        saying_how_to_go_on(folder),
    ):
        missing, tell = stored.missing(), progress or (lambda done, total: None)
        total = checks.part_count(grid, stored.header.rows_per_part)
        tell(before_now := total - sum(map(len, missing)), total)
        for done, played in enumerate(play_parts(stored, missing, workers), before_now + 1):
            stored.write(*played)
            tell(done, total)
    result = ScanResult(stored)
    from bioiface.scans.report import write_scan_report

    write_scan_report(result)
    return result


@checked
@functools.wraps(scan, assigned=())
def sweep(
    protocol: ProtocolSource, rig: RigSource = "lif", out: str | Path | None = None, **options: Any
) -> ScanResult:
    """Another name for `scan`, whose default folder is under sweeps/.

    Examples
    --------
    >>> result = bioiface.sweep("my-protocol.toml", out="sweeps/a", cells=2)
    """
    out = SCAN_FOLDER.choose(source_name(protocol), out, options.get("resume", False), "sweeps")
    return scan(protocol, rig, out, **options)


def _header(grid: Grid, rig: SimulatedSettings) -> ScanHeader:
    # Late, since it brings numba, and a refusal should not wait for that.
    from bioiface.scans.work import code_digest

    return ScanHeader(
        protocol=grid.protocol.model_dump(mode="json"),
        rig=rig.model_dump(mode="json"),
        rate_hz=rig.rate_hz,
        cells=grid.cells if grid.is_population else None,
        seeds=len(grid.seeds),
        vary={key: list(values) for key, values in grid.vary.items()},
        rows_per_part=checks.rows_per_part(grid, rig),
        code=code_digest(),
        started_at=datetime.now().astimezone(),
        outline=outline_of(grid.protocol),
    )


def _settings(grid: Grid, rig: RigSettings) -> dict[str, Any]:
    return {
        **grid.protocol.model_dump(mode="json"),
        **rig.model_dump(mode="json", include={"cell", "rate_hz"}),
        "--cells": grid.cells if grid.is_population else None,
        "--seeds": len(grid.seeds),
        "--vary": list(grid.vary.items()),
    }
