"""Column types, the values that they hold, and how those are spelled in SQL."""

import re
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from functools import cache
from random import Random

# A kind is a type without its length, under PostgreSQL's own name for it.
OIDS = {"bool": 16, "int2": 21, "int4": 23, "int8": 20, "numeric": 1700, "float4": 700, "float8": 701, "text": 25}
OIDS |= {"bpchar": 1042, "bytea": 17, "date": 1082, "timestamp": 1114, "timestamptz": 1184, "uuid": 2950, "jsonb": 3802}
INTEGERS = ("int2", "int4", "int8")
EXACT = (*INTEGERS, "numeric")
FLOATS = ("float4", "float8")
NUMBERS = (*EXACT, *FLOATS)
TIMES = ("date", "timestamp", "timestamptz")


@dataclass(frozen=True)
class Type:
    sql: str
    kind: str
    size: int = 0
    scale: int = 0


PLAIN = {kind: Type(kind.upper(), kind) for kind in OIDS} | {
    "bool": Type("BOOLEAN", "bool"),
    "int2": Type("SMALLINT", "int2"),
    "int4": Type("INT", "int4"),
    "int8": Type("BIGINT", "int8"),
    "numeric": Type("NUMERIC(12,4)", "numeric", 12, 4),
    "float4": Type("REAL", "float4"),
    "float8": Type("DOUBLE PRECISION", "float8"),
    "bpchar": Type("CHAR(4)", "bpchar", 4),
}
TYPES = [*PLAIN.values(), PLAIN["int4"], PLAIN["text"], Type("CHAR(2)", "bpchar", 2)]
TYPES += [Type(f"NUMERIC({p},{s})", "numeric", p, s) for p, s in [(5, 2), (18, 0), (18, 6)]]
TYPES += [Type(f"VARCHAR({n})", "text", n) for n in (3, 12)]

DAYS = ["1900-01-01", "1969-12-31", "1970-01-01", "2000-02-29", "2023-12-31", "2024-01-31", "2100-12-31"]
MOMENTS = [f"{day} {time}" for day in DAYS for time in ("00:00:00", "23:59:59.999999")]
FRACTIONS = ["NaN", "Infinity", "-Infinity", "0.1", "-1", "-1.5", "-2.5", "16777216", "1e-07", "1e+15"]
# The non-ASCII characters have no case, as what upper() does to the others depends on the locale.
WORDS = ["", "a", "A", "ab", "abc", " a", "it's", '"q"', "a%b", "a_b", "a\\b", "a,b,c", "12", "£5", "日本語", "😀"]
EDGES = {
    "bool": ["true", "false"],
    "int2": ["-32768", "32767", "-1", "-7", "255"],
    "int4": ["-2147483648", "2147483647", "-1", "-7", "32768", "16777217"],
    "int8": ["-9223372036854775808", "9223372036854775807", "-1", "-7", "2147483648", "9007199254740993"],
    "float4": [*FRACTIONS, "3.4028235e+38", "-3.4028235e+38", "1e-45"],
    "float8": [*FRACTIONS, "1.7976931348623157e+308", "-1.7976931348623157e+308", "5e-324", "9007199254740992"],
    "text": [*WORDS, " ", "a ", "ab  ", "NULL", "Hello, World", "two\nlines"],
    "bpchar": WORDS,
    "bytea": ["\\x", "\\x0000", "\\xff", "\\x5c27", "\\xdeadbeef"],
    "date": DAYS,
    "timestamp": MOMENTS,
    "timestamptz": [f"{moment}+00" for moment in MOMENTS],
    "uuid": ["ffffffff-ffff-ffff-ffff-ffffffffffff", "80000000-0000-0000-0000-000000000000"],
    "jsonb": ["null", "{}", "[]", '"£"', "1.50", '{"bb":1, "a":[true,null], "c":{"d":"it\'s"}}', '{"a":1,"a":2}'],
}
# Other spellings, and values that are rounded on the way in. These may equal one of the above.
VARIANTS = {
    "bool": ["t", "no", "1"],
    "int4": [" 7 ", "+3"],
    "numeric": ["1.005", "2.5", "0.0000005"],
    "float4": ["-0"],
    "float8": ["-0"],
    "bpchar": ["a ", "ab      "],
    "timestamp": ["2024-01-01", "2024-01-01T12:30:00"],
    "timestamptz": ["2024-01-01 05:30:00+05:30", "2023-12-31 16:00:00-08", "2024-01-01T00:00:00Z", "2024-01-01 12:00"],
    "uuid": ["FFFFFFFF-FFFF-FFFF-FFFF-FFFFFFFFFFFF"],
}


def ordinary(type_: Type, n: int) -> str:
    day = date(2024, 1, 1) + timedelta(days=n * 11)
    moment = f"{day} {n % 24:02}:30:{n:02}" + (".25" if n % 3 == 0 else "")
    half = f"{n / 2:g}"
    by_kind = {"bool": EDGES["bool"][n % 2], "float4": half, "float8": half, "numeric": half if type_.scale else str(n)}
    by_kind |= {"date": str(day), "timestamp": moment, "timestamptz": f"{moment}+00", "bytea": f"\\x{n:02x}"}
    by_kind |= dict.fromkeys(("text", "bpchar"), "abcB"[n % 4] + f"{n // 4:x}")
    by_kind["uuid"] = f"{n:08x}-0000-0000-0000-000000000000"
    return by_kind.get(type_.kind, str(n))


@cache
def edges(type_: Type) -> list[str]:
    if type_.kind == "numeric":
        step = Decimal(1).scaleb(-type_.scale)
        top = 10 ** (type_.size - type_.scale) - step
        return [f"{number:f}" for number in (top, -top, step, -step, Decimal(-7))]
    return [text for text in EDGES[type_.kind] if not type_.size or len(text) <= type_.size]


def value(rng: Random, type_: Type, canonical: bool = False) -> str:
    """The text of a value that fits the type. Canonical values are equal only if their texts are."""
    if not canonical and type_.kind in VARIANTS and rng.random() < 0.12:
        return rng.choice(VARIANTS[type_.kind])
    if rng.random() < 0.35:
        return rng.choice(edges(type_))
    return ordinary(type_, rng.randrange(rng.choice((6, 60))))


def quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def bare(kind: str, text: str) -> str:
    """A literal for a place where a column gives it its type."""
    number = kind in NUMBERS and re.fullmatch(r"-?\d+(\.\d+)?", text) and text != "-0"
    return text if number or (kind == "bool" and text in EDGES["bool"]) else quoted(text)


def typed(rng: Random, kind: str) -> str:
    """A literal that has this kind wherever it stands."""
    text = value(rng, PLAIN[kind], canonical=kind in (*EXACT, "bool"))
    if kind in ("int4", "bool") or (kind == "numeric" and "." in text):
        return f"({text})" if text.startswith("-") else text
    if kind == "text":
        return quoted(text)
    if kind in TIMES:
        return f"{PLAIN[kind].sql} {quoted(text)}"
    return f"CAST({bare(kind, text)} AS {PLAIN[kind].sql})"


def bindable(kind: str, text: str) -> str:
    """A literal, marked as one that `bind` may turn into a parameter."""
    return f"\x01{kind}\x02{text}\x03"


def bind(sql: str, as_parameters: bool) -> tuple[str, list[tuple[str, str]]]:
    """The text to send, and the kind and value of each of its parameters."""
    parameters: list[tuple[str, str]] = []

    def spell(mark: re.Match[str]) -> str:
        if not as_parameters:
            return bare(mark[1], mark[2])
        parameters.append((mark[1], mark[2]))
        return f"${len(parameters)}"

    return re.sub("\x01(.*?)\x02(.*?)\x03", spell, sql, flags=re.DOTALL), parameters


def family(kind: str) -> tuple[str, ...]:
    """The kinds that compare with this one, narrowest first."""
    return NUMBERS if kind in NUMBERS else TIMES if kind in TIMES else (kind,)
