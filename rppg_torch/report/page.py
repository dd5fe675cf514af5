"""One self-contained page."""

import base64
import os
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from typing import Any

from rppg_torch._system.files import atomic
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.report import maps, plots, words

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d1d1f; background: #fff; max-width: 56rem;
       margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.4rem; overflow-wrap: anywhere; }
h3 { margin: 1.6rem 0 0; }
.answer { font-size: 2.2rem; font-weight: 600; margin: 0; color: #14507a; }
.answer.doubt { font-size: 1.6rem; color: #8a4b00; }
.answer::first-letter { text-transform: uppercase; }
.note { background: #fff4e0; padding: .5rem .8rem; overflow-wrap: anywhere; }
th { text-align: left; vertical-align: top; padding-right: 1.2rem; }
figure { margin: 0; }
figcaption, footer, .help { color: #555; }
img { max-width: 100%; }
footer { margin-top: 2rem; }
"""
INTRODUCTION = (
    "Each heartbeat fills the skin with blood and changes its colour slightly. This page shows "
    "what could be read from that change. In the charts, grey marks stretches that are doubtful."
)
TERMS = (
    "A window is a short stretch of the video, measured alone. Variability is how much the time "
    "between beats changes: SDNN over the whole video, and RMSSD from one beat to the next. The "
    "number after ± is the size of a usual error. Perfusion is how much the skin's green changes "
    "with each beat."
)
WIDE, SQUARE = (8.1, 2.5), (4.6, 3.8)
LONG_S = 100.0  # Beyond this, single beats run together in a chart, and one rate says too little.
# Of a longer recording, these charts show so many seconds.
EXCERPTS_S = {plots.plot_pulse: 10.0, plots.plot_components: 10.0, plots.plot_breathing: 60.0}
# If this share of the reliable windows spans more than so many bpm, the head gives that span.
RANGE_SHARE, STEADY_BPM = 0.9, 10.0
RATE = (
    plots.plot_spectrogram,
    "Heart rate over time",
    "Darker blue is a stronger rhythm. A real pulse is one unbroken band under the red line.",
)
CHARTS = (
    (
        plots.plot_pulse,
        "The pulse",
        "Each wave is one heartbeat. Dots mark the beats that were clear enough to time.",
    ),
    (
        plots.plot_amplitude,
        "Strength of the pulse",
        "It follows the blood in the skin, but compression weakens it. The band is two errors wide "
        "on each side.",
    ),
    (
        plots.plot_scalogram,
        "Rhythms from moment to moment",
        "A wavelet view: sharper in time than the chart of the heart rate, and less sharp in rate.",
    ),
    (
        plots.plot_components,
        "The skin's colour, unmixed",
        "Three independent signals. In a good recording, one of them is a steady pulse.",
    ),
)
BREATHING = (
    (
        plots.plot_breathing,
        "Breathing",
        "Each wave is one breath, read mostly from the rise of the shoulders.",
    ),
    (
        plots.plot_breathing_rate,
        "Breathing rate over time",
        "Each dot is the rate over the 30 seconds around it.",
    ),
)
MAPS = (
    (
        maps.plot_pulsatility_map,
        "Where the pulse shows",
        "By how much each place darkens and brightens with a beat. Uncoloured places show no pulse "
        "that stands out from their noise.",
    ),
    (
        maps.plot_phase_map,
        "When it arrives",
        "Red is later than the rest, and blue earlier. Most cameras read lower rows later, by up "
        "to the time of one frame.",
    ),
)


def _figure(
    draw: Callable[[Any], object], title: str, caption: str, size: tuple[float, float]
) -> str:
    data = base64.b64encode(plots.png(draw, size)).decode()
    return (
        f"<h3>{escape(title)}</h3><figure><figcaption>{escape(caption)}</figcaption>"
        f'<img alt="{escape(title)}" src="data:image/png;base64,{data}"></figure>'
    )


def _is_long(found: Measurement) -> bool:
    return len(found.pulse) / found.fps > LONG_S


def _chart(found: Measurement, plot: Callable[..., Any], title: str, caption: str) -> str:
    draw = partial(plot, found)
    if _is_long(found) and (length_s := EXCERPTS_S.get(plot)):
        judged = found.breathing().windows if plot is plots.plot_breathing else None
        span_s = plots.surest_span_s(
            judged or found.windows, length_s, len(found.pulse) / found.fps
        )
        draw = partial(plots.excerpt, draw, span_s)
        caption += f" These are the {length_s:.0f} seconds that are surest."
    return _figure(draw, title, caption, WIDE)


def _head(found: Measurement, answer: str) -> str:
    if not found.reliable:
        return f'<p class="answer doubt">{escape(answer)}</p>'
    rates = found.windows.bpm[found.windows.reliable]
    if _is_long(found) and len(rates):
        low, high = rates.quantile((1 - RANGE_SHARE) / 2), rates.quantile((1 + RANGE_SHARE) / 2)
        if high - low > STEADY_BPM:
            return (
                f'<p class="answer">{low:.0f} to {high:.0f} beats a minute</p><p class="help">for '
                f"{RANGE_SHARE:.0%} of the reliable time. The middle rate is {found.bpm:.0f}.</p>"
            )
    return f'<p class="answer">{found.bpm:.0f} beats a minute</p>'


def _section(measurements: Sequence[Measurement], index: int) -> str:
    found = measurements[index]
    (_, answer), *facts = words.facts(measurements, index)
    parts = [f"<h2>{escape(words.title(measurements, index))}</h2>"] * (len(measurements) > 1)
    rows = "".join(f"<tr><th>{escape(k)}</th><td>{escape(text)}</td></tr>" for k, text in facts)
    table, rate = f'<table>{rows}</table><p class="help">{TERMS}</p>', _chart(found, *RATE)
    parts += [_head(found, answer), *((rate, table) if _is_long(found) else (table, rate))]
    breaths = found.breathing().windows
    wide = CHARTS + (BREATHING if breaths and breaths.reliable.any() else ())
    parts += [_chart(found, *chart) for chart in wide]
    if found.map and found.map.level.any() and found.reliable:
        parts += [_figure(partial(plot, found), title, text, SQUARE) for plot, title, text in MAPS]
    return f"<section>{''.join(parts)}</section>"


def write_html(
    measurements: Measurement | Sequence[Measurement], path: str | os.PathLike[str]
) -> None:
    """Write a page about one video's measurements. With a map, it shows the region's mean frame."""
    found = [measurements] if isinstance(measurements, Measurement) else measurements
    if not found:
        raise ValueError("expected at least one measurement, got none")
    first = found[0]
    name = escape(first.source)
    notes = "".join(f'<p class="note">{escape(text)}</p>' for text in first.warnings)
    page = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Pulse in {name}</title><style>{STYLE}</style></head><body>"
        f"<h1>Pulse in {name}</h1><p>{INTRODUCTION}</p>{notes}"
        f"{''.join(_section(found, index) for index in range(len(found)))}"
        f"<footer>{escape(words.overview(first))}. Measured by rppg-torch, which is not a medical "
        "device: do not use it for diagnosis or treatment.</footer></body></html>"
    )
    with atomic(path) as file:
        file.write(page.encode("utf-8", "backslashreplace"))
