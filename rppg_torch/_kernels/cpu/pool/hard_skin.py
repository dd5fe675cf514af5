"""The skin mask and L*u*v* of 16 pixels at once, with no table and no call.

It takes two passes over a row. In one, the chain of steps that wait for each other is too long for
a processor to begin the next block meanwhile.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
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
ROOT_CORRECTION = np.polyfit(0.12 * _NODES, (1 + 0.12 * _NODES) ** (-2 / 3), 5)
_X, _Y, _Z = np.array(c.RGB_TO_XYZ)
_X_BY_Y, _TOTAL_BY_Y = (_X / _Y).tolist(), ((_X + 15 * _Y + 3 * _Z) / _Y).tolist()


def mix(rgb: Sequence[Lanes], weights: Any) -> Lanes:
    return rgb[0] * weights[0] + rgb[1] * weights[1] + rgb[2] * weights[2]


def _is_skin(rgb: Sequence[Lanes], peak: int) -> Lanes:
    """Measure all three bounds in the unit of Cb's, so that one comparison decides."""
    level, (least, *ranges) = peak / 255, c.SKIN_BOUNDS
    (cb, cb_reach), (cr, cr_reach) = (
        (((low + high) / 2 - 128) * scale * level, ((high - low) / 2 - c.ON_BOUND) * scale * level)
        for scale, (low, high) in ((c.CB_SCALE, ranges[:2]), (c.CR_SCALE, ranges[2:]))
    )
    (red, green, blue), ratio = rgb, cb_reach / cr_reach
    usual_blue = red * c.LUMA[0] + cb + green * c.LUMA[1] + blue * c.LUMA[2]  # for this Y
    off_cb, off_cr = blue - usual_blue, (red - usual_blue) * ratio + (cb - cr) * ratio
    too_dark = (least + c.ON_BOUND) * level + cb + cb_reach - usual_blue
    return abs(off_cb).at_least(abs(off_cr)).at_least(too_dark) < cb_reach


def _polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    total = x * coefficients[0] + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def _linear(value: Lanes, peak: int, least_level: float, gain: float) -> Lanes:
    """Undo sRGB's curve, times `gain`. Under `least_level` of 255 the result is only positive."""
    level, low = value if peak == 255 else value * (255 / peak), max(least_level, KNEE_LEVEL)
    x = low + (255 - low) * (1 + _NODES) / 2
    fit = np.polyfit(x, ((x / 255 + 0.055) / 1.055) ** 2.4, CURVE_DEGREES[low])
    curve = _polynomial(level, (gain * fit).tolist())
    if least_level > KNEE_LEVEL:
        return curve
    return (level > KNEE_LEVEL).choose(curve, level * (gain / (12.92 * 255)))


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


def _lightness(y: Lanes) -> Lanes:
    """Correct a rough cube root in one step, which is a shorter chain than Newton's three."""
    root = _rough_inverse_root(y, 3)
    rough = y * root * root
    return rough * _polynomial(rough * root - 1, (116 * ROOT_CORRECTION).tolist()) - 16


def _tristimulus(rgb: Sequence[Lanes], peak: int, only_skin: bool) -> list[Lanes]:
    """Return Y, X and X + 15 Y + 3 Z, the last two over their first weight, which saves a step."""
    least_levels = LEAST_SKIN_LEVELS if only_skin else (0, 0, 0)
    red, green, blue = (_linear(x, peak, *own) for x, *own in zip(rgb, least_levels, _Y))
    others = (red + green * (w[1] / w[0]) + blue * (w[2] / w[0]) for w in (_X_BY_Y, _TOTAL_BY_Y))
    return [red + green + blue, *others]


def _luv(y: Lanes, x: Lanes, total: Lanes, share: Lanes, only_skin: bool) -> list[Lanes]:
    """Return L*u*v* times `share`."""
    if only_skin:  # which is never dark, and whose curves stay above 0 for any other pixel
        lightness = _lightness(y)
    else:
        bright = _lightness(y.at_least(c.LIGHTNESS_KNEE))
        lightness = (y > c.LIGHTNESS_KNEE).choose(bright, y * c.LIGHTNESS_SLOPE)
        total = total.at_least(c.BLACK)
    lightness, scale = lightness * share, 13 * 9 / _TOTAL_BY_Y[0] / total
    u, v = x * (4 / 9 * _X_BY_Y[0]) * scale - 13 * c.WHITE_U, y * scale - 13 * c.WHITE_V
    return [lightness, lightness * u, lightness * v]


def _vectors(context: Any, builder: ir.IRBuilder, kind: Any, array: Any, block: Any) -> list[Any]:
    """Return pointers to the four vectors of a block of a `(blocks, 4, 16)` array."""
    data = context.make_array(kind)(context, builder, array).data
    start = builder.gep(data, [builder.mul(block, block.type(4 * WIDTH))])
    return [builder.gep(start, [block.type(k * WIDTH)]) for k in range(4)]


def block_adder(*, luv: bool, skin: bool) -> Callable[..., None]:
    """Return an intrinsic that adds what a `block_reader` staged to column totals.

    It takes the stage and a place on it, then the totals and a block's number.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        staged, totals = (
            _vectors(context, builder, signature.args[k], *arguments[k : k + 2]) for k in (0, 2)
        )
        first, second, third, share = (Lanes.load(builder, x, ir.FloatType())[0] for x in staged)
        if luv:
            color = _luv(first, second, third, share, skin)
        else:
            color = [channel * share for channel in (first, second, third)]
        for value, total in zip([*color, share], totals):
            value.add_to(total)

    @intrinsic
    def add_block(_: Any, stage: Any, place: Any, totals: Any, block: Any) -> Any:
        return types.void(stage, types.intp, totals, types.intp), generate

    return add_block


def block_reader(*, packed: bool, luv: bool, skin: bool) -> Callable[..., bool]:
    """Return an intrinsic that stages 16 pixels' colour and weight, and says whether any counts.

    It takes the samples, the first pixel's index, the step between planes, the weight, the
    `(blocks, 4, 16)` stage and a place on it. It checks no bounds, and may read 6 pixels past the
    block.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        kinds, (_, at, apart, weight, *_) = signature.args, arguments
        data = context.make_array(kinds[0])(context, builder, arguments[0]).data
        sample = ir.IntType(kinds[0].dtype.bitwidth)
        peak, first = 2**sample.width - 1, builder.gep(data, [at])
        planes = [builder.gep(first, [builder.mul(apart, apart.type(k))]) for k in range(3)]
        share = Lanes.spread(builder, weight)
        is_staged = cgutils.alloca_once_value(builder, cgutils.false_bit)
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
            color = _tristimulus(rgb, peak, skin) if luv else [x * (1 / peak) for x in rgb]
            places = _vectors(context, builder, kinds[4], *arguments[4:])
            for value, place in zip([*color, share], places):
                value.store(place)
            builder.store(cgutils.true_bit, is_staged)
        return builder.load(is_staged)

    @intrinsic
    def read_block(
        _: Any, data: Any, at: Any, apart: Any, weight: Any, stage: Any, place: Any
    ) -> Any:
        arguments = (data, types.intp, types.intp, types.float32, stage, types.intp)
        return types.boolean(*arguments), generate

    return read_block
