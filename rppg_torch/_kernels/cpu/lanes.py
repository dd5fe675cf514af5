"""Explicit SIMD for Numba intrinsics: arithmetic on 16 floats at once, written as plain Python.

LLVM maps these vectors to whatever the processor has. Its own vectoriser cannot keep a whole
colour conversion in registers behind a branch, which makes it twice as slow.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rppg_torch._kernels.cpu.jit import inline

WIDTH = 16
FLOATS, INTS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)
FLAGS = ("contract", "nsz")


def _indices(values: range | list[int]) -> ir.Constant:
    return ir.Constant(INTS, list(values))


def _load(builder: ir.IRBuilder, pointer: ir.Value, vector: ir.VectorType) -> ir.Value:
    return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=1, typ=vector)


def prefetch(builder: ir.IRBuilder, pointer: ir.Value, ahead: int) -> None:
    """Ask for the bytes that are `ahead`, since a processor's own guess stops at each page."""
    byte, word = ir.IntType(8), ir.IntType(32)
    target = builder.gep(builder.bitcast(pointer, byte.as_pointer()), [word(ahead)])
    kind = ir.FunctionType(ir.VoidType(), [target.type, word, word, word])
    fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(fetch, [target, word(0), word(3), word(1)])  # to read, to keep, as data


def any_exceeds(
    builder: ir.IRBuilder, first: ir.Value, second: ir.Value, kind: ir.IntType, step: int, by: int
) -> ir.Value:
    """Say whether any of 16 integers, `step` apart, exceeds its partner by more than `by`."""
    size = WIDTH if step == 1 else 4 * WIDTH
    vector = ir.VectorType(kind, size)
    name, signature = f"llvm.usub.sat.v{size}i{kind.width}", ir.FunctionType(vector, [vector] * 2)
    subtract = cgutils.get_or_insert_function(builder.module, signature, name)
    excess = builder.call(subtract, [_load(builder, each, vector) for each in (first, second)])
    limits = [by if k % step == 0 and k < step * WIDTH else -1 for k in range(size)]
    found = builder.icmp_unsigned(">", excess, ir.Constant(vector, limits))
    return builder.icmp_unsigned(
        "!=", builder.bitcast(found, ir.IntType(size)), ir.IntType(size)(0)
    )


class Lanes:
    """A vector of floats, or of the truth values that comparing them gives."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self._builder, self._value = builder, value

    @classmethod
    def spread(cls, builder: ir.IRBuilder, scalar: ir.Value) -> "Lanes":
        first = builder.insert_element(ir.Constant(FLOATS, None), scalar, ir.IntType(32)(0))
        return cls(builder, builder.shuffle_vector(first, first, _indices([0] * WIDTH)))

    @classmethod
    def load(
        cls, builder: ir.IRBuilder, pointer: ir.Value, kind: ir.Type, channels: int = 1
    ) -> list["Lanes"]:
        """Load interleaved channels of floats or unsigned integers, as floats."""
        vector = ir.VectorType(kind, WIDTH * channels)
        loaded = _load(builder, pointer, vector)
        parts = [
            builder.shuffle_vector(loaded, loaded, _indices(range(k, WIDTH * channels, channels)))
            for k in range(channels)
        ]
        if isinstance(kind, ir.IntType):
            parts = [builder.sitofp(builder.zext(part, INTS), FLOATS) for part in parts]
        return [cls(builder, part) for part in parts]

    def store(self, pointer: ir.Value) -> None:
        target = self._builder.bitcast(pointer, FLOATS.as_pointer())
        self._builder.store(self._value, target, align=4)

    def add_to(self, pointer: ir.Value) -> None:
        [total] = Lanes.load(self._builder, pointer, ir.FloatType())
        (total + self).store(pointer)

    def _raw(self, other: "Lanes | float") -> ir.Value:
        return (
            other._value
            if isinstance(other, Lanes)
            else ir.Constant(FLOATS, [float(other)] * WIDTH)
        )

    def _do(self, name: str, *arguments: Any, **options: Any) -> "Lanes":
        return Lanes(self._builder, getattr(self._builder, name)(*arguments, **options))

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._do("fadd", self._value, self._raw(other), flags=FLAGS)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._do("fsub", self._value, self._raw(other), flags=FLAGS)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._do("fmul", self._value, self._raw(other), flags=FLAGS)

    def __rtruediv__(self, other: float) -> "Lanes":
        return self._do("fdiv", self._raw(other), self._value, flags=FLAGS)

    def __gt__(self, other: float) -> "Lanes":
        return self._do("fcmp_ordered", ">", self._value, self._raw(other))

    def __lt__(self, other: float) -> "Lanes":
        return self._do("fcmp_ordered", "<", self._value, self._raw(other))

    def __and__(self, other: "Lanes") -> "Lanes":
        return self._do("and_", self._value, other._value)

    def _call(self, name: str) -> "Lanes":
        module, kind = self._builder.module, ir.FunctionType(FLOATS, [FLOATS])
        function = cgutils.get_or_insert_function(module, kind, f"llvm.{name}.v{WIDTH}f32")
        return self._do("call", function, [self._value])

    def __abs__(self) -> "Lanes":
        return self._call("fabs")

    def floor(self) -> "Lanes":
        return self._call("floor")

    def choose(self, yes: "Lanes | float", no: "Lanes | float") -> "Lanes":
        return self._do("select", self._value, self._raw(yes), self._raw(no))

    def at_least(self, floor: float) -> "Lanes":
        return (self > floor).choose(self, floor)

    def at_most(self, ceiling: float) -> "Lanes":
        return (self < ceiling).choose(self, ceiling)

    def any(self) -> ir.Value:
        bits = self._builder.bitcast(self._value, ir.IntType(WIDTH))
        return self._builder.icmp_unsigned("!=", bits, bits.type(0))

    def total(self) -> ir.Value:
        kind = ir.FunctionType(ir.FloatType(), [ir.FloatType(), FLOATS])
        name = f"llvm.vector.reduce.fadd.v{WIDTH}f32"
        add = cgutils.get_or_insert_function(self._builder.module, kind, name)
        return self._builder.call(
            add, [ir.FloatType()(0), self._value], fastmath=("reassoc", "nsz")
        )

    def bits(self) -> "Lanes":
        """Return each float's bit pattern, read as an integer, as a float."""
        return self._do("sitofp", self._builder.bitcast(self._value, INTS), FLOATS)

    def from_bits(self) -> "Lanes":
        return self._do("bitcast", self._builder.fptosi(self._value, INTS), FLOATS)


@intrinsic
def _sum_lanes(_: Any, values: Any, start: Any, count: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        [loaded] = Lanes.load(builder, builder.gep(data, [arguments[1]]), ir.FloatType())
        lane = Lanes(builder, ir.Constant(FLOATS, list(map(float, range(WIDTH)))))
        return (lane - Lanes.spread(builder, arguments[2]) < 0).choose(loaded, 0).total()

    return types.float32(values, types.uint64, types.float32), generate


@inline
def sum_run(values: np.ndarray, start: np.uint64, count: np.uint64) -> np.float32:
    """Sum a short run of float32 `values`, which must have room for `WIDTH` more after it."""
    total = _sum_lanes(values, start, np.float32(count))
    for done in range(np.uint64(WIDTH), count, np.uint64(WIDTH)):
        total += _sum_lanes(values, start + done, np.float32(count - done))
    return total
