"""Values for the columns of a stored table, which its types and its constraints on single rows accept."""

from random import Random

from expressions import expression, guarded
from kinds import EXACT, INTEGERS, TIMES
from marks import bindable
from schema import Column, Table, names
from scope import Scope
from values import quoted

NewRow = dict[Column, str]


def constant(rng: Random, table: Table, column: Column) -> str:
    if rng.random() < 0.15 and not (column.not_null or column in table.key):
        return "NULL"
    if rng.random() < 0.2 and column.default is not None:
        return "DEFAULT"
    return bindable(column.type.kind, column.value(rng))


def calculated(scope: Scope, table: Table, column: Column) -> str:
    """An expression that the column accepts whatever the rows hold, and that does not grow with each write."""
    rng, kind, size = scope.rng, column.type.kind, column.type.size
    if kind in ("text", "bpchar"):
        sql = f"left({expression(scope, 'text')}, {size or 30})"
    elif kind == "numeric":
        sql = guarded(scope, "numeric", 2) + " % 100" * bool(size)
    elif kind in INTEGERS and rng.random() < 0.3:
        source = rng.choice(EXACT)
        sql = f"{guarded(scope, source, 1) if source == 'numeric' else expression(scope, source, 1)} % 100"
    elif kind == "interval":
        sql = guarded(scope, kind, 2)
    else:
        grows = kind in ("bytea", "json", "jsonb") or kind.startswith("_")
        sql = expression(scope, rng.choice(TIMES) if kind in TIMES else kind, 1 if grows else 2)
    if column.nonnegative:
        return f"greatest({sql}, 0)"
    if column.not_null or column in table.key:
        return f"coalesce({sql}, CAST({quoted(column.value(rng))} AS {column.type.sql}))"
    return sql


def free_columns(table: Table) -> list[Column]:
    return [column for column in table.columns if not table.identifies(column)]


def assignments(scope: Scope, table: Table, from_query: bool = True) -> str:
    """What follows SET, and cannot fail. It changes no key, so the table must have a free column."""
    rng, free = scope.rng, free_columns(table)
    columns = rng.sample(free, min(len(free), rng.randint(1, 2)))
    roll = rng.uniform(0 if from_query else 0.07, 1)
    values = [
        constant(rng, table, column) if roll > 0.06 and rng.random() < 0.35 else calculated(scope, table, column)
        for column in columns
    ]
    if roll < 0.15:
        return f"({names(columns)}) = {'(SELECT ' if roll <= 0.06 else 'ROW('}{', '.join(values)})"
    return ", ".join(f"{column.name} = {value}" for column, value in zip(columns, values, strict=True))


def new_rows(rng: Random, table: Table, count: int, reuse: float = 0) -> list[NewRow]:
    """Up to `count` valid rows that do not conflict with each other. `reuse` is the chance of an earlier key."""
    rows = []
    taken: set[tuple[str, ...]] = set()
    for _ in range(count):
        texts = {column: column.value(rng, count > 1 and table.identifies(column)) for column in table.columns}
        if table.known_rows and rng.random() < reuse:
            known = rng.choice(table.known_rows)
            texts |= {column: known[column] for column in table.key}
        claims = {(names(group), *(texts[c] for c in group)) for group in (table.key, table.unique) if group}
        if claims & taken:
            continue
        taken |= claims
        if count > 1:
            table.known_rows.append(texts)
        row = {column: bindable(column.type.kind, text) for column, text in texts.items()}
        for column in table.columns:
            if not (column.not_null or column in table.key) and rng.random() < 0.15:
                row[column] = "NULL"
            elif column.default is not None and not table.identifies(column) and rng.random() < 0.2:
                row[column] = "DEFAULT"
        rows.append(row)
    return rows


def insert_values(rng: Random, table: Table, rows: list[NewRow], whole: bool = False) -> str:
    columns, target = table.columns, table.name
    if not whole and rng.random() < 0.4:
        columns = [c for c in columns if c.not_null or c.name == "id" or table.identifies(c) or rng.random() < 0.6]
        rng.shuffle(columns)
        target += f" ({names(columns)})"
    return f"INSERT INTO {target} VALUES " + ", ".join(f"({', '.join(row[c] for c in columns)})" for row in rows)
