"""A table of a few thousand rows, on which the choice between a scan and a look-up matters."""

from collections.abc import Iterator
from random import Random

from kinds import INTEGERS, PLAIN, TYPES
from schema import Column, Table
from statement import Statement
from values import quoted


def large_table(rng: Random, name: str) -> Table:
    id_, a = Column("id", PLAIN[rng.choice(INTEGERS)]), Column("a", PLAIN["int4"])
    table = Table(
        name, [id_, a, *(Column(column, rng.choice(TYPES)) for column in "bcd")], rng.choice([[id_], [a, id_]])
    )
    table.rows, table.options = rng.randint(1200, 3000), f" WITH (shards = {rng.randint(1, 4)})"
    table.indexes = [[id_] if a in table.key else [a]]
    table.known_rows = [{id_: str(n), a: str(n * 7 % 1000)} for n in rng.sample(range(1, table.rows), 100)]
    return table


def creation(rng: Random, table: Table) -> Iterator[Statement]:
    """The index is made before the rows come, or after."""
    yield Statement(table.definition(), "CREATE TABLE", windrow_suffix=table.options)
    cells = ["n", "n * 7 % 1000"]
    for column, period in zip(table.columns[2:], (7, 23, 41), strict=True):
        # A subscript of 0 gives NULL.
        texts = ", ".join(quoted(column.value(rng)) for _ in range(period - 1))
        cells.append(f"CAST((ARRAY[{texts}])[n % {period}] AS {column.type.sql})")
    rows = f"INSERT INTO {table.name} SELECT {', '.join(cells)} FROM generate_series(1, {table.rows}) n"
    index = f"CREATE INDEX ON {table.name} ({table.indexes[0][0].name})"
    yield from rng.sample(
        [Statement(rows, "INSERT", "write", changes=[table.name]), Statement(index, "CREATE INDEX")], 2
    )
