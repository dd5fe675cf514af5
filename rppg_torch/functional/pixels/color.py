"""Colour spaces and the skin mask."""

import torch
from torch import Tensor

from rppg_torch._core.pixels import FLOAT_CEILING
from rppg_torch._core.precision import like
from rppg_torch._core.series import FLAT
from rppg_torch._core.timing import UNPADDED, Timing
from rppg_torch._kernels import colorimetry as c
from rppg_torch._kernels.dispatch import is_free_to_read
from rppg_torch.functional._shared.contract import operation

PEAKS = {torch.uint8: 255, torch.uint16: 65535}
SCALE_PROBE_STEP = 8  # pixels; a picture's scale shows in any few of them
LEAST_LEVEL = 1e-7  # keeps black from dividing by zero


def check_pixels(video: Tensor) -> None:
    if video.dtype not in PEAKS and not video.is_floating_point():
        raise TypeError(f"expected uint8, uint16 or float pixels, got {video.dtype}")


def check_scale(video: Tensor, timing: Timing = UNPADDED) -> None:
    """Refuse floats in 0-255. Off the CPU a look would stall the device, so none is taken."""
    if video.is_floating_point() and is_free_to_read(video) and video.numel():
        probe = video.detach()[..., ::SCALE_PROBE_STEP, ::SCALE_PROBE_STEP].float()
        level = float(timing.cut(probe.mean((-3, -2, -1))).nan_to_num(0, 0, 0).max())
        if level > FLOAT_CEILING:
            raise ValueError(
                f"expected float pixels in 0-1, got a mean of {level:.3g}; divide by 255"
            )


def check_bounds(bounds: Tensor | None) -> None:
    if bounds is not None and bounds.shape != (5,):
        raise ValueError(f"expected bounds of shape (5,), got {tuple(bounds.shape)}")


def working_dtype(video: Tensor) -> torch.dtype:
    return torch.float64 if video.dtype == torch.float64 else torch.float32


def to_unit(video: Tensor) -> Tensor:
    """Return pixels as floats in 0-1, in float32 or better."""
    check_pixels(video)
    pixels = video.to(working_dtype(video))
    return pixels / PEAKS[video.dtype] if video.dtype in PEAKS else pixels


@operation(3, "H", "W", pixels=True)
def rgb_to_luv(video: Tensor) -> Tensor:
    """Convert sRGB to CIE L*u*v* under D65, with L* in 0-100.

    Args:
        video: ``(..., 3, H, W)``; uint8, uint16, or float in 0-1.

    Example:
        >>> rgb_to_luv(torch.tensor([1.0, 0.0, 0.0]).view(3, 1, 1)).flatten().round()
        tensor([ 53., 175.,  38.])
    """
    check_scale(video)
    rgb = to_unit(video)
    curved = ((rgb.clamp(min=c.SRGB_KNEE) + 0.055) / 1.055) ** 2.4
    red, green, blue = torch.where(rgb > c.SRGB_KNEE, curved, rgb / 12.92).unbind(-3)
    x, y, z = (a * red + b * green + d * blue for a, b, d in c.RGB_TO_XYZ)
    root = y.clamp(min=c.LIGHTNESS_KNEE) ** (1 / 3)
    lightness = torch.where(y > c.LIGHTNESS_KNEE, 116 * root - 16, c.LIGHTNESS_SLOPE * y)
    total = (x + 15 * y + 3 * z).clamp(min=c.BLACK)
    u = 13 * lightness * (4 * x / total - c.WHITE_U)
    v = 13 * lightness * (9 * y / total - c.WHITE_V)
    return torch.stack([lightness, u, v], -3)


@operation("T", 3, "H", "W", pixels=True)
def normalized_difference(video: Tensor) -> Tensor:
    """Return each frame's relative change to the next, at unit variance (Chen and McDuff 2018).

    That is ``(next - frame) / (next + frame)`` over its standard deviation in the clip. The last
    frame is zeros, so the length is kept.

    Args:
        video: ``(..., T, 3, H, W)``; uint8, uint16, or float in 0-1.

    Example:
        >>> normalized_difference(torch.rand(2, 160, 3, 8, 8)).shape
        torch.Size([2, 160, 3, 8, 8])
    """
    pixels = to_unit(video)
    following = torch.cat([pixels, pixels.narrow(-4, -1, 1)], -4).narrow(-4, 1, video.shape[-4])
    change = (following - pixels) / (following + pixels + LEAST_LEVEL)
    variance = change.var((-4, -3, -2, -1), correction=0, keepdim=True)
    return change * (variance + FLAT).rsqrt()


def _ycbcr_levels(video: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    check_scale(video)
    red, green, blue = (to_unit(video) * 255).unbind(-3)
    luma = c.LUMA[0] * red + c.LUMA[1] * green + c.LUMA[2] * blue
    return luma, 128 + (blue - luma) / c.CB_SCALE, 128 + (red - luma) / c.CR_SCALE


@operation(3, "H", "W", pixels=True)
def rgb_to_ycbcr(video: Tensor) -> Tensor:
    """Convert RGB to full-range BT.601 YCbCr: JPEG's 8-bit levels, divided by 255.

    Args:
        video: ``(..., 3, H, W)``; uint8, uint16, or float in 0-1.

    Example:
        >>> (255 * rgb_to_ycbcr(torch.ones(3, 1, 1))).flatten().round()
        tensor([255., 128., 128.])
    """
    return torch.stack(_ycbcr_levels(video), -3) / 255


@operation(3, "H", "W", pixels=True)
def skin_mask(video: Tensor, *, softness: float = 0.0, bounds: Tensor | None = None) -> Tensor:
    """Mark skin: Y > 80, 77 < Cb < 127 and 133 < Cr < 173 (Bousefsaf 2016).

    These bounds miss much of darker skin; the method ``auto`` does not use them.

    Args:
        video: ``(..., 3, H, W)``; uint8, uint16, or float in 0-1.
        softness: The width of each edge in 8-bit levels. Above 0 the mask has a gradient.
        bounds: ``(5,)``, other bounds in the order above. It may be a parameter.

    Returns:
        ``(..., H, W)``, floats in 0-1.

    Example:
        >>> skin_mask(torch.tensor([[0.8, 0.1], [0.6, 0.2], [0.5, 0.9]]).view(3, 1, 2))
        tensor([[1., 0.]])
    """
    check_bounds(bounds)
    levels = _ycbcr_levels(video)
    luma, cb, cr = (level.nan_to_num() for level in levels)  # or the bounds' gradient would be NaN
    limit = c.SKIN_BOUNDS if bounds is None else like(bounds, luma).unbind()
    margins = (luma - limit[0], cb - limit[1], limit[2] - cb, cr - limit[3], limit[4] - cr)
    mask = torch.ones_like(luma)
    for margin in margins:
        mask = mask * (torch.sigmoid(margin / softness) if softness > 0 else margin > c.ON_BOUND)
    return mask.where(levels[0].isfinite(), torch.nan)
