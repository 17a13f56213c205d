"""A day's folder: one folder for each cell, with its details, its notes and its runs."""

import contextlib
import itertools
import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from bioiface.base.errors import InputError
from bioiface.base.files import natural_order, require_name, write_atomically, write_error
from bioiface.base.settings import validate
from bioiface.exports.csv_tables import export_csv
from bioiface.exports.nwb.details import CELL_DETAILS_FILE, Details, load_details
from bioiface.exports.nwb.writer import export_nwb
from bioiface.store.records import Note, read_lines
from bioiface.store.remarks import run_time_s, tidied
from bioiface.store.run import HEADER_FILE, NOTES_FILE, REMARK, Run
from bioiface.store.writer import add_remark

_CELL = re.compile(r"cell-([0-9]+)")
_NUMBERS = {"age_days": int, "temperature_c": float}
# What is true of one cell alone, and is not offered for the next.
_OWN_KEYS = {"id", "pipette_mohm", "seal_gohm", "access_mohm", "bridge_mohm"}


class Day:
    """`cell` is the folder of the latest cell, so that a bench that is opened again goes on."""

    def __init__(self, folder: Path) -> None:
        require_name(folder)
        if (folder / HEADER_FILE).exists():
            raise InputError(f"{folder}: is a run. Give a folder for the whole day as --out.")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise write_error(folder, error) from error
        self.folder = folder.absolute()
        self.cell = next(reversed(self._cells()), None)

    @property
    def runs(self) -> list[Path]:
        """Those of the present cell, in the order that they were played."""
        return _runs_in(self.cell) if self.cell else []

    def details(self) -> Details:
        path = self.cell and self.cell / CELL_DETAILS_FILE
        return load_details(path if path and path.is_file() else None)

    def new_cell(self, typed: Mapping[str, str]) -> None:
        """`typed` holds text by dotted key. All else is as for the cell before."""
        number = max((int(path.name.partition("-")[2]) for path in self._cells()), default=0) + 1
        cell = self.folder / f"cell-{number:02d}"
        values = self.details().model_dump(exclude={"notes": True, "cell": _OWN_KEYS})
        values["cell"]["id"] = f"{self.folder.name}-{cell.name}"
        _save(cell, _with_typed(values, typed))
        self.cell = cell

    def change_details(self, typed: Mapping[str, str]) -> None:
        _save(self._present_cell(), _with_typed(self.details().model_dump(), typed))

    def keep_measured(self, measured: Mapping[str, float]) -> None:
        """Put the test pulse's resistances among the details, where none is given yet."""
        values = self.details().model_dump()
        values["cell"] |= {k: v for k, v in measured.items() if values["cell"][k] is None}
        _save(self._present_cell(), values)

    def next_run(self, protocol: str) -> Path:
        cell, stem = self._present_cell(), re.sub(r"[^\w-]+", "-", Path(protocol).stem)
        paths = (cell / f"{number:02d}-{stem}" for number in itertools.count(len(self.runs) + 1))
        return next(path for path in paths if not path.exists())

    def notes(self) -> list[Note]:
        """The present cell's. Their `at_s` counts from the epoch."""
        lines = read_lines(self.cell / NOTES_FILE) if self.cell else ()
        return [note for note in map(REMARK.validate_json, lines) if isinstance(note, Note)]

    def note(self, text: str, at: float) -> Note:
        """A note on the cell, at a time since the epoch. Its latest run gets it too."""
        made = Note(at, tidied(text, "note"), written=datetime.now().astimezone())
        add_remark(self._present_cell(), made)
        for path in self.runs[-1:]:
            _add_to(Run(path, warn=False), made)
        return made

    def carry_notes(self, run: Run) -> None:
        """A drug that went on before a run began is still on during it."""
        for note in self.notes():
            _add_to(run, note)

    def export(self) -> Path:
        """Every run that holds a trial, as NWB, and all of them as CSV, in a new folder."""
        opened = (Run(path) for cell in self._cells() for path in _runs_in(cell))
        if not (runs := [run for run in opened if run.trials]):
            raise InputError("no trial has been recorded today, so there is nothing to export.")
        paths = (self.folder / f"export-{number}" for number in itertools.count(1))
        out = next(path for path in paths if not path.exists())
        for table in ("trials", "runs", "notes"):
            export_csv(runs, out / f"{table}.csv", table=table)
        for run in runs:
            export_nwb(run, out / f"{run.path.parent.name}_{run.path.name}.nwb")
        return out

    def _present_cell(self) -> Path:
        if self.cell is None:
            raise InputError("there is no cell yet. Press C to begin one.")
        return self.cell

    def _cells(self) -> list[Path]:
        found = (p for p in self.folder.iterdir() if _CELL.fullmatch(p.name) and p.is_dir())
        return sorted(found, key=lambda path: natural_order(path.name))


def _runs_in(cell: Path) -> list[Path]:
    found = (header.parent for header in cell.glob(f"*/{HEADER_FILE}"))
    return sorted(found, key=lambda path: natural_order(path.name))


def _add_to(run: Run, note: Note) -> None:
    add_remark(run.path, replace(note, at_s=run_time_s(run, note.at_s)))


def _with_typed(values: dict[str, Any], typed: Mapping[str, str]) -> dict[str, Any]:
    for key, text in typed.items():
        table, _, name = key.rpartition(".")
        value: Any = text.strip()
        if name in _NUMBERS:
            # Text that is no number is left for the check, which names its key.
            with contextlib.suppress(ValueError):
                value = _NUMBERS[name](value.replace(",", ".")) if value else None
        elif name == "experimenters":
            value = value.split(";")
        (values[table] if table else values)[name] = value
    return values


def _save(cell: Path, values: Mapping[str, Any]) -> None:
    import tomli_w

    details = validate(Details, values, "the cell's details")
    text = tomli_w.dumps(details.model_dump(exclude_defaults=True))
    write_atomically(cell / CELL_DETAILS_FILE, text)
