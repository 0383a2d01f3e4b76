"""ADBC, which moves Arrow data through binary COPY. Usage: python3 with_adbc.py HOST PORT"""

import sys
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import pyarrow as pa
from adbc_driver_postgresql import dbapi

HOST, PORT = sys.argv[1:]
TABLE = pa.table(
    {
        "id": pa.array([1, 2, 3], pa.int64()),
        "flag": [True, False, None],
        "small": pa.array([-(2**15), 2**15 - 1, None], pa.int16()),
        "medium": pa.array([-(2**31), 2**31 - 1, None], pa.int32()),
        "single": pa.array([1.5, float("-inf"), None], pa.float32()),
        "double": [0.1, 1e300, None],
        "name": ["é 🌾", "", None],
        "data": [b"\x00\xff", b"", None],
        "day": [date(2024, 2, 29), date(1900, 1, 1), None],
        "seen": pa.array([1_700_000_000_000_001, -1, None], pa.timestamp("us")),
        "sent": [datetime(2024, 2, 29, 13, 5, tzinfo=UTC), datetime(1970, 1, 1, tzinfo=UTC), None],
        "clock": [time(23, 59, 59, 999999), time(0), None],
        "span": pa.array([(14, -3, 1000), (0, 0, 0), None], pa.month_day_nano_interval()),
        "counts": [[1, None], [], None],
        "words": [["a,b", ""], [None], None],
    }
)


def same(actual, expected):
    assert actual == expected, (actual, expected)


with dbapi.connect(f"postgresql://windrow@{HOST}:{PORT}/windrow") as conn, conn.cursor() as cursor:

    def query(sql, params=None):
        cursor.execute(sql, params)
        return cursor.fetch_arrow_table()

    cursor.execute("DROP TABLE IF EXISTS adbc_types, adbc_bulk, adbc_items")
    cursor.execute("CREATE TABLE adbc_items (id INT PRIMARY KEY, name TEXT, price NUMERIC(8,2) DEFAULT 9.5)")
    conn.commit()

    # Ingest, in each mode.
    same(cursor.adbc_ingest("adbc_types", TABLE[:1], mode="create"), 1)
    same(cursor.adbc_ingest("adbc_types", TABLE[1:], mode="append"), 2)
    conn.commit()
    same(query("SELECT * FROM adbc_types ORDER BY id"), TABLE)
    same(conn.adbc_get_table_schema("adbc_types"), TABLE.schema)

    bulk = pa.table({"id": range(50_000), "name": [f"n{i}" for i in range(50_000)]})
    cursor.adbc_ingest("adbc_bulk", TABLE, mode="create_append")
    conn.commit()
    same(cursor.adbc_ingest("adbc_bulk", bulk.to_reader(max_chunksize=8192), mode="replace"), 50_000)
    conn.commit()
    cursor.adbc_ingest("adbc_bulk", bulk[:10], mode="append")
    same(query("SELECT count(*) AS n FROM adbc_bulk").to_pydict(), {"n": [50_010]})
    conn.rollback()
    same(query("SELECT * FROM adbc_bulk ORDER BY id"), bulk)

    # Parameters. The driver hands NUMERIC over as text.
    cursor.executemany("INSERT INTO adbc_items (id, name) VALUES ($1, $2)", [(1, "rake"), (2, "fork"), (3, None)])
    conn.commit()
    rows = query("SELECT * FROM adbc_items WHERE id > $1 AND name = $2", (1, "fork")).to_pylist()
    same(rows, [{"id": 2, "name": "fork", "price": "9.50"}])
    same(query("SELECT * FROM adbc_types WHERE id = $1", (3,)), TABLE[2:])
    same(query("SELECT * FROM adbc_types WHERE id < 0"), TABLE[:0])

    # Decimals become a NUMERIC without a precision, and durations an INTERVAL.
    others = pa.table({"exact": [Decimal("-1.50")], "took": [timedelta(seconds=2)]})
    cursor.adbc_ingest("other_adbc", others, mode="replace")
    conn.commit()
    same(query("SELECT exact, took::text FROM other_adbc").to_pylist(), [{"exact": "-1.5", "took": "00:00:02"}])

    # The catalog.
    same(conn.adbc_get_info()["vendor_name"], "PostgreSQL")
    catalogs = conn.adbc_get_objects(depth="all", table_name_filter="adbc%").read_all().to_pylist()
    [catalog] = [each for each in catalogs if each["catalog_name"] == "windrow"]
    [schema] = [each for each in catalog["catalog_db_schemas"] if each["db_schema_name"] == "public"]
    tables = {table["table_name"]: table for table in schema["db_schema_tables"]}
    same(sorted(tables), ["adbc_bulk", "adbc_items", "adbc_types"])
    items = tables["adbc_items"]
    same(items["table_type"], "table")
    columns = sorted((column["ordinal_position"], column["column_name"]) for column in items["table_columns"])
    same(columns, [(1, "id"), (2, "name"), (3, "price")])
    constraints = [(each["constraint_type"], each["constraint_column_names"]) for each in items["table_constraints"]]
    same(constraints, [("PRIMARY KEY", ["id"])])
