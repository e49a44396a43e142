"""Explicit vectors of one cache line for Numba kernels.

The auto-vectorizer keeps no accumulator in registers across an indirect loop, and spends short
loops on alias checks. LLVM splits these vectors to fit narrower hardware. Offsets count elements
from the start of a contiguous array.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LINE_BYTES = 64
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = 8 * LINE_BYTES // dtype.bitwidth
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _broadcast(builder: Any, scalar: Any, count: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, count), None))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    pointee = context.get_value_type(Vector(signature.args[0].dtype))
    return builder.bitcast(builder.gep(data, [args[1]]), pointee.as_pointer())


def _call(builder: Any, name: str, returns: Any, args: list[Any]) -> Any:
    kind = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _mask(builder: Any, count: Any, vector: Vector) -> Any:
    positions = ir.Constant(ir.VectorType(_INT64, vector.lanes), list(range(vector.lanes)))
    return builder.icmp_signed("<", positions, _broadcast(builder, count, vector.lanes))


@intrinsic
def lanes(typing: Any, array: Any) -> Any:
    """How many of the array's elements a vector holds."""
    return types.int64(array), lambda *_: _INT64(Vector(array.dtype).lanes)


@intrinsic
def zero(typing: Any, array: Any) -> Any:
    vector = Vector(array.dtype)
    return vector(array), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=1)

    return Vector(array.dtype)(array, types.int64), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=1)

    return types.void(array, types.int64, Vector(array.dtype)), emit


@intrinsic
def load_first(typing: Any, array: Any, offset: Any, count: Any) -> Any:
    """Read only the first `count` lanes; the rest are zero."""
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(vector)
        address = _address(context, builder, signature, args)
        name = f"llvm.masked.load.v{vector.lanes}f{vector.dtype.bitwidth}.p0"
        mask = _mask(builder, args[2], vector)
        return _call(builder, name, kind, [address, _INT32(1), mask, ir.Constant(kind, None)])

    return vector(array, types.int64, types.int64), emit


@intrinsic
def store_first(typing: Any, array: Any, offset: Any, count: Any, value: Any) -> Any:
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args)
        name = f"llvm.masked.store.v{vector.lanes}f{vector.dtype.bitwidth}.p0"
        mask = _mask(builder, args[2], vector)
        _call(builder, name, ir.VoidType(), [args[3], address, _INT32(1), mask])

    return types.void(array, types.int64, types.int64, vector), emit


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Ask for a line in the second-level cache. Harmless at any address."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, *map(_INT32, (0, 2, 1))])

    return types.void(array, types.int64), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Define `vector op vector` and `scalar op vector`."""

    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        is_vector = isinstance(left, Vector)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            first = args[0] if is_vector else _broadcast(builder, args[0], right.lanes)
            return getattr(builder, instruction)(first, args[1], flags=["contract"])

        return right(right if is_vector else right.dtype, right), emit

    @overload(operation)
    def select(left: Any, right: Any) -> Any:
        def run(left: Any, right: Any) -> Any:
            return apply(left, right)

        return run if isinstance(right, Vector) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
