"""Measures a board's [calibration] with a voltmeter: python -m bioiface.rig.serial.calibrate."""

import argparse
import contextlib
import sys
from collections.abc import Callable

import numpy as np

from bioiface.base.arrays import Floats, Ints
from bioiface.base.errors import BioifaceError, InputError
from bioiface.rig.adapter import Stimulus
from bioiface.rig.amplifiers.amplifier import Amplifier
from bioiface.rig.limits import Limits, VmLimitError
from bioiface.rig.open_rig import open_rig
from bioiface.rig.serial.adapter import greet
from bioiface.rig.serial.converters import Calibration
from bioiface.rig.serial.link import Link
from bioiface.rig.serial.settings import SerialSettings

_HOLD_S = 5.0
_MV_PER_ADC_CODE = 0.1
_LEAST_SWING_V, _LEAST_SWING_CODES = 0.05, 20
# Of the swing: far more than a voltmeter's error, and far less than a mistyped digit.
_MOST_BEND = 0.01


def calibrate(port: str, ask: Callable[[str], str]) -> Calibration:
    """Hold three DAC codes in turn, and fit lines through the volts and the ADC's codes."""
    warning = (
        "Unplug the board from the amplifier. Join its command output to its Vm input, and put a "
        "voltmeter across them. Type yes when the amplifier is unplugged: "
    )
    if ask(warning).strip().lower() != "yes":
        raise InputError("nothing was played. Unplug the amplifier, run this again and type yes.")
    with contextlib.closing(Link(port)) as link:
        middle = 1 << (greet(link).dac_bits - 1)
    steps = np.array([-1, 0, 1]) * (middle // 2)
    volts, adc_codes = [], []
    with open_rig(_raw_settings(port, middle, reach=middle / 2)) as rig:
        samples = round(_HOLD_S * rig.rate_hz)
        for step in steps:
            ask(f"Press Enter, then read the meter during the next {_HOLD_S:g} s. ")
            try:
                sweep = rig.play(Stimulus(np.append(np.full(samples, float(step)), 0.0))).sweep
            except VmLimitError:
                raise InputError(
                    "the Vm input is at the end of its range. Check the wire and the circuit's "
                    "power, and that the input's range covers half of the output's."
                ) from None
            adc_codes.append(sweep.vm_mv[samples // 2 :].mean() / _MV_PER_ADC_CODE)
            volts.append(_ask_volts(ask))
    if np.ptp(volts) < _LEAST_SWING_V or np.ptp(adc_codes) < _LEAST_SWING_CODES:
        raise InputError("the meter or the Vm input did not follow the output. Check the wires.")
    dac_v_per_code, dac_zero = _fit(middle + steps, volts)
    adc_v_per_code, adc_zero = _fit(np.array(adc_codes), volts)
    if not 0 < round(dac_zero) < 2 * middle - 1 or max(np.abs(volts)) > 15:
        raise InputError("by these readings the output cannot reach 0 V. Give volts, with signs.")
    calibration = Calibration(
        dac_zero_code=round(dac_zero),
        dac_v_per_code=float(f"{dac_v_per_code:.6g}"),
        adc_zero_code=round(adc_zero, 1),
        adc_v_per_code=float(f"{adc_v_per_code:.6g}"),
    )
    # Opening the rig leaves the board at its true zero, and stores that.
    with open_rig(_raw_settings(port, calibration.dac_zero_code, reach=0.5)):
        return calibration


def _raw_settings(port: str, zero_code: int, reach: float) -> SerialSettings:
    """A rig on which 1 pA is one DAC code."""
    return SerialSettings(
        kind="serial",
        port=port,
        limits=Limits(max_current_pa=reach, max_vm_mv=10_000),
        amplifier=Amplifier(command_pa_per_v=1, vm_output_mv_per_mv=1),
        calibration=Calibration(
            dac_zero_code=zero_code,
            dac_v_per_code=1,
            adc_zero_code=0,
            adc_v_per_code=_MV_PER_ADC_CODE / 1000,
        ),
    )


def _ask_volts(ask: Callable[[str], str]) -> float:
    while True:
        with contextlib.suppress(ValueError):
            volts = float(ask("Volts on the meter, as in -1.523: ").replace(",", "."))
            if np.isfinite(volts):
                return volts


def _fit(codes: Floats | Ints, volts: list[float]) -> tuple[float, float]:
    """The volts for each code, and the code of 0 V."""
    slope, offset = np.polyfit(codes, volts, 1)
    if np.abs(slope * codes + offset - volts).max() > _MOST_BEND * np.ptp(volts):
        raise InputError(
            "the three readings are not on a line. Check their signs, and that the circuit does "
            "not clip, and run this again."
        )
    return float(slope), float(-offset / slope)


def main() -> None:
    parser = argparse.ArgumentParser("python -m bioiface.rig.serial.calibrate")
    parser.add_argument("port", help="the board's port, such as COM5")
    try:
        calibration = calibrate(parser.parse_args().port, input)
    except BioifaceError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except (KeyboardInterrupt, EOFError):
        sys.exit(130)
    print("Put this in the rig file:\n\n[calibration]")
    for key, value in calibration.model_dump().items():
        print(f"{key} = {value}")


if __name__ == "__main__":
    main()
