"""A generated statement, and what must be known to judge its outcome."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from random import Random
from typing import Literal, NamedTuple

from marks import bind


class Tolerance(NamedTuple):
    """For an aggregate of floats, whose last digits depend on the order of its rows."""

    relative: float
    absolute: float = 0


FLOAT = Tolerance(1e-9, 1e-12)
SPREAD = Tolerance(1e-9, 1e-6)
REAL_SUM = Tolerance(1e-4)

Freedom = Tolerance | Literal["any equal value"] | None
"""How far a column of a result may differ from PostgreSQL's text."""

ValuesAs = Literal["literals", "untyped parameters", "typed parameters", "prepared parameters"]


def values_as(rng: Random, parameters_chance: float) -> ValuesAs:
    ways: list[ValuesAs] = ["untyped parameters", "typed parameters", "prepared parameters"]
    return rng.choice(ways) if rng.random() < parameters_chance else "literals"


@dataclass
class Statement:
    sql: str
    topic: str
    effect: Literal["read", "write", "command"] = "command"
    """A read can be run more than once. A command has no executor."""
    reads_table: bool = False
    """It is known to read a stored table, and so must run on DataFusion when that is asked for."""
    short: bool = False
    """It finds few rows by a key or an index, and so must run in the interpreter when Windrow chooses."""
    errors: Literal["unintended", "one", "several"] = "unintended"
    """Whether its values are meant to risk an error, and whether it has more than one to choose from."""
    freedoms: Sequence[Freedom] = ()
    sorted_by: Sequence[int] = ()
    """The columns, counted from 0, whose values must come in the same order."""
    values_as: ValuesAs = "literals"
    binary_result: bool = False
    windrow_suffix: str = ""
    changes: Sequence[str] = ()
    """The tables to compare afterwards."""
    on_success: Callable[[], object] | None = None

    def bound(self) -> tuple[str, list[tuple[str, str]]]:
        return bind(self.sql, self.values_as != "literals")

    def __str__(self) -> str:
        sql, parameters = self.bound()
        note = ""
        if parameters or self.values_as == "prepared parameters":
            note = f" -- {self.values_as}: {[text for _, text in parameters]}"
        return f"{sql}{self.windrow_suffix};{note}{' -- binary result' * self.binary_result}"
