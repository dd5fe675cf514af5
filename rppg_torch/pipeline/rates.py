"""Each method's rate in the windows that the user asked for."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.functional._methods import Method, take_windows
from rppg_torch.functional._ridge import gated_peaks
from rppg_torch.functional._series import window_sizes
from rppg_torch.functional._spectral import refine, spectrogram, strongest_peak
from rppg_torch.pipeline import evidence
from rppg_torch.pipeline.clock import CLOCK_FPS

CHUNK_WINDOWS = 256


def centers_s(samples: int, window_s: float, hop_s: float) -> Tensor:
    length, hop = window_sizes(samples, CLOCK_FPS, window_s, hop_s)
    return (torch.arange(0, samples - length + 1, hop) + length / 2) / CLOCK_FPS


def rewindow(values: Tensor, samples: int, window_s: float, hop_s: float) -> Tensor:
    """Average `(..., windows)` values of the tracker's own windows over each of the user's."""
    first = centers_s(samples, evidence.WINDOW_S, evidence.HOP_S)[0]
    position = (centers_s(samples, window_s, hop_s) - first) / evidence.HOP_S
    reach = max(window_s - evidence.WINDOW_S, 0) / 2 / evidence.HOP_S
    low, high = (
        (position + r).round().long().clamp(0, values.shape[-1] - 1) for r in (-reach, reach)
    )
    total = pad(values.double(), (1, 0)).cumsum(-1)
    return ((total[..., high + 1] - total[..., low]) / (high + 1 - low)).float()


def window_powers(
    method: Method,
    cells: Tensor,
    pulse: Tensor,
    window_s: float,
    hop_s: float,
    options: Mapping[str, Any],
) -> Tensor:
    """Return the spectra, `(..., windows, F)`, from which the method reads its rates."""
    freqs = evidence.rate_grid(pulse)
    windowing: dict[str, Any] = {"fps": CLOCK_FPS, "window_s": window_s, "hop_s": hop_s}
    if method.spectra:
        return method.spectra(cells, freqs, method.band_hz, **windowing)
    if not method.by_window:
        return spectrogram(pulse, freqs_hz=freqs, taper=method.taper, **windowing).mT
    count = pulse.shape[-1]
    index = torch.arange(count, device=pulse.device).unfold(
        0, *window_sizes(count, CLOCK_FPS, window_s, hop_s)
    )
    waves = [
        method.waveform(take_windows(cells, part), CLOCK_FPS, **options)
        for part in index.split(CHUNK_WINDOWS)
    ]
    return spectrogram(torch.cat(waves, -2), freqs_hz=freqs, taper=method.taper, **windowing)[
        ..., 0
    ]


def peak_rates(method: Method, power: Tensor, top_hz: float, hop_s: float) -> Tensor:
    """Read `(windows, F)` spectra by the method's own rule."""
    freqs = evidence.rate_grid(power)
    band = (freqs >= method.band_hz[0] - 1e-4) & (freqs <= min(method.band_hz[1], top_hz) + 1e-4)
    power, freqs = power[:, band], freqs[band]
    if math.isinf(method.gate[0]):
        return 60 * refine(power, freqs, strongest_peak(power))
    return gated_peaks(power, freqs, *(limit * max(hop_s, 1) for limit in method.gate))
