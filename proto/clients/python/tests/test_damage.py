"""A node's answer, split, cut short or damaged on its way."""

import struct

from nodes import NodeTest
from servers import CHUNK, DONE, ERROR, Canned, Relay, frame

import windrow

SQL = """SELECT i, nullif(i % 3, 0), repeat('x', i::int % 3), 'n' || i, (i % 2)::text, i * 1000 % 7 = 0
         FROM generate_series(1, 13) AS s(i)"""


class Damage(NodeTest):
    def setUp(self):
        super().setUp()
        relay = self.enterContext(Relay(self.node))
        self.expected = self.connect(relay.address).query(SQL).to_arrow()
        self.stream = b"".join(payload for kind, payload in relay.replies if kind == CHUNK)
        self.done = frame(*relay.replies[-1])
        self.server = self.enterContext(Canned())

    def answered(self, answer):
        self.server.answer = answer
        with windrow.connect(self.server.address) as db:
            return db.query(SQL).to_arrow()

    def test_chunks_may_end_anywhere(self):
        chunks = b"".join(frame(CHUNK, bytes([byte])) + frame(CHUNK) for byte in self.stream)
        self.assertEqual(self.answered(chunks + self.done), self.expected)

    def test_an_answer_cut_anywhere_is_an_error(self):
        answer = frame(CHUNK, self.stream) + self.done
        for length in range(len(answer)):
            with self.fails("08006"):
                self.answered(answer[:length])

    def test_an_answer_that_does_not_add_up_is_an_error(self):
        for answer in [
            frame(CHUNK, self.stream[:-4]) + self.done,
            frame(CHUNK, self.stream + b"x") + self.done,
            frame(CHUNK, self.stream) + frame(DONE, struct.pack("<Q", 14)),
            frame(ERROR, b"unknown message type"),
            struct.pack("<IB", 2**32 - 1, CHUNK),
            b"HTTP/1.1 400 Bad Request\r\n",
        ]:
            with self.fails("08P01"):
                self.answered(answer)

    def test_a_damaged_byte_gives_an_error_or_sound_arrays(self):
        refusals = 0
        for at in range(len(self.stream)):
            damaged = self.stream[:at] + bytes([self.stream[at] ^ 0x84]) + self.stream[at + 1 :]
            try:
                table = self.answered(frame(CHUNK, damaged) + self.done)
            except windrow.Error as error:
                self.assertEqual(error.sqlstate, "08P01")
                refusals += 1
            else:
                # Text is not checked to be UTF-8, but its offsets must be in order.
                for column in table.columns:
                    (column.cast("binary") if column.type == "string" else column).validate(full=True)
        self.assertGreater(refusals, 0)
