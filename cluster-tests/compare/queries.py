"""Queries whose results SQL determines."""

from collections.abc import Sequence
from dataclasses import dataclass
from random import Random

from expressions import COMPARISONS, Scope, forms
from schema import Column, Table
from statement import FLOAT, QUOTIENT, REAL_SUM, Statement, Tolerance
from values import EXACT, FLOATS, NUMBERS, PLAIN, TIMES, bind, bindable, family

QUOTIENTS = forms("{@numeric} / {#n}; {int4} / {#decimal}; {@numeric} / nullif({int2}, 0)")
TRANSCENDENTALS = forms("""ln(abs({float8}) + 2); exp(({int4} % 20)::float8); power({int2}::float8, 3)
    sin({int2}::float8); log(abs({float4}) + 2); atan({float8})""")


@dataclass(frozen=True)
class Item:
    sql: str
    kind: str
    tolerance: Tolerance | None = None


def listed(items: Sequence[Item]) -> str:
    return ", ".join(item.sql for item in items)


class Queries:
    def __init__(self, rng: Random, tables: list[Table], views: list[Table]) -> None:
        self.rng, self.tables, self.views = rng, tables, views

    def any(self) -> Statement:
        makers = [self.lookup, self.projection, self.grouping, self.windows, self.set_operation, self.with_query]
        return self.rng.choices(makers, [3, 10, 5, 2, 2, 2])[0]()

    def relation(self) -> Table:
        return self.rng.choice(self.tables * 2 + self.views)

    def source(self, first: Table | None = None) -> tuple[str, Scope]:
        """A FROM clause, and the columns that it offers."""
        rng, tables = self.rng, {"x": first or self.relation()}
        sql = f"{tables['x'].name} x"
        for alias in "yz"[: rng.choices([0, 1, 2], [12, 7, 1])[0]]:
            table, left = self.relation(), Scope(rng, tables)
            if rng.random() < 0.12:
                table = self.derived()
                table.name = f"({table.query})"
            tables[alias] = table
            join = rng.choice(["JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"])
            condition, roll = f"ON {left.equality(Scope(rng, {alias: table}))}", rng.random()
            if join == "FULL JOIN" and (roll < 0.25 or not all(side.stored for side in tables.values())):
                # PostgreSQL cannot plan one on a computed constant, or on mixed date types and a second condition.
                condition = f"ON x.id = {alias}.id"
            if roll < 0.25:
                condition += f" AND {Scope(rng, tables).predicate(0)}"
            elif roll < 0.33 and alias == "y":
                condition = "USING (id)"
            elif roll < 0.4 and alias == "y":
                join, condition = "CROSS JOIN", ""
            elif roll < 0.47 and alias == "y" and join != "FULL JOIN":
                condition = condition.replace(" = ", rng.choice([" < ", " IS NOT DISTINCT FROM "]))
            sql += f" {join} {table.name} {alias} {condition}".rstrip()
        return sql, Scope(rng, tables)

    def subquery(self, outer: Scope, correlated: bool) -> tuple[str, Scope]:
        table = self.relation()
        inner = Scope(self.rng, {"s": table})
        conditions = [inner.equality(outer)] * correlated + [inner.predicate(0)] * (self.rng.random() < 0.5)
        return f"FROM {table.name} s" + f" WHERE {' AND '.join(conditions)}" * bool(conditions), inner

    def subquery_test(self, outer: Scope) -> str:
        rng, negated, roll = self.rng, self.rng.choice(["", "NOT "]), self.rng.random()
        rest, inner = self.subquery(outer, correlated=rng.random() < (0.9 if roll < 0.35 else 0.3))
        if roll < 0.35:
            return f"{negated}EXISTS (SELECT 1 {rest})"
        left, right = outer.equality(inner).split(" = ")
        if roll < 0.7:
            return f"{left} {negated}IN (SELECT {right} {rest})"
        if roll < 0.76:
            return f"{left} {rng.choice(COMPARISONS)} {rng.choice(['ANY', 'ALL'])} (SELECT {right} {rest})"
        total = self.aggregate(inner, exact=True)
        return f"{outer.leaf(total.kind)} {rng.choice(COMPARISONS)} (SELECT {total.sql} {rest})"

    def condition(self, scope: Scope) -> str:
        if self.rng.random() < 0.8:
            return scope.predicate(self.rng.randrange(3))
        more = self.rng.choice(["", "", "", " AND ", " AND ", " OR "])
        return self.subquery_test(scope) + (more and more + scope.predicate(0))

    def where(self, scope: Scope, chance: float = 0.6) -> str:
        return f" WHERE {self.condition(scope)}" if self.rng.random() < chance else ""

    def by_key(self, table: Table) -> str:
        """A condition on the whole key, or on `id` if there is none, that often finds a row."""
        columns = table.key or table.columns[:1]
        texts = [column.value(self.rng) for column in columns]
        if table.key and table.keys_used and self.rng.random() < 0.8:
            texts = self.rng.choice(table.keys_used)
        other = Scope(self.rng, {}).comparand
        return " AND ".join(
            f"{column.name} = {bindable(column.type.kind, text) if self.rng.random() < 0.85 else other(column.type)}"
            for column, text in zip(columns, texts, strict=True)
        )

    def item(self, scope: Scope) -> Item:
        rng, roll = self.rng, self.rng.random()
        if roll < 0.3:
            column = rng.choice(scope.columns)
            return Item(column.sql, column.kind)
        if roll < 0.33:
            return Item(scope.fill(rng.choice(QUOTIENTS), 0), "numeric", QUOTIENT)
        if roll < 0.36:
            return Item(scope.fill(rng.choice(TRANSCENDENTALS), 1), "float8", FLOAT)
        if roll < 0.38:
            return Item(scope.fill(rng.choice(["greatest", "least"]) + "({float8}, {float4})", 1), "float8")
        if roll < 0.42:
            rest, inner = self.subquery(scope, correlated=rng.random() < 0.7)
            total = self.aggregate(inner, exact=True)
            return Item(f"(SELECT {total.sql} {rest})", total.kind)
        if roll < 0.44:
            return Item(f"CASE WHEN {self.subquery_test(scope)} THEN 'yes' ELSE 'no' END", "text")
        kind = scope.kind()
        return Item(
            scope.expression(kind, rng.randint(1, 3)) + rng.choice(["", "", " AS Total", ' AS "My Name"']), kind
        )

    def aggregate(self, scope: Scope, exact: bool = False, plain: bool = False) -> Item:
        """An aggregate that always names a column, lest it belong to an outer query. A plain one suits a window."""
        rng, column = self.rng, scope.column()
        kind, argument = column.kind, column.sql
        distinct = "DISTINCT " * (not plain and rng.random() < 0.2)
        options = [Item("count(*)", "int8"), Item(f"count({distinct}{argument})", "int8")]
        if kind in (*NUMBERS, *TIMES, "text", "bpchar"):
            options += [Item(f"{name}({argument})", kind) for name in ("min", "max")]
        if kind in EXACT:
            summed = argument if rng.random() < 0.7 else f"coalesce({argument}, {scope.expression(kind, 1)})"
            options += [Item(f"sum({distinct}{summed})", "int8" if kind in ("int2", "int4") else "numeric")] * 3
            options += [Item(f"avg({distinct}{argument})", "numeric", QUOTIENT)] * 2
        if kind in FLOATS:
            tame = f"{distinct}CASE WHEN {argument} BETWEEN 0.001 AND 1000 THEN {argument} END"
            options += [Item(f"sum({tame})", kind, REAL_SUM if kind == "float4" else FLOAT)]
            options += [Item(f"avg({tame})", "float8", FLOAT)]
        test = argument if kind == "bool" else f"{argument} >= {scope.comparand(column.type)}"
        options.append(Item(f"{rng.choice(['bool_and', 'bool_or'])}({test})", "bool"))
        item = rng.choice([option for option in options if not (exact and option.tolerance)])
        if not plain and rng.random() < 0.1:
            return Item(f"{item.sql} FILTER (WHERE {scope.predicate(0)})", item.kind, item.tolerance)
        return item

    def order(self, terms: Sequence[object]) -> str:
        ways = ["", "", "", " DESC", " DESC", " NULLS FIRST", " DESC NULLS LAST"]
        return "ORDER BY " + ", ".join(f"{term}{self.rng.choice(ways)}" for term in terms)

    def limit(self) -> str:
        count = self.rng.choice([0, 1, 1, 2, 3, 5, 5, 10, 10, 100])
        return self.rng.choice(
            ["", "", f" LIMIT {count}", f" LIMIT {count} OFFSET {self.rng.randrange(4)}", " OFFSET 1"]
        )

    def finish(self, topic: str, sql: str, items: list[Item], simpler: Sequence[Statement] = ()) -> Statement:
        """Sometimes sorts a query by all of its columns, which is a total order, and cuts it short."""
        ordered = self.rng.random() < 0.4 and not any(item.tolerance or item.kind == "jsonb" for item in items)
        if ordered:
            simpler = [*simpler, Statement(sql, topic)]
            sql += f" {self.order(self.rng.sample(range(1, len(items) + 1), len(items)))}{self.limit()}"
        return Statement(sql, topic, ordered, [item.tolerance for item in items], simpler=simpler)

    def select(self, topic: str, head: str, items: list[Item], tails: list[str], keys: int = 0) -> Statement:
        """A query with the first tail. Its simpler forms have any tail, and one item beside the grouping keys."""
        parts = [[*items[:keys], item] for item in items[keys:]]
        simpler = [
            Statement(f"{head} {listed(part)} {tail}", topic, tolerances=[item.tolerance for item in part])
            for part in parts
            for tail in dict.fromkeys(tails)
        ]
        return self.finish(topic, f"{head} {listed(items)} {tails[0]}", items, simpler)

    def lookup(self) -> Statement:
        rng, table = self.rng, self.rng.choice(self.tables)
        scope = Scope(rng, {"": table})
        items = rng.choice(["*", ", ".join(column.sql for column in rng.sample(scope.columns, 2))])
        if table.key and rng.random() < 0.3:
            order = self.order([scope.column().sql] * rng.randrange(2) + [column.name for column in table.key])
            sql = f"SELECT {items} FROM {table.name} WHERE {scope.predicate(1)} {order}{self.limit()}"
            return Statement(sql, "ORDER BY key", ordered=True)
        return Statement(f"SELECT {items} FROM {table.name} WHERE {self.by_key(table)}", "lookup")

    def projection(self, prefix: str = "", first: Table | None = None) -> Statement:
        source, scope = self.source(first)
        items = [self.item(scope) for _ in range(self.rng.randint(1, 4))]
        distinct = self.rng.random() < 0.15 and not any(item.tolerance or item.kind == "jsonb" for item in items)
        topic = "WITH" if prefix else "join" if "JOIN" in source else "projection"
        tails = [f"FROM {source}{self.where(scope)}", f"FROM {source}"]
        statement = self.select(topic, f"{prefix}SELECT{' DISTINCT' * distinct}", items, tails)
        statement.simpler = [*statement.simpler, *(Statement(f"{prefix}SELECT x.id {tail}", topic) for tail in tails)]
        return statement

    def grouping(self) -> Statement:
        rng, (source, scope) = self.rng, self.source()
        keys = [Item(column.sql, column.kind) for column in (scope.column() for _ in range(rng.choice([0, 1, 1, 2])))]
        group = f" GROUP BY {listed(keys)}" * bool(keys)
        if len(keys) == 1 and rng.random() < 0.4:
            kind = scope.kind()
            keys, group = [Item(scope.expression(kind, 1), kind)], " GROUP BY 1"
        having = ""
        if rng.random() < 0.25:
            total = self.aggregate(scope, exact=True)
            having = f" HAVING {total.sql} {rng.choice(COMPARISONS)} {scope.comparand(PLAIN[total.kind])}"
        items = keys + [self.aggregate(scope) for _ in range(rng.randint(1, 3))]
        tails = [f"FROM {source}{self.where(scope, 0.4)}{group}{having}", f"FROM {source}{group}"]
        return self.select("aggregate", "SELECT", items, tails, len(keys))

    def window(self, scope: Scope, table: Table) -> Item:
        rng, column = self.rng, scope.column()
        partition = f"PARTITION BY {scope.column().sql} " * rng.randrange(2)
        total = self.aggregate(scope, plain=True)
        if table.key and rng.random() < 0.6:
            order = self.order([scope.column().sql] * rng.randrange(2) + [f"x.{part.name}" for part in table.key])
            frame = rng.choice(
                ["2 PRECEDING AND CURRENT ROW", "1 PRECEDING AND 1 FOLLOWING", "1 FOLLOWING AND 3 FOLLOWING"]
            )
            options = [Item("row_number()", "int8"), Item("ntile(3)", "int4"), total, total]
            options += [
                Item(f"{name}({column.sql})", column.kind) for name in ("lag", "lead", "first_value", "last_value")
            ]
            order += f" ROWS BETWEEN {frame}" * rng.randrange(2)
        else:
            order = self.order([column.sql]) * (rng.random() < 0.7)
            options = [Item("rank()", "int8"), Item("dense_rank()", "int8"), total, total]
        item = rng.choice(options)
        return Item(f"{item.sql} OVER ({(partition + order).strip()})", item.kind, item.tolerance)

    def windows(self) -> Statement:
        table = self.relation()
        scope = Scope(self.rng, {"x": table})
        items = [Item("x.id", "int8"), *(self.window(scope, table) for _ in range(self.rng.randint(1, 2)))]
        tails = [f"FROM {table.name} x{self.where(scope, 0.3)}", f"FROM {table.name} x"]
        return self.select("window", "SELECT", items, tails, keys=1)

    def set_operation(self) -> Statement:
        rng, tables = self.rng, [self.relation(), self.relation()]
        kinds = [Scope(rng, {"x": tables[0]}).column().kind for _ in range(rng.randint(1, 2))]
        sides = []
        for table in tables:
            scope = Scope(rng, {"x": table})
            side_kinds = [rng.choice(family(kind)) if rng.random() < 0.25 else kind for kind in kinds]
            items = [Item(scope.expression(kind, rng.randrange(2)), kind) for kind in side_kinds]
            sides.append(f"SELECT {listed(items)} FROM {table.name} x{self.where(scope, 0.3)}")
        operator = rng.choice(["UNION", "UNION", "INTERSECT", "EXCEPT"]) + rng.choice(["", " ALL"])
        simpler = [Statement(side, "projection") for side in sides]
        return self.finish("set operation", f" {operator} ".join(sides), items, simpler)

    def derived(self, name: str = "", grouped: bool | None = None) -> Table:
        """A query to select from."""
        rng, table = self.rng, self.rng.choice(self.tables)
        scope = Scope(rng, {"d": table})
        grouped = rng.random() < 0.4 if grouped is None else grouped
        kinds = [scope.kind() for _ in range(3)]
        items = [self.aggregate(scope, exact=True) if grouped else Item(scope.expression(k, 1), k) for k in kinds]
        columns = [Column(alias, PLAIN[item.kind]) for alias, item in zip("pqr", items, strict=True)]
        outputs = ", ".join(f"{item.sql} AS {column.name}" for item, column in zip(items, columns, strict=True))
        where = f" WHERE {scope.predicate(1)}" * (rng.random() < 0.4)
        query, _ = bind(f"SELECT d.id, {outputs} FROM {table.name} d{where}{' GROUP BY d.id' * grouped}", False)
        return Table(name, [table.columns[0], *columns], stored=False, query=query)

    def with_query(self) -> Statement:
        table = self.derived("w")
        return self.projection(f"WITH w AS ({table.query}) ", table)
