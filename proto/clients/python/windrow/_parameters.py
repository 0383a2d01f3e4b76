"""Python's values as the tagged values of a query."""

import struct
from collections.abc import Mapping, Sequence
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Integral
from typing import Any
from uuid import UUID

from ._errors import DATA_EXCEPTION, LIMIT_EXCEEDED, Error
from ._text import Address, text_of

_Scalar = bool | int | float | str | Decimal | bytes | bytearray | memoryview | date | time | timedelta | UUID | Address
Parameter = _Scalar | list[Any] | tuple[Any, ...] | None

_PARAMETERS_MAX = 0xFFFF


def s32(text: str) -> bytes:
    try:
        data = text.encode()
    except UnicodeEncodeError as error:
        raise Error(DATA_EXCEPTION, f"text must be valid Unicode: {error}") from None
    return struct.pack("<I", len(data)) + data


def _tagged(value: object) -> bytes:
    match value:
        case None:
            return b"\0"
        case bool():
            return struct.pack("<B?", 4, value)
        case Integral() if -(1 << 63) <= int(value) < 1 << 63:
            return struct.pack("<Bq", 1, int(value))
        case float():
            return struct.pack("<Bd", 2, value)
        # The rest have no tag, and go as PostgreSQL's text for them.
        case _:
            return b"\3" + s32(text_of(value))


def encode(parameters: Sequence[Parameter]) -> bytes:
    if isinstance(parameters, str | bytes | bytearray | Mapping | set | frozenset):
        raise TypeError("params must be a list or a tuple, with a value for each of $1, $2 and so on")
    if len(parameters) > _PARAMETERS_MAX:
        raise Error(LIMIT_EXCEEDED, f"a statement may have {_PARAMETERS_MAX:,} parameters at most")
    return struct.pack("<H", len(parameters)) + b"".join(map(_tagged, parameters))
