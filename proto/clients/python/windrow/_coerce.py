"""Which of Windrow's types carries each of Arrow's."""

import pyarrow as pa
from pyarrow import types

from ._buffers import DataType
from ._errors import NOT_SUPPORTED, Error

_DIGITS_MAX = 38
_CARRIERS: dict[DataType, DataType] = {
    # The node casts text to a column of any type, and NULLs all the more.
    pa.null(): pa.string(),
    pa.bool_(): pa.bool_(),
    **dict.fromkeys([pa.int8(), pa.uint8(), pa.int16()], pa.int16()),
    **dict.fromkeys([pa.uint16(), pa.int32()], pa.int32()),
    **dict.fromkeys([pa.uint32(), pa.int64()], pa.int64()),
    pa.uint64(): pa.decimal128(20, 0),
    **dict.fromkeys([pa.float16(), pa.float32()], pa.float32()),
    pa.float64(): pa.float64(),
    **dict.fromkeys([pa.date32(), pa.date64()], pa.date32()),
    **dict.fromkeys([pa.string(), pa.large_string(), pa.string_view()], pa.string()),
    **dict.fromkeys([pa.binary(), pa.large_binary(), pa.binary_view()], pa.binary()),
}
_EXTENSIONS: dict[str, DataType] = {"arrow.uuid": pa.uuid(), "arrow.json": pa.json_()}


def _is_list(given: DataType) -> bool:
    return bool(types.is_list(given) or types.is_large_list(given) or types.is_fixed_size_list(given))


def is_spelled(given: DataType) -> bool:
    """Whether SCBF lacks the type, so that each value is sent as its text."""
    return _is_list(given) or bool(types.is_time(given) or types.is_duration(given) or types.is_interval(given))


def in_microseconds(given: DataType) -> DataType:
    """The type with no finer unit than Python's values have."""
    if _is_list(given):
        return pa.large_list(in_microseconds(given.value_type))
    if types.is_time(given):
        return pa.time64("us")
    if types.is_duration(given):
        return pa.duration("us")
    if types.is_timestamp(given):
        return pa.timestamp("us", given.tz)
    return given


def carrier(name: str, given: DataType) -> DataType:
    """The type that the column `name` is sent as."""
    if isinstance(given, pa.BaseExtensionType):
        # What any other one stores is not its meaning.
        found = _EXTENSIONS.get(given.extension_name)
    elif types.is_dictionary(given):
        found = carrier(name, given.value_type)
    elif is_spelled(given):
        if _is_list(given):
            carrier(name, given.value_type)
        found = pa.string()
    elif types.is_timestamp(given):
        # Nanoseconds go as they are, since the node can say which row would lose them.
        found = pa.timestamp("ns" if given.unit == "ns" else "us", "UTC" if given.tz else None)
    elif types.is_decimal(given):
        scale = min(max(given.scale, 0), _DIGITS_MAX)
        found = pa.decimal128(min(max(given.precision - given.scale, 0) + scale, _DIGITS_MAX), scale)
    elif types.is_fixed_size_binary(given):
        found = pa.binary()
    else:
        found = _CARRIERS.get(given)
    if found is None:
        raise Error(NOT_SUPPORTED, f'column "{name}": no column can hold {given}; cast it, or leave it out')
    return found
