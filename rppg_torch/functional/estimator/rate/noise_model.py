"""The noise model: the power, `(B, windows, F)`, that each rate would have with no pulse.

The spectrogram is divided by the sum of `noise_floor` (or `flank_floor`), `codec_rhythm`,
`nuisance_leakage` and what removed lines leave. Two more terms say how much of a peak may be an
artefact, and lower only the confidence: `harmonic_leakage` and `white_flicker`.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from rppg_torch._core.series import mean_around, moving_mean, nan_median, power_of, ramp
from rppg_torch.functional.estimator.rate.layout import total_power

QUANTISATION = 2e-10  # the least noise power; a picture that is stiller than this is frozen
# The floor follows the slope only in part, since that holds some pulse, and over several lobes.
SLOPE_EXPONENT, SLOPE_REACH_BPM = 0.8, 60
FLANK_BPM, FLANK_WINDOWS = (10, 35), 10  # just beyond a peak's lobe, over three separate windows
FLANK_GAIN = 2.0  # noise's mean power is 1.8 times its geometric mean; a filter's top adds a little
LEVEL_REACH_WINDOWS = 2  # one window's median is itself noisy
CODEC_STEP = 1e-3  # relative: frames of different types differ by a fraction of a level
LINE_LEAK = 0.2  # of a machine line's power is left beside its notch, since its strength varies
LEAK = 0.01  # of a lamp or a movement survives cancelling
HARMONIC_LEAK = 0.05  # of it can come back at its harmonics, since a codec lags behind a change
HARMONICS = (2, 3, 4, 5)
STEADY_WINDOWS = 31  # a rhythm that lasts through these is steady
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


def codec_rhythm(coding: Tensor, freqs: Tensor) -> Tensor:
    """Return what the pattern of frame types, `(B, 2, T)`, leaves in the picture."""
    return CODEC_STEP**2 * total_power(coding, freqs)


def nuisance_leakage(speeds: Tensor, freqs: Tensor) -> Tensor:
    """Return what is left of light and motion, `(B, N, T)`, after they have been cancelled."""
    return LEAK**2 * total_power(speeds, freqs)


def harmonic_leakage(speeds: Tensor, freqs: Tensor, measured: Tensor) -> Tensor:
    """Return what a steady lamp or sway may put at its harmonics."""
    fundamentals = total_power(speeds, torch.cat([freqs / harmonic for harmonic in HARMONICS]))
    power = fundamentals.unflatten(-1, (len(HARMONICS), -1)).sum(-2)
    power = torch.where(measured.unsqueeze(-1), power, 1).mT  # (B, F, windows)
    least_around = -max_pool1d(-power, STEADY_WINDOWS, 1, STEADY_WINDOWS // 2)
    return HARMONIC_LEAK**2 * least_around.mT


def white_flicker(power: Tensor, red: Tensor, green: Tensor, usable: Tensor) -> Tensor:
    """Return the power that has the colour of white light, by the two channels' spectra.

    Only a rhythm counts. Motion spreads white noise over all rates, and the floor has that.
    """
    green_power = power_of(green)
    floor = noise_floor(green_power, usable)
    measured = usable.any(-1).unsqueeze(1)

    def around(values: Tensor) -> Tensor:
        return mean_around(values.mT, measured, COLOR_WINDOWS).mT

    red_share = around((red * green.conj()).real / floor) / (around(green_power / floor) + NO_POWER)
    rhythmic = 1 - RHYTHM_SNR / around(green_power / floor).clamp(min=RHYTHM_SNR)
    return ((red_share - RED_SHARE).relu() / RED_SHARE_SPREAD) ** 2 * rhythmic * power
