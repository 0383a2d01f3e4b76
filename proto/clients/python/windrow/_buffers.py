"""Arrow's buffers as arrays, and the kernels that reading and writing share."""

import functools
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

# Types are known only at run time here, which is more than pyarrow's stubs can follow.
Array = Any
DataType = Any

# Rows in a row group, in either direction.
GROUP_ROWS_MAX = 1 << 16
GROUP_BYTES_MAX = 256 << 20
UNSIGNED = {1: pa.uint8(), 2: pa.uint16(), 4: pa.uint32(), 8: pa.uint64()}


def view(data_type: DataType, count: int, *buffers: pa.Buffer, validity: pa.Buffer | None = None) -> Array:
    layout: list[Any] = [validity, *buffers]
    return pa.Array.from_buffers(data_type, count, layout)


def data(array: Array) -> pa.Buffer:
    """The values of an array that a kernel has made."""
    buffer: pa.Buffer = array.buffers()[1]
    return buffer


def bytes_of(buffer: pa.Buffer) -> memoryview:
    return memoryview(buffer).cast("B")


def aligned(content: bytes | memoryview) -> pa.Buffer:
    """A copy in Arrow's own memory, which starts on a multiple of 64."""
    buffer = pa.allocate_buffer(len(content))
    bytes_of(buffer)[:] = content
    return buffer


def wrapped(number: int, width: int) -> bytes:
    """The number in two's complement, cut to `width` bytes."""
    return (number % (1 << 8 * width)).to_bytes(width, "little")


def scalar(number: int, width: int) -> Any:
    # pyarrow.scalar and pyarrow.array import pandas if it is installed, which takes longer than most queries.
    return view(UNSIGNED[width], 1, pa.py_buffer(wrapped(number, width)))[0]


def call(function: str, *arguments: Any, options: Any = None) -> Array:
    """A kernel, without the cost of the wrappers in pyarrow.compute."""
    return pc.call_function(function, list(arguments), options)


@functools.cache
def _unchecked(data_type: DataType) -> pc.CastOptions:
    return pc.CastOptions.unsafe(data_type)


def convert(array: Array, data_type: DataType) -> Array:
    """A cast that checks nothing."""
    return array if array.type == data_type else call("cast", array, options=_unchecked(data_type))


def running_total(lengths: Array) -> pa.Buffer:
    """The offsets for these u32 lengths."""
    zero = view(pa.uint32(), 1, pa.py_buffer(bytes(4)))
    return data(call("cumulative_sum_checked", pa.concat_arrays([zero, lengths])))


@functools.lru_cache(maxsize=32)
def _multiples(step: int, count: int) -> pa.Buffer:
    return data(call("cumulative_sum", view(pa.uint32(), count + 1, aligned(bytes(4) + wrapped(step, 4) * count))))


def even_offsets(width: int, count: int) -> pa.Buffer:
    """The offsets of `count` values of one length. Arrays share them, which saves both the sums and the memory."""
    return _multiples(width, 1 << (count - 1).bit_length()).slice(0, 4 * (count + 1))


def reversed_uuids(count: int, values: pa.Buffer) -> pa.Buffer:
    """SCBF has a UUID as a little-endian number, and Arrow in the order in which it is written."""
    buffer: pa.Buffer = call("binary_reverse", view(pa.binary(), count, even_offsets(16, count), values)).buffers()[2]
    return buffer
