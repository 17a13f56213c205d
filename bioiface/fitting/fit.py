"""Fits a model cell to a recording or a run, and writes it as a rig file."""

from __future__ import annotations

import contextlib
import logging
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from bioiface.base.errors import InputError
from bioiface.base.files import refuse_existing, write_atomically, write_error
from bioiface.base.inputs import checked
from bioiface.cells.integrate_and_fire import AdexCell
from bioiface.cells.model import Cell
from bioiface.ephys.sweep import Sweep
from bioiface.fitting.data import MOST_FITTED_S, NO_CURRENT, RATE_HZ, Episode, Evoked, prepare
from bioiface.fitting.prediction import Prediction, predict
from bioiface.fitting.trust import Trust
from bioiface.readers.options import ReadOptions
from bioiface.readers.reader import Recording, read_recording
from bioiface.rig.adapter import Stimulus
from bioiface.rig.limits import Limits
from bioiface.rig.simulated import SimulatedSettings
from bioiface.store.run import load_run

log = logging.getLogger(__name__)

MOST_READ_S = 1500.0
MOST_TEST_SWEEP_S = 1800.0
_PIECE_S = 30.0
_LEAST_HOLDING_PA = 2.0


@dataclass(frozen=True, eq=False)
class Fit:
    """`training` predicts the fitted sweeps. `holding_pa` is the current that they opened at.

    `held_out` judges the search on a fifth of the recording, before that was fitted too. `trust`
    is the same on the test file, or else `held_out`. Each is None where spikes are too few.
    """

    path: Path
    cell: AdexCell
    holding_pa: float
    training: Prediction
    test: Prediction | None
    held_out: Trust | None = None
    trust: Trust | None = None

    @property
    def advice(self) -> list[str]:
        """How far to trust the model, in sentences."""
        if not self.trust:
            return ["Trust: unknown, with too few spikes or sweeps to hold some out. Give --test."]
        caveat = "It has been checked only on currents like those."
        if self.trust.source != "test":
            caveat = "Cells change, so expect less of a later recording: --test measures that."
        return [f"Trust: {self.trust}", caveat]

    @property
    def input_resistance_mohm(self) -> float:
        return self.cell.input_resistance_mohm()

    @property
    def rheobase_pa(self) -> float:
        return self.cell.rheobase_pa()

    def to_json(self) -> dict[str, Any]:
        return {
            "rig": str(self.path),
            "cell": _cell_table(self.cell),
            "input_resistance_mohm": self.input_resistance_mohm,
            "rheobase_pa": self.rheobase_pa,
            "holding_pa": self.holding_pa,
            "training": _prediction_json(self.training),
            "test": self.test and _prediction_json(self.test),
            "held_out": self.held_out and _trust_json(self.held_out),
            "trust": self.trust and _trust_json(self.trust),
        }


@checked
def fit(
    recording: str | Path,
    out: str | Path,
    *,
    test: str | Path | None = None,
    options: ReadOptions | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Fit:
    """Fit a model cell to a recording or a run folder, and write it as the rig file `out`.

    Parameters
    ----------
    recording : path
        A recording whose current is known, or a run folder.
    out : path
        The rig file. It is never overwritten.
    test : path, optional
        A second recording, which is predicted and plays no part in the fit.
    options : ReadOptions, optional
        How to read both files. `channel` also chooses one cell of a run of several.
    progress : callable, optional
        Is called with the number of rounds done, and of all rounds.

    Returns
    -------
    Fit
        With `.cell`, `.training`, `.test`, `.held_out`, `.trust` and `.to_json()`.

    Examples
    --------
    >>> result = bioiface.fit("noise.abf", "my-cell.toml", test="repeats.abf")  # doctest: +SKIP
    >>> print(result.trust)  # doctest: +SKIP
    """
    recording, out = Path(recording), Path(out)
    _require_free(out)
    pieces = _thinned(_pieces(recording, options, cut=True))
    with _about(recording):
        episodes = prepare(piece.read() for piece in pieces)
    test_pieces = None if test is None else _test_pieces(Path(test), options)
    is_seen = test is not None and recording.samefile(test)
    if is_seen:
        log.warning("The test file is the fitted one, so its match is not that of a prediction.")

    from bioiface.fitting.optimiser import fit_cell

    cell, held_out = fit_cell(episodes, progress)
    training = predict_with(cell, (episode.evoked for episode in episodes))
    tested = predict_with(cell, (Evoked.of(p.read()) for p in test_pieces)) if test_pieces else None
    trust = Trust.of_test(tested) if tested and not is_seen else None
    result = Fit(out, cell, _holding_pa(episodes), training, tested, held_out, trust or held_out)
    # Again, because the fit took a while.
    refuse_existing(out)
    write_atomically(out, _rig_text(result, recording))
    return result


def predict_with(cell: Cell, sweeps: Iterable[Evoked]) -> Prediction:
    """Through the simulated rig itself, so that these are the spikes that `run` would give."""
    rig = SimulatedSettings(rate_hz=RATE_HZ, cell=cell).adapter()
    return predict(lambda pa: rig.play(Stimulus(pa), lambda vm_mv: None).sweep.vm_mv, sweeps)


class _Piece(NamedTuple):
    duration_s: float
    read: Callable[[], Sweep]


def _read(path: Path, options: ReadOptions | None) -> Recording:
    """A run knows its own units and rate, so the options can only say which of its cells."""
    if not (path / "run.json").is_file():
        return read_recording(path, options)
    count, channel = len(load_run(path).cells), options.channel if options else None
    if count > 1 and channel is None:
        raise InputError(
            f"{path}: this run holds {count} cells, and a model is of one. Choose it with "
            f"--channel, from 0 (electrode 1) to {count - 1}."
        )
    chosen = ReadOptions(channel=channel if count > 1 else None)
    return read_recording(path, chosen, check_values=False)


def _pieces(path: Path, options: ReadOptions | None, cut: bool) -> list[_Piece]:
    """The sweeps, still on disk.

    With `cut`, one too long to fit whole comes in parts, and a run's rejected trials are left out.
    """
    recording = _read(path, options)
    sweeps, findings = recording.sweeps, recording.findings if cut else None
    pieces = []
    for index in range(len(sweeps)):
        if findings and any(finding.rejects for finding in findings[index]):
            continue
        samples, rate_hz = sweeps.samples(index), sweeps.part(index, 0, 1).rate_hz
        whole = not cut or samples <= MOST_FITTED_S * rate_hz
        size = max(samples, 1) if whole else round(_PIECE_S * rate_hz)
        for start in range(0, max(samples, 1), size):
            read = partial(sweeps.part, index, start, start + size)
            pieces.append(_Piece(min(size, samples - start) / rate_hz, read))
    if not pieces:
        raise InputError(f"{path}: this run has no finished trial that passed its checks.")
    return pieces


def _thinned(pieces: list[_Piece]) -> list[_Piece]:
    share = MOST_READ_S / max(sum(piece.duration_s for piece in pieces), MOST_READ_S)
    places = np.linspace(0, len(pieces) - 1, math.ceil(share * len(pieces)))
    return [pieces[round(place)] for place in places]


def _test_pieces(path: Path, options: ReadOptions | None) -> list[_Piece]:
    """Checked before the fit, so that a wrong file costs no wait."""
    pieces = _pieces(path, options, cut=False)
    with _about(path):
        if max(piece.duration_s for piece in pieces) > MOST_TEST_SWEEP_S:
            raise InputError(f"a test sweep may last {MOST_TEST_SWEEP_S:g} s. Cut it into sweeps.")
        flaws = [_flaw(piece.read()) for piece in pieces]
        if all(flaws):
            raise InputError(flaws[0])
    for flaw, count in Counter(filter(None, flaws)).items():
        log.warning("%s: test sweeps left out (%d): %s", path, count, flaw)
    return [piece for piece, flaw in zip(pieces, flaws, strict=True) if not flaw]


def _flaw(sweep: Sweep) -> str:
    if sweep.current_pa is None:
        return NO_CURRENT
    is_whole = np.isfinite(sweep.current_pa).all() and np.isfinite(sweep.vm_mv).all()
    return "" if is_whole else "some samples are not numbers. A test needs whole sweeps."


@contextlib.contextmanager
def _about(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(path)):
            raise
        raise InputError(f"{path}: {error}") from None


def _require_free(out: Path) -> None:
    if out.is_dir():
        raise InputError(f"{out}: this is a folder. Name the rig file, as in {out / 'cell.toml'}.")
    refuse_existing(out)
    if any(parent.is_file() for parent in out.parents):
        raise write_error(out, NotADirectoryError(0, "a file stands where a folder should be"))


def _holding_pa(episodes: Sequence[Episode]) -> float:
    holding_pa = float(np.median([episode.current_pa[0] for episode in episodes]))
    return round(holding_pa, 1) if abs(holding_pa) >= _LEAST_HOLDING_PA else 0.0


def _cell_table(cell: AdexCell) -> dict[str, Any]:
    """Every key that the fit chose, which leaves nothing to a preset."""
    return {"model": cell.model} | cell.model_dump(exclude_unset=True)


def _prediction_json(prediction: Prediction) -> dict[str, Any]:
    return {
        name: [train.tolist() for train in value] if isinstance(value, list) else value
        for name, value in vars(prediction).items()
    }


def _trust_json(trust: Trust) -> dict[str, Any]:
    return asdict(trust) | {"timing": trust.timing, "counts": trust.counts}


def _rig_text(result: Fit, recording: Path) -> str:
    cell = result.cell
    name = "".join(c if c.isprintable() else "?" for c in recording.resolve().name)
    notes = [
        f"A model cell fitted to {name} by `bioiface fit`.",
        f"Input resistance {result.input_resistance_mohm:.0f} MOhm, "
        f"rheobase {result.rheobase_pa:.0f} pA. Noise is not fitted.",
        *result.advice,
    ]
    if result.holding_pa:
        shift_mv = result.holding_pa * result.input_resistance_mohm / 1000
        held = f"rest_mv = {cell.rest_mv + shift_mv:.2f}"
        if cell.threshold_coupling:
            held += f" and threshold_slack_mv = {max(cell.threshold_slack_mv - shift_mv, 0):.2f}"
        notes += [
            f"The recording opened at {result.holding_pa:g} pA; this is the cell at 0 pA.",
            f"To play a protocol on top of that holding current, set {held}.",
        ]
    rig = {
        "kind": "simulated",
        "rate_hz": RATE_HZ,
        "limits": {"max_current_pa": Limits().max_current_pa},
        "cell": _cell_table(cell),
    }
    return "".join(f"# {note}\n" for note in notes) + tomli_w.dumps(rig)
