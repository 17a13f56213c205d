"""What the files of rigs with an amplifier share, real or emulated."""

import contextlib
import json
import logging
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, Self

from pydantic import Field, model_validator

from bioiface.base.arrays import Floats
from bioiface.base.errors import RigError
from bioiface.base.process import Helper
from bioiface.base.registry import CELLS, EMULATORS
from bioiface.base.remote import Connection
from bioiface.base.settings import Settings
from bioiface.cells.integrate_and_fire import LifCell
from bioiface.cells.model import Cell
from bioiface.ephys.amplifier_state import AmplifierState
from bioiface.rig.adapter import Adapter, Move, Stimulus
from bioiface.rig.amplifiers.amplifier import Amplifier
from bioiface.rig.amplifiers.axopatch import TelegraphError
from bioiface.rig.amplifiers.panel import Panel, set_i_zero
from bioiface.rig.settings import RigSettings

log = logging.getLogger(__name__)

BenchFault = Literal[
    "voltage-clamp", "gain-times-ten", "gain-tenth", "command-times-five", "inverted", "lost-seal"
]
DeviceFault = Literal["underflow", "overflow", "unplug", "corrupt-byte", "drop-byte", "in-use"]


class EmulatedPipette(Settings):
    bath_mohm: float = Field(5.0, ge=0.5, le=100)
    """The pipette's resistance in the bath."""
    seal_gohm: float = Field(2.0, ge=0.01, le=100)
    """The resistance of the whole seal."""
    sealing_s: float = Field(2.0, gt=0, le=600)
    """How long the seal takes to form."""
    access_mohm: float = Field(15.0, ge=1, le=500)
    """The access resistance after break-in."""
    noise_pa: float = Field(1.5, ge=0, le=1000)
    """The noise on the current in voltage clamp."""


class Emulator(Settings):
    """With this table, a software device and a model cell stand in for the bench."""

    cell: Cell = LifCell()
    """The model neuron behind the device, with the keys of its `model`."""
    pipette: EmulatedPipette = EmulatedPipette()
    """What the bench's test pulse meets."""
    seed: int = Field(0, ge=0)
    """Fixes the noise."""
    clock: Literal["real", "host"] = "real"
    """Real time, less the emulator's own stalls; or the host's pace, which is never late."""
    fault: BenchFault | DeviceFault | None = None
    """A fault to rehearse. Lost bytes and buffer faults come once; "unplug" is for good."""
    # Counts only time spent in sweeps, so that a fault lands at the same sample on any PC.
    fault_after_s: float = Field(0.0, ge=0)
    """The fault comes after so long in sweeps."""
    # Gets a line of "<seconds since the epoch> <pA>" when the output leaves or comes to zero.
    output_log: str | None = None
    """A file that gets the time and current whenever the output leaves or comes to zero."""
    # The rest is for NI boards.
    board: Literal["pcie-6363", "usb-6343", "usb-6211"] = "pcie-6363"
    """The NI board to imitate. USB ones refuse overwrites, and send Vm in blocks of 10 ms."""
    start_ttl_after_s: float = Field(0.0, ge=0)
    """The start TTL comes so long after a trial begins to wait."""
    inputs: dict[str, float | str] = {}
    """What each extra input sees: so many volts, or a counter's TTL, as in `ai5 = "ctr0"`."""

    @model_validator(mode="after")
    def _cell_can_stand_behind_a_device(self) -> Self:
        if not self.cell.keeps_up_with_a_device:
            raise ValueError(
                f'model "{self.cell.model}" is too slow to stand behind an emulated device. '
                "Use it on a simulated rig."
            )
        if not CELLS.is_installed(self.cell.model):
            raise ValueError(
                f'an emulator is another process, which cannot know model "{self.cell.model}". '
                "Install it as an entry point, or use a simulated rig."
            )
        return self


class DeviceAdapter(Adapter):
    panels: list[Panel]  # one for each electrode, once open
    emulator_at: str | None = None  # where an emulator's amplifier and pipette are worked

    @abstractmethod
    def open(self, address: str | None = None, commander_at: str | None = None) -> None:
        """Connect to what the rig file names, or else to a device and a Commander at addresses."""

    def amplifier_states(self) -> list[AmplifierState]:
        return list(map(self._read, self.panels))

    def _read(self, panel: Panel) -> AmplifierState:
        try:
            return panel.read()
        except TelegraphError as error:
            if len(self.panels) == 1:
                raise
            # Only its own cell is refused, which may have been dropped already.
            return replace(panel.amplifier.state(), problem=str(error))

    def set_i_zero(self) -> bool:
        return set_i_zero(self.panels)

    def play_volts(self, command_v: Floats) -> tuple[Floats, Floats]:
        # The scalings of current clamp are applied and undone, whatever the amplifier's mode.
        amplifier = self.panels[0].amplifier
        sweep = self.play(Stimulus(amplifier.command_pa(command_v)), lambda vm_mv: None).sweep
        assert sweep.current_pa is not None
        return amplifier.command_v(sweep.current_pa), amplifier.output_v(sweep.vm_mv)

    def rehearse(self, move: Move) -> None:
        if self.emulator_at is None:
            return super().rehearse(move)
        amplifier = self.panels[0].amplifier
        question = [move, amplifier.commander_serial, amplifier.commander_channel]
        try:
            with contextlib.closing(Connection(self.emulator_at)) as connection:
                connection.exchange(json.dumps(question).encode())
        except OSError as error:
            raise RigError(f"the emulator has gone ({error}). Open the rig again.") from error


class HardwareSettings(RigSettings):
    amplifier: Amplifier
    """The amplifier's scalings and settings."""
    emulator: Emulator | None = None
    """With this table, even empty, an emulator stands in for the device."""

    @model_validator(mode="after")
    def _leaves_room_for_a_stimulus(self) -> Self:
        if abs(self.holding_pa) >= self.limits.max_current_pa:
            raise ValueError(
                "holding_pa under [amplifier] takes up all of max_current_pa under [limits]. "
                "Lower the first, or raise the second."
            )
        return self

    @abstractmethod
    def adapter(self) -> DeviceAdapter: ...

    @contextlib.contextmanager
    def connected(self) -> Iterator[Adapter]:
        adapter = self.adapter()
        with contextlib.ExitStack() as stack:
            if self.emulator is None:
                adapter.open()
            else:
                address, adapter.emulator_at = stack.enter_context(self.emulated_device())
                adapter.open(address, adapter.emulator_at)
            yield stack.enter_context(contextlib.closing(adapter))

    @contextlib.contextmanager
    def emulated_device(self) -> Iterator[list[str]]:
        """Start the [emulator] in a process of its own, and give what `open` takes."""
        log.warning("This rig is emulated. To use the real one, delete its file's [emulator].")
        helper = Helper(EMULATORS[self.kind], "emulator", shares_stderr=False)
        with contextlib.closing(helper):
            try:
                yield helper.start(self.model_dump(mode="json")).split()
            finally:
                # A byte tells an orderly end from our death, and a forked child cannot hold it up.
                with contextlib.suppress(OSError):
                    helper.send(b"\n")

    @property
    def waits_for_host(self) -> bool:
        return self.emulator is not None and self.emulator.clock == "host"

    @property
    def holding_pa(self) -> float:
        return self.amplifier.holding_pa
