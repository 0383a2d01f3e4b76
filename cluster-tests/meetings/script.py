"""What a script holds: meetings, and their steps."""

from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path

SESSION_NAMES = ("a", "b", "c")


class Action(Enum):
    SETUP = auto()
    SEND = auto()
    TRY = auto()
    RESUME = auto()
    STILL_WAITS = auto()
    IDLE = auto()
    DISCONNECT = auto()
    DEADLOCK = auto()
    UNTIL = auto()
    PAUSE = auto()


@dataclass(frozen=True)
class Step:
    line: int
    text: str
    action: Action
    sessions: tuple[str, ...] = ()
    sql: str = ""
    expected: str = "ok"
    seconds: float = 0


@dataclass
class Meeting:
    path: Path
    line: int
    title: str
    settings: list[str] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)

    @property
    def sessions(self) -> list[str]:
        return sorted({name for step in self.steps for name in step.sessions})
