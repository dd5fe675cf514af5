"""The skin mask and L*u*v* in Triton, with their derivatives."""

import torch
import triton
import triton.language as tl

from rppg_torch._kernels import colorimetry as c

# Triton's interpreter needs each of these on the right of an operator.
LUMA_R, LUMA_G, LUMA_B = (tl.constexpr(k) for k in c.LUMA)
CB_SCALE, CR_SCALE, ON_BOUND = (tl.constexpr(k) for k in (c.CB_SCALE, c.CR_SCALE, c.ON_BOUND))
XR, XG, XB, YR, YG, YB, ZR, ZG, ZB = (tl.constexpr(k) for row in c.RGB_TO_XYZ for k in row)
SRGB_KNEE, BLACK = tl.constexpr(c.SRGB_KNEE), tl.constexpr(c.BLACK)
L_KNEE, L_SLOPE = tl.constexpr(c.LIGHTNESS_KNEE), tl.constexpr(c.LIGHTNESS_SLOPE)
WHITE_U, WHITE_V = tl.constexpr(c.WHITE_U), tl.constexpr(c.WHITE_V)


@triton.jit
def _linear(value: tl.tensor) -> tuple[tl.tensor, ...]:
    """Return the light and its slope."""
    t = (tl.maximum(value, SRGB_KNEE) + 0.055) / 1.055
    rise, is_curved = tl.exp2(1.4 * tl.log2(t)), value > SRGB_KNEE
    slope = tl.where(is_curved, rise * (2.4 / 1.055), 1 / 12.92)
    return tl.where(is_curved, rise * t, value / 12.92), slope


@triton.jit
def _chromaticity(red: tl.tensor, green: tl.tensor, blue: tl.tensor) -> tuple[tl.tensor, ...]:
    """From linear light, return L* and its slope, u', v', and X + 15 Y + 3 Z."""
    x = red * XR + green * XG + blue * XB
    y = red * YR + green * YG + blue * YB
    total = tl.maximum(x + 15 * y + 3 * (red * ZR + green * ZG + blue * ZB), BLACK)
    root = tl.exp2(tl.log2(tl.maximum(y, L_KNEE)) / 3)
    light = tl.where(y > L_KNEE, 116 * root - 16, y * L_SLOPE)
    slope = tl.where(y > L_KNEE, (116 / 3) / (root * root), L_SLOPE)
    return light, slope, 4 * x / total, 9 * y / total, total


@triton.jit
def luv(red: tl.tensor, green: tl.tensor, blue: tl.tensor) -> tuple[tl.tensor, ...]:
    light, _, u, v, _ = _chromaticity(_linear(red)[0], _linear(green)[0], _linear(blue)[0])
    return light, 13 * light * (u - WHITE_U), 13 * light * (v - WHITE_V)


def peak_of(frames: torch.Tensor) -> float:
    return 1.0 if frames.is_floating_point() else float(torch.iinfo(frames.dtype).max)


@triton.jit
def load_color(
    pixel: tl.tensor,
    channel_stride: tl.int64,
    inside: tl.tensor,
    PEAK: tl.constexpr,
    LUV: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    red = tl.load(pixel, inside, 0).to(tl.float32) / PEAK
    green = tl.load(pixel + channel_stride, inside, 0).to(tl.float32) / PEAK
    blue = tl.load(pixel + 2 * channel_stride, inside, 0).to(tl.float32) / PEAK
    if LUV:
        red, green, blue = luv(red, green, blue)
    return red, green, blue


@triton.jit
def luv_backward(
    red: tl.tensor,
    green: tl.tensor,
    blue: tl.tensor,
    of_l: tl.tensor,
    of_u: tl.tensor,
    of_v: tl.tensor,
) -> tuple[tl.tensor, ...]:
    red, red_slope = _linear(red)
    green, green_slope = _linear(green)
    blue, blue_slope = _linear(blue)
    light, slope, u, v, total = _chromaticity(red, green, blue)
    of_light = of_l + 13 * (of_u * (u - WHITE_U) + of_v * (v - WHITE_V))
    scale = 13 * light / total
    of_total = tl.where(total > BLACK, -scale * (of_u * u + of_v * v), 0.0)
    x, z = 4 * scale * of_u + of_total, 3 * of_total
    y = 9 * scale * of_v + of_light * slope + 15 * of_total
    return (
        (x * XR + y * YR + z * ZR) * red_slope,
        (x * XG + y * YG + z * ZG) * green_slope,
        (x * XB + y * YB + z * ZB) * blue_slope,
    )


@triton.jit
def _edge(margin: tl.tensor, sharpness: tl.float32, SOFT: tl.constexpr) -> tl.tensor:
    if SOFT:
        inside = 1 / (1 + tl.exp(tl.minimum(-margin * sharpness, 80.0)))
    else:
        inside = tl.where(margin > ON_BOUND, 1.0, 0.0)
    return inside


@triton.jit
def skin_edges(
    red: tl.tensor,
    green: tl.tensor,
    blue: tl.tensor,
    bounds: tl.tensor,
    sharpness: tl.float32,
    SOFT: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """Return how far each pixel is within each bound. The mask is their product."""
    luma = 255 * (red * LUMA_R + green * LUMA_G + blue * LUMA_B)
    cb, cr = 128 + (255 * blue - luma) / CB_SCALE, 128 + (255 * red - luma) / CR_SCALE
    return (
        _edge(luma - tl.load(bounds), sharpness, SOFT),
        _edge(cb - tl.load(bounds + 1), sharpness, SOFT),
        _edge(tl.load(bounds + 2) - cb, sharpness, SOFT),
        _edge(cr - tl.load(bounds + 3), sharpness, SOFT),
        _edge(tl.load(bounds + 4) - cr, sharpness, SOFT),
    )


@triton.jit
def ycbcr_backward(of_y: tl.tensor, of_cb: tl.tensor, of_cr: tl.tensor) -> tuple[tl.tensor, ...]:
    blue, red = 255 * of_cb / CB_SCALE, 255 * of_cr / CR_SCALE
    luma = 255 * of_y - blue - red
    return luma * LUMA_R + red, luma * LUMA_G, luma * LUMA_B + blue
