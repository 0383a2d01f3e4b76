"""Writes whose effect does not depend on the order of rows, and that have at most one way to fail."""

from expressions import Scope
from queries import Queries
from schema import Column, Table, names
from statement import Statement
from values import EXACT, INTEGERS, NUMBERS, PLAIN, TIMES, bindable, quoted

TOO_LARGE = {"int2": "32768", "int4": "2147483648", "int8": "9223372036854775808", "float4": "'1e39'"}


class Writes:
    def __init__(self, queries: Queries) -> None:
        self.rng, self.queries, self.tables = queries.rng, queries, queries.tables

    def any(self) -> Statement:
        makers = [self.insert, self.upsert, self.insert_select, self.bad_insert]
        makers += [self.update, self.update_from, self.update_key, self.risky_update, self.delete]
        return self.rng.choices(makers, [8, 5, 1, 2, 5, 2, 2, 2, 3])[0](self.rng.choice(self.tables))

    def finish(self, table: Table, topic: str, sql: str, alias: str = "") -> Statement:
        if self.rng.random() < 0.3:
            scope = Scope(self.rng, {alias: table})
            everything = f"{alias}.*".lstrip(".")
            sql += " RETURNING " + self.rng.choice(
                [everything, f"{scope.column().sql}, {scope.expression(scope.kind())}"]
            )
        return Statement(sql, topic, changes=[table.name])

    def constant(self, table: Table, column: Column) -> str:
        """A literal that the column accepts."""
        if self.rng.random() < 0.15 and not (column.not_null or column in table.key):
            return "NULL"
        if self.rng.random() < 0.2 and column.default is not None:
            return "DEFAULT"
        return bindable(column.type.kind, column.value(self.rng))

    def computed(self, table: Table, column: Column, scope: Scope) -> str:
        """An expression that the column accepts, whatever the rows hold."""
        kind, size = column.type.kind, column.type.size
        if kind in ("text", "bpchar"):
            sql = f"left({scope.expression('text')}, {size or 30})"
        elif kind == "numeric" or (kind in INTEGERS and self.rng.random() < 0.3):
            sql = f"{scope.expression(self.rng.choice(EXACT))} % 100"
        else:
            sql = scope.expression(self.rng.choice(TIMES) if kind in TIMES else kind, 0 if kind == "bytea" else 2)
        if column.checked:
            return f"greatest({sql}, 0)"
        if column.not_null or column in table.key:
            return f"coalesce({sql}, CAST({quoted(column.value(self.rng))} AS {column.type.sql}))"
        return sql

    def assignments(self, table: Table, scope: Scope) -> str:
        """Assignments that cannot fail, or nothing if every column is part of a key."""
        free = [column for column in table.columns if not table.identifies(column)]
        return ", ".join(
            f"{c.name} = {self.constant(table, c) if self.rng.random() < 0.35 else self.computed(table, c, scope)}"
            for c in self.rng.sample(free, min(len(free), self.rng.randint(1, 2)))
        )

    def rows(self, table: Table, count: int, reuse: float = 0) -> list[dict[Column, str]]:
        """Up to `count` valid rows that do not conflict with each other. `reuse` is the chance of an earlier key."""
        rng, rows = self.rng, []
        taken: set[tuple[str, ...]] = set()
        for _ in range(count):
            texts = {column: column.value(rng, canonical=count > 1) for column in table.key + table.unique}
            if table.keys_used and rng.random() < reuse:
                texts |= zip(table.key, rng.choice(table.keys_used), strict=True)
            claims = {(names(group), *(texts[c] for c in group)) for group in (table.key, table.unique) if group}
            if claims & taken:
                continue
            taken |= claims
            if table.key and count > 1:
                table.keys_used.append([texts[column] for column in table.key])
            row = {column: self.constant(table, column) for column in table.columns}
            nulls = [c for c in table.unique if row[c] == "NULL"]
            rows.append(row | {c: bindable(c.type.kind, text) for c, text in texts.items() if c not in nulls})
        return rows

    def values(self, table: Table, rows: list[dict[Column, str]], whole: bool = False) -> str:
        columns, target = table.columns, table.name
        if not whole and self.rng.random() < 0.4:
            columns = [
                c for c in columns if c.not_null or c.name == "id" or table.identifies(c) or self.rng.random() < 0.6
            ]
            self.rng.shuffle(columns)
            target += f" ({names(columns)})"
        return f"INSERT INTO {target} VALUES " + ", ".join(f"({', '.join(row[c] for c in columns)})" for row in rows)

    def fill(self, table: Table) -> Statement:
        rows = self.rows(table, self.rng.randint(8, 24))
        return Statement(self.values(table, rows, whole=True), "INSERT", changes=[table.name])

    def insert(self, table: Table) -> Statement:
        return self.finish(table, "INSERT", self.values(table, self.rows(table, self.rng.choice([1, 1, 2, 3]))))

    def upsert(self, table: Table) -> Statement:
        rng, rows = self.rng, self.rows(table, self.rng.choice([1, 3, 6]), reuse=0.5)
        scope = Scope(rng, {table.name: table, "excluded": table})
        action = rng.choice(["", f"({names(table.key)}) " * bool(table.key)]) + "DO NOTHING"
        if table.key and rng.random() < 0.6 and (assignments := self.assignments(table, scope)):
            action = f"({names(table.key)}) DO UPDATE SET {assignments}"
            if rng.random() < 0.3:
                action += f" WHERE {scope.predicate(1)}"
            elif rng.random() < 0.08 and not table.unique:
                rows.append(rows[0])
        return self.finish(table, "ON CONFLICT", f"{self.values(table, rows)} ON CONFLICT {action}")

    def insert_select(self, table: Table) -> Statement:
        source = self.rng.choice(self.tables)
        scope = Scope(self.rng, {"x": source})
        items = ", ".join(self.computed(table, column, scope) for column in table.columns)
        sql = f"INSERT INTO {table.name} SELECT {items} FROM {source.name} x{self.queries.where(scope, 1)}"
        if source.key:
            sql += (
                f" {self.queries.order([f'x.{column.name}' for column in source.key])} LIMIT {self.rng.randint(1, 4)}"
            )
        return self.finish(table, "INSERT SELECT", sql)

    def bad_insert(self, table: Table) -> Statement:
        faults = [(c, "NULL") for c in table.columns if c.not_null or c in table.key]
        faults += [(c, "-1") for c in table.columns if c.checked] * 2
        faults += [(c, "'?'") for c in table.columns if c.type.kind not in ("text", "bpchar", "bytea")]
        faults += [(c, TOO_LARGE[c.type.kind]) for c in table.columns if c.type.kind in TOO_LARGE]
        faults += [(c, "1" + "0" * (c.type.size - c.type.scale)) for c in table.columns if c.type.size]
        column, literal = self.rng.choice(faults)
        row = self.rows(table, 1)[0] | {
            column: literal if column.type.kind in NUMBERS or not literal.isdigit() else quoted(literal)
        }
        # A row that breaks a constraint may also repeat a key, which would be a second way to fail.
        guard = " ON CONFLICT DO NOTHING" * (literal in ("NULL", "-1") and bool(table.key or table.unique))
        return Statement(self.values(table, [row], whole=True) + guard, "invalid INSERT", changes=[table.name])

    def target(self, table: Table) -> str:
        if self.rng.random() < 0.45:
            return f" WHERE {self.queries.by_key(table)}"
        return self.queries.where(Scope(self.rng, {table.name: table}), 0.95)

    def update(self, table: Table) -> Statement:
        if not (assignments := self.assignments(table, Scope(self.rng, {"": table}))):
            return self.update_key(table)
        return self.finish(table, "UPDATE", f"UPDATE {table.name} SET {assignments}{self.target(table)}")

    def update_from(self, table: Table) -> Statement:
        source = self.rng.choice(self.tables)
        if source.key != source.columns[:1]:
            # One row for each id. Only counts are taken, as a float's minimum may be either 0 or -0.
            query = f"(SELECT id, count(*) AS n FROM {source.name} GROUP BY id)"
            source = Table(query, [source.columns[0], Column("n", PLAIN["int8"])], stored=False)
        scope = Scope(self.rng, {"x": table, "y": source})
        if not (assignments := self.assignments(table, scope)):
            return self.update_key(table)
        more = f" AND {scope.predicate(1)}" * self.rng.randrange(2)
        sql = f"UPDATE {table.name} x SET {assignments} FROM {source.name} y WHERE x.id = y.id{more}"
        return self.finish(table, "UPDATE FROM", sql, "x")

    def update_key(self, table: Table) -> Statement:
        """No row takes a value that another gives up, so a conflict in one order of rows is a conflict in all."""
        column = self.rng.choice(table.key + table.unique or table.columns)
        change = f"{self.constant(table, column)} WHERE {self.queries.by_key(table)}"
        if column.type.kind in NUMBERS and not column.checked and self.rng.random() < 0.4:
            change = f"-{column.name} WHERE {column.name} BETWEEN 1 AND {self.rng.randint(1, 30)}"
        return self.finish(table, "UPDATE of a key", f"UPDATE {table.name} SET {column.name} = {change}")

    def risky_update(self, table: Table) -> Statement:
        free = [column for column in table.columns if not table.identifies(column)]
        changes = [
            f"{c.name} = {c.name} {step}" for c in free if c.type.kind in NUMBERS for step in ("+ 1", "* 2", "- 5")
        ]
        changes += [f"{c.name} = {c.name} || 'xy'" for c in free if c.type.kind in ("text", "bpchar")]
        changes += [f"{c.name} = NULL" for c in free if c.not_null]
        sql = f"UPDATE {table.name} SET {self.rng.choice([*changes, 'missing = 1'])}{self.target(table)}"
        return Statement(sql, "fallible UPDATE", changes=[table.name])

    def delete(self, table: Table) -> Statement:
        rng, scope = self.rng, Scope(self.rng, {"x": table})
        if rng.random() < 0.45:
            return self.finish(table, "DELETE", f"DELETE FROM {table.name} WHERE {self.queries.by_key(table)}")
        if rng.random() < 0.6:
            condition = f"({self.queries.condition(scope)}) AND {scope.predicate(0)}"
            return self.finish(table, "DELETE", f"DELETE FROM {table.name} x WHERE {condition}", "x")
        source = rng.choice(self.tables)
        other = Scope(rng, {"y": source})
        condition = f"{scope.equality(other)} AND {other.predicate(0)} AND {scope.predicate(0)}"
        sql = f"DELETE FROM {table.name} x USING {source.name} y WHERE {condition}"
        return self.finish(table, "DELETE USING", sql, "x")
