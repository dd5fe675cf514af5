"""Explicit SIMD for Numba intrinsics: arithmetic on 16 floats at once, written as plain Python.

LLVM maps these vectors to whatever the processor has. Its own vectoriser cannot keep a whole
colour conversion in registers behind a branch, which makes it twice as slow.
"""

import sys
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rppg_torch._kernels.cpu.jit import inline

WIDTH = 16
FLOATS, INTS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)
BYTE = ir.IntType(8)
TABLE_SIZE = 128
FLAGS = ("contract", "nsz")


def _load(builder: ir.IRBuilder, pointer: ir.Value, vector: ir.VectorType) -> ir.Value:
    return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=1, typ=vector)


def _shuffled(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, order: Any) -> ir.Value:
    indices = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))
    return builder.shuffle_vector(first, second, indices)


def _unpacked(builder: ir.IRBuilder, pointer: ir.Value) -> list[ir.Value]:
    """Return 16 RGB pixels of bytes as three `INTS`.

    Each four pixels go to their own 16 bytes first, within which a processor shuffles in one step.
    """
    offsets = (0, 12, 24, 32)  # The last load starts early, so as not to read past the pixels.
    starts = (builder.gep(pointer, [ir.IntType(32)(offset)]) for offset in offsets)
    a, b, c, d = (_load(builder, start, ir.VectorType(BYTE, 16)) for start in starts)
    halves = (_shuffled(builder, *pair, range(32)) for pair in ((a, b), (c, d)))
    whole = _shuffled(builder, next(halves), next(halves), range(64))
    zeros, channels = ir.Constant(whole.type, None), []
    for channel in range(3):
        order = np.full((WIDTH, 4), 64)  # the first of the zeros
        order[:, 0] = [16 * (k // 4) + 3 * k - offsets[k // 4] + channel for k in range(WIDTH)]
        order = order if sys.byteorder == "little" else order[:, ::-1]
        channels.append(
            builder.bitcast(_shuffled(builder, whole, zeros, order.ravel().tolist()), INTS)
        )
    return channels


def prefetch(builder: ir.IRBuilder, pointer: ir.Value, ahead: int) -> None:
    """Ask for the bytes that are `ahead`, since a processor's own guess stops at each page."""
    word = ir.IntType(32)
    target = builder.gep(builder.bitcast(pointer, BYTE.as_pointer()), [word(ahead)])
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


@intrinsic
def equal_marks(_: Any, values: Any, at: Any, wanted: Any) -> Any:
    """Return a bit for each of `WIDTH` integers from `at` on, which is set if it is `wanted`."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        data = context.make_array(values)(context, builder, arguments[0]).data
        vector = ir.VectorType(arguments[2].type, WIDTH)
        first = builder.insert_element(ir.Constant(vector, None), arguments[2], ir.IntType(32)(0))
        loaded = _load(builder, builder.gep(data, [arguments[1]]), vector)
        equal = builder.icmp_unsigned("==", loaded, _shuffled(builder, first, first, [0] * WIDTH))
        return builder.zext(builder.bitcast(equal, ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(values, types.intp, values.dtype), generate


@intrinsic
def first_mark(_: Any, marks: Any) -> Any:
    """Return the number of the lowest bit that is set."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.int64), generate


class _Table:
    """A function's constants, as whole vectors behind one pointer that LLVM cannot see through.

    An instruction can then read one as its operand. Left alone, each use would cost two more
    instructions: to fetch its address, and to spread it over the lanes.
    """

    def __init__(self, builder: ir.IRBuilder) -> None:
        kind, name = ir.ArrayType(FLOATS, TABLE_SIZE), builder.module.get_unique_name("lanes")
        self._numbers: list[float] = []
        self._table = ir.GlobalVariable(builder.module, kind, name)
        self._table.linkage, self._table.global_constant, self._table.align = "private", True, 64
        with builder.goto_entry_block():
            first = builder.bitcast(self._table, FLOATS.as_pointer())
            same = ir.FunctionType(first.type, [first.type])
            self._first = builder.asm(same, "", "=r,0", [first], side_effect=False)

    def load(self, builder: ir.IRBuilder, number: float) -> ir.Value:
        if number not in self._numbers:
            self._numbers.append(number)
            assert len(self._numbers) <= TABLE_SIZE, "raise TABLE_SIZE"
            rows = [ir.Constant(FLOATS, [each] * WIDTH) for each in self._numbers]
            unused = [ir.Constant(FLOATS, None)] * (TABLE_SIZE - len(rows))
            self._table.initializer = ir.Constant(self._table.value_type, rows + unused)
        row = builder.gep(self._first, [ir.IntType(32)(self._numbers.index(number))])
        return builder.load(row, align=64, typ=FLOATS)


_tables: WeakKeyDictionary[ir.IRBuilder, _Table] = WeakKeyDictionary()


def _constant(builder: ir.IRBuilder, number: float) -> ir.Value:
    return ir.Constant(FLOATS, [0.0] * WIDTH) if number == 0 else _from_table(builder, number)


def _from_table(builder: ir.IRBuilder, number: float) -> ir.Value:
    if builder not in _tables:
        _tables[builder] = _Table(builder)
    return _tables[builder].load(builder, number)


class Lanes:
    """A vector of floats, or of the truth values that comparing them gives."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self._builder, self._value = builder, value

    @classmethod
    def spread(cls, builder: ir.IRBuilder, scalar: ir.Value) -> "Lanes":
        first = builder.insert_element(ir.Constant(FLOATS, None), scalar, ir.IntType(32)(0))
        return cls(builder, _shuffled(builder, first, first, [0] * WIDTH))

    @classmethod
    def numbered(cls, builder: ir.IRBuilder) -> "Lanes":
        return cls(builder, ir.Constant(FLOATS, list(map(float, range(WIDTH)))))

    @classmethod
    def from_marks(cls, builder: ir.IRBuilder, marks: ir.Value) -> "Lanes":
        """Return truth values from an integer that has a bit for each lane."""
        first = builder.insert_element(
            ir.Constant(INTS, None), builder.trunc(marks, INTS.element), INTS.element(0)
        )
        own_bits = ir.Constant(INTS, [1 << lane for lane in range(WIDTH)])
        bits = builder.and_(_shuffled(builder, first, first, [0] * WIDTH), own_bits)
        return cls(builder, builder.icmp_unsigned("==", bits, own_bits))

    @classmethod
    def load(
        cls, builder: ir.IRBuilder, pointer: ir.Value, kind: ir.Type, channels: int = 1
    ) -> list["Lanes"]:
        """Load interleaved channels of floats or unsigned integers, as floats."""
        if (kind, channels) == (BYTE, 3):
            return [cls(builder, builder.sitofp(x, FLOATS)) for x in _unpacked(builder, pointer)]
        vector = ir.VectorType(kind, WIDTH * channels)
        loaded = _load(builder, pointer, vector)
        parts = [
            _shuffled(builder, loaded, loaded, range(k, WIDTH * channels, channels))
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
        return other._value if isinstance(other, Lanes) else _constant(self._builder, float(other))

    def _do(self, name: str, *arguments: Any, **options: Any) -> "Lanes":
        return Lanes(self._builder, getattr(self._builder, name)(*arguments, **options))

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._do("fadd", self._value, self._raw(other), flags=FLAGS)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._do("fsub", self._value, self._raw(other), flags=FLAGS)

    def __rsub__(self, other: float) -> "Lanes":
        return self._do("fsub", self._raw(other), self._value, flags=FLAGS)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._do("fmul", self._value, self._raw(other), flags=FLAGS)

    def __rtruediv__(self, other: float) -> "Lanes":
        return self._do("fdiv", self._raw(other), self._value, flags=FLAGS)

    def __gt__(self, other: "Lanes | float") -> "Lanes":
        return self._do("fcmp_ordered", ">", self._value, self._raw(other))

    def __lt__(self, other: "Lanes | float") -> "Lanes":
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

    def at_least(self, floor: "Lanes | float") -> "Lanes":
        floor = Lanes(self._builder, self._raw(floor))
        return (self > floor).choose(self, floor)

    def at_most(self, ceiling: "Lanes | float") -> "Lanes":
        ceiling = Lanes(self._builder, self._raw(ceiling))
        return (self < ceiling).choose(self, ceiling)

    def saturated(self) -> "Lanes":
        """Clamp to 0-1. A zero that LLVM could see would take two instructions, and not one."""
        return self.at_least(Lanes(self._builder, _from_table(self._builder, 0.0))).at_most(1)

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
        lane = Lanes.numbered(builder)
        return (lane - Lanes.spread(builder, arguments[2]) < 0).choose(loaded, 0).total()

    return types.float32(values, types.uint64, types.float32), generate


@inline
def sum_run(values: np.ndarray, start: np.uint64, count: np.uint64) -> np.float32:
    """Sum a short run of float32 `values`, which must have room for `WIDTH` more after it."""
    total = _sum_lanes(values, start, np.float32(count))
    for done in range(np.uint64(WIDTH), count, np.uint64(WIDTH)):
        total += _sum_lanes(values, start + done, np.float32(count - done))
    return total
