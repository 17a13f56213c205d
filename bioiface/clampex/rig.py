"""The little that bioiface needs to know of a rig that Clampex drives."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from bioiface.base.bundled import locate
from bioiface.base.settings import Settings, read_toml, validate
from bioiface.ephys.quality import QualityLimits
from bioiface.rig.limits import Limits
from bioiface.rig.settings import parse_rig


class ClampexRig(Settings):
    kind: Literal["clampex"] = "clampex"
    rate_hz: float = Field(10_000.0, ge=2000, le=100_000)
    holding_pa: float = 0.0
    limits: Limits = Limits()
    quality: QualityLimits = QualityLimits()


def load_clampex_rig(rig: str | Path) -> ClampexRig:
    """A file of any other kind of rig lends its rate, holding current and limits."""
    path = locate("rig", rig)
    values = read_toml(path)
    if values.get("kind", "clampex") == "clampex":
        return validate(ClampexRig, values, path)
    other = parse_rig(values, path)
    lent = (name for name in ClampexRig.model_fields if name != "kind")
    return ClampexRig(**{name: getattr(other, name) for name in lent})
