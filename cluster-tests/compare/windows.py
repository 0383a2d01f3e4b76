"""Window calls. One that counts or picks rows is made only over an order that has no ties."""

from dataclasses import replace
from random import Random

from aggregates import argument, choose, collecting, commutative, directed
from expressions import expression, fill, term
from items import Item
from kinds import INTEGERS, narrower
from marks import optional
from scope import EVALUATIONS_MAX, Scope

# Months, and days in a time zone, are left out: adding one does not keep values in order.
RANGE_OFFSETS = dict.fromkeys(INTEGERS, ("0", "1", "3", "2147483647")) | {
    "numeric": ("0", "0.5", "2"),
    "float4": ("0.5", "2"),
    "float8": ("0", "0.5", "2"),
    "date": ("INTERVAL '11 days'", "'30 days'", "INTERVAL '1 second'"),
    "timestamp": ("INTERVAL '12 days'", "'1000 hours'"),
    "timestamptz": ("INTERVAL '300 hours'", "'3600'"),
    "time": ("INTERVAL '2 hours'", "'90 minutes'"),
    "interval": ("INTERVAL '1 day'", "'40 days'"),
}
ROW_OFFSETS = ("0", "1", "1", "2", "5")
EXCLUSIONS = ["CURRENT ROW", "GROUP", "TIES", "NO OTHERS"]
RANKS = [Item("rank()", "int8"), Item("dense_rank()", "int8")]
RANKS += [Item("percent_rank()", "float8"), Item("cume_dist()", "float8")]


def frame(rng: Random, mode: str, offsets: tuple[str, ...]) -> str:
    bounds = ["UNBOUNDED PRECEDING", "$ PRECEDING", "CURRENT ROW", "$ FOLLOWING", "UNBOUNDED FOLLOWING"]
    if not offsets:
        bounds = bounds[::2]
    first = rng.randrange(len(bounds) - 1)
    last = rng.randrange(max(first, 1), len(bounds))
    start, end = (bounds[at].replace("$", rng.choice(offsets or ("",))) for at in (first, last))
    extent = start if end == "CURRENT ROW" and rng.random() < 0.5 else f"BETWEEN {start} AND {end}"
    exclusion = optional(f" EXCLUDE {rng.choice(EXCLUSIONS)}") if rng.random() < 0.3 else ""
    return f"{mode} {extent}{exclusion}"


class Windows:
    """The window calls of one query, and its WINDOW clause."""

    def __init__(self, scope: Scope) -> None:
        self.rng = scope.rng
        self.scope = replace(scope.local(), key=scope.key)
        self.definitions: dict[str, str] = {}

    def clause(self) -> str:
        definitions = ", ".join(f"{name} AS ({text})" for text, name in self.definitions.items())
        return f" WINDOW {definitions}" if definitions else ""

    def name(self, text: str) -> str:
        return self.definitions.setdefault(text, ["w", "a", "x"][n] if (n := len(self.definitions)) < 3 else f"w{n}")

    def over(self, partition: str, order: str, frame_: str) -> str:
        """Spells a window, with any of its leading clauses moved into named windows."""
        text = ""
        for clause in (partition, order):
            text = f"{text} {clause}".strip()
            if clause and self.rng.random() < 0.25:
                text = self.name(text)
        text = f"{text} {frame_}".strip()
        return f" OVER {self.name(text)}" if self.rng.random() < 0.15 else f" OVER ({text})"

    def call(self, exact: bool) -> Item:
        rng, scope = self.rng, self.scope
        partition = f"PARTITION BY {term(scope).sql}" if rng.random() < 0.5 else ""
        terms = [term(scope) for _ in range(rng.choice([0, 1, 1, 1, 2]))]
        total = bool(scope.key) and rng.random() < 0.55
        if total:
            terms = terms[:1] + [column.item for column in scope.key]
        order = f"ORDER BY {directed(rng, [item.sql for item in terms])}" if terms else ""
        frames = ["", frame(rng, "RANGE", ())]
        if terms:
            frames.append(frame(rng, "GROUPS", ROW_OFFSETS))
        if len(terms) == 1 and terms[0].kind in RANGE_OFFSETS:
            frames += [frame(rng, "RANGE", RANGE_OFFSETS[terms[0].kind])] * 3
        if total:
            frames += [frame(rng, "ROWS", ROW_OFFSETS)] * 3
        # Most frames take a time that grows with the square of the rows.
        few_rows = scope.evaluations <= EVALUATIONS_MAX
        over = self.over(partition, order, rng.choice(frames) if few_rows else "")
        operand, roll = argument(scope), rng.random()
        if total and few_rows and roll < 0.2:
            return choose(scope, collecting(scope, operand), over, exact)
        if roll < 0.6 and (total or roll < 0.2):
            item = rng.choice(self.positional(operand) if total and roll < 0.53 else RANKS)
            return replace(item, sql=item.sql + over)
        return choose(scope, commutative(scope, operand), over, exact)

    def positional(self, operand: Item) -> list[Item]:
        rng, sql, kind = self.rng, operand.sql, operand.kind
        shift = rng.choice(["lag", "lead"])
        offset = rng.choice(["0", "1", "2", "-1", "NULL", fill(self.scope, "{int4} % 3", 0)])
        default = expression(self.scope, rng.choice(narrower(kind)), 0)
        calls = [f"{shift}({sql})", f"{shift}({sql}, {offset})", f"{shift}({sql}, {offset}, {default})"]
        calls += [f"first_value({sql})", f"last_value({sql})", f"nth_value({sql}, {rng.randint(1, 3)})"]
        counts = [Item("row_number()", "int8"), Item(f"ntile({rng.randint(1, 5)})", "int4")]
        return [*counts, *(Item(call, kind) for call in calls)]
