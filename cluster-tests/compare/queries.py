"""Queries whose results SQL determines, for any place that can hold one."""

from random import Random

from compounds import kept_order, recursion, set_operation, with_clause
from expressions import COMPARISONS, expression
from items import Query, Wanted
from kinds import ARRAYS, PLAIN, family
from marks import frozen, marked
from schema import Table
from scope import Scope
from selects import select
from statement import Statement


class Queries:
    def __init__(self, rng: Random, tables: list[Table], views: list[Table]) -> None:
        self.rng, self.tables, self.views = rng, tables, views

    def root(self, nesting: int) -> Scope:
        return Scope(self.rng, self, self.tables * 2 + self.views, nesting)

    def any(self, nesting: int | None = None) -> Statement:
        root = self.root(self.rng.choice([0, 1, 1, 1, 2, 2, 3]) if nesting is None else nesting)
        return self.query(root, Wanted(outermost=True)).statement()

    def view(self, name: str) -> Table:
        wanted = Wanted(sorted=self.rng.random() < 0.5)
        query = self.query(self.root(1), wanted)
        view = query.table(name)
        view.view_query, view.sorted_view = frozen(query.sql), wanted.sorted
        return view

    def query(self, outer: Scope, wanted: Wanted) -> Query:
        rng, roll = self.rng, self.rng.random()
        if outer.may_nest:
            if roll < 0.1 and "json" not in wanted.kinds:
                return set_operation(outer, wanted)
            if roll < 0.18:
                return with_clause(outer, wanted)
            if roll < 0.2 and all(table.name != "walk" for table in outer.relations):
                return recursion(outer, wanted)
            if roll < 0.3 and not (wanted.kinds or wanted.settled):
                return kept_order(outer, wanted)
        fitting = [table for table in outer.relations if any(c.type.kind in wanted.kinds for c in table.columns)]
        return select(outer, wanted, rng.choice(fitting) if fitting and rng.random() < 0.8 else None)

    def bracketed(self, outer: Scope, wanted: Wanted) -> str:
        return f"({marked('query', self.query(outer.deeper(), wanted).sql)})"

    def derived(self, outer: Scope) -> Table:
        query = self.query(outer.deeper(), Wanted())
        return query.table(f"({marked('query', query.sql)})")

    def scalar(self, outer: Scope, kind: str) -> str:
        if kind in ARRAYS and self.rng.random() < 0.7:
            return f"CAST(ARRAY{self.bracketed(outer, Wanted([kind[1:]], sorted=True))} AS {PLAIN[kind].sql})"
        return self.bracketed(outer, Wanted([kind], single=True))

    def test(self, outer: Scope) -> str:
        rng, negated, roll = self.rng, self.rng.choice(["", "NOT "]), self.rng.random()
        if roll < 0.3:
            return f"{negated}EXISTS {self.bracketed(outer, Wanted(['int4']))}"
        columns = [outer.column() for _ in range(rng.choice([1, 1, 1, 2]))]
        kinds = [rng.choice(family(column.kind)) if rng.random() < 0.25 else column.kind for column in columns]
        fields = [outer.spell(c) if rng.random() < 0.8 else expression(outer.flat(), c.kind, 1) for c in columns]
        left = fields[0] if len(fields) == 1 else f"({', '.join(fields)})"
        if roll < 0.65:
            return f"{left} {negated}IN {self.bracketed(outer, Wanted(kinds))}"
        quantifier = rng.choice(["ANY ", "ALL "]) * (roll < 0.82)
        subquery = self.bracketed(outer, Wanted(kinds, single=not quantifier))
        return f"{left} {rng.choice(COMPARISONS)} {quantifier}{subquery}"
