"""From a sensor's table to a reference, on the video's clock."""

from contextlib import suppress

import numpy as np

from rppg_torch._text.times import EPOCH_S, dated_unit
from rppg_torch.errors import RppgError
from rppg_torch.sensors.references.contact import Reference, beats_reference
from rppg_torch.sensors.tables import clocks, names, values
from rppg_torch.sensors.tables.clocks import Stamps
from rppg_torch.sensors.tables.columns import WORDS, Signal, choose_signal
from rppg_torch.sensors.tables.sensor_table import SensorTable

# A clock that starts later than this is taken to start with the video.
LATEST_SAMPLE_S, LATEST_BEAT_S = 1.0, 60.0
SAME_STEP = 0.01
NAME_THEM = "name the PPG's ppg, or give ecg, beat_s, rr_ms or bpm"


def _started(
    table: SensorTable, time_s: np.ndarray, latest_s: float, origin_s: float | None
) -> np.ndarray:
    """Count the times from the video's first frame, which is at `origin_s` if that is known."""
    first_s, start_s = next(iter(time_s[np.isfinite(time_s)]), 0), table.sheet.start_s
    if start_s is not None and first_s < EPOCH_S[0]:
        time_s, first_s = time_s + start_s, first_s + start_s
    if origin_s is not None and (start_s is None or origin_s > EPOCH_S[0]):
        return time_s - origin_s
    return time_s - (first_s * (first_s >= latest_s) if start_s is None else start_s)


def _beat_times(table: SensorTable, signal: Signal) -> Stamps:
    sheet, hz = table.sheet, table.request.hz or table.sheet.stated_hz
    if signal.is_marks():
        if (clock := table.clock(slow=False)) is None:
            raise RppgError(
                f"{table.path} marks beats in rows with no times; give its reference_hz"
            )
        return clock._replace(time_s=clock.time_s[signal.values > 0])
    found, name = clocks.read_stamps(sheet, signal.column, slow=True), sheet.names[signal.column]
    known = signal.values[np.isfinite(signal.values)]
    if names.time_unit(name) or dated_unit(known) or not len(known) or (known % 1).any():
        table.keep_own_times()
        return found
    if hz:
        return Stamps(signal.values / hz, f"sample numbers at {hz:g} Hz")
    doubt = f"{table.path}: {sheet.label(signal.column)} may be sample numbers or milliseconds"
    remedy = "give their rate as reference_hz in a pairing list, which is 1000 for milliseconds"
    if names.may_count_samples(name) or not values.are_intervals(
        np.diff(found.time_s), table.request.band_bpm
    ):
        raise RppgError(f"{doubt}; {remedy}")
    table.warnings.append(f"{doubt}, and is read as the latter; {remedy}")
    return found


def _from_beats(
    table: SensorTable, signal: Signal, origin_s: float | None
) -> tuple[Reference, str]:
    stamps = _beat_times(table, signal)
    beat_s = _started(table, stamps.time_s, LATEST_BEAT_S, origin_s)
    beat_s = beat_s[np.isfinite(beat_s)]
    found = beats_reference(table.path, beat_s[1:], np.diff(beat_s), table.request.band_bpm)
    return found, stamps.source


def _unnamed_ends(table: SensorTable, column: int, interval_s: np.ndarray) -> Stamps | None:
    """Return the first column as times, whatever its name, if it steps by the intervals."""
    if column and len(interval_s) > 2:
        with suppress(RppgError):
            found = clocks.read_stamps(table.sheet, 0, slow=True)
            if np.mean(np.abs(np.diff(found.time_s) / interval_s[1:] - 1) < SAME_STEP) > 1 / 2:
                return found
    return None


def _from_intervals(
    table: SensorTable, signal: Signal, origin_s: float | None
) -> tuple[Reference, str]:
    interval_s = values.intervals_s(signal.values)
    lengths_s = np.nan_to_num(interval_s, nan=np.nanmedian(interval_s))
    stamps = clocks.best_stamps(
        table.sheet, table.time_columns, slow=True, interval_s=np.nan_to_num(interval_s)
    )
    stamps = stamps or _unnamed_ends(table, signal.column, interval_s)
    if table.request.hz:
        table.warnings.append(
            f"{table.path} holds intervals, so the given {table.request.hz:g} Hz is not used"
        )
    if stamps is None:
        end_s, source = lengths_s.cumsum(), "their sum"
    else:
        # A device may repeat the last interval, or a marker, in the rows between two beats.
        is_new = np.isfinite(interval_s)
        if lengths_s[is_new].sum() > 2 * (stamps.span_s + np.nanmax(interval_s)):
            is_new &= np.diff(interval_s, prepend=0) != 0
        stamps = stamps._replace(time_s=np.where(is_new, stamps.time_s, np.nan))
        end_s, source, _ = clocks.unpacked(stamps, lengths_s)
        lead_s = lengths_s[is_new.argmax()]  # the first interval began before its stamp
        end_s = _started(table, end_s - lead_s, LATEST_BEAT_S, origin_s) + lead_s
    return beats_reference(table.path, end_s, interval_s, table.request.band_bpm), source


def _from_samples(
    table: SensorTable, signal: Signal, origin_s: float | None
) -> tuple[Reference, str]:
    slow, found = signal.kind == "rate", signal.values
    if slow:
        found = np.where(values.in_band(found, table.request.band_bpm), found, np.nan)
    if (clock := table.clock(slow=slow)) is None:
        return Reference(table.path, found, None, True, signal.kind), "a row for each frame"
    time_s = clock.time_s
    if table.time_columns or table.sheet.start_s is not None:
        time_s = _started(table, time_s, LATEST_BEAT_S if slow else LATEST_SAMPLE_S, origin_s)
    return Reference(table.path, found, time_s, False, signal.kind), clock.source


def table_reference(table: SensorTable, origin_s: float | None) -> Reference:
    signal = choose_signal(table, NAME_THEM)
    read = {"beats": _from_beats, "intervals": _from_intervals}.get(signal.kind, _from_samples)
    found, clock = read(table, signal, origin_s)
    reading = f"{table.sheet.label(signal.column)} as {WORDS[signal.kind]}, timed by {clock}"
    return found._replace(reading=reading, warnings=tuple(table.warnings))
