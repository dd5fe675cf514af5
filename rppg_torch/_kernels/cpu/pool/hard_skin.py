"""The skin mask and L*u*v* of 16 pixels at once, with no table and no call."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from rppg_torch._kernels import colorimetry as c
from rppg_torch._kernels.cpu.lanes import WIDTH, Lanes, any_exceeds, prefetch

KNEE_LEVEL = 255 * c.SRGB_KNEE
# From each of these levels up, a polynomial of this degree fits sRGB's curve to 7e-7 of white.
CURVE_DEGREES = {KNEE_LEVEL: 9, 48: 7, 87: 6}
LEAST_SKIN_LEVELS = (87, 48, 0)  # of red, green and blue, as the bounds on Y, Cb and Cr imply
# The bounds on Cr and Cb imply that skin's red exceeds its blue by this many levels.
RED_OVER_BLUE = (c.SKIN_BOUNDS[3] - 128) * c.CR_SCALE + (128 - c.SKIN_BOUNDS[2]) * c.CB_SCALE
AHEAD_BYTES = 16384
ONE_BITS = (127 - 0.05) * 2**23  # those of 1.0, less what centres the approximation's error
_NODES = np.polynomial.chebyshev.chebpts1(64)
# A rough inverse cube root's cube is off by a factor 1 + e. This fits (1 + e) ** (-2 / 3) to 1e-7.
ROOT_CORRECTION = np.polyfit(0.12 * _NODES, (1 + 0.12 * _NODES) ** (-2 / 3), 5).tolist()
_X, _Y, _Z = np.array(c.RGB_TO_XYZ)


def mix(rgb: Sequence[Lanes], weights: Any) -> Lanes:
    return rgb[0] * weights[0] + rgb[1] * weights[1] + rgb[2] * weights[2]


def _is_skin(rgb: Sequence[Lanes], peak: int) -> Lanes:
    luma, level = mix(rgb, c.LUMA), peak / 255
    least, *ranges = c.SKIN_BOUNDS
    skin = luma > (least + c.ON_BOUND) * level
    for channel, scale, (low, high) in (
        (rgb[2], c.CB_SCALE, ranges[:2]),
        (rgb[0], c.CR_SCALE, ranges[2:]),
    ):
        middle, reach = (low + high) / 2 - 128, (high - low) / 2 - c.ON_BOUND
        skin &= abs(channel - luma - middle * scale * level) < reach * scale * level
    return skin


def _polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    total = x * coefficients[0] + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def _linear(value: Lanes, peak: int, least_level: float) -> Lanes:
    """Undo sRGB's curve. Values under `least_level` of 255 give something that is only finite."""
    level, low = value if peak == 255 else value * (255 / peak), max(least_level, KNEE_LEVEL)
    x = low + (255 - low) * (1 + _NODES) / 2
    fit = np.polyfit(x, ((x / 255 + 0.055) / 1.055) ** 2.4, CURVE_DEGREES[low])
    curve = _polynomial(level, fit.tolist())
    if least_level > KNEE_LEVEL:
        return curve
    return (level > KNEE_LEVEL).choose(curve, level * (1 / (12.92 * 255)))


def _rough_inverse_root(y: Lanes, degree: int) -> Lanes:
    """Return `y ** (-1 / degree)` within 4%, from the logarithm in a float's bits."""
    return (y.bits() * (-1 / degree) + ONE_BITS * (1 + 1 / degree)).from_bits()


def inverse_root(y: Lanes, degree: int) -> Lanes:
    """Return `y ** (-1 / degree)`, for 3 or 5, by Newton's method."""
    root = _rough_inverse_root(y, degree)
    part = y * (-1 / degree)
    for _ in range(3):
        square = root * root
        even = square if degree == 3 else square * square
        root = root * ((part * root) * even + (1 + 1 / degree))
    return root


def _cube_root(y: Lanes) -> Lanes:
    """Correct a rough root in one step, which is a shorter chain than Newton's three."""
    root = _rough_inverse_root(y, 3)
    rough = y * root * root
    return rough * _polynomial(rough * root - 1, ROOT_CORRECTION)


def _luv(rgb: Sequence[Lanes], peak: int, only_skin: bool) -> list[Lanes]:
    least_levels = LEAST_SKIN_LEVELS if only_skin else (0, 0, 0)
    linear = [_linear(channel, peak, least) for channel, least in zip(rgb, least_levels)]
    y, scale = mix(linear, _Y), 1 / mix(linear, _X + 15 * _Y + 3 * _Z).at_least(c.BLACK)
    lightness = _cube_root(y.at_least(c.LIGHTNESS_KNEE)) * 116 - 16
    if not only_skin:  # which is never so dark
        lightness = (y > c.LIGHTNESS_KNEE).choose(lightness, y * c.LIGHTNESS_SLOPE)
    u = mix(linear, 13 * 4 * _X) * scale - 13 * c.WHITE_U
    return [lightness, lightness * u, lightness * (y * (13 * 9) * scale - 13 * c.WHITE_V)]


def block_adder(*, packed: bool, luv: bool, skin: bool) -> Callable[..., None]:
    """Return an intrinsic that adds 16 pixels' colour and count, weighted, to column totals.

    It takes the samples, the first pixel's index, the step between planes, the weight, the
    `(blocks, 4, 16)` totals and the block's number. It checks no bounds, and may read 6 pixels
    past the block.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        kinds, (_, at, apart, weight, _, block) = signature.args, arguments
        data, totals = (
            context.make_array(kinds[k])(context, builder, arguments[k]).data for k in (0, 4)
        )
        sample = ir.IntType(kinds[0].dtype.bitwidth)
        peak, first = 2**sample.width - 1, builder.gep(data, [at])
        planes = [builder.gep(first, [builder.mul(apart, apart.type(k))]) for k in range(3)]
        share = Lanes.spread(builder, weight)
        for plane in planes[: 1 if packed else 3]:
            prefetch(builder, plane, AHEAD_BYTES)
        with ExitStack() as branches:
            if skin:  # most blocks of most pictures fail this, on integers and with no shuffling
                step, by = 3 if packed else 1, int(RED_OVER_BLUE * peak / 255)
                reddish = any_exceeds(builder, planes[0], planes[2], sample, step, by)
                branches.enter_context(builder.if_then(reddish))
            if packed:
                rgb = Lanes.load(builder, first, sample, 3)
            else:
                rgb = [Lanes.load(builder, plane, sample)[0] for plane in planes]
            if skin:
                mask = _is_skin(rgb, peak)
                branches.enter_context(builder.if_then(mask.any()))
                share = mask.choose(share, 0)
            color = _luv(rgb, peak, skin) if luv else [channel * (1 / peak) for channel in rgb]
            start = builder.gep(totals, [builder.mul(block, block.type(4 * WIDTH))])
            for k, value in enumerate([*(channel * share for channel in color), share]):
                value.add_to(builder.gep(start, [block.type(k * WIDTH)]))

    @intrinsic
    def add_block(
        _: Any, data: Any, at: Any, apart: Any, weight: Any, totals: Any, block: Any
    ) -> Any:
        return types.void(data, types.intp, types.intp, types.float32, totals, types.intp), generate

    return add_block
