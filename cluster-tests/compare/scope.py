"""The names that an expression can use at one place in a statement, by PostgreSQL's rules of resolution."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from random import Random
from typing import Protocol

from items import Item, Query, Wanted
from kinds import PLAIN, Type
from schema import Table

# Aliases come from these, so that they collide with the names of columns and tables, and with each other.
TABLE_ALIASES = ["x", "x", "y", "y", "z", "s", "q", "t0", "t1", "a", "b", "id"]
COLUMN_ALIASES = ["id", "a", "b", "c", "d", "p", "q", "r", "x", "t0", "total", '"My Name"']
EVALUATIONS_MAX = 500
"""A place that is evaluated for more rows than this gets no subquery, which keeps every statement quick."""


@dataclass(frozen=True)
class Reference:
    """A column; or a grouping expression, aggregate or window call, which has no alias and which no subquery sees."""

    sql: str
    type: Type
    alias: str = ""
    short: str = ""
    """Its name alone, if that means this column."""
    stored: bool = False
    local: bool = True

    @property
    def kind(self) -> str:
        return self.type.kind

    @property
    def item(self) -> Item:
        return Item(self.sql, self.kind, uniform=self.stored and bool(self.type.size))


def computed(item: Item) -> Reference:
    return Reference(item.sql, PLAIN[item.kind])


class Subqueries(Protocol):
    def query(self, outer: "Scope", wanted: Wanted) -> Query: ...

    def scalar(self, outer: "Scope", kind: str) -> str: ...

    def test(self, outer: "Scope") -> str: ...

    def derived(self, outer: "Scope") -> Table: ...


@dataclass(frozen=True)
class Scope:
    rng: Random
    subqueries: Subqueries
    relations: Sequence[Table]
    """The tables, views and WITH queries that FROM can name."""
    nesting: int
    """The levels of subqueries that may yet be added."""
    evaluations: int = 1
    columns: Sequence[Reference] = ()
    key: Sequence[Reference] = ()
    """Columns that tell all the rows of this level apart, if any are known to."""
    whole_rows: Sequence[str] = ()
    """The aliases of this level that may be used as values."""
    column_names: frozenset[str] = field(default_factory=frozenset)
    """Of all levels."""

    @cached_property
    def kinds(self) -> set[str]:
        return {column.kind for column in self.columns}

    @property
    def may_nest(self) -> bool:
        return self.nesting > 0 and self.evaluations <= EVALUATIONS_MAX

    def deeper(self) -> "Scope":
        return replace(self, nesting=self.nesting - 1)

    def flat(self) -> "Scope":
        return replace(self, nesting=0)

    def local(self) -> "Scope":
        """Without the columns of outer queries, which would make an aggregate belong to one of those."""
        return replace(self, columns=[column for column in self.columns if column.local])

    def outer(self) -> "Scope":
        return replace(self, columns=[column for column in self.columns if not column.local])

    def enter(self, tables: dict[str, Table], rows: int | None = None) -> "Scope":
        """The scope of a query inside this one, whose FROM has these tables by their aliases."""
        uses = Counter(column.name for table in tables.values() for column in table.columns)
        own = {
            (alias, column): Reference(
                f"{alias}.{column.name}", column.type, alias, column.name * (uses[column.name] == 1), table.stored
            )
            for alias, table in tables.items()
            for column in table.columns
        }
        inherited = [
            replace(column, local=False, short="" if column.short in uses else column.short)
            for column in self.columns
            if column.alias and column.alias not in tables
        ]
        key = []
        if all(table.key for table in tables.values()):
            key = [own[alias, column] for alias, table in tables.items() for column in table.key]
        if rows is None:
            rows = max((table.rows for table in tables.values()), default=1)
        return replace(
            self,
            evaluations=self.evaluations * rows,
            columns=[*own.values(), *inherited],
            key=key,
            # The alias of a function with one column stands for that column, and not for a row.
            whole_rows=[alias for alias, table in tables.items() if len(table.columns) > 1 or table.reads_table],
            column_names=self.column_names.union(uses),
        )

    def spell(self, column: Reference) -> str:
        return column.short if column.short and self.rng.random() < 0.4 else column.sql

    def column(self) -> Reference:
        """A column whose values can be compared, more often of this level. Failing that, a constant."""
        columns = [column for column in self.columns if column.kind != "json"]
        local = [column for column in columns if column.local]
        if local and self.rng.random() < 0.7:
            return self.rng.choice(local)
        return self.rng.choice(columns) if columns else Reference("abs(2)", PLAIN["int4"])

    def kind(self) -> str:
        """A kind whose values can be compared, often that of a column."""
        if self.rng.random() < 0.55:
            return self.column().kind
        return self.rng.choice([*(kind for kind in PLAIN if kind != "json"), *["text", "numeric", "int4", "bool"] * 4])
