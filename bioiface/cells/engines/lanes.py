"""A numba type that holds one float32 for each of many trials, in SIMD registers.

Arithmetic on it is vector arithmetic whatever the optimiser decides, and each lane is rounded
alike. The same operations work on plain floats, so that one function serves both.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# Several registers wide: one step is a chain of slow operations, and the chains overlap.
LANES = 64

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)
# 2^x on [-0.5, 0.5], highest power first, to 4 parts in a million.
_EXP2 = (0.00957009666, 0.0559178599, 0.240247450, 0.693121815, 0.999999261)
# Adding this rounds to an integer, and leaves it in the low bits.
_ROUNDER, _ROUNDER_BITS = 1.5 * 2**23, 0x4B400000
_EXP_LIMIT = 60.0
_AVX2_LANES = 8


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"lanes{LANES}")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_lanes = _LanesType()


def _spread(builder: Any, value: Any) -> Any:
    if isinstance(value, float):
        return _FLOATS([value] * LANES)
    if value.type == _FLOATS:
        return value
    if value.type != _FLOATS.element:
        value = builder.fptrunc(value, _FLOATS.element)
    first = builder.insert_element(_FLOATS(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTS(None))


def _define(function: Any, count: int, build: Callable[..., Any], on_floats: bool = True) -> None:
    """Teach numba `function` of `count` arguments, which gives lanes if any argument is lanes."""

    def result(*kinds: Any) -> Any:
        if all(isinstance(kind, types.Float | _LanesType) for kind in kinds):
            return _lanes if _lanes in kinds else types.float64 if on_floats else None
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if signature.return_type == _lanes:
            return build(builder, *(_spread(builder, value) for value in values))
        return context.compile_internal(builder, function, signature, values)

    typers: dict[int, Any] = {
        1: lambda a: result(a),
        2: lambda a, b: result(a, b),
        3: lambda a, b, c: result(a, b, c),
    }
    type_callable(function)(lambda context: typers[count])
    if on_floats:
        lower_builtin(function, *[types.Any] * count)(lower)
    else:
        for pair in ((_lanes, _lanes), (_lanes, types.Float), (types.Float, _lanes)):
            lower_builtin(function, *pair)(lower)


def multiply_add(a: Any, b: Any, c: Any) -> Any:
    return a * b + c


def larger(a: Any, b: Any) -> Any:
    return a if a > b else b


def smaller(a: Any, b: Any) -> Any:
    return a if a < b else b


def if_positive(test: Any, then: Any, otherwise: Any) -> Any:
    return then if test > 0 else otherwise


def bounded_exp(x: Any) -> Any:
    """Past the limit, lanes stay within a factor of two of the value there."""
    return math.exp(min(max(x, -_EXP_LIMIT), _EXP_LIMIT))


def _multiply_add(builder: Any, *values: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f32")
    return builder.call(function, [_spread(builder, value) for value in values])


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _if_positive(builder: Any, test: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", test, _FLOATS(None)), then, otherwise)


def _bounded_exp(builder: Any, x: Any) -> Any:
    rounded = _multiply_add(builder, x, math.log2(math.e), _ROUNDER)
    minus_whole = builder.fsub(_spread(builder, _ROUNDER), rounded)
    fraction = _multiply_add(builder, x, math.log2(math.e), minus_whole)
    series = _EXP2[0]
    for term in _EXP2[1:]:
        series = _multiply_add(builder, series, fraction, term)
    # Only the power of two is bounded, so that the series need not wait for that.
    whole, most = builder.bitcast(rounded, _INTS), round(_EXP_LIMIT * math.log2(math.e))
    for beyond, bound in (("<", _ROUNDER_BITS - most), (">", _ROUNDER_BITS + most)):
        bounds = _INTS([bound] * LANES)
        whole = builder.select(builder.icmp_signed(beyond, whole, bounds), bounds, whole)
    power = builder.shl(whole, _INTS([23] * LANES))
    return builder.bitcast(builder.add(builder.bitcast(series, _INTS), power), _FLOATS)


_define(operator.add, 2, ir.IRBuilder.fadd, on_floats=False)
_define(operator.sub, 2, ir.IRBuilder.fsub, on_floats=False)
_define(operator.mul, 2, ir.IRBuilder.fmul, on_floats=False)
_define(operator.truediv, 2, ir.IRBuilder.fdiv, on_floats=False)
_define(multiply_add, 3, _multiply_add)
_define(larger, 2, _larger)
_define(smaller, 2, _smaller)
_define(if_positive, 3, _if_positive)
_define(bounded_exp, 1, _bounded_exp)


def _row_address(context: Any, builder: Any, kind: Any, table: Any, row: Any) -> Any:
    data = context.make_array(kind)(context, builder, table).data
    return builder.bitcast(
        builder.gep(data, [builder.mul(row, row.type(LANES))]), _FLOATS.as_pointer()
    )


# An intrinsic is called without its first argument, which a type checker cannot follow.
_intrinsic: Callable[[Any], Any] = intrinsic
_TABLE = types.Array(types.float32, 2, "C")


@_intrinsic
def load(typing: Any, table: Any, row: Any) -> Any:
    """One row of a contiguous float32 table that is LANES wide."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row_address(context, builder, _TABLE, *values), align=4)

    return _lanes(_TABLE, types.intp), lower


@_intrinsic
def store(typing: Any, table: Any, row: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _row_address(context, builder, _TABLE, *values[:2]), align=4)

    return types.void(_TABLE, types.intp, _lanes), lower


@_intrinsic
def positive_lanes(typing: Any, value: Any) -> Any:
    """An integer with one bit set for each lane above zero."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        above = builder.fcmp_ordered(">", values[0], _FLOATS(None))
        return builder.bitcast(above, ir.IntType(LANES))

    return types.uint64(_lanes), lower


@_intrinsic
def any_above(typing: Any, value: Any, level: Any) -> Any:
    """Whether any lane is above its level, or may be NaN. The compiler is told that is rare."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # The signs are merged into one register first: a bit for each lane is slow on AVX2.
        gaps = builder.bitcast(builder.fsub(values[1], values[0]), _INTS)
        while (half := gaps.type.count // 2) >= _AVX2_LANES:
            places = ir.VectorType(ir.IntType(32), half)
            halves = (places(list(range(first, first + half))) for first in (0, half))
            gaps = builder.or_(*(builder.shuffle_vector(gaps, gaps, each) for each in halves))
        bits = builder.bitcast(
            builder.icmp_signed("<", gaps, gaps.type(None)), ir.IntType(_AVX2_LANES)
        )
        kind = ir.FunctionType(cgutils.bool_t, [cgutils.bool_t] * 2)
        expect = cgutils.get_or_insert_function(builder.module, kind, "llvm.expect.i1")
        return builder.call(expect, [cgutils.is_true(builder, bits), cgutils.false_bit])

    return types.boolean(_lanes, _lanes), lower


@_intrinsic
def align_stack(typing: Any) -> Any:
    """Lanes that AVX2's registers cannot hold go to the caller's stack, a third slower if askew."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.function.attributes.add("noinline")  # the alignment is lost without it
        builder.function.attributes.alignstack = 64

    return types.void(), lower


@_intrinsic
def first_lane(typing: Any, bits: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.int64(types.uint64), lower
