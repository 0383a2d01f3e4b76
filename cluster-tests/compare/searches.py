"""Conditions that a key or an index can answer, with values that often find rows."""

from random import Random
from typing import NamedTuple

from expressions import comparand
from kinds import INTEGERS
from marks import bindable
from schema import Column, Table

FEW_ROWS = 300


class Search(NamedTuple):
    sql: str
    columns: list[Column]
    narrow: bool
    """A key or an index has the columns, and few rows are found."""


def access_path(shape: Random, table: Table) -> list[Column]:
    """The columns of the key or of an index, or none if the table has neither."""
    return shape.choice([path for path in (table.key, table.key, table.unique, *table.indexes) if path] or [[]])


def sought(rng: Random, table: Table, columns: list[Column]) -> list[str]:
    known = rng.choice(table.known_rows) if table.known_rows and rng.random() < 0.85 else {}
    return [known[column] if column in known else column.value(rng) for column in columns]


def literals(rng: Random, table: Table, columns: list[Column]) -> list[str]:
    """For a small table, a few are of other types, which may call for a scan."""
    return [
        bindable(column.type.kind, text)
        if table.rows > FEW_ROWS or rng.random() < 0.93
        else comparand(rng, column.type)
        for column, text in zip(columns, sought(rng, table, columns), strict=True)
    ]


def equalities(rng: Random, table: Table, columns: list[Column], prefix: str = "") -> str:
    pairs = zip(columns, literals(rng, table, columns), strict=True)
    return " AND ".join(f"{prefix}{column.name} = {literal}" for column, literal in pairs)


def by_key(rng: Random, table: Table) -> str:
    """A condition on the whole key, or on `id` if there is none."""
    return equalities(rng, table, table.key or table.columns[:1])


def bounds(rng: Random, table: Table, column: Column) -> list[str]:
    low, high = (sought(rng, table, [column])[0] for _ in range(2))
    if column.type.kind in INTEGERS and abs(int(low)) < 30000:
        high = str(int(low) + rng.choice([0, 1, 5, 20, 60]))
    elif table.rows > FEW_ROWS:
        high = low
    return [bindable(column.type.kind, text) for text in (low, high)]


def search(shape: Random, rng: Random, table: Table, prefix: str = "") -> Search:
    """`shape` decides the form of the condition, and `rng` its values."""
    path = access_path(shape, table)
    columns = path or table.columns[:1]
    first, last = prefix + columns[0].name, prefix + columns[-1].name
    row = f"({', '.join(prefix + column.name for column in columns)})"
    times, bounded = range(shape.choice([2, 2, 3, 5, 12])), True
    match shape.randrange(10):
        case 0:
            sql = f"{first} IN ({', '.join(literals(rng, table, columns)[0] for _ in times)})"
        case 1:
            sql = f"{row} IN (({'), ('.join(', '.join(literals(rng, table, columns)) for _ in times)}))"
        case 2:
            sql = f"({' OR '.join(equalities(rng, table, columns, prefix) for _ in times[:3])})"
        case 3 | 4:
            low, high = bounds(rng, table, columns[0])
            above, below = shape.choice([">", ">="]), shape.choice([">", ">="])
            sql = shape.choice(
                [f"{first} BETWEEN {low} AND {high}", f"{first} {above} {low} AND {high} {below} {first}"]
            )
        case 5:
            *fixed, edge = literals(rng, table, columns)
            terms = [f"{prefix}{column.name} = {literal}" for column, literal in zip(columns, fixed, strict=False)]
            sql, bounded = " AND ".join([*terms, f"{last} {shape.choice(['<', '<=', '>', '>='])} {edge}"]), bool(fixed)
        case 6:
            sql = f"{row} {shape.choice(['<', '<=', '>', '>='])} ({', '.join(literals(rng, table, columns))})"
            bounded = False
        case 7 if columns[0].type.kind in INTEGERS:
            members = ",".join(sought(rng, table, columns)[0].strip() for _ in times)
            sql = f"{first} = ANY ({bindable('_' + columns[0].type.kind, '{' + members + '}')})"
        case _:
            sql = equalities(rng, table, columns[: shape.choice([1, 2, 2, 2])], prefix)
    # As floats, several keys can equal one value. A date that is compared with a timestamp is cast to one.
    keeps_keys = "::float8" not in sql and "TIMESTAMP '" not in sql
    return Search(sql, columns, bool(path) and keeps_keys and (bounded or table.rows <= FEW_ROWS))
