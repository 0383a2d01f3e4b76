"""One run of a meeting: under one setting, in a schema of its own."""

import re
import secrets
import time
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import ExitStack, closing
from typing import assert_never

from connections import Target
from outcome import Outcome
from script import SESSION_NAMES, Action, Meeting, Step
from session import Session

# Whatever must happen gets this long, so that a busy machine fails nothing.
LIMIT_SECONDS = 30
POLL_SECONDS = 0.02
# `still waits` gives a waiter that was wrongly let go this long to finish.
SETTLE_SECONDS = 0.2


class Mismatch(Exception):
    def __init__(self, expected: str, got: object) -> None:
        super().__init__(f"  expected: {expected}\n  got:      {got}")


def answer_of(session: Session) -> Outcome:
    try:
        return session.answer.result(LIMIT_SECONDS)
    except TimeoutError:
        return Outcome(f"no answer in {LIMIT_SECONDS} s", sqlstate="none")


def ask(session: Session, sql: str, expected: str = "ok") -> Outcome:
    session.send(sql)
    outcome = answer_of(session)
    if not outcome.matches(expected):
        raise Mismatch(f"{sql} -> {expected}", outcome)
    return outcome


class Run:
    observer: Session
    """The connection that sets the meeting up and watches its sessions."""

    def __init__(self, meeting: Meeting, setting: str, target: Target, deadlock_seconds: float) -> None:
        self.meeting = meeting
        self.setting = setting
        self.target = target
        self.deadlock_seconds = deadlock_seconds
        self.sessions: dict[str, Session] = {}
        # Advisory keys belong to the whole database, so each run draws its own.
        key = secrets.randbits(62)
        self.schema = f"meeting_{key:x}"
        self.placeholders = {"key": str(key), "key2": str(key + 1)}
        self.reports: list[str] = []

    def play(self) -> str:
        """Returns what went wrong, which is empty if the run passed."""
        try:
            with closing(self.connect(0)) as owner:
                ask(owner, f"CREATE SCHEMA {self.schema}")
                try:
                    self.meet()
                finally:
                    ask(owner, f"DROP SCHEMA {self.schema} CASCADE")
        except (Mismatch, ConnectionError) as error:
            self.report(self.meeting.line, "(before or after the steps)", error)
        return "\n".join(self.reports)

    def report(self, line: int, text: str, error: Exception) -> None:
        heading = f"{self.meeting.path}:{line}: {self.meeting.title} [under {self.setting}]"
        self.reports.append(f"{heading}\n  {text}\n{error}\n")

    def connect(self, node: int) -> Session:
        return Session(self.target.connect(node), keeps_busy=self.setting == "snapshot")

    def join(self, stack: ExitStack, node: int) -> Session:
        session = stack.enter_context(closing(self.connect(node)))
        if self.target.is_windrow:
            ask(session, f"SET windrow.isolation = '{self.setting}'")
        else:
            # Without this, PostgreSQL does not notice that a client is lost while its statement waits.
            ask(session, "SET client_connection_check_interval = 100")
        ask(session, f"SET search_path = {self.schema}")
        return session

    def meet(self) -> None:
        with ExitStack() as stack:
            self.observer = self.join(stack, 0)
            for name in self.meeting.sessions:
                self.sessions[name] = self.join(stack, SESSION_NAMES.index(name))
                self.placeholders[name] = ask(self.sessions[name], "SELECT pg_backend_pid()").text
            for step in self.meeting.steps:
                try:
                    self.take(step)
                except Mismatch as mismatch:
                    self.report(step.line, step.text, mismatch)
                    return

    def fill(self, text: str) -> str:
        return re.sub(r"\{(\w+)\}", lambda found: self.placeholders.get(found[1], found[0]), text)

    def take(self, step: Step) -> None:
        sql = self.fill(step.sql)
        expected = self.fill(step.expected)
        session = self.sessions[step.sessions[0]] if step.sessions else self.observer
        match step.action:
            case Action.SETUP | Action.SEND:
                session.send(sql)
                self.expect(step, session, expected)
            case Action.TRY:
                ask(session, "BEGIN")
                ask(session, sql, expected)
                ask(session, "ROLLBACK")
            case Action.RESUME:
                self.expect(step, session, expected)
            case Action.STILL_WAITS:
                wait([session.answer], SETTLE_SECONDS)
                self.expect_wait(step.sessions[0])
            case Action.IDLE:
                session.idles = True
            case Action.DISCONNECT:
                session.disconnect()
            case Action.DEADLOCK:
                self.expect_one_failure([self.sessions[name] for name in step.sessions], expected)
            case Action.UNTIL:
                self.poll(sql, expected)
            case Action.PAUSE:
                time.sleep(step.seconds)
            case _:
                assert_never(step.action)

    def expect(self, step: Step, session: Session, expected: str) -> None:
        if expected == "waits" and step.sessions:
            self.expect_wait(step.sessions[0])
        elif expected != "...":
            outcome = answer_of(session)
            if not outcome.matches(expected):
                raise Mismatch(expected, outcome)

    def expect_wait(self, name: str) -> None:
        answer = self.sessions[name].answer
        question = f"SELECT wait_event_type FROM pg_stat_activity WHERE pid = {self.placeholders[name]}"
        deadline = time.monotonic() + LIMIT_SECONDS
        while True:
            event = ask(self.observer, question).text
            if answer.done():
                raise Mismatch("waits", answer.result())
            if event == "Lock":
                return
            if time.monotonic() > deadline:
                raise Mismatch("waits", f"no answer in {LIMIT_SECONDS} s, and wait_event_type gives {event}")
            wait([answer], POLL_SECONDS)

    def poll(self, sql: str, expected: str) -> None:
        deadline = time.monotonic() + LIMIT_SECONDS
        while not (outcome := ask(self.observer, sql)).matches(expected):
            if time.monotonic() > deadline:
                raise Mismatch(expected, f"{outcome}, after {LIMIT_SECONDS} s")
            time.sleep(POLL_SECONDS)

    def expect_one_failure(self, members: list[Session], expected: str) -> None:
        """Ends each member's transaction as soon as its statement ends, which lets the next member go on."""
        failures: list[Outcome] = []
        seconds = self.deadlock_seconds
        while members:
            wait([member.answer for member in members], seconds, FIRST_COMPLETED)
            member = next((member for member in members if member.answer.done()), None)
            if member is None:
                raise Mismatch(f"one {expected}", f"{len(members)} sessions still wait after {seconds:g} s")
            members.remove(member)
            seconds = LIMIT_SECONDS
            outcome = answer_of(member)
            if outcome.sqlstate:
                ask(member, "ROLLBACK")
            else:
                member.send("COMMIT")
                outcome = answer_of(member)
            if outcome.sqlstate:
                failures.append(outcome)
        if len(failures) != 1 or not failures[0].matches(expected):
            raise Mismatch(f"one {expected}", "; ".join(map(str, failures)) or "no error")
