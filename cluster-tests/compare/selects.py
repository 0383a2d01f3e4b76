"""One SELECT, with all of its clauses."""

from collections.abc import Sequence
from dataclasses import replace
from random import Random

import set_functions
from aggregates import aggregate
from expressions import expression, term
from grouping import Grouping, grouping
from items import Item, Query, Wanted
from marks import frozen, marked
from ordering import Ordering, ordering
from schema import Table
from scope import COLUMN_ALIASES, Scope, computed
from sources import Source, source, where
from windows import Windows


def any_item(scope: Scope, depth: int) -> Item:
    rng = scope.rng
    if scope.columns and rng.random() < 0.35:
        column = rng.choice(scope.columns)
        return replace(column.item, sql=scope.spell(column))
    kind = "json" if rng.random() < 0.03 else scope.kind()
    return Item(expression(scope, kind, rng.randint(1, depth)), kind)


def output_names(rng: Random, count: int, wanted: Wanted) -> list[str]:
    return [] if wanted.outermost and rng.random() < 0.45 else rng.sample(COLUMN_ALIASES, count)


def select_list(rng: Random, items: Sequence[Item], names: Sequence[str]) -> str:
    """Without names, each item has the one that the server gives it, or an alias that another may share."""
    aliases = names or [rng.choice(COLUMN_ALIASES[:3]) * (rng.random() < 0.2) for _ in items]
    return ", ".join(
        marked("item", item.sql, item.kind) + f" AS {alias}" * bool(alias)
        for item, alias in zip(items, aliases, strict=True)
    )


def outputs(rows: Scope, groups: Grouping | None, windows: Windows | None, wanted: Wanted, exact: bool) -> list[Item]:
    """The items of a select list. `rows` is the scope before grouping."""
    rng, scope = rows.rng, groups.scope if groups else rows
    made = []
    if groups:
        made += [key.picked(wanted.outermost) for key in groups.keys if rng.random() < 0.85] + [*groups.aggregates]
        if wanted.outermost:
            made.append(aggregate(rows, exact))
    if windows:
        made += [windows.call(exact) for _ in range(rng.randint(1, 2))]
        if not made[-1].freedom:
            scope = replace(scope, columns=[*scope.columns, computed(Item(frozen(made[-1].sql), made[-1].kind))])
    if wanted.kinds:
        fitting = [[item for item in made if item.kind == kind] for kind in wanted.kinds]
        return [
            rng.choice(options) if options else Item(expression(scope, kind, rng.choice([0, 0, 1])), kind)
            for kind, options in zip(wanted.kinds, fitting, strict=True)
        ]
    more = rng.randrange(2) if made else rng.randint(1, 3)
    items = made + [any_item(scope, 3 if wanted.outermost and not made else 1) for _ in range(more)]
    if not groups and scope.columns and rng.random() < (0.8 if windows or not wanted.outermost else 0.2):
        items.insert(0, scope.columns[0].item)
    return items


def star(from_: Source, wanted: Wanted) -> Query:
    """All the columns of one entry of FROM, or of each of them."""
    rng, scope = from_.scope.rng, from_.scope
    alias = rng.choice(list(from_.tables))
    everything = wanted.outermost and all(column.alias for column in scope.columns) and rng.random() < 0.5
    items = [column.item for column in scope.columns if column.local and (everything or column.alias == alias)]
    names = [] if everything else [column.name for column in from_.tables[alias].columns]
    order = ordering(rng, items, names, wanted, scope)
    listed = "*" if everything or (len(from_.tables) == 1 and rng.random() < 0.7) else f"{alias}.*"
    if any(item.sql != changed.sql for item, changed in zip(items, order.items, strict=True)):
        listed = select_list(rng, order.items, names)
    sql = f"SELECT {listed} FROM {from_.sql}{where(scope)}{order.sql}"
    return Query(sql, "SELECT *", order.items, names, from_.rows, from_.reads_table, order.sorted_by)


def without_from(outer: Scope, wanted: Wanted) -> Query:
    scope = outer.enter({})
    items = outputs(scope, None, None, wanted, exact=True)
    if wanted.settled:
        items = [item.picked(outermost=False) for item in items]
    names = output_names(scope.rng, len(items), wanted)
    return Query(f"SELECT {select_list(scope.rng, items, names)}{where(scope, 0.1)}", "no FROM", items, names, 1, False)


def select(outer: Scope, wanted: Wanted, first: Table | None = None) -> Query:
    """`first` is the table that FROM must start with."""
    rng = outer.rng
    if not first and rng.random() < 0.05:
        return without_from(outer, wanted)
    from_ = source(outer, first, None if wanted.outermost or rng.random() < 0.4 else 0)
    if not (wanted.kinds or wanted.settled) and rng.random() < 0.1:
        return star(from_, wanted)
    groups, one_row = None, False
    if rng.random() < (0.5 if wanted.single else 0.27):
        key_count = rng.choice([0, 0, 0, 1] if wanted.single else [0, 1, 1, 1, 2, 2, 3])
        groups, one_row = grouping(from_.scope, wanted, key_count), key_count == 0
    scope = groups.scope if groups else from_.scope
    windows = Windows(scope) if rng.random() < (0.08 if groups or wanted.kinds else 0.22) else None
    roll = 1 if one_row else rng.random()
    distinct, on, expands = roll < 0.08, term(scope).sql * (0.08 <= roll < 0.13), 0.13 <= roll < 0.19
    items = outputs(from_.scope, groups, windows, wanted, distinct or bool(on) or not wanted.outermost)
    if expands and not wanted.kinds:
        items += [set_functions.in_select(scope) for _ in range(rng.choice([1, 1, 2]))]
    if distinct or wanted.settled:
        items = [item.picked(wanted.outermost) for item in items]
    names = output_names(rng, len(items), wanted)
    if one_row and not wanted.outermost:
        order = Ordering("", items)
    else:
        order = ordering(rng, items, names, wanted, None if distinct or expands else scope, on)
    if one_row:
        # PostgreSQL 15 applies WITH TIES to its own search for a minimum or a maximum, and then fails.
        order = replace(order, sql=order.sql.replace("ROWS WITH TIES", "ROWS ONLY"))
    sql = f"SELECT {'DISTINCT ' * distinct}{f'DISTINCT ON ({on}) ' * bool(on)}{select_list(rng, order.items, names)}"
    # PostgreSQL 15 does not sort by a key whose value WHERE has fixed, though some grouping sets make it NULL.
    condition = where(from_.scope, 0.45, opaque=bool(groups and groups.sets))
    sql += f" FROM {from_.sql}{condition}{groups.clauses(rng, order.items, names) if groups else ''}"
    sql += f"{windows.clause() if windows else ''}{order.sql}"
    topic = "window" if windows else "aggregate" if groups else "join" if len(from_.tables) > 1 else "SELECT"
    rows = 1 if one_row else from_.rows * (set_functions.ROWS if expands or (groups and groups.sets) else 1)
    return Query(sql, topic, order.items, names, rows, from_.reads_table, order.sorted_by)
