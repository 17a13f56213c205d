"""The call that joins the layers of a sweep: play, then score and report."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bioiface.base.errors import InputError
from bioiface.rig.settings import RigSource, load_rig
from bioiface.scans import checks
from bioiface.scans.folder import SCAN_FOLDER
from bioiface.scans.grid import Grid
from bioiface.scans.runner import ScanJob, play_sweep
from bioiface.scans.scores import ScanResult
from bioiface.tasks.loading import ProtocolSource, load_protocol, parse_protocol, source_name


def sweep(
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

    cells: the size of a population to draw. Without it, the rig's own cell is used.
    vary: the values for each key, as in {"network.phi": [1.54, 1.56], "cell.tau_ms": [10, 20]}.
    seeds: how many seeds to play, counting up from the protocol's or from `seed`.
    scheduler: the address of a Dask scheduler. Without it, this PC's cores are used.
    progress: is called with the number of parts done, and of all parts.
    """
    cells, seed, seeds, threads = map(_plain, (cells, seed, seeds, threads))
    checks.require_count("--cells", cells, checks.MAX_CELLS)
    checks.require_count("--seeds", seeds, checks.MAX_SEEDS)
    checks.require_count("--threads", threads, checks.MAX_THREADS)
    if threads is not None and scheduler is not None:
        raise InputError(
            "--threads is for this PC, and a cluster's workers set their own: drop it."
        )
    source = source_name(protocol)
    folder = SCAN_FOLDER.choose(source, out, resume, "sweeps")
    settings = load_protocol(protocol, seed)
    if scales_pa is not None:
        values = settings.model_dump() | {"scales_pa": _listed("--scales", scales_pa)}
        settings = parse_protocol(values, "--scales")
    checks.require_open_loop(settings, source)
    model = checks.model_rig(load_rig(rig), str(rig) if isinstance(rig, str | Path) else "rig")
    varied = {key: _listed(f"--vary {key}", values) for key, values in (vary or {}).items()}
    grid = Grid(settings, varied, cells, seeds)
    job = ScanJob(grid, model, folder, source, resume, threads, scheduler)
    result = ScanResult(play_sweep(job, progress))
    from bioiface.scans.report import write_sweep_report

    write_sweep_report(result)
    return result


def _listed(option: str, values: Iterable[Any]) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"{option}: give a list of values, not {values!r}.")
    return [_plain(value) for value in values]


def _plain(value: Any) -> Any:
    """numpy's numbers and tuples, as the settings and JSON take them."""
    if isinstance(value, list | tuple):
        return [_plain(held) for held in value]
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value
