"""The types under test. A kind is a type without its length or domain, under PostgreSQL's own name for it."""

from dataclasses import dataclass

OIDS = {"bool": 16, "int2": 21, "int4": 23, "int8": 20, "numeric": 1700, "float4": 700, "float8": 701, "text": 25}
OIDS |= {"bpchar": 1042, "bytea": 17, "date": 1082, "timestamp": 1114, "timestamptz": 1184, "uuid": 2950}
OIDS |= {"time": 1083, "interval": 1186, "json": 114, "jsonb": 3802, "inet": 869, "name": 19, "oid": 26}
OIDS |= {"_int4": 1007, "_text": 1009, "_numeric": 1231, "_date": 1182}
# Each server gives the enum an OID of its own.
OIDS["mood"] = 0

PARAMETER_OIDS = OIDS | {"_int2": 1005, "_int8": 1016}

INTEGERS = ("int2", "int4", "int8")
EXACT = (*INTEGERS, "numeric")
FLOATS = ("float4", "float8")
NUMBERS = (*EXACT, *FLOATS)
TIMES = ("date", "timestamp", "timestamptz")
ARRAYS = ("_int4", "_text", "_numeric", "_date")
WITH_MIN = (*NUMBERS, *TIMES, *ARRAYS, "text", "bpchar", "time", "interval", "inet", "mood", "oid")

# Kinds whose equal values may print differently, as 1.0 and 1.00 do, and SQL that gives one result for all of those.
SETTLED = {
    "numeric": "trim_scale($)",
    "float4": "($ + REAL '0')",
    "float8": "($ + 0)",
    "bpchar": "CAST($ AS CHAR(4))",
    "interval": "justify_interval($)",
    "jsonb": "to_jsonb(jsonb_typeof($))",
    "_numeric": "ARRAY[trim_scale(($)[1])]",
}


@dataclass(frozen=True)
class Type:
    sql: str
    kind: str
    size: int = 0
    scale: int = 0
    nonnegative: bool = False
    in_keys: bool = False
    """Whether a primary key or a UNIQUE may hold it."""


KEY_NAMES = {"int2": "SMALLINT", "int4": "INT", "int8": "BIGINT", "float4": "REAL", "float8": "DOUBLE PRECISION"}
KEY_NAMES |= {kind: kind.upper() for kind in ("text", "bytea", "uuid", *TIMES, "time", "interval", "numeric")}
KEY_NAMES |= {kind: kind.upper() for kind in ("jsonb", "inet", "name", "oid", "mood")}
PLAIN = {kind: Type(kind.upper(), kind) for kind in OIDS}
PLAIN |= {kind: Type(name, kind, in_keys=True) for kind, name in KEY_NAMES.items()}
PLAIN |= {kind: Type(f"{PLAIN[kind[1:]].sql}[]", kind, in_keys=kind == "_int4") for kind in ARRAYS}
PLAIN |= {"bool": Type("BOOLEAN", "bool"), "bpchar": Type("CHAR(4)", "bpchar", 4, in_keys=True)}

TYPES = [*PLAIN.values(), *(PLAIN[kind] for kind in ("int4", "int4", "text", "text", "numeric", "jsonb"))]
TYPES += [Type(f"NUMERIC({p},{s})", "numeric", p, s, in_keys=True) for p, s in [(5, 2), (12, 4), (18, 0), (18, 6)]]
TYPES += [Type(f"VARCHAR({n})", "text", n, in_keys=True) for n in (3, 12)]
TYPES += [Type("CHAR(2)", "bpchar", 2, in_keys=True), Type("TIME(1)", "time")]
TYPES += [Type("TIMESTAMP(0)", "timestamp"), Type("TIMESTAMPTZ(3)", "timestamptz")]
TYPES += [Type("quantity", "int4", nonnegative=True), Type("price", "numeric", 8, 2), Type("code", "text", 5)]

MOODS = ["sad", "ok", "happy", "Very happy", "angry"]
DEFINITIONS = [
    f"CREATE TYPE mood AS ENUM ({', '.join(map(repr, MOODS))})",
    "CREATE DOMAIN quantity AS INT CHECK (VALUE >= 0)",
    "CREATE DOMAIN price AS NUMERIC(8,2) DEFAULT 9.99",
    "CREATE DOMAIN code AS VARCHAR(5)",
]
REMOVALS = ["DROP DOMAIN IF EXISTS quantity, price, code", "DROP TYPE IF EXISTS mood"]


def family(kind: str) -> tuple[str, ...]:
    """The kinds that compare with this one."""
    return NUMBERS if kind in NUMBERS else TIMES if kind in TIMES else (kind,)


def narrower(kind: str) -> tuple[str, ...]:
    """The kinds that are cast to this one without being asked, and without a risk of overflow. It is among them."""
    if kind == "float4":
        return (*INTEGERS, kind)
    return family(kind)[: family(kind).index(kind) + 1]
