"""Eight float64 lanes as one Numba value, for kernels. Importing this module imports Numba.

The loops of an active-set method are short, and the compiler's own vectorisation spends most of them on remainders.
Arrays padded to whole vectors have none. LLVM maps a vector to whatever registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

intrinsic: Any = extending.intrinsic  # its stubs keep the first argument, which callers do not pass

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_LANE = ir.IntType(32)


class _VectorType(types.Type):
    pass


_vector = _VectorType("torchcs.simd.vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _element(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _address(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> Any:
    return builder.bitcast(_element(context, builder, kind, array, start), _VECTOR.as_pointer())


def _shuffled(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_LANE, LANES), lanes))


def _broadcast(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    return _shuffled(builder, builder.insert_element(ir.Constant(_VECTOR, None), value, _LANE(0)), [0] * LANES)


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """``array[start : start + LANES]`` of a contiguous float64 array, with no check of the bounds."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=8)

    return _vector(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    """``array[start : start + LANES] = vector``."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=8)

    return types.void(array, types.intp, _vector), generate


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """A number in every lane."""
    return _vector(types.float64), lambda _, builder, __, arguments: _broadcast(builder, arguments[0])


@intrinsic
def gather(_: Any, array: Any, indices: Any, start: Any) -> Any:
    """``array[indices[start : start + LANES]]``, for uint32 indices."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        vector = ir.Constant(_VECTOR, None)
        for lane in range(LANES):
            place = builder.add(arguments[2], cgutils.intp_t(lane))
            index = builder.load(_element(context, builder, indices, arguments[1], place))
            value = builder.load(_element(context, builder, array, arguments[0], builder.zext(index, cgutils.intp_t)))
            vector = builder.insert_element(vector, value, _LANE(lane))
        return vector

    return _vector(array, indices, types.intp), generate


@intrinsic
def where(_: Any, marks: Any, marked: Any, others: Any) -> Any:
    """One vector or number in the lanes that `at_least` marked, and another elsewhere."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        mask = builder.bitcast(builder.trunc(arguments[0], ir.IntType(LANES)), ir.VectorType(ir.IntType(1), LANES))
        return builder.select(mask, _broadcast(builder, arguments[1]), _broadcast(builder, arguments[2]))

    return _vector(types.intp, marked, others), generate


@intrinsic
def at_least(_: Any, left: Any, right: Any) -> Any:
    """An integer whose bits mark the lanes where ``left >= right``. One of the two may be a number."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        mask = builder.fcmp_ordered(">=", *(_broadcast(builder, argument) for argument in arguments))
        return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), cgutils.intp_t)

    return types.intp(left, right), generate


@intrinsic
def first_lane(_: Any, marks: Any) -> Any:
    """The lowest lane that `at_least` marked. There must be one."""
    return types.intp(types.intp), lambda _, builder, __, arguments: builder.cttz(arguments[0], cgutils.true_bit)


def _reduction(instruction: Callable[..., Any]) -> Any:
    """A function that folds the lanes of a vector into a number."""

    def reduction(_: Any, vector: Any) -> Any:
        def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
            (folded,) = arguments
            for distance in (4, 2, 1):
                partner = _shuffled(builder, folded, [lane ^ distance for lane in range(LANES)])
                folded = instruction(builder, folded, partner)
            return builder.extract_element(folded, _LANE(0))

        return types.float64(_vector), generate

    return intrinsic(reduction)


def _arithmetic(name: str) -> Callable[..., Any]:
    # "contract" lets a product and a sum fuse. Nothing is reordered, and infinities keep their meaning.
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=("contract",))


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def maximum(left: Any, right: Any) -> Any:
    """The larger value in each lane."""
    raise NotImplementedError("Vectors exist only in compiled code.")


def _define(function: Callable[..., Any], instruction: Callable[..., Any]) -> None:
    """Let a function take two vectors, or a vector and a float64."""
    pairs = [(_vector, _vector), (_vector, types.float64), (types.float64, _vector)]
    type_callable(function)(lambda _: lambda left, right: _vector if (left, right) in pairs else None)
    for pair in pairs:
        lower_builtin(function, *pair)(
            lambda _, builder, __, arguments: instruction(builder, *(_broadcast(builder, a) for a in arguments))
        )


_define(operator.add, _arithmetic("fadd"))
_define(operator.iadd, _arithmetic("fadd"))
_define(operator.sub, _arithmetic("fsub"))
_define(operator.isub, _arithmetic("fsub"))
_define(operator.mul, _arithmetic("fmul"))
_define(maximum, _larger)
largest, total = _reduction(_larger), _reduction(_arithmetic("fadd"))
