"""Finds the difference between two outcomes of a statement."""

import re
from collections import defaultdict
from collections.abc import Sequence
from decimal import Context, Decimal
from itertools import zip_longest
from typing import NamedTuple

from server import Outcome, Row
from statement import Statement, Tolerance
from values import OIDS

TYPE_NAMES = {oid: kind for kind, oid in OIDS.items()} | {1043: "varchar"}
NUMBER = re.compile(r"-?\d+(\.\d+)?(e[+-]?\d+)?")
WIDE = Context(prec=1000)


class Difference(NamedTuple):
    kind: str
    windrow: str
    postgres: str


def is_refusal(outcome: Outcome) -> bool:
    return outcome.sqlstate == "0A000" or outcome.sqlstate.startswith("54")


def gist(message: str) -> str:
    """A message without its names and numbers, so that like ones are counted together."""
    return re.sub(r"\"[^\"]*\"|'[^']*'|\b\w\.\w+|\b[a-z]?\d+\b", "_", message.partition("\n")[0])[:90]


def canonical(cell: str | None, oid: int, picks_among_equals: bool) -> str | None:
    if cell is None:
        return None
    if oid == OIDS["numeric"] and NUMBER.fullmatch(cell):
        return f"{Decimal(cell).normalize(WIDE):f}"
    if picks_among_equals and oid in (OIDS["float4"], OIDS["float8"]) and cell == "-0":
        return "0"
    return cell.rstrip(" ") if picks_among_equals and oid == OIDS["bpchar"] else cell


def close(a: str | None, b: str | None, tolerance: Tolerance | None) -> bool:
    if a == b or not (tolerance and a and b and NUMBER.fullmatch(a) and NUMBER.fullmatch(b)):
        return a == b
    x, y = Decimal(a), Decimal(b)
    return abs(x - y) <= max(Decimal(tolerance.absolute), Decimal(tolerance.relative) * max(abs(x), abs(y)))


def unmatched(
    ours: list[Row], theirs: list[Row], tolerances: Sequence[Tolerance | None]
) -> tuple[list[Row], list[Row]]:
    """The rows of each multiset that have no partner in the other."""

    def exact_part(row: Row) -> Row:
        return tuple(cell for cell, tolerance in zip_longest(row, tolerances) if not tolerance)

    waiting: defaultdict[Row, list[Row]] = defaultdict(list)
    for row in sorted(theirs, key=str):
        waiting[exact_part(row)].append(row)
    extra = []
    for row in sorted(ours, key=str):
        candidates = waiting[exact_part(row)]
        partner = next((other for other in candidates if all(map(close, row, other, tolerances))), None)
        if partner is None:
            extra.append(row)
        else:
            candidates.remove(partner)
    return extra, [row for rows in waiting.values() for row in rows]


def summary(outcome: Outcome) -> str:
    return f"{outcome.sqlstate} {outcome.message[:300]}" if outcome.sqlstate else f"{outcome.tag} {outcome.rows[:3]}"


def difference(statement: Statement, ours: Outcome, theirs: Outcome) -> Difference | None:
    if ours.sqlstate != theirs.sqlstate:
        kind = (
            f"{ours.sqlstate or 'success'} for {theirs.sqlstate or 'success'}: {gist(ours.message or theirs.message)}"
        )
        return Difference(kind, summary(ours), summary(theirs))
    if ours.types != theirs.types:
        a, b = ([TYPE_NAMES.get(oid, str(oid)) for oid in outcome.types] for outcome in (ours, theirs))
        return Difference(next(f"type {x} for {y}" for x, y in zip_longest(a, b) if x != y), str(a), str(b))
    loose = statement.picks_among_equals
    mine, yours = (
        [tuple(canonical(cell, oid, loose) for cell, oid in zip(row, ours.types, strict=True)) for row in outcome.rows]
        for outcome in (ours, theirs)
    )
    extra, missing = unmatched(mine, yours, statement.tolerances)
    if extra or missing:
        sides = (
            f"{len(rows)} rows, {len(own)} only here: {own[:4]}" for rows, own in ((mine, extra), (yours, missing))
        )
        return Difference(f"rows of {statement.topic}", *sides)
    if statement.ordered and mine != yours:
        at = next(index for index, row in enumerate(mine) if row != yours[index])
        return Difference(
            f"order of {statement.topic}", *(f"from row {at + 1}: {rows[at : at + 3]}" for rows in (mine, yours))
        )
    if ours.names != theirs.names:
        name = next(y for x, y in zip(ours.names, theirs.names, strict=True) if x != y)
        return Difference(f"name of column {name}", str(ours.names), str(theirs.names))
    if ours.tag != theirs.tag:
        return Difference(f"tag of {statement.topic}", ours.tag, theirs.tag)
    if ours.transaction != theirs.transaction:
        return Difference(f"transaction state after {statement.topic}", ours.transaction, theirs.transaction)
    return None
