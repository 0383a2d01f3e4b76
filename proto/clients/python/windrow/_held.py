"""What a link holds that a new one would lack. Frames do not say, so it is told from the statements."""

from typing import NamedTuple

_READS = ("select", "values", "with", "show")


class Held(NamedTuple):
    transaction: bool = False
    settings: bool = False


NOTHING = Held()


class Prospect(NamedTuple):
    """What is held once a script has been sent, and for each way in which it may end."""

    meanwhile: Held
    done: Held
    refused: Held
    only_reads: bool


def _rolls_back(opening: list[str]) -> bool:
    return opening[0] in ("rollback", "abort") and "to" not in opening


def only_rolls_back(openings: list[list[str]]) -> bool:
    return len(openings) == 1 and _rolls_back(openings[0])


def prospect(held: Held, openings: list[list[str]]) -> Prospect:
    done = meanwhile = held
    for opening in openings:
        if opening[0] in ("begin", "start"):
            done, meanwhile = done._replace(transaction=True), meanwhile._replace(transaction=True)
        elif opening[0] == "set" and opening[1:2] not in (["local"], ["transaction"]):
            done, meanwhile = done._replace(settings=True), meanwhile._replace(settings=True)
        elif opening[0] in ("commit", "end") or _rolls_back(opening):
            done = done._replace(transaction=False)
    # A COMMIT that fails ends its transaction too, but a script may have failed before it.
    refused = held._replace(transaction=held.transaction and done.transaction) if len(openings) == 1 else meanwhile
    return Prospect(meanwhile, done, refused, all(opening[0] in _READS for opening in openings))
