"""Runs one round on every server."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

from judge import Difference, difference, executor_difference, is_open
from report import Report
from rounds import Round
from server import Outcome, Server
from shrinking import shrink
from statement import Statement
from subjects import Run, Subject

SHRUNK_PER_KIND = 8
"""Of one error, type or name. Wrong rows are shrunk far more often, as only that tells their kinds apart."""
SHRUNK_ROWS = 2000


@dataclass
class Comparison:
    postgres: Server
    subjects: Sequence[Subject]
    threads: Executor
    round: Round
    report: Report
    number: int = 0

    def run(self, keep_going: bool, until: int | None, echo: bool) -> None:
        for statement in self.round.statements():
            self.number += 1
            if echo:
                print(statement, flush=True)
            in_step = self.check(statement)
            if not in_step or self.number == until or (self.report.wrong and not keep_going):
                return

    def check(self, statement: Statement) -> bool:
        """Runs and judges a statement, and says whether the servers still hold the same."""
        runs, theirs, undone = self.everywhere(statement)
        self.report.count(statement, theirs)
        self.report.executors.update(f"{run.label} ran in {run.executor}" for run in runs if run.executor)
        decided = [run for run in runs if not is_open(statement, run.outcome, theirs)]
        self.report.open += len(decided) < len(runs)
        wrong = [(run, found) for run in decided if (found := difference(statement, run.outcome, theirs))]
        if wrong:
            self.record(statement, wrong, may_shrink=True)
        elif strayed := [(run, found) for run in runs if (found := executor_difference(statement, run))]:
            self.record(statement, strayed)
        if any(subject.server.transaction != self.postgres.transaction for subject in self.subjects):
            return False
        applied = not (theirs.sqlstate or undone)
        if statement.effect != "read" and any(bool(run.outcome.sqlstate) == applied for run in runs):
            return False
        if statement.on_success and applied:
            statement.on_success()
        if damaged := self.damage(statement, runs):
            if not wrong:
                self.record(statement, damaged)
            return False
        return True

    def everywhere(self, statement: Statement) -> tuple[list[Run], Outcome, bool]:
        """Also says whether PostgreSQL has undone a change that failed everywhere else, so that the round can go on."""
        pending = [self.threads.submit(subject.run_all, statement, self.number) for subject in self.subjects]
        theirs = self.postgres.run(statement) if statement.effect == "read" else None
        runs = [run for future in pending for run in future.result()]
        if theirs:
            return runs, theirs, False
        optional = statement.effect == "write" or statement.on_success
        if not (optional and self.postgres.transaction == "IDLE" and all(run.outcome.sqlstate for run in runs)):
            return runs, self.postgres.run(statement), False
        self.postgres.require("BEGIN")
        theirs = self.postgres.run(statement)
        self.postgres.require("ROLLBACK")
        return runs, replace(theirs, transaction="IDLE"), True

    def damage(self, statement: Statement, runs: list[Run]) -> list[tuple[Run, Difference]]:
        """Compares the tables that a write may have changed, so that it takes the blame rather than a later query."""
        damaged = []
        if self.postgres.transaction == "INERROR":
            return []
        for table in statement.changes:
            query = Statement(f"SELECT * FROM {table}", table, "read")
            theirs = self.postgres.run(query)
            for run in runs:
                ours = run.subject.run(query, run.subject.quickest_way).outcome
                if found := difference(query, ours, theirs):
                    kind = f"table after {statement.topic}"
                    damaged.append((run, Difference(kind, f"{table}: {found.found}", found.expected)))
                else:
                    run.subject.after_write(table)
        return damaged

    def record(self, statement: Statement, wrong: list[tuple[Run, Difference]], may_shrink: bool = False) -> None:
        """Reports the first difference, with all the ways that share its kind."""
        run, found = wrong[0]
        ways = [other.label or "command" for other, alike in wrong if alike.kind == found.kind]
        quota = SHRUNK_ROWS if found.kind in ("rows", "order") else SHRUNK_PER_KIND
        if may_shrink and statement.effect == "read" and self.report.kinds[found.kind] < quota:
            statement, found = self.shrunk(statement, run, found)
        self.report.add_wrong(self.round, self.number, statement, found, ways)

    def shrunk(self, statement: Statement, run: Run, found: Difference) -> tuple[Statement, Difference]:
        """Not tried in a transaction, which an error would abort, nor on a query that runs out of time."""
        smallest = found

        def is_wrong(candidate: Statement) -> bool:
            nonlocal smallest
            if (theirs := self.postgres.run(candidate)).sqlstate or run.subject.server.transaction != "IDLE":
                return False
            now = difference(candidate, run.subject.run(candidate, run.way).outcome, theirs)
            if now is None or now.kind != found.kind:
                return False
            smallest = now
            return True

        if run.outcome.transaction == self.postgres.transaction == "IDLE" and run.outcome.sqlstate != "57014":
            statement = shrink(statement, is_wrong)
        return statement, smallest
