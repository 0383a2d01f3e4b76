"""Sends the same seeded random statements to Windrow and to PostgreSQL, and compares the answers.

Both need a user and a database `windrow` with no password, and PostgreSQL needs locale C. Each round drops and
creates the tables t0 to t2 and the view v, and can be run again alone with --seed and --round.

Column names and types, rows, command tags, SQLSTATEs and transaction states are compared, and after each write the
whole table. Rows are multisets unless ORDER BY makes their order total. A statement is the same, refused (Windrow
alone answers 0A000 or class 54) or wrong. The exit status is 1 if any is wrong, or if 2% or more are refused.

Only statements whose outcome SQL determines are generated. Values must have the same text, except that:
- NUMERIC compares by value, as Windrow has one scale for a whole column, and at most 38 digits.
- NUMERIC division and avg of exact types, which have 16 decimal places in Windrow, are only outermost select items,
  and compare to within 1e-15, absolute or relative.
- Float aggregates and transcendental functions compare to a relative 1e-9, and sums of REAL to 1e-4.
- Where a query may return either of two equal values (0 and -0, or CHARs of two lengths, in min, max, GROUP BY,
  DISTINCT and the like), they count as the same.
"""

import argparse
import sys
from collections import Counter, defaultdict
from contextlib import closing
from itertools import count

from judge import Difference, difference, gist, is_refusal
from rounds import Round
from server import Server
from statement import Statement

REFUSED_LIMIT = 0.02


class Report:
    def __init__(self) -> None:
        self.same = self.failed = self.with_rows = 0
        self.refusals: Counter[str] = Counter()
        self.wrong: defaultdict[str, list[str]] = defaultdict(list)

    @property
    def total(self) -> int:
        return self.same + self.refusals.total() + sum(map(len, self.wrong.values()))

    @property
    def passed(self) -> bool:
        return not self.wrong and self.refusals.total() < REFUSED_LIMIT * self.total

    def add_wrong(self, round_: Round, statement: Statement, found: Difference) -> None:
        example = f"  {statement}\n    windrow:  {found.windrow}\n    postgres: {found.postgres}"
        self.wrong[found.kind].append(f"{example}\n    {round_.name}")
        schema = "".join(f"  {table.definition()}{table.options};\n" for table in round_.tables + round_.views)
        print(f"WRONG ({round_.name}) {found.kind}\n{schema}{example}\n", flush=True)

    def print(self) -> None:
        for kind, examples in sorted(self.wrong.items(), key=lambda entry: -len(entry[1])):
            print(f"{len(examples):6} wrong: {kind}\n{min(examples, key=len)}")
        for message, times in self.refusals.most_common(15):
            print(f"{times:6} refused: {message}")
        refused = self.refusals.total()
        print(
            f"{self.total} statements: {self.same} same ({self.with_rows} with rows, {self.failed} errors), "
            f"{refused} refused ({refused / max(self.total, 1):.2%}), {self.total - self.same - refused} wrong"
        )


class Comparison:
    """Runs one round on two fresh connections."""

    def __init__(self, windrow: Server, postgres: Server, round_: Round, report: Report) -> None:
        self.windrow, self.postgres, self.round, self.report = windrow, postgres, round_, report

    def run(self, keep_going: bool) -> None:
        for statement in self.round.statements():
            if wrong := self.check(statement):
                self.report.add_wrong(self.round, *self.shrink(statement, wrong))
                harmless = statement.reads_only or (
                    wrong.kind.startswith(("name", "type")) and not self.damage(statement)
                )
                if not (keep_going and harmless):
                    return
            if not self.align():
                return

    def check(self, statement: Statement) -> Difference | None:
        """Runs a statement, and counts it unless it is wrong. PostgreSQL never sees a write that Windrow refuses."""
        ours = self.windrow.run(statement)
        theirs = self.postgres.run(statement) if statement.reads_only or not is_refusal(ours) else None
        if theirs is None or (is_refusal(ours) and ours.sqlstate != theirs.sqlstate):
            if damage := self.align() and self.damage(statement):
                return damage
            self.report.refusals[f"{ours.sqlstate} {gist(ours.message)}"] += 1
            return None
        if statement.on_success and not (ours.sqlstate or theirs.sqlstate):
            statement.on_success()
        if found := difference(statement, ours, theirs) or self.damage(statement):
            return found
        self.report.same += 1
        self.report.failed += bool(ours.sqlstate)
        self.report.with_rows += bool(ours.rows)
        return None

    def align(self) -> bool:
        """Fails PostgreSQL's transaction if only Windrow's has failed, and says whether the two are in step."""
        if (self.windrow.transaction, self.postgres.transaction) == ("INERROR", "INTRANS"):
            self.postgres.send("SELECT 1 / 0")
        return self.windrow.transaction == self.postgres.transaction

    def probe(self, query: Statement) -> Difference | None:
        ours, theirs = self.windrow.run(query), self.postgres.run(query)
        return None if is_refusal(ours) else difference(query, ours, theirs)

    def damage(self, statement: Statement) -> Difference | None:
        """Compares the tables that a write may have changed, so that it takes the blame rather than a later query."""
        for table in statement.changes:
            if self.windrow.transaction != "INERROR" and (
                found := self.probe(Statement(f"SELECT * FROM {table}", table))
            ):
                return Difference(f"table after {statement.topic}", f"{table}: {found.windrow}", found.postgres)
        return None

    def shrink(self, statement: Statement, found: Difference) -> tuple[Statement, Difference]:
        """The shortest wrong part of a query. Not tried in a transaction, which an error would abort."""
        if self.windrow.transaction == self.postgres.transaction == "IDLE":
            for part in sorted(statement.simpler, key=lambda part: len(part.sql)):
                if smaller := self.probe(part):
                    return part, smaller
        return statement, found


def address(text: str) -> tuple[str, int]:
    host, port = text.rsplit(":", 1)
    if not host:
        raise ValueError(text)
    return host.strip("[]"), int(port)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--windrow", type=address, required=True, metavar="HOST:PORT")
    parser.add_argument("--postgres", type=address, required=True, metavar="HOST:PORT")
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="1 by default")
    parser.add_argument(
        "--statements", type=int, default=3000, metavar="N", help="start rounds until this many have run"
    )
    parser.add_argument("--round", type=int, metavar="N", help="run this round alone")
    parser.add_argument("--keep-going", action="store_true", help="do not stop at the first wrong statement")
    options = parser.parse_args()
    if options.windrow == options.postgres:
        parser.error("--windrow and --postgres must be two servers")
    report = Report()
    try:
        for number in count() if options.round is None else [options.round]:
            with closing(Server(*options.windrow)) as windrow, closing(Server(*options.postgres)) as postgres:
                Comparison(windrow, postgres, Round(options.seed, number), report).run(options.keep_going)
            if report.total >= options.statements or (report.wrong and not options.keep_going):
                break
    except ConnectionError as error:
        print(error, file=sys.stderr)
        return 1
    finally:
        report.print()
    return 0 if report.passed else 1


if __name__ == "__main__":
    sys.exit(main())
