"""The skin mask and L*u*v* of 16 float pixels at once, with their derivatives.

Unlike bytes, floats can lie outside 0-1, so nothing here is fitted to that range.
"""

import math
from collections.abc import Sequence
from functools import reduce
from operator import and_, mul
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from rppg_torch._kernels import colorimetry as c
from rppg_torch._kernels.cpu.lanes import WIDTH, Lanes, prefetch
from rppg_torch._kernels.cpu.pool.hard_skin import inverse_root, mix

_X, _Y, _Z = np.array(c.RGB_TO_XYZ)
_TOTAL = _X + 15 * _Y + 3 * _Z
_FRACTIONS = (1 - np.cos(np.linspace(0, np.pi, 64))) / 2
EXP2 = np.polyfit(_FRACTIONS, 2**_FRACTIONS, 5).tolist()  # within 2e-7, from 0 to 1
MAX_EXPONENT = 40.0  # of 2, beyond which a sigmoid is 0: a product of three must not be denormal
SIGNS = (1, 1, -1, 1, -1)  # with which Y, Cb, Cb, Cr and Cr enter the margins to their bounds
AHEAD_BYTES = 4096
Sharpness = np.float32 | bool | None  # the inverse of a softness; True for a hard mask; no mask


def _exp2(x: Lanes) -> Lanes:
    whole = x.floor()
    fraction = x - whole
    power = fraction * EXP2[0] + EXP2[1]
    for coefficient in EXP2[2:]:
        power = power * fraction + coefficient
    return power * (whole * 2.0**23 + 127 * 2.0**23).from_bits()


class _Skin:
    """The mask. `sharpness` is the inverse of its softness, or None for a hard one."""

    def __init__(
        self, rgb: Sequence[Lanes], bounds: Sequence[Lanes], sharpness: Lanes | None
    ) -> None:
        luma = mix(rgb, 255 * np.array(c.LUMA))
        cb = (rgb[2] * 255 - luma) * (1 / c.CB_SCALE) + 128
        cr = (rgb[0] * 255 - luma) * (1 / c.CR_SCALE) + 128
        levels = zip((luma, cb, cb, cr, cr), bounds, SIGNS)
        margins = [level - bound if sign > 0 else bound - level for level, bound, sign in levels]
        self._sharpness, self._edges = sharpness, []
        if sharpness is None:
            self.mask = reduce(and_, (margin > c.ON_BOUND for margin in margins)).choose(1, 0)
        else:
            exponents = (margin * (sharpness * -math.log2(math.e)) for margin in margins)
            for exponent in exponents:
                odds = _exp2(exponent.at_least(-MAX_EXPONENT).at_most(MAX_EXPONENT))
                self._edges.append((odds, (exponent < MAX_EXPONENT).choose(1 / (odds + 1), 0)))
            self.mask = reduce(mul, (sigmoid for _, sigmoid in self._edges))

    def backward(self, upstream: Lanes) -> tuple[list[Lanes], list[Lanes]]:
        """Return the gradients of red, green and blue, and those of the bounds."""
        assert self._sharpness is not None
        scale = upstream * self.mask * self._sharpness
        margins = [scale * (odds * sigmoid) for odds, sigmoid in self._edges]
        blue = (margins[1] - margins[2]) * (255 / c.CB_SCALE)
        red = (margins[3] - margins[4]) * (255 / c.CR_SCALE)
        luma = margins[0] * 255 - blue - red
        rgb = [luma * c.LUMA[0] + red, luma * c.LUMA[1], luma * c.LUMA[2] + blue]
        return rgb, [margin * -sign for margin, sign in zip(margins, SIGNS)]


class _Luv:
    def __init__(self, rgb: Sequence[Lanes]) -> None:
        linear, self._slopes = [], []
        for value in rgb:
            t = value.at_least(c.SRGB_KNEE) * (1 / 1.055) + 0.055 / 1.055
            ratio = t * (root := inverse_root(t, 5))  # t ** 0.8
            rise = ratio * ratio * root  # t ** 1.4
            is_curved = value > c.SRGB_KNEE
            linear.append(is_curved.choose(rise * t, value * (1 / 12.92)))
            self._slopes.append(is_curved.choose(rise * (2.4 / 1.055), 1 / 12.92))
        x, y, total = (mix(linear, weights) for weights in (_X, _Y, _TOTAL))
        self._is_lit, self._scale = total > c.BLACK, 1 / total.at_least(c.BLACK)
        root, is_bright = inverse_root(y.at_least(c.LIGHTNESS_KNEE), 3), y > c.LIGHTNESS_KNEE
        lightness = is_bright.choose(y * (root * root) * 116 - 16, y * c.LIGHTNESS_SLOPE)
        self._lightness_slope = is_bright.choose(root * root * (116 / 3), c.LIGHTNESS_SLOPE)
        self._u, self._v = x * self._scale * (13 * 4), y * self._scale * (13 * 9)
        self._offsets = (self._u - 13 * c.WHITE_U, self._v - 13 * c.WHITE_V)
        self.color = [lightness, *(lightness * offset for offset in self._offsets)]

    def backward(self, upstream: Sequence[Lanes]) -> list[Lanes]:
        lightness = upstream[0] + upstream[1] * self._offsets[0] + upstream[2] * self._offsets[1]
        u, v = (each * (self.color[0] * self._scale) for each in upstream[1:])
        x, y = u * (13 * 4), v * (13 * 9) + lightness * self._lightness_slope
        total = self._is_lit.choose(u * self._u + v * self._v, 0)
        return [
            mix((x, y, total), (_X[k], _Y[k], -_TOTAL[k])) * slope
            for k, slope in enumerate(self._slopes)
        ]


class Block:
    """16 pixels, from the arguments that each intrinsic here starts with.

    They are the frame's samples, the first pixel's index, the step between planes or None if the
    channels are interleaved, and `luv` or None. Each combination of their types is compiled apart.
    Without `luv`, integers are left in their own levels, which saves a step.
    """

    keeps_levels = True

    def __init__(self, context: Any, builder: ir.IRBuilder, kinds: Any, values: Any) -> None:
        self._context, self._builder, self._kinds, self._values = context, builder, kinds, values
        sample, at, apart = kinds[0].dtype, values[1], values[2]
        is_packed = kinds[2] == types.none
        pointers = self.planes(0, at, at, 1) if is_packed else self.planes(0, at, apart)
        self.rgb = []
        for pointer in pointers:
            prefetch(builder, pointer, AHEAD_BYTES)
            self.rgb += Lanes.load(
                builder, pointer, context.get_data_type(sample), 1 + 2 * is_packed
            )
        self.has_integers, has_luv = isinstance(sample, types.Integer), kinds[3] != types.none
        if self.has_integers and (has_luv or not self.keeps_levels):
            self.rgb = [channel * (1 / sample.maxval) for channel in self.rgb]
        self.luv = _Luv(self.rgb) if has_luv else None
        self.color = self.luv.color if self.luv else self.rgb
        self.poison = (self.rgb[0] + self.rgb[1] + self.rgb[2]) * 0  # NaN, unless all are finite

    def planes(self, argument: int, at: ir.Value, apart: ir.Value, count: int = 3) -> list[Any]:
        builder = self._builder
        array = self._context.make_array(self._kinds[argument])
        first = builder.gep(array(self._context, builder, self._values[argument]).data, [at])
        return [builder.gep(first, [builder.mul(apart, apart.type(k))]) for k in range(count)]

    def lanes(self, argument: int, block: ir.Value, count: int = 4) -> list[Any]:
        """Point to a block of a `(blocks, count, WIDTH)` array."""
        at = self._builder.mul(block, block.type(count * WIDTH))
        return self.planes(argument, at, block.type(WIDTH), count)

    def load(self, pointer: ir.Value) -> Lanes:
        return Lanes.load(self._builder, pointer, ir.FloatType())[0]


class _MaskedBlock(Block):
    """Its next arguments are the bounds, the `Sharpness`, a mask or None, and the index in that."""

    keeps_levels = False

    def __init__(self, context: Any, builder: ir.IRBuilder, kinds: Any, values: Any) -> None:
        super().__init__(context, builder, kinds, values)
        self.is_soft, self.skin, self.given = kinds[5] == types.float32, None, None
        if kinds[5] != types.none:
            pointers = self.planes(4, values[1].type(0), values[1].type(1), len(SIGNS))
            bounds = [
                Lanes.spread(builder, builder.load(each, typ=ir.FloatType())) for each in pointers
            ]
            sharpness = Lanes.spread(builder, values[5]) if self.is_soft else None
            self.skin = _Skin(self.rgb, bounds, sharpness)
        if kinds[6] != types.none:
            [pointer] = self.planes(6, values[7], values[7], 1)
            [self.given] = Lanes.load(builder, pointer, context.get_data_type(kinds[6].dtype))

    def weighted(self, values: Lanes) -> Lanes:
        return values * self.given if self.given else values


@intrinsic
def add_block(
    _: Any, data: Any, at: Any, apart: Any, luv: Any, bounds: Any, sharpness: Any, mask: Any,
    mask_at: Any, weight: Any, totals: Any, block: Any,
) -> Any:  # fmt: skip
    """Add the pixels' masked colour and their mask, weighted, to `(blocks, 4, WIDTH)` totals."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        pixels = _MaskedBlock(context, builder, signature.args, values)
        share = pixels.weighted(Lanes.spread(builder, values[8]))
        share = share * pixels.skin.mask + pixels.poison if pixels.skin else share
        for pointer, value in zip(pixels.lanes(9, values[10]), (*pixels.color, None)):
            (share if value is None else value * share).add_to(pointer)

    first = (data, types.intp, apart, luv, bounds, sharpness, mask, types.intp)
    return types.void(*first, types.float32, totals, types.intp), generate


@intrinsic
def store_gradients(
    _: Any, data: Any, at: Any, apart: Any, luv: Any, bounds: Any, sharpness: Any, mask: Any,
    mask_at: Any, upstream: Any, block: Any, out: Any, out_at: Any, out_apart: Any,
    bound_totals: Any,
) -> Any:  # fmt: skip
    """From the gradient of `add_block`'s four values, store the pixels' and add the bounds'."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        pixels = _MaskedBlock(context, builder, signature.args, values)
        *color, area = (pixels.weighted(pixels.load(x)) for x in pixels.lanes(8, values[9]))
        masked = [each * pixels.skin.mask for each in color] if pixels.skin else color
        rgb, is_finite = pixels.luv.backward(masked) if pixels.luv else masked, pixels.poison < 1
        if pixels.skin and pixels.is_soft:
            through_mask, of_bounds = pixels.skin.backward(mix(color, pixels.color) + area)
            rgb = [a + b for a, b in zip(rgb, through_mask)]
            for pointer, value in zip(pixels.lanes(13, values[9].type(0), len(SIGNS)), of_bounds):
                is_finite.choose(value, 0).add_to(pointer)
        for pointer, value in zip(pixels.planes(10, *values[11:13]), rgb):
            (is_finite.choose(value, 0) if pixels.luv or pixels.skin else value).store(pointer)

    first = (data, types.intp, apart, luv, bounds, sharpness, mask, types.intp)
    rest = (upstream, types.intp, out, types.intp, types.intp, bound_totals)
    return types.void(*first, *rest), generate
