"""A measurement in plain words, for the terminal and the page."""

import math
from collections.abc import Sequence

from rppg_torch.pipeline.live import Estimate
from rppg_torch.pipeline.measurement import Measurement, kind_of_answer

SAME_HEART_BPM = 3.0  # two regions this close in rate may share a pulse, and so have a delay
GENERAL_ADVICE = "Record for longer, still, in steady light, and with less compression."


def delay_s(measurements: Sequence[Measurement], index: int) -> float:
    """Return a region's lag behind the first, or NaN unless both show the same reliable pulse."""
    first, other = measurements[0], measurements[index]
    same_video = (first.source, first.fps, len(first.pulse)) == (
        other.source,
        other.fps,
        len(other.pulse),
    )
    if (
        index
        and same_video
        and first.reliable
        and other.reliable
        and abs(first.bpm - other.bpm) <= SAME_HEART_BPM
    ):
        return float(other.delay_from(first))
    return math.nan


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
    return f"{found.bpm:.1f} bpm" if found.reliable else "no reliable pulse was found"


def title(measurements: Sequence[Measurement], index: int) -> str:
    box = ", ".join(f"{value:.0f}" for value in measurements[index].boxes.nanmedian(0).values)
    return f"Region {index + 1} (at {box})"


def facts(measurements: Sequence[Measurement], index: int) -> list[tuple[str, str]]:
    """Return labelled statements. What was not found is said in words, with no number."""
    found = measurements[index]
    windows, breathing, variability = found.windows, found.breathing(), found.variability()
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
        lines.append(("Breathing", f"{breathing.per_min:.1f} a minute"))
    else:
        lines.append(("Breathing", f"not measured: {breathing.reason}"))
    if variability.reliable:
        ratio = "" if math.isnan(variability.lf_hf) else f", LF/HF {variability.lf_hf:.2f}"
        lines.append(
            (
                "Variability",
                f"SDNN {variability.sdnn_ms:.0f} ms, RMSSD {variability.rmssd_ms:.0f} ms{ratio}",
            )
        )
    else:
        lines.append(("Variability", f"not measured: {variability.reason}"))
    if not math.isnan(delay := delay_s(measurements, index)):
        lines.append(("Delay", f"{1000 * delay:+.0f} ms after region 1"))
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


def live_line(found: Estimate) -> str:
    answer, chance = kind_of_answer(found.reliable, found.confidence), percent(found.confidence)
    if math.isnan(found.bpm):
        return f"{found.time_s:6.1f} s  no face in view."
    verdict = {
        "rate": f"{found.bpm:5.1f} bpm ({chance} sure)",
        "guess": f"uncertain; the best guess is {found.bpm:.0f} bpm ({chance} likely).",
        "none": "no reliable pulse.",
    }[answer]
    return " ".join([f"{found.time_s:6.1f} s  {verdict}", *found.advice])
