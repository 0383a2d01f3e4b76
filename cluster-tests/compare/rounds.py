"""The statements of one round. Each is made after the last has run, as a change of schema may be refused."""

from collections.abc import Iterator
from functools import partial
from random import Random

from failures import failing_query
from queries import Queries
from schema import Table, alter, new_table
from statement import Statement
from writes import Writes

STEPS = 220


class Round:
    def __init__(self, seed: int, number: int) -> None:
        self.name = f"--seed {seed} --round {number}"
        self.rng = Random(f"{seed}/{number}")
        self.tables: list[Table] = []
        self.views: list[Table] = []
        self.queries = Queries(self.rng, self.tables, self.views)
        self.writes = Writes(self.queries)

    def statements(self) -> Iterator[Statement]:
        rng = self.rng
        yield Statement("DROP VIEW IF EXISTS v", "DROP")
        yield Statement("DROP TABLE IF EXISTS t0, t1, t2", "DROP")
        if rng.random() < 0.2:
            yield Statement("SET TimeZone = 'Asia/Tokyo'", "SET")
        wanted = rng.randint(2, 3)
        for _ in range(10):
            if len(self.tables) < wanted:
                table = new_table(rng, f"t{len(self.tables)}")
                created = partial(self.tables.append, table)
                yield Statement(table.definition(), "CREATE TABLE", windrow_suffix=table.options, on_success=created)
        if not self.tables:
            return
        yield from map(self.writes.fill, self.tables)
        for _ in range(STEPS):
            roll = rng.random()
            if roll < 0.008:
                yield alter(rng, rng.choice(self.tables))
            elif roll < 0.012 and not self.views:
                view = self.queries.derived("v", grouped=False)
                yield Statement(view.definition(), "CREATE VIEW", on_success=partial(self.views.append, view))
            elif roll < 0.05:
                yield from self.transaction()
            else:
                yield from self.step(write_chance=0.25)
        for table in self.tables:
            yield Statement(f"SELECT * FROM {table.name}", "whole table")

    def step(self, write_chance: float) -> Iterator[Statement]:
        rng, table = self.rng, self.rng.choice(self.tables)
        if rng.random() < 0.012:
            yield Statement(f"TRUNCATE {table.name}", "TRUNCATE", changes=[table.name])
            yield self.queries.any()
            yield self.writes.fill(table)
            return
        if rng.random() < write_chance:
            statement = self.writes.any()
        else:
            statement = failing_query(rng, table) if rng.random() < 0.1 else self.queries.any()
        if rng.random() < 0.2:
            statement.values_as = "typed parameters" if rng.random() < 0.5 else "inferred parameters"
        yield statement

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
                yield from self.step(write_chance=0.6)
        yield Statement(rng.choice(["COMMIT", "COMMIT", "ROLLBACK"]), "end of transaction", changes=tables)
