"""Moves values between rows of floats, which is how the engine holds them, and the types that users' code takes.

These are written as machine instructions. As Python they would take numba longer to compile than a user's model does.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.cpython.listobj import ListInstance
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from udrl.compiled.jit import Function

MATRIX, NUMBERS, INDICES = types.float64[:, ::1], types.float64[::1], types.int64[::1]
#: A float holds every integer up to this one.
LARGEST_WHOLE = 2.0**53


class Part(NamedTuple):
    """A number, or an array of this shape."""

    dtype: np.dtype
    shape: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Layout(NamedTuple):
    """What a row stands for: its one part, or a tuple of them."""

    parts: tuple[Part, ...]
    is_tuple: bool = False

    @classmethod
    def of(cls, example: np.ndarray) -> "Layout":
        return cls((Part(example.dtype, example.shape),))

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)


@cache
def reader(layout: Layout) -> Function:
    """The compiled (matrix, row) -> value. An array is a copy on the stack, which the caller may change."""
    kinds = [_type_of(part) for part in layout.parts]
    result = types.Tuple(kinds) if layout.is_tuple else kinds[0]

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers, values = _row(context, builder, *arguments), []
        for part, kind in zip(layout.parts, kinds, strict=True):
            values.append(_read_part(context, builder, numbers, part, kind))
            numbers = cgutils.gep_inbounds(builder, numbers, part.size)
        return context.make_tuple(builder, result, values) if layout.is_tuple else values[0]

    return intrinsic(lambda typing, matrix, row: (result(MATRIX, types.intp), emit))


def _read_part(context: Any, builder: Any, numbers: Any, part: Part, kind: Any) -> Any:
    number_type = from_dtype(part.dtype)
    if not part.shape:
        return context.cast(builder, builder.load(numbers), types.float64, number_type)
    copy = cgutils.alloca_once(builder, context.get_data_type(number_type), size=part.size)
    with cgutils.for_range(builder, context.get_constant(types.intp, part.size)) as loop:
        number = builder.load(builder.gep(numbers, [loop.index]))
        number = context.cast(builder, number, types.float64, number_type)
        context.pack_value(builder, number_type, number, builder.gep(copy, [loop.index]))
    return _array_at(context, builder, copy, part, kind)


@cache
def constant_reader(part: Part, offset: int) -> Function:
    """The compiled (values) -> the number or read-only array whose bytes start at this entry."""
    kind, number_type = _type_of(part, readonly=True), from_dtype(part.dtype)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entries = context.make_array(INDICES)(context, builder, arguments[0]).data
        pointer = context.get_data_type(number_type).as_pointer()
        data = builder.bitcast(cgutils.gep_inbounds(builder, entries, offset), pointer)
        if part.shape:
            return _array_at(context, builder, data, part, kind)
        return context.unpack_value(builder, number_type, data)

    return intrinsic(lambda typing, values: (kind(INDICES), emit))


@cache
def writer(size: int, dtype: np.dtype | None = None) -> Function:
    """The compiled (value, matrix, row) -> whether the value, however it is nested, has this many numbers.

    They are put into the row as far as they fit. Given the type of a state, they must also be fit for one.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def put(kind: Any, part: Any, written: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                for each in zip(kind, cgutils.unpack_tuple(builder, part), strict=True):
                    written = put(*each, written)
                return written
            if isinstance(kind, types.List):
                entries = ListInstance(context, builder, kind, part)
                return put_all(entries.data, kind.dtype, entries.size, written)
            if not isinstance(kind, types.Array):
                number = cgutils.alloca_once_value(builder, context.get_value_as_data(builder, kind, part))
                return put_all(number, kind, written.type(1), written)
            if kind.layout != "C":
                copy = kind.copy(layout="C", readonly=False)
                part = context.compile_internal(builder, lambda array: array.copy(), copy(kind), [part])
                written = put(copy, part, written)
                context.nrt.decref(builder, copy, part)
                return written
            array = context.make_array(kind)(context, builder, part)
            return put_all(array.data, kind.dtype, array.nitems, written)

        def put_all(data: Any, kind: Any, count: Any, written: Any) -> Any:
            total = builder.add(written, count)
            with (
                builder.if_then(builder.icmp_signed("<=", total, width)),
                cgutils.for_range(builder, count) as loop,
            ):
                number = context.unpack_value(builder, kind, builder.gep(data, [loop.index]))
                place = builder.gep(numbers, [builder.add(written, loop.index)])
                number = context.cast(builder, number, kind, types.float64)
                builder.store(number, place)
                if dtype is not None:
                    is_fit = _fits_state(builder, number, kind, dtype)
                    builder.store(builder.and_(builder.load(all_fit), is_fit), all_fit)
            return total

        numbers, width = _row(context, builder, *arguments[1:]), context.get_constant(types.intp, size)
        all_fit = cgutils.alloca_once_value(builder, cgutils.true_bit)
        count = put(signature.args[0], arguments[0], width.type(0))
        return builder.and_(builder.icmp_signed("==", count, width), builder.load(all_fit))

    def typed(typing: Any, value: Any, matrix: Any, row: Any) -> Any:
        _check_numbers(value)
        return types.boolean(types.unliteral(value), MATRIX, types.intp), emit

    return intrinsic(typed)


def _fits_state(builder: Any, number: Any, kind: Any, dtype: np.dtype) -> Any:
    """Whether a float that was made from this kind of number is finite and, for an integer state, exactly whole."""

    def apply(name: str) -> Any:
        return builder.call(builder.module.declare_intrinsic(name, [number.type]), [number])

    is_whole = dtype.kind == "i"
    fits = builder.fcmp_ordered("<", apply("llvm.fabs"), number.type(LARGEST_WHOLE if is_whole else math.inf))
    if is_whole and isinstance(kind, types.Float):
        return builder.and_(fits, builder.fcmp_ordered("==", apply("llvm.floor"), number))
    return fits


@intrinsic
def as_number(typing: Any, value: Any) -> Any:
    """A float, from a number or from an array that holds only one."""
    _check_numbers(value)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if isinstance(value, types.Array):
            return context.compile_internal(builder, lambda array: array.item() * 1.0, signature, arguments)
        return context.cast(builder, arguments[0], signature.args[0], types.float64)

    is_number = isinstance(value, types.Array | types.Number | types.Boolean)
    return (types.float64(types.unliteral(value)), emit) if is_number else None


def _number_types(kind: Any) -> list[Any]:
    if isinstance(kind, types.BaseTuple):
        return [number for part in kind for number in _number_types(part)]
    return [kind.dtype if isinstance(kind, types.Array | types.List) else kind]


def _check_numbers(kind: Any) -> None:
    if not all(isinstance(each, types.Integer | types.Float | types.Boolean) for each in _number_types(kind)):
        raise TypingError(f"It returns {kind}, where real numbers are needed.")


@intrinsic
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call a compiled loop with a tuple of exactly the types that it was compiled for. Its errors pass on."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        convention, kinds = context.call_conv, tuple(arguments)
        loop = builder.inttoptr(given[0], convention.get_function_type(types.none, kinds).as_pointer())
        values = zip(kinds, cgutils.unpack_tuple(builder, given[1]), strict=True)
        lent = [_unowned(context, builder, kind, value) for kind, value in values]
        status, _ = convention.call_function(builder, loop, types.none, kinds, lent)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.int64, arguments), emit


def _unowned(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """The caller keeps an array alive. Counting references to it would make threads contend."""
    if not isinstance(kind, types.Array):
        return value
    array = context.make_array(kind)(context, builder, value)
    array.meminfo = array.meminfo.type(None)
    return array._getvalue()


def _type_of(part: Part, readonly: bool = False) -> Any:
    number_type = from_dtype(part.dtype)
    return types.Array(number_type, len(part.shape), "C", readonly) if part.shape else number_type


def _row(context: Any, builder: Any, matrix: Any, row: Any) -> Any:
    array = context.make_array(MATRIX)(context, builder, matrix)
    return builder.gep(array.data, [builder.mul(row, builder.extract_value(array.shape, 1))])


def _array_at(context: Any, builder: Any, data: Any, part: Part, kind: Any) -> Any:
    """Nothing owns its memory, so no references to it are counted."""
    array, size = context.make_array(kind)(context, builder), part.dtype.itemsize
    strides = [size * math.prod(part.shape[axis + 1 :]) for axis in range(len(part.shape))]
    shape, strides = ([context.get_constant(types.intp, n) for n in each] for each in (part.shape, strides))
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
    return array._getvalue()
