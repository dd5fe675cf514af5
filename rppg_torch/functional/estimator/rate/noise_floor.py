"""The power, `(..., windows, F)`, that each rate would have with no pulse and no artefact."""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from rppg_torch._core.options import Band
from rppg_torch._core.series import mean_around, moving_mean, ramp
from rppg_torch.functional.estimator.rate.layout import LOBE_BPM
from rppg_torch.functional.signals.medians import nan_medians

QUANTISATION = 2e-10  # This is the least noise power. A picture that is any stiller is frozen.

# The floor follows the spectrum's slope over several lobes. The slope holds some of the pulse, so
# it is followed only in part.
SLOPE_REACH_BPM, SLOPE_EXPONENT = 60, 0.7
FLOOR_WINDOWS = 2  # One window's median is itself noisy, so those within this reach are averaged.

# A peak's flanks begin just beyond its lobe, and are averaged over three separate windows.
FLANK_BPM, FLANK_WINDOWS = (10, 35), 10
FLANK_GAIN = 2.2  # Noise has 1.8 times its geometric mean, and a filter's top or a slope adds more.

# A line's strength varies, so these shares of its power stay beside its notch, and a lobe away.
NOTCH_LEAK, SKIRT_LEAK = 0.2, 0.01

# Hearts are mostly between these shares of the band, by its logarithm: 43 and 155 bpm by default.
USUAL_SHARES, USUAL_EDGE_ORDER = (0.06, 0.76), 14
RARE_SNR = 12.0  # Beyond them, a codec's rhythms and slow swells reach about this.


def sloping_floor(power: Tensor, usable: Tensor, exponent: float = SLOPE_EXPONENT) -> Tensor:
    """Return the broad slope of each window's spectrum, at the median of the `usable` rates."""
    slope = (exponent * moving_mean((power + QUANTISATION).log(), SLOPE_REACH_BPM)).exp()
    median = nan_medians(torch.where(usable, power / slope, torch.nan), -1).nan_to_num()
    median = mean_around(median, usable.any(-1), FLOOR_WINDOWS)  # (..., windows)
    mean = median / math.log(2)  # Noise power is exponentially distributed.
    return slope * mean.unsqueeze(-1) + QUANTISATION


def flank_floor(power: Tensor, freqs: Tensor, measured: Tensor) -> Tensor:
    """Return the floor of a waveform that the user may have filtered, from each rate's two flanks.

    The higher flank decides, so that the shoulder of a filter or a slope is not taken for a peak.
    """
    log_power = (power + QUANTISATION).log().mT  # (B, F, windows)
    log_power = mean_around(log_power, measured.unsqueeze(1), FLANK_WINDOWS).mT
    bins = ramp(power.shape[-1], power)
    near, far = FLANK_BPM

    def flank_mean(distance: Tensor) -> Tensor:
        members = ((distance >= near) & (distance <= far)).to(power.dtype)  # (F, F)
        size = members.sum(0)
        mean = log_power @ (members / size.clamp(min=1))
        return torch.where(size > 0, mean, math.log(QUANTISATION))

    offset = bins.unsqueeze(-1) - bins
    above, below = flank_mean(offset), flank_mean(-offset)
    # The slowest rates have no lower flank, so there the floor is taken to rise as drift does.
    middle_hz = (near + far) / 120
    drift = (1 + middle_hz / freqs).log() * (bins < near + far)
    return FLANK_GAIN * torch.maximum(above + drift, below).exp()


def notch_residue(line_power: Tensor) -> Tensor:
    """Return what is left of the lines that were notched, from their `(B, N, windows, F)` power."""
    nearby = max_pool2d(line_power, (1, 2 * LOBE_BPM + 1), 1, (0, LOBE_BPM))
    return NOTCH_LEAK * line_power + SKIRT_LEAK * nearby


def discount_rare_rates(snr: Tensor, freqs: Tensor, band_bpm: Band) -> Tensor:
    """Count a faint rhythm for less where hearts are rare. A clear one keeps nearly all its SNR."""
    low, high = band_bpm
    slow_hz, fast_hz = (low * (high / low) ** share / 60 for share in USUAL_SHARES)
    too_fast = 1 / (1 + (fast_hz / freqs) ** USUAL_EDGE_ORDER)
    too_slow = 1 / (1 + (freqs / slow_hz) ** USUAL_EDGE_ORDER)
    return snr.square() / (snr + RARE_SNR * (too_fast + too_slow) + 1e-9)
