"""asyncpg, which has the server infer each parameter's type. Usage: python3 with_asyncpg.py HOST PORT"""

import asyncio
import sys
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from ipaddress import ip_interface, ip_network
from uuid import UUID

import asyncpg

HOST, PORT = sys.argv[1:]
SERVER = {"host": HOST, "port": int(PORT), "user": "windrow", "database": "windrow"}
COLUMNS = [
    ("BOOLEAN", "bool", False),
    ("SMALLINT", "int2", 2**15 - 1),
    ("INT", "int4", -(2**31)),
    ("BIGINT", "int8", 2**63 - 1),
    ("REAL", "float4", -0.25),
    ("DOUBLE PRECISION", "float8", float("inf")),
    ("NUMERIC(20,8)", "numeric", Decimal("100000000.00000001")),
    ("TEXT", "text", "é 🌾"),
    ("VARCHAR(5)", "varchar", "ééééé"),
    ("CHAR(3)", "bpchar", "a  "),
    ("BYTEA", "bytea", bytes(range(256))),
    ("DATE", "date", date(2024, 2, 29)),
    ("TIMESTAMP", "timestamp", datetime.fromisoformat("1999-12-31 23:59:59.999999")),
    ("TIMESTAMPTZ", "timestamptz", datetime(2038, 1, 19, 3, 14, 8, tzinfo=UTC)),
    ("UUID", "uuid", UUID(int=2**128 - 2)),
    ("JSONB", "jsonb", '{"a": [1, null]}'),
    ("NUMERIC", "numeric", Decimal("1e-50")),
    ("INTERVAL", "interval", timedelta(days=-3, microseconds=1)),
    ("TIME", "time", time(23, 59, 59, 999999)),
    ("TIMESTAMP(3)", "timestamp", datetime.fromisoformat("2024-02-29 13:05:00.125")),
    ("DATE", "date", date.max),  # The driver's infinity.
    ("INT[]", "int4[]", [[1, None], [3, 4]]),
    ("TEXT[]", "text[]", ["a,b", "", None]),
    ("INTERVAL[]", "interval[]", [timedelta(hours=1)]),
    ("INET", "inet", ip_interface("10.1.2.3/8")),
    ("CIDR", "cidr", ip_network("2001:db8::/32")),
    ("NAME", "name", "é"),
    ("OID", "oid", 2**32 - 1),
    ("asyncpg_mood", "asyncpg_mood", "glad"),
    ("asyncpg_mood[]", "asyncpg_mood[]", ["sad", None]),
]


def same(actual, expected):
    assert actual == expected, (actual, expected)


async def types(conn):
    kinds, names, values = zip(*COLUMNS, strict=True)
    columns = ", ".join(f"c{i} {kind}" for i, kind in enumerate(kinds))
    await conn.execute(f"CREATE TABLE asyncpg_types (id INT PRIMARY KEY, {columns})")
    placeholders = ", ".join(f"${i + 1}" for i in range(len(kinds) + 1))
    insert = await conn.prepare(f"INSERT INTO asyncpg_types VALUES ({placeholders})")
    same([kind.name for kind in insert.get_parameters()], ["int4", *names])

    nulls = [None] * len(values)
    rows = [(1, *values), (2, *nulls), (3, *values), (4, *nulls)]
    await insert.executemany(rows[:2])
    same(await conn.copy_records_to_table("asyncpg_types", records=rows[2:]), "COPY 2")
    select = await conn.prepare("SELECT * FROM asyncpg_types ORDER BY id")
    same([column.type.name for column in select.get_attributes()], ["int4", *names])
    same([tuple(row) for row in await select.fetch()], rows)
    for i, value in enumerate(values):
        same((i, await conn.fetchval(f"SELECT count(*) FROM asyncpg_types WHERE c{i} = $1", value)), (i, 2))


async def introspection(conn):
    """The driver asks the catalog about each type that it does not know."""
    await conn.execute("CREATE DOMAIN asyncpg_count AS INT CHECK (VALUE > 0)")
    await conn.execute("CREATE DOMAIN asyncpg_moods AS asyncpg_mood[]")
    await conn.execute("CREATE TABLE asyncpg_domains (n asyncpg_count, moods asyncpg_moods, doc JSON, x NUMERIC)")
    insert = await conn.prepare("INSERT INTO asyncpg_domains VALUES ($1, $2, $3, $4) RETURNING *")
    same([kind.name for kind in insert.get_parameters()], ["int4", "asyncpg_mood[]", "json", "numeric"])
    same([column.type.name for column in insert.get_attributes()], ["int4", "asyncpg_mood[]", "json", "numeric"])
    *row, nan = await insert.fetchrow(1, ["sad"], '{"b":1,  "a":2}', Decimal("NaN"))
    same((row, nan.is_nan()), ([1, ["sad"], '{"b":1,  "a":2}'], True))
    with suppress(asyncpg.CheckViolationError):
        same(await conn.fetchval("SELECT $1::asyncpg_count", 0), "an error")

    await conn.set_type_codec("asyncpg_mood", encoder=str.lower, decoder=str.upper)
    same(await conn.fetchval("SELECT max(m) FROM unnest($1::asyncpg_mood[]) AS m", ["GLAD", "SAD"]), "GLAD")
    same(tuple(await conn.fetchrow("SELECT $1::regclass, $2::regtype", "pg_class", "int4")), ("pg_class", "integer"))
    same(await conn.fetchval("SELECT (1, 'a'::text, 2.5)"), (1, "a", Decimal("2.5")))

    # After 0A000 the driver prepares a cached statement anew.
    same(len(await conn.fetchrow("SELECT * FROM asyncpg_domains")), 4)
    await conn.execute("ALTER TABLE asyncpg_domains DROP COLUMN doc")
    same(len(await conn.fetchrow("SELECT * FROM asyncpg_domains")), 3)


async def statements(conn):
    await conn.execute("CREATE TABLE asyncpg_items (id BIGINT PRIMARY KEY, name TEXT, stock INT)")
    await conn.executemany("INSERT INTO asyncpg_items VALUES ($1, $2, $3)", [(i, f"n{i}", i) for i in range(200)])
    for query, expected in {
        "SELECT $1::int + 1, $2": ["int4", "text"],
        "SELECT id FROM asyncpg_items WHERE stock BETWEEN $1 AND $2 LIMIT $3": ["int4", "int4", "int8"],
        "SELECT id FROM asyncpg_items WHERE name LIKE $2 AND id IN ($1, 5)": ["int8", "text"],
        "UPDATE asyncpg_items SET stock = stock + $1 WHERE id = $2": ["int4", "int8"],
        "DELETE FROM asyncpg_items WHERE name = $1": ["text"],
    }.items():
        same((query, [kind.name for kind in (await conn.prepare(query)).get_parameters()]), (query, expected))

    by_key = await conn.prepare("SELECT name FROM asyncpg_items WHERE id = $1")
    same([await by_key.fetchval(key) for key in [0, 199, 200]], ["n0", "n199", None])
    same(await conn.execute("UPDATE asyncpg_items SET stock = $1 WHERE id < $2", 0, 10), "UPDATE 10")
    same(await conn.fetchval("UPDATE asyncpg_items SET stock = stock + $1 WHERE id = $2 RETURNING stock", 5, 20), 25)

    # executemany is all or nothing.
    try:
        await conn.executemany("INSERT INTO asyncpg_items (id) VALUES ($1)", [(500,), (1,)])
    except asyncpg.UniqueViolationError:
        same(await by_key.fetch(500), [])
    else:
        raise AssertionError("a key was stored twice")


async def cursors(conn):
    query = "SELECT id FROM asyncpg_items WHERE id >= $1 ORDER BY id"
    async with conn.transaction(isolation="repeatable_read"):
        cursor = await conn.cursor(query, 50)
        same([row["id"] for row in await cursor.fetch(3)], [50, 51, 52])
        same([row["id"] async for row in conn.cursor(query, 100, prefetch=7)], list(range(100, 200)))
        same([row["id"] for row in await cursor.fetch(1000)], list(range(53, 200)))


async def pools():
    async with asyncpg.create_pool(**SERVER, min_size=1, max_size=1) as pool:
        async with pool.acquire() as conn:
            await conn.execute("SET statement_timeout = '1min'")
            same(await conn.fetchval("SHOW statement_timeout"), "1min")
            pid = conn.get_server_pid()
        async with pool.acquire() as conn:  # The same connection, after the pool's reset query.
            same((conn.get_server_pid(), await conn.fetchval("SHOW statement_timeout")), (pid, "0"))
    async with asyncpg.create_pool(**SERVER) as pool:
        reads = [pool.fetchval("SELECT name FROM asyncpg_items WHERE id = $1", key) for key in range(40)]
        same(await asyncio.gather(*reads), [f"n{key}" for key in range(40)])


async def main():
    conn = await asyncpg.connect(**SERVER)
    await conn.execute("DROP TABLE IF EXISTS asyncpg_types, asyncpg_domains, asyncpg_items")
    await conn.execute("DROP DOMAIN IF EXISTS asyncpg_count, asyncpg_moods; DROP TYPE IF EXISTS asyncpg_mood")
    await conn.execute("CREATE TYPE asyncpg_mood AS ENUM ('sad', 'glad')")
    await types(conn)
    await introspection(conn)
    await statements(conn)
    await cursors(conn)
    await conn.close()
    await pools()


asyncio.run(main())
