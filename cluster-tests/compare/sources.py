"""FROM and WHERE clauses."""

from dataclasses import dataclass, replace

import set_functions
from expressions import COMPARISONS, expression, matching_pair, predicate
from kinds import INTEGERS, PLAIN
from marks import optional
from schema import Column, Table
from scope import COLUMN_ALIASES, TABLE_ALIASES, Reference, Scope

JOINS = ["JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"]
JOINED_ROWS_MAX = 400
"""No table is joined to a source that is expected to give more rows than this, counting each of its evaluations."""


@dataclass(frozen=True)
class Source:
    sql: str
    scope: Scope
    tables: dict[str, Table]
    rows: int

    @property
    def reads_table(self) -> bool:
        return any(table.reads_table for table in self.tables.values())


@dataclass(frozen=True)
class Entry:
    """One item of FROM."""

    sql: str
    table: Table
    lateral: bool = False


def values_list(outer: Scope) -> Table:
    rng = outer.rng
    kinds = ["int4", *(outer.kind() for _ in range(rng.randrange(3)))]
    rows = [
        ", ".join(expression(outer, kind, rng.choice([0, 0, 1])) for kind in kinds) for _ in range(rng.randint(1, 4))
    ]
    columns = [Column(f"column{at + 1}", PLAIN[kind]) for at, kind in enumerate(kinds)]
    return Table(f"(VALUES ({'), ('.join(rows)}))", columns, stored=False, reads_table=False, rows=len(rows))


def aliased(outer: Scope, table: Table, alias: str) -> Entry:
    """An entry that at times renames the first few columns of the table."""
    rng = outer.rng
    if rng.random() < 0.9:
        return Entry(table.name if table.name == alias else f"{table.name} {'AS ' * rng.randrange(2)}{alias}", table)
    count = rng.randint(1, min(3, len(table.columns)))
    kept = {column.name for column in table.columns[count:]}
    names = rng.sample([name for name in COLUMN_ALIASES if name not in kept], count)
    renamed = {column: replace(column, name=name) for column, name in zip(table.columns, names, strict=False)}
    columns, key = ([renamed.get(column, column) for column in group] for group in (table.columns, table.key))
    return Entry(f"{table.name} {alias}({', '.join(names)})", replace(table, columns=columns, key=key))


def entry(outer: Scope, left: Scope | None, alias: str) -> Entry:
    """`left` has the entries before this one, which only a lateral entry can see."""
    rng, roll = outer.rng, outer.rng.random()
    if roll < (0.14 if left else 0.04):
        table, columns = set_functions.in_from((left or outer).flat() if rng.random() < 0.9 else left or outer)
        return Entry(f"{'LATERAL ' * rng.randrange(2)}{table.name} {alias}{columns}", table, lateral=True)
    if left and left.may_nest and roll < 0.32:
        table = left.subqueries.derived(left) if roll < 0.3 else values_list(left)
        inner = aliased(outer, table, alias)
        return Entry(f"LATERAL {inner.sql}", inner.table, lateral=True)
    if outer.may_nest and roll > 0.8:
        return aliased(outer, outer.subqueries.derived(outer), alias)
    return aliased(outer, values_list(outer) if roll > 0.96 else rng.choice(outer.relations), alias)


def source(outer: Scope, first: Table | None = None, joins: int | None = None) -> Source:
    rng = outer.rng
    if joins is None:
        joins = rng.choices([0, 1, 2], [12, 7, 1.5])[0]
    aliases = list(dict.fromkeys(rng.sample(TABLE_ALIASES, joins + 1)))
    # These aliases hide those of outer queries, even in the entries that come before them.
    outer = replace(outer, columns=[c for c in outer.columns if c.alias and c.alias not in aliases], whole_rows=())
    head = aliased(outer, first, aliases[0]) if first else entry(outer, None, aliases[0])
    tables = {aliases[0]: head.table}
    result = Source(head.sql, outer.enter(tables), tables, head.table.rows)
    for alias in aliases[1:]:
        if result.scope.evaluations <= JOINED_ROWS_MAX:
            result = join(outer, result, alias, last=alias == aliases[-1])
    return result


def join(outer: Scope, left: Source, alias: str, last: bool) -> Source:
    rng, roll = outer.rng, outer.rng.random()
    right = entry(outer, left.scope, alias)
    tables = left.tables | {alias: right.table}
    product = left.rows * right.table.rows
    scope = outer.enter(tables, product)
    own = [column for column in scope.columns if column.local]
    pair = matching_pair(
        replace(scope, columns=[column for column in own if column.alias != alias]),
        replace(scope, columns=[column for column in own if column.alias == alias]),
    )
    kind = rng.choice(JOINS[:4] if right.lateral else JOINS)
    if not pair or roll < (0.7 if right.lateral else 0.07):
        # A comma binds less tightly than JOIN, so it would hide the entries before it from a later ON.
        forms = [" CROSS JOIN $", " LEFT JOIN $ ON true", *[", $"] * last]
        return Source(left.sql + rng.choice(forms).replace("$", right.sql), scope, tables, product)
    rows = min(product, 2 * max(left.rows, right.table.rows))
    if roll < 0.2 and last and len(tables) == 2 and (merged := using(outer, tables, kind, rows)):
        return Source(f"{left.sql} {merged[0].replace('$', right.sql)}", merged[1], tables, rows)
    operator = "="
    if kind != "FULL JOIN" and roll > 0.88:
        operator, rows = rng.choice([*COMPARISONS, "IS NOT DISTINCT FROM"]), product
    condition = f"{pair[0]} {operator} {pair[1]}"
    if rng.random() < 0.3:
        # PostgreSQL plans a full join only on an equality.
        word = "AND" if kind == "FULL JOIN" else rng.choice(["AND", "AND", "OR"])
        condition += optional(f" {word} {predicate(scope.flat() if kind == 'FULL JOIN' else scope, 0)}")
    return Source(f"{left.sql} {kind} {right.sql} ON {condition}", outer.enter(tables, rows), tables, rows)


def using(outer: Scope, tables: dict[str, Table], kind: str, rows: int) -> tuple[str, Scope] | None:
    """A join of two tables on an integer column of the same name, with `$` for the second, and its scope."""
    left, right = ({column.name: column.type.kind for column in table.columns} for table in tables.values())
    shared = [name for name in left if name in right]
    integers = [name for name in shared if left[name] in INTEGERS and right[name] in INTEGERS]
    if not integers:
        return None
    name, scope = integers[0], outer.enter(tables, rows)
    # The merged column has no qualified name, so ORDER BY would take it for an output of the same name.
    merged = Reference(f"coalesce({name})", PLAIN[max(left[name], right[name])], short=name)
    scope = replace(scope, columns=[*scope.columns, merged])
    return (f"NATURAL {kind} $" if shared == [name] else f"{kind} $ USING ({name})"), scope


def where(scope: Scope, chance: float = 0.5, opaque: bool = False) -> str:
    """A WHERE clause or nothing. That of a subquery is often correlated. No planner infers from an `opaque` one."""
    rng, conditions = scope.rng, []
    if rng.random() < 0.7 and (pair := matching_pair(scope.local(), scope.outer())):
        conditions.append(f"{pair[0]} {rng.choice(COMPARISONS) if rng.random() < 0.3 else '='} {pair[1]}")
        chance /= 2
    if rng.random() < chance:
        conditions.append(predicate(scope, rng.randrange(3)))
    if not conditions:
        return ""
    if opaque:
        conditions = [f"coalesce({condition})" for condition in conditions]
    return optional(f" WHERE {conditions[0]}" + "".join(optional(f" AND {more}") for more in conditions[1:]))
