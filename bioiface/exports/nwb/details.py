"""What only the experimenter knows about a recording. What they leave out stays out."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from bioiface.base.errors import InputError
from bioiface.base.settings import Settings, read_toml, validate
from bioiface.store.run import Run

# Beside a run's folder, as the bench writes it, this stands in for --details.
CELL_DETAILS_FILE = "cell-details.toml"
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
# junction_mv = -14         # noted only. To correct Vm, set junction_potential_mv in the rig file

# With several cells, give each a table of the keys above that are its own, in the rig's order:
# [[electrodes]]
# id = ""

[solutions]
internal = ""
external = ""
drugs = ""

[equipment]
amplifier = ""
digitizer = ""
filter = ""
"""
_SPECIES = re.compile(r"[A-Z][a-z]* [a-z]+|http://purl\.obolibrary\.org/obo/NCBITaxon_\d+")
_LATIN = {"rat": "Rattus norvegicus", "human": "Homo sapiens", "zebrafish": "Danio rerio"}
# The amplifier rounds what it shows, and so does whoever notes it down.
_SAME_MV, _SAME_MOHM = 0.5, 1.0
_OF_ONE_CELL = ("id", "pipette_mohm", "seal_gohm", "access_mohm", "bridge_mohm")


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
    """The animal's name. Archives need it, with no slash."""
    species: _Text = ""
    """In Latin. Archives need it."""
    sex: Literal["M", "F", "U", "O", ""] = ""
    """Male, female, unknown or other. Archives need it."""
    age_days: int | None = Field(None, ge=0, le=50_000)
    """The age on the day of recording. Archives need it."""
    weight_g: float | None = Field(None, ge=0.001, lt=1e6)
    """The animal's weight."""
    strain: _Text = ""
    """Its strain."""
    genotype: _Text = ""
    """Its genotype."""
    description: _Text = ""
    """Anything else about it."""


class Cell(Settings):
    id: _Name = ""
    """The cell's name."""
    description: _Text = ""
    """What kind of cell it is."""
    location: _Text = ""
    """Its area and layer."""
    slice: _Text = ""
    """How the tissue was prepared."""
    temperature_c: float | None = Field(None, ge=0, le=50)
    """The bath's temperature."""
    pipette_mohm: float | None = Field(None, gt=0)
    """The pipette's resistance in the bath."""
    seal_gohm: float | None = Field(None, gt=0)
    """The seal's resistance."""
    access_mohm: float | None = Field(None, gt=0)
    """The access resistance."""
    bridge_mohm: float | None = Field(None, ge=0)
    """The bridge balance. It is refused if the amplifier's own report contradicts it."""
    junction_mv: float | None = None
    """A note, with either sign; refused if its size differs from the run's correction."""


class Solutions(Settings):
    internal: _Text = ""
    """The solution in the pipette."""
    external: _Text = ""
    """The solution in the bath."""
    drugs: _Text = ""
    """What was added."""


class Equipment(Settings):
    amplifier: _Text = ""
    """The amplifier's make and model."""
    digitizer: _Text = ""
    """The digitiser's make and model."""
    filter: _Text = ""
    """How Vm was filtered."""


class Details(Settings):
    description: _Text = ""
    """What the experiment was."""
    experimenters: _Texts = []
    """Who did it."""
    lab: _Text = ""
    """Their lab."""
    institution: _Text = ""
    """Their institution."""
    session_id: _Name = ""
    """The recording's name. Archives need it to have no slash."""
    keywords: _Texts = []
    """Words to find it by."""
    notes: _Text = ""
    """Free text."""
    subject: Subject = Subject()
    """The animal."""
    cell: Cell = Cell()
    """The cell and its pipette."""
    electrodes: list[Cell] = []
    """With several cells, a table for each, with the keys of [cell]."""
    solutions: Solutions = Solutions()
    """What the cell was in."""
    equipment: Equipment = Equipment()
    """What recorded it."""

    def cell_on(self, electrode: int | None) -> Cell:
        """[cell], with the keys that an electrode's own table gives."""
        if not self.electrodes:
            return self.cell
        own = self.electrodes[(electrode or 1) - 1]
        return self.cell.model_copy(update=own.model_dump(exclude_defaults=True))

    def archive_problems(self) -> Iterator[str]:
        """What DANDI's checks find critical, each with the form that they accept."""
        subject, needed = self.subject, ("id", "species", "sex", "age_days")
        if missing := [key for key in needed if getattr(subject, key) in ("", None)]:
            yield f"it lacks the subject's {', '.join(missing)}. Give them with --details."
        if subject.species and not _SPECIES.fullmatch(subject.species):
            latin = _LATIN.get(subject.species.lower(), "Mus musculus")
            yield f'species = "{subject.species}" must be a Latin binomial, as in "{latin}".'
        for key, name in (("id", subject.id), ("session_id", self.session_id)):
            if "/" in name:
                yield f'{key} = "{name}" must hold no slash, as in "{name.replace("/", "-")}".'


def load_details(path: str | Path | None) -> Details:
    return Details() if path is None else validate(Details, read_toml(Path(path)), path)


def require_agreement(details: Details, run: Run, source: str | Path | None) -> None:
    """Refuse details that contradict what the run recorded of its cells and their amplifiers."""
    count = len(run.whole.cells)
    if len(details.electrodes) not in (0, count):
        raise InputError(
            f"{source}: has {len(details.electrodes)} [[electrodes]] tables. Give one for each "
            f"cell of the run, which has {count}."
        )
    if count > 1 and (own := [key for key in _OF_ONE_CELL if getattr(details.cell, key)]):
        raise InputError(
            f"{source}: cell.{own[0]} is of one cell, and the run has {count}. Give it under an "
            "[[electrodes]] table for each."
        )
    for part in run.cells:
        _require_same_amplifier(details.cell_on(part.electrode), part, source)


def _require_same_amplifier(cell: Cell, run: Run, source: str | Path | None) -> None:
    states = [run.amplifier(record) for record in run.attempts]
    for key, given, run_key, slack in (
        ("junction_mv", cell.junction_mv, "junction_potential_mv", _SAME_MV),
        ("bridge_mohm", cell.bridge_mohm, "bridge_mohm", _SAME_MOHM),
    ):
        known = sorted({float(state[run_key]) for state in states if run_key in state})
        if key == "junction_mv":
            known = [value for value in known if value]  # with none subtracted, any may be noted
        # A junction potential is quoted with either sign.
        if given is not None and known and all(abs(abs(given) - abs(k)) > slack for k in known):
            raise InputError(
                f"{source}: cell.{key} = {given:g} contradicts the run, which was recorded with "
                f"{run_key} = {', '.join(f'{value:g}' for value in known[:4])}. Correct it, or "
                "remove it: the run's value goes into the file."
            )
