"""Every SQL type, with NULLs and edge values: as a parameter, in a result and through a load."""

import math
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from ipaddress import ip_interface, ip_network
from uuid import UUID

import duckdb
import polars
import pyarrow as pa

from nodes import NodeTest

UUIDS = [UUID(int=0), UUID("123e4567-e89b-12d3-a456-426614174000"), UUID(int=2**128 - 1)]
INSTANTS = [datetime.min, datetime(1969, 12, 31, 23, 59, 59, 999999), datetime.max]
COLUMNS = {
    "BOOLEAN": (pa.bool_(), [True, False, True]),
    "SMALLINT": (pa.int16(), [-(2**15), 0, 2**15 - 1]),
    "INT": (pa.int32(), [-(2**31), 0, 2**31 - 1]),
    "BIGINT": (pa.int64(), [-(2**63), 2**53 + 1, 2**63 - 1]),
    "REAL": (pa.float32(), [-math.inf, 2.0**-149, 1.5]),
    "DOUBLE PRECISION": (pa.float64(), [5e-324, 1.7976931348623157e308, math.inf]),
    "NUMERIC(38,0)": (pa.decimal128(38, 0), [Decimal(1 - 10**38), Decimal(0), Decimal(10**38 - 1)]),
    "NUMERIC(15,2)": (pa.decimal128(15, 2), [Decimal("-0.01"), Decimal("0.00"), Decimal("9999999999999.99")]),
    "TEXT": (pa.string(), ["", "é 🌾 'quoted' \\", "x" * 100_000]),
    "VARCHAR(3)": (pa.string(), ["", "ééé", "a "]),
    "CHAR(3)": (pa.string(), ["   ", "é  ", "abc"]),
    "BYTEA": (pa.binary(), [b"", b"\0", bytes(range(256))]),
    "DATE": (pa.date32(), [date.min, date(1969, 12, 31), date.max]),
    "TIMESTAMP": (pa.timestamp("us"), INSTANTS),
    "TIMESTAMPTZ": (pa.timestamp("us", "UTC"), [instant.replace(tzinfo=UTC) for instant in INSTANTS]),
    "UUID": (pa.uuid(), UUIDS),
    "JSONB": (pa.string(), ["null", '{"a": [1, "é"]}', '""']),
}
DEFINITION = ", ".join(["id INT PRIMARY KEY", *(f"c{n} {name}" for n, name in enumerate(COLUMNS))])
SCHEMA = pa.schema([("id", pa.int32()), *((f"c{n}", kind) for n, (kind, _) in enumerate(COLUMNS.values()))])
ROWS = list(zip(range(4), *([*values, None] for _, values in COLUMNS.values()), strict=True))

# The types that frames carry as text: a value for each, and what comes back.
AS_TEXT = [
    ("NUMERIC", Decimal("1.500"), "1.500"),
    ("NUMERIC", "NaN", "NaN"),
    ("INTERVAL", timedelta(days=2, microseconds=1), "2 days 00:00:00.000001"),
    ("INTERVAL", timedelta(seconds=-1), "-00:00:01"),
    ("INTERVAL", pa.MonthDayNano([14, -3, 1000]), "1 year 2 mons -3 days +00:00:00.000001"),
    ("TIME", time.max, "23:59:59.999999"),
    ("JSON", '{"b":1,  "a":2}', '{"b":1,  "a":2}'),
    ("INT[]", [[1, None], [3, 4]], "{{1,NULL},{3,4}}"),
    ("INT[]", [], "{}"),
    ("TEXT[]", ["a,b", "", "NULL", None, '"é\\'], r'{"a,b","","NULL",NULL,"\"é\\"}'),
    ("FLOAT8[]", [0.1, -math.inf], "{0.1,-Infinity}"),
    ("BYTEA[]", [b"\0"], r'{"\\x00"}'),
    ("TIMESTAMPTZ[]", [datetime(2024, 2, 29, tzinfo=UTC)], '{"2024-02-29 00:00:00+00"}'),
    ("INTERVAL[]", [timedelta(hours=1)], "{01:00:00}"),
    ("INET", "10.1.2.3/8", "10.1.2.3/8"),
    ("mood", "glad", "glad"),
    ("mood[]", ["sad"], "{sad}"),
    ("short", "ab", "ab"),
]


class Types(NodeTest):
    def filled(self):
        table = self.table(DEFINITION)
        for row in ROWS:
            self.db.query(f"INSERT INTO {table} VALUES ({', '.join(f'${n + 1}' for n in range(len(row)))})", row)
        return table

    def test_parameters_come_back_as_they_went(self):
        table = self.filled()
        for compression in ["none", "lz4", "zstd"]:
            result = self.connect(self.node.address, compression=compression).query(f"SELECT * FROM {table} ORDER BY 1")
            self.assertEqual(result.schema, SCHEMA)
            result.to_arrow().validate(full=True)
            self.assertEqual(list(result.rows()), ROWS)
        # A group of one row has other encodings.
        for row in ROWS:
            self.assertEqual(self.rows(f"SELECT * FROM {table} WHERE id = $1", [row[0]]), [row])

    def test_a_result_loads_unchanged(self):
        result = self.db.query(f"SELECT * FROM {self.filled()} ORDER BY id").to_arrow()
        for copy in [self.table(DEFINITION), self.new_name()]:
            self.assertEqual(self.db.load(copy, result.slice(1)), 3)
            self.assertEqual(self.db.load(copy, result.slice(0, 1)), 1)
            self.assertEqual(self.db.query(f"SELECT * FROM {copy} ORDER BY id").to_arrow(), result)

    def test_types_that_frames_lack_come_back_as_text(self):
        self.db.query("CREATE TYPE mood AS ENUM ('sad', 'glad')")
        self.db.query("CREATE DOMAIN short AS TEXT CHECK (length(VALUE) < 3)")
        kinds, values, texts = zip(*AS_TEXT, strict=True)
        table = self.table(", ".join(f"c{n} {kind}" for n, kind in enumerate(kinds)))
        self.db.query(f"INSERT INTO {table} VALUES ({', '.join(f'${n + 1}' for n in range(len(values)))})", values)
        self.db.load(table, pa.table({f"c{n}": [value, value, None] for n, value in enumerate(values)}).slice(1))
        self.db.load(table, self.db.query(f"SELECT * FROM {table}").to_arrow())
        self.assertEqual(self.rows(f"SELECT * FROM {table} ORDER BY c0"), [texts] * 4 + [(None,) * len(texts)] * 2)
        with self.fails("23514"):
            self.db.load(table, pa.table({f"c{kinds.index('short')}": ["abc"]}))

    def test_lists_and_addresses_are_parameters(self):
        self.assertEqual(self.rows("SELECT i FROM generate_series(1, 9) i WHERE i = ANY($1)", [(3, 30)]), [(3,)])
        addresses = [ip_interface("10.1.2.3/24"), ip_network("10.0.0.0/8")]
        self.assertEqual(self.rows("SELECT $1::inet << $2::cidr", addresses), [(True,)])

    def test_polars_loads_lists_times_and_durations(self):
        table = self.table("a TEXT[], b TIME, c INTERVAL")
        self.db.load(table, polars.DataFrame({"a": [["x y"]], "b": [time(1, 2)], "c": [timedelta(minutes=1)]}))
        self.assertEqual(self.rows(f"SELECT * FROM {table}"), [('{"x y"}', "01:02:00", "00:01:00")])

    def test_other_libraries_read_every_type(self):
        sql = f"SELECT * FROM {self.filled()} ORDER BY id"
        expected = self.db.query(sql).to_arrow()
        self.assertEqual(polars.DataFrame(self.db.query(sql)).to_arrow().cast(SCHEMA), expected)
        ducks = duckdb.connect()
        ducks.register("result", self.db.query(sql))
        self.assertEqual(ducks.sql("SELECT c3, c15 FROM result").fetchall(), [(row[4], row[16]) for row in ROWS])
        frame = self.db.query(sql).to_pandas()
        self.assertEqual(frame.shape, expected.shape)
        self.assertEqual(frame["c3"].tolist(), [row[4] for row in ROWS])

    def test_an_empty_result_has_its_columns(self):
        sql = f"SELECT * FROM {self.table(DEFINITION)}"
        self.assertEqual(self.db.query(sql).to_arrow(), pa.Table.from_batches([], SCHEMA))
        self.assertEqual(list(self.db.query(sql).batches()), [])
        self.assertEqual(self.rows(sql), [])
        self.assertEqual(self.db.query(sql).to_pandas().shape, (0, len(SCHEMA)))
        self.assertEqual(polars.DataFrame(self.db.query(sql)).shape, (0, len(SCHEMA)))
        self.assertEqual(duckdb.from_arrow(self.db.query(sql)).fetchall(), [])

    def test_a_column_of_nulls_alone(self):
        nulls = ", ".join(f"NULL::{name}" for name in COLUMNS)
        self.assertEqual(self.rows(f"SELECT {nulls} FROM generate_series(1, 20)"), [(None,) * len(COLUMNS)] * 20)

    def test_nan_and_negative_zero(self):
        [(nan, zero)] = self.rows("SELECT $1::double precision, $2::double precision", [math.nan, -0.0])
        self.assertEqual((repr(nan), repr(zero)), ("nan", "-0.0"))

    def test_parameters_without_a_tag(self):
        noon = datetime(2024, 2, 29, 12, tzinfo=timezone(timedelta(hours=5, minutes=30)))
        values = [10**30, Decimal("1E+3"), noon, bytearray(b"ab")]
        sql = "SELECT $1::numeric(38,0), $2::numeric(9,2), $3::timestamptz, $4::bytea"
        self.assertEqual(self.rows(sql, values), [tuple(values)])

    def test_parameters_that_are_refused(self):
        for params in ["a", {"a": 1}, [{1}], [[object()]], [time(tzinfo=UTC)]]:
            with self.assertRaises(TypeError):
                self.db.query("SELECT $1", params)
        with self.fails("22000"):
            self.db.query("SELECT $1", ["\ud800"])
        with self.fails("54000", "65,535"):
            self.db.query("SELECT $1", [1] * 65536)
        with self.fails("54000", "64 MiB"):
            self.db.query("SELECT $1", ["x" * (64 << 20)])

    def test_names_are_only_names(self):
        result = self.db.query('SELECT 1 AS a, 2 AS a, 3 AS "é ""q"""')
        self.assertEqual((result.schema.names, list(result.rows())), (["a", "a", 'é "q"'], [(1, 2, 3)]))
