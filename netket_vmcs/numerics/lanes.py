"""Arithmetic on `WIDTH` complex numbers at once, for compiled loops.

LLVM vectorises a loop over complex numbers only by separating their parts, which takes as long as
the arithmetic. These functions tell it to keep the parts alternating in its vector registers. They
suit any processor. Arrays hold alternating real and imaginary parts, and an index counts the
complex numbers. Python cannot call the functions.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

WIDTH = 8
"""So many complex numbers of single precision fill a line of the cache."""
_FUSED = ("contract",)
_intrinsic: Any = extending.intrinsic
"""Numba passes such a function a typing context and the types, and the caller only the values."""


class Lanes(types.Type):
    """Numba's type for `WIDTH` complex numbers whose parts have the type `real`."""

    def __init__(self, real: types.Float) -> None:
        self.real = real
        super().__init__(f"Lanes({real})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        real = manager.lookup(lanes.real).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(real, 2 * WIDTH))


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return the `WIDTH` numbers of `array` from `index` on."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, arguments, WIDTH), align=4)

    return Lanes(array.dtype)(array, types.intp), code


@_intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write `lanes` to `array` from `index` on."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, array, arguments[:2], WIDTH)
        builder.store(arguments[2], address, align=4)

    return types.none(array, types.intp, lanes), code


@_intrinsic
def copy_one(_: Any, source: Any, index: Any, target: Any, new_index: Any) -> Any:
    """Copy one complex number, with both parts in one move."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        number = builder.load(_address(context, builder, source, arguments[:2], 1), align=4)
        builder.store(number, _address(context, builder, target, arguments[2:], 1), align=4)

    return types.none(source, types.intp, target, types.intp), code


@_intrinsic
def times(_: Any, factor: Any, lanes: Any) -> Any:
    """Return the real `factor` times `lanes`."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(_repeated(builder, arguments[0]), arguments[1], flags=_FUSED)

    return lanes(lanes.real, lanes), code


@_intrinsic
def plus_times(_: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """Return `total` plus the real `factor` times `lanes`."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(_repeated(builder, arguments[1]), arguments[2], flags=_FUSED)
        return builder.fadd(arguments[0], product, flags=_FUSED)

    return lanes(lanes, lanes.real, lanes), code


@_intrinsic
def plus_i_times(_: Any, total: Any, lanes: Any) -> Any:
    """Return `total` plus i times `lanes`."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = range(2 * WIDTH)
        swapped = builder.shuffle_vector(arguments[1], arguments[1], _mask([k ^ 1 for k in places]))
        less, more = builder.fsub(arguments[0], swapped), builder.fadd(arguments[0], swapped)
        return builder.shuffle_vector(less, more, _mask([k + k % 2 * 2 * WIDTH for k in places]))

    return lanes(lanes, lanes), code


def _address(context: Any, builder: Any, kind: Any, place: Any, count: int) -> Any:
    """Return a pointer to `count` complex numbers at a `place`, which is an array and an index."""
    array, index = place
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_value_type(kind.dtype), 2 * count)
    return builder.bitcast(builder.gep(data, [builder.add(index, index)]), vector.as_pointer())


def _repeated(builder: Any, value: Any) -> Any:
    """Return a vector that has `value` in both parts of each lane."""
    one = builder.insert_element(ir.VectorType(value.type, 1)(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, _mask([0] * 2 * WIDTH))


def _mask(places: list[int]) -> Any:
    """Return the constant that tells LLVM from which `places` to take a vector's entries."""
    return ir.VectorType(ir.IntType(32), len(places))(places)
