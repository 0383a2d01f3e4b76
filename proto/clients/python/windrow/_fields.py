"""The header of an SCBF stream: its columns' names, and their types as Arrow's."""

import struct
from collections.abc import Callable
from typing import Any

import pyarrow as pa

from ._buffers import DataType
from ._errors import malformed

END = struct.pack("<i", -1)
COLUMNS_MAX = 1600
_NAME_BYTES_MAX = 0xFFFF
_NUMERIC = 24
_TYPES: dict[tuple[int, bytes], DataType] = {
    (1, b""): pa.bool_(),
    (3, b""): pa.int16(),
    (5, b""): pa.int32(),
    (6, b""): pa.int64(),
    (7, b""): pa.date32(),
    (8, b"\0"): pa.timestamp("us"),
    (8, b"\0\1"): pa.timestamp("us", "UTC"),
    (8, b"\1"): pa.timestamp("ns"),
    (8, b"\1\1"): pa.timestamp("ns", "UTC"),
    (9, b""): pa.float32(),
    (10, b""): pa.float64(),
    (18, b""): pa.binary(),
    (19, b""): pa.uuid(),
    (26, b""): pa.string(),
    (26, b"json"): pa.json_(),
}
_CODES = {str(data_type): code for code, data_type in _TYPES.items()}


def _arrow_type(code: int, metadata: bytes) -> DataType:
    if code == _NUMERIC and len(metadata) == 2 and 1 <= metadata[0] <= 38:
        return pa.decimal128(metadata[0], metadata[1])
    # JSONB too, since not every reader of Arrow knows its extension type.
    if code == 26:
        return pa.string()
    if (code, metadata) not in _TYPES:
        raise malformed(f"a column of type {code}")
    return _TYPES[code, metadata]


def read_header(read: Callable[[int], bytes]) -> pa.Schema:
    """The columns of a stream of version 2."""

    def counted() -> bytes:
        length = int.from_bytes(read(4), "little")
        if length > _NAME_BYTES_MAX:
            raise malformed(f"a name of {length} bytes")
        return read(length)

    magic, version, count = struct.unpack("<4shI", read(10))
    if (magic, version) != (b"SCBF", 2) or count > COLUMNS_MAX:
        raise malformed("not the header of SCBF version 2")
    fields: list[Any] = []
    for _ in range(count):
        name, code = counted().decode(errors="replace"), int.from_bytes(read(4), "little")
        fields.append(pa.field(name, _arrow_type(code, counted())))
    return pa.schema(fields)


def write_header(names: list[str], types: list[DataType]) -> bytes:
    """The start of a stream of version 1."""
    header = bytearray(struct.pack("<4shi", b"SCBF", 1, len(names)))
    for name, data_type in zip(map(str.encode, names), types, strict=True):
        if pa.types.is_decimal(data_type):
            code, metadata = _NUMERIC, bytes([data_type.precision, data_type.scale])
        else:
            code, metadata = _CODES[str(data_type)]
        header += struct.pack("<i", len(name)) + name + struct.pack("<ii", code, len(metadata)) + metadata
    return bytes(header)
