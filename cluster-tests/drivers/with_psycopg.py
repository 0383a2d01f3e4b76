"""psycopg 3: types, transactions, pipelines, COPY and cancelling. Usage: python3 with_psycopg.py HOST PORT"""

import sys
import threading
from contextlib import contextmanager
from datetime import UTC, date, datetime
from decimal import Decimal
from uuid import UUID

import psycopg
from psycopg.types.json import Jsonb

HOST, PORT = sys.argv[1:]
SLOW = "SELECT sum(a % b) FROM generate_series(1, 1000000) AS x(a), generate_series(1, 1000000) AS y(b)"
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
}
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


columns = ", ".join(f"c{i} {kind}" for i, kind in enumerate(VALUES))
conn.execute("DROP TABLE IF EXISTS psycopg_types, psycopg_items")
conn.execute(f"CREATE TABLE psycopg_types (id INT PRIMARY KEY, {columns})")
conn.execute("CREATE TABLE psycopg_items (id INT PRIMARY KEY CHECK (id >= 0), name VARCHAR(8) NOT NULL)")
conn.commit()

# Every type, as parameters and results in text and in binary, then out and in again through COPY.
ROWS = [(1, *VALUES.values()), (2, *[None] * len(VALUES))]
for placeholder in ["%t", "%b"]:
    conn.execute("DELETE FROM psycopg_types")
    for row in ROWS:
        params = [Jsonb(value) if isinstance(value, dict) else value for value in row]
        conn.execute(f"INSERT INTO psycopg_types VALUES ({', '.join([placeholder] * len(row))})", params)
    conn.commit()
    for binary in [False, True]:
        check("SELECT * FROM psycopg_types ORDER BY id", ROWS, binary=binary)
for form in ["text", "csv", "binary"]:
    with conn.cursor().copy(f"COPY psycopg_types TO STDOUT (FORMAT {form})") as copy:
        data = b"".join(copy)
    conn.execute("TRUNCATE psycopg_types")
    with conn.cursor().copy(f"COPY psycopg_types FROM STDIN (FORMAT {form})") as copy:
        for start in range(0, len(data), 7):  # Messages need not end where rows do.
            copy.write(data[start : start + 7])
    check("SELECT * FROM psycopg_types ORDER BY id", ROWS)
    conn.commit()

# executemany, array parameters, and enough repeats for the driver to prepare the query.
with conn.cursor() as cursor:
    cursor.executemany("INSERT INTO psycopg_items VALUES (%s, %s)", [(i, f"n{i}") for i in range(100)])
    assert cursor.rowcount == 100, cursor.rowcount
conn.commit()
check("SELECT name FROM psycopg_items WHERE id = ANY(%s) ORDER BY id", [("n3",), ("n5",)], [[5, 3, 999]])
check("SELECT id FROM psycopg_items WHERE name = ANY(%s)", [(7,)], [["n7", "a, b"]])
for key in range(10):
    check("SELECT name FROM psycopg_items WHERE id = %s", [(f"n{key}",)], [key])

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
