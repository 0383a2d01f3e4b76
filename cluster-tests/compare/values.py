"""The values of each type, and how they are spelled in SQL."""

import re
from datetime import date, timedelta
from decimal import Decimal
from functools import cache
from random import Random

from kinds import ARRAYS, MOODS, NUMBERS, PLAIN, Type

DAYS = ["1900-01-01", "1969-12-31", "1970-01-01", "2000-02-29", "2023-12-31", "2024-01-31", "2100-12-31"]
DAYS += ["0001-01-01", "1582-10-10", "2021-01-03", "2405-07-15", "12345-06-07"]
MOMENTS = [f"{day} {time}" for day in DAYS for time in ("00:00:00", "23:59:59.999999")]
# These are at or near the clock changes of New York and London.
MOMENTS += ["2024-03-09 02:30:00", "2024-03-10 02:30:00", "2024-03-10 07:00:00", "2024-03-31 01:30:00"]
MOMENTS += ["2024-10-27 01:30:00", "2024-11-03 01:30:00", "2024-11-03 05:30:00", "2024-11-03 06:30:00"]
INFINITIES = ["infinity", "-infinity"]
FRACTIONS = ["NaN", "Infinity", "-Infinity", "0.1", "-1", "-1.5", "-2.5", "16777216", "1e-07", "1e+15"]
# The non-ASCII characters have no case, as what upper() does to the others depends on the locale.
WORDS = ["", "a", "A", "ab", "abc", " a", "it's", '"q"', "a%b", "a_b", "a\\b", "a,b,c", "12", "£5", "日本語", "😀"]
DOCUMENTS = ["null", "{}", "[]", '"£"', '"a"', "1.50", "1.5", "10", "9", "1e2", "true", "false", '{"a":1,"a":2}']
DOCUMENTS += ['{"bb":1, "a":[true,null], "c":{"d":"it\'s"}}', '[1, "a", [2, 3], {"a": null}]', '["a", "b"]']
DOCUMENTS += ['{"a": {"b": [1, 2.0]}, "n": 10.0}', ' { "b" : "x\\n\\"y\\u0041" , "a" : null } ', "[[], {}]"]
EDGES = {
    "bool": ["true", "false"],
    "int2": ["-32768", "32767", "-1", "-7", "255"],
    "int4": ["-2147483648", "2147483647", "-1", "-7", "32768", "16777217"],
    "int8": ["-9223372036854775808", "9223372036854775807", "-1", "-7", "2147483648", "9007199254740993"],
    "numeric": [
        *("NaN", "Infinity", "-Infinity", "0.00", "1.0", "1.00", "1.50", "-2.5", "-0.001", "9999.9999", "10000"),
        *("0.00000000000000000001", "1234567890123456789012345.67890123456789012345", "-99999999999999999999"),
    ],
    "float4": [*FRACTIONS, "3.4028235e+38", "-3.4028235e+38", "1e-45"],
    "float8": [*FRACTIONS, "1.7976931348623157e+308", "-1.7976931348623157e+308", "5e-324", "9007199254740992"],
    "text": [*WORDS, " ", "a ", "ab  ", "NULL", "Hello, World", "two\nlines", "abab a1b22", "<b>hi</b>", "{a}"],
    "bpchar": WORDS,
    "bytea": ["\\x", "\\x0000", "\\xff", "\\x5c27", "\\xdeadbeef"],
    "date": [*DAYS, *INFINITIES, "0044-03-15 BC"],
    "timestamp": [*MOMENTS, *INFINITIES, "0044-03-15 12:00:00 BC"],
    "timestamptz": [*(f"{moment}+00" for moment in MOMENTS), *INFINITIES, "0044-03-15 12:00:00+00 BC"],
    "time": ["00:00:00", "24:00:00", "23:59:59.999999", "12:00:00.5", "00:00:00.000001"],
    "interval": [
        *("0", "1 day", "24:00:00", "1 mon", "30 days", "1 year", "360 days", "-1 day", "1 day -01:00:00"),
        *("-1 years -6 mons +3 days 04:05:06.789", "00:00:00.000001", "100:00:00", "1 mon -1 day", "300 years"),
    ],
    "uuid": ["ffffffff-ffff-ffff-ffff-ffffffffffff", "80000000-0000-0000-0000-000000000000"],
    "json": DOCUMENTS,
    "jsonb": DOCUMENTS,
    "inet": ["0.0.0.0/0", "255.255.255.255", "10.0.0.0/8", "10.0.0.1/8", "::1", "2001:db8::1/64", "::ffff:1.2.3.4"],
    "mood": MOODS,
    "name": [*WORDS, "n" * 63],
    "oid": ["4294967295", "2147483648", "16384"],
    "_int4": ["{}", "{NULL}", "{1,NULL,3}", "{3,2,1,2}", "{-2147483648,2147483647}"],
    "_text": ["{}", "{NULL}", '{"NULL",NULL}', '{""}', '{"a b","c,d","e\\"f","g\\\\h"}', "{a,b,a}", "{日本語,it's}"],
    "_numeric": ["{}", "{NULL}", "{1.0}", "{1.00}", "{NaN,-2.50,NULL}"],
    "_date": ["{}", "{NULL}", "{infinity,2024-01-01}", '{"0044-03-15 BC"}'],
}
# Other spellings, and values that are rounded on the way in. These may equal one of the above.
VARIANTS = {
    "bool": ["t", "no", "1"],
    "int4": [" 7 ", "+3"],
    "numeric": ["1.005", "2.5", "0.0000005", "1e2", "1.5E-1", ".50", " 3. "],
    "float4": ["-0"],
    "float8": ["-0"],
    "bpchar": ["a ", "ab      "],
    "date": ["January 12, 2024", "12 Jan 2024", "1/23/2024", "20240112", "2024-Jan-23", "2024-1-1", "epoch"],
    "timestamp": ["2024-01-01", "2024-01-01T12:30:00", "Jan 12 2024 1:30 PM", "2024-01-01 24:00", "20240112 013001"],
    "timestamptz": [
        *("2024-01-01 05:30:00+05:30", "2023-12-31 16:00:00-08", "2024-01-01T00:00:00Z", "2024-01-01 12:00"),
        *("2024-07-01 12:00 PST", "2024-03-10 02:30 America/New_York", "2024-11-03 01:30", "2024-01-01 10:00 +0545"),
        "Fri Jan 12 01:30:01 2024 UTC",
    ],
    "time": ["1:30", "1:30 PM", "12:00 AM", "131500", "allballs", "10:00:00.1234567", "04:05:06+02"],
    "interval": [
        *("1.5 weeks", "1 02:03:04", "P1Y2M3DT4H5M6S", "PT36H", "@ 2 hours ago", "1-2", "90 min", "1.5 years"),
        *("2d 3h", "0.5 mon", "1.2345678 seconds", "3600", "1 decade", "-1:30"),
    ],
    "uuid": ["FFFFFFFF-FFFF-FFFF-FFFF-FFFFFFFFFFFF", "00000001000000000000000000000000"],
    "inet": ["10.0.0.1/32", "2001:0DB8:0:0:0:0:0:1"],
    "name": ["n" * 61 + "£"],
    "oid": ["-1", " 7"],
    "_int4": ['{ 1 , "2" , null }'],
}


def ordinary(type_: Type, n: int) -> str:
    """The nth of a series of values that are close enough together to meet in joins and groups."""
    day = date(2024, 1, 1) + timedelta(days=n * 11)
    clock = f"{n % 24:02}:30:{n:02}" + (".25" if n % 3 == 0 else "")
    match type_.kind:
        case "bool" | "mood":
            return EDGES[type_.kind][n % len(EDGES[type_.kind])]
        case "numeric" if type_.size and not type_.scale:
            return str(n)
        case "numeric" | "float4" | "float8":
            return f"{n / 2:g}"
        case "date":
            return str(day)
        case "timestamp":
            return f"{day} {clock}"
        case "timestamptz":
            return f"{day} {clock}+00"
        case "time":
            return clock
        case "interval":
            return [f"{n} days", f"{n * 8} hours", f"{n} mons {n} days {clock}"][n % 3]
        case "bytea":
            return f"\\x{n:02x}"
        case "text" | "bpchar" | "name":
            return "abcB"[n % 4] + f"{n // 4:x}"
        case "uuid":
            return f"{n:08x}-0000-0000-0000-000000000000"
        case "json" | "jsonb":
            return [f'{{"n": {n}, "a": [{n % 4}, "b"]}}', f'{{"b":"a{n}","n":{n / 2}}}', f"[{n}, 1]"][n % 3]
        case "inet":
            return f"10.0.{n % 3}.{n}" + "/24" * (n % 2)
        case kind if kind in ARRAYS:
            return "{" + ",".join(ordinary(PLAIN[kind[1:]], n // 3 + step) for step in range(n % 3 + 1)) + "}"
    return str(n)


@cache
def edges(type_: Type) -> list[str]:
    if type_.kind == "numeric" and type_.size:
        step = Decimal(1).scaleb(-type_.scale)
        top = 10 ** (type_.size - type_.scale) - step
        return [f"{number:f}" for number in (top, -top, step, -step, Decimal(-7))]
    return [text for text in EDGES[type_.kind] if not type_.size or len(text) <= type_.size]


def value(rng: Random, type_: Type, canonical: bool = False) -> str:
    """The text of a value that fits the type. Canonical values of a key's type are equal only if their texts are."""
    if not canonical and type_.kind in VARIANTS and rng.random() < 0.12:
        return rng.choice(VARIANTS[type_.kind])
    edges_repeat = type_.kind in ("numeric", "interval", "jsonb") and not type_.size
    if not (canonical and edges_repeat) and rng.random() < (0.2 if type_.kind in NUMBERS else 0.35):
        return rng.choice(edges(type_))
    return ordinary(type_, rng.randrange(rng.choice((6, 12, 60))))


def quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def bare(kind: str, text: str) -> str:
    """A literal for a place that gives it its type."""
    number = kind in NUMBERS and re.fullmatch(r"-?\d+(\.\d+)?", text) and text != "-0"
    return text if number or (kind == "bool" and text in EDGES["bool"]) else quoted(text)
