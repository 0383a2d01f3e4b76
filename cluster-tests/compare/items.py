"""The items of a select list, and the queries that are made of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from kinds import PLAIN, SETTLED
from schema import Column, Table
from statement import Freedom, Statement, Tolerance


@dataclass(frozen=True)
class Item:
    sql: str
    kind: str
    freedom: Freedom = None
    """Only an item of the outermost query may have any."""
    uniform: bool = False
    """Its equal values print alike whatever its kind, as in a stored NUMERIC(5,2)."""

    @property
    def ambiguous(self) -> bool:
        return self.kind in SETTLED and not self.uniform

    def settled(self) -> "Item":
        """An item that is the same for all equal values of this one."""
        if not self.ambiguous:
            return self
        return Item(SETTLED[self.kind].replace("$", self.sql), self.kind, uniform=True)

    def picked(self, outermost: bool) -> "Item":
        """An item for a place where a server may pick any of several equal values."""
        assert not isinstance(self.freedom, Tolerance), "inexact values cannot be compared"
        if self.kind == "json":
            return Item(f"CAST({self.sql} AS TEXT)", "text")
        if outermost and self.ambiguous:
            return replace(self, freedom="any equal value")
        return self.settled()


@dataclass(frozen=True)
class Wanted:
    """What the place of a query asks of it."""

    kinds: Sequence[str] = ()
    """Of its columns, which may be any if this is empty."""
    outermost: bool = False
    single: bool = False
    """It gives one row at most."""
    sorted: bool = False
    """Its rows come in a determined order."""
    settled: bool = False
    """Its columns can be compared, and their equal values print alike."""


@dataclass(frozen=True)
class Query:
    sql: str
    topic: str
    items: Sequence[Item]
    names: Sequence[str]
    """Empty unless every column has a name of its own."""
    rows: int
    reads_table: bool
    sorted_by: Sequence[int] = ()

    def table(self, name: str) -> Table:
        assert not any(item.freedom for item in self.items), "only the outermost query may have freedoms"
        columns = [Column(column, PLAIN[item.kind]) for column, item in zip(self.names, self.items, strict=True)]
        return Table(name, columns, stored=False, rows=self.rows, reads_table=self.reads_table)

    def statement(self) -> Statement:
        return Statement(
            self.sql,
            self.topic,
            effect="read",
            reads_table=self.reads_table,
            freedoms=[item.freedom for item in self.items],
            sorted_by=self.sorted_by,
        )
