"""The boards that can be emulated. Where no source tells, each takes the unkind case."""

from dataclasses import dataclass

FIFO_SAMPLES = 8191


@dataclass(frozen=True)
class Profile:
    product: str
    timebase_hz: float
    channels: dict[str, int]
    output_ranges_v: tuple[float, ...]
    input_ranges_v: tuple[float, ...]
    most_input_hz: float  # over all inputs, which share one converter
    # Whether the inputs can run on ao/SampleClock.
    routes_output_clock: bool
    # The least that the output's FIFO can be set to. With None, nothing queued can be overwritten.
    least_fifo: int | None
    # Recorded samples reach the PC in blocks of this length.
    delivery_s: float

    def coerced_rate_hz(self, rate_hz: float) -> float:
        return self.timebase_hz / round(self.timebase_hz / rate_hz)


_X_INPUT_RANGES_V = (0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0)
_FEWER_INPUT_RANGES_V = (0.2, 1.0, 5.0, 10.0)
# psiexperiment overwrites the queue of a PCIe X Series card and sets its FIFO, to 100 at the least.
# Hertzforge's USB device refused every overwrite, and is read in blocks of 10 ms or more.
PROFILES = {
    "pcie-6363": Profile(
        product="PCIe-6363",
        timebase_hz=100e6,
        channels={"ao": 4, "ai": 32, "ctr": 4},
        output_ranges_v=(5.0, 10.0),
        input_ranges_v=_X_INPUT_RANGES_V,
        most_input_hz=1e6,
        routes_output_clock=True,
        least_fifo=100,
        delivery_s=0.0,
    ),
    "usb-6343": Profile(
        product="USB-6343",
        timebase_hz=100e6,
        channels={"ao": 4, "ai": 32, "ctr": 4},
        output_ranges_v=(10.0,),
        input_ranges_v=_FEWER_INPUT_RANGES_V,
        most_input_hz=500e3,
        routes_output_clock=True,
        least_fifo=None,
        delivery_s=0.01,
    ),
    # Its manual lists no ao/SampleClock among the sources of the input's clock.
    "usb-6211": Profile(
        product="USB-6211",
        timebase_hz=20e6,
        channels={"ao": 2, "ai": 16, "ctr": 2},
        output_ranges_v=(10.0,),
        input_ranges_v=_FEWER_INPUT_RANGES_V,
        most_input_hz=250e3,
        routes_output_clock=False,
        least_fifo=None,
        delivery_s=0.01,
    ),
}
