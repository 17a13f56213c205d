"""What only the experimenter knows about a recording. What they leave out stays out."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from bioiface.base.settings import Settings, read_toml, validate

DETAILS_TEMPLATE = """\
# Details for `bioiface export RUN --nwb FILE --details THIS_FILE`.
# Fill in what you know. Whatever is empty or commented out stays out of the NWB file.
description = ""            # what this recording was for
experimenters = []          # each as "Last, First"
lab = ""
institution = ""
session_id = ""
keywords = []
notes = ""

[subject]                   # archives such as DANDI need id, species, sex and age_days
id = ""
species = ""                # in Latin, as in "Mus musculus"
sex = ""                    # "M", "F", "U" for unknown or "O" for other
# age_days = 30
# weight_g = 20
strain = ""
genotype = ""
description = ""

[cell]
id = ""                     # unique within the lab
description = ""            # the cell's type and the kind of recording
location = ""               # the brain area
slice = ""                  # its plane, thickness and preparation
# temperature_c = 32
# pipette_mohm = 5
# seal_gohm = 2
# access_mohm = 15          # at the start
# bridge_mohm = 15
# junction_mv = -14         # noted only: Vm is never corrected

[solutions]
internal = ""
external = ""
drugs = ""

[equipment]
amplifier = ""
digitizer = ""
filter = ""
"""


def _storable(text: str) -> str:
    if "\0" in text:
        raise ValueError("NWB cannot hold a null character. Remove it.")
    return text.strip()


def _number_as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


_Text = Annotated[str, AfterValidator(_storable)]
_Name = Annotated[_Text, BeforeValidator(_number_as_text)]
_Texts = Annotated[
    list[_Text], BeforeValidator(_listed), AfterValidator(lambda texts: list(filter(None, texts)))
]


class Subject(Settings):
    id: _Name = ""
    species: _Text = ""
    sex: Literal["M", "F", "U", "O", ""] = ""
    age_days: int | None = Field(None, ge=0, le=50_000)
    weight_g: float | None = Field(None, ge=0.001, lt=1e6)
    strain: _Text = ""
    genotype: _Text = ""
    description: _Text = ""

    @property
    def missing(self) -> list[str]:
        """The keys that an archive asks for and that were not given."""
        needed = ("id", "species", "sex", "age_days")
        return [key for key in needed if getattr(self, key) in ("", None)]


class Cell(Settings):
    id: _Name = ""
    description: _Text = ""
    location: _Text = ""
    slice: _Text = ""
    temperature_c: float | None = Field(None, ge=0, le=50)
    pipette_mohm: float | None = Field(None, gt=0)
    seal_gohm: float | None = Field(None, gt=0)
    access_mohm: float | None = Field(None, gt=0)
    bridge_mohm: float | None = Field(None, ge=0)
    junction_mv: float | None = None


class Solutions(Settings):
    internal: _Text = ""
    external: _Text = ""
    drugs: _Text = ""


class Equipment(Settings):
    amplifier: _Text = ""
    digitizer: _Text = ""
    filter: _Text = ""


class Details(Settings):
    description: _Text = ""
    experimenters: _Texts = []
    lab: _Text = ""
    institution: _Text = ""
    session_id: _Name = ""
    keywords: _Texts = []
    notes: _Text = ""
    subject: Subject = Subject()
    cell: Cell = Cell()
    solutions: Solutions = Solutions()
    equipment: Equipment = Equipment()


def load_details(path: str | Path | None) -> Details:
    return Details() if path is None else validate(Details, read_toml(Path(path)), path)
