"""A measurement in plain words, for the terminal and the page."""

import math
from collections.abc import Sequence

from rppg_torch._core.options import UNEVEN_BEATS
from rppg_torch._core.results import Breathing, HeartRateVariability, LockIn
from rppg_torch.pipeline.live import STALE, Estimate
from rppg_torch.pipeline.measurement import Measurement, kind_of_answer

SAME_HEART_BPM = 3.0  # two regions this close in rate may share a pulse, and so have a delay
FIGURES = {"mean_interval": "mean interval", "sdnn": "SDNN", "rmssd": "RMSSD"}
GENERAL_ADVICE = "Record for longer, still, in steady light, and with less compression."


def behind_first(
    measurements: Sequence[Measurement], index: int, window_s: float | None = None
) -> LockIn | None:
    """Return a region `relative_to` the first, if both show the same reliable pulse."""
    first, other = measurements[0], measurements[index]
    videos = [(each.source, each.fps, len(each.pulse)) for each in (first, other)]
    is_same_heart = abs(first.bpm - other.bpm) <= SAME_HEART_BPM
    if index and videos[0] == videos[1] and first.reliable and other.reliable and is_same_heart:
        return other.relative_to(first, window_s=window_s)
    return None


def overview(found: Measurement) -> str:
    duration_s = len(found.pulse) / found.fps
    return f"{found.source}: {duration_s:.1f} s at {found.fps:.1f} fps, method {found.method}"


def percent(confidence: float) -> str:
    """Round down, so that a guess never reads as 90% and nothing reads as certain."""
    return f"{min(int(100 * confidence), 99)}%"


def headline(found: Measurement) -> str:
    if found.answer == "guess":
        return (
            f"uncertain; the best guess is {found.bpm:.0f} bpm ({percent(found.confidence)} likely)"
        )
    if found.reliable:
        return f"{found.bpm:.1f} bpm"
    if any(text.startswith(UNEVEN_BEATS) for text in found.advice):
        return "no single rate, since the beats are uneven"
    return "no reliable pulse was found"


def title(measurements: Sequence[Measurement], index: int) -> str:
    box = ", ".join(f"{value:.0f}" for value in measurements[index].boxes.nanmedian(0).values)
    return f"Region {index + 1} (at {box})"


def _sureness(found: Breathing) -> str:
    return "" if math.isnan(found.confidence) else f" ({percent(found.confidence)} sure)"


def _variability(found: HeartRateVariability) -> str:
    given, missing = [], []
    for name, label in FIGURES.items():
        value, error = getattr(found, f"{name}_ms"), getattr(found, f"{name}_error_ms")
        if math.isnan(value):
            missing.append(label)
        else:
            margin = "" if math.isnan(error) else f" ± {math.ceil(error)}"
            given.append(f"{label} {value:.0f}{margin} ms")
    if not given:
        return f"not measured: {found.reasons.get('mean_interval_ms', found.reason)}"
    if not math.isnan(found.lf_hf):
        given.append(f"LF/HF {found.lf_hf:.2f}")
    return ", ".join(given) + f"; no {' or '.join(missing)}: {found.reason}" * bool(missing)


def facts(measurements: Sequence[Measurement], index: int) -> list[tuple[str, str]]:
    """Return labelled statements. What was not found is said in words, with no number."""
    found = measurements[index]
    windows, breathing = found.windows, found.breathing()
    measured, good = int(windows.bpm.isfinite().sum()), windows.bpm[windows.reliable]
    lines = [("Heart rate", headline(found))]
    if found.reliable and len(good) and good.max() - good.min() >= 1:
        lines.append(("Range", f"{good.min():.0f} to {good.max():.0f} bpm"))
    absent = f"; {len(windows.bpm) - measured} more had no face" * (measured < len(windows.bpm))
    evidence = f"{len(good)} of {measured} windows of {found.window_s:.0f} s are reliable{absent}"
    if found.reliable and math.isfinite(found.confidence):
        evidence = f"{percent(found.confidence)} sure of the whole; {evidence}"
    lines.append(("Evidence", evidence))
    if breathing.reliable:
        lines.append(("Breathing", f"{breathing.per_min:.1f} a minute{_sureness(breathing)}"))
    else:
        lines.append(("Breathing", f"not measured: {breathing.reason}"))
    lines.append(("Variability", _variability(found.variability())))
    whole = found.perfusion(window_s=None)
    if math.isfinite(amplitude := whole.amplitude.item()):
        error = max(100 * whole.amplitude_error.item(), 0.001)
        lines.append(("Perfusion", f"{100 * amplitude:.3f} ± {error:.3f}% of the skin's green"))
    if (lag := behind_first(measurements, index)) and lag.delay_s.isfinite():
        error_ms = math.ceil(1000 * lag.delay_error_s)
        lines.append(("Delay", f"{1000 * lag.delay_s:+.0f} ms after region 1 (± {error_ms} ms)"))
    if found.map and not (found.reliable and found.map.level.any()):
        why = "none stands out from its noise; use larger cells"
        why = why if found.reliable else "there is no reliable pulse to look for"
        lines.append(("Map", f"no cell is marked as perfused: {why}"))
    people = {tuple(x.boxes.nanmedian(0).values.tolist()) for x in measurements if x.other_faces}
    if found.other_faces >= len(people) > 0 and not index:
        count = "1 other face was" if found.other_faces == 1 else f"{found.other_faces} others were"
        lines.append(("Others", f"{count} in view; --all-faces (analyze_each) measures everyone"))
    if not found.reliable:
        lines += [("Advice", text) for text in found.advice or (GENERAL_ADVICE,)]
    return lines


def summary(measurements: Sequence[Measurement]) -> list[str]:
    """Return the lines that the terminal shows."""
    lines = [overview(measurements[0])]
    for index in range(len(measurements)):
        if len(measurements) > 1:
            lines.append(title(measurements, index))
        lines += [f"  {label + ':':13}{text}" for label, text in facts(measurements, index)]
    return lines


def slower_signs(found: Estimate) -> str:
    """Return as much of its breathing and variability as is reliable."""
    signs = (
        ("{:.0f} breaths a minute", found.breaths_per_min),
        ("SDNN {:.0f} ms", found.sdnn_ms),
        ("RMSSD {:.0f} ms", found.rmssd_ms),
    )
    return ", ".join(text.format(value) for text, value in signs if not math.isnan(value))


def live_line(found: Estimate) -> str:
    answer, chance = kind_of_answer(found.reliable, found.confidence), percent(found.confidence)
    if math.isnan(found.bpm):
        return f"{found.time_s:6.1f} s  {STALE if STALE in found.advice else 'no face in view.'}"
    known = slower_signs(found)
    verdict = {
        "rate": f"{found.bpm:5.1f} bpm ({chance} sure)",
        "guess": f"uncertain; the best guess is {found.bpm:.0f} bpm ({chance} likely).",
        "none": "no reliable pulse.",
    }[answer]
    return " ".join(
        [
            f"{found.time_s:6.1f} s  {verdict}",
            *filter(None, (known and f"[{known}]", *found.advice)),
        ]
    )
