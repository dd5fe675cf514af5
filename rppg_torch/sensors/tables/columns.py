"""Choosing a table's column, and telling its kind by its name and its values together."""

from collections.abc import Iterator
from typing import NamedTuple, get_args

import numpy as np

from rppg_torch._text.times import is_written
from rppg_torch.errors import RppgError
from rppg_torch.sensors.tables import clocks, names, values
from rppg_torch.sensors.tables.names import ANYTHING, VAGUE, Kind, Meaning
from rppg_torch.sensors.tables.sensor_table import SensorTable
from rppg_torch.sensors.tables.sheets import holds_values

KINDS: tuple[Kind, ...] = get_args(Kind)  # of a table that has several, the first is taken
WORDS = {
    "ppg": "a PPG",
    "beats": "beat times",
    "ecg": "an ECG",
    "intervals": "beat intervals",
    "rate": "heart rates",
}
LEAST_BEATS = 5
CHOOSE = "choose one with --column, or column in a pairing list"


class Signal(NamedTuple):
    kind: Kind
    column: int
    values: np.ndarray
    rank: int  # of its name

    @property
    def order(self) -> tuple[int, ...]:
        return self.rank == VAGUE, KINDS.index(self.kind), self.rank

    def is_marks(self) -> bool:
        """Say whether it is 1 in the rows that have a beat, and 0 or nothing in the others."""
        return set(self.values[np.isfinite(self.values)]) - {0} == {1}


def _hinted(table: SensorTable, found: np.ndarray) -> Meaning:
    """Return what a column with no telling name may be, by its file's name and its preamble."""
    if len(found) >= LEAST_BEATS and (np.diff(found) > 0).all():  # as no PPG does
        return Meaning(("beats",))
    of_file, *of_lines = map(names.meaning, (table.path.stem, *table.sheet.above.split("\n")))
    if of_file.kinds[:1] in (("intervals",), ("rate",)):
        return Meaning((of_file.kinds[0], "ppg"))
    kinds = {hint.kinds[0] for hint in (of_file, *of_lines) if hint.rank < VAGUE and hint.kinds}
    is_ecg = "ecg" in kinds and "ppg" not in kinds and values.has_spikes(found)
    return Meaning(("ecg",)) if is_ecg else ANYTHING


def _candidates(table: SensorTable) -> Iterator[tuple[int, Meaning]]:
    sheet, wanted = table.sheet, table.request.column
    others = [k for k in range(len(sheet.names)) if k not in table.time_columns]
    columns = [sheet.find(wanted)] if wanted else others
    for column in columns:
        own = names.meaning(sheet.names[column])
        if len(columns) > 1 and not (own.kinds and holds_values(sheet, column)):
            continue
        if own.kinds and own != ANYTHING:
            yield column, own
        elif own.kinds or wanted or not sheet.names[column]:
            yield column, _hinted(table, table.numbers(column))


def _rate_or_wave(table: SensorTable, column: int, usual: Kind) -> Kind:
    """Decide on values that lie where a heart's rates do, as a wave's may too."""
    found, hz = table.numbers(column), table.hz(slow=False)
    is_slow = table.hz(slow=True) < values.LEAST_WAVE_HZ
    if not is_slow and len(found) < values.TELLING_S * hz:
        return usual
    if not values.pulsates(found, hz):
        return "rate"
    if values.swings_widely(found, hz) or (usual == "ppg" and values.is_smooth(found, hz)):
        return "ppg"
    if is_slow or not values.is_smooth(found, hz):
        return "rate" if is_slow else usual
    raise RppgError(
        f"{table.path}: {table.sheet.label(column)} may be heart rates or a PPG; name it bpm or ppg"
    )


def _kind(table: SensorTable, column: int, kinds: tuple[Kind, ...]) -> Kind | None:
    """Return which of its name's `kinds` a column's values bear out."""
    usual, band_bpm = kinds[0], table.request.band_bpm
    if usual in ("beats", "ecg"):
        return usual
    found = table.numbers(column)
    may_be_intervals = usual == "intervals" or (
        "intervals" in kinds and table.hz(slow=False) < values.LEAST_WAVE_HZ
    )
    if may_be_intervals and values.are_intervals(values.intervals_s(found), band_bpm):
        return "intervals"
    if values.are_rates(found, band_bpm):
        if kinds == ("rate",):
            return None if values.swings_widely(found, table.hz(slow=True)) else "rate"
        if "rate" in kinds:
            return _rate_or_wave(table, column, usual)
        if usual == "ppg" and values.is_held(found, table.hz(slow=False)):
            return None
    is_wave = usual == "ppg" or ("ppg" in kinds and values.pulsates(found, table.hz(slow=False)))
    return "ppg" if is_wave else None


def _no_signal(table: SensorTable, candidates: dict[int, Meaning], remedy: str) -> RppgError:
    sheet, (low, high) = table.sheet, table.request.band_bpm
    for column, own in candidates.items():
        if not (table.numbers(column) > 0).any():
            return RppgError(
                f"{table.path}: {sheet.label(column)} has no readings; check the sensor"
            )
        usual = values.usual_reading(table.numbers(column))
        what = f"{table.path}: {sheet.label(column)}, at about {usual:.4g},"
        if own.kinds[0] == "ppg":
            return RppgError(f"{what} changes too seldom for a PPG; if it is a rate, name it bpm")
        return RppgError(
            f"{what} is not {WORDS[own.kinds[0]]} within {low:g} to {high:g} bpm; if it is a "
            "waveform, name it ppg, or else check the column and the band"
        )
    if any(sheet.names):
        return RppgError(f"{table.path} has the columns {sheet.listing()}; {remedy}, or {CHOOSE}")
    return RppgError(
        f"{table.path}, line {sheet.table.rows[0][0]}: {len(sheet.names)} columns and no header "
        f"with a known name; {remedy}, or {CHOOSE}"
    )


def _values(table: SensorTable, column: int, kind: Kind) -> np.ndarray:
    if kind == "beats" and is_written(table.sheet.table.texts(column)):
        return clocks.read_stamps(table.sheet, column, slow=True).time_s
    return table.numbers(column)


def choose_signal(table: SensorTable, remedy: str) -> Signal:
    """Return the column that tells most of the heart. `remedy` is for a table that has none."""
    candidates, found = dict(_candidates(table)), list[Signal]()

    def best_order(column: int) -> tuple[int, ...]:
        kinds, rank = candidates[column]
        return Signal(min(kinds, key=KINDS.index), column, np.empty(0), rank).order

    for column in sorted(candidates, key=best_order):
        if found and best_order(column) > min(signal.order for signal in found):
            break  # what is not needed is not read, and so cannot fail
        if kind := _kind(table, column, candidates[column].kinds):
            found.append(
                Signal(kind, column, _values(table, column, kind), candidates[column].rank)
            )
    if not found:
        raise _no_signal(table, candidates, remedy)

    best = min(found, key=lambda signal: signal.order)
    for rival in (signal for signal in found if signal.order == best.order and signal is not best):
        # An ECG's leads look unlike, and have the same beats.
        if best.kind != "ecg" and not values.agree(
            best.values, rival.values, waves=best.kind == "ppg"
        ):
            both = " and ".join(table.sheet.names[each.column] for each in (best, rival))
            raise RppgError(f"{table.path}: {both} may each be {WORDS[best.kind]}; {CHOOSE}")
    return best
