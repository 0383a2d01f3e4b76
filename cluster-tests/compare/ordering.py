"""ORDER BY, LIMIT and OFFSET. Rows are cut off only where that cannot part rows that tie and yet differ."""

from collections.abc import Sequence
from dataclasses import dataclass
from random import Random

from aggregates import directed
from expressions import term
from items import Item, Wanted
from marks import bindable, optional
from scope import Scope
from statement import Tolerance

COUNTS = [0, 1, 1, 2, 2, 3, 3, 5, 5, 10, 10, 100]


@dataclass(frozen=True)
class Ordering:
    sql: str
    items: Sequence[Item]
    """The outputs, changed as far as this order needs."""
    sorted_by: Sequence[int] = ()


def count(rng: Random, number: int) -> str:
    if rng.random() < 0.9:
        return bindable("int8", str(number))
    return rng.choice([f"({number} + 1)", f"(SELECT {number})", f"{number}.4", f"'{number}'"])


def limit(rng: Random, single: bool = False) -> str:
    rows, skipped = count(rng, rng.choice(COUNTS)), count(rng, rng.choice([0, 1, 1, 2, 3, 7]))
    if single:
        return rng.choice([" LIMIT 1", " LIMIT 1", f" LIMIT 1 OFFSET {skipped}", " FETCH FIRST ROW ONLY"])
    forms = [f" LIMIT {rows}", f" LIMIT {rows} OFFSET {skipped}"] * 4
    forms += [f" OFFSET {skipped}", f" OFFSET {skipped} LIMIT {rows}", f" LIMIT ALL OFFSET {skipped}"]
    forms += [f" OFFSET {skipped} ROWS FETCH NEXT {rows} ROWS ONLY", " LIMIT NULL"]
    return optional(rng.choice(forms))


def output(rng: Random, at: int, names: Sequence[str]) -> str:
    """An output by its position or its name, which hides an input of the same name."""
    return names[at] if names and rng.random() < 0.6 else str(at + 1)


def inputs(scope: Scope | None, names: Sequence[str], chance: float) -> list[str]:
    """A term that is not an output, or none."""
    if not scope or scope.rng.random() >= chance:
        return []
    column = scope.local().column()
    if names and column.short and column.short not in names and scope.rng.random() < 0.4:
        return [column.short]
    return [term(scope).sql]


def ordering(
    rng: Random, items: Sequence[Item], names: Sequence[str], wanted: Wanted, scope: Scope | None, first: str = ""
) -> Ordering:
    """`scope` has the inputs, if they may be sorted by. `first` is the term of a DISTINCT ON."""
    exact = [at for at, item in enumerate(items) if not isinstance(item.freedom, Tolerance)]
    comparable = [at for at in exact if items[at].kind != "json"]
    some = rng.sample(comparable, min(len(comparable), rng.choice([1, 1, 2])))
    roll = rng.random()
    if not (wanted.single or wanted.sorted or first):
        if roll < 0.5 or not some:
            return Ordering("", items)
        if roll < 0.65 or not (len(exact) == len(items) or (scope and scope.key)):
            terms = [output(rng, at, names) for at in some] + inputs(scope, names, 0.3)
            ties = optional(f" FETCH FIRST {count(rng, rng.choice(COUNTS))} ROWS WITH TIES")
            return Ordering(f" ORDER BY {directed(rng, terms)}{ties * rng.randrange(2)}", items, some)
    terms = [first] * bool(first) + inputs(scope, names, 0.3)
    if scope and scope.key and (len(exact) < len(items) or rng.random() < 0.6):
        terms += [output(rng, at, names) for at in some[: rng.randrange(2)]] + [column.sql for column in scope.key]
    else:
        items = [item.picked(wanted.outermost) for item in items]
        terms += [output(rng, at, names) for at in rng.sample(exact, len(exact))]
    cut = limit(rng, wanted.single) if wanted.single or rng.random() < 0.65 else ""
    return Ordering(f" ORDER BY {directed(rng, terms)}{cut}", items, exact)
