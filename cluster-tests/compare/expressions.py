"""Typed expression trees that cannot fail, whatever the rows hold, and so may stand anywhere in a statement."""

import re
from dataclasses import dataclass
from random import Random

from schema import Table
from values import FLOATS, NUMBERS, PLAIN, Type, bindable, family, typed, value

# In a form, {kind} is an expression, {@kind} a stored column or a literal, and {#name} one of these choices.
HOLE = re.compile(r"\{([@#]?)(\w+)\}")
CHOICES = {
    "n": ["1", "2", "3", "7", "10", "100"],
    "offset": ["-2", "0", "1", "2", "5"],
    "decimal": ["0.1", "0.5", "1.25", "2.0"],
    "sign": ["+", "-"],
    "op": ["+", "-", "*"],
    "rounding": ["abs", "ceil", "floor", "round", "trunc", "sign"],
    "like": ["LIKE", "LIKE", "NOT LIKE", "ILIKE"],
    "pattern": ["'a%'", "'%b%'", "'_'", "'%'", "''", "'a_'", "'% '", "'a\\%b'", "'%本_'", "'A%'", "'ab'"],
    "field": ["year", "month", "day", "dow", "doy", "quarter", "week"],
    "clock": ["hour", "minute", "second", "epoch"],
    "unit": ["'year'", "'month'", "'week'", "'day'", "'hour'"],
    "interval": ["INTERVAL '1 day'", "INTERVAL '1 month'", "INTERVAL '1 year'", "INTERVAL '90 minutes'"],
}
# Only stored columns are multiplied or cast to text, which keeps NUMERIC within 38 digits and its scale out of results.
FORMS = {
    "bool": """{text} {#like} {#pattern}; {bpchar} {#like} {#pattern}; starts_with({text}, {text})
        {text} ~ '^[a-c]+[0-9]'; {bool} IS TRUE; {bool} IS NOT FALSE; {int4}::boolean""",
    "int2": "{int2} / {#n}::smallint; {int2} % {#n}::smallint; ({int8} % 1000)::smallint",
    "int4": """{int2} {#op} {#n}; {int4} / {#n}; {int4} % {#n}; {int4} % 1000 {#op} {int2}; abs({int2}::int)
        mod({int4}, {#n}); {int4} & 255; length({text}); length({bpchar}); length({bytea}); octet_length({text})
        strpos({text}, {text}); position('a' IN {text}); ascii({text}); {bool}::int; {date} - {date}
        ({numeric} % 1000)::int; least(greatest({float8}, -1000), 1000)::int; -({int4} / 2)""",
    "int8": "{int4}::bigint {#op} {int4}; {int8} / {#n}; {int8} % {#n}; {int8} / 4 {#sign} {int4}; abs({int8} / 2)",
    "numeric": """{numeric} {#sign} {numeric}; {numeric} {#sign} {int8}; {@numeric} * {int2}; {@numeric} * {#decimal}
        {int4} {#op} {#decimal}; {int8} {#op} {#decimal}; {numeric} % {#n}; -{numeric}; {#rounding}({numeric})
        round({numeric}, {#offset}); trunc({numeric}, 1); {int8}::numeric; CAST({numeric} AS NUMERIC(30,1))
        extract({#field} FROM {date}); extract({#field} FROM {timestamptz}); extract({#clock} FROM {timestamp})
        least(greatest({float8}, -1000), 1000)::numeric(8,2)""",
    "float4": "-{float4}; abs({float4}); {int4}::real; {numeric}::real; {float4} {#sign} {int2}::real",
    "float8": """{float8} {#sign} {int4}; {float8} {#sign} {numeric}; {float4} {#op} {#decimal}; {float4} {#op} {int4}
        {float4} / {#n}; {float4}::float8; {int8}::float8 / {#n}; {numeric}::double precision; -{float8}
        {#rounding}({float8}); sqrt(abs({float8})); date_part('{#field}', {timestamp})""",
    "text": """{text} || {text}; {text} || {int4}; {bpchar} || '|'; upper({text}); lower({text}); trim({text})
        ltrim({text}, 'a'); substr({text}, {#offset}, {#n}); substring({text} FROM {#n}); left({text}, {#offset})
        right({text}, {#offset}); replace({text}, 'a', {text}); reverse({text}); repeat({text}, 2); md5({text})
        lpad({text}, 5, '*'); rpad({text}, 3); split_part({text}, ',', {#n}); concat({text}, {int8})
        concat_ws('-', {text}, {text}); {text}::varchar(2); {bpchar}::text; {int8}::text; {bool}::text; {uuid}::text
        {date}::text; {timestamp}::text; {timestamptz}::text; {@numeric}::text; {@float8}::text; {@float4}::text
        encode({bytea}, 'hex'); to_char({timestamp}, 'YYYY-MM-DD'); rtrim({text})""",
    "bytea": "{bytea} || {@bytea}",
    "date": "{date} {#sign} {#n}; {timestamp}::date; {timestamptz}::date",
    "timestamp": """{timestamp} {#sign} {#interval}; {date} {#sign} {#interval}; date_trunc({#unit}, {timestamp})
        {date}::timestamp; {timestamptz}::timestamp; {timestamptz} AT TIME ZONE 'UTC'""",
    "timestamptz": "{timestamptz} {#sign} {#interval}; date_trunc({#unit}, {timestamptz}); {timestamp}::timestamptz",
}
COMPARISONS = ["=", "=", "<>", "<>", "<", "<=", ">", ">", ">=", ">="]
STRANGE_NUMBERS = ["0.5", "2.0", "-1.5", "0.1", "1e3", "32768", "-32769", "2147483648", "-2147483649", "16777217"]
STRANGE_NUMBERS += ["9007199254740993", "9223372036854775808", "-9223372036854775809", "1.000001", "2.5::float8"]
STRANGERS = dict.fromkeys(NUMBERS, STRANGE_NUMBERS) | {
    "date": ["'0001-01-01'", "'9999-12-31'", "TIMESTAMP '2024-01-12 00:00:01'"],
    "text": ["'a text longer than any column'", "'a  '"],
    "bpchar": ["'a      '", "'abcdefg'"],
}


def forms(text: str) -> list[str]:
    return re.split(r"; |\n\s*", text)


def operand_kind(form: str) -> str:
    return next(hole[2] for hole in HOLE.finditer(form) if hole[1] != "#")


@dataclass(frozen=True)
class Reference:
    sql: str
    type: Type
    stored: bool

    @property
    def kind(self) -> str:
        return self.type.kind


class Scope:
    """Makes expressions over the columns of some tables, which are given by alias. An empty alias qualifies nothing."""

    def __init__(self, rng: Random, tables: dict[str, Table]) -> None:
        self.rng = rng
        self.columns = [
            Reference(f"{alias}.{column.name}".lstrip("."), column.type, table.stored)
            for alias, table in tables.items()
            for column in table.columns
        ]
        self.kinds = {column.kind for column in self.columns}

    def column(self) -> Reference:
        """A column whose values can be compared."""
        return self.rng.choice([column for column in self.columns if column.kind != "jsonb"])

    def kind(self) -> str:
        return self.column().kind if self.rng.random() < 0.7 else self.rng.choice(list(FORMS))

    def leaf(self, kind: str, stored: bool = False) -> str:
        columns = [column.sql for column in self.columns if column.kind == kind and column.stored >= stored]
        if columns and self.rng.random() < 0.88:
            return self.rng.choice(columns)
        return typed(self.rng, kind) if self.rng.random() < 0.95 else f"CAST(NULL AS {PLAIN[kind].sql})"

    def fill(self, form: str, depth: int) -> str:
        def hole(match: re.Match[str]) -> str:
            if match[1] == "#":
                return self.rng.choice(CHOICES[match[2]])
            return self.leaf(match[2], stored=True) if match[1] else self.expression(match[2], depth)

        return HOLE.sub(hole, form)

    def expression(self, kind: str, depth: int = 2) -> str:
        rng, roll = self.rng, self.rng.random()
        if depth <= 0 or kind in ("bpchar", "jsonb") or (kind in self.kinds and roll < 0.25):
            return self.leaf(kind)
        if kind == "bool" and roll < 0.8:
            return f"({self.predicate(depth - 1)})"
        if kind in FORMS and roll < 0.8:
            every = forms(FORMS[kind])
            form = rng.choice([form for form in every if operand_kind(form) in self.kinds] or every)
            return f"({self.fill(form, depth - 1)})"
        narrower = rng.choice(family(kind)[: family(kind).index(kind) + 1])
        first = self.expression(kind, depth - 1)
        a, b = rng.sample([first, self.expression(narrower, depth - 1)], 2)
        options = [
            f"coalesce({a}, {b})",
            f"nullif({first}, {self.leaf(kind)})",
            f"CASE WHEN {self.predicate(depth - 1)} THEN {a} ELSE {b} END",
            f"CASE {self.leaf('int4')} WHEN 1 THEN {a} WHEN 2 THEN {b} END",
        ]
        # Which of 0 and -0 these return is open, and must not reach a table.
        return rng.choice(options if kind in FLOATS else [*options, f"{rng.choice(['greatest', 'least'])}({a}, {b})"])

    def comparand(self, type_: Type) -> str:
        """A constant to compare with a column, at times of another type or out of its range."""
        if type_.kind in STRANGERS and self.rng.random() < 0.25:
            return self.rng.choice(STRANGERS[type_.kind])
        return "NULL" if self.rng.random() < 0.02 else bindable(type_.kind, value(self.rng, type_))

    def predicate(self, depth: int = 2) -> str:
        rng, column = self.rng, self.column()
        negated, operator = rng.choice(["", "NOT "]), rng.choice(COMPARISONS)
        match rng.randrange(14 if depth > 0 else 9):
            case 0 | 1 | 2:
                return f"{column.sql} {operator} {self.comparand(column.type)}"
            case 3:
                members = ", ".join(self.comparand(column.type) for _ in range(rng.randint(1, 5)))
                return f"{column.sql} {negated}IN ({members})"
            case 4:
                return f"{column.sql} {negated}BETWEEN {self.comparand(column.type)} AND {self.comparand(column.type)}"
            case 5:
                return f"{rng.choice(self.columns).sql} IS {negated}NULL"
            case 6 if "text" in self.kinds:
                return self.fill("{text} {#like} {#pattern}", depth - 1)
            case 9 | 10 | 11 | 12:
                return f"({self.predicate(depth - 1)} {rng.choice(['AND', 'OR', 'OR'])} {self.predicate(depth - 1)})"
            case 13:
                return f"NOT ({self.predicate(depth - 1)})"
        operator = operator if rng.random() < 0.75 else f"IS {negated}DISTINCT FROM"
        other = self.expression(rng.choice(family(column.kind)), depth)
        return f"{self.expression(column.kind, depth)} {operator} {other}"

    def equality(self, other: "Scope") -> str:
        pairs = [(a, b) for a in self.columns for b in other.columns if a.kind != "jsonb" and b.kind in family(a.kind)]
        a, b = self.rng.choice(pairs) if self.rng.random() < 0.6 else pairs[0]
        return f"{a.sql} = {b.sql}"
