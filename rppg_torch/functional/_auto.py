"""The waveform of `auto`: a weighted least-squares estimate of what all skin cells share.

Each cell and colour counts in inverse proportion to its own noise at that moment, so a blink, a
word or a moving shadow silences only the cells that it touches.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.functional._contract import PULSE_BAND_HZ, like
from rppg_torch.functional._filters import apply_gain, butterworth_gain
from rppg_torch.functional._series import fast_length, ramp

GRID = (10, 8)  # a cell is about one macroblock of a webcam's face
BLOOD_RGB = (0.43, 1.0, 0.69)  # the pulse's relative size in each channel (de Haan 2014)
DARK = 0.02  # added before the logarithm, which would otherwise magnify noise in shadows
TILT = 0.5  # noise power falls about as 1 / f; amplitudes times f ** 0.5 level it
HUE_SIGMA, SHADE_SIGMA = 0.06, 0.4  # how far skin strays from the face's own colour, in log units
BLOCK_S = 1 / 3  # weights change this often
NOISE_S = 3.0  # a cell's noise is measured within this time: two of the slowest beats
SHRINKAGE = 0.1  # of a cell's mean variance, added to each channel's: BLOOD_RGB is only typical
FROZEN = 0.03  # of the typical variance; a cell quieter than this is held still by the codec
NUISANCE_S = 10.0  # light and motion are fitted within this time
SETTLING_S = 8.0
PIECE_S = 90.0  # longer signals are blended in pieces, so that memory stays bounded


class Blend(NamedTuple):
    pulse: Tensor  # (..., T), the relative change in green, negated, and tilted
    residuals: Tensor  # (..., cells, T), each cell's weighted departure from `pulse`
    steadiness: Tensor  # (..., T), about 1, lower where the whole face is disturbed
    colors: Tensor  # (..., 3, T), the relative change in each channel of the same cells


def _tilt(length: int, fps: float, other: Tensor) -> Tensor:
    return (ramp(length // 2 + 1, other).clamp(min=1) * (fps / length)) ** TILT


def steps(levels: Tensor, present: Tensor) -> Tensor:
    """Return the change from each sample's predecessor, or 0 if either is absent."""
    return pad(levels.diff() * (present[..., 1:] * present[..., :-1]), (1, 0))


def in_band(levels: Tensor, present: Tensor, fps: float) -> Tensor:
    """Band-pass and tilt. Steps are filtered, not levels, so gaps and ends leave no transient."""
    length = fast_length(levels.shape[-1] + round(SETTLING_S * fps))
    gain = butterworth_gain(length, fps, PULSE_BAND_HZ, 3, levels) * _tilt(length, fps, levels)
    half = ramp(len(gain), levels).clamp(min=1) * (math.pi / length)
    summing = torch.complex(gain / 2, -gain / (2 * half.tan()))  # gain / (1 - exp(-iw))
    filtered = torch.fft.irfft(torch.fft.rfft(steps(levels, present), length) * summing, length)
    return filtered[..., : levels.shape[-1]] * present


def untilted(pulse: Tensor, fps: float) -> Tensor:
    length = fast_length(pulse.shape[-1] + round(SETTLING_S * fps))
    gain = butterworth_gain(length, fps, (PULSE_BAND_HZ[0] / 3, math.inf), 2, pulse)
    return apply_gain(pulse, gain / _tilt(length, fps, pulse), length)


def skin_weights(color: Tensor) -> Tensor:
    """Weigh `(..., rows, cols, 3)` mean colours by their likeness to the region's own skin.

    That skin is the median of the central, reddish cells, so no tone is favoured, and in grey
    video brightness alone decides.
    """
    rows, cols = color.shape[-3:-1]
    y, x = ((ramp(size, color) + 0.5) / size - 0.5 for size in (rows, cols))
    central = torch.exp(-(y.unsqueeze(-1).square() + x.square()) / (2 * 0.2**2)).flatten()
    shades = (color.clamp(min=0) + DARK).log().flatten(-3, -2).mT
    votes = central * (0.02 + (shades[..., 0, :] > shades[..., 1, :] + 0.05))
    ordered, order = shades.sort(-1)
    share = votes.unsqueeze(-2).expand_as(order).gather(-1, order).cumsum(-1)
    offset = shades - ordered.gather(-1, (share < share[..., -1:] / 2).sum(-1, keepdim=True))
    shade = offset.mean(-2)
    hue = (offset - shade.unsqueeze(-2)).square().sum(-2)
    return torch.exp(-(hue / HUE_SIGMA**2 + shade.square() / SHADE_SIGMA**2).clamp(max=30) / 2)


def _averager(filled: Tensor, reach_s: float) -> Tensor:
    """Return `(..., blocks, blocks)`, which turns sums over blocks into local means."""
    index = ramp(filled.shape[-1], filled)
    weights = (1 - (index.unsqueeze(-1) - index).abs() * (BLOCK_S / reach_s)).clamp(min=0)
    return weights / (weights @ filled.unsqueeze(-1)).clamp(min=1)


def _cancel(changes: Tensor, nuisance: Tensor, average: Tensor) -> Tensor:
    """Subtract from `(..., blocks, L, N)` what `(..., blocks, L, Z)` explains locally.

    The ridge of 1 leaves alone any nuisance that is well below 1 in its own units.
    """

    def moments(other: Tensor) -> Tensor:
        products = nuisance.mT @ other
        return (average @ products.flatten(-2)).unflatten(-1, products.shape[-2:])

    eye = torch.eye(nuisance.shape[-1], dtype=nuisance.dtype, device=nuisance.device)
    return changes - (nuisance @ torch.linalg.inv_ex(moments(nuisance) + eye).inverse) @ moments(
        changes
    )


def _color_weights(changes: Tensor, blood: Tensor, skin: Tensor, average: Tensor) -> Tensor:
    """Return inverse(covariance) times `blood`, `(..., blocks, 3, cells)`."""
    red, green, blue = changes.unbind(-2)
    pairs = ((red, red), (green, green), (blue, blue), (red, green), (red, blue), (green, blue))
    rr, gg, bb, rg, rb, gb = (average @ (a * b).sum(-2) for a, b in pairs)
    variance = (rr + gg + bb) / 3 + 1e-13
    typical = ((skin * variance.log()).sum(-1, keepdim=True) / skin.sum(-1, keepdim=True)).exp()
    extra = SHRINKAGE * variance + FROZEN * typical
    scale = variance + extra  # keeps the determinant within float32's range
    rr, gg, bb = ((value + extra) / scale for value in (rr, gg, bb))
    rg, rb, gb = (value / scale for value in (rg, rb, gb))
    first = (gg * bb - gb * gb, rb * gb - rg * bb, rg * gb - rb * gg)
    second = (first[1], rr * bb - rb * rb, rg * rb - rr * gb)
    third = (first[2], second[2], rr * gg - rg * rg)
    r, g, b = blood.unbind(-2)
    solved = torch.stack([x * r + y * g + z * b for x, y, z in (first, second, third)], -2)
    determinant = rr * first[0] + rg * first[1] + rb * first[2]
    return solved * (1e-6 * skin / (determinant * scale)).unsqueeze(-2)


def mean_color(cells: Tensor, present: Tensor) -> Tensor:
    """Average `(..., rows, cols, 3, T)` over the samples in `present`, `(..., T)`."""
    share = present / present.sum(-1, keepdim=True).clamp(min=1)
    return (cells.flatten(-4, -2) @ share.unsqueeze(-1)).reshape(cells.shape[:-1])


def blend(cells: Tensor, present: Tensor, fps: float, nuisance: Tensor | None = None) -> Blend:
    """Combine `(..., rows, cols, 3, T)` traces where `present`, `(..., T)`, is 1.

    `nuisance`, `(..., Z, T)`, holds signals from `in_band` that are not the pulse.
    """
    count, length = cells.shape[-1], max(round(BLOCK_S * fps), 1)

    def blocks(signals: Tensor) -> Tensor:
        return pad(signals.mT, (0, 0, 0, -count % length)).unflatten(-2, (-1, length))

    def signals(blocked: Tensor) -> Tensor:
        return blocked.flatten(-3, -2)[..., :count, :].mT

    color = mean_color(cells, present)
    skin = skin_weights(color).unsqueeze(-2)
    level = color.flatten(-3, -2).mT.unsqueeze(-3).clamp(min=0)
    # A channel that is black or clipped carries no pulse.
    response = level / (level + DARK) * ((1 - level) / DARK).clamp(1e-3, 1)
    blood = like(BLOOD_RGB, cells).unsqueeze(-1) * response

    logs = (cells.movedim(-2, -4).flatten(-4, -2).clamp(min=0) + DARK).log()
    changes = blocks(in_band(logs, present.unsqueeze(-2), fps))
    filled = blocks(present.unsqueeze(-2)).sum((-2, -1))
    if nuisance is not None:
        changes = _cancel(changes, blocks(nuisance), _averager(filled, NUISANCE_S))
    changes = changes.unflatten(-1, (3, -1))
    weights = _color_weights(changes, blood, skin, _averager(filled, NOISE_S))
    precision = (weights * blood).sum(-2)
    total = precision.sum(-1, keepdim=True) + 1e-12
    parts = (changes * (-weights / total.unsqueeze(-1)).unsqueeze(-3)).sum(-2)
    pulse, share = parts.sum(-1, keepdim=True), (precision / total).unsqueeze(-2)

    colors = (changes * share.unsqueeze(-2)).sum(-1)
    quiet = total.log()
    usual = (quiet.squeeze(-1) * filled).sum(-1) / filled.sum(-1).clamp(min=1)
    steadiness = ((quiet - usual[..., None, None]).clamp(max=2) / 2).exp()
    outputs = signals(torch.cat([pulse, steadiness.unsqueeze(-1).expand_as(pulse), colors], -1))
    return Blend(
        outputs[..., 0, :], signals(parts - share * pulse), outputs[..., 1, :], outputs[..., 2:, :]
    )
