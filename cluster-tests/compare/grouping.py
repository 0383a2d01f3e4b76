"""GROUP BY, grouping sets and HAVING."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from random import Random

from aggregates import aggregate
from expressions import predicate, term
from items import Item, Wanted
from marks import frozen, optional
from scope import Reference, Scope, computed


@dataclass(frozen=True)
class Grouping:
    keys: Sequence[Item]
    sets: str
    """What follows GROUP BY, if that is more than a list of the keys."""
    having: str
    aggregates: Sequence[Item]
    """Exact ones, which the scope also has."""
    scope: Scope
    """What the select list can use."""

    def clauses(self, rng: Random, items: Sequence[Item], names: Sequence[str]) -> str:
        """GROUP BY and HAVING. A key may go by its position, or by a name that no input has."""
        outputs = [item.sql for item in items]

        def spelled(key: Item) -> str:
            if key.sql not in outputs or rng.random() < 0.6:
                return key.sql
            at = outputs.index(key.sql)
            return names[at] if names and names[at] not in self.scope.column_names else str(at + 1)

        listed = self.sets or ", ".join(map(spelled, self.keys))
        if not listed and not any(item.sql in outputs for item in self.aggregates):
            listed = "()"
        return f" GROUP BY {listed}" * bool(listed) + self.having


def grouping_sets(rng: Random, keys: list[str]) -> str:
    listed = ", ".join(keys)
    subsets = [rng.sample(keys, rng.randint(0, len(keys))) for _ in range(rng.randint(1, 3))]
    subsets += [[key] for key in keys if not any(key in subset for subset in subsets)]
    sets = ", ".join(f"({', '.join(subset)})" for subset in subsets)
    forms = [f"ROLLUP ({listed})", f"CUBE ({listed})", f"GROUPING SETS ({sets})"] * 2
    forms += [f"GROUPING SETS (ROLLUP ({listed}), ())", f"ROLLUP (({listed}))"]
    if len(keys) > 1:
        rest = ", ".join(keys[1:])
        forms += [f"{keys[0]}, ROLLUP ({rest})", f"DISTINCT ROLLUP ({listed}), CUBE ({rest})"]
    return rng.choice(forms)


def operand(key: Item) -> Reference:
    """A key for other expressions to use. PostgreSQL would merge its OR with one around it, and then not know it."""
    return computed(Item(f"coalesce({key.sql})", "bool") if key.kind == "bool" else key.settled())


def grouping(scope: Scope, wanted: Wanted, key_count: int) -> Grouping:
    rng = scope.rng
    columns = {column.sql: column for column in scope.columns if column.local and column.alias}
    keys = list({key.sql: key for key in (term(scope) for _ in range(key_count))}.values())
    # PostgreSQL 15 may fail to null a constant key of a grouping set, or an expression inside another one.
    plain = [key for key in keys if key.sql in columns]
    # It also confuses two columns of a subquery that are copies of one, and those are of one kind.
    plain = list({key.sql if columns[key.sql].stored else key.kind: key for key in plain}.values())
    sets = ""
    if plain and rng.random() < 0.35:
        keys, sets = plain, grouping_sets(rng, [key.sql for key in plain])
    aggregates = [aggregate(scope, kind=kind) for kind in wanted.kinds or [""] * rng.randint(1, 2)]
    if sets:
        some = rng.sample(keys, rng.randint(1, len(keys)))
        aggregates.append(Item(f"grouping({', '.join(key.sql for key in some)})", "int4"))
    elif columns and rng.random() < 0.05:
        # An aggregate of this query's rows, though it stands in a subquery.
        aggregates.append(Item(f"(SELECT count({rng.choice(list(columns))}))", "int8"))
    visible = [columns[key.sql] if key.sql in columns and not key.ambiguous else operand(key) for key in keys]
    visible += [computed(replace(item, sql=frozen(item.sql))) for item in aggregates]
    grouped = replace(
        scope,
        columns=[*visible, *scope.outer().columns],
        key=[] if sets else [computed(key) for key in keys],
        whole_rows=(),
    )
    having = optional(f" HAVING {predicate(grouped, 1)}") if rng.random() < 0.2 else ""
    if sets:
        # PostgreSQL 15 does not sort by a bare key that a join or a subquery has fixed, though some sets make it NULL.
        keys = [replace(key, sql=f"coalesce({key.sql})") for key in keys]
    return Grouping(keys, sets, having, aggregates, grouped)
