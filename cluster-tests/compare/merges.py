"""MERGE."""

from dataclasses import replace

from cells import assignments, calculated, free_columns
from expressions import predicate
from kinds import PLAIN
from marks import bindable
from schema import Column, Table, names
from scope import Scope
from statement import Statement
from writes import one_per_id


def merge_source(root: Scope) -> Table:
    rng = root.rng
    if rng.random() < 0.6:
        return one_per_id(rng.choice([table for table in root.relations if table.stored]))
    ids = rng.sample(range(14), rng.randint(1, 4))
    rows = ", ".join(f"(CAST({bindable('int4', str(n))} AS INT), 'm{n}')" for n in ids)
    columns = [Column("id", PLAIN["int4"]), Column("a", PLAIN["text"])]
    return Table(f"(SELECT * FROM (VALUES {rows}) v(id, a))", columns, stored=False, rows=len(ids))


def merge(root: Scope, table: Table) -> Statement:
    rng, source = root.rng, merge_source(root)
    both = root.enter({"x": table, "y": source})
    unmatched = replace(both, columns=[column for column in both.columns if column.alias == "y"], whole_rows=["y"])
    # Elsewhere an inserted row could take the key of a deleted one, before or after that has gone.
    inserts_id = not source.stored and table.key in ([], table.columns[:1]) and not table.unique
    matched_actions, unmatched_actions = ["DO NOTHING"], ["DO NOTHING"]
    if free_columns(table):
        matched_actions += ["UPDATE"] * 4
    deletes = rng.random() < 0.4
    matched_actions += ["DELETE"] * deletes * 2
    unmatched_actions += ["INSERT"] * (inserts_id or not deletes) * 4

    def spelled(action: str) -> str:
        if action == "UPDATE":
            # PostgreSQL 15 fails on two clauses that each set columns from a query.
            return f"UPDATE SET {assignments(both.flat(), table, from_query=False)}"
        if action != "INSERT":
            return action
        columns = [
            c for c in table.columns if c.name == "id" or c.not_null or table.identifies(c) or rng.random() < 0.4
        ]
        cells = [
            "y.id" if c.name == "id" and not source.stored else calculated(unmatched.flat(), table, c) for c in columns
        ]
        return f"INSERT ({names(columns)}) VALUES ({', '.join(cells)})"

    def clauses(when: str, scope: Scope, actions: list[str], count: int) -> str:
        """A clause without a condition must be the last of its kind."""
        conditional = [at < count - 1 or rng.random() < 0.4 for at in range(count)]
        conditions = [f" AND {predicate(scope, 0)}" if wanted else "" for wanted in conditional]
        return "".join(f" WHEN {when}{condition} THEN {spelled(rng.choice(actions))}" for condition in conditions)

    counts = rng.choice([(1, 1), (1, 1), (2, 1), (1, 2), (1, 0), (2, 0), (0, 1)])
    parts = [clauses("MATCHED", both, matched_actions, counts[0])]
    parts += [clauses("NOT MATCHED", unmatched, unmatched_actions, counts[1])]
    rng.shuffle(parts)
    more = f" AND {predicate(both.flat(), 0)}" * (rng.random() < 0.2)
    sql = f"MERGE INTO {table.name} x USING {source.name} y ON x.id = y.id{more}{''.join(parts)}"
    return Statement(sql, "MERGE", "write", reads_table=True, changes=[table.name])
