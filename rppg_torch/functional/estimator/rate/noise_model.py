"""The noise model: the power, `(B, windows, F)`, that each rate would have with no pulse.

The spectrogram is divided by the sum of `noise_floor` (or `flank_floor`), the rhythm of the frames'
types, and what light, motion and removed lines leave. It is then `discounted`. Two more terms say
how much of a peak may be an artefact, and lower only the confidence: `lamp_harmonics` and
`white_flicker`.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, max_pool2d

from rppg_torch._core.options import Band
from rppg_torch._core.series import mean_around, moving_mean, nan_median, ramp
from rppg_torch.functional.estimator.rate.layout import LOBE_BPM
from rppg_torch.functional.signals.spectrograms import Windowing

QUANTISATION = 2e-10  # the least noise power; a picture that is stiller than this is frozen
# The floor follows the slope only in part, since that holds some pulse, and over several lobes.
SLOPE_EXPONENT, SLOPE_REACH_BPM = 0.7, 60
FLANK_BPM, FLANK_WINDOWS = (10, 35), 10  # just beyond a peak's lobe, over three separate windows
FLANK_GAIN = 2.2  # noise has 1.8 times its geometric mean; a filter's top or a slope adds more
LEVEL_REACH_WINDOWS = 2  # one window's median is itself noisy
CODEC_STEP = 1e-3  # relative: frames of different types differ by a fraction of a level
LINE_LEAK = 0.2  # of a machine line's power is left beside its notch, since its strength varies
SKIRT_LEAK = 0.01  # the same, a lobe further out
LEAK = 0.01  # of a lamp or a movement survives cancelling
LAMP_LEAK = 0.05  # of a lamp can come back at its harmonics, since a codec lags behind a change
STEADY_WINDOWS = 31  # a lamp that lasts through these is steady
# Hearts are mostly between these shares of the band, by its logarithm: 43 and 155 bpm by default.
USUAL_SHARES, EDGE_ORDER = (0.06, 0.76), 14
RARE_SNR = 12.0  # beyond them, a codec's rhythms and slow swells reach about this
# White light changes red as much as green. A pulse changes it less, even where the codec has kept
# only its brightness.
RED_SHARE, RED_SHARE_SPREAD = 0.75, 0.15
COLOR_WINDOWS, RHYTHM_SNR = 5, 3.0  # through a window's length, noise seldom has more than this
NO_POWER = 1e-20  # guards logarithms and divisions, far below `QUANTISATION`


def flank_floor(power: Tensor, freqs: Tensor, measured: Tensor) -> Tensor:
    """Return the floor for a user's waveform, from the spectrum on each side of a rate.

    The higher side decides, so that the shoulder of a filter or a slope is not taken for a peak.
    The slowest rates have no lower side; there the floor is taken to rise as drift does.
    """
    log_power = (power + QUANTISATION).log().mT  # (B, F, windows)
    log_power = mean_around(log_power, measured.unsqueeze(1), FLANK_WINDOWS).mT
    bins = ramp(power.shape[-1], power)
    offset = bins.unsqueeze(-1) - bins  # (F, F)
    near, far = FLANK_BPM
    sides = torch.stack([(side >= near) & (side <= far) for side in (offset, -offset)])
    sides = sides.to(power.dtype)
    sizes = sides.sum(-2, keepdim=True)  # (2, 1, F)
    flanks = log_power.unsqueeze(1) @ (sides / sizes.clamp(min=1))  # (B, 2, windows, F)
    above, below = torch.where(sizes > 0, flanks, math.log(QUANTISATION)).unbind(1)
    rise = (1 + (near + far) / 120 / freqs).log() * (bins < near + far)
    return FLANK_GAIN * torch.maximum(above + rise, below).exp()


def noise_floor(power: Tensor, usable: Tensor) -> Tensor:
    """Return the broad slope of each window's spectrum, at the median of the `usable` rates."""
    shape = (SLOPE_EXPONENT * moving_mean((power + QUANTISATION).log(), SLOPE_REACH_BPM)).exp()
    median = nan_median(torch.where(usable, power / shape, torch.nan), -1).nan_to_num()
    median = mean_around(median, usable.any(-1), LEVEL_REACH_WINDOWS)  # (B, windows)
    mean = median / math.log(2)  # noise power is exponentially distributed
    return shape * mean.unsqueeze(-1) + QUANTISATION


def discounted(snr: Tensor, freqs: Tensor, band_bpm: Band) -> Tensor:
    """Count a faint rhythm for less where hearts are rare. A clear one keeps nearly all its SNR."""
    low, high = band_bpm
    slow, fast = (low * (high / low) ** share / 60 for share in USUAL_SHARES)
    rarity = 1 / (1 + (fast / freqs) ** EDGE_ORDER) + 1 / (1 + (freqs / slow) ** EDGE_ORDER)
    return snr.square() / (snr + RARE_SNR * rarity + 1e-9)


def line_remains(power: Tensor) -> Tensor:
    """Return what is left of the lines that were removed, whose `power` is `(B, N, windows, F)`."""
    nearby = max_pool2d(power, (1, 2 * LOBE_BPM + 1), 1, (0, LOBE_BPM))
    return LINE_LEAK * power + SKIRT_LEAK * nearby


def lamp_harmonics(speeds: Tensor, windowing: Windowing, freqs: Tensor, measured: Tensor) -> Tensor:
    """Return what a steady lamp may put at its harmonics."""
    power = windowing.power(speeds, torch.cat([freqs / 2, freqs / 3]))
    power = power.unflatten(-1, (2, -1)).sum((1, 3))
    power = torch.where(measured.unsqueeze(-1), power, 1).mT  # (B, F, windows)
    return LAMP_LEAK**2 * -max_pool1d(-power, STEADY_WINDOWS, 1, STEADY_WINDOWS // 2).mT


def white_flicker(shared: Tensor, green: Tensor, floor: Tensor, usable: Tensor) -> Tensor:
    """Return the share of the power that has the colour of white light.

    `green` is that channel's power, with its `floor`, and `shared` is its product with red's.
    Only a rhythm counts. Motion spreads white noise over all rates, and the floor has that.
    """
    both = torch.stack([shared, green]) / floor
    shared, snr = mean_around(both.mT, usable.any(-1).unsqueeze(-2), COLOR_WINDOWS).mT
    red_share, rhythmic = shared / (snr + NO_POWER), 1 - RHYTHM_SNR / snr.clamp(min=RHYTHM_SNR)
    return ((red_share - RED_SHARE).relu() / RED_SHARE_SPREAD) ** 2 * rhythmic
