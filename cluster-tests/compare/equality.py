"""When two texts stand for the same value."""

import re
from collections.abc import Hashable
from decimal import Decimal

from kinds import OIDS
from statement import Tolerance

NUMBER = re.compile(rb"-?\d+(\.\d+)?(e[+-]?\d+)?")
INTERVAL_PART = re.compile(r"([+-]?\d+) (year|mon|day)|([+-]?)(\d+):(\d+):([\d.]+)")
DAYS = {"year": 360, "mon": 30, "day": 1}


def span(interval: str) -> Decimal:
    """In seconds, as PostgreSQL counts them to compare intervals."""
    total = Decimal()
    for count, unit, sign, hours, minutes, seconds in INTERVAL_PART.findall(interval):
        if unit:
            total += int(count) * DAYS[unit] * 86400
        else:
            total += (int(hours) * 3600 + int(minutes) * 60 + Decimal(seconds)) * int(f"{sign}1")
    return total


def without_zeros(number: str) -> str:
    return number.rstrip("0").rstrip(".") if "." in number else number


def value_of(cell: bytes | None, oid: int) -> Hashable:
    """The same for all the cells that SQL holds equal, such as 1.0 and 1.00."""
    if cell is None:
        return None
    text = cell.decode(errors="replace")
    if oid in (OIDS["numeric"], OIDS["_numeric"]):
        return re.sub(r"\d+\.\d+", lambda number: without_zeros(number[0]), text)
    if oid in (OIDS["float4"], OIDS["float8"]):
        return "0" if text == "-0" else text
    if oid == OIDS["bpchar"]:
        return text.rstrip(" ")
    if oid == OIDS["interval"]:
        return span(text)
    if oid == OIDS["jsonb"]:
        return re.sub(r'"(?:[^"\\]|\\.)*"|(\d+\.\d+)', lambda part: without_zeros(part[1] or "") or part[0], text)
    return text


def close(a: bytes | None, b: bytes | None, tolerance: Tolerance) -> bool:
    if a == b or not (a and b and NUMBER.fullmatch(a) and NUMBER.fullmatch(b)):
        return a == b
    x, y = float(a), float(b)
    return abs(x - y) <= max(tolerance.absolute, tolerance.relative * max(abs(x), abs(y)))
