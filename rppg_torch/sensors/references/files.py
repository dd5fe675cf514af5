"""The files of contact sensors: a PPG, an ECG, beat times, intervals or rates."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from rppg_torch._text.tables import Table, numeric_rows, parse_samples, read_text
from rppg_torch._text.times import rising
from rppg_torch.errors import RppgError
from rppg_torch.sensors.references.contact import Reference, beats_reference
from rppg_torch.sensors.references.from_table import table_reference
from rppg_torch.sensors.tables import names, values
from rppg_torch.sensors.tables.clocks import mean_hz
from rppg_torch.sensors.tables.sensor_table import SAME_HZ, Request, SensorTable, lost_warning
from rppg_torch.video.arrays import on_disk

# A stored array's name, and its rate unless it is per frame: MMPD, SCAMPS, COHFACE and any other.
STORED = {"GT_ppg": None, "d_ppg": None, "pulse": 256.0, "ppg": None, "bvp": None}
UBFC_PHYS_HZ = 64.0
MIN_SAMPLES = 2


def _in_lines(table: SensorTable) -> Reference | None:
    """Read a file that has each series along a line, if it is one."""
    path, request, rows = table.path, table.request, table.sheet.table.rows
    if any(table.sheet.names) or request.column:
        return None
    if len(rows := [row for row in rows if any(row[1])]) > 3:
        return None
    series = [[(line, cell) for cell in cells] for line, cells in rows]
    if len(rows) == 1 and "intervals" in names.meaning(path.stem).kinds:
        interval_s = values.intervals_s(parse_samples(path, series[0]))
        found = beats_reference(path, np.nancumsum(interval_s), interval_s, request.band_bpm)
        return found._replace(reading="its line as beat intervals, timed by their sum")
    if len(rows) != 3 or len(series[0]) < 5:
        return None
    ppg, _, time_s = (parse_samples(path, cells) for cells in series)  # as in UBFC-rPPG 2
    if len(ppg) != len(time_s):
        raise RppgError(
            f"{path}, line {rows[2][0]}: {len(time_s)} times for {len(ppg)} samples; copy it again"
        )
    reading = "its first line as a PPG, with a sample for each frame"
    return Reference(path, ppg, np.fmax.accumulate(time_s), per_frame=True, reading=reading)


def _from_dump(path: Path, text: str) -> Reference:
    """Read UBFC-rPPG 1: milliseconds, the rate, SpO2 and the PPG."""
    table = Table(path, [""], numeric_rows(path, text))
    if (columns := len(table.rows[0][1])) != 4:
        raise RppgError(f"{path} has {columns} columns where 4 are expected; copy it again")
    time_s = rising(path, [line for line, _ in table.rows], table.samples(0) / 1000)
    reading = "column 4 as a PPG, timed by column 1 in ms"
    return Reference(path, table.samples(3), time_s, reading=reading)


def _from_pure(path: Path) -> Reference:
    try:
        data = json.loads(read_text(path))
        start = int(data["/Image"][0]["Timestamp"])
        samples = [
            (int(s["Timestamp"]) - start, s["Value"]["waveform"]) for s in data["/FullPackage"]
        ]
        time_ns, ppg = np.array(sorted(samples), float).reshape(-1, 2).T
    except json.JSONDecodeError as error:
        raise RppgError(f"{path}, line {error.lineno}: {error.msg}; copy it again") from error
    except (LookupError, TypeError, ValueError, OverflowError) as error:
        raise RppgError(f"{path} lacks PURE's /Image or /FullPackage; copy it again") from error
    return Reference(path, ppg, time_ns / 1e9, reading="waveform as a PPG, timed by Timestamp")


def _from_arrays(path: Path) -> Reference:
    with ExitStack() as stack:
        arrays = on_disk.open_arrays(path, stack)
        keys = [*arrays] if path.suffix.lower() == ".npy" else [n for n in STORED if n in arrays]
        if not keys:
            raise RppgError(f"{path} has no array named {' or '.join(STORED)}; name the PPG ppg")
        with on_disk.explained(path):
            ppg = np.array(arrays[keys[0]].whole(), float).ravel()
    if (rate_hz := STORED.get(keys[0])) and path.suffix.lower() in (".h5", ".hdf5"):
        reading = f"{keys[0]} as a PPG at {rate_hz:g} Hz"
        return Reference(path, ppg, np.arange(len(ppg)) / rate_hz, reading=reading)
    reading = f"{keys[0]} as a PPG, with a sample for each frame"
    return Reference(path, ppg, None, per_frame=True, reading=reading)


def _at_rate(found: Reference, hz: float | None) -> Reference:
    """Put the PPG of a data set's own format on a given rate."""
    if not hz or found.kind != "ppg":
        return found
    own_hz = hz if found.time_s is None else mean_hz(found.time_s)
    warning = f"{found.path} has {own_hz:.4g} samples a second; the given {hz:g} Hz overrides that"
    return found._replace(
        time_s=np.arange(len(found.values)) / hz,
        per_frame=False,
        reading=f"its PPG, timed by the given {hz:g} Hz",
        warnings=(warning,) if abs(own_hz / hz - 1) >= SAME_HZ else (),
    )


def _from_text(path: Path, request: Request, origin_s: float | None) -> Reference:
    text = read_text(path)
    if path.suffix.lower() == ".xmp" and not request.column:
        return _at_rate(_from_dump(path, text), request.hz)
    table = SensorTable(path, text, request)
    if found := _in_lines(table):
        return _at_rate(found, request.hz)
    if path.name.lower().startswith("bvp_") and table.sheet.names == [""]:
        table.assume_hz(UBFC_PHYS_HZ)
    return table_reference(table, origin_s)


def times_in_file(path: Path) -> np.ndarray:
    """Return the times of a table with a row for each frame."""
    table = SensorTable(path, read_text(path), Request())
    rows, clock = table.sheet.table.rows, table.clock(slow=False)
    if clock is None or len(rows) < 2:
        raise RppgError(f"{path} has no column of times; name it time")
    return clock.time_s[np.isfinite(clock.time_s)]


def read_reference(
    path: Path, rate_hz: float | None = None, frame_times: Path | None = None, **request: Any
) -> Reference:
    """Read any known format.

    Args:
        path: The file.
        rate_hz: Its samples a second.
        frame_times: A table of the video's frames, whose clock the file shares.
        request: The other fields of a `Request`.
    """
    frame_s = None if frame_times is None else times_in_file(frame_times)
    asked = Request(hz=rate_hz, **request)
    if path.suffix.lower() == ".json":
        found = _at_rate(_from_pure(path), rate_hz)
    elif on_disk.is_array_file(path):
        found = _at_rate(_from_arrays(path), rate_hz)
    else:
        found = _from_text(path, asked, None if frame_s is None else frame_s[0])
    if (known := np.isfinite(found.values).sum()) < MIN_SAMPLES:
        raise RppgError(f"{path} has too few samples that are numbers; copy it again")
    return found._replace(
        frame_s=None if frame_s is None else frame_s - frame_s[0],
        band_bpm=asked.band_bpm,
        warnings=(*found.warnings, *lost_warning(path, known, len(found.values), found.kind)),
    )
