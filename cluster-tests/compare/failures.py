"""Queries that may fail. Each has one way to, in a place that every row must reach."""

from random import Random

from expressions import CHOICES, HOLE, forms, operand_kind
from schema import Table
from statement import Statement
from values import typed

RISKY = forms("""{int2} {#op} {int2}; {int4} {#op} {int4}; {int8} {#op} {int8}; {int4} {#op} {int2}; {int8} {#op} {int4}
    {int4} + 1; {int8} - 1; -{int2}; -{int4}; -{int8}; abs({int4}); abs({int8}); {int4} / -1; {int8} % -1
    100 / {int4}; {int8} % {int8}; {int4} / nullif({int4}, 0); {numeric} % {int2}; {int2} / 0; {float4} / 0
    {float8} {#op} {float8}; {float4} {#op} {float4}; sqrt({float8}); {int8}::int; {int4}::smallint; {float8}::bigint
    {float4}::int; {float8}::real; {numeric}::smallint; {numeric}::numeric(4,1); {int8}::numeric(10,2)
    {numeric} * {numeric}; {text}::int; {text}::boolean; {text}::uuid; substr({text}, 1, -1)""")
BROKEN = forms("""SELECT missing FROM $; SELECT id FROM missing; SELECT z.id FROM $; SELECT id FROM $ x, $ y
    SELECT id, count(*) FROM $; SELECT id FROM $ WHERE count(*) > 0; SELECT missing(id) FROM $; SELECT id FROM $ WHERE
    SELECT id FROM $ WHERE id = 'x'; SELECT id FROM $ WHERE id; SELECT id + true FROM $; SELECT id FROM $ ORDER BY 2
    SELECT id FROM $ UNION SELECT 1, 2; SELECT id FROM $ LIMIT -1; SELECT (SELECT id FROM $); SELECT '1.5'::int
    SELECT '2023-02-29'::date; SELECT 'soon'::timestamp; SELECT '40000'::smallint; SELECT '{'::jsonb
    SELECT ln(0::float8); SELECT 'x'::numeric; SELECT '1e400'::float8; SELECT 1.0 / 0""")


def failing_query(rng: Random, table: Table) -> Statement:
    if rng.random() < 0.25:
        return Statement(rng.choice(BROKEN).replace("$", table.name), "invalid query")
    form = rng.choice(RISKY)
    # Whether a constant is evaluated for an empty table is open, so constants go without one.
    scans = any(column.type.kind == operand_kind(form) for column in table.columns)

    def operand(sigil: str, name: str) -> str:
        if sigil:
            return rng.choice(CHOICES[name])
        columns = [column.name for column in table.columns if scans and column.type.kind == name]
        return rng.choice(columns) if columns else typed(rng, name)

    item = HOLE.sub(lambda hole: operand(hole[1], hole[2]), form)
    return Statement(f"SELECT {item}" + f" FROM {table.name}" * scans, "fallible expression")
