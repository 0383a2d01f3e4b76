"""Reads a script, and refuses one that could pass without checking what it says."""

import re
from pathlib import Path

from script import SESSION_NAMES, Action, Meeting, Step

SETTINGS = {"postgres", "snapshot"}
PHRASES = {"still waits": Action.STILL_WAITS, "idles": Action.IDLE, "disconnects": Action.DISCONNECT}


class ScriptError(Exception):
    def __init__(self, path: Path, line: int, problem: str) -> None:
        super().__init__(f"{path}:{line}: {problem}")


def read_script(path: Path) -> list[Meeting]:
    meetings: list[Meeting] = []
    for line, text in logical_lines(path):
        subject, _, rest = text.partition(": ")
        if subject == "meeting":
            meetings.append(Meeting(path, line, rest))
        elif not meetings:
            raise ScriptError(path, line, "a script must start with `meeting: TITLE`")
        elif subject == "under":
            meetings[-1].settings = rest.split()
        else:
            try:
                meetings[-1].steps.append(parse_step(line, text))
            except ValueError as error:
                raise ScriptError(path, line, str(error)) from None
    for meeting in meetings:
        check(meeting)
    return meetings


def logical_lines(path: Path) -> list[tuple[int, str]]:
    """Returns the lines with their numbers, without comments. An indented line is joined to the one before it."""
    lines: list[tuple[int, str]] = []
    for number, text in enumerate(path.read_text(encoding="utf-8").splitlines(), 1):
        if not text.strip() or text.lstrip().startswith("#"):
            continue
        if text[0].isspace() and lines:
            first_number, start = lines[-1]
            lines[-1] = (first_number, f"{start} {text.strip()}")
        else:
            lines.append((number, text.strip()))
    return lines


def parse_step(line: int, text: str) -> Step:
    if deadlock := re.fullmatch(r"one of ([abc](?:, [abc])+): fails with (\w{5})", text):
        return Step(line, text, Action.DEADLOCK, tuple(deadlock[1].split(", ")), expected=f"error {deadlock[2]}")
    if pause := re.fullmatch(r"pause: ([\d.]+) s", text):
        return Step(line, text, Action.PAUSE, seconds=float(pause[1]))
    subject, _, rest = text.partition(": ")
    sql, expected = split_expectation(rest)
    if subject == "setup":
        return Step(line, text, Action.SETUP, sql=sql, expected=expected)
    if subject == "until":
        return Step(line, text, Action.UNTIL, sql=sql, expected=expected)
    if subject not in SESSION_NAMES or not rest:
        raise ValueError(f"`{text}` is not a step; README.md lists them")
    if rest in PHRASES:
        return Step(line, text, PHRASES[rest], (subject,))
    if sql.startswith("tries "):
        return Step(line, text, Action.TRY, (subject,), sql.removeprefix("tries "), expected)
    return Step(line, text, Action.SEND if sql else Action.RESUME, (subject,), sql, expected)


def split_expectation(text: str) -> tuple[str, str]:
    sql, arrow, expected = f" {text}".rpartition(" -> ")
    return (sql.strip(), expected.strip()) if arrow else (text, "ok")


def check(meeting: Meeting) -> None:
    """Checks the settings, and that the script follows each statement that waits to its end."""
    if not meeting.settings or not SETTINGS.issuperset(meeting.settings):
        raise ScriptError(meeting.path, meeting.line, "a meeting needs `under:` with postgres, snapshot or both")
    waiting: set[str] = set()
    gone: set[str] = set()
    for step in meeting.steps:
        needs_waiter = step.action in (Action.RESUME, Action.STILL_WAITS, Action.DEADLOCK)
        for name in step.sessions:
            if name in gone:
                raise ScriptError(meeting.path, step.line, f"{name} has disconnected")
            if step.action is Action.DISCONNECT:
                gone.add(name)
            elif needs_waiter != (name in waiting):
                problem = "has no statement under way" if needs_waiter else "still has a statement under way"
                raise ScriptError(meeting.path, step.line, f"{name} {problem}")
            if step.action is Action.STILL_WAITS or step.expected in ("waits", "..."):
                waiting.add(name)
            else:
                waiting.discard(name)
    if waiting:
        raise ScriptError(meeting.path, meeting.line, f"the meeting ends while {min(waiting)} waits")
