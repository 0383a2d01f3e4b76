"""Short statements. A round has few shapes of them, so each comes again with other values and meets its cached plan."""

from dataclasses import replace
from random import Random

from aggregates import aggregate, directed
from cells import assignments, free_columns
from expressions import predicate
from items import Item, Query
from kinds import TIMES, WITH_MIN, family, narrower
from marks import bindable, optional
from queries import Queries
from schema import Table
from scope import Scope
from searches import FEW_ROWS, access_path, equalities, search
from selects import any_item
from statement import Statement, values_as

SHAPES = 20


class ShortStatements:
    def __init__(self, queries: Queries) -> None:
        self.rng, self.queries = queries.rng, queries
        self.seeds = [self.rng.getrandbits(32) for _ in range(SHAPES)]

    def any(self, tables: list[Table]) -> Statement:
        shape = Random(self.rng.choice(self.seeds))
        table, sent_as = shape.choice(tables), values_as(shape, 0.6)
        makers = [self.rows, self.total, self.extreme, self.page, self.join, self.update, self.delete]
        root = replace(self.queries.root(0), rng=shape, relations=tables)
        statement = shape.choices(makers, [7, 2, 2, 2, 4, 3, 1])[0](root, table)
        statement.values_as = sent_as
        return statement

    def read(self, topic: str, items: list[Item], rest: str, short: bool, is_sorted: bool = False) -> Statement:
        sql = f"SELECT {', '.join(item.sql for item in items)} FROM {rest}"
        return replace(Query(sql, topic, items, (), 1, True, range(len(items) * is_sorted)).statement(), short=short)

    def first_rows(self, scope: Scope, leading: list[str]) -> str:
        """ORDER BY the leading terms and then the key, which the scope must have, and a LIMIT."""
        shape, terms = scope.rng, list(dict.fromkeys([*leading, *(column.sql for column in scope.key)]))
        order = shape.choice([", ".join(terms), ", ".join(f"{term} DESC" for term in terms), directed(shape, terms)])
        rows, skipped = (bindable("int8", str(self.rng.choice(n))) for n in ([0, 1, 1, 3, 10], [0, 1, 4]))
        return f" ORDER BY {order} LIMIT {rows}" + f" OFFSET {skipped}" * (shape.random() < 0.3)

    def rows(self, root: Scope, table: Table) -> Statement:
        shape, scope = root.rng, root.enter({table.name: table})
        found = search(shape, self.rng, table)
        rest = f"{table.name} WHERE {found.sql}" + optional(f" AND {predicate(scope, 0)}") * (shape.random() < 0.25)
        if shape.random() < 0.35:
            statement = self.read("look-up", [Item("*", "")], rest, found.narrow)
            return replace(statement, binary_result=shape.random() < 0.4)
        items = [any_item(scope, 1) for _ in range(shape.randint(1, 3))]
        if table.key and shape.random() < 0.5:
            rest += self.first_rows(scope, [f"{table.name}.{column.name}" for column in found.columns])
            return self.read("look-up", items, rest, found.narrow, is_sorted=True)
        return self.read("look-up", items, rest, found.narrow)

    def total(self, root: Scope, table: Table) -> Statement:
        found = search(root.rng, self.rng, table)
        items = [aggregate(root.enter({table.name: table}), exact=False)]
        return self.read("aggregate of a look-up", items, f"{table.name} WHERE {found.sql}", found.narrow)

    def extreme(self, root: Scope, table: Table) -> Statement:
        shape, path = root.rng, access_path(root.rng, table)
        fixed = path[: shape.randrange(len(path) or 1)]
        if not path or (column := path[len(fixed)]).type.kind not in WITH_MIN:
            return self.rows(root, table)
        calls = shape.choice([["min"], ["max"], ["min", "max"]])
        items = [Item(f"{name}({column.name})", column.type.kind).picked(outermost=True) for name in calls]
        condition = f" WHERE {equalities(self.rng, table, fixed)}" * bool(fixed)
        return self.read("min and max", items, table.name + condition, short=True)

    def page(self, root: Scope, table: Table) -> Statement:
        if not table.key:
            return self.rows(root, table)
        scope, path = root.enter({"x": table}), access_path(root.rng, table)
        items = [column.item for column in root.rng.sample(scope.columns, 2)]
        rest = f"{table.name} x{self.first_rows(scope, [f'x.{column.name}' for column in path])}"
        return self.read("first rows", items, rest, short=False, is_sorted=True)

    def join(self, root: Scope, table: Table) -> Statement:
        shape, other = root.rng, root.rng.choice(root.relations)
        found, path = search(shape, self.rng, table, "x."), access_path(shape, other)
        links, keeps_keys = [], True
        for column in path or other.columns[:1]:
            alike = [c for c in table.columns if c.type.kind == column.type.kind]
            if not (partners := alike or [c for c in table.columns if c.type.kind in family(column.type.kind)]):
                break
            partner = shape.choice(partners)
            links.append(f"y.{column.name} = x.{partner.name}")
            # As floats, several keys can equal one value, so PostgreSQL uses no index either.
            keeps_keys &= not (column.type.kind in ("int8", "numeric") and partner.type.kind.startswith("float"))
            # Windrow uses none if the key would be cast to another type of time.
            keeps_keys &= column.type.kind not in TIMES or partner.type.kind in narrower(column.type.kind)
        scope = root.enter({"x": table, "y": other})
        items = [column.item for column in shape.sample(scope.columns, 3)]
        rest = f"{table.name} x {shape.choice(['JOIN', 'LEFT JOIN'])} {other.name} y"
        rest += f" ON {' AND '.join(links or ['y.id = x.id'])} WHERE {found.sql}"
        few = len(links) == len(path) > 0 and (path is other.key or other.rows <= FEW_ROWS)
        return self.read("join by key", items, rest, found.narrow and few and keeps_keys)

    def change(self, root: Scope, table: Table, topic: str, head: str) -> Statement:
        found = search(root.rng, self.rng, table)
        sql = f"{head} WHERE {found.sql}" + " RETURNING *" * (root.rng.random() < 0.3)
        return Statement(sql, topic, "write", reads_table=True, short=found.narrow, changes=[table.name])

    def update(self, root: Scope, table: Table) -> Statement:
        if not free_columns(table):
            return self.delete(root, table)
        head = f"UPDATE {table.name} SET {assignments(root.enter({table.name: table}), table)}"
        return self.change(root, table, "short UPDATE", head)

    def delete(self, root: Scope, table: Table) -> Statement:
        return self.change(root, table, "short DELETE", f"DELETE FROM {table.name}")
