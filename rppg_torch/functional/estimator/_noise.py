"""The noise model: the power, `(B, windows, F)`, that each rate would have with no pulse.

Three terms add up to the noise by which the spectrogram is divided: `noise_floor`, `codec_rhythm`
and `nuisance_leakage`. Two more say how much of a peak may be an artefact, and lower only the
confidence: `harmonic_leakage` and `white_flicker`.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from rppg_torch._core.series import mean_around, moving_mean, power_of, ramp
from rppg_torch.functional.estimator._cells import GRID
from rppg_torch.functional.estimator._grid import rate_grid, total_power

QUANTISATION = 2e-10  # the least noise power; a picture that is stiller than this is frozen
SHAPE_EXPONENT = (
    0.5  # the floor follows the root of the cells' disagreement, which holds some pulse
)
SHAPE_REACH_BPM = 20  # wider than a peak's lobe, so that the shape has no peaks of its own
FLANK_BPM, FLANK_WINDOWS = (10, 35), 10  # just beyond a peak's lobe, over three separate windows
LEVEL_REACH_WINDOWS = 2  # one window's median is itself noisy
CODEC_STEP = 1e-3  # relative: frames of different types differ by a fraction of a level
LEAK = 0.02  # of a lamp or a movement survives cancelling
HARMONIC_LEAK = 0.05  # of it can come back at its harmonics, since a codec lags behind a change
HARMONICS = (2, 3, 4, 5)
STEADY_WINDOWS = 31  # a rhythm that lasts through these is steady
# White light changes red as much as green. A pulse changes it less, even where the codec has kept
# only its brightness.
RED_SHARE, RED_SHARE_SPREAD = 0.75, 0.15
NO_POWER = 1e-20  # guards logarithms and divisions, far below `QUANTISATION`


def shape_from_cells(residuals: Tensor, freqs: Tensor) -> Tensor:
    """Return the floor's shape from what the cells do not share, `(B, cells, T)`."""
    # Neighbouring cells share a macroblock's errors, so they are taken four at a time.
    blocks = residuals.unflatten(1, (-1, 2, GRID[1] // 2, 2)).sum((2, 4)).flatten(1, 2)
    log_power = (total_power(blocks, freqs) + NO_POWER).log()
    return (SHAPE_EXPONENT * moving_mean(log_power, SHAPE_REACH_BPM)).exp()


def shape_from_flanks(power: Tensor, measured: Tensor) -> Tensor:
    """Return the floor's shape for a single trace, from the spectrum on each side of a rate.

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
    freqs = rate_grid(power)
    rise = (1 + (near + far) / 120 / freqs).log() * (bins < near + far)
    return torch.maximum(above + rise, below).exp()


def noise_floor(power: Tensor, shape: Tensor, usable: Tensor) -> Tensor:
    """Scale the floor's `shape` to the median power of the `usable` rates."""
    median = torch.where(usable, power / shape, torch.nan).nanmedian(-1).values.nan_to_num()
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


def white_flicker(power: Tensor, red: Tensor, green: Tensor) -> Tensor:
    """Return the power that has the colour of white light, by the two channels' spectra."""
    red_share = (red * green.conj()).real / (power_of(green) + NO_POWER)
    return ((red_share - RED_SHARE).relu() / RED_SHARE_SPREAD) ** 2 * power
