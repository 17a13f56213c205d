"""What an NWB file says of the experiment: the run's own facts, and the user's details."""

import json
import logging
import uuid
from collections.abc import Mapping

import numpy as np
from pynwb import NWBFile
from pynwb.file import Subject as NwbSubject
from pynwb.icephys import IntracellularElectrode

from bioiface.base.errors import InputError
from bioiface.exports.nwb.details import Details, Subject
from bioiface.store.records import Decision
from bioiface.store.run import Run

log = logging.getLogger(__name__)


def new_file(run: Run, details: Details, lost: Mapping[str, str]) -> NWBFile:
    header, ending = run.header, run.ending
    source = " of a complex-valued neural network" if _has_network(run) else ""
    cells = (
        f"{len(run.cells)} {header.cell} cells" if header.electrodes else f"a {header.cell} cell"
    )
    summary = f"The {run.protocol.task} task{source}, played as current into {cells}."
    planned = header.planned_trials * len(run.decoders)
    notes = [
        details.notes,
        run.protocol.notes,
        f"The run is {ending.status}, with {len(run.trials)} of {planned} trials. " + ending.reason,
        *(_describe(decision, run) for decision in run.decisions),
        *(f"At {note.at_s:.1f} s, a note: {note.text}" for note in run.notes),
        *run.losses,
        *(f"The sweep in {file} could not be read, and is left out." for file in lost),
    ]
    return NWBFile(
        session_description=details.description or summary,
        experiment_description=summary,
        identifier=str(uuid.uuid4()),
        session_start_time=header.started_at.astimezone(header.started_at.tzinfo),
        protocol=json.dumps(header.protocol, indent=2),
        data_collection=json.dumps({"rig": header.rig, "versions": header.versions}, indent=2),
        notes="\n".join(note.strip() for note in notes if note).replace("\0", ""),
        subject=_subject(details.subject),
        experimenter=details.experimenters or None,
        lab=details.lab or None,
        institution=details.institution or None,
        session_id=details.session_id or None,
        keywords=details.keywords or None,
        pharmacology=details.solutions.drugs or None,
        slices=details.cell.slice or None,
    )


def _has_network(run: Run) -> bool:
    try:
        return run.protocol.build_network() is not None
    except InputError:
        return True  # the folder's copy of its matrix is damaged, which costs no sweep


def add_matrix(nwb: NWBFile, run: Run) -> None:
    """The protocol names a matrix only by its digest. NWB has no complex numbers."""
    try:
        network = run.protocol.build_network()
    except InputError as error:
        log.warning("The export lacks the network's matrix. %s", error)
        return
    if network is not None and (matrix := network.matrix) is not None:
        about = "The network's weights: row i holds what node i receives."
        nwb.add_scratch(matrix.real, name="network_matrix", description=about)
        if np.iscomplexobj(matrix):
            about = "The imaginary part of network_matrix."
            nwb.add_scratch(matrix.imag, name="network_matrix_imaginary", description=about)


def _describe(decision: Decision, run: Run) -> str:
    cell = f"cell {decision.electrode}, " if run.header.electrodes else ""
    return f"At {decision.at_s:.1f} s, {cell}{decision.action}: {decision.reason}"


def add_electrode(nwb: NWBFile, run: Run, details: Details) -> IntracellularElectrode:
    """That of a run of one cell, or of one cell's part of a run."""
    cell, solutions, equipment = (
        details.cell_on(run.electrode),
        details.solutions,
        details.equipment,
    )
    rig = _sentences(
        ("A bioiface rig of kind {}", run.header.rig.get("kind")),
        ("Amplifier: {}", equipment.amplifier),
        ("Digitizer: {}", equipment.digitizer),
    )
    # NWB has no fields for solutions, temperature or the junction potential.
    description = _sentences(
        ("Current clamp of a {} cell", run.header.cell),
        ("{}", cell.description),
        ("Internal solution: {}", solutions.internal),
        ("External solution: {}", solutions.external),
        ("Temperature: {:g} degrees C", cell.temperature_c),
        ("{}", _junction(run, cell.junction_mv)),
    )
    return nwb.create_icephys_electrode(
        name=f"electrode_{run.electrode}" if run.electrode else "electrode",
        device=nwb.devices.get("rig") or nwb.create_device(name="rig", description=rig),
        description=description,
        cell_id=cell.id or None,
        location=cell.location or None,
        slice=cell.slice or None,
        seal=_given("{:g} GOhm", cell.seal_gohm),
        resistance=_given("{:g} MOhm", cell.pipette_mohm),
        initial_access_resistance=_given("{:g} MOhm", cell.access_mohm),
        filtering=equipment.filter or None,
    )


def _junction(run: Run, noted_mv: float | None) -> str | None:
    states = map(run.amplifier, (*run.attempts, *run.probes))
    subtracted_mv = sorted({float(state.get("junction_potential_mv", 0)) for state in states})
    if not any(subtracted_mv):
        return _given("Liquid junction potential, not corrected for: {:g} mV", noted_mv)
    amounts = " or ".join(f"{value:g}" for value in subtracted_mv)
    which = ", as the recordings table says of each sweep" if len(subtracted_mv) > 1 else ""
    return f"Vm is corrected for the liquid junction potential: {amounts} mV was subtracted{which}"


def _subject(subject: Subject) -> NwbSubject | None:
    if subject == Subject():
        return None
    return NwbSubject(
        subject_id=subject.id or None,
        species=subject.species or None,
        sex=subject.sex or None,
        age=_given("P{}D", subject.age_days),
        weight=_given("{:g} g", subject.weight_g),
        strain=subject.strain or None,
        genotype=subject.genotype or None,
        description=subject.description or None,
    )


def _given(form: str, value: object) -> str | None:
    return None if value in (None, "") else form.format(value)


def _sentences(*parts: tuple[str, object]) -> str:
    return " ".join(f"{text.rstrip('.')}." for part in parts if (text := _given(*part)))
