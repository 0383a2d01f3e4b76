"""What a call can fail with."""

import re
from uuid import UUID

UNREACHABLE = "08001"
CLOSED = "08003"
LOST = "08006"
OUTCOME_UNKNOWN = "08007"
PROTOCOL_VIOLATION = "08P01"
NOT_SUPPORTED = "0A000"
DATA_EXCEPTION = "22000"
UNREADABLE = "24000"
TYPE_MISMATCH = "42804"
LIMIT_EXCEEDED = "54000"
BUSY = "55006"
TIMED_OUT = "57014"


class Error(Exception):
    """A failure, on the node or on the way to it. Nothing was stored, unless `sqlstate` is 08007 or 40003."""

    sqlstate: str
    message: str
    load_id: UUID | None
    """The id of a load whose outcome is unknown. Loading the same data with it again is safe."""

    def __init__(self, sqlstate: str, message: str, load_id: UUID | None = None) -> None:
        super().__init__(sqlstate, message)
        self.sqlstate, self.message, self.load_id = sqlstate, message, load_id

    def __str__(self) -> str:
        return f"{self.sqlstate} {self.message}"


class Failure(Exception):
    """What went wrong on one link. It is not an Error, because the data of a load may raise those too."""

    def __init__(self, sqlstate: str, message: str) -> None:
        super().__init__(message)
        self.sqlstate, self.message = sqlstate, message

    def error(self) -> Error:
        return Error(self.sqlstate, self.message)


class Refused(Failure):
    """The node answered with an Error frame."""

    def __init__(self, text: str) -> None:
        coded = re.match(r"[0-9A-Z]{5} ", text)
        super().__init__(*((text[:5], text[6:]) if coded else (PROTOCOL_VIOLATION, text)))


class Broken(Failure):
    """The link is of no further use."""


def malformed(what: str) -> Broken:
    return Broken(PROTOCOL_VIOLATION, f"the node's answer does not fit the protocol: {what}")
