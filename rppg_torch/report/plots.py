"""The pictures. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from rppg_torch import functional as F
from rppg_torch._core.checks import usable_band
from rppg_torch._core.results import BreathingWindows
from rppg_torch._core.series import runs, windows
from rppg_torch.pipeline.measurement import Measurement

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LINE, ACCENT = "#b3261e", "#14507a"
MAX_COLUMNS = 2000  # of a time-frequency picture


def png(draw: Callable[[Axes], object], size: tuple[float, float]) -> bytes:
    """Render a plot without touching pyplot's global state or needing a display."""
    from matplotlib.figure import Figure

    figure, data = Figure(size, layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    figure.savefig(data, format="png", dpi=110)
    return data.getvalue()


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _time_s(measurement: Measurement) -> np.ndarray:
    return np.arange(len(measurement.pulse)) / measurement.fps


def _over_time(
    ax: Axes, measurement: Measurement, label: str, judged: BreathingWindows | None = None
) -> Axes:
    """Label the axes, and shade the stretches whose nearest window is doubtful."""
    rates = judged or measurement.windows
    centers, end = rates.time_s.numpy(), len(measurement.pulse) / measurement.fps
    edges = np.concatenate([[0], (centers[1:] + centers[:-1]) / 2, [end]])
    for count, (first, last) in enumerate(runs(~rates.reliable)):
        name = None if count else "doubtful"
        ax.axvspan(edges[first], edges[last], color="0.55", alpha=0.4, lw=0, label=name)
    ax.set(xlim=(0, end), xlabel="Time (s)", ylabel=label)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderpad=0)
    return ax


def surest_span_s(judged: Any, length_s: float, duration_s: float) -> tuple[float, float]:
    """Return so many seconds around the surest of a heart's or a breath's windows."""
    center_s = float(judged.time_s[judged.confidence.nan_to_num().argmax()])
    start_s = min(max(center_s - length_s / 2, 0), duration_s - length_s)
    return start_s, start_s + length_s


def excerpt(draw: Callable[[Axes], Axes], span_s: tuple[float, float], ax: Axes) -> None:
    """Draw a plot over time, and show only this part of it, at its own height."""
    lines = (np.asarray(line.get_xydata()).T for line in draw(ax).get_lines())
    shown = np.concatenate([y[(x >= span_s[0]) & (x <= span_s[1])] for x, y in lines])
    ax.set_xlim(span_s)
    if len(shown := shown[np.isfinite(shown)]) and (margin := np.ptp(shown) / 10):
        ax.set_ylim(shown.min() - margin, shown.max() + margin)


def _freqs(measurement: Measurement) -> torch.Tensor:
    return torch.linspace(*usable_band(measurement._band_hz, measurement.fps), 160, device="cpu")


def plot_pulse(measurement: Measurement, ax: Axes | None = None) -> Axes:
    """Draw the pulse, with a dot on each accepted beat."""
    ax, time_s, pulse = axes(ax), _time_s(measurement), measurement.pulse.numpy()
    beats = measurement.beats().numpy()
    ax.plot(time_s, pulse, color=LINE, lw=0.9)
    if len(beats := beats[np.isfinite(beats)]):
        ax.plot(beats, np.interp(beats, time_s, pulse), "o", color=ACCENT, ms=3, label="beat")
    return _over_time(ax, measurement, "Pulse")


def plot_spectrogram(measurement: Measurement, ax: Axes | None = None) -> Axes:
    """Draw each window's spectrum, scaled to its peak, with the tracked rate."""
    ax, freqs, fps, window_s = axes(ax), _freqs(measurement), measurement.fps, measurement.window_s
    hop_s = max(round(fps / 2), len(measurement.pulse) // MAX_COLUMNS, 1) / fps
    power = F.spectrogram(
        measurement.pulse, fps=fps, window_s=window_s, hop_s=hop_s, freqs_hz=freqs
    )
    start = (window_s - hop_s) / 2 if power.shape[1] > 1 else 0
    end = start + hop_s * power.shape[1] if power.shape[1] > 1 else window_s
    extent = (start, end, 60 * float(freqs[0]), 60 * float(freqs[-1]))
    ax.imshow(
        (power / (power.amax(0) + 1e-30)).numpy(),
        cmap="Blues",
        origin="lower",
        aspect="auto",
        extent=extent,
    )
    tracked = measurement.windows
    ax.plot(tracked.time_s, tracked.bpm, ".-", color=LINE, ms=3, lw=1.3, label="tracked rate")
    return _over_time(ax, measurement, "Beats a minute")


def plot_scalogram(measurement: Measurement, ax: Axes | None = None) -> Axes:
    """Draw the magnitude of the pulse's wavelet transform."""
    ax, freqs = axes(ax), _freqs(measurement)
    step = max(len(measurement.pulse) // MAX_COLUMNS, 1)
    is_kept = measurement._near_view  # The rest of a long absence is flat, like its edge.
    columns = (is_kept.cumsum(0) - 1).clamp(min=0)[::step]
    pulse = measurement.pulse[is_kept]
    parts = (F.cwt(pulse, fps=measurement.fps, freqs_hz=part) for part in freqs.split(16))
    size = torch.cat([part[:, columns].abs() for part in parts])
    extent = (
        0,
        len(measurement.pulse) / measurement.fps,
        60 * float(freqs[0]),
        60 * float(freqs[-1]),
    )
    top = float(size.quantile(0.995)) or 1
    ax.imshow(
        size.numpy(), cmap="Blues", origin="lower", aspect="auto", extent=extent, vmin=0, vmax=top
    )
    return _over_time(ax, measurement, "Beats a minute")


def plot_amplitude(measurement: Measurement, ax: Axes | None = None) -> Axes:
    """Draw `Measurement.perfusion` with two errors to each side, or else the pulse's envelope."""
    ax, found = axes(ax), measurement.perfusion()
    if found.amplitude.isfinite().any():
        size, margin, label = 100 * found.amplitude, 200 * found.amplitude_error, "Amplitude (%)"
        ax.plot(found.time_s, size, ".-", color=LINE, ms=3)
        ax.fill_between(found.time_s, size - margin, size + margin, color=LINE, alpha=0.2, lw=0)
    else:
        size, label = measurement.amplitude(), "Amplitude (no unit)"
        ax.plot(_time_s(measurement), size, color=LINE)
    ax.set_ylim(0, 1.4 * float(size.nan_to_num().max()) or 1)
    return _over_time(ax, measurement, label)


def _breaths(measurement: Measurement) -> tuple[torch.Tensor, BreathingWindows]:
    found = measurement.breathing()
    if found.waveform is None or found.windows is None:
        raise ValueError(
            "this measurement has no breathing to draw; measure a video of 30 s or more"
        )
    return found.waveform, found.windows


def plot_breathing(measurement: Measurement, ax: Axes | None = None) -> Axes:
    """Draw the breathing waveform, which rises as air is drawn in."""
    waveform, rates = _breaths(measurement)
    ax = axes(ax)
    ax.plot(_time_s(measurement), waveform, color=ACCENT)
    ax.set_yticks([])
    return _over_time(ax, measurement, "Breath (in is up)", rates)


def plot_breathing_rate(measurement: Measurement, ax: Axes | None = None) -> Axes:
    """Draw the breathing rate of each 30 s window."""
    _, rates = _breaths(measurement)
    ax = axes(ax)
    ax.plot(rates.time_s, rates.per_min, ".-", color=ACCENT, ms=3)
    ax.set_ylim(0, 10 + float(rates.per_min.nan_to_num().max()))
    return _over_time(ax, measurement, "Breaths a minute", rates)


def _pulse_component(measurement: Measurement, sources: torch.Tensor) -> int | None:
    """Let each 10 s vote, so that one burst cannot decide. With no pulse, none is chosen."""
    if measurement.answer == "none":
        return None
    pieces = windows(sources[:, measurement._near_view], measurement.fps, 10, 5).transpose(0, 1)
    return int(F.select_component(pieces, fps=measurement.fps).mode().values)


def plot_components(measurement: Measurement, ax: Axes | None = None) -> Axes:
    """Draw the colour traces' independent components, and mark the one most like a pulse."""
    ax, sources = axes(ax), measurement.components()
    best = _pulse_component(measurement, sources)
    for index, source in enumerate(sources):
        color, name = (LINE, "most like a pulse") if index == best else ("0.35", None)
        ax.plot(
            _time_s(measurement), source.clamp(-4, 4) / 8 - index, color=color, lw=0.7, label=name
        )
    ax.set_yticks(-np.arange(len(sources)), [str(k + 1) for k in range(len(sources))])
    return _over_time(ax, measurement, "Component")


def plot_bland_altman(bpm: ArrayLike, reference_bpm: ArrayLike, ax: Axes | None = None) -> Axes:
    """Draw differences against means, with the bias and the 95% limits of agreement."""
    ours, theirs = np.asarray(bpm, float), np.asarray(reference_bpm, float)
    if ours.shape != theirs.shape:
        raise ValueError(f"expected reference_bpm of shape {ours.shape}, got {theirs.shape}")
    ax, both = axes(ax), np.isfinite(ours - theirs)
    difference = (ours - theirs)[both]
    ax.plot((ours + theirs)[both] / 2, difference, "o", color=ACCENT, ms=3, alpha=0.5, mew=0)
    if len(difference) > 1:
        bias, spread = difference.mean(), 1.96 * difference.std(ddof=1)
        ax.axhline(bias, color=LINE, label=f"bias {bias:.1f}")
        ax.axhline(
            bias - spread,
            color=LINE,
            ls="--",
            label=f"limits {bias - spread:.1f} to {bias + spread:.1f}",
        )
        ax.axhline(bias + spread, color=LINE, ls="--")
        ax.legend()
    ax.set(xlabel="Mean of video and reference (bpm)", ylabel="Video less reference (bpm)")
    return ax
