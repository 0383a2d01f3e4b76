"""What is sent again when a connection is lost, and what never is."""

from unittest import mock
from uuid import uuid4

import pandas
import polars
import pyarrow as pa

from nodes import NodeTest
from servers import BULK_OK, CHUNK, COMMIT, ERROR, LOAD_START, QUERY, Relay, frame

from windrow import _load

DATA = pa.table({"id": [1, 2, 3]})


class Retries(NodeTest):
    def setUp(self):
        super().setUp()
        self.enterContext(mock.patch.object(_load, "PAUSES", (0, 0)))
        self.relay = self.enterContext(Relay(self.node))
        # The table has no key, so whatever is stored twice shows.
        self.relayed, self.name = self.connect(self.relay.address), self.table("id INT")

    def test_a_read_is_sent_once_more(self):
        self.relay.faults = [(CHUNK, None)]
        self.assertEqual(list(self.relayed.query("SELECT 1").rows()), [(1,)])
        self.relay.faults = [(CHUNK, None)] * 2
        with self.fails("08006"):
            self.relayed.query("SELECT 1")
        self.assertEqual(len(self.relay.sent(QUERY)), 4)

    def test_a_write_is_never_repeated(self):
        insert = f"INSERT INTO {self.name}"
        scripts = [f"{insert} VALUES (1)", f"SELECT 1; {insert} VALUES (1)", f"/* select */ {insert} SELECT 1"]
        for n, sql in enumerate(scripts, 1):
            self.relay.faults = [(CHUNK, None)]
            with self.fails("08007", "may or may not"):
                self.relayed.query(sql)
            self.assertEqual((len(self.relay.sent(QUERY)), self.count(self.name)), (n, n))

    def test_a_lost_transaction_fails_every_call_until_rollback(self):
        self.relayed.query(f"BEGIN; INSERT INTO {self.name} VALUES (1); SAVEPOINT s")
        self.relay.cut()
        for sql in ["SELECT 1", f"INSERT INTO {self.name} VALUES (2)", "ROLLBACK TO s", "COMMIT"]:
            with self.fails("08006"):
                self.relayed.query(sql)
        with self.fails("08006", "ROLLBACK"):
            self.relayed.load(self.name, DATA)
        self.relayed.query("ROLLBACK")
        self.assertEqual(list(self.relayed.query(f"SELECT * FROM {self.name}").rows()), [])

    def test_a_commit_without_an_answer_is_unknown(self):
        self.relayed.query(f"BEGIN; INSERT INTO {self.name} VALUES (1)")
        self.relay.faults = [(CHUNK, None)]
        with self.fails("08007"):
            self.relayed.query("COMMIT")
        self.assertEqual(self.count(self.name), 1)

    def test_a_finished_transaction_is_not_missed(self):
        self.relayed.query("BEGIN; SET LOCAL TimeZone = 'Asia/Tokyo'")
        self.relayed.query("COMMIT")
        self.relay.cut()
        self.assertEqual(list(self.relayed.query("SELECT 1").rows()), [(1,)])

    def test_lost_settings_fail_one_call(self):
        self.relayed.query("SET TimeZone = 'Asia/Tokyo'")
        self.relay.cut()
        with self.fails("08006", "SET"):
            self.relayed.load(self.name, DATA)
        self.assertEqual(list(self.relayed.query("SHOW TimeZone").rows()), [("UTC",)])

    def test_a_load_is_retried_and_stored_once(self):
        unknown = frame(ERROR, b"40003 the outcome is unknown")
        cases = [
            (DATA, [(BULK_OK, None)]),
            (DATA.to_batches(1), [(CHUNK, None), (COMMIT, None)]),
            (pandas.DataFrame({"id": [1, 2, 3]}), [(BULK_OK, unknown)]),
            (polars.DataFrame(DATA), [(BULK_OK, None), (LOAD_START, None)]),
        ]
        for n, (data, faults) in enumerate(cases, 1):
            self.relay.requests.clear()
            self.relay.faults = list(faults)
            self.assertEqual(self.relayed.load(self.name, data), 3)
            starts = self.relay.sent(LOAD_START)
            self.assertEqual((starts, self.count(self.name)), ([starts[0]] * (len(faults) + 1), 3 * n))

    def test_a_retried_load_that_creates_its_table_is_stored_once(self):
        name, self.relay.faults = self.new_name(), [(BULK_OK, None)]
        self.assertEqual(self.relayed.load(name, DATA), 3)
        self.assertEqual((len(self.relay.sent(LOAD_START)), self.count(name)), (2, 3))

    def test_a_stream_is_left_for_the_caller_to_retry(self):
        self.relay.faults = [(CHUNK, None)]
        with self.fails("08006"):
            self.relayed.load(self.name, DATA.to_reader())
        self.assertEqual(self.count(self.name), 0)
        self.relay.faults = [(BULK_OK, None)]
        with self.fails("08007") as raised:
            self.relayed.load(self.name, iter(DATA.to_batches()))
        self.assertEqual(len(self.relay.sent(LOAD_START)), 2)
        self.assertEqual(self.relayed.load(self.name, DATA.to_reader(), load_id=raised.exception.load_id), 3)
        self.assertEqual(self.count(self.name), 3)

    def test_failed_retries_leave_the_outcome_unknown(self):
        self.relay.faults = [(BULK_OK, None), (LOAD_START, None), (LOAD_START, None)]
        with self.fails("08007"):
            self.relayed.load(self.name, DATA)
        self.assertEqual(self.count(self.name), 3)

    def test_a_load_is_not_retried_outside_its_transaction(self):
        self.relayed.query("BEGIN")
        self.relay.faults = [(BULK_OK, None)]
        with self.fails("08006"):
            self.relayed.load(self.name, DATA)
        self.assertEqual((len(self.relay.sent(LOAD_START)), self.count(self.name)), (1, 0))

    def test_an_id_in_any_spelling_is_the_same_load(self):
        load_id = uuid4()
        for spelling in [load_id, str(load_id), load_id.bytes]:
            self.assertEqual(self.db.load(self.name, DATA, load_id=spelling), 3)
        self.assertEqual(self.count(self.name), 3)
