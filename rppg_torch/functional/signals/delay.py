"""The delay of the pulse between two regions."""

import math

import torch
from torch import Tensor

from rppg_torch._core.checks import check_paired, usable_band
from rppg_torch._core.options import PULSE_BAND_HZ, Band, Fps, Lengths
from rppg_torch._core.series import pick, power_of, ramp, zscore
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional.signals.spectrograms import refine, stft, strongest_peak

WINDOW_S = 12.0  # Rustand 2012


@operation("T", others={"b": ("T",)})
def phase_delay(
    a: Tensor,
    b: Tensor,
    *,
    fps: Fps,
    band_hz: Band = PULSE_BAND_HZ,
    window_s: float | None = None,
    hop_s: float = 1.0,
    lengths: Lengths | None = None,
) -> Tensor:
    """Return the seconds by which `b` lags `a`: their phase difference over 2πf (Rustand 2012).

    f is the rate that the two share most strongly. Delays beyond half a beat wrap round.

    Args:
        a: ``(..., T)``.
        b: ``(..., T)``.
        fps: Samples a second.
        band_hz: Where the pulse may lie.
        window_s: If given, return a delay per window, ``(..., windows)``. Otherwise return one,
            ``(...)``: the mean over 12 s windows, weighted by their shared power.
        hop_s: The step between windows.
        lengths: Each item's samples before its padding.

    Example:
        >>> turn = 2 * torch.pi * 1.2 * torch.arange(600) / 30
        >>> phase_delay(turn.sin(), (turn - 2 * torch.pi * 1.2 * 0.02).sin(), fps=30)
        tensor(0.0200)
    """
    fps = float(fps)
    check_paired("b", b, 1, a)
    low, high = usable_band(band_hz, fps)
    freqs = low + ramp(int((high - low) * 60) + 1, a) / 60
    both = zscore(torch.stack(torch.broadcast_tensors(a, b.to(a))))
    spectra = stft(both, fps=fps, window_s=window_s or WINDOW_S, hop_s=hop_s, freqs_hz=freqs).mT
    cross = spectra[0] * spectra[1].conj()
    shared = power_of(cross)
    index = strongest_peak(shared)
    rate, cross = refine(shared, freqs, index), pick(cross, index)
    if window_s is None:
        weights = (power_of(cross) + 1e-18).sqrt()
        rate, cross = (rate * weights).sum(-1) / weights.sum(-1), cross.sum(-1)
    return torch.atan2(cross.imag, cross.real + 1e-12) / (2 * math.pi * rate)
