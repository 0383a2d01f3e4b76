"""Makes a wrong query shorter, in steps that leave its answer determined."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from kinds import PLAIN
from marks import frozen, parts
from statement import Statement

ATTEMPTS = 150


def simpler(statement: Statement) -> Iterator[Statement]:
    """The statements that are one step away, those that drop the most first."""
    if statement.values_as != "literals":
        yield replace(statement, values_as="literals")
    sql, found = statement.sql, parts(statement.sql)
    texts = []
    for part in found:
        before, after = sql[: part.start], sql[part.end :]
        if part.role == "query":
            alone = sql[sql.index("\x05", part.start) + 1 : part.end - 1]
            yield replace(statement, sql=alone, freedoms=(), sorted_by=())
        elif part.role == "optional":
            texts.append(before + after)
        else:
            stand_in = "true" if part.kind == "condition" else f"NULL::{PLAIN[part.kind].sql}"
            if len(frozen(sql[part.start : part.end])) > len(stand_in):
                texts.append(before + stand_in + after)
        if part.role == "expression":
            inside = [other for other in found if part.start < other.start < part.end and other[:2] == part[:2]]
            texts += [before + sql[other.start : other.end] + after for other in inside]
    yield from (replace(statement, sql=text) for text in sorted(texts, key=len))


def shrink(statement: Statement, is_wrong: Callable[[Statement], bool]) -> Statement:
    tried: set[str] = set()
    while True:
        for candidate in simpler(statement):
            if len(tried) >= ATTEMPTS:
                return statement
            if (text := str(candidate)) not in tried:
                tried.add(text)
                if is_wrong(candidate):
                    statement = candidate
                    break
        else:
            return statement
