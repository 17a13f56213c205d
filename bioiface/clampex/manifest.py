"""What an export folder says about itself. These classes are a stored format: only add to them."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, TypeAdapter

from bioiface.base.arrays import Floats
from bioiface.base.bundled import locate
from bioiface.base.errors import InputError
from bioiface.base.files import require_file
from bioiface.base.settings import Settings, read_toml, validate
from bioiface.clampex.layout import Layout
from bioiface.ephys.quality import QualityLimits
from bioiface.rig.limits import Limits
from bioiface.rig.settings import RigSettings, RigSource, parse_rig
from bioiface.store.folder import FolderKind, read_arrays, write_arrays
from bioiface.store.records import amplifier_state, package_versions
from bioiface.store.run import DESIGNS_FILE, design_name
from bioiface.tasks.loading import Outline, stored_protocol
from bioiface.tasks.plan import Plan
from bioiface.tasks.trial import Trial

MANIFEST_FILE = "manifest.json"
FORMAT, FORMAT_VERSION = "bioiface clampex export", 1
_MAX_STIMULUS_BYTES = 4_000_000_000
_RESTORE = "Restore it from a copy, or export the same protocol and seed to a new folder."


class ClampexRig(Settings):
    """The little that bioiface needs to know of a rig that Clampex drives."""

    kind: Literal["clampex"] = "clampex"
    """Marks a rig that only Clampex drives."""
    rate_hz: float = Field(10_000.0, ge=2000, le=100_000)
    """The sampling rate of the stimulus files."""
    holding_pa: float = 0.0
    """A current that you set on the amplifier. It counts toward the limit."""
    junction_potential_mv: float = Field(0.0, ge=-30, le=30)
    """Of your solutions. The import subtracts it from Vm."""
    limits: Limits = Limits()
    """The export is refused past the current limit. Clampex cannot apply those on Vm."""
    quality: QualityLimits = QualityLimits()
    """When an imported sweep warns or is rejected."""


def load_clampex_rig(rig: RigSource) -> ClampexRig:
    """A rig of any other kind lends its rate, its limits and its amplifier's state."""
    if isinstance(rig, RigSettings):
        other = rig
    else:
        source = "rig" if isinstance(rig, Mapping) else locate("rig", rig)
        values = rig if isinstance(rig, Mapping) else read_toml(Path(source))
        if str(values.get("kind", "clampex")).lower() == "clampex":
            return validate(ClampexRig, values, source)
        other = parse_rig(values, source)
    lent = {name: getattr(other, name) for name in ("rate_hz", "limits", "quality", "holding_pa")}
    state = amplifier_state(other.model_dump(mode="json"))
    if "junction_potential_mv" in state:
        lent["junction_potential_mv"] = state["junction_potential_mv"]
    return ClampexRig(**lent)


@dataclass(frozen=True)
class Column:
    """The trial that one column of a stimulus file plays."""

    trial: int
    set: int
    item: int
    patch: int
    scale_pa: float
    repeat: int

    @classmethod
    def of(cls, trial: Trial) -> Self:
        return cls(trial.number, trial.set, trial.item, trial.patch, trial.scale_pa, trial.repeat)


@dataclass(frozen=True)
class StimulusFile:
    name: str
    sha256: str
    sweeps: tuple[Column, ...]


@dataclass(frozen=True)
class Manifest:
    """manifest.json. `protocol` and `rig` are resolved: every default is filled in."""

    protocol: dict[str, Any]
    rig: dict[str, Any]
    layout: Layout
    peak_pa: float
    files: tuple[StimulusFile, ...]
    outline: Outline | None = None
    versions: dict[str, str] = field(default_factory=package_versions)
    format: str = FORMAT
    format_version: int = FORMAT_VERSION

    def trials_by_file(self, plan: Plan) -> dict[str, list[Trial]]:
        return {f.name: [plan.trials[column.trial - 1] for column in f.sweeps] for f in self.files}


_FOLDER = FolderKind(
    "export",
    MANIFEST_FILE,
    TypeAdapter(Manifest),
    FORMAT,
    FORMAT_VERSION,
    _RESTORE,
)


Currents = Callable[[Trial], Floats]


def currents_of(plan: Plan, rate_hz: float) -> Currents:
    """A plan keeps the waveforms of one repeat, but a file may go between two."""
    plan.design_all()

    @lru_cache(maxsize=2)
    def plan_for(repeat: int) -> Plan:
        return Plan(plan.protocol, plan.designs)

    def current_pa(trial: Trial) -> Floats:
        return plan_for(1 if plan.protocol.frozen else trial.repeat).current_pa(trial, rate_hz)

    return current_pa


def fingerprint(path: Path) -> str:
    """SHA-256 without carriage returns, which version control and file transfers may drop."""
    require_file(path, _MAX_STIMULUS_BYTES)
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block.replace(b"\r", b""))
    return digest.hexdigest()


def write_manifest(folder: Path, manifest: Manifest, plan: Plan) -> None:
    designs = {design_name(key): plan.design(*key) for key in plan.design_keys}
    write_arrays(folder / DESIGNS_FILE, designs)
    plan.protocol.keep_files(folder)
    _FOLDER.write_header(folder, manifest)


def read_manifest(folder: Path) -> tuple[Manifest, Plan]:
    """The manifest, and the plan with the very targets that were exported."""
    if not (path := folder / MANIFEST_FILE).is_file():
        cause = f"holds no {MANIFEST_FILE}" if folder.is_dir() else "no such folder"
        raise InputError(
            f"{folder}: {cause}. Give the folder that `clampex export` wrote, then the recordings."
        )
    manifest = _FOLDER.read_header(folder)
    if not 0 < manifest.layout.trial.start < manifest.layout.trial.stop:
        raise InputError(f"{path}: damaged: its sweeps hold no trial. {_RESTORE}")
    plan = Plan(stored_protocol(manifest.protocol, manifest.outline, path))
    stored = read_arrays(folder / DESIGNS_FILE)
    for key in plan.design_keys:
        design = stored.get(design_name(key))
        if design is None or (plan.network and design.shape[-1:] != (plan.network.nodes,)):
            raise InputError(f"{folder / DESIGNS_FILE}: belongs to another export. {_RESTORE}")
        plan.designs[key] = design
    listed = [column for file in manifest.files for column in file.sweeps]
    if listed != [Column.of(trial) for trial in plan.trials]:
        raise InputError(
            f"{path}: its sweeps are not those of its protocol, so it was "
            f"edited, or written by other versions than are installed ({manifest.versions}). "
            "Restore it from a copy, or install those versions."
        )
    return manifest, plan


def require_unchanged(folder: Path, file: StimulusFile) -> None:
    path = folder / Path(file.name).name
    if not path.is_file():
        raise InputError(f"{path}: this stimulus file is missing. {_RESTORE}")
    if fingerprint(path) != file.sha256:
        raise InputError(
            f"{path}: this stimulus file was changed after the export, so it may not have played "
            f"the planned current. {_RESTORE}"
        )
