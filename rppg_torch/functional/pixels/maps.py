"""Where in the picture the pulse is (Rustand 2012)."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.checks import check_paired, usable_band
from rppg_torch._core.options import MAP_BAND_HZ, Band, Fps, Lengths
from rppg_torch._core.precision import TINY, exact_product, like
from rppg_torch._core.results import PulsatilityMap
from rppg_torch._core.series import centered, deviation, is_peak, pick, power_of, ramp, zscore
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional.signals.filters import bandpass
from rppg_torch.functional.signals.rates import heart_rate
from rppg_torch.functional.signals.spectrograms import strongest_peak

LEVEL_SIGMAS = (0.5, 1.0, 2.0, 3.0)
STEP_SIGMAS = 4.0  # a larger step between samples is motion or a key frame
CHANCE_FACTOR = 6.0  # noise exceeds this multiple of its mean power once in 400 cells
CHUNK_VALUES = 2**22


def _limit_steps(traces: Tensor) -> Tensor:
    steps = pad(traces.diff(), (1, 0))
    limit = STEP_SIGMAS * deviation(steps)
    return centered(centered(steps.clamp(-limit, limit)).cumsum(-1))


def _by_vote(spectra: Tensor) -> tuple[Tensor, Tensor]:
    """Return each cell's amplitude at the commonest peak, and whether its own peak is there."""
    power = power_of(spectra.detach())
    peak = strongest_peak(power)
    # A clear peak counts for more, or many cells of noise would outvote a small patch of skin.
    clarity = pick(power * is_peak(power), peak) / (power.sum(-1) + TINY)
    votes = torch.zeros_like(power[..., 0, :]).scatter_add(-1, peak, clarity**4)
    mode = votes.argmax(-1, keepdim=True)
    return pick(spectra, mode.expand_as(peak)), ((peak - mode).abs() <= 1) & (clarity > 0)


def _by_reference(spectra: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    """Return each cell's amplitude along a known pulse, and whether that is beyond chance."""
    unit = (reference / (power_of(reference).sum(-1, keepdim=True) + TINY).sqrt()).unsqueeze(-2)
    amplitude = (spectra * unit.conj()).sum(-1)
    chance = (power_of(spectra - amplitude.unsqueeze(-1) * unit) * power_of(unit)).sum(-1)
    return amplitude, power_of(amplitude) > CHANCE_FACTOR * chance + TINY


@operation("rows", "cols", "T", others={"reference": ("T",)})
def pulsatility_map(
    traces: Tensor,
    *,
    fps: Fps,
    band_hz: Band = MAP_BAND_HZ,
    reference: Tensor | None = None,
    lengths: Lengths | None = None,
) -> PulsatilityMap:
    """Map the pulse's strength and phase over a grid of cells.

    The pulse is the cells' commonest peak, and cells that peak elsewhere are dropped. The rest get
    levels 1 to 4 above 0.5, 1, 2 and 3 standard deviations of the peak power.

    Args:
        traces: ``(..., rows, cols, T)``, green.
        fps: Samples a second.
        band_hz: Where the pulse may lie.
        reference: ``(..., T)``, a pulse that is already known. Cells are then matched to it and do
            not vote, which also works when the rate drifts.
        lengths: Each item's samples before its padding.

    Example:
        >>> traces = torch.zeros(4, 4, 300)
        >>> traces[0, 1] = torch.sin(2 * torch.pi * 1.2 * torch.arange(300) / 30)
        >>> pulsatility_map(traces, fps=30).level[0]
        tensor([0, 4, 0, 0])
    """
    fps = float(fps)
    low, high = usable_band(band_hz, fps)
    count, grid = traces.shape[-1], traces.shape[-3:-1]
    length = max(2 * count, math.ceil(4 * fps / (high - low)))
    band = slice(math.ceil(low * length / fps), math.floor(high * length / fps) + 1)
    # Tapered at the ends only, so that drift does not leak but nearly every beat counts.
    from_end = count / 2 - (ramp(count, traces) + 0.5 - count / 2).abs()
    taper = torch.sin(math.pi / 2 * (from_end / (0.1 * count)).clamp(max=1)).square()
    taper = taper * (2 / taper.sum())

    def transform(signal: Tensor) -> Tensor:
        return torch.fft.rfft(signal * taper, length)[..., band].clone()

    cells = traces.flatten(-3, -2)
    step = max(CHUNK_VALUES * cells.shape[-2] // max(cells.numel(), 1), 1)
    spectra = torch.cat([transform(_limit_steps(part)) for part in cells.split(step, -2)], -2)
    if reference is None:
        amplitude, agrees = _by_vote(spectra)
    else:
        check_paired("reference", reference, 1, traces[..., 0, 0, :])
        amplitude, agrees = _by_reference(spectra, transform(zscore(like(reference, traces))))
        amplitude = amplitude * (2 / (taper.square().sum() * length)).sqrt() * 2**0.5

    power = power_of(amplitude)
    peaks = (power * agrees).detach()
    spread = peaks.std(-1, correction=0, keepdim=True)
    level = torch.stack([peaks > sigmas * spread for sigmas in LEVEL_SIGMAS]).sum(0)
    best = (level >= level.amax(-1, keepdim=True).clamp(max=2)).to(traces.dtype)
    best = best / best.sum(-1, keepdim=True)
    mean = exact_product(best.unsqueeze(-2), cells).squeeze(-2)
    pulse = -bandpass(_limit_steps(mean), fps=fps, band_hz=(low / 1.5, high * 1.5))
    lag = (best * amplitude).sum(-1, keepdim=True) * amplitude.conj()
    known = power_of(lag) > TINY**2
    phase = torch.atan2(lag.imag * known, torch.where(known, lag.real, 1))
    bpm = heart_rate(pulse, fps=fps, band_hz=band_hz)
    return PulsatilityMap(bpm, pulse, *(x.unflatten(-1, grid) for x in (power, phase, level)))
