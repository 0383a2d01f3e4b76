"""The text that the client reads for itself: hosts, and the openings of statements."""

import unittest

import nodes  # noqa: F401 (it puts the package on the path)

from windrow._dialer import is_loopback, parse_host
from windrow._held import NOTHING, Held, prospect
from windrow._script import openings


class Parsing(unittest.TestCase):
    def test_hosts(self):
        hosts = [str(parse_host(host)) for host in ["db", "db:1", "127.0.0.2", "::1", "[::1]", "[::1]:1"]]
        self.assertEqual(hosts, ["db:5050", "db:1", "127.0.0.2:5050", "[::1]:5050", "[::1]:5050", "[::1]:1"])
        for host in ["", "db:", "db:x", "db:0", "db:65536", "a b", "windrow://user:secret@db"]:
            self.assertRaisesRegex(ValueError, "^a host must be HOST or HOST:PORT$", parse_host, host)
        self.assertEqual([*map(is_loopback, ["127.0.0.2", "::1", "192.0.2.1", "::2"])], [True, True, False, False])

    def test_a_semicolon_ends_a_statement_only_outside_quotes_and_comments(self):
        statements = ["a ';''é'", 'b ";"', r"c E'\';'", r"d '\'", "e $x$;$$;$x$", "f /* /* ; */ ; */ $1", "g -- ;\n"]
        statements += ["h $$;$$", "i$j$", "k"]
        verbs = [opening[0] for opening in openings("; ".join(statements) + ";; -- done")]
        self.assertEqual(verbs, [*"abcdefgh", "i$j$", "k"])

    def test_what_only_reads(self):
        for sql, only_reads in {
            "-- insert\n(SELECT 1); values (1);": True,
            "WITH a AS (SELECT 'insert') SELECT * FROM a": True,
            "WITH a AS (SELECT 1) INSERT INTO t SELECT * FROM a": False,
            "SELECT a, b, c FROM t; DELETE FROM t;": False,
            "EXPLAIN ANALYZE DELETE FROM t": False,
        }.items():
            self.assertEqual(prospect(NOTHING, openings(sql)).only_reads, only_reads, sql)

    def test_what_is_held_afterwards(self):
        transaction = Held(transaction=True)
        for before, sql, done, refused in [
            (NOTHING, "START TRANSACTION", transaction, NOTHING),
            (NOTHING, "BEGIN; DELETE FROM t; END", NOTHING, transaction),
            (NOTHING, "set search_path = a", Held(settings=True), NOTHING),
            (NOTHING, "UPDATE t SET a = 1", NOTHING, NOTHING),
            (transaction, "COMMIT", NOTHING, NOTHING),
            (transaction, "ROLLBACK /* only back */ WORK TO s", transaction, transaction),
            (transaction, "SET TRANSACTION READ ONLY", transaction, transaction),
        ]:
            expected = prospect(before, openings(sql))
            self.assertEqual((expected.done, expected.refused), (done, refused), sql)
