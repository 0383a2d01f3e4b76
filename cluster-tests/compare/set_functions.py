"""Set-returning functions, in FROM and in a select list."""

from expressions import fill
from items import Item
from kinds import ARRAYS, PLAIN
from schema import Column, Table
from scope import COLUMN_ALIASES, Scope

# Each has the kinds of its columns. None returns more than a few rows.
SINGLE = [
    ("generate_series(1, {int4} % 4)", "int4"),
    ("generate_series({int4} % 5, 0, -2)", "int4"),
    ("generate_series({int8} % 3, 3)", "int8"),
    ("generate_series(0.5, {!numeric} % 4, 0.75)", "numeric"),
    (
        "generate_series(TIMESTAMP '2024-01-31', TIMESTAMP '2024-04-30' + {int4} % 3 * {#interval}, '9 mons')",
        "timestamp",
    ),
    ("generate_series(DATE '2024-03-09', DATE '2024-03-11' + {int4} % 3, '1 day')", "timestamptz"),
    ("generate_series(TIMESTAMPTZ '2024-11-03 04:00+00', '2024-11-03 09:00+02', '1 hour')", "timestamptz"),
    ("generate_subscripts({_text}, 1)", "int4"),
    ("regexp_split_to_table(left({text}, 6), {#regex})", "text"),
    ("regexp_matches(left({text}, 6), {#regex}, {#all_flags})", "_text"),
    ("string_to_table({text}, ',')", "text"),
    *((f"unnest({{{array}}})", array[1:]) for array in ARRAYS),
]
MULTIPLE = [("unnest({_int4}, {_text})", "int4 text")]
MULTIPLE += [("ROWS FROM (generate_series(1, {#few}), unnest({_numeric}))", "int4 numeric")]
MULTIPLE += [("coalesce({int4}, 1)", "int4"), ("upper({text})", "text")]
for json in ("json", "jsonb"):
    SINGLE += [(f"{json}_array_elements({{!{json}_array}})", json), (f"{json}_object_keys({{!{json}_object}})", "text")]
    SINGLE += [(f"{json}_array_elements_text({{!{json}_array}})", "text")]
    MULTIPLE += [(f"{json}_each({{!{json}_object}})", f"text {json}")]
    MULTIPLE += [(f"{json}_each_text({{!{json}_object}})", "text text")]
RECORDS = [
    "json_to_record({!json_object})",
    "jsonb_to_record({!jsonb_object})",
    "jsonb_to_recordset(jsonb_build_array({!jsonb_object}, {!jsonb_object}))",
]
ROWS = 3


def in_select(scope: Scope) -> Item:
    form, kind = scope.rng.choice(SINGLE)
    return Item(fill(scope, form, 0), kind)


def in_from(scope: Scope) -> tuple[Table, str]:
    """A function as a table, and the list of columns that must follow its alias."""
    rng = scope.rng
    if rng.random() < 0.08:
        columns = [Column("a", PLAIN["jsonb"]), Column("n", PLAIN["text"])]
        call = fill(scope, rng.choice(RECORDS), 0)
        return Table(call, columns, stored=False, reads_table=False, rows=2), "(a JSONB, n TEXT)"
    form, result = rng.choice(SINGLE + MULTIPLE)
    numbered = rng.random() < 0.4
    kinds = result.split() + ["int8"] * numbered
    names = rng.sample(COLUMN_ALIASES, len(kinds))
    columns = [Column(name, PLAIN[kind]) for name, kind in zip(names, kinds, strict=True)]
    call = fill(scope, form, rng.randrange(2)) + " WITH ORDINALITY" * numbered
    key = columns[-1:] if numbered else []
    return Table(call, columns, key, stored=False, reads_table=False, rows=ROWS), f"({', '.join(names)})"
