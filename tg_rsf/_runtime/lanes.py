"""Vector values for numba: one row of a panel, held in registers.

A panel is a 1-D array of records, each a fixed number of floats, so its dtype tells the compiler
the width. LLVM maps the vectors onto whatever instructions the processor has. Left to itself it
would keep a row's running sum in memory.

A panel in half precision holds float16 as bits, since numba has no such type on the CPU. Its rows
are loaded as float32, and `store_rounded` rounds them at random.
"""

import operator
import platform
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic as _intrinsic
from numba.extending import models, overload, register_model

intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = _intrinsic
CACHE_LINE = 64
_INT32 = ir.IntType(32)
# float32 has this many more bits of mantissa than float16, whose normal numbers have this range.
_DROPPED_BITS = 13
_LEAST_HALF, _LARGEST_HALF = 2.0**-14, 65504.0


@cache
def converts_halves() -> bool:
    """Whether the target has instructions for float16. Without them such a kernel cannot link."""
    if platform.machine().lower() in ("aarch64", "arm64"):
        return True
    features = getattr(config, "CPU_FEATURES", None)
    return "+f16c" in (codegen.get_host_cpu_features() if features is None else features)


class Lanes(types.Type):
    """The numba type of `width` floats."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(name=f"Lanes({dtype}, {width})")

    @property
    def llvm(self) -> Any:
        element = ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType()
        return ir.VectorType(element, self.width)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.llvm)


def _lanes_of(record: Any) -> Lanes:
    field = record.typeof("lanes")
    return Lanes(types.float32 if _is_half(record) else field.dtype, field.shape[0])


def _is_half(record: Any) -> bool:
    return record.typeof("lanes").dtype == types.uint16


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Lanes) -> Any:
    """Repeat a scalar in every lane, or change a vector's precision."""
    if not isinstance(source, Lanes):
        blank = ir.Constant(target.llvm, ir.Undefined)
        scalar = context.cast(builder, value, source, target.dtype)
        first = builder.insert_element(blank, scalar, _INT32(0))
        everywhere = ir.Constant(ir.VectorType(_INT32, target.width), None)
        return builder.shuffle_vector(first, blank, everywhere)
    if source.dtype == target.dtype:
        return value
    resize = builder.fpext if target.dtype.bitwidth == 64 else builder.fptrunc
    return resize(value, target.llvm)


def _read(builder: Any, address: Any, lanes: Lanes) -> Any:
    return builder.load(builder.bitcast(address, lanes.llvm.as_pointer()), align=4)


def _read_half(builder: Any, address: Any, lanes: Lanes) -> Any:
    halves = ir.VectorType(ir.HalfType(), lanes.width)
    stored = builder.load(builder.bitcast(address, halves.as_pointer()), align=2)
    return builder.fpext(stored, lanes.llvm)


def _rounded_to_half(builder: Any, value: Any, noise: Any) -> Any:
    """Round each lane up or down, with the chances that keep its mean, by 32 bits of `noise`.

    Random bits are added below the last one that float16 keeps, and then cut off. A subnormal is
    first raised into the lowest normal range, whose steps are the same.
    """
    floats, width = value.type, value.type.count
    integers = ir.VectorType(_INT32, width)
    dropped = (1 << _DROPPED_BITS) - 1
    bits = builder.bitcast(value, integers)
    sign = builder.and_(bits, integers(-(2**31)))
    size = builder.bitcast(builder.xor(bits, sign), floats)
    largest, least = floats(_LARGEST_HALF), floats(_LEAST_HALF)
    size = builder.select(builder.fcmp_ordered("<", size, largest), size, largest)
    lift = builder.select(builder.fcmp_ordered("<", size, least), least, floats(0.0))
    first = builder.insert_element(integers(0), builder.and_(noise, _INT32(dropped)), _INT32(0))
    dither = builder.shuffle_vector(first, first, integers(0))
    bits = builder.add(builder.bitcast(builder.fadd(size, lift), integers), dither)
    size = builder.fsub(builder.bitcast(builder.and_(bits, integers(~dropped)), floats), lift)
    signed = builder.bitcast(builder.or_(builder.bitcast(size, integers), sign), floats)
    return builder.fptrunc(signed, ir.VectorType(ir.HalfType(), width))


def _write(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=2)


def _address(context: Any, builder: Any, kinds: Any, args: Any, width: int) -> Any:
    """The address of `matrix[row, column]`, from the first three arguments."""
    matrix = context.make_array(kinds[0])(context, builder, args[0])
    row, first = (context.cast(builder, args[i], kinds[i], types.intp) for i in (1, 2))
    if width and context.enable_boundscheck:
        last = builder.add(first, first.type(width - 1))
        cgutils.get_item_pointer(context, builder, kinds[0], matrix, [row, last], boundscheck=True)
    return cgutils.get_item_pointer(context, builder, kinds[0], matrix, [row, first])


@intrinsic
def width_of(_: Any, panel: Any) -> Any:
    """The number of lanes in a row, as a constant."""
    width = _lanes_of(panel.dtype).width
    return types.intp(panel), lambda context, *_: context.get_constant(types.intp, width)


@intrinsic
def zeros(_: Any, panel: Any) -> Any:
    """A row of zeros, of the panel's width and precision."""
    lanes = _lanes_of(panel.dtype)
    return lanes(panel), lambda *_: ir.Constant(lanes.llvm, None)


@intrinsic
def double_zeros(_: Any, panel: Any) -> Any:
    """The same in double precision, to start a sum that must not lose digits."""
    lanes = Lanes(types.float64, _lanes_of(panel.dtype).width)
    return lanes(panel), lambda *_: ir.Constant(lanes.llvm, None)


@intrinsic
def load(_: Any, row: Any) -> Any:
    """Read a panel's row. A vector's entry stands for the same value in all lanes."""
    if isinstance(row, types.Float):
        return row(row), lambda _c, _b, _s, args: args[0]
    lanes = _lanes_of(row)
    read = _read_half if _is_half(row) else _read
    return lanes(row), lambda _c, builder, _s, args: read(builder, args[0], lanes)


@intrinsic
def store(_: Any, row: Any, value: Any) -> Any:
    """Write a row of a panel in single or double precision."""
    assert not _is_half(row), "half precision takes store_rounded"

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        _write(builder, args[0], _convert(context, builder, args[1], value, _lanes_of(row)))

    return types.none(row, value), generate


@intrinsic
def store_rounded(_: Any, row: Any, value: Any, noise: Any) -> Any:
    """Write a row of any panel. Only half precision reads the `noise`, which is 64 random bits."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        lanes = _convert(context, builder, args[1], value, _lanes_of(row))
        if _is_half(row):
            lanes = _rounded_to_half(builder, lanes, builder.trunc(args[2], _INT32))
        _write(builder, args[0], lanes)

    return types.none(row, value, types.uint64), generate


@intrinsic
def load_columns(_: Any, matrix: Any, row: Any, column: Any, panel: Any) -> Any:
    """Read adjacent entries of a matrix, as a row for `panel`."""
    lanes = _lanes_of(panel.dtype)
    stored = Lanes(matrix.dtype, lanes.width)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature.args, args, lanes.width)
        return _convert(context, builder, _read(builder, address, stored), stored, lanes)

    return lanes(matrix, row, column, panel), generate


@intrinsic
def store_columns(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """Write adjacent entries of a matrix."""
    stored = Lanes(matrix.dtype, value.width)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature.args, args, value.width)
        _write(builder, address, _convert(context, builder, args[3], value, stored))

    return types.none(matrix, row, column, value), generate


def _fetch(builder: Any, address: Any, offsets: Any, locality: int) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    for offset in offsets:
        line = builder.gep(builder.bitcast(address, cgutils.voidptr_t), [_INT32(offset)])
        builder.call(function, [line, _INT32(0), _INT32(locality), _INT32(1)])


@intrinsic
def prefetch_columns(_: Any, matrix: Any, row: Any, column: Any, panel: Any) -> Any:
    """Start to fetch what `load_columns` would read. Any address is harmless."""
    size = _lanes_of(panel.dtype).width * matrix.dtype.bitwidth // 8

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature.args, args, 0)
        _fetch(builder, address, [*range(0, size, CACHE_LINE), size - 1], 3)

    return types.none(matrix, row, column, panel), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to fetch a panel's row, or a contiguous vector's entry, into an outer cache.

    Any index is harmless, so a loop may look past the rows that it will read.
    """
    size = array.dtype.size if isinstance(array.dtype, types.Record) else 1

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.gep(data, [context.cast(builder, args[1], index, types.intp)])
        _fetch(builder, address, range(0, size, CACHE_LINE), 2)

    return types.none(array, index), generate


def _lanewise(name: str, *operands: Any) -> Any:
    """An LLVM instruction or function of vectors and scalars, in the widest vector's precision."""
    vectors = [operand for operand in operands if isinstance(operand, Lanes)]
    lanes = max(vectors, key=lambda vector: vector.dtype.bitwidth)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pairs = zip(args, operands, strict=True)
        values = [_convert(context, builder, arg, kind, lanes) for arg, kind in pairs]
        if not name.startswith("llvm."):
            return getattr(builder, name)(*values)
        kind = ir.FunctionType(lanes.llvm, [lanes.llvm] * len(values))
        symbol = f"{name}.v{lanes.width}f{lanes.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), values)

    return lanes(*operands), generate


@intrinsic
def muladd(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, in one instruction where there is one."""
    return _lanewise("llvm.fmuladd", a, b, c)


@intrinsic
def magnitude(_: Any, a: Any) -> Any:
    """The absolute value of each lane."""
    return _lanewise("llvm.fabs", a)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """The larger value in each lane."""
    return _lanewise("llvm.maxnum", a, b)


def _define_operator(function: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _lanewise(instruction, a, b)

    @overload(function)
    def _(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return implementation if isinstance(a, Lanes) or isinstance(b, Lanes) else None


_define_operator(operator.add, "fadd")
_define_operator(operator.mul, "fmul")
