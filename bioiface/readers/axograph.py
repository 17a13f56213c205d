"""AxoGraph files, through neo: a column of time, then a column for each episode of each signal."""

import logging
from pathlib import Path
from typing import Any

from bioiface.readers.options import ReadOptions
from bioiface.readers.raw import Channel, RawRecording, Reader, Trace, require_few_sweeps, tidy_rate


class AxographReader(Reader):
    name, marks, suffixes = "axograph", (b"axgx", b"AxGr"), (".axgd", ".axgx")

    def read(self, path: Path, options: ReadOptions) -> RawRecording:
        from neo.rawio import AxographRawIO

        # neo finds episodes only if the display's settings, which follow the samples, are regular.
        source = AxographRawIO(str(path), force_single_segment=True)
        # Files that other programs write have no such settings, which is no damage.
        source.logger.setLevel(logging.ERROR)
        source.parse_header()
        rows, columns = source.header["signal_channels"], source._raw_signals[0]
        require_few_sweeps(path, len(rows))
        titles = [(str(row["name"]), str(row["units"])) for row in rows]
        # Only the first episode's columns need have titles.
        titled = next((place for place, title in enumerate(titles) if not any(title)), len(titles))
        if titled and not any(map(any, titles[titled:])):
            titles = [titles[place % titled] for place in range(len(titles))]
        headers = source.info.get("trace_header_info_list", {}).values()
        groups = {each["y_index"] - 1: each["group_id_for_this_trace"] for each in headers}
        # In a continuous recording, two signals of one title are told apart by their groups.
        is_continuous = source.info.get("n_episodes") == 1
        signals: dict[tuple[str, str, Any], list[Trace]] = {}
        for place, (title, row, values) in enumerate(zip(titles, rows, columns, strict=True)):
            signal = signals.setdefault((*title, groups.get(place) if is_continuous else None), [])
            signal.append(_trace(values, row))
        channels = [Channel(name, unit, traces) for (name, unit, _), traces in signals.items()]
        return RawRecording(
            channels, started_at=source.raw_annotations["blocks"][0]["rec_datetime"]
        )


def _trace(values: Any, row: Any) -> Trace:
    gain, offset, rate_hz = float(row["gain"]), float(row["offset"]), float(row["sampling_rate"])
    return Trace(
        len(values), tidy_rate(rate_hz), lambda a, b: gain * values[a:b].astype(float) + offset
    )
