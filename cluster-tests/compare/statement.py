"""A generated statement, and what must be known to judge its outcome."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from values import bind


class Tolerance(NamedTuple):
    relative: float
    absolute: float = 0


QUOTIENT = Tolerance(1e-15, 1e-15)
FLOAT = Tolerance(1e-9)
REAL_SUM = Tolerance(1e-4)
PICKS_AMONG_EQUALS = re.compile(
    r"(min|max|greatest|least)\(|GROUP BY|SELECT DISTINCT|ORDER BY \d|UNION|INTERSECT|EXCEPT"
)


@dataclass
class Statement:
    sql: str
    topic: str
    ordered: bool = False
    tolerances: Sequence[Tolerance | None] = ()
    values_as: Literal["literals", "inferred parameters", "typed parameters"] = "literals"
    windrow_suffix: str = ""
    changes: Sequence[str] = ()
    """The tables to compare afterwards."""
    simpler: Sequence["Statement"] = ()
    """Parts of a query, to try if the whole is wrong."""
    on_success: Callable[[], object] | None = None

    @property
    def reads_only(self) -> bool:
        return self.sql.lstrip("(").startswith(("SELECT", "WITH"))

    @property
    def picks_among_equals(self) -> bool:
        """Whether either of two equal values, such as 0 and -0, may be the one returned."""
        return self.reads_only and bool(PICKS_AMONG_EQUALS.search(self.sql))

    def bound(self) -> tuple[str, list[tuple[str, str]]]:
        return bind(self.sql, self.values_as != "literals")

    def __str__(self) -> str:
        sql, parameters = self.bound()
        note = f" -- {self.values_as}: {[text for _, text in parameters]}" if parameters else ""
        return f"{sql}{self.windrow_suffix};{note}"
