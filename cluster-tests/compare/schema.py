"""Random tables, and the statements that create and alter them."""

from dataclasses import dataclass, field
from random import Random

from kinds import EXACT, INTEGERS, PLAIN, TYPES, Type
from statement import Statement
from values import bare, value


@dataclass(eq=False)
class Column:
    name: str
    type: Type
    not_null: bool = False
    checked: bool = False
    """Has CHECK (column >= 0)."""
    default: str | None = None

    @property
    def nonnegative(self) -> bool:
        return self.checked or self.type.nonnegative

    def value(self, rng: Random, canonical: bool = False) -> str:
        text = value(rng, self.type, canonical)
        return self.value(rng, canonical) if self.nonnegative and text.startswith("-") else text

    def __str__(self) -> str:
        default = "" if self.default is None else f" DEFAULT {bare(self.type.kind, self.default)}"
        check = f" CHECK ({self.name} >= 0)" * self.checked
        return f"{self.name} {self.type.sql}{' NOT NULL' * self.not_null}{default}{check}"


@dataclass(eq=False)
class Table:
    """Anything that FROM can hold. A stored table starts with an integer column `id`."""

    name: str
    """For a subquery or a function, its text."""
    columns: list[Column]
    key: list[Column] = field(default_factory=list)
    unique: list[Column] = field(default_factory=list)
    stored: bool = True
    reads_table: bool = True
    rows: int = 20
    """An estimate, by which the cost of statements is bounded."""
    options: str = ""
    view_query: str = ""
    sorted_view: bool = False
    indexes: list[list[Column]] = field(default_factory=list)
    known_rows: list[dict[Column, str]] = field(default_factory=list)
    """Values that were inserted together, and so are worth looking for."""

    def identifies(self, column: Column) -> bool:
        return column in self.key or column in self.unique

    def definition(self) -> str:
        if not self.stored:
            return f"CREATE VIEW {self.name} AS {self.view_query}"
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
    # One table in five has a column with the name of a table.
    column_names = [*"abcdefgh"[: rng.randint(4, 8)], *[f"t{rng.randrange(3)}"] * (rng.random() < 0.2)]
    columns += [new_column(rng, column, rng.choice(TYPES)) for column in column_names]
    table = Table(name, columns)
    others = [column for column in columns[1:] if column.type.in_keys]
    rng.shuffle(others)
    table.key = rng.choice([[], columns[:1], columns[:1], others[:1], columns[:1] + others[:1], others[:2]])
    shard_by = ""
    if len(others) > 2 and rng.random() < (0.3 if table.key else 0.1):
        table.unique = table.key[:1] + others[-1:]
    # A key whose equal values have several spellings takes no shard_by.
    is_addressed = all(column.type.sql not in ("NUMERIC", "INTERVAL") for column in table.key)
    if len(table.key) > 1 and (table.unique or rng.random() < 0.3) and is_addressed:
        shard_by = f", shard_by = '{table.key[0].name}'"
    table.options = f" WITH (shards = {rng.randint(1, 4)}{shard_by})"
    return table


def create_index(rng: Random, table: Table) -> Statement:
    candidates = [column for column in table.columns if column.type.kind != "json"]
    columns = rng.sample(candidates, min(len(candidates), rng.choice([1, 1, 2])))
    sql = f"CREATE INDEX ON {table.name} ({names(columns)})"
    return Statement(sql, "CREATE INDEX", on_success=lambda: table.indexes.append(columns))


def alter(rng: Random, table: Table) -> Statement:
    def altering(action: str) -> Statement:
        return Statement(f"ALTER TABLE {table.name} {action}", "ALTER TABLE", errors="one", changes=[table.name])

    def drop() -> None:
        table.columns.remove(column)
        table.indexes = [index for index in table.indexes if column not in index]

    name, column, roll = f"n{rng.randrange(1000)}", rng.choice(table.columns[1:]), rng.random()
    if roll < 0.3:
        statement = altering(f"RENAME COLUMN {column.name} TO {name}")
        statement.on_success = lambda: setattr(column, "name", name)
    elif roll < 0.6 and not table.identifies(column) and len(table.columns) > 3:
        statement = altering(f"DROP COLUMN {column.name}")
        statement.on_success = drop
    else:
        added = new_column(rng, name, rng.choice(TYPES))
        statement = altering(f"ADD COLUMN {added}")
        statement.on_success = lambda: table.columns.append(added)
    return statement
