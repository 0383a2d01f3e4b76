"""Statements that are meant to risk an error. The risk is in a place that every row must reach."""

import re
from random import Random

from cells import free_columns, insert_values, new_rows
from expressions import typed
from forms import CHOICES, FORMS, GUARDS, HOLE, operand_kind, split
from kinds import NUMBERS
from schema import Table
from statement import Statement
from values import quoted

RISKY = split("""{int2} {#op} {int2}; {int4} {#op} {int4}; {int8} {#op} {int8}; {int4} {#op} {int2}; {int8} {#op} {int4}
    {int4} + 1; {int8} - 1; -{int2}; -{int4}; -{int8}; abs({int4}); abs({int8}); {int4} / -1; {int8} % -1
    100 / {int4}; {int8} % {int8}; {int4} / nullif({int4}, 0); {numeric} % {int2}; {int2} / 0; {float4} / 0
    {float8} {#op} {float8}; {float4} {#op} {float4}; sqrt({float8}); {int8}::int; {int4}::smallint; {float8}::bigint
    {float4}::int; {float8}::real; {numeric}::smallint; {numeric}::numeric(4,1); {int8}::numeric(10,2)
    {numeric} / {numeric}; {text}::int; {text}::boolean; {text}::uuid; substr({text}, 1, -1); sqrt({numeric})
    ln({numeric}); ln({float8}); {float8} ^ {float8}; asin({float8}); {text}::numeric; {text}::jsonb; {text}::json
    {text}::mood; {text}::inet; {text}::int[]; {int4}::quantity; {numeric}::price; {int8}::oid; {date} - {date}
    {timestamp} - {timestamp}; {interval} / {int2}; {jsonb}::int; {jsonb}::boolean; {jsonb} - 'a'; {jsonb} - 0
    jsonb_array_length({jsonb}); json_array_length({json}); jsonb_set({jsonb}, {#path}, '1'); {inet} - {inet}
    {inet} + {int8}; {inet} & {inet}; set_masklen({inet}, {int2}); trim_array({_int4}, 2); {_text}::int[]
    make_date(2023, {int2}, 29); make_time({int2}, 0, 0); chr({int2}); get_byte({bytea}, 1); {text} LIKE {text}
    convert_from({bytea}, 'UTF8'); split_part({text}, ',', {int2}); decode({text}, 'hex')""")
# These keep their risk when their guards are taken away. Other guards keep clear of overflows that PostgreSQL misses.
UNGUARDED = [form for forms in FORMS.values() for form, _ in forms if re.search(r"\{!(int4|numeric|float8|json)", form)]
UNGUARDED = [form for form in UNGUARDED if not re.search(r"to_char|interval|hours|make_|\{!(date|time)", form)]
BROKEN = split("""SELECT missing FROM $; SELECT id FROM missing; SELECT z.id FROM $; SELECT id FROM $ x, $ y
    SELECT id, count(*) FROM $; SELECT id FROM $ WHERE count(*) > 0; SELECT missing(id) FROM $; SELECT id FROM $ WHERE
    SELECT id FROM $ WHERE id = 'x'; SELECT id FROM $ WHERE id; SELECT id + true FROM $; SELECT id FROM $ ORDER BY 2
    SELECT id FROM $ UNION SELECT 1, 2; SELECT id FROM $ LIMIT -1; SELECT (SELECT id FROM $); SELECT '1.5'::int
    SELECT '2023-02-29'::date; SELECT 'soon'::timestamp; SELECT '40000'::smallint; SELECT '{'::jsonb
    SELECT ln(0::float8); SELECT 'x'::numeric; SELECT '1e400'::float8; SELECT 1.0 / 0; SELECT id FROM $ OFFSET -1
    SELECT 1 FROM $ x, $ x; SELECT $.id FROM $ x; SELECT 1 FROM (SELECT 1) s(a, b)
    SELECT id AS p, -id AS p FROM $ ORDER BY p; SELECT id AS p FROM $ ORDER BY p + 1; SELECT id AS p FROM $ WHERE p > 0
    SELECT DISTINCT id / 2 FROM $ ORDER BY id; SELECT DISTINCT ON (id / 2) id FROM $ ORDER BY id
    SELECT 1 FROM $ x, (SELECT x.id) y; SELECT 1 FROM $ x RIGHT JOIN LATERAL (SELECT x.id) y ON true
    SELECT 1 FROM $ x JOIN $ y USING (missing); SELECT (SELECT 1, 2); SELECT 1 FROM $ WHERE id IN (SELECT 1, 2)
    SELECT (1, 2) = (1, 2, 3); SELECT sum(count(*)) FROM $; SELECT id FROM $ WHERE rank() OVER () = 1
    SELECT rank() FROM $; SELECT rank() OVER w FROM $; SELECT abs(id) OVER () FROM $; SELECT grouping(id) FROM $
    SELECT sum(id) OVER (w ORDER BY id) FROM $ WINDOW w AS (ORDER BY id); SELECT sum(id) OVER (GROUPS 1 PRECEDING) FROM $
    SELECT sum(id) OVER (RANGE 1 PRECEDING) FROM $; SELECT sum(id) OVER (ROWS UNBOUNDED FOLLOWING) FROM $
    SELECT count(*) OVER (ROWS -1 PRECEDING); SELECT ntile(0) OVER (); SELECT id FROM $ FETCH FIRST 1 ROW WITH TIES
    SELECT id FROM $ WHERE generate_series(1, 2) = 1; SELECT generate_series(1, 2, 0); SELECT ARRAY[]; SELECT ARRAY[1, true]
    SELECT 1 UNION SELECT true; SELECT coalesce(id, now()) FROM $; SELECT '{}'::json = '{}'; SELECT DISTINCT '1'::json
    SELECT 'a' ~ '('; SELECT 'a' ~ 'a{2,1}'; SELECT '25:00'::time; SELECT '1 fortnight'::interval
    SELECT 'glad'::mood; SELECT '10.0.0.256'::inet; SELECT '{1,2'::int[]; SELECT (-1)::quantity; SELECT 1::missing
    SELECT now() AT TIME ZONE 'Nowhere'; SELECT date_trunc('x', now())
    SELECT to_date('2024-13-01', 'YYYY-MM-DD'); SELECT format('%s %s', 1); SELECT json_build_object('a')
    WITH w AS (SELECT 1), w AS (SELECT 2) SELECT 1; WITH w AS (DELETE FROM $) SELECT * FROM w
    SELECT * FROM (WITH w AS (DELETE FROM $ RETURNING id) SELECT * FROM w) s""")
TOO_LARGE = {"int2": "32768", "int4": "2147483648", "int8": "9223372036854775808", "float4": "'1e39'"}


def failing_query(rng: Random, table: Table) -> Statement:
    roll = rng.random()
    if roll < 0.25:
        return Statement(rng.choice(BROKEN).replace("$", table.name), "invalid query", "read", errors="one")
    form = rng.choice(RISKY if roll < 0.75 else UNGUARDED)
    # Whether a constant is evaluated for an empty table is open, so constants go without one.
    scans = roll < 0.5 and any(column.type.kind == operand_kind(form) for column in table.columns)

    def operand(sigil: str, name: str) -> str:
        if sigil == "#":
            return rng.choice(CHOICES[name])
        kind = GUARDS[name][0] if sigil == "!" else name
        columns = [column.name for column in table.columns if scans and column.type.kind == kind]
        return rng.choice(columns) if columns else f"({typed(rng, kind)})"

    item = HOLE.sub(lambda hole: operand(hole[1], hole[2]), form)
    sql = f"SELECT {item}" + f" FROM {table.name}" * scans
    return Statement(
        sql, "fallible expression", "read", scans, errors="several" if scans or form in UNGUARDED else "one"
    )


def failing_insert(rng: Random, table: Table) -> Statement:
    faults = [(c, "NULL") for c in table.columns if c.not_null or c in table.key]
    faults += [(c, "-1") for c in table.columns if c.nonnegative] * 2
    faults += [(c, "'?'") for c in table.columns if c.type.kind not in ("text", "bpchar", "bytea", "name")]
    faults += [(c, TOO_LARGE[c.type.kind]) for c in table.columns if c.type.kind in TOO_LARGE]
    faults += [(c, "1" + "0" * (c.type.size - c.type.scale)) for c in table.columns if c.type.size]
    column, literal = rng.choice(faults)
    row = new_rows(rng, table, 1)[0]
    row[column] = literal if column.type.kind in NUMBERS or not literal.isdigit() else quoted(literal)
    # A row that breaks a constraint may also repeat a key, which would be a second way to fail.
    guard = " ON CONFLICT DO NOTHING" * (literal in ("NULL", "-1") and bool(table.key or table.unique))
    sql = insert_values(rng, table, [row], whole=True) + guard
    return Statement(sql, "invalid INSERT", "write", errors="one", changes=[table.name])


def failing_update(rng: Random, table: Table) -> Statement:
    free = free_columns(table)
    changes = [f"{c.name} = {c.name} {step}" for c in free if c.type.kind in NUMBERS for step in ("+ 1", "* 2", "- 5")]
    changes += [f"{c.name} = {c.name} || 'xy'" for c in free if c.type.kind in ("text", "bpchar")]
    changes += [f"{c.name} = NULL" for c in free if c.not_null]
    statements = [f"UPDATE $ SET {change} WHERE id % 3 = {rng.randrange(3)}" for change in [*changes, "missing = 1"]]
    statements.append("MERGE INTO $ x USING (VALUES (1), (1), (2)) y(n) ON x.id = y.n WHEN MATCHED THEN DELETE")
    sql = rng.choice(statements).replace("$", table.name)
    return Statement(sql, "fallible write", "write", reads_table=True, errors="several", changes=[table.name])
