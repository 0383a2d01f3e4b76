"""What a load takes and what it refuses."""

from datetime import UTC, date, datetime
from decimal import Decimal
from unittest import mock
from uuid import UUID, uuid4

import duckdb
import pandas
import polars
import pyarrow as pa

from nodes import NodeTest
from servers import CHUNK, Relay

from windrow import _encode, _load

WORDS = ["skipped", "é", None, "", "longer than the twelve bytes of a view"]
BYTES = [word if word is None else word.encode() for word in WORDS]
INSTANTS = [datetime(2000, 1, 1), datetime(1969, 12, 31, 23, 59, 59), None, datetime(2024, 2, 29), datetime(1970, 1, 1)]
DECIMALS = [Decimal(n) if n else None for n in ["1", "-1.25", None, "0", "9999.99"]]
UUIDS = [uuid4(), uuid4(), None, UUID(int=1), uuid4()]


def arrays():
    """Arrays of five values, each with the values that must come back."""

    def plain(values, *types):
        return [(pa.array(values, data_type), values) for data_type in types]

    for bits in [8, 16, 32, 64]:
        yield from plain([1, 2**bits - 1, None, 0, 2], f"uint{bits}")
        yield from plain([1, 2 ** (bits - 1) - 1, None, -(2 ** (bits - 1)), 2], f"int{bits}")
    yield from plain([True, False, None, True, False], pa.bool_())
    yield from plain([1.0, 0.5, None, -2.0, 65504.0], pa.float16(), pa.float32(), pa.float64())
    yield from plain(WORDS, pa.string(), pa.large_string(), pa.string_view(), pa.dictionary(pa.int8(), pa.string()))
    yield from plain(BYTES, pa.binary(), pa.large_binary(), pa.binary_view())
    yield from plain([b"abc", b"def", None, b"\0\0\0", b"ghi"], pa.binary(3))
    yield from plain(INSTANTS, *map(pa.timestamp, ["s", "ms", "us", "ns"]))
    yield from plain([it and it.replace(tzinfo=UTC) for it in INSTANTS], pa.timestamp("ms", "Asia/Tokyo"))
    yield from plain([date.min, date.max, None, date(1969, 12, 31), date(2024, 2, 29)], pa.date32(), pa.date64())
    yield from plain(DECIMALS, pa.decimal32(6, 2), pa.decimal64(12, 3), pa.decimal128(6, 2), pa.decimal256(50, 2))
    yield from plain([Decimal(100), Decimal(-900), None, Decimal(0), Decimal(1200)], pa.decimal128(4, -2))
    yield from plain([None] * 5, pa.null(), pa.string(), pa.string_view(), pa.int64())
    yield pa.array([it and it.bytes for it in UUIDS], pa.uuid()), UUIDS
    yield pa.array(["1", '{"b":1,"a":2}', None, "[]", "2"], pa.json_()), ["1", '{"a": 2, "b": 1}', None, "[]", "2"]
    yield pa.DictionaryArray.from_arrays(pa.array(range(5), pa.uint32()), pa.array(WORDS, pa.string_view())), WORDS
    yield pa.array([7, 8, None, 7, 8]).dictionary_encode(), [7, 8, None, 7, 8]


class Loads(NodeTest):
    def test_arrow_types_sliced_and_chunked(self):
        given, expected = zip(*arrays(), strict=True)
        batch = pa.record_batch([pa.array(range(5)), *given], names=["id", *(f"c{n}" for n in range(len(given)))])
        table = self.new_name()
        self.assertEqual(self.db.load(table, pa.Table.from_batches([batch[1:3], batch[:0], batch[3:]])), 4)
        result = self.db.query(f"SELECT * FROM {table} ORDER BY id").to_arrow()
        for array, values, column in zip(given, expected, result.columns[1:], strict=True):
            self.assertEqual(column.to_pylist(), values[1:], array.type)

    def test_each_kind_of_source(self):
        table, data = self.table("id INT PRIMARY KEY, name TEXT"), {"id": [1, 2], "name": ["a", None]}
        arrow = pa.table(data)
        sources = [
            arrow,
            arrow.to_batches()[0],
            arrow.to_reader(),
            [arrow[:1], pa.table({"id": [2], "name": [None]})],
            iter(arrow.to_batches(1)),
            pandas.DataFrame(data, index=[7, 3]),
            pandas.DataFrame(data).set_index("id"),
            pandas.DataFrame(data).astype({"name": "category"}),
            polars.DataFrame(data),
            polars.DataFrame(data).cast({"name": polars.Categorical}),
            duckdb.connect().sql("SELECT * FROM (VALUES (1, 'a'), (2, NULL)) AS v(id, name)"),
            self.db.query("SELECT * FROM (VALUES (1, 'a'), (2, NULL)) AS v(id, name)"),
        ]
        for n, source in enumerate(sources):
            with self.subTest(n, source=type(source)):
                self.assertEqual(self.db.load(table, source), 2)
                self.assertEqual(sorted(self.rows(f"DELETE FROM {table} RETURNING *")), [(1, "a"), (2, None)])

    def test_nulls_fit_any_column(self):
        table = self.table("a INT, b BYTEA, c UUID, d DATE")
        self.db.load(table, polars.DataFrame({name: [None, None] for name in "abcd"}))
        self.assertEqual(self.rows(f"SELECT * FROM {table}"), [(None,) * 4] * 2)

    def test_no_rows(self):
        table = self.table("id INT")
        self.assertEqual([self.db.load(table, []), self.db.load(table, pa.table({"id": [1]})[:0])], [0, 0])

    def test_modes(self):
        table = self.table("id INT PRIMARY KEY, v TEXT")
        self.db.load(table, pa.table({"id": [1, 2], "v": ["old", "old"]}))
        with self.fails("23505"):
            self.db.load(table, pa.table({"id": [9, 1], "v": ["refused", "refused"]}))
        self.db.load(table, pa.table({"id": [1, 3], "v": ["skip", "skip"]}), mode="skip")
        self.db.load(table, pa.table({"id": [2], "v": ["upsert"]}), mode="upsert")
        self.assertEqual(self.rows(f"SELECT * FROM {table} ORDER BY id"), [(1, "old"), (2, "upsert"), (3, "skip")])

    def test_more_rows_than_a_group_from_a_result_on_the_same_connection(self):
        table = self.table("i BIGINT")
        source = self.db.query("SELECT i FROM generate_series(1, 140000) AS s(i)")
        self.assertEqual(self.db.load(table, source), 140_000)
        self.assertEqual(self.db.load(table, pa.table({"i": pa.repeat(-1, 70_000)})), 70_000)
        self.assertEqual(self.rows(f"SELECT sum(i) FROM {table}"), [(70_000 * 140_000,)])

    def test_wide_values_are_cut_into_groups_and_frames(self):
        table, relay = self.table("a TEXT, b TEXT"), self.enterContext(Relay(self.node))
        values = [f"{n % 3}" * 900 for n in range(50)]
        data = pa.table({"a": pa.array(values).dictionary_encode(), "b": pa.array(values, pa.string_view())})
        with mock.patch.object(_encode, "GROUP_BYTES", 8000), mock.patch.object(_load, "CHUNK_BYTES_MAX", 1000):
            groups = list(_encode.Encoder(data.schema).groups(data.to_batches()[0]))
            self.connect(relay.address).load(table, data)
        self.assertLess(max(sum(map(len, pieces)) for pieces in groups), 8000)
        self.assertEqual(max(map(len, relay.sent(CHUNK))), 1000)
        self.assertEqual(sorted(self.rows(f"SELECT * FROM {table}")), sorted((value, value) for value in values))

    def test_what_would_lose_data_is_refused(self):
        table = self.table("i BIGINT, t TIMESTAMP, n NUMERIC(38,2), d DATE")
        for sqlstate, name, array in [
            ("22003", "i", pa.array([2**63], pa.uint64())),
            ("22000", "i", pa.array([1.5])),
            ("22000", "t", pa.array([1], pa.timestamp("ns"))),
            ("22000", "t", pa.array([2**62], pa.timestamp("s"))),
            ("22000", "n", pa.array([Decimal(10**40)], pa.decimal256(50, 2))),
            ("22000", "d", pa.array([1]).view(pa.date64())),
            ("0A000", "i", pa.array([[{"a": 1}]])),
            ("22000", "i", pa.array([1], pa.duration("ns"))),
            ("22000", "i", pa.array([[1]], pa.list_(pa.time64("ns")))),
            ("22000", "i", pa.array([(0, 0, 1)], pa.month_day_nano_interval())),
            ("22P02", "i", pa.array([[1]])),
            ("0A000", "i", pa.array(pandas.period_range("2024", periods=1, freq="M"))),
        ]:
            with self.subTest(array.type), self.fails(sqlstate, f'column "{name}"'):
                self.db.load(table, pa.table({name: array}))
        for second in [pa.table({"n": [2]}), pa.table({"i": [2.0]}), pandas.DataFrame({"i": [1, "a"]})]:
            with self.fails("42804"):
                self.db.load(table, [pa.table({"i": [1]}), second])
        self.assertEqual(self.count(table), 0)

    def test_arguments_that_are_refused(self):
        for data in [None, "text", {"id": [1]}, [(1, 2)]]:
            self.assertRaises(TypeError, self.db.load, "t", data)
        for options in [{"mode": "replace"}, {"load_id": "x"}, {"load_id": b"short"}, {"load_id": bytes(16)}]:
            self.assertRaises(ValueError, self.db.load, "t", pa.table({"id": [1]}), **options)

    def test_a_source_that_fails_stores_nothing_and_spares_the_transaction(self):
        def failing():
            yield pa.table({"id": [2]})
            raise OSError("the file has gone")

        table = self.table("id INT")
        self.db.query("BEGIN")
        self.db.load(table, pa.table({"id": [1]}))
        self.assertRaisesRegex(OSError, "the file has gone", self.db.load, table, failing())
        with self.fails("55006"):
            self.db.load(table, (self.db.query("SELECT 3 AS id") for _ in range(2)))
        self.assertEqual(list(self.connect(self.node.address).query(f"SELECT * FROM {table}").rows()), [])
        self.db.query("COMMIT")
        self.assertEqual(self.rows(f"SELECT * FROM {table}"), [(1,)])

    def test_a_refused_load_spares_the_settings(self):
        table = self.table("id INT NOT NULL")
        self.db.query("SET TimeZone = 'Asia/Tokyo'")
        with self.fails("23502", "row 2"):
            self.db.load(table, pa.table({"id": [1, None, *range(20)]}).to_batches(1))
        self.assertEqual((self.rows("SHOW TimeZone"), self.count(table)), ([("Asia/Tokyo",)], 0))
