"""PostgreSQL's text for the values that frames have no type for."""

from datetime import date, time, timedelta
from decimal import Decimal
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from numbers import Integral
from uuid import UUID

import pyarrow as pa

Address = IPv4Address | IPv6Address | IPv4Network | IPv6Network

_DIMENSIONS_MAX = 6


def text_of(value: object, depth: int = 0) -> str:
    """`depth` is the count of lists around the value."""
    match value:
        case str():
            return value
        case bool():
            return "true" if value else "false"
        case Integral() | float() | Decimal() | UUID() | IPv4Address() | IPv6Address() | IPv4Network() | IPv6Network():
            return str(value)
        case bytes() | bytearray() | memoryview():
            return "\\x" + value.hex()
        case time() if value.tzinfo is not None:
            raise TypeError("a time of day cannot have a time zone")
        case date() | time():
            return value.isoformat()
        case timedelta():
            # A timedelta keeps minus one second as minus one day and the rest, and a day is not always 24 hours.
            size, sign = abs(value), -1 if value < timedelta(0) else 1
            nanoseconds = (size.seconds * 10**6 + size.microseconds) * 1000 + getattr(size, "nanoseconds", 0)
            return _interval(0, sign * size.days, sign * nanoseconds)
        case pa.MonthDayNano():
            return _interval(value.months, value.days, value.nanoseconds)
        case list() | tuple():
            if depth == _DIMENSIONS_MAX:
                raise ValueError(f"an array may have {_DIMENSIONS_MAX} dimensions at most")
            return "{" + ",".join(_element(item, depth + 1) for item in value) + "}"
        case _:
            raise TypeError(f"a parameter cannot be of type {type(value).__name__}")


def _element(value: object, depth: int) -> str:
    if value is None:
        return "NULL"
    text = text_of(value, depth)
    if isinstance(value, list | tuple) and not isinstance(value, pa.MonthDayNano):
        return text
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _interval(months: int, days: int, nanoseconds: int) -> str:
    if nanoseconds % 1000:
        raise ValueError("an interval would lose its nanoseconds")
    return f"{months:+} months {days:+} days {nanoseconds // 1000:+} microseconds"
