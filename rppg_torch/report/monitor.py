"""A live measurement as lines of text for a terminal: the rate, a running pulse, and advice."""

import math
import textwrap

import numpy as np

from rppg_torch.pipeline.live import FIRST_S, Estimate
from rppg_torch.pipeline.measurement import kind_of_answer
from rppg_torch.report import words

SHOWN_S, WAVE_ROWS, BAR_CELLS = 6.0, 7, 20
LAG_S = 1.0  # The pulse is known up to the last estimate, and is let in evenly until the next.
BRAILLE, DOTS = 0x2800, np.array([[1, 8], [2, 16], [4, 32], [64, 128]])  # a character's dots
GENERAL_ADVICE = "Sit still, face the camera, and light your face evenly from the front."


def _wave(values: np.ndarray, rows: int, has_unicode: bool) -> list[str]:
    """Draw values from -1 to 1, two to a character, as an unbroken line. NaN is left blank."""
    heights = (1 - values.clip(-1, 1)) / 2 * (len(DOTS) * rows - 1)
    before = np.append(heights[:1], heights[:-1])
    top, bottom = np.fmin(heights, before).round(), np.fmax(heights, before).round()
    dot = np.arange(len(DOTS) * rows)[:, None]
    is_set = ((top <= dot) & (dot <= bottom)).reshape(rows, len(DOTS), -1, 2)
    codes = (is_set * DOTS[:, None]).sum((1, 3))

    def character(code: int) -> str:
        return " " if not code else chr(BRAILLE + code) if has_unicode else "*"

    return ["".join(map(character, row)).rstrip() for row in codes]


class Monitor:
    """Is given each estimate with its pulse, and lays out the screen for any moment."""

    def __init__(self, has_unicode: bool) -> None:
        self._has_unicode = has_unicode
        self._found: Estimate | None = None
        self._time_s, self._pulse = np.zeros(1), np.full(1, math.nan)

    def update(self, found: Estimate, pulse: np.ndarray, fps: float) -> None:
        """Take an estimate, and the pulse up to its time, which is empty if there is none."""
        self._found, recent = found, pulse[-math.ceil((SHOWN_S + LAG_S) * fps) :]
        if not recent.any():
            self._time_s, self._pulse = np.zeros(1), np.full(1, math.nan)
            return
        self._time_s = found.time_s - np.arange(len(recent))[::-1] / fps
        self._pulse = recent / (np.quantile(np.abs(recent), 0.98) or 1)

    def _headline(self, now_s: float) -> str:
        if not (found := self._found):
            return f"Starting: the first estimate comes in {max(math.ceil(FIRST_S - now_s), 1)} s"
        answer = kind_of_answer(found.reliable, found.confidence)
        if answer == "none":
            return "No pulse can be trusted yet"
        full, empty = "█░" if self._has_unicode else "#."
        bar = (full * int(BAR_CELLS * found.confidence)).ljust(BAR_CELLS, empty)
        if answer == "guess":
            return f"Perhaps {found.bpm:.0f} bpm  {bar}  {words.percent(found.confidence)} likely"
        return f"{found.bpm:.0f} bpm  {bar}  {words.percent(found.confidence)} sure"

    def _notes(self) -> list[str]:
        if not (found := self._found):
            return [GENERAL_ADVICE]
        advice = () if found.reliable else found.advice or (GENERAL_ADVICE,)
        return [*filter(None, [words.slower_signs(found), *advice])]

    def lines(self, now_s: float, columns: int, rows: int) -> list[str]:
        """Return what fits in a terminal of this size, without its last column or row."""
        width = max(columns - 1, 1)
        notes = [line for note in self._notes() for line in textwrap.wrap(note, width)]
        shown_s = now_s - LAG_S + np.linspace(-SHOWN_S, 0, 2 * width)
        values = np.interp(shown_s, self._time_s, self._pulse, math.nan, math.nan)
        wave_rows = min(WAVE_ROWS, rows - len(notes) - 4)
        wave = _wave(values, wave_rows, self._has_unicode) if wave_rows > 1 else []
        lines = [self._headline(now_s), *wave, *notes, f"{now_s:.0f} s. Ctrl+C stops."]
        return [line[:width] for line in lines[: max(rows - 1, 1)]]
