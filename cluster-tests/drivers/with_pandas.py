"""pandas and reflection, through SQLAlchemy and psycopg 3. Usage: python3 with_pandas.py HOST PORT"""

import sys
from datetime import datetime, time, timedelta
from decimal import Decimal
from ipaddress import ip_address

import pandas as pd
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql

HOST, PORT = sys.argv[1:]
engine = sa.create_engine(f"postgresql+psycopg://windrow@{HOST}:{PORT}/windrow")


def same(actual, expected):
    assert actual == expected, (actual, expected)


def same_rows(actual, expected):
    pd.testing.assert_frame_equal(actual.sort_values("id", ignore_index=True), expected.reset_index(drop=True))


with engine.begin() as conn:
    for statement in [
        "DROP VIEW IF EXISTS pandas_names",
        "DROP TABLE IF EXISTS pandas_frame, pandas_items",
        "CREATE SCHEMA IF NOT EXISTS pandas_extra",
        "DROP TABLE IF EXISTS pandas_extra.frame",
        """CREATE TABLE pandas_items (
            id SERIAL, region SMALLINT, name VARCHAR(20) NOT NULL, price NUMERIC(8,2), stock INT DEFAULT 7,
            token UUID DEFAULT gen_random_uuid(), detail JSONB, PRIMARY KEY (region, id),
            CONSTRAINT pandas_one_name UNIQUE (region, id, name), CONSTRAINT pandas_in_stock CHECK (stock >= 0))""",
        "CREATE INDEX pandas_by_name ON pandas_items (name, price)",
        "CREATE VIEW pandas_names AS SELECT id, name FROM pandas_items",
    ]:
        conn.exec_driver_sql(statement)

frame = pd.DataFrame(
    {
        "id": range(300),
        "Full Name": ["é 🌾", "it's", None] * 100,
        "score": [0.1, None, -1e300] * 100,
        "active": [True, False] * 150,
        "seen": pd.date_range("2024-02-28 00:00:00.25", periods=300, freq="h", unit="us"),
        "sent": pd.date_range("1969-12-31", periods=300, freq="D", unit="us", tz="UTC"),
    }
)

# Create, append, replace.
frame[:100].to_sql("pandas_frame", engine, index=False)
frame[100:].to_sql("pandas_frame", engine, index=False, if_exists="append", method="multi", chunksize=64)
same_rows(pd.read_sql_table("pandas_frame", engine), frame)
query = sa.text("SELECT * FROM pandas_frame WHERE id >= :low")
same_rows(pd.read_sql(query, engine, params={"low": 250}), frame[250:])
totals = pd.read_sql("SELECT active, count(*) AS n, max(id) AS top FROM pandas_frame GROUP BY 1 ORDER BY 1", engine)
same(totals.to_dict("list"), {"active": [False, True], "n": [150, 150], "top": [299, 298]})

narrow = frame[["id", "score"]][:10]
narrow.set_index("id").to_sql("pandas_frame", engine, if_exists="replace")  # Also creates an index.
same_rows(pd.read_sql("pandas_frame", engine), narrow)
frame.to_sql("frame", engine, schema="pandas_extra", index=False)
same_rows(pd.read_sql_table("frame", engine, schema="pandas_extra"), frame)

# Reflection.
catalog = sa.inspect(engine)
assert {"public", "pandas_extra"} <= set(catalog.get_schema_names())
same(sorted(name for name in catalog.get_table_names() if "pandas" in name), ["pandas_frame", "pandas_items"])
same(catalog.get_table_names("pandas_extra"), ["frame"])
assert "pandas_names" in catalog.get_view_names() and not catalog.has_table("frame")
assert "pandas_items" in catalog.get_view_definition("pandas_names")
same([column["name"] for column in catalog.get_columns("pandas_names")], ["id", "name"])

columns = catalog.get_columns("pandas_items")
same(
    [(column["name"], str(column["type"]), column["nullable"], column["default"]) for column in columns],
    [
        ("id", "INTEGER", False, "nextval('pandas_items_id_seq'::regclass)"),
        ("region", "SMALLINT", False, None),
        ("name", "VARCHAR(20)", False, None),
        ("price", "NUMERIC(8, 2)", True, None),
        ("stock", "INTEGER", True, "7"),
        ("token", "UUID", True, "gen_random_uuid()"),
        ("detail", "JSONB", True, None),
    ],
)
key = catalog.get_pk_constraint("pandas_items")
same((key["name"], key["constrained_columns"]), ("pandas_items_pkey", ["region", "id"]))
same(catalog.get_pk_constraint("pandas_frame")["constrained_columns"], [])
same([index["column_names"] for index in catalog.get_indexes("pandas_frame")], [["id"]])
same(
    [(index["name"], index["column_names"], index["unique"]) for index in catalog.get_indexes("pandas_items")],
    [("pandas_by_name", ["name", "price"], False), ("pandas_one_name", ["region", "id", "name"], True)],
)
uniques = catalog.get_unique_constraints("pandas_items")
same([(unique["name"], unique["column_names"]) for unique in uniques], [("pandas_one_name", ["region", "id", "name"])])
checks = catalog.get_check_constraints("pandas_items")
same([(check["name"], check["sqltext"]) for check in checks], [("pandas_in_stock", "stock >= 0")])
same(catalog.get_foreign_keys("pandas_items"), [])

# A reflected table is good for writing.
items = sa.Table("pandas_items", sa.MetaData(), autoload_with=engine)
with engine.begin() as conn:
    key = conn.execute(items.insert().values(region=1, name="rake", detail={"teeth": 12})).inserted_primary_key
    row = conn.execute(sa.select(items).where(items.c.id == key.id)).one()
    same((row.name, row.stock, row.token.version, row.detail), ("rake", 7, 4, {"teeth": 12}))

# A model with types of its own is created, reflected, written, read and dropped.
TYPES = {
    "NUMERIC": (sa.Numeric(), Decimal("1.500")),
    "INTERVAL": (sa.Interval(), timedelta(days=1, seconds=2)),
    "TIME WITHOUT TIME ZONE": (sa.Time(), time(1, 2, 3)),
    "TIMESTAMP(3) WITHOUT TIME ZONE": (postgresql.TIMESTAMP(precision=3), datetime.fromisoformat("2024-02-29")),
    "JSON": (sa.JSON(), {"a": [1]}),
    "VARCHAR(5)[]": (sa.ARRAY(sa.String(5)), ["a,b", None]),
    "INET": (postgresql.INET(), ip_address("::1")),
    "pandas_mood": (sa.Enum("sad", "glad", name="pandas_mood"), "glad"),
    "pandas_size[]": (sa.ARRAY(sa.Enum("s", "m", name="pandas_size")), ["m", "s"]),
    "pandas_count": (postgresql.DOMAIN("pandas_count", sa.Integer(), check="VALUE > 0", not_null=True), 7),
}
model = sa.MetaData()
sa.Table("pandas_types", model, *(sa.Column(f"c{i}", kind) for i, (kind, _) in enumerate(TYPES.values())))
model.drop_all(engine)
model.create_all(engine)
reflected = sa.Table("pandas_types", sa.MetaData(), autoload_with=engine)
same([column.type.compile(engine.dialect) for column in reflected.c], list(TYPES))
same(reflected.c.c7.type.enums, ["sad", "glad"])
[domain] = [each for each in sa.inspect(engine).get_domains() if each["name"] == "pandas_count"]
same((domain["type"], domain["nullable"]), ("integer", False))
same(domain["constraints"], [{"name": "pandas_count_check", "check": "VALUE > 0"}])
values = tuple(value for _, value in TYPES.values())
with engine.begin() as conn:
    conn.execute(reflected.insert().values(values))
    same(conn.execute(sa.select(reflected)).all(), [values])
model.drop_all(engine)
engine.dispose()
