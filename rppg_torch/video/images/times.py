"""When each image of a folder was taken: from its name, or from a table beside it."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from rppg_torch._text.moments import DAY_S
from rppg_torch._text.tables import Table, find_table, numeric_rows, read_text
from rppg_torch._text.times import EPOCH_S, TIME_COLUMNS, in_seconds, read_times
from rppg_torch.errors import RppgError, VideoError

FRAME_STEP_S = (1 / 1000, 1 / 2)  # names that step outside this are counters, not times
LEAST_GUESSED_STEP_S, LEAST_GUESSED_S = 1 / 500, 2.0  # where a counter could pass for a time
LEAST_TOP_FRACTION = 0.62  # frames that are counted within each second never get this far
HALF_DAY = re.compile(r"(?<![a-z])([ap])\.?m(?![a-z])", re.I)
DATE_DIGITS, FRACTION_DIGITS = (0, 6, 8), (3, 6, 9, 2)
TABLE_SUFFIXES, MAX_TABLES = (".txt", ".csv", ".tsv"), 20
NAME_COLUMNS = ("file", "filename", "file_name", "image", "name", "path")
ABOUT_TIMES = re.compile(r"time|stamp", re.I)

Fields = list[list[str]]  # hours, minutes, seconds and their fraction, each for every name


def _is_plausible(time_s: np.ndarray, least_step_s: float = FRAME_STEP_S[0]) -> bool:
    return bool(least_step_s <= np.median(np.diff(np.sort(time_s))) <= FRAME_STEP_S[1])


def _unix_times(stems: list[str]) -> Iterator[np.ndarray]:
    for column in [*zip(*(re.findall(r"[0-9]+(?:\.[0-9]+)?", stem) for stem in stems))][::-1]:
        values = np.array(column, float)
        yield from (
            values / u for u in (1, 1e3, 1e6, 1e9) if EPOCH_S[0] < values[0] / u < EPOCH_S[1]
        )


def _decimal_seconds(stems: list[str]) -> Iterator[np.ndarray]:
    """They count only if they rise with the rest of the names, and so never wrap round."""
    numbers = [re.findall(r"[0-9]+(?:\.[0-9]+)?", stem) for stem in stems]
    if all(numbers) and "." in numbers[0][-1]:
        ordered = sorted([float(each) for each in own] for own in numbers)
        if (np.diff([own[-1] for own in ordered]) >= 0).all():
            yield np.array([float(own[-1]) for own in numbers])


def _clock_fields(groups: list[list[str]]) -> Iterator[Fields]:
    """Yield each way in which the names' groups of digits could hold a time of day."""

    def cut(column: list[str], start: int) -> Fields:
        return [[digits[at : at + 2] for digits in column] for at in range(start, start + 6, 2)]

    for k, column in enumerate(groups):
        width, following = len(column[0]), groups[k + 1 : k + 4]
        if width <= 2 and len(following) == 3:
            yield [column, *following]
        if len(following) == 2 and set(map(len, column)) == {2}:
            yield [["0"] * len(column), column, *following]
        if width - 6 in DATE_DIGITS and following:
            yield [*cut(column, width - 6), following[0]]
        follows_date = k > 0 and len(groups[k - 1][0]) == DATE_DIGITS[-1]
        for start in (width - 6 - digits for digits in FRACTION_DIGITS):
            # With no date and no hour, it is a padded counter.
            if start in DATE_DIGITS and (follows_date or int(max(column)[: start + 2])):
                yield [*cut(column, start), [digits[start + 6 :] for digits in column]]


def _unwrapped(time_s: np.ndarray, period_s: float) -> np.ndarray:
    """A recording starts after the longest gap round the clock."""
    ordered = np.sort(time_s % period_s)
    start_s = ordered[np.diff(ordered, prepend=ordered[-1] - period_s).argmax()]
    return (time_s % period_s - start_s) % period_s


def _times_of_day(stems: list[str]) -> Iterator[np.ndarray]:
    groups = [list(column) for column in zip(*(re.findall(r"[0-9]+", stem) for stem in stems))]
    for *clock, fractions in _clock_fields(groups):
        hours, minutes, seconds = ([int(each or 99) for each in column] for column in clock)
        if max(hours) > 23 or max(minutes) > 59 or max(seconds) > 60:
            continue
        whole_s = np.array([hours, minutes, seconds]).T @ (3600, 60, 1)
        twelve_hours = {1, 12} <= set(hours) or HALF_DAY.search(stems[0])
        period_s = DAY_S / 2 if twelve_hours else DAY_S if any(hours) else 3600
        # A fraction of uneven width has lost its zeros, either at its end or at its start.
        width = max(map(len, fractions))
        for pad in (str.ljust, str.rjust):
            fraction = np.array([float("0." + pad(digits, width, "0")) for digits in fractions])
            time_s = _unwrapped(whole_s + fraction, period_s)
            is_spread = fraction.max() >= LEAST_TOP_FRACTION and time_s.max() >= LEAST_GUESSED_S
            if is_spread and _is_plausible(time_s, LEAST_GUESSED_STEP_S):
                yield time_s


def times_in_names(paths: list[Path]) -> np.ndarray | None:
    """Read Unix times, times of day, or seconds with a point. The evenest reading is taken."""
    stems = [path.stem for path in paths]
    if len(stems) < 2:
        return None
    readings = (*_unix_times(stems), *_times_of_day(stems), *_decimal_seconds(stems))
    plausible = [time_s - time_s.min() for time_s in readings if _is_plausible(time_s)]
    return min(plausible, key=lambda time_s: np.diff(np.sort(time_s)).std(), default=None)


def _named_rows(table: Table, column: int, time_s: np.ndarray, paths: list[Path]) -> np.ndarray:
    names = (re.split(r"[/\\]", cell)[-1] for _, cell in table.texts(column))
    by_name = dict(zip(names, time_s))
    found = np.array([by_name.get(path.name, by_name.get(path.stem, np.nan)) for path in paths])
    return found if np.isfinite(found).any() else time_s


def _times_in_table(path: Path, paths: list[Path]) -> np.ndarray:
    text = read_text(path)
    if table := find_table(path, text, TIME_COLUMNS):
        time_s = read_times(table, table.column(TIME_COLUMNS) or 0)
        names = table.column(NAME_COLUMNS)
        return time_s if names is None else _named_rows(table, names, time_s, paths)
    if paths[0].name in text:  # with no header, each line has a name and a time
        lines = [re.split(r"[\s,;]+", line.strip()) for line in text.split("\n")]
        pairs = [(n, cells) for n, cells in enumerate(lines, 1) if len(cells) == 2]
        table = Table(path, ["", ""], [row for row in pairs if not row[1][0].startswith("#")])
        names = int(not any(paths[0].name in cell for _, cell in table.texts(0)))
        return _named_rows(table, names, read_times(table, 1 - names), paths)
    rows = numeric_rows(path, text, single=True)
    if len(rows[0][1]) > 2:
        return np.empty(0)
    table, last = Table(path, [], rows), len(rows[0][1]) - 1
    return in_seconds(table, last, table.numbers(last))


def _tables_near(folder: Path) -> list[Path]:
    """Those in the folder, and those beside it that are named for it or for times."""
    found: list[Path] = []
    for place in (folder, folder.resolve().parent):
        with suppress(OSError, RppgError):
            found += (
                path
                for path in sorted(place.iterdir(), key=str)
                if path.suffix.lower() in TABLE_SUFFIXES and path.name[0] != "."
                if place is folder or path.stem == folder.name or ABOUT_TIMES.search(path.stem)
            )
    return sorted(found, key=lambda path: not ABOUT_TIMES.search(path.stem))[:MAX_TABLES]


def times_beside(folder: Path, paths: list[Path]) -> np.ndarray:
    """Return each image's time from a text file, or say why there is none. A `Url` will do too."""
    cause = ""
    for table in _tables_near(folder):
        try:
            time_s = _times_in_table(table, paths)
        except RppgError as error:
            fault = str(error).partition(";")[0]
        else:
            time_s = time_s[np.isfinite(time_s)]
            if not len(time_s) == len(paths) > 1:
                fault = f"{table} has {len(time_s)} times for {len(paths)} images"
            elif (np.diff(time_s) >= 0).all() and _is_plausible(time_s, LEAST_GUESSED_STEP_S):
                return time_s - time_s[0]
            else:
                fault = f"the times in {table} do not rise by a frame's time"
        cause = cause or (f", and {fault}" if ABOUT_TIMES.search(table.stem) else "")
    raise VideoError(
        f"the image names in {folder} are not timestamps{cause}; give their fps, or a table "
        "beside them with a time for each"
    )
