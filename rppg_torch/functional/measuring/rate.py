"""A rate with its confidence, from pixels or from any waveform."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from rppg_torch._core.checks import check_choice, check_windows, parse_band
from rppg_torch._core.options import PULSE_BAND_BPM, Band, Fps, Lengths
from rppg_torch._core.results import Rate
from rppg_torch.functional import estimator
from rppg_torch.functional._shared.batches import in_shape, timing_of, video_timing
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional._shared.nan import with_nan
from rppg_torch.functional.measuring.regions import pool_regions
from rppg_torch.functional.methods import METHODS, find_method


def estimate_rate(
    traces: estimator.Traces, clock: estimator.Clock, batch: torch.Size, name: str, **reading: Any
) -> Rate:
    """Return the rate in the batch's own shape, with its pulse at the input's frames."""
    tracked = estimator.track(traces, reading["band_bpm"])
    rate = estimator.read_rate(traces, tracked, name, METHODS[name], **reading)
    return in_shape(replace(rate, pulse=clock.to_frames(rate.pulse, traces.present, 0)), batch)


@operation("T", own_clocks="host")
def track_rate(
    signal: Tensor,
    *,
    fps: Fps,
    lengths: Lengths | None = None,
    window_s: float = 10.0,
    hop_s: float = 1.0,
    band_bpm: Band = PULSE_BAND_BPM,
) -> Rate:
    """Track the heart rate of any waveform, and say how far to trust it.

    The waveform is all the evidence, so a lamp or a sway that is in it can pass as a pulse.
    `measure` also sees the light and the motion.

    Args:
        signal: ``(..., T)``, in any unit: a network's output, a projection or a contact PPG. Under
            4 s it has a best guess and no confidence.
        fps: Samples a second.
        lengths: Each item's samples before its padding.
        window_s: The windows' length. A shorter signal is one window.
        hop_s: The step between windows.
        band_bpm: The lowest and the highest rate to look for.

    Returns:
        A `Rate` of shape ``(...)``, whose ``pulse`` is the signal less its drift.

    Example:
        >>> found = track_rate(torch.sin(2 * torch.pi * 1.2 * torch.arange(600) / 30), fps=30)
        >>> found.bpm.round(), found.reliable
        (tensor(72.), tensor(True))
    """
    check_windows(window_s, hop_s)
    reading = {"window_s": window_s, "hop_s": hop_s, "band_bpm": parse_band(band_bpm)}
    clock = estimator.EvenClock(timing_of(fps, lengths, signal).flat())
    traces = estimator.waveform_traces(clock, signal.reshape(-1, signal.shape[-1]))
    return estimate_rate(traces, clock, signal.shape[:-1], "auto", **reading)


@operation("T", 3, "H", "W", others={"boxes": ("T", "R", 4)}, pixels=True, own_clocks="host")
def measure(
    video: Tensor,
    *,
    fps: Fps,
    boxes: Tensor | None = None,
    lengths: Lengths | None = None,
    method: str = "auto",
    options: Mapping[str, Any] | None = None,
    window_s: float | None = None,
    hop_s: float = 1.0,
    band_bpm: Band = PULSE_BAND_BPM,
    region: Literal["face", "as_given"] = "face",
) -> Rate:
    """Measure the heart rate in each box, with light and motion cancelled, as `analyze` does.

    Gradients reach the pixels from the pulse, the rates and the confidences.

    Args:
        video: ``(..., T, 3, H, W)``; uint8, uint16, or float in 0-1. Under 4 s it has a best guess
            and no confidence.
        fps: Frames a second.
        boxes: ``(..., T or 1, R, 4 or 5)``, as from `rppg_torch.track_faces`; NaN where one is
            absent. The rest of the frame shows the light. By default the whole frame is used as it
            is.
        lengths: Each item's frames before its padding.
        method: As in `extract_pulse`, like ``options``.
        window_s: The windows' length. By default the method's own: 10 s for ``auto``.
        hop_s: The step between windows.
        band_bpm: The lowest and the highest rate to look for.
        region: What the boxes hold. Each method takes its own crop of a ``"face"``, and with
            ``"as_given"`` it takes the whole box, as `analyze` takes a ``roi``.

    Returns:
        A `Rate` of shape ``(..., R)``.

    Example:
        >>> beat = 0.003 * torch.sin(2 * torch.pi * 1.2 * torch.arange(300) / 30)[:, None]
        >>> skin = torch.tensor([0.8, 0.6, 0.5]) + beat * torch.tensor([0.4, 1.0, 0.7])
        >>> measure(skin[..., None, None].expand(-1, -1, 20, 16), fps=30).bpm.round()
        tensor([72.])
    """
    find_method(method, options)
    check_windows(window_s, hop_s)
    reading = {"window_s": window_s, "hop_s": hop_s, "band_bpm": parse_band(band_bpm)}
    check_choice("region", region, ("face", "as_given"))
    is_face = boxes is not None and region == "face"
    found = pool_regions(video, boxes, video_timing(fps, lengths, video), method, is_face)
    rate = estimate_rate(found.traces, found.clock, found.batch, method, options=options, **reading)
    return with_nan(rate, *found.spoilt)
