"""Finds Vm and the current among a file's channels, by units and content and never by name."""

import logging
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from bioiface.base.errors import InputError
from bioiface.readers.clamp import is_voltage_clamp
from bioiface.readers.content import Glimpse
from bioiface.readers.options import ReadOptions
from bioiface.readers.raw import RawRecording, Trace, UnknownCurrentError, listed_channels
from bioiface.readers.units import mv_per, pa_per

log = logging.getLogger(__name__)

_NO_UNIT = ("", "?")
_USUAL_SCALES_TO_MV = (1.0, 1e3, 1e-3, 0.1, 0.05, 10.0, 100.0, 0.01, 20.0, 0.02, 0.2, 0.5)
_MAX_CHANNELS_JUDGED = 64
# With no unit, a current this small is in amperes, and one this large is in pA.
_LARGEST_IN_A, _SMALLEST_IN_PA = 1e-6, 10.0


@dataclass(frozen=True)
class Choice:
    """A channel, and the factor that turns its values into mV or pA."""

    index: int
    scale: float


class ChannelChooser:
    def __init__(self, path: Path, raw: RawRecording, options: ReadOptions) -> None:
        self._path, self._raw, self._options = path, raw, options
        self._units = [channel.unit.strip() for channel in raw.channels]
        # Not a method's cache, which would keep every recording alive.
        self._glimpse = cache(lambda index: Glimpse(raw.channels[index].traces))
        named = {"--channel": options.channel, "--current-channel": options.current_channel}
        for flag, index in named.items():
            if index is not None and index not in range(len(raw.channels)):
                raise self._error(f"there is no channel {index}. Give {flag} one of these")

    def vm(self, check_values: bool) -> Choice:
        options = self._options
        indices = [index for index in range(len(self._units)) if index != options.current_channel]
        if options.channel is not None:
            indices = [options.channel]
        if len(indices) > _MAX_CHANNELS_JUDGED:
            raise self._ambiguous(indices)
        voltages = [index for index in indices if mv_per(self._units[index])]
        candidates = [choice for index in voltages or indices for choice in self._readings(index)]
        if len(candidates) == 1 and (options.scale_to_mv or not check_values):
            return candidates[0]
        if options.scale_to_mv is None and voltages:
            others = [index for index in indices if index not in voltages]
            if not any(map(self._could_be_vm, candidates)):
                candidates += [choice for index in others for choice in self._readings(index)]
        likely = [choice for choice in candidates if self._could_be_vm(choice)]
        if len(likely) > 1:
            likely = [one for one in likely if not self._glimpse(one.index).is_square()] or likely
        if len(likely) > 1:
            raise self._ambiguous([choice.index for choice in likely])
        if not likely:
            in_mv = [each for each in candidates if mv_per(self._units[each.index]) == 1]
            if self._raw.clamp == "voltage" and options.channel is options.scale_to_mv is None:
                raise self._voltage_clamp()
            if check_values or len(in_mv) != 1:
                raise self._no_vm(voltages or indices)
            return in_mv[0]
        if (
            (check_values or self._raw.clamp == "voltage")
            and options.channel is None
            and self._is_clamped(likely[0])
        ):
            raise self._voltage_clamp(likely[0].index)
        return likely[0]

    def current(self, vm: Choice) -> Choice | None:
        """The recorded current, if any channel can be. Raises UnknownCurrentError if in doubt."""
        options, own_ids = self._options, set(self._raw.channels[vm.index].sweep_ids or ())
        others = [
            index
            for index, channel in enumerate(self._raw.channels)
            if index != vm.index and not channel.from_voltage_clamp
        ]
        indices = [index for index in others if pa_per(self._units[index])]
        if len(indices) > 1:
            indices = [
                index
                for index in indices
                if own_ids & set(self._raw.channels[index].sweep_ids or ())
            ] or indices
        if options.current_channel is not None:
            indices = [options.current_channel]
        elif not indices and (options.scale_to_pa or self._units[vm.index] in _NO_UNIT):
            indices = [
                index
                for index in others[:_MAX_CHANNELS_JUDGED]
                if (options.scale_to_pa or self._units[index] in _NO_UNIT)
                and not self._is_second_cell(index, vm)
            ]
        if len(indices) > 1:
            raise UnknownCurrentError(
                f"channels {_listed(indices)} could each be it. Choose one with --current-channel"
            )
        if not indices:
            return None
        index = indices[0]
        scale = options.scale_to_pa or pa_per(self._units[index]) or self._guess_pa(index)
        if scale:
            return Choice(index, scale)
        if options.current_channel is not None:
            raise self._error(f"channel {index} has no unit of current. Give --scale-to-pa")
        raise UnknownCurrentError(f"channel {index} may be in nA or in pA. Give --scale-to-pa")

    def traces(self, choice: Choice) -> list[Trace]:
        return [trace.scaled(choice.scale) for trace in self._raw.channels[choice.index].traces]

    def tell_of_guessed_units(self, vm: Choice, current: Choice | None) -> None:
        guesses = []
        if not (self._options.scale_to_mv or mv_per(self._units[vm.index])):
            guesses.append(f"{vm.index} as Vm in {'mV' if vm.scale == 1 else 'V'}")
        if current and not (self._options.scale_to_pa or pa_per(self._units[current.index])):
            guesses.append(f"{current.index} as current in {'pA' if current.scale == 1 else 'A'}")
        if guesses:
            told = " and channel ".join(guesses)
            log.warning("%s gives no units. By the values, read channel %s.", self._path, told)

    def _readings(self, index: int) -> list[Choice]:
        """Each way to read the channel as a voltage."""
        unit = self._units[index]
        if scale := self._options.scale_to_mv or mv_per(unit):
            return [Choice(index, scale)]
        return [Choice(index, 1.0), Choice(index, 1e3)] if unit in _NO_UNIT else []

    def _could_be_vm(self, choice: Choice) -> bool:
        return self._glimpse(choice.index).could_be_vm(choice.scale)

    def _is_second_cell(self, index: int, vm: Choice) -> bool:
        glimpse = self._glimpse(index)
        return glimpse.could_be_vm(vm.scale) and not glimpse.is_square()

    def _guess_pa(self, index: int) -> float | None:
        extent = self._glimpse(index).extent
        if self._units[index] not in _NO_UNIT or _LARGEST_IN_A < extent < _SMALLEST_IN_PA:
            return None
        return 1e12 if extent <= _LARGEST_IN_A else 1.0

    def _is_clamped(self, vm: Choice) -> bool:
        scales = [1.0 if unit in _NO_UNIT else pa_per(unit) for unit in self._units]
        currents = [
            Glimpse(self.traces(Choice(index, scale)))
            for index, scale in enumerate(scales[:_MAX_CHANNELS_JUDGED])
            if scale and index != vm.index and not self._raw.channels[index].from_voltage_clamp
        ]
        if not currents:
            return self._raw.clamp == "voltage" and not Glimpse(self.traces(vm)).has_spikes()
        return is_voltage_clamp(self._raw.clamp, Glimpse(self.traces(vm)), currents)

    def _voltage_clamp(self, index: int | None = None) -> InputError:
        sign = "" if index is None else f" (channel {index} looks like its command)"
        return self._error(
            f"this is a voltage-clamp recording{sign}, and spikes need current clamp. If a channel "
            "does hold Vm, name it with --channel, and add --scale-to-mv if its unit is wrong"
        )

    def _ambiguous(self, indices: list[int]) -> InputError:
        has_sweeps = any(len(c.traces) > 1 or c.findings is not None for c in self._raw.channels)
        other_fix = "" if has_sweeps else ", or give --sweep-columns if they are sweeps"
        return self._error(
            f"channels {_listed(indices)} could each be Vm. Choose one with --channel{other_fix}"
        )

    def _no_vm(self, indices: list[int]) -> InputError:
        for index in indices:
            glimpse, unit = self._glimpse(index), self._units[index]
            scales = [scale for scale in _USUAL_SCALES_TO_MV if glimpse.could_be_vm(scale)]
            if not scales:
                continue
            scale = min(scales, key=lambda scale: abs(scale * glimpse.level + 60))
            if pa_per(unit) and self._raw.clamp != "current":
                cause = f"channel {index} is in {unit}, as in voltage clamp, not current clamp"
            else:
                cause = (
                    f"the units look wrong: channel {index} stays near {glimpse.level:.4g} "
                    f"{unit or '(no unit)'}, which is no membrane potential"
                )
            return self._error(
                f"{cause}. If it is Vm with a wrong unit or gain, give --channel {index} and the "
                f"true factor with --scale-to-mv ({scale:g} would put it near "
                f"{scale * glimpse.level:.0f} mV)"
            )
        return self._error(
            "no channel holds a membrane potential: this may be a stimulus file, or voltage clamp "
            "rather than current clamp. If a channel is Vm, give --channel and --scale-to-mv"
        )

    def _error(self, problem: str) -> InputError:
        channels = listed_channels(self._raw.channels)
        return InputError(f"{self._path}: {problem}. Channels: {channels}.")


def _listed(indices: list[int]) -> str:
    return ", ".join(map(str, indices[:8])) + (", ..." if len(indices) > 8 else "")
