"""Turns NI's error codes into what happened and what to do."""

import contextlib
from collections.abc import Iterator

import nidaqmx.errors
from nidaqmx.error_codes import DAQmxErrors as Code

from bioiface.base.errors import RigError, SweepLostError


class BusyError(RigError):
    """Another program holds the board."""


class LateError(SweepLostError):
    """The PC did not keep up with the output. The samples before that point are sound."""


_EXPLANATIONS: list[tuple[set[Code], type[RigError], str]] = [
    (
        {
            Code.GEN_STOPPED_TO_PREVENT_REGEN_OF_OLD_SAMPLES,
            Code.GEN_STOPPED_TO_PREVENT_INTERMEDIATE_BUFFER_REGEN_OF_OLD_SAMPLES,
        },
        LateError,
        "the output of {board} ran out of samples (underflow), because the PC was late. Close "
        "other programs, or raise lead_ms under [loop] for a controller, or queue_ms and "
        "short_queue_ms under [board] for a chain.",
    ),
    (
        {Code.OUTPUT_FIFO_UNDERFLOW, Code.OUTPUT_FIFO_UNDERFLOW_2, Code.DAC_UNDERFLOW},
        LateError,
        "the output of {board} ran out of samples (underflow). Close other programs, give a USB "
        "board a port with no hub, or lower rate_hz.",
    ),
    (
        {Code.RUNTIME_ABORTED_ROUTING, Code.RUNTIME_ABORTING_ROUTING},
        LateError,
        "the sweep on {board} was aborted: the board was unplugged or reset, or this program "
        "stalled and the guard stopped it. Check the cable, and close other programs.",
    ),
    (
        {
            Code.SAMPLES_NO_LONGER_AVAILABLE,
            Code.INPUT_FIFO_OVERFLOW,
            Code.INPUT_FIFO_OVERFLOW_2,
            Code.ACQ_STOPPED_TO_PREVENT_INTERMEDIATE_BUFFER_OVERFLOW,
            Code.ACQ_STOPPED_DRIVER_CANT_XFER_DATA_FAST_ENOUGH,
        },
        SweepLostError,
        "{board} lost samples of Vm (overflow). Close other programs, give a USB board a port "
        "with no hub, or lower rate_hz.",
    ),
    (
        {
            Code.SAMPLES_NOT_YET_AVAILABLE,
            Code.SAMPLES_CAN_NOT_YET_BE_WRITTEN,
            Code.WAIT_UNTIL_DONE_DOES_NOT_INDICATE_DONE,
        },
        SweepLostError,
        "{board} stopped answering in the middle of a sweep. Check its cable and its power.",
    ),
    (
        {Code.PAL_RESOURCE_RESERVED},
        BusyError,
        "{board} is in use by another program. Close it (and any NI MAX test panel), then try "
        "again.",
    ),
    (
        {
            Code.INVALID_DEVICE_ID,
            Code.DEV_CANNOT_BE_ACCESSED,
            Code.DEV_ABSENT_OR_UNAVAILABLE,
            Code.DRIVER_DEVICE_GUID_NOT_FOUND_ROUTING,
            Code.DEVICE_NAME_NOT_FOUND_ROUTING,
            Code.PAL_TRANSFER_ABORTED,
            Code.PAL_USB_TRANSACTION_ERROR,
        },
        RigError,
        "{board} cannot be reached. Check that it is plugged in and powered, and that name under "
        "[board] is the one that NI MAX shows.",
    ),
    (
        {Code.ROUTE_NOT_SUPPORTED_BY_HW_ROUTING, Code.INVALID_ROUTING_SOURCE_TERMINAL_NAME_ROUTING},
        RigError,
        "{board} cannot route a clock or a trigger that it needs. Check start_ttl_pin and "
        "trial_ttl_counter under [board], and that docs/ni.md lists the board.",
    ),
    (
        {Code.PHYSICAL_CHAN_DOES_NOT_EXIST},
        RigError,
        "{board} lacks a channel that the rig file names. Check the channels under [board].",
    ),
]


@contextlib.contextmanager
def explained(name: str) -> Iterator[None]:
    board = f"NI board {name}"
    try:
        yield
    except nidaqmx.errors.DaqError as error:
        for codes, kind, text in _EXPLANATIONS:
            if error.error_type in codes:
                raise kind(f"{text.format(board=board)} (NI error {error.error_code})") from error
        raise RigError(
            f"{board} refused a request. Check rate_hz, and the channels, ranges and terminals "
            f"under [board], against the board's specifications. NI-DAQmx says: {error}"
        ) from error
    except (nidaqmx.errors.DaqNotFoundError, nidaqmx.errors.DaqNotSupportedError) as error:
        raise RigError(
            "NI's driver, NI-DAQmx, is not installed on this PC. Install it (Windows or Linux) "
            "with: python -m nidaqmx installdriver. To try bioiface without a board, use the rig "
            "ni-emulated."
        ) from error
    except nidaqmx.errors.DaqFunctionNotSupportedError as error:
        raise RigError(f"NI's driver, NI-DAQmx, is too old. Update it. {error}") from error
    except nidaqmx.errors.RpcError as error:
        raise RigError(f"the server of {board} has stopped ({error}). Run again.") from error
