"""The continuous test pulse, in either mode of the amplifier."""

import math
import statistics
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.ephys.amplifier_state import Mode
from bioiface.ephys.clamp import MOST_MOHM, ClampMeter, ClampReading, answering_mode, pulse_mv
from bioiface.ephys.properties import PulseResponse
from bioiface.rig.adapter import Moment, Stimulus
from bioiface.rig.cell_check import CellCheckError
from bioiface.rig.open_rig import Rig
from bioiface.rig.pulses import Played, Probing, Pulser

_IN_MEDIAN = 5
_HEADINGS = {"bath": "Pipette", "sealing": "Seal", "sealed": "Seal"}


@dataclass(frozen=True, eq=False)
class Readout:
    """One pulse as it is shown. The first of `values`, a name and its text, is the large one."""

    trace: Floats
    unit: str
    stage: str = ""
    values: list[tuple[str, str]] = field(default_factory=list)
    mohm: float | None = None  # the resistance to follow over time
    problem: str = ""


class Tester:
    """`mode` is the telegraph's word if `is_told`, else the user's; None until one is given."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self.mode: Mode | None = None
        self.is_told = self.has_new_pipette = False
        self._pulses = 0
        self._seen_mohm = {key: deque[float](maxlen=_IN_MEDIAN) for key in ("sealed", "access")}
        self._seen_mohm["bath"] = deque(maxlen=600)
        self._stage = ""
        self.restart()

    def restart(self) -> None:
        """Forget the earlier pulses, which may have been another cell's or another mode's."""
        self._meter, self._responses = ClampMeter(), deque[PulseResponse](maxlen=_IN_MEDIAN)
        self._pulser = Pulser(self._rig.settings, self._rig.rate_hz, self._keep)
        self._probing: Probing[PulseResponse] | None = None

    def claim(self, mode: Mode) -> None:
        """Take the user's word for the mode."""
        self.read_mode()
        if self.is_told and mode != self.mode:
            raise InputError(f"this rig reports {_words(self.mode)}. Switch the amplifier itself.")
        self.mode = mode
        self.restart()

    def read_mode(self) -> Mode | None:
        states = self._rig.amplifier_states()
        told = states[0].mode if states else "current-clamp"
        self.is_told = told is not None
        if self.is_told and told != self.mode:
            self.mode = told
            self.restart()
        return self.mode

    def require_current_clamp(self) -> None:
        if (mode := self.read_mode()) != "current-clamp":
            fix = "Switch the amplifier" + ("" if self.is_told else ", and then press I")
            raise InputError(
                f"a protocol plays only in current clamp, not in {_words(mode)}. {fix}."
            )

    def pulse(self) -> Readout | None:
        """Play one pulse. In I=0 there is none."""
        if (mode := self.read_mode()) is None:
            raise InputError("no telegraph tells the amplifier's mode. Say which with V or I.")
        try:
            if mode == "voltage-clamp":
                return self._voltage_pulse()
            return self._current_pulse() if mode == "current-clamp" else None
        except BaseException as error:
            was = self.mode
            self.restart()
            # A switch between the two readings of the telegraph is no fault.
            if isinstance(error, CellCheckError) and self.is_told and self.read_mode() != was:
                return None
            raise

    def take_measured(self) -> dict[str, float]:
        """What this pipette showed on its way into the cell, by the keys of a cell's details."""
        keys = {"sealed": "seal_gohm", "access": "access_mohm"}
        found = {keys[k]: statistics.median(mohm) for k in keys if (mohm := self._seen_mohm[k])}
        if bath_mohm := sorted(self._seen_mohm["bath"]):
            # The touch of a cell only raises it.
            found["pipette_mohm"] = bath_mohm[len(bath_mohm) // 10]
        if "seal_gohm" in found:
            found["seal_gohm"] /= 1000
        self._forget_pipette()
        self.has_new_pipette = False
        return {key: float(f"{value:.3g}") for key, value in found.items()}

    def _voltage_pulse(self) -> Readout:
        rig = self._rig
        sweep = rig.play_voltage(pulse_mv(rig.settings.cell_check.pulse_mv, rig.rate_hz))
        self._require_mode(sweep.command_mv, sweep.current_pa)
        reading = self._meter.read(sweep)
        self._follow(reading)
        values = [("Holding", f"{reading.holding_pa:z,.0f} pA")]
        if reading.access_mohm is None or reading.membrane_mohm is None:
            values.insert(0, (_HEADINGS[reading.stage], ohms(reading.total_mohm)))
        else:
            values[:0] = [
                ("Access", ohms(reading.access_mohm)),
                ("Membrane", ohms(reading.membrane_mohm)),
                ("Capacitance", f"{reading.capacitance_pf:.0f} pF"),
            ]
        is_open = math.isinf(reading.total_mohm) and reading.access_mohm is None
        stage = "no current flows" if is_open else reading.stage
        mohm = min(reading.access_mohm or reading.total_mohm, MOST_MOHM)
        return Readout(sweep.current_pa, "pA", stage, values, mohm)

    def _current_pulse(self) -> Readout:
        """One sweep at a time, so that a key is never kept waiting while the pulse is fitted."""
        if self._probing is None:
            self._probing = self._pulser.measure(1 if self._responses else 2)
            self._next_pa = next(self._probing)
        self._pulses += 1
        capture = self._rig.play(Stimulus(self._next_pa, Moment(self._pulses)))
        self._require_mode(self._next_pa, capture.sweep.vm_mv)
        try:
            self._next_pa = self._probing.send((capture, 0.0))
        except StopIteration:
            self._probing = None
        if not self._responses:
            return Readout(capture.sweep.vm_mv, "mV", "measuring")
        columns = zip(*(vars(response).values() for response in self._responses), strict=True)
        usual = PulseResponse(*map(statistics.median, columns))
        values = [
            ("Bridge error", f"{usual.access_mohm:+z.1f} MΩ"),
            ("Rest", f"{self._responses[-1].rest_mv:z.1f} mV"),
            ("Input resistance", ohms(usual.input_resistance_mohm)),
            ("Time constant", f"{usual.tau_ms:.1f} ms"),
        ]
        problem, mohm = self._pulser.problem(usual) or "", usual.input_resistance_mohm
        stage = "check the cell" if problem else "ready to run"
        return Readout(capture.sweep.vm_mv, "mV", stage, values, max(mohm, 1.0), problem)

    def _keep(self, played: Sequence[Played], response: PulseResponse) -> None:
        self._responses.append(response)

    def _require_mode(self, command: Floats, answer: Floats) -> None:
        shown = None if self.is_told else answering_mode(command, answer, self._rig.rate_hz)
        if shown not in (None, self.mode):
            claimed, self.mode = self.mode, None
            raise CellCheckError(
                f"the amplifier answers as in {_words(shown)}, not in {_words(claimed)}. "
                "Switch it, and then press V or I to match."
            )

    def _follow(self, reading: ClampReading) -> None:
        if reading.stage == "bath" and self._stage != "bath":
            self._forget_pipette()
            self.has_new_pipette = True
        self._stage = reading.stage
        if reading.access_mohm is not None:
            self._seen_mohm["access"].append(reading.access_mohm)
        elif math.isfinite(reading.total_mohm):
            key = "bath" if reading.stage == "bath" else "sealed"
            self._seen_mohm[key].append(reading.total_mohm)

    def _forget_pipette(self) -> None:
        for seen_mohm in self._seen_mohm.values():
            seen_mohm.clear()


def ohms(mohm: float) -> str:
    if mohm > MOST_MOHM:
        return f"> {MOST_MOHM / 1000:g} GΩ"
    value, unit = (mohm / 1000, "GΩ") if mohm >= 999.5 else (mohm, "MΩ")
    return f"{value:#.3g}".removesuffix(".") + f" {unit}"


def _words(mode: Mode | None) -> str:
    return {None: "an unknown mode", "i=0": "I=0"}.get(mode) or str(mode).replace("-", " ")
