"""Sixteen float32 values that a kernel adds and multiplies as one, on any processor.

LLVM unrolls a loop of sixteen steps before it looks for vectors, and so leaves it scalar. These functions can be called
only from kernels. They take C-contiguous float32 arrays and flat positions in them, and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_LANE_NUMBER = ir.IntType(32)
_ALIGNMENT = 4  # that of one value
_MAY_FUSE = ("contract",)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _for_kernels(definition: Callable[..., Any]) -> Any:
    """Numba's `intrinsic`. Callers leave out the definition's first argument, which its annotations do not allow."""
    return intrinsic(definition)


def _is_plain(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """From the first two arguments: an array and a position."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _VECTOR.as_pointer())


def _picked(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_LANE_NUMBER, len(lanes)), lanes))


@_for_kernels
def load(_context: Any, array: Any, _position: Any) -> Any:
    """The values from that position on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=_ALIGNMENT)

    return (_LANES(array, types.intp), generate) if _is_plain(array) else None


@_for_kernels
def store(_context: Any, array: Any, _position: Any, _values: Any) -> Any:
    """Overwrite the values from that position on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=_ALIGNMENT)
        return context.get_dummy_value()

    return (types.none(array, types.intp, _LANES), generate) if _is_plain(array) else None


@_for_kernels
def repeated(_context: Any, _value: Any) -> Any:
    """One number in every lane."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        in_first_lane = builder.insert_element(ir.Constant(_VECTOR, None), arguments[0], _LANE_NUMBER(0))
        return _picked(builder, in_first_lane, [0] * LANES)

    return _LANES(types.float32), generate


@_for_kernels
def lane_sum(_context: Any, _values: Any) -> Any:
    """The sum of the lanes."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        while vector.type.count > 1:
            lanes = list(range(vector.type.count))
            half = len(lanes) // 2
            vector = builder.fadd(_picked(builder, vector, lanes[:half]), _picked(builder, vector, lanes[half:]))
        return builder.extract_element(vector, _LANE_NUMBER(0))

    return types.float32(_LANES), generate


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Let the operator work lane by lane."""

    @_for_kernels
    def by_lane(_context: Any, _left: Any, _right: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=_MAY_FUSE)

        return _LANES(_LANES, _LANES), generate

    @overload(operation, inline="always")
    def for_lanes(left, right):  # type: ignore[no-untyped-def]  # Numba wants the same annotations on both.
        if left == right == _LANES:
            return lambda left, right: by_lane(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
