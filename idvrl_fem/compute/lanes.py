"""A numba type for 32 neighbouring entries of a row, held in vector registers.

Left to itself, LLVM keeps the running sum of a sparse row in memory. With this type it stays in
registers, on whatever vector unit the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 32
STRIP_BYTES = 64  # A strip is a narrower set of lanes: one cache line.


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int = LANES) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, count: int = LANES) -> Any:
    array_type = signature.args[0]
    array = context.make_array(array_type)(context, builder, arguments[0])
    index = [context.cast(builder, arguments[k], signature.args[k], types.intp) for k in (1, 2)]
    first = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(
        first, ir.VectorType(context.get_value_type(array_type.dtype), count).as_pointer()
    )


def _broadcast(builder: Any, scalar: Any, count: int = LANES) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(ir.IntType(32), count)(None))


@intrinsic
def load(_: Any, array: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return Lanes(array.dtype)(array, row, column), generate


@intrinsic
def load_strip(_: Any, array: Any, row: Any, column: Any) -> Any:
    count = 8 * STRIP_BYTES // array.dtype.bitwidth

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, count), align=4)

    return Lanes(array.dtype, count)(array, row, column), generate


@intrinsic
def load_doubled(_: Any, array: Any, row: Any, column: Any) -> Any:
    """Half as many entries, each of them twice."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        half = builder.load(_address(context, builder, signature, arguments, LANES // 2), align=4)
        order = ir.VectorType(ir.IntType(32), LANES)([lane // 2 for lane in range(LANES)])
        return builder.shuffle_vector(half, half, order)

    return Lanes(array.dtype)(array, row, column), generate


@intrinsic
def store(_: Any, array: Any, row: Any, column: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, lanes.count)
        builder.store(arguments[3], address, align=4)

    return types.void(array, row, column, Lanes(array.dtype, lanes.count)), generate


@intrinsic
def filled(_: Any, scalar: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, arguments[0])

    return Lanes(scalar)(scalar), generate


@intrinsic
def filled_like(_: Any, lanes: Any, scalar: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, arguments[1], lanes.count)

    return lanes(lanes, lanes.dtype), generate


@intrinsic
def add_product(_: Any, total: Any, first: Any, second: Any) -> Any:
    """total + first · second, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(arguments[1], arguments[2], flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return total(total, total, total), generate


@intrinsic
def summed(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, count = arguments[0], LANES
        while count := count // 2:
            mask = ir.VectorType(ir.IntType(32), count)
            halves = (mask(list(range(first, first + count))) for first in (0, count))
            total = builder.fadd(*(builder.shuffle_vector(total, total, half) for half in halves))
        return builder.extract_element(total, ir.IntType(32)(0))

    return lanes.dtype(lanes), generate


@intrinsic
def any_nonzero(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        nonzero = builder.fcmp_unordered("!=", arguments[0], arguments[0].type(None))
        bits = ir.IntType(LANES)
        return builder.icmp_unsigned("!=", builder.bitcast(nonzero, bits), bits(0))

    return types.boolean(lanes), generate


def _selection(comparison: str) -> Any:
    def select(_: Any, left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, *arguments[:2]), *arguments[2:])

        return left(left, left, left, left), generate

    return intrinsic(select)


where_greater, where_equal = _selection(">"), _selection("==")
