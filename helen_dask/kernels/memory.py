"""Moving `Lanes` values to and from arrays.

Arrays are in C order, and an index names the first of eight neighbours along the last axis.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from helen_dask.kernels.compile import inline, inline_allocating
from helen_dask.kernels.lanes import (
    DOUBLE,
    MASK,
    SINGLE,
    WIDTH,
    call_llvm,
    llvm_suffix,
    splat,
)

Table = Any  # an array of Lanes inside a kernel
_INT32 = ir.IntType(32)


def _lanes_below(builder: Any, count: Any) -> Any:
    count = builder.trunc(count, _INT32)
    order = ir.VectorType(_INT32, WIDTH)(list(range(WIDTH)))
    return builder.icmp_signed("<", order, splat(builder, count))


class _Place:
    """Eight neighbouring elements, of which the last may lie beyond the end of their row."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind, index_kind = signature.args[:2]
        if kind.layout != "C":
            raise TypeError("lanes need arrays in C order")
        array = context.make_array(kind)(context, builder, args[0])
        parts = zip(cgutils.unpack_tuple(builder, args[1]), index_kind, strict=True)
        index = [context.cast(builder, part, of, types.intp) for part, of in parts]
        self.builder = builder
        self.first = cgutils.get_item_pointer(context, builder, kind, array, index)
        self.vector = ir.VectorType(context.get_data_type(kind.dtype), WIDTH)
        self.pointer = builder.bitcast(self.first, self.vector.as_pointer())
        self.left = builder.sub(cgutils.unpack_tuple(builder, array.shape)[-1], index[-1])
        self.whole = builder.icmp_signed(">=", self.left, self.left.type(WIDTH))

    def load(self) -> Any:
        return self.builder.load(self.pointer, align=1)

    def load_part(self, fill: Any) -> Any:
        name = f"llvm.masked.load.{llvm_suffix(self.vector)}.p0"
        mask = _lanes_below(self.builder, self.left)
        return call_llvm(self.builder, name, self.vector, self.pointer, _INT32(1), mask, fill)

    def store(self, value: Any) -> None:
        builder = self.builder
        with builder.if_else(self.whole, likely=True) as (whole, part):
            with whole:
                builder.store(value, self.pointer, align=1)
            with part:
                name = f"llvm.masked.store.{llvm_suffix(self.vector)}.p0"
                mask = _lanes_below(builder, self.left)
                call_llvm(builder, name, ir.VoidType(), value, self.pointer, _INT32(1), mask)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """In double precision. Lanes beyond the row repeat the first, so they compute nothing odd."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = _Place(context, builder, signature, args)
        slot = cgutils.alloca_once(builder, place.vector)
        with builder.if_else(place.whole, likely=True) as (whole, part):
            with whole:
                builder.store(place.load(), slot)
            with part:
                builder.store(place.load_part(splat(builder, builder.load(place.first))), slot)
        value = builder.load(slot)
        wide = context.get_value_type(DOUBLE)
        return value if value.type == wide else builder.fpext(value, wide)

    return DOUBLE(array, index), emit


@intrinsic
def load_whole(typing: Any, array: Any, index: Any) -> Any:
    """From a float64 array, where all eight lanes are known to lie in the row."""
    return DOUBLE(array, index), lambda *site: _Place(*site).load()


@intrinsic
def load_single(typing: Any, array: Any, index: Any) -> Any:
    """From a float32 array, where all eight lanes are known to lie in the row."""
    return SINGLE(array, index), lambda *site: _Place(*site).load()


@intrinsic
def load_single_end(typing: Any, array: Any, index: Any) -> Any:
    """From a float32 array, with zero in lanes beyond the row."""

    def emit(*site: Any) -> Any:
        place = _Place(*site)
        return place.load_part(place.vector(None))

    return SINGLE(array, index), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """In the array's precision, dropping lanes beyond the row."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place, lanes = _Place(context, builder, signature, args), args[2]
        place.store(lanes if lanes.type == place.vector else builder.fptrunc(lanes, place.vector))
        return context.get_dummy_value()

    return types.none(array, index, value), emit


@intrinsic
def prefetch(typing: Any, array: Any, element: Any) -> Any:
    """Ask for an element, counted from the array's start. One beyond its end does no harm."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        place = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        call_llvm(
            builder, "llvm.prefetch.p0", ir.VoidType(), place, _INT32(0), _INT32(2), _INT32(1)
        )
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


@inline
def add_to(array: np.ndarray, index: tuple[int, ...], value: Any) -> None:
    store(array, index, load(array, index) + value)


@intrinsic
def first_lanes(typing: Any, count: Any) -> Any:
    return MASK(types.intp), lambda _, builder, __, args: _lanes_below(builder, args[0])


@intrinsic
def _as_table(typing: Any, array: Any) -> Any:
    kind = types.Array(DOUBLE, array.ndim - 1, "C", aligned=False)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        view = context.make_array(kind)(context, builder)
        context.populate_array(
            view,
            data=builder.bitcast(source.data, view.data.type),
            shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
            itemsize=context.get_constant(types.intp, 8 * WIDTH),
            meminfo=source.meminfo,
        )
        context.nrt.incref(builder, array, args[0])
        return view._getvalue()

    return kind(array), emit


@inline_allocating
def column(rows: int) -> Table:
    """Scratch space: a vector of Lanes, zeroed."""
    return _as_table(np.zeros((rows, WIDTH)))


@inline_allocating
def table(rows: int, columns: int) -> Table:
    """Scratch space: a matrix of Lanes, zeroed."""
    return _as_table(np.zeros((rows, columns, WIDTH)))
