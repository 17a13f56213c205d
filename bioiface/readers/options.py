"""What a user can say about a recording when the file does not settle it."""

import math
from dataclasses import dataclass

from bioiface.base.errors import InputError
from bioiface.base.inputs import checked

RATE_RANGE_HZ = (100.0, 10e6)


@checked
@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a recording, where its file does not say. These are the flags of `spikes`.

    Parameters
    ----------
    channel, current_channel : int, optional
        Of Vm and of the current. They count from 0, and a text file's time column is not one.
    scale_to_mv, scale_to_pa : float, optional
        Multiplies the values as the file gives them, whatever unit it claims.
    rate_hz : float, optional
        For a file with no times.
    sweep_columns : bool
        Whether each column of a text file is a sweep.
    series : str, optional
        Which series to read, where a file holds several.

    Examples
    --------
    >>> options = bioiface.ReadOptions(channel=2, current_channel=3)
    """

    channel: int | None = None
    current_channel: int | None = None
    scale_to_mv: float | None = None
    scale_to_pa: float | None = None
    rate_hz: float | None = None
    sweep_columns: bool = False
    series: str | None = None

    def __post_init__(self) -> None:
        for flag, scale in (("mv", self.scale_to_mv), ("pa", self.scale_to_pa)):
            if scale is not None and not (math.isfinite(scale) and scale):
                raise InputError(f"--scale-to-{flag} is {scale}. Give a number other than 0.")
        low_hz, high_hz = RATE_RANGE_HZ
        if self.rate_hz is not None and not low_hz <= self.rate_hz <= high_hz:
            raise InputError(
                f"--rate-hz is {self.rate_hz:g}. Give the samples per second, "
                f"from {low_hz:,.0f} to {high_hz:,.0f}."
            )
        if self.channel is not None and self.channel == self.current_channel:
            raise InputError("--channel and --current-channel are the same. Give each its own.")
