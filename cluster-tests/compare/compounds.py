"""Queries that are made of others: set operations, WITH, and those that rely on the order of a subquery."""

from dataclasses import replace

from aggregates import collecting
from expressions import expression, predicate
from items import Item, Query, Wanted
from kinds import PLAIN, narrower
from marks import marked, optional
from ordering import limit, ordering
from schema import Column, Table
from scope import TABLE_ALIASES, Scope
from selects import any_item, output_names, select, select_list

WITH_NAMES = ["w", "w", "u", "x", "t0", "t1"]


def set_operation(outer: Scope, wanted: Wanted) -> Query:
    rng = outer.rng
    sample = outer.enter({"x": rng.choice(outer.relations)}).local()
    kinds = wanted.kinds or [sample.column().kind for _ in range(rng.randint(1, 2))]
    operators = [rng.choice(["UNION", "UNION", "INTERSECT", "EXCEPT"]) + rng.choice(["", " ALL"])]
    operators += [rng.choice(["UNION", "UNION ALL", "INTERSECT", "EXCEPT ALL"])] * (rng.random() < 0.2)
    # Only the outermost query can leave it open which of two equal values it gives.
    settled = not wanted.outermost
    sides = [outer.subqueries.query(outer.deeper(), Wanted(kinds, settled=settled))]
    for _ in operators:
        others = [rng.choice(narrower(kind)) if rng.random() < 0.2 else kind for kind in kinds]
        sides.append(outer.subqueries.query(outer.deeper(), Wanted(others, settled=settled)))
    texts = [
        side.sql if side.topic != "set operation" and not needs_brackets(side.sql) else f"({side.sql})"
        for side in sides
    ]
    sql = texts[0] + "".join(f" {operator} {text}" for operator, text in zip(operators, texts[1:], strict=True))
    items = [Item("", kind, uniform=settled).picked(outermost=True) for kind in kinds]
    order = ordering(rng, items, sides[0].names, wanted, None)
    rows, reads_table = sum(side.rows for side in sides), any(side.reads_table for side in sides)
    return Query(sql + order.sql, "set operation", items, sides[0].names, rows, reads_table, order.sorted_by)


def needs_brackets(sql: str) -> bool:
    return any(word in sql for word in ("WITH ", "ORDER BY", "LIMIT", "OFFSET"))


def seeing(outer: Scope, table: Table) -> Scope:
    """The scope after a WITH query, which hides any table of its name."""
    return replace(outer, relations=[table, table, *(other for other in outer.relations if other.name != table.name)])


def with_clause(outer: Scope, wanted: Wanted) -> Query:
    rng, steps = outer.rng, []
    for name in dict.fromkeys(rng.sample(WITH_NAMES, rng.choice([1, 1, 2]))):
        step = outer.subqueries.query(outer.deeper(), Wanted())
        header = name
        if rng.random() < 0.2 and len(step.names) < 5:
            step = replace(step, names=output_names(rng, len(step.names), Wanted()))
            header += f"({', '.join(step.names)})"
        steps.append(f"{header} AS {rng.choice(['', '', 'MATERIALIZED ', 'NOT MATERIALIZED '])}({step.sql})")
        outer = seeing(outer, step.table(name))
    body = select(outer, wanted, outer.relations[0])
    return replace(body, sql=f"WITH {', '.join(steps)} {body.sql}", topic="WITH")


def recursion(outer: Scope, wanted: Wanted) -> Query:
    """Ends because a counter runs out, or because UNION finds no new value in a small range."""
    rng, base = outer.rng, outer.rng.choice(outer.relations)
    start = outer.flat().enter({"x": base})
    kind, keeps_all = start.column().kind, rng.random() < 0.6
    columns = [Column("id", PLAIN["int4"]), Column("p", PLAIN[kind])]
    table = Table("walk", columns, stored=False, reads_table=base.reads_table, rows=3 * base.rows)

    def carried(scope: Scope) -> str:
        item = Item(expression(scope, kind, 1), kind)
        return f"CAST({item.sql if keeps_all else item.settled().sql} AS {PLAIN[kind].sql})"

    seed = f"SELECT {expression(start, 'int4', 0)} % 3, {carried(start)} FROM {base.name} x"
    seed += optional(f" WHERE {predicate(start, 0)}")
    if keeps_all or rng.random() < 0.5:
        step = f"SELECT y.id + 1, {carried(outer.flat().enter({'y': table}))} FROM walk y WHERE y.id < 3"
    else:
        joined = outer.flat().enter({"y": table, "z": base})
        link = expression(replace(joined, columns=[c for c in joined.columns if c.alias == "z"]), "int4", 0)
        step = f"SELECT (y.id * 2 + 1) % 5, y.p FROM walk y JOIN {base.name} z ON y.id = {link} % 3"
    body = select(seeing(outer, table), wanted, table)
    sql = f"WITH RECURSIVE walk(id, p) AS ({seed} UNION {'ALL ' * keeps_all}{step}) {body.sql}"
    return replace(body, sql=sql, topic="WITH RECURSIVE")


def kept_order(outer: Scope, wanted: Wanted) -> Query:
    """A query without ORDER BY whose answer depends on the order of its subquery or view."""
    rng, alias, prefix = outer.rng, outer.rng.choice(TABLE_ALIASES), ""
    views = [table for table in outer.relations if table.sorted_view]
    if views and rng.random() < 0.4:
        table = rng.choice(views)
    else:
        inner = outer.subqueries.query(outer.deeper(), Wanted(sorted=True))
        table = inner.table(f"({marked('query', inner.sql)})")
        if rng.random() < 0.2:
            table.name, prefix = "ranked", f"WITH ranked AS {table.name} "
    # A subquery in the outer query could become a join, which need not keep the order.
    scope, roll = outer.flat().enter({alias: table}), rng.random()
    cut = ""
    if roll < 0.25:
        items = [rng.choice(collecting(scope, scope.local().column().item))]
    else:
        items = [any_item(scope, 1) for _ in range(rng.randint(1, 3))]
        items += [Item("row_number() OVER ()", "int8")] * (roll < 0.45)
        cut = limit(rng) * (rng.random() < 0.6)
    names = output_names(rng, len(items), wanted)
    condition = optional(f" WHERE {predicate(scope, 0)}") * (rng.random() < 0.35)
    sql = f"{prefix}SELECT {select_list(rng, items, names)} FROM {table.name} {alias}{condition}{cut}"
    return Query(sql, "kept order", items, names, table.rows, table.reads_table, range(len(items)))
