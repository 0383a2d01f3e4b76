"""The statements of one round. Each is made after the last has run, as a change of schema may fail."""

from collections.abc import Iterator
from functools import partial
from random import Random

from failures import failing_insert, failing_query, failing_update
from kinds import DEFINITIONS, REMOVALS
from large import creation, large_table
from merges import merge
from queries import Queries
from schema import Table, alter, create_index, new_table
from short import ShortStatements
from statement import Statement, values_as
from writes import Writes

STEPS = 240
ZONES = ["UTC", "UTC", "America/New_York", "America/New_York", "Europe/London", "Asia/Kathmandu", "Australia/Lord_Howe"]
VIEWS = ["v", "v1"]


class Round:
    def __init__(self, seed: int, number: int) -> None:
        self.name = f"--seed {seed} --round {number}"
        self.rng = Random(f"{seed}/{number}")
        self.zone = self.rng.choice(ZONES)
        self.tables: list[Table] = []
        self.views: list[Table] = []
        self.queries = Queries(self.rng, self.tables, self.views)
        self.writes = Writes(self.queries)
        self.short = ShortStatements(self.queries)

    def statements(self) -> Iterator[Statement]:
        rng = self.rng
        yield from self.setup()
        for _ in range(STEPS):
            roll, table = rng.random(), rng.choice(self.tables)
            if roll < 0.008:
                yield alter(rng, table)
            elif roll < 0.014:
                yield create_index(rng, table)
            elif roll < 0.03 and len(self.views) < len(VIEWS):
                view = self.queries.view(VIEWS[len(self.views)])
                yield Statement(view.definition(), "CREATE VIEW", on_success=partial(self.views.append, view))
            elif roll > 0.994:
                yield from self.flush(table)
            elif roll > 0.974:
                yield from self.transaction()
            else:
                yield from self.step(write_chance=0.14)
        if rng.random() < 0.15:
            yield from self.large()

    def setup(self) -> Iterator[Statement]:
        rng = self.rng
        for sql in [*(f"DROP VIEW IF EXISTS {view}" for view in VIEWS[::-1]), "DROP TABLE IF EXISTS t0, t1, t2, big"]:
            yield Statement(sql, "DROP")
        yield from (Statement(sql, "types") for sql in REMOVALS + DEFINITIONS)
        yield Statement(f"SET TimeZone = '{self.zone}'", "SET")
        for number in range(rng.randint(2, 3)):
            table = new_table(rng, f"t{number}")
            self.tables.append(table)
            yield Statement(table.definition(), "CREATE TABLE", windrow_suffix=table.options)
            indexes = [create_index(rng, table) for _ in range(rng.randrange(3))]
            yield from rng.sample([self.writes.fill(table), *indexes], len(indexes) + 1)
            if rng.random() < 0.4:
                yield from self.flush(table)

    def flush(self, table: Table) -> Iterator[Statement]:
        """Building an index moves a table's rows from memory into segments, which are read in other ways."""
        yield Statement(f"CREATE INDEX flushing ON {table.name} (id)", "CREATE INDEX")
        yield Statement("DROP INDEX flushing", "DROP")

    def step(self, write_chance: float) -> Iterator[Statement]:
        rng, table, roll = self.rng, self.rng.choice(self.tables), self.rng.random()
        if roll < 0.015:
            # Writes would otherwise leave a table with very few rows, or with many.
            yield Statement(f"TRUNCATE {table.name}", "TRUNCATE", changes=[table.name])
            yield self.queries.any()
            table.known_rows.clear()
            yield self.writes.fill(table)
            return
        if roll < 0.2:
            yield self.short.any(self.tables)
            return
        if rng.random() < write_chance:
            statement = self.write(table)
        else:
            statement = failing_query(rng, table) if rng.random() < 0.08 else self.queries.any()
        statement.values_as = values_as(rng, 0.2)
        yield statement

    def write(self, table: Table) -> Statement:
        roll = self.rng.random()
        if roll < 0.1:
            return self.rng.choice([failing_insert, failing_update])(self.rng, table)
        if roll < 0.24:
            return merge(self.queries.root(1), table)
        return self.writes.inside_with(table) if roll < 0.38 else self.writes.any(table)

    def transaction(self) -> Iterator[Statement]:
        rng, tables = self.rng, [table.name for table in self.tables]
        yield Statement(rng.choice(["BEGIN", "START TRANSACTION", "BEGIN ISOLATION LEVEL REPEATABLE READ"]), "BEGIN")
        savepoints: list[str] = []
        for _ in range(rng.randint(2, 9)):
            roll = rng.random()
            if roll < 0.15:
                savepoints.append(f"s{rng.randrange(3)}")
                yield Statement(f"SAVEPOINT {savepoints[-1]}", "savepoint")
            elif roll < 0.4 and savepoints:
                verb = rng.choice(["ROLLBACK TO", "ROLLBACK TO SAVEPOINT", "RELEASE SAVEPOINT"])
                yield Statement(f"{verb} {rng.choice(savepoints)}", "savepoint", changes=tables)
            else:
                yield from self.step(write_chance=0.5)
        yield Statement(rng.choice(["COMMIT", "COMMIT", "ROLLBACK"]), "end of transaction", changes=tables)

    def large(self) -> Iterator[Statement]:
        table = large_table(self.rng, "big")
        self.tables.append(table)
        yield from creation(self.rng, table)
        queries = Queries(self.rng, [table], [])
        for _ in range(40):
            yield self.short.any([table]) if self.rng.random() < 0.8 else queries.any(nesting=0)
