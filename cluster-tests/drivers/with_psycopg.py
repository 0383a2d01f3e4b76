"""psycopg 3: types, transactions, pipelines, COPY and cancelling. Usage: python3 with_psycopg.py HOST PORT"""

import sys
import threading
from contextlib import contextmanager
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from ipaddress import ip_interface, ip_network
from uuid import UUID

import psycopg
from psycopg.types import TypeInfo
from psycopg.types.enum import EnumInfo, register_enum
from psycopg.types.json import Json, Jsonb

HOST, PORT = sys.argv[1:]
SLOW = "SELECT sum(a % b) FROM generate_series(1, 1000000) AS x(a), generate_series(1, 1000000) AS y(b)"
Mood = Enum("Mood", ["sad", "glad"])
VALUES = {
    "BOOLEAN": True,
    "SMALLINT": -(2**15),
    "INT": 2**31 - 1,
    "BIGINT": -(2**63),
    "REAL": 1.5,
    "DOUBLE PRECISION": -0.1,
    "NUMERIC(38,6)": Decimal("-12345678901234567890123456789012.000450"),
    "TEXT": 'tab\t, "é" \\ 🌾\n',
    "VARCHAR(5)": "",
    "CHAR(4)": "ab  ",
    "BYTEA": b"\x00\xff\\",
    "DATE": date(1999, 12, 31),
    "TIMESTAMP": datetime.fromisoformat("1969-07-20 20:17:40.000001"),
    "TIMESTAMPTZ": datetime(2024, 2, 29, 12, 5, 0, 250000, UTC),
    "UUID": UUID("123e4567-e89b-12d3-a456-426614174000"),
    "JSONB": {"a": [1, None, "é"]},
    "NUMERIC": Decimal("-1234567890123456789012345678901234567890.1234500"),
    "INTERVAL": timedelta(days=-3, microseconds=1),
    "TIME": time(23, 59, 59, 999999),
    "JSON": {"b": 1, "a": ["é"]},
    "INT[]": [[1, None], [3, 4]],
    "TEXT[]": ["a,b", "", "NULL", None, '"é\\{'],
    "NUMERIC[]": [Decimal("1.50"), None],
    "DATE[]": [],
    "INET": ip_interface("2001:db8::1/64"),
    "CIDR": ip_network("10.1.0.0/16"),
    "NAME": "é",
    "OID": 2**32 - 1,
    "psycopg_mood": Mood.glad,
    "psycopg_mood[]": [Mood.sad, None],
    "psycopg_count": 7,
}
# Values that Python cannot hold or compare: the type, the text, and the binary form in hexadecimal.
FORMS = [
    ("numeric", "NaN", "00000000c0000000"),
    ("numeric", "1.500", "000200000000000300011388"),
    ("interval", "1 year 2 mons -3 days +00:00:01", "00000000000f4240fffffffd0000000e"),
    ("time", "24:00:00", "000000141dd76000"),
    ("json", '{"a":1, "a":2}', b'{"a":1, "a":2}'.hex()),
    ("date", "infinity", "7fffffff"),
    ("date", "0044-03-15 BC", "fff49d7b"),
    ("timestamp(2)", "2000-01-01 00:00:00.13", "000000000001fbd0"),
    ("timestamp", "0044-03-15 12:00:00 BC", "ff1af9e8fb46d000"),
    ("timestamptz", "-infinity", "8000000000000000"),
    ("int2[]", "[0:1]={7,NULL}", "0000000100000001000000150000000200000000000000020007ffffffff"),
    ("regclass", "pg_class", "000004eb"),
    ("regtype", "integer[]", "000003ef"),
    ("regnamespace", "pg_catalog", "0000000b"),
]
conn = psycopg.connect(host=HOST, port=PORT, user="windrow", dbname="windrow")


def check(query, expected, params=None, **options):
    rows = conn.execute(query, params, **options).fetchall()
    assert rows == expected, (query, options, rows)


@contextmanager
def fails(sqlstate):
    try:
        yield
    except psycopg.Error as error:
        assert error.sqlstate == sqlstate, (sqlstate, error.sqlstate, error)
    else:
        raise AssertionError(f"expected {sqlstate}")


def insert(key, name="x"):
    conn.execute("INSERT INTO psycopg_items VALUES (%s, %s)", [key, name])


def through_copy(table, form):
    with conn.cursor().copy(f"COPY {table} TO STDOUT (FORMAT {form})") as copy:
        data = b"".join(copy)
    conn.execute(f"TRUNCATE {table}")
    with conn.cursor().copy(f"COPY {table} FROM STDIN (FORMAT {form})") as copy:
        for start in range(0, len(data), 7):  # Messages need not end where rows do.
            copy.write(data[start : start + 7])


def raw(query, params=(), given=0, wanted=0):
    """The first row's bytes, through PQexecParams with no types. Format 0 is text, and 1 is binary."""
    result = conn.pgconn.exec_params(query.encode(), params, None, [given] * len(params), wanted)
    assert not result.error_message, (query, result.error_message)
    return [result.get_value(0, i) for i in range(result.nfields)]


columns = ", ".join(f"c{i} {kind}" for i, kind in enumerate(VALUES))
conn.execute("DROP TABLE IF EXISTS psycopg_types, psycopg_forms, psycopg_items")
conn.execute("DROP TYPE IF EXISTS psycopg_mood; DROP DOMAIN IF EXISTS psycopg_count")
conn.execute("CREATE TYPE psycopg_mood AS ENUM ('sad', 'glad'); CREATE DOMAIN psycopg_count AS INT CHECK (VALUE > 0)")
conn.execute(f"CREATE TABLE psycopg_types (id INT PRIMARY KEY, {columns})")
conn.execute("CREATE TABLE psycopg_items (id INT PRIMARY KEY CHECK (id >= 0), name VARCHAR(8) NOT NULL)")
conn.commit()

mood = EnumInfo.fetch(conn, "psycopg_mood")
assert mood.labels == ["sad", "glad"], mood.labels
register_enum(mood, conn, Mood)
assert TypeInfo.fetch(conn, "psycopg_count").regtype == "psycopg_count"
assert (TypeInfo.fetch(conn, "inet").array_oid, TypeInfo.fetch(conn, "psycopg_missing")) == (1041, None)

# Every type, as parameters and results in text and in binary, then out and in again through COPY.
ROWS = [(1, *VALUES.values()), (2, *[None] * len(VALUES))]
for placeholder in ["%t", "%b"]:
    conn.execute("DELETE FROM psycopg_types")
    for row in ROWS:
        wrappers = [{"JSON": Json, "JSONB": Jsonb}.get(kind) for kind in ["INT", *VALUES]]
        params = [wrap(value) if wrap and value else value for wrap, value in zip(wrappers, row, strict=True)]
        conn.execute(f"INSERT INTO psycopg_types VALUES ({', '.join([placeholder] * len(row))})", params)
    conn.commit()
    for binary in [False, True]:
        check("SELECT * FROM psycopg_types ORDER BY id", ROWS, binary=binary)
for form in ["text", "csv", "binary"]:
    through_copy("psycopg_types", form)
    check("SELECT * FROM psycopg_types ORDER BY id", ROWS)
    conn.commit()

# The same, byte for byte.
conn.execute(f"CREATE TABLE psycopg_forms ({', '.join(f'c{i} {form[0]}' for i, form in enumerate(FORMS))})")
conn.commit()
BYTES = [[text.encode() for _, text, _ in FORMS], [bytes.fromhex(binary) for _, _, binary in FORMS]]
placeholders = ", ".join(f"${i + 1}" for i in range(len(FORMS)))
for given, params in enumerate(BYTES):
    raw("DELETE FROM psycopg_forms")
    row = raw(f"INSERT INTO psycopg_forms VALUES ({placeholders}) RETURNING *", params, given, 1 - given)
    assert row == BYTES[1 - given], row
for form in ["text", "csv", "binary"]:
    through_copy("psycopg_forms", form)
    conn.commit()
    rows = [raw("SELECT * FROM psycopg_forms", wanted=wanted) for wanted in [0, 1]]
    assert rows == BYTES, (form, rows)

# executemany, array parameters, and enough repeats for the driver to prepare the query.
with conn.cursor() as cursor:
    cursor.executemany("INSERT INTO psycopg_items VALUES (%s, %s)", [(i, f"n{i}") for i in range(100)])
    assert cursor.rowcount == 100, cursor.rowcount
conn.commit()
check("SELECT name FROM psycopg_items WHERE id = ANY(%s) ORDER BY id", [("n3",), ("n5",)], [[5, 3, 999]])
check("SELECT id FROM psycopg_items WHERE name = ANY(%s)", [(7,)], [["n7", "a, b"]])
for key in range(10):
    check("SELECT name FROM psycopg_items WHERE id = %s", [(f"n{key}",)], [key])
assert raw("SELECT id FROM psycopg_items ORDER BY id LIMIT $1 OFFSET $2", [b"1", b"7"]) == [b"7"]

# A transaction reads its own writes, and after an error can only roll back.
insert(100)
check("SELECT count(*) FROM psycopg_items", [(101,)])
with fails("23505"):
    insert(100)
with fails("25P02"):
    insert(101)
conn.rollback()

conn.autocommit = True
with conn.transaction():
    insert(102)
    with fails("23505"), conn.transaction():  # A savepoint.
        insert(103)
        insert(102)
    insert(104)

# A failure in a pipeline undoes all since the last Sync.
with fails("23505"), conn.pipeline() as pipeline:
    insert(105)
    pipeline.sync()
    insert(106)
    insert(1)
check("SELECT id FROM psycopg_items WHERE id >= 100 ORDER BY id", [(102,), (104,), (105,)])

for sqlstate, statement in {
    "42601": "SELEC 1",
    "42P01": "SELECT * FROM psycopg_missing",
    "42703": "SELECT missing FROM psycopg_items",
    "42P07": "CREATE TABLE psycopg_items (id INT)",
    "22012": "SELECT 1 / id FROM psycopg_items",
    "22003": "INSERT INTO psycopg_items VALUES (3000000000, 'x')",
    "22P02": "INSERT INTO psycopg_items VALUES ('one', 'x')",
    "22001": "INSERT INTO psycopg_items VALUES (200, 'far too long')",
    "23502": "INSERT INTO psycopg_items VALUES (200, NULL)",
    "23514": "INSERT INTO psycopg_items VALUES (-1, 'x')",
}.items():
    with fails(sqlstate):
        conn.execute(statement)

# A prepared statement outlives a change to its table, unless its result changes.
for query in ["SELECT id FROM psycopg_items WHERE id = 1", "SELECT * FROM psycopg_items WHERE id = 1"]:
    conn.execute(query, prepare=True)
raw("ALTER TABLE psycopg_items ADD COLUMN added INT")
check("SELECT id FROM psycopg_items WHERE id = 1", [(1,)], prepare=True)
with fails("0A000"):
    conn.execute("SELECT * FROM psycopg_items WHERE id = 1", prepare=True)

timer = threading.Timer(1, conn.cancel_safe)
timer.start()
with fails("57014"):
    conn.execute(SLOW)
timer.join()
conn.execute("SET statement_timeout = 500")
check("SHOW statement_timeout", [("500ms",)])
with fails("57014"):
    conn.execute(SLOW)
conn.execute("RESET statement_timeout")

conn.execute("SET TimeZone = 'Asia/Kolkata'")
assert conn.info.parameter_status("TimeZone") == "Asia/Kolkata"
with conn.cursor().copy("COPY (SELECT c13 FROM psycopg_types WHERE id = 1) TO STDOUT") as copy:
    assert list(copy.rows()) == [("2024-02-29 17:35:00.25+05:30",)]
check("SELECT id FROM psycopg_types WHERE c13 = '2024-02-29 17:35:00.25'", [(1,)])
check("SELECT * FROM psycopg_types ORDER BY id", ROWS)
conn.close()
