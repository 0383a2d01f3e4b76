"""What a statement gave, in the words of the scripts."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self


def spell(value: object) -> str:
    if value is None:
        return "NULL"
    if isinstance(value, bool):
        return "true" if value else "false"
    return str(value)


@dataclass(frozen=True)
class Outcome:
    text: str = "ok"
    sqlstate: str = ""
    message: str = ""

    @classmethod
    def of_rows(cls, rows: Iterable[Iterable[object]]) -> Self:
        lines = [", ".join(map(spell, row)) for row in rows]
        return cls(" | ".join(lines) if lines else "no rows")

    @classmethod
    def of_count(cls, count: int) -> Self:
        return cls(f"count {count}")

    @classmethod
    def of_error(cls, sqlstate: str, message: str) -> Self:
        return cls(f"error {sqlstate}", sqlstate, message.strip())

    def matches(self, expected: str) -> bool:
        if expected == "ok":
            return not self.sqlstate
        if expected.startswith("error "):
            return self.sqlstate in expected.removeprefix("error ").split(" or ")
        return self.text == expected

    def __str__(self) -> str:
        return f"{self.text} ({self.message})" if self.message else self.text
