"""What an adapter provides. Only `Rig` calls one, with currents that it has checked."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from bioiface.base.arrays import Floats
from bioiface.base.errors import InputError
from bioiface.base.inputs import checked
from bioiface.ephys.amplifier_state import AmplifierState
from bioiface.ephys.sweep import ExtraSignal, Sweep
from bioiface.rig.chain import Chain, ChainFollower, Switch

# Called with each block of Vm as it arrives, at least every 20 ms. Raising stops the sweep.
Watch = Callable[[Floats], None]
# A block of Vm in, a block of current out; None ends the stream.
Respond = Callable[[Floats], Floats | None]
# What a patcher's hands do, which an emulator has to be told of.
Move = Literal["new-pipette", "seal", "break-in", "voltage-clamp", "current-clamp"]


@dataclass(frozen=True)
class Moment:
    """Where a sweep falls in its run. A model cell takes its noise and its drift from this.

    Parameters
    ----------
    seed : int
        For a model cell's noise.
    at_s : float
        Since the run began.
    is_trial : bool
        False for a test pulse or a probe, which get no TTL.

    Examples
    --------
    >>> moment = bioiface.Moment(seed=3, at_s=60.0)
    """

    seed: int = 0
    at_s: float = 0.0
    is_trial: bool = False  # and not a test pulse: only a trial has TTL lines


@checked
@dataclass(frozen=True, eq=False)
class Stimulus:
    """One sweep's current: a row of pA at the rig's rate, which ends at 0.

    Parameters
    ----------
    current_pa : array
    moment : Moment, optional

    Examples
    --------
    >>> pulse = bioiface.Stimulus(np.repeat([0.0, -20.0, 0.0], 1000))
    """

    current_pa: Floats
    moment: Moment = field(default_factory=Moment)


@dataclass(frozen=True, eq=False)
class Capture:
    """What an adapter gives back for one sweep.

    Parameters
    ----------
    sweep : Sweep
        Vm, and the current that was really sent, after the DAC's rounding.
    started_at : float
        Seconds since the epoch.
    monitor_pa : array, optional
        The current that the amplifier measured.
    switches, fault
        Of a closed loop: where its chain moved on, and why it ended early.
    amplifier : AmplifierState, optional
    extra : tuple of ExtraSignal

    Examples
    --------
    >>> sweep = bioiface.Sweep(np.full(1000, -70.0), 10_000.0, np.zeros(1000))
    >>> capture = bioiface.Capture(sweep, started_at=time.time())
    """

    sweep: Sweep
    started_at: float  # seconds since the epoch
    monitor_pa: Floats | None = None
    switches: tuple[Switch, ...] = ()
    fault: str | None = None  # why a closed loop ended early
    amplifier: AmplifierState | None = None  # as read just before; `Rig` fills it in
    extra: tuple[ExtraSignal, ...] = ()


@dataclass(frozen=True)
class Abilities:
    """Whether an adapter plays controllers (`stream`) and relays (`chains`).

    Parameters
    ----------
    stream, chains : bool
        `check` refuses a closed loop that needs one which is false.

    Examples
    --------
    >>> class Slow(bioiface.Adapter):
    ...     abilities = bioiface.Abilities(stream=True, chains=False)
    """

    stream: bool = False
    chains: bool = False


class Adapter(ABC):
    """Drives one device. Limits, the lock, signals, checks and storage are done for it.

    It raises SweepLostError for a damaged sweep, and RigError when the rig cannot go on.

    Attributes
    ----------
    rate_hz : float
        What the device really runs at. `open` sets it.
    while_held_up : callable
        Call it now and then during a long wait, as for a trigger. It raises if Stop was pressed.

    Examples
    --------
    >>> class Resistor(bioiface.Adapter):
    ...     rate_hz = 10_000.0
    ...     open = zero = close = lambda self: None
    ...
    ...     def play(self, stimulus, watch):
    ...         watch(vm_mv := -70 + 0.1 * stimulus.current_pa)
    ...         sweep = bioiface.Sweep(vm_mv, self.rate_hz, stimulus.current_pa)
    ...         return bioiface.Capture(sweep, started_at=time.time())
    """

    rate_hz: float  # what the device really runs at, once open
    while_held_up: Callable[[], None] = staticmethod(lambda: None)

    @property
    def abilities(self) -> Abilities:
        """What the adapter can do. Unless it says otherwise, that is what it has methods for."""
        stream = type(self).stream is not Adapter.stream
        return Abilities(stream, chains=stream or type(self).play_chain is not Adapter.play_chain)

    @abstractmethod
    def open(self) -> None:
        """Connect to the device. On failure, leave nothing open."""

    @abstractmethod
    def zero(self) -> None:
        """Stop whatever is playing and set the command to zero, or raise. Safe at any time."""

    @abstractmethod
    def close(self) -> None:
        """Release the device."""

    @abstractmethod
    def play(self, stimulus: Stimulus, watch: Watch) -> Capture:
        """Play a whole sweep, and return one sample of Vm for each sample of current."""

    def amplifier_states(self) -> list[AmplifierState]:
        """Read each electrode's amplifier, if the rig has any. Called before every sweep."""
        return []

    def play_volts(self, command_v: Floats) -> tuple[Floats, Floats]:
        """For voltage clamp: the volts that the amplifier was really sent, and those it gave."""
        raise InputError("this rig's adapter cannot play in voltage clamp. Give it `play_volts`.")

    def rehearse(self, move: Move) -> None:
        """Work an emulator's pipette, or its amplifier's mode."""
        raise InputError("only an emulated rig has a pipette that bioiface can move.")

    def set_i_zero(self) -> bool:
        """The last resort when `zero` fails. Returns whether every amplifier is now in I=0."""
        return False

    def expect(self, coming: Iterator[Stimulus]) -> None:  # noqa: B027
        """A hint of the sweeps that may come, for a model to work ahead. None may reach a cell."""

    def play_together(
        self, stimuli: Sequence[Stimulus | None], watches: Sequence[Watch]
    ) -> Sequence[Capture | None]:
        """Play a sweep of one length at each electrode, on one clock. Only for rigs of several.

        An electrode with None stays at zero, is not watched, and gives None.
        """
        raise NotImplementedError

    def stream(self, respond: Respond, block: int, lead: int, moment: Moment) -> Capture:
        """Run a closed loop.

        The output starts with `lead` zeros. The reply to Vm samples [k, k + block) is output
        samples [k + lead, k + lead + block). Once `respond` returns None, what is queued plays
        out and is recorded, and Vm is still held to the rig's limits. A missed deadline zeroes
        the output, and returns the samples so far with a `fault`.
        """
        raise NotImplementedError

    def play_chain(
        self, chain: Chain, watch: Watch, block: int, lead: int, moment: Moment
    ) -> Capture:
        """Play a chain through the host. A device that can switch by itself overrides this."""
        follower = ChainFollower(chain, lead)

        def respond(vm_mv: Floats) -> Floats | None:
            watch(vm_mv)
            return follower(vm_mv)

        capture = self.stream(respond, block, lead, moment)
        return replace(capture, switches=tuple(follower.switches))
