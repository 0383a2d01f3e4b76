"""Random tables, and the statements that create and alter them."""

from dataclasses import dataclass, field
from random import Random

from statement import Statement
from values import EXACT, INTEGERS, PLAIN, TYPES, Type, bare, value


@dataclass(eq=False)
class Column:
    name: str
    type: Type
    not_null: bool = False
    checked: bool = False
    """Has CHECK (column >= 0)."""
    default: str | None = None

    def value(self, rng: Random, canonical: bool = False) -> str:
        text = value(rng, self.type, canonical)
        return self.value(rng, canonical) if self.checked and text.startswith("-") else text

    def __str__(self) -> str:
        default = "" if self.default is None else f" DEFAULT {bare(self.type.kind, self.default)}"
        check = f" CHECK ({self.name} >= 0)" * self.checked
        return f"{self.name} {self.type.sql}{' NOT NULL' * self.not_null}{default}{check}"


@dataclass(eq=False)
class Table:
    """A table, view or subquery. Each starts with an integer column `id`, so that any two can be joined."""

    name: str
    columns: list[Column]
    key: list[Column] = field(default_factory=list)
    unique: list[Column] = field(default_factory=list)
    stored: bool = True
    options: str = ""
    query: str = ""
    keys_used: list[list[str]] = field(default_factory=list)

    def identifies(self, column: Column) -> bool:
        return column in self.key or column in self.unique

    def definition(self) -> str:
        if not self.stored:
            return f"CREATE VIEW {self.name} AS {self.query}"
        constraints = [f"PRIMARY KEY ({names(self.key)})"] * bool(self.key)
        constraints += [f"UNIQUE ({names(self.unique)})"] * bool(self.unique)
        return f"CREATE TABLE {self.name} ({', '.join([*map(str, self.columns), *constraints])})"


def names(columns: list[Column]) -> str:
    return ", ".join(column.name for column in columns)


def new_column(rng: Random, name: str, type_: Type) -> Column:
    column = Column(name, type_, rng.random() < 0.15, type_.kind in EXACT and rng.random() < 0.15)
    if rng.random() < 0.2:
        column.default = column.value(rng)
    return column


def new_table(rng: Random, name: str) -> Table:
    columns = [new_column(rng, "id", PLAIN[rng.choice(INTEGERS)])]
    columns += [new_column(rng, letter, rng.choice(TYPES)) for letter in "abcdefg"[: rng.randint(3, 7)]]
    table = Table(name, columns)
    others = [column for column in columns[1:] if column.type.kind not in ("jsonb", "bool")]
    rng.shuffle(others)
    table.key = rng.choice([[], columns[:1], columns[:1], others[:1], columns[:1] + others[:1], others[:2]])
    shard_by = ""
    if len(others) > 2 and rng.random() < (0.3 if table.key else 0.1):
        # Windrow enforces a UNIQUE that holds the shard key.
        table.unique = table.key[:1] + others[-1:]
    if len(table.key) > 1 and (table.unique or rng.random() < 0.3):
        shard_by = f", shard_by = '{table.key[0].name}'"
    table.options = f" WITH (shards = {rng.randint(1, 4)}{shard_by})"
    return table


def alter(rng: Random, table: Table) -> Statement:
    def altering(action: str) -> Statement:
        return Statement(f"ALTER TABLE {table.name} {action}", "ALTER TABLE", changes=[table.name])

    name, column, roll = f"n{rng.randrange(1000)}", rng.choice(table.columns[1:]), rng.random()
    if roll < 0.3:
        statement = altering(f"RENAME COLUMN {column.name} TO {name}")
        statement.on_success = lambda: setattr(column, "name", name)
    elif roll < 0.6 and not table.identifies(column) and len(table.columns) > 3:
        statement = altering(f"DROP COLUMN {column.name}")
        statement.on_success = lambda: table.columns.remove(column)
    else:
        added = new_column(rng, name, rng.choice(TYPES))
        statement = altering(f"ADD COLUMN {added}")
        statement.on_success = lambda: table.columns.append(added)
    return statement
