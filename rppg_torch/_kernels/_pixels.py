"""The skin mask and L*u*v* of 16 pixels at once, with no table and no call."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from rppg_torch._kernels import colorimetry as c
from rppg_torch._kernels._lanes import WIDTH, Lanes, any_exceeds, prefetch

# sRGB's t ** 2.4 is t ** 2 times a smooth factor, which this polynomial fits to 2e-7 of white.
_T = np.linspace((c.SRGB_KNEE + 0.055) / 1.055, 1, 512)
GAMMA = np.polyfit(2 * _T - 1, _T**0.4, 9, w=_T**1.3).tolist()
# The bounds on Cr and Cb imply that skin's red exceeds its blue by this many levels.
RED_OVER_BLUE = (c.SKIN_BOUNDS[3] - 128) * c.CR_SCALE + (128 - c.SKIN_BOUNDS[2]) * c.CB_SCALE
AHEAD_BYTES = 16384
ONE_BITS = (127 - 0.05) * 2**23  # those of 1.0, less what centres the approximation's error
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


def _linear(value: Lanes, peak: int) -> Lanes:
    t = value * (1 / (1.055 * peak)) + 0.055 / 1.055
    centered = t * 2 - 1
    factor = centered * GAMMA[0] + GAMMA[1]
    for coefficient in GAMMA[2:]:
        factor = factor * centered + coefficient
    return (value > c.SRGB_KNEE * peak).choose(t * t * factor, value * (1 / (12.92 * peak)))


def inverse_root(y: Lanes, degree: int) -> Lanes:
    """Return `y ** (-1 / degree)`, for 3 or 5, by Newton from the logarithm in a float's bits."""
    root = (y.bits() * (-1 / degree) + ONE_BITS * (1 + 1 / degree)).from_bits()
    part = y * (-1 / degree)
    for _ in range(3):
        square = root * root
        even = square if degree == 3 else square * square
        root = root * ((part * root) * even + (1 + 1 / degree))
    return root


def _cube_root(y: Lanes) -> Lanes:
    root = inverse_root(y, 3)
    return y * root * root


def _luv(rgb: Sequence[Lanes], peak: int) -> list[Lanes]:
    linear = [_linear(channel, peak) for channel in rgb]
    y, scale = mix(linear, _Y), 1 / mix(linear, _X + 15 * _Y + 3 * _Z).at_least(c.BLACK)
    bright = _cube_root(y.at_least(c.LIGHTNESS_KNEE)) * 116 - 16
    lightness = (y > c.LIGHTNESS_KNEE).choose(bright, y * c.LIGHTNESS_SLOPE)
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
            color = _luv(rgb, peak) if luv else [channel * (1 / peak) for channel in rgb]
            start = builder.gep(totals, [builder.mul(block, block.type(4 * WIDTH))])
            for k, value in enumerate([*(channel * share for channel in color), share]):
                value.add_to(builder.gep(start, [block.type(k * WIDTH)]))

    @intrinsic
    def add_block(
        _: Any, data: Any, at: Any, apart: Any, weight: Any, totals: Any, block: Any
    ) -> Any:
        return types.void(data, types.intp, types.intp, types.float32, totals, types.intp), generate

    return add_block
