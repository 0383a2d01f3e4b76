"""Writes whose effect does not depend on the order of rows."""

from dataclasses import dataclass, replace

from aggregates import directed
from cells import assignments, calculated, constant, free_columns, insert_values, new_rows
from compounds import seeing
from expressions import matching_pair, predicate, term
from items import Wanted
from kinds import NUMBERS, PLAIN
from queries import Queries
from schema import Column, Table, names
from scope import Scope
from searches import by_key
from selects import any_item, select
from sources import where
from statement import Statement


@dataclass(frozen=True)
class Write:
    sql: str
    """Up to where RETURNING would be."""
    topic: str
    alias: str
    returned: Scope
    """What RETURNING can use."""
    reads_table: bool = True


def one_per_id(table: Table) -> Table:
    """A source that no row of a join on `id` finds twice."""
    if table.key == table.columns[:1]:
        return table
    query = f"(SELECT abs(id % 100)::int AS id, count(*) AS n FROM {table.name} WHERE id IS NOT NULL GROUP BY 1)"
    return Table(query, [Column("id", PLAIN["int4"]), Column("n", PLAIN["int8"])], stored=False)


class Writes:
    def __init__(self, queries: Queries) -> None:
        self.rng, self.queries, self.tables = queries.rng, queries, queries.tables

    def any(self, table: Table) -> Statement:
        write = self.write(self.queries.root(self.rng.randrange(2)), table)
        sql = write.sql
        if self.rng.random() < 0.35:
            items = ", ".join(any_item(write.returned, 2).sql for _ in range(self.rng.randint(1, 2)))
            everything = "x.*" if write.topic == "DELETE USING" else "*"
            sql += " RETURNING " + self.rng.choice([everything, f"{write.alias}.*", items, items])
        return Statement(sql, write.topic, "write", write.reads_table, changes=[table.name])

    def inside_with(self, table: Table) -> Statement:
        """No table is written twice, as the order of the writes is open. All reads see the tables as they were."""
        rng, root = self.rng, self.queries.root(1)
        write = self.write(root.flat(), table)
        sql = f"WITH w AS ({write.sql} RETURNING {write.alias}.*)"
        written = Table("w", table.columns, table.key, reads_table=write.reads_table)
        root, roll = seeing(root, written), rng.random()
        other = rng.choice([other for other in self.tables if other is not table])
        changes = [table.name, other.name]
        if roll < 0.25:
            second = self.insert_select(root, other, written)
            return Statement(f"{sql} {second.sql}", "write inside WITH", "write", write.reads_table, changes=changes)
        if roll < 0.45:
            sql += f", u AS ({self.write(root, other).sql})"
        query = select(root, Wanted(outermost=True), written if rng.random() < 0.85 else None).statement()
        return replace(query, sql=f"{sql} {query.sql}", topic="write inside WITH", effect="write", changes=changes)

    def write(self, root: Scope, table: Table) -> Write:
        makers = [self.insert, self.upsert, self.insert_select, self.update_key, self.delete, self.delete_using]
        weights = [8, 5, 2, 2, 1.5, 1]
        if free_columns(table):
            makers, weights = [*makers, self.update, self.update_from], [*weights, 5, 2]
        return self.rng.choices(makers, weights)[0](root, table)

    def fill(self, table: Table) -> Statement:
        sql = insert_values(self.rng, table, new_rows(self.rng, table, self.rng.randint(10, 24)), whole=True)
        return Statement(
            sql + " ON CONFLICT DO NOTHING" * self.rng.randrange(2), "INSERT", "write", changes=[table.name]
        )

    def insert(self, root: Scope, table: Table) -> Write:
        sql = insert_values(self.rng, table, new_rows(self.rng, table, self.rng.choice([1, 1, 2, 3])))
        return Write(sql, "INSERT", table.name, root.enter({table.name: table}), reads_table=False)

    def upsert(self, root: Scope, table: Table) -> Write:
        rng, rows = self.rng, new_rows(self.rng, table, self.rng.choice([1, 3, 6]), reuse=0.5)
        scope = root.enter({table.name: table, "excluded": table})
        action = rng.choice(["", f"({names(table.key)}) " * bool(table.key)]) + "DO NOTHING"
        if table.key and free_columns(table) and rng.random() < 0.6:
            action = f"({names(table.key)}) DO UPDATE SET {assignments(scope, table)}"
            if rng.random() < 0.3:
                action += f" WHERE {predicate(scope, 1)}"
            elif rng.random() < 0.08 and not table.unique:
                rows.append(rows[0])
        sql = f"{insert_values(rng, table, rows)} ON CONFLICT {action}"
        return Write(sql, "ON CONFLICT", table.name, root.enter({table.name: table}), reads_table=False)

    def insert_select(self, root: Scope, table: Table, source: Table | None = None) -> Write:
        rng, source = self.rng, source or self.rng.choice(self.tables)
        scope = root.enter({"x": source})
        items = ", ".join(calculated(scope.flat(), table, column) for column in table.columns)
        sql = f"INSERT INTO {table.name} SELECT {items} FROM {source.name} x"
        if source.key:
            order = directed(rng, [term(scope).sql] * rng.randrange(2) + [column.sql for column in scope.key])
            sql += f"{where(scope)} ORDER BY {order} LIMIT {rng.randint(1, 3)}"
        else:
            sql += f" WHERE x.id % 7 = {rng.randrange(7)} AND {predicate(scope, 0)}"
        return Write(sql, "INSERT SELECT", table.name, root.enter({table.name: table}), source.reads_table)

    def update(self, root: Scope, table: Table) -> Write:
        alias = self.rng.choice([table.name, "x", "a"])
        scope = root.enter({alias: table})
        target = table.name + f" {alias}" * (alias != table.name)
        return Write(f"UPDATE {target} SET {assignments(scope, table)}{where(scope, 0.95)}", "UPDATE", alias, scope)

    def update_from(self, root: Scope, table: Table) -> Write:
        source = one_per_id(self.rng.choice(self.tables))
        scope = root.enter({"x": table, "y": source})
        more = f" AND {predicate(scope, 1)}" * self.rng.randrange(2)
        sql = f"UPDATE {table.name} x SET {assignments(scope, table)} FROM {source.name} y WHERE x.id = y.id{more}"
        return Write(sql, "UPDATE FROM", "x", scope)

    def update_key(self, root: Scope, table: Table) -> Write:
        """No row takes a value that another gives up, so a conflict in one order of rows is a conflict in all."""
        rng, column = self.rng, self.rng.choice(table.key + table.unique or table.columns)
        change = f"{constant(rng, table, column)} WHERE {by_key(rng, table)}"
        if column.type.kind in NUMBERS and not column.nonnegative and rng.random() < 0.4:
            change = f"-{column.name} WHERE {column.name} BETWEEN 1 AND {rng.randint(1, 30)}"
        sql = f"UPDATE {table.name} SET {column.name} = {change}"
        return Write(sql, "UPDATE of a key", table.name, root.enter({table.name: table}))

    def delete(self, root: Scope, table: Table) -> Write:
        scope = root.enter({"x": table})
        sql = f"DELETE FROM {table.name} x WHERE {predicate(scope)} AND {predicate(scope, 0)}"
        return Write(sql, "DELETE", "x", scope)

    def delete_using(self, root: Scope, table: Table) -> Write:
        """RETURNING leaves out the source, of which any one of several rows may have matched."""
        source = self.rng.choice(self.tables)
        both = root.enter({"x": table, "y": source})
        left, right = (replace(both, columns=[c for c in both.columns if c.alias == alias]) for alias in "xy")
        link = " = ".join(matching_pair(left, right) or ("x.id", "y.id"))
        sql = f"DELETE FROM {table.name} x USING {source.name} y WHERE {link} AND {predicate(both, 0)}"
        return Write(f"{sql} AND {predicate(both, 0)}", "DELETE USING", "x", replace(left, whole_rows=["x"]))
