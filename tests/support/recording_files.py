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


def write_wcp(path, sweeps, units, rate_hz=1e4, volts=None, order=None, **more):
    """`volts` is each record's range, and `order` each channel's place in a frame."""
    count, channels, samples = sweeps.shape
    assert 2 * channels * samples % 512 == 0
    size, order = 1024 * ((channels + 7) // 8), order or range(channels)
    keys = {"VER": 9, "RTIME": "29/02/2024 13:00:05", "NC": channels, "NR": count, "NBH": size}
    keys |= {"NBA": size // 512, "NBD": 2 * channels * samples // 512, "ADCMAX": 32767}
    for place, unit in enumerate(units):
        keys |= {f"YN{place}": f"Ch{place}", f"YU{place}": unit, f"YG{place}": "0,01"}
        keys[f"YO{place}"] = order[place]
    lines = [f"{key}={value}\r\n" for key, value in (keys | more).items() if value is not None]
    data = "".join(lines).encode("cp1252").ljust(size, b"\0")
    for number, sweep in enumerate(sweeps):
        own = volts[number] if volts else 5
        values = [0, 2 * number, 1 / rate_hz, *[own] * channels]
        data += struct.pack(f"<8s4s{len(values)}f", b"ACCEPTED", b"TEST", *values).ljust(
            size, b"\0"
        )
        data += np.round(sweep[np.argsort(order)].T * 0.01 * 32768 / own).astype("<i2").tobytes()
    path.write_bytes(data)
    return path


def write_edr(path, sweep, units, rate_hz=1e4):
    keys = {"VER": 6.4, "NC": len(units), "NP": sweep.size, "NBH": 2048, "AD": 5, "ADCMAX": 32767}
    keys["DT"] = 1 / rate_hz
    for place, unit in enumerate(units):
        own = {"YN": "In", "YU": unit, "YCF": 0.005, "YAG": 2, "YZ": 100, "YO": place}
        keys |= {f"{key}{place}": value for key, value in own.items()}
    head = "".join(f"{key}={value}\r\n" for key, value in keys.items()).encode().ljust(2048, b"\0")
    path.write_bytes(head + np.round(sweep.T * 0.01 * 32768 / 5 + 100).astype("<i2").tobytes())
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


def write_spike2(path, channels, units, rate_hz=1e4):
    """A version 6 file. A channel is its samples, or its stretches by their start in s."""
    head, blocks = bytearray(2048), b""
    struct.pack_into("<h18xhhhih", head, 0, 6, 1, 1, 0, len(head), len(units))
    struct.pack_into("<d", head, 44, 1e-6)
    rates_hz = np.broadcast_to(rate_hz, len(units))
    for place, (unit, own, own_hz) in enumerate(zip(units, channels, rates_hz, strict=True)):
        ticks = round(1e6 / own_hz)
        # Channels are sampled in turn.
        parts = [
            (round(1e6 * start_s) + 10 * place + ticks * first, values[first : first + 1000])
            for start_s, values in (own if isinstance(own, dict) else {0: own}).items()
            for first in range(0, len(values), 1000)
        ]
        at = 512 + 140 * place
        struct.pack_into("<hiiih", head, at, 0, -1, len(head) + len(blocks), 0, len(parts))
        struct.pack_into(
            "<iih10pfBxff6ph", head, at + 98, 0, ticks, place, b"In", own_hz, 1, 100, 0,
            unit.encode(), 1,
        )  # fmt: skip
        for number, (start, values) in enumerate(parts, 1):
            after = len(head) + len(blocks) + 20 + 2 * len(values) if number < len(parts) else -1
            end = start + ticks * (len(values) - 1)
            blocks += struct.pack("<iiiihh", -1, after, start, end, place + 1, len(values))
            blocks += np.round(values * 6553.6 / 100).astype("<i2").tobytes()
    path.write_bytes(head + blocks)
    return path


def _record(order, size, *fields):
    data = bytearray(size)
    for offset, code, *values in fields:
        struct.pack_into(order + code, data, offset, *values)
    return bytes(data)


def _tree(order, sizes, root):
    """A node is its fields and its children."""

    def packed(level, fields, children):
        own = _record(order, sizes[level], *fields) + struct.pack(f"{order}i", len(children))
        return own + b"".join(packed(level + 1, *child) for child in children)

    head = struct.pack(f"{order}I{1 + len(sizes)}i", 0x54726565, len(sizes), *sizes)
    return head + packed(0, *root)


def write_patchmaster(path, groups, segments=(), order="<", wide=False, block=0):
    """`groups` holds series as (name, mode, units, sweeps); a segment is (kind, nA, step, s).

    `block` is the bytes in each block of interleaved samples.
    """
    code, shift, data = ("qq", 8, bytearray(352)) if wide else ("ii", 0, bytearray(256))

    def trace(mode, unit, values):
        gain = 1e-5 if unit == "V" else 1e-14
        counts = np.round(values * (1e-3 if unit == "V" else 1e-12) / gain).astype(f"{order}i2")
        fields = [(4, "32s", f"{unit}-mon".encode()), (40, code, len(data), len(values))]
        fields += [(64 + shift, "H2xBxBxd", order == "<", mode, 0, gain)]
        fields += [(96 + shift, "8sd8x8s", unit.encode(), 1e-4, b"s")]
        raw, size = counts.tobytes(), block or counts.nbytes
        for first in range(0, len(raw), size):
            data.extend(raw[first : first + size] + b"\x7f" * block)
        return [*fields, (292 + shift, code, block, 2 * block)], []

    def series(name, mode, units, sweeps):
        return [(4, "32s", name.encode())], [
            (
                [(40, "iid", 1, number, 5.0 * number)],
                [trace(mode, *own) for own in zip(units, sweep, strict=True)],
            )
            for number, sweep in enumerate(sweeps, 1)
        ]

    root = [], [([], [series(*each) for each in group]) for group in groups]
    parts = {b".pul": _tree(order, [640, 144, 1728, 352, 528], root)}
    drawn = [
        ([(4, "4B", kind, 1, 0, 0), (8, "didd", level, 0, 1, step), (36, "didd", s, 0, 1, 0)], [])
        for kind, level, step, s in segments
    ]
    output = [(40, "8sd", b"A", -0.02), (76, "H", 3)], drawn
    parts[b".pgf"] = _tree(order, [1144, 248, 400, 80], ([], [([], [output])]))
    struct.pack_into(f"{order}8s44x?3xi", data, 0, b"DAT2", order == "<", 2000 if wide else 1000)
    for place, (name, part) in enumerate(parts.items()):
        struct.pack_into(
            f"{order}{code}8s", data, 64 + (16 + shift) * place, len(data), len(part), name
        )
        data += part
    path.write_bytes(data)
    return path


def patchmaster_text(series):
    """`series` maps (group, series) to sweeps of Vm in mV and current in pA."""
    lines = []
    for (group, number), sweeps in series.items():
        lines.append(f"Series_{group}_{number}")
        for sweep, (vm_mv, current_pa) in enumerate(sweeps, 1):
            lines.append(
                f'Sweep_{group}_{number}_{sweep},  5.02E+04, 13:56:54.747, 2020/02/26, "A"'
            )
            lines.append('"Index", "Time[s]"  , "I-mon[A]"  , "Time[s]"  , "V-mon[V]"  ')
            for row, (mv, pa) in enumerate(zip(vm_mv, current_pa, strict=True)):
                values = (row / 1e4, pa / 1e12, row / 1e4, mv / 1e3)
                lines.append(f"{row:7}," + ",".join(f"{value:17.9E}" for value in values))
            lines.append("")
    return "\n".join(lines) + "\n"


def write_nwb1(path, sweeps, stored=(1, 1), conversions=(1, 1), names=("Sweep_{}", "Sweep_{}")):
    """Values are in SI units times `stored`. The first sweep is one more, in voltage clamp."""
    import h5py

    with h5py.File(path, "w") as file:
        file["nwb_version"], file["session_start_time"] = "NWB-1.0.5", "Thu Feb 29 13:00:05 2024"
        for number, sweep in enumerate([sweeps[0], *sweeps]):
            mode, units = (
                ("Current", ("Volts", "Amps")) if number else ("Voltage", ("Amps", "Volts"))
            )
            for side, folder in enumerate(("acquisition/timeseries", "stimulus/presentation")):
                group = file.create_group(f"{folder}/{names[side].format(number)}")
                kind = f"{mode}Clamp{'Stimulus' if side else ''}Series"
                group.attrs["ancestry"] = np.array(["TimeSeries", "PatchClampSeries", kind], "S")
                group["data"] = (sweep[side] * (1e-3, 1e-12)[side] * stored[side]).astype("f4")
                group["data"].attrs.update(unit=units[side], conversion=conversions[side])
                group["starting_time"], group["electrode_name"] = 5.0 * number, "Electrode 1"
                group["starting_time"].attrs["rate"] = 1e4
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
