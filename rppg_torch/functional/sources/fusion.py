"""How much a separated component looks like a pulse, by several measures at once.

selfSNR favours what is slow, since drift and motion put most of their power into a few low bins.
These measures level that slope first, and ask what else a heart does.
"""

import torch
from torch import Tensor

from rppg_torch._core.options import PULSE_BAND_HZ
from rppg_torch._core.precision import constant
from rppg_torch._core.series import moving_mean, pick, zscore
from rppg_torch._core.timing import Timing
from rppg_torch.functional.signals.filters import band_passed
from rppg_torch.functional.signals.periodogram import own_periodogram
from rppg_torch.functional.signals.rates import LEAST_POWER

# One per column of `fusion_features`, from `python -m benchmarks.accuracy.selection`.
FUSION_WEIGHTS = (0.98, 0.4, 0.39, 0.71, 1.85)
SPECTRUM_HZ = (0.1, 8.0)  # with room for the slowest rate's flank and the fastest one's double
PEAK_HZ = 0.1  # the half-width of a peak in 10 s
FLANK_HZ = (0.15, 0.5)  # from the peak
LEAST_HARMONIC = 0.02  # of the band's power; noise puts about this much anywhere
ENVELOPE_S = 0.7  # on either side: together, the slowest beat
LEAST_ENVELOPE = 1e-3


def _spectral_features(sources: Tensor, changes: Tensor, timing: Timing) -> list[Tensor]:
    """Return the peak's SNR, its second harmonic's share, and its lead over the higher flank."""
    freqs, sharp, is_own = own_periodogram(changes, timing, SPECTRUM_HZ, "boxcar")
    smooth = own_periodogram(changes, timing, SPECTRUM_HZ, "hann").power / freqs.square()
    own = own_periodogram(sources, timing, PULSE_BAND_HZ, "hann")
    peak_hz = pick(own.freqs, own.strongest_peak()).unsqueeze(-1)
    offset = freqs - peak_hz  # (..., C, F)

    def total(power: Tensor, marked: Tensor) -> Tensor:
        return (power * marked).sum(-1) + LEAST_POWER

    level = sharp * is_own / freqs  # noise falls about as 1 / f, and so its changes rise as f
    in_band = (freqs > PULSE_BAND_HZ[0]) & (freqs < PULSE_BAND_HZ[1])
    first, second = (offset.abs() <= PEAK_HZ, (offset - peak_hz).abs() <= PEAK_HZ)
    sides = torch.stack([(side > FLANK_HZ[0]) & (side < FLANK_HZ[1]) for side in (offset, -offset)])
    sides = sides & is_own
    flank = (total(smooth, sides) / sides.sum(-1).clamp(min=1)).amax(0)
    return [
        total(level, first) / total(level, in_band & ~first),
        total(level, second) / total(level, in_band) + LEAST_HARMONIC,
        (pick(smooth, offset.abs().argmin(-1)) + LEAST_POWER) / flank,
    ]


def fusion_features(sources: Tensor, timing: Timing) -> Tensor:
    """Return `(..., C, 5)` logarithms, each of which is higher for a pulse.

    After the three spectral ones come the share of the component's changes that lies in the band,
    which key frames and sensor noise lack, and the evenness of its size, which motion lacks.
    """
    changes = sources.diff(prepend=sources[..., :1])
    both = torch.stack([zscore(changes, timing), sources], -2)
    changes_in_band, in_band = band_passed(both, timing).unbind(-2)
    smoothness = timing.mean(changes_in_band.square()).squeeze(-1) + LEAST_POWER
    reach = timing.each(lambda fps, _: round(ENVELOPE_S * fps), sources, 1)
    envelope = moving_mean(zscore(in_band, timing).square(), reach, timing)
    evenness = timing.mean((envelope + LEAST_ENVELOPE).log())
    ratios = torch.stack([*_spectral_features(sources, changes, timing), smoothness], -1)
    return torch.cat([ratios.log(), evenness], -1)


def fusion_score(sources: Tensor, timing: Timing) -> Tensor:
    return (fusion_features(sources, timing) * constant(FUSION_WEIGHTS, sources)).sum(-1)
