"""Writers of small recordings in the formats that the readers take.

Each packs bytes by the format's layout and shares no code with its reader. `sweeps` is an array of
sweeps x channels x samples.
"""

import struct
from datetime import UTC, datetime

import numpy as np


def write_abf1(path, sweeps, units=("mV",), rate_hz=1e4, gap_free=False, fields=()):
    """With the long header of version 1.8. `fields` holds more (offset, format, *values)."""
    count, channels, samples = sweeps.shape
    head = bytearray(6144)
    volts_per_unit = [0.02 if unit == "mV" else 0.005 for unit in units]
    common = [
        (0, "4sfhi", b"ABF ", 1.83, 3 if gap_free else 5, sweeps.size),
        (16, "iii", count, 20240229, 3600 * 13 + 5),
        (40, "i", 12),
        (120, "hf", channels, 1e6 / rate_hz / channels),
        (138, "i", 512 if gap_free else channels * samples),
        (244, "ffi", 10, 10, 32768),
        (378, "16h", *range(16)),
        (410, "16h", *range(channels), *[-1] * (16 - channels)),
        (602, "8s" * channels, *(unit.encode().ljust(8) for unit in units)),
        (730, "16f", *[1] * 16),
        (922, f"{channels}f", *volts_per_unit),
        (1050, "16f", *[1] * 16),
    ]
    for offset, code, *values in [*common, *fields]:
        struct.pack_into(f"<{code}", head, offset, *values)
    counts = np.round(sweeps.transpose(0, 2, 1) * volts_per_unit * 3276.8).astype("<i2")
    path.write_bytes(head + counts.tobytes())
    return path


def abf1_waveform(source, epochs=(), unit="pA", holding=0.0):
    """Fields for output 0. An epoch is (type, level, its step, samples, period, width)."""
    fields = [
        (1346, "8s", unit.encode()),
        (1394, "f", holding),
        (2296, "h", 1),
        (2300, "h", source),
    ]
    places = ((2308, "h"), (2348, "f"), (2428, "f"), (2508, "i"), (2136, "i"), (2216, "i"))
    for number, epoch in enumerate(epochs):
        for (offset, code), value in zip(places, epoch, strict=False):
            fields.append((offset + number * struct.calcsize(code), code, value))
    return fields


def atf_text(sweeps, signals=("IN 0",), units=("mV",), rate_hz=1e4):
    count, _, samples = sweeps.shape
    titles = [f'"Trace #{n + 1}{unit and f" ({unit})"}"' for n in range(count) for unit in units]
    columns = np.vstack([np.arange(samples) / rate_hz, *sweeps])
    lines = [
        "ATF\t1.0",
        f"3\t{len(columns)}",
        '"AcquisitionMode=Episodic Stimulation"',
        f'"SweepStartTimesMS={",".join(f"{5000 * n:.3f}" for n in range(count))}"',
        "\t".join(['"Signals="', *[f'"{signal}"' for signal in signals] * count]),
        "\t".join(['"Time (s)"', *titles]),
        *("\t".join(f"{value:.7g}" for value in row) for row in columns.T),
    ]
    return "\n".join(lines) + "\n"


def write_wcp(path, sweeps, units, rate_hz=1e4):
    count, channels, samples = sweeps.shape
    assert 2 * channels * samples % 512 == 0
    keys = {"VER": 9, "RTIME": "29/02/2024 13:00:05", "NC": channels, "NR": count, "NBH": 2}
    keys |= {"NBA": 2, "NBD": 2 * channels * samples // 512, "ADCMAX": 32767, "NP": samples}
    for place, unit in enumerate(units):
        keys |= {f"YN{place}": f"Ch{place}", f"YU{place}": unit, f"YG{place}": "0,01"}
        keys[f"YO{place}"] = place
    data = "".join(f"{key}={value}\r\n" for key, value in keys.items()).encode().ljust(1024, b"\0")
    for sweep in sweeps:
        data += struct.pack("<8s4s11f", b"ACCEPTED", b"TEST", 0, 0, 1 / rate_hz, *[5] * 8)
        data = data.ljust(len(data) + 1024 - 56, b"\0")
        data += np.round(sweep.T * 0.01 * 32767 / 5).astype("<i2").tobytes()
    path.write_bytes(data)
    return path


def write_axograph(path, sweep, titles, rate_hz=1e4):
    """One episode in the AxoGraph X format, whose values are in SI units."""

    def column(kind, title):
        name = title.encode("utf-16-be")
        return struct.pack(">iii", len(sweep[0]), kind, len(name)) + name

    data = b"axgx" + struct.pack(">ii", 3, 1 + len(titles))
    data += column(9, "Time (s)") + struct.pack(">dd", 1 / rate_hz, 1 / rate_hz)
    for title, values in zip(titles, sweep, strict=True):
        data += column(6, title) + values.astype(">f4").tobytes()
    path.write_bytes(data)
    return path


def write_spike2(path, sweep, units, rate_hz=1e4):
    """A version 6 file with one block for each waveform channel."""
    ticks, samples = round(1e6 / rate_hz), len(sweep[0])
    head, blocks = bytearray(2048), b""
    struct.pack_into("<h18xhhhih", head, 0, 6, 1, 1, 0, len(head), len(units))
    struct.pack_into("<d", head, 44, 1e-6)
    for place, (unit, values) in enumerate(zip(units, sweep, strict=True)):
        at, first = 512 + 140 * place, len(head) + len(blocks)
        struct.pack_into("<hiiih", head, at, 0, -1, first, first, 1)
        struct.pack_into(
            "<iih10pfBxff6ph", head, at + 98, 0, ticks, place, b"In", rate_hz, 1, 100, 0,
            unit.encode(), 1,
        )  # fmt: skip
        blocks += struct.pack("<iiiihh", -1, -1, 0, ticks * (samples - 1), place + 1, samples)
        blocks += np.round(values * 6553.6 / 100).astype("<i2").tobytes()
    path.write_bytes(head + blocks)
    return path


def igor_wave(values, name, unit, step, time_unit):
    """A version 5 binary wave. The rows of a 2-D `values` become its columns."""
    head = bytearray(384)
    struct.pack_into("<hhi", head, 0, 5, 0, 320 + 4 * values.size)
    struct.pack_into("<ih", head, 64 + 12, values.size, 2)
    struct.pack_into("<32s", head, 64 + 28, name.encode())
    struct.pack_into(f"<{values.ndim}i", head, 64 + 68, *values.shape[::-1])
    struct.pack_into("<4d", head, 64 + 84, step, 1, 1, 1)
    struct.pack_into("<4s4s", head, 64 + 148, unit.encode(), time_unit.encode())
    struct.pack_into("<H", head, 2, -sum(struct.unpack("<192h", head)) % 65536)
    return bytes(head) + values.astype("<f4").tobytes()


def igor_experiment(waves):
    return b"".join(struct.pack("<Hhi", 3, 5, len(wave)) + wave for wave in waves)


def write_nwb(path, sweeps, table=True, numbered=True, electrodes=1, clamp="CurrentClamp"):
    """Channel 0 is Vm in mV and channel 1 the current in pA. Needs pynwb."""
    import pynwb

    file = pynwb.NWBFile("test", "test", datetime(2024, 2, 29, 13, 0, 5, tzinfo=UTC))
    device = file.create_device(name="amplifier")
    for cell in range(electrodes):
        electrode = file.create_icephys_electrode(name=f"e{cell}", description="", device=device)
        for number, (vm_mv, current_pa) in enumerate(sweeps):
            common = {"electrode": electrode, "gain": 1.0, "rate": 1e4}
            common |= {"starting_time": 5.0 * number}
            common |= {"sweep_number": np.uint32(number)} if numbered else {}
            response = getattr(pynwb.icephys, f"{clamp}Series")(
                name=f"vm{cell}_{number}", data=vm_mv + 50, conversion=1e-3, offset=-0.05, **common
            )
            stimulus = getattr(pynwb.icephys, f"{clamp}StimulusSeries")(
                name=f"sent{cell}_{number}", data=current_pa * 1e-12, **common
            )
            if table:
                file.add_intracellular_recording(
                    electrode=electrode, stimulus=stimulus, response=response
                )
            else:
                file.add_acquisition(response)
                file.add_stimulus(stimulus)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path
