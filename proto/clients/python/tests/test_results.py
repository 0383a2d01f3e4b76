"""Reading results: in bounded memory, and whole or not at all."""

import pickle
import subprocess
import sys
from unittest import mock

import duckdb
import polars
import pyarrow as pa

from nodes import ENDLESS, PACKAGE, NodeTest

from windrow import _answer, _session

ROWS = 200_000
# Longer than what `query` reads ahead.
LONG = f"SELECT i::bigint AS i, i + 1::bigint AS j FROM generate_series(1, {ROWS}) AS s(i)"
FAILS_LATE = f"SELECT i, 1 / ({ROWS * 2} - i) AS j FROM generate_series(1, {ROWS * 2}) AS s(i)"
STREAMER = """
import re, sys, windrow
result = windrow.connect(sys.argv[1]).query("SELECT i || repeat('x', 2000) FROM generate_series(1, 250000) AS s(i)")
size = sum(batch.nbytes for batch in result.batches())
print(size, int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) << 10, "pandas" in sys.modules)
"""


class Results(NodeTest):
    def test_a_large_result_streams_in_little_memory(self):
        output = subprocess.check_output([sys.executable, "-c", STREAMER, self.node.address], cwd=PACKAGE, text=True)
        size, peak, has_pandas = output.split()
        self.assertGreater(int(size), 500_000_000)
        self.assertLess(int(peak), 250_000_000)
        self.assertEqual(has_pandas, "False")

    def test_each_reader_gets_every_row(self):
        total = ROWS * (ROWS + 1) // 2
        self.assertEqual(sum(row[0] for row in self.db.query(LONG).rows()), total)
        self.assertEqual(self.db.query(LONG).to_pandas()["i"].sum(), total)
        self.assertEqual(pa.table(self.db.query(LONG)).num_rows, ROWS)
        self.assertEqual(polars.DataFrame(self.db.query(LONG))["i"].sum(), total)
        left, right = self.db.query(LONG), self.db.query(LONG)  # noqa: F841 (DuckDB finds them by name)
        joined = duckdb.sql('SELECT sum(l.i) FROM "left" l JOIN "right" r USING (i)')
        self.assertEqual(joined.fetchall(), [(total,)])

    def test_a_write_has_run_when_query_returns(self):
        table, other = self.table("id BIGINT PRIMARY KEY"), self.connect(self.node.address)
        self.assertEqual(other.query(f"INSERT INTO {table} VALUES (1), (2)").schema.names, ["affected_rows"])
        self.assertEqual(self.count(table), 2)
        with self.fails("23505") as raised:
            other.query(f"INSERT INTO {table} VALUES (1)")
        self.assertEqual(str(pickle.loads(pickle.dumps(raised.exception))), f"23505 {raised.exception.message}")
        other.query(f"INSERT INTO {table} VALUES (3); {LONG}").close()
        self.assertEqual(self.count(table), 3)

    def test_a_second_reading_is_an_error(self):
        for sql in ["SELECT 1 AS i", LONG]:
            result = self.db.query(sql)
            next(result.batches())
            for read in [result.to_arrow, result.to_pandas, result.rows().__next__, result.batches().__next__]:
                with self.fails("24000", "already been read"):
                    read()
            for consume in [pa.table, polars.DataFrame, lambda it: duckdb.from_arrow(it).fetchall()]:
                with self.assertRaisesRegex(Exception, "already been read"):
                    consume(result)

    def test_to_arrow_keeps_the_rows(self):
        result = self.db.query(LONG)
        self.assertEqual(result.to_arrow().num_rows, ROWS)
        self.assertEqual([len(result.to_pandas()), len(polars.DataFrame(result))], [ROWS, ROWS])
        self.assertEqual(duckdb.sql("SELECT count(*) FROM result a JOIN result b USING (i)").fetchall(), [(ROWS,)])

    def test_an_error_after_some_rows_is_raised_every_time(self):
        batches = self.db.query(FAILS_LATE).batches()
        self.assertGreater(next(batches).num_rows, 0)
        for _ in range(2):
            with self.fails("22012"):
                list(batches)
        self.assertEqual(self.rows("SELECT 1"), [(1,)])

    def test_an_unread_result_outlasts_other_requests(self):
        first, table = self.db.query(LONG), self.table("id INT")
        self.db.query("BEGIN")
        self.assertEqual(first.to_arrow().num_rows, ROWS)
        # The link that the result gives back must not take the transaction's place.
        self.db.query(f"INSERT INTO {table} VALUES (1)")
        self.db.query("ROLLBACK")
        self.assertEqual(self.count(table), 0)

    def test_in_a_transaction_it_gives_way_and_says_so(self):
        table = self.table("id INT")
        self.db.query(f"BEGIN; INSERT INTO {table} VALUES (1)")
        short, long = self.db.query("SELECT 1"), self.db.query(LONG)
        self.db.query("COMMIT")
        self.assertEqual((list(short.rows()), self.count(table)), ([(1,)], 1))
        with self.fails("24000", "another request"):
            long.to_arrow()

    def test_an_unread_error_fails_the_commit(self):
        self.db.query("BEGIN")
        self.db.query(FAILS_LATE)
        with self.fails("22012", "left unread"):
            self.db.query("COMMIT")
        self.assertEqual(self.rows("ROLLBACK"), [("ROLLBACK",)])

    def test_only_so_much_is_discarded(self):
        self.db.query("SET TimeZone = 'Asia/Tokyo'")
        self.db.query(ENDLESS)
        with mock.patch.object(_session, "DISCARDED_BYTES_MAX", 1 << 20), self.fails("08006", "SET"):
            self.db.query("SELECT 1")

    def test_unread_results_are_limited(self):
        with mock.patch.object(_session, "LEASES_MAX", 2):
            results = [self.db.query(ENDLESS), self.db.query(ENDLESS)]
            with self.fails("54000", "unread results"):
                self.db.query("SELECT 1")
            results.pop()
            self.assertEqual(self.rows("SELECT 1"), [(1,)])

    def test_what_is_closed_cannot_be_read(self):
        with self.db.query(ENDLESS) as closed:
            unread = self.db.query(ENDLESS)
        self.db.close()
        for result in [closed, unread]:
            with self.fails("24000", "closed"):
                result.to_arrow()
        with self.fails("08003"):
            self.db.query("SELECT 1")

    def test_an_interrupted_result_does_not_resume(self):
        batches = self.db.query(LONG).batches()
        with mock.patch.object(_answer, "read_group", side_effect=KeyboardInterrupt):
            self.assertRaises(KeyboardInterrupt, list, batches)
        with self.fails("24000", "interrupted"):
            next(batches)
        self.assertEqual(self.rows("SELECT 1"), [(1,)])
