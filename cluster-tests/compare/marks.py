"""Marks in generated SQL, which are removed before it is sent.

A literal mark holds a value that may be sent as a parameter. A part mark surrounds text that may be simplified
without making the outcome of the statement uncertain. Part marks nest.
"""

import re
from typing import Literal, NamedTuple

from values import bare

LITERAL = re.compile("\x01(.*?)\x02(.*?)\x03", re.DOTALL)
PART = re.compile("\x04(\\w+):(\\w*)\x05|\x06")

Role = Literal["expression", "item", "optional", "query"]
"""An expression may give way to NULL or to one inside it, and an item to NULL. A query may be run alone."""


class Part(NamedTuple):
    role: str
    kind: str
    start: int
    end: int


def bindable(kind: str, text: str) -> str:
    """A literal without a type, which `bind` may turn into a parameter."""
    return f"\x01{kind}\x02{text}\x03"


def marked(role: Role, sql: str, kind: str = "") -> str:
    return f"\x04{role}:{kind}\x05{sql}\x06"


def optional(sql: str) -> str:
    return marked("optional", sql)


def parts(sql: str) -> list[Part]:
    """Every part, each before those inside it."""
    found = []
    opened = []
    for mark in PART.finditer(sql):
        if mark[1]:
            opened.append(mark)
        else:
            first = opened.pop()
            found.append(Part(first[1], first[2], first.start(), mark.end()))
    return sorted(found, key=lambda part: part.start)


def bind(sql: str, as_parameters: bool) -> tuple[str, list[tuple[str, str]]]:
    """The text to send, and the kind and value of each of its parameters."""
    parameters: list[tuple[str, str]] = []

    def spell(mark: re.Match[str]) -> str:
        if not as_parameters:
            return bare(mark[1], mark[2])
        parameters.append((mark[1], mark[2]))
        return f"${len(parameters)}"

    return LITERAL.sub(spell, PART.sub("", sql)), parameters


def frozen(sql: str) -> str:
    """The text without marks, for an expression that must read the same in two places."""
    return bind(sql, as_parameters=False)[0]
