"""The option `isolation`, which every link gets as it is opened."""

from clusters import ClusterTest, finish_dials
from nodes import ENDLESS, NodeTest
from servers import CHUNK, ERROR, HELLO, PLAIN_QUERY, RESULT, Relay, frame

import windrow

SET = b"SET windrow.isolation = postgres"


def isolation_of(db: windrow.Connection) -> str:
    [(value,)] = db.query("SELECT current_setting('windrow.isolation')").rows()
    return value


class Isolation(NodeTest):
    def setUp(self) -> None:
        super().setUp()
        self.relay = self.enterContext(Relay(self.node))

    def test_it_holds_on_the_first_link_a_second_and_a_new_one(self) -> None:
        db = self.connect(self.relay.address, isolation="postgres")
        self.assertEqual(isolation_of(db), "postgres")
        # After a user's SET, this read would not be sent again.
        self.relay.faults = [(CHUNK, None)]
        self.assertEqual(isolation_of(db), "postgres")
        with db.query(ENDLESS):
            self.assertEqual(isolation_of(db), "postgres")
        self.assertEqual(self.relay.sent(PLAIN_QUERY), [SET] * 3)

    def test_it_follows_the_log_in_and_overrides_the_node_until_a_reset(self) -> None:
        relay = self.enterContext(Relay(self.own_node(WINDROW_PASSWORD="secret", WINDROW_ISOLATION="postgres")))
        for reset in ["RESET ALL", "DISCARD ALL"]:
            relay.requests.clear()
            db = self.connect(relay.address, password="secret", isolation="snapshot")
            self.assertEqual([kind for kind, _ in relay.requests], [HELLO, PLAIN_QUERY])
            self.assertEqual(isolation_of(db), "snapshot")
            db.query(reset)
            self.assertEqual(isolation_of(db), "postgres")

    def test_a_host_that_refuses_it_is_not_used(self) -> None:
        self.relay.faults = [(RESULT, frame(ERROR, b"42704 no such setting"))]
        with self.fails("08001", "no such setting"):
            windrow.connect(self.relay.address, isolation="postgres")

    def test_nothing_is_sent_without_it_or_for_a_bad_value(self) -> None:
        for value in ["", "serializable", "POSTGRES", "postgres; SELECT 1", False, ["postgres"]]:
            with self.assertRaisesRegex(ValueError, "isolation must be 'snapshot' or 'postgres'"):
                windrow.connect(self.relay.address, isolation=value)
        self.assertEqual(self.relay.requests, [])
        self.assertEqual(isolation_of(self.connect(self.relay.address)), "snapshot")
        self.assertEqual(self.relay.sent(PLAIN_QUERY), [])


class OtherNodes(ClusterTest):
    def test_reads_go_to_their_leaders_which_have_it_too(self) -> None:
        db = self.client(isolation="postgres")
        self.assert_reads(db)
        finish_dials()
        # A statement that reads the setting is never routed, so the frames have to show it.
        self.assertEqual([relay.sent(PLAIN_QUERY) for relay in self.relays], [[SET]] * 3)
        self.take_counts()
        self.assert_reads(db)
        self.assert_all_routed()
