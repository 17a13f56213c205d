"""What the frames carry, as docs/serial-protocol.md sets it out."""

import struct
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from bioiface.rig.serial.frames import MAX_PAYLOAD

VERSION = 1


class Type(IntEnum):
    HELLO = 0x01
    ZERO = 0x02
    BRANCH = 0x03
    DATA = 0x04
    START = 0x05
    PING = 0x06
    INFO = 0x81
    ZEROED = 0x82
    SWITCH = 0x83
    SAMPLES = 0x84
    END = 0x85


class Reason(IntEnum):
    DONE = 0
    UNDERFLOW = 1
    OVERFLOW = 2
    WATCHDOG = 3
    CURRENT_LIMIT = 4
    VM_LIMIT = 5
    DAMAGED_FRAME = 6
    REFUSED_FRAME = 7


# Each payload's fixed part. A reply's follows the number of its request.
ZERO = struct.Struct("<7H")
BRANCH = struct.Struct("<3I")
DATA = struct.Struct("<IH")
START = struct.Struct("<3H")
INFO = struct.Struct("<5HI")
ZEROED = struct.Struct("<H")
SWITCH = struct.Struct("<I")
SAMPLES = struct.Struct("<I")
END = struct.Struct("<IH")
CODE = np.dtype("<u2")
CODES_PER_FRAME = (MAX_PAYLOAD - DATA.size) // 2


class Info(NamedTuple):
    version: int
    dac_bits: int
    adc_bits: int
    min_period_us: int
    lanes: int
    lane_samples: int


class Window(NamedTuple):
    """Codes from low to high, both included."""

    low: int
    high: int


NO_CODES = Window(1, 0)
