"""Counts outcomes, and prints the wrong ones by their kind."""

import re
import sys
from collections import Counter, defaultdict

from judge import Difference, gist
from rounds import Round
from server import Outcome
from statement import Statement

SHOWN_MAX = 1200
UNTELLING = {"cast", "coalesce", "greatest", "least", "numeric", "char", "row", "x", "y", "z", "s", "q", "a", "b", "id"}


def heading(statement: Statement, found: Difference) -> str:
    """Wrong rows are told apart by the functions that the statement calls, if those are few."""
    if found.kind not in ("rows", "binary rows", "order"):
        return found.kind
    calls = set(re.findall(r"\b([a-z_]+\d*)\(", statement.bound()[0])) - UNTELLING
    return f"{found.kind} of {', '.join(sorted(calls)) if 0 < len(calls) <= 2 else statement.topic}"


def context(round_: Round, statement: Statement) -> str:
    """The columns that the statement may use, of the tables that it names."""
    words = set(re.findall(r"\w+|\*", statement.bound()[0]))
    lines = []
    for table in round_.tables + round_.views:
        if table.name in words and not table.stored:
            lines.append(table.definition()[:600])
        elif table.name in words:
            columns = [c for c in table.columns if c.name in words or words & {"*", "INSERT"}]
            described = (f"{c.name} {c.type.sql}{' key' * (c in table.key)}" for c in columns)
            lines.append(f"{table.name}({', '.join(described)})")
    return "; ".join(lines)


class Report:
    def __init__(self) -> None:
        self.total = self.with_rows = self.errors = self.open = 0
        self.executors: Counter[str] = Counter()
        self.unintended: defaultdict[str, list[str]] = defaultdict(list)
        self.wrong: defaultdict[str, list[str]] = defaultdict(list)
        self.kinds: Counter[str] = Counter()

    def count(self, statement: Statement, theirs: Outcome) -> None:
        self.total += 1
        self.with_rows += bool(theirs.rows)
        self.errors += bool(theirs.sqlstate)
        # Keys collide, transactions fail, and views and prepared statements get in the way of ALTER.
        expected = ("23505", "21000", "25P02", "3B001", "2BP01")
        stale = theirs.message.startswith("cached plan")
        if theirs.sqlstate and statement.errors == "unintended" and theirs.sqlstate not in expected and not stale:
            self.unintended[f"{theirs.sqlstate} {gist(theirs.message)}"].append(f"{statement}\n  {theirs.message}")

    def add_wrong(self, round_: Round, number: int, statement: Statement, found: Difference, ways: list[str]) -> None:
        self.kinds[found.kind] += 1
        title = f"{heading(statement, found)} [{', '.join(sorted(ways))}]"
        if title not in self.wrong:
            print(f"first wrong at {round_.name} --until {number}: {title}", file=sys.stderr, flush=True)
        sql = str(statement)
        if len(sql) > SHOWN_MAX:
            sql = f"{sql[:SHOWN_MAX]} ... (--echo shows the rest)"
        self.wrong[title].append(
            f"  {sql}\n    found:    {found.found}\n    expected: {found.expected}\n"
            f"    {round_.name} --until {number}; {round_.zone}; {context(round_, statement)}"
        )

    def print(self, examples: int, with_unintended: bool) -> None:
        if with_unintended:
            for title, texts in sorted(self.unintended.items(), key=lambda entry: -len(entry[1])):
                print(f"\n{len(texts)} unintended: {title}\n  {min(texts, key=len)}")
        for title, texts in sorted(self.wrong.items(), key=lambda entry: -len(entry[1])):
            print(f"\n{len(texts)} wrong: {title}", *sorted(texts, key=len)[:examples], sep="\n")
        print(
            f"\n{self.total} statements: {self.with_rows} with rows, {self.errors} errors "
            f"({sum(map(len, self.unintended.values()))} unintended), {self.open} open, {self.kinds.total()} wrong"
        )
        if self.executors:
            print("; ".join(f"{way}: {times}" for way, times in sorted(self.executors.items())))
