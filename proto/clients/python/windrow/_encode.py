"""Arrow's record batches as a stream of SCBF version 1."""

import struct
from collections.abc import Iterator

import pyarrow as pa
from pyarrow import types

from ._buffers import (
    GROUP_BYTES_MAX,
    GROUP_ROWS_MAX,
    Array,
    DataType,
    bytes_of,
    call,
    convert,
    data,
    even_offsets,
    reversed_uuids,
    view,
)
from ._coerce import carrier, in_microseconds, is_spelled
from ._errors import DATA_EXCEPTION, LIMIT_EXCEEDED, NOT_SUPPORTED, TYPE_MISMATCH, Error
from ._fields import write_header
from ._text import text_of

Piece = bytes | memoryview

# A batch is cut until its pieces are this small, or are single rows.
GROUP_BYTES = 8 << 20
_STRINGS = (pa.string(), pa.binary(), pa.json_())


class Encoder:
    def __init__(self, schema: pa.Schema) -> None:
        if not schema.names:
            raise Error(NOT_SUPPORTED, "the data has no columns")
        self._names = schema.names
        self._types = [carrier(field.name, field.type) for field in schema]
        self.header = write_header(self._names, self._types)

    def groups(self, batch: pa.RecordBatch) -> Iterator[list[Piece]]:
        """The batch as row groups, whose pieces are its own buffers wherever the layouts agree."""
        self._check(batch.schema)
        columns = [_unwrapped(column) for column in batch.columns]
        for start in range(0, batch.num_rows, GROUP_ROWS_MAX):
            slices = [column.slice(start, GROUP_ROWS_MAX) for column in columns]
            yield from self._cut(list(map(_spelled, self._names, slices)))

    def _check(self, schema: pa.Schema) -> None:
        if schema.names != self._names:
            raise Error(TYPE_MISMATCH, f"a batch has the columns {schema.names}, but the first had {self._names}")
        for field, expected in zip(schema, self._types, strict=True):
            if not types.is_null(field.type) and carrier(field.name, field.type) != expected:
                message = f'column "{field.name}": a batch has {field.type}, but the first was sent as {expected}'
                raise Error(TYPE_MISMATCH, message)

    def _cut(self, columns: list[Array]) -> Iterator[list[Piece]]:
        rows, size = len(columns[0]), sum(map(_size, columns))
        if rows > 1 and size > GROUP_BYTES:
            yield from self._cut([column.slice(0, rows // 2) for column in columns])
            yield from self._cut([column.slice(rows // 2) for column in columns])
            return
        if size > GROUP_BYTES_MAX:
            raise Error(LIMIT_EXCEEDED, f"a row of {size} bytes is too large")
        pieces: list[Piece] = [struct.pack("<i", rows)]
        for name, column, data_type in zip(self._names, columns, self._types, strict=True):
            try:
                for buffer in _cells(column, data_type):
                    pieces += (struct.pack("<i", len(buffer)), buffer)
            except pa.ArrowInvalid as error:
                raise Error(DATA_EXCEPTION, f'column "{name}" does not fit {data_type}: {error}') from None
        yield pieces


def _is_view(data_type: DataType) -> bool:
    return bool(types.is_string_view(data_type) or types.is_binary_view(data_type))


def _unwrapped(array: Array) -> Array:
    """Without extension types, and without views in a dictionary, which no kernel can take from."""
    if isinstance(array, pa.ExtensionArray):
        return array.storage
    if types.is_dictionary(array.type):
        entries = _unwrapped(array.dictionary)
        entries = entries.cast(pa.large_binary()) if _is_view(entries.type) else entries
        return pa.DictionaryArray.from_arrays(array.indices, entries, safe=False)
    return array


def _spelled(name: str, array: Array) -> Array:
    """Lists, times of day, durations and intervals as their text; any other array as it is."""
    if types.is_dictionary(array.type) and is_spelled(array.type.value_type):
        array = array.dictionary_decode()
    if not is_spelled(array.type):
        return array
    try:
        values = array.cast(in_microseconds(array.type)).to_pylist()
        return pa.array([None if value is None else text_of(value) for value in values], pa.large_string())
    except (ValueError, OverflowError) as error:
        raise Error(DATA_EXCEPTION, f'column "{name}" cannot be sent: {error}') from None


def _lengths(array: Array) -> Array | None:
    """The bytes in each value of text or binary."""
    if types.is_dictionary(array.type):
        entries = _lengths(array.dictionary)
        return None if entries is None else entries.take(array.indices)
    if _is_view(array.type):
        # A view is four words, of which the first is its length.
        words = view(pa.uint32(), 4 * len(array), array.buffers()[1].slice(16 * array.offset))
        return words.take(view(pa.uint32(), len(array), even_offsets(4, len(array))))
    if array.type.num_buffers == 3 or types.is_fixed_size_binary(array.type):
        return call("binary_length", array)
    return None


def _size(array: Array) -> int:
    """About the bytes that it takes on the wire. Dictionaries and views may take far more there than in memory."""
    lengths = _lengths(array)
    return 16 * len(array) if lengths is None else 4 * len(array) + (call("sum", lengths).as_py() or 0)


def _cells(array: Array, data_type: DataType) -> list[Piece]:
    if types.is_dictionary(array.type):
        array = array.dictionary_decode()
    rows = len(array)
    if types.is_null(array.type):
        array = _unwrapped(pa.nulls(rows, data_type))
    bitmap_bytes = (rows + 7) // 8
    nulls = bytes_of(data(array.is_null()))[:bitmap_bytes] if array.null_count else bytes(bitmap_bytes)
    if data_type in _STRINGS:
        return [nulls, *_strings(array)]
    if data_type == pa.uuid():
        return [nulls, bytes_of(reversed_uuids(rows, pa.py_buffer(_values(array))))[: 16 * rows]]
    layout = pa.uint8() if data_type == pa.bool_() else pa.date64() if data_type == pa.date32() else data_type
    return [nulls, _values(array.cast(layout))]


def _values(array: Array) -> memoryview:
    width = array.type.byte_width
    return bytes_of(data(array))[array.offset * width : (array.offset + len(array)) * width]


def _strings(array: Array) -> tuple[Piece, Piece]:
    """Offsets that start at 0, and the data that they span."""
    rows = len(array)
    if types.is_fixed_size_binary(array.type):
        return bytes_of(even_offsets(array.type.byte_width, rows)), _values(array)
    if _is_view(array.type):
        array = array.cast(pa.large_binary())
    is_large = types.is_large_string(array.type) or types.is_large_binary(array.type)
    offsets = view(pa.int64() if is_large else pa.int32(), array.offset + rows + 1, data(array)).slice(array.offset)
    start, end = offsets[0].as_py(), offsets[rows].as_py()
    if start:
        offsets = call("subtract", offsets, offsets[0])
    return _values(convert(offsets, pa.int32())), bytes_of(array.buffers()[2])[start:end] if start < end else b""
