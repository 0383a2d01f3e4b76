"""Row groups of SCBF version 2 as Arrow's record batches."""

import struct

import pyarrow as pa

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
    running_total,
    view,
)
from ._errors import malformed
from ._input import Body, Chunks
from ._packed import Packed

_PLAIN, _PACKED, _DICTIONARY = range(3)
_SUMMARY = struct.Struct("<IIIBBB")
_SUMMARY_BYTES_MAX = _SUMMARY.size + 2 * 256
_DAY_MILLIS = 86_400_000
_BOOLEAN, _DATE, _UUID, _STRINGS = pa.bool_(), pa.date32(), pa.uuid(), (pa.string(), pa.binary())


def read_group(chunks: Chunks, schema: pa.Schema) -> pa.RecordBatch | None:
    """The next row group; None at the stream's end."""
    rows = int.from_bytes(chunks.read(4), "little", signed=True)
    if rows == -1:
        return None
    length = int.from_bytes(chunks.read(4), "little")
    if not 0 <= rows <= GROUP_ROWS_MAX or length > _SUMMARY_BYTES_MAX * len(schema):
        raise malformed(f"a row group of {rows} rows, with {length} bytes of summaries")
    summaries, at, total, columns = chunks.read(length), 0, 0, []
    try:
        for data_type in schema.types:
            stored_length, length, nulls, compression, encoding, has_bounds = _SUMMARY.unpack_from(summaries, at)
            at += _SUMMARY.size
            for _ in range(2 if has_bounds else 0):
                at += 1 + summaries[at]
            total += max(stored_length, length)
            if total > GROUP_BYTES_MAX:
                raise malformed(f"a row group of over {GROUP_BYTES_MAX >> 20} MiB")
            body = Body(chunks, stored_length, length, compression)
            columns.append(_column(body, data_type, rows, nulls != 0, encoding))
            if body.left:
                raise malformed("bytes after the end of a column")
    except MemoryError:
        raise
    except (struct.error, IndexError, OSError, pa.ArrowException) as error:
        raise malformed(str(error)) from None
    if not columns:
        return pa.RecordBatch.from_struct_array(view(pa.struct([]), rows))
    return pa.RecordBatch.from_arrays(columns, schema=schema)


def _column(body: Body, data_type: DataType, rows: int, has_nulls: bool, encoding: int) -> Array:
    validity = data(call("invert", view(_BOOLEAN, rows, body.buffer((rows + 7) // 8)))) if has_nulls else None
    is_string = data_type in _STRINGS
    if encoding not in (_PLAIN, _DICTIONARY if is_string else _PACKED):
        raise malformed(f"encoding {encoding} for {data_type}")
    if encoding == _DICTIONARY:
        buffers = _dictionary(body, rows, validity)
    elif is_string:
        buffers = _strings(body, Packed.read(body, rows))
    else:
        buffers = (_fixed(body, data_type, rows, Packed.read(body, rows) if encoding == _PACKED else None),)
    return view(data_type, rows, *buffers, validity=validity)


def _fixed(body: Body, data_type: DataType, rows: int, packed: Packed | None) -> pa.Buffer:
    def values(width: int) -> pa.Buffer:
        return body.buffer(rows * width) if packed is None else packed.numbers(width)

    if data_type == _BOOLEAN:
        if packed and (packed.base, packed.step, packed.bits) == (0, 1, 1):
            return packed.items
        return data(convert(view(pa.uint8(), rows, values(1)), _BOOLEAN))
    if data_type == _DATE:
        if packed and packed.base % _DAY_MILLIS == packed.step % _DAY_MILLIS == 0:
            return packed._replace(base=packed.base // _DAY_MILLIS, step=packed.step // _DAY_MILLIS).numbers(4)
        return data(convert(view(pa.date64(), rows, values(8)), _DATE))
    if data_type == _UUID:
        return reversed_uuids(rows, values(16))
    return values(data_type.byte_width)


def _strings(body: Body, lengths: Packed) -> tuple[pa.Buffer, ...]:
    """Offsets and data, where the data is the rest of the body. The sums are checked: kernels trust offsets."""
    if lengths.bits == 0:
        offsets, total = even_offsets(lengths.base, lengths.length), lengths.base * lengths.length
    else:
        offsets = running_total(view(pa.uint32(), lengths.length, lengths.numbers(4)))
        total = bytes_of(offsets).cast("I")[lengths.length]
    if total != body.left:
        raise malformed(f"lengths that add up to {total}, for {body.left} bytes")
    return offsets, body.buffer(total)


def _dictionary(body: Body, rows: int, validity: pa.Buffer | None) -> tuple[pa.Buffer, ...]:
    count = int.from_bytes(body.read(4), "little")
    if count > GROUP_ROWS_MAX:
        raise malformed(f"a dictionary of {count} entries")
    lengths, numbers = Packed.read(body, count), Packed.read(body, rows)
    offsets, entries = _strings(body, lengths)

    def take(choices: Array) -> Array:
        return call("array_take", choices, view(pa.uint32(), rows, numbers.numbers(4), validity=validity))

    width = lengths.base
    if lengths.bits != 0 or not 0 < width * rows <= GROUP_BYTES_MAX:
        return tuple(take(view(pa.binary(), count, offsets, entries)).buffers()[1:])
    # Entries of one length, as those of CHAR(n) are, can be copied several times as fast.
    if numbers.bits in (1, 2, 4) and (numbers.base, numbers.step) == (0, 1) and width <= 256:
        return even_offsets(width, rows), numbers.choose(entries.to_pybytes(), width)
    return even_offsets(width, rows), data(take(view(pa.binary(width), count, entries)))
