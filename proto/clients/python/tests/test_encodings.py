"""Each encoding, width and compression of SCBF version 2, as a node writes them."""

import random
from datetime import date, datetime, timedelta
from decimal import Decimal
from unittest import mock

import pyarrow as pa

from nodes import NodeTest
from servers import QUERY, Relay

from windrow import _decode, _dialer, _packed

WIDTHS = {0, 1, 2, 4, 8, 16, 32}
# Not a multiple of 8, and over four times the largest dictionary.
ROWS = 1203
NUMBERS = _packed.Packed.numbers


def columns():
    """Values whose range needs each width, by the name of their SQL type."""
    chance = random.Random(1)

    def spread(most, value):
        return [value(item) for item in [0, most, *(chance.randint(0, most) for _ in range(ROWS - 2))]]

    for bits in [*sorted(WIDTHS), 40]:
        most = 2**bits - 1
        yield "BIGINT", spread(most, lambda item: item - 7)
        yield "BIGINT", spread(most, lambda item: 2**63 - 1 - item)
        yield "NUMERIC(20,2)", spread(most, lambda item: Decimal(item - 7).scaleb(-2))
        yield "NUMERIC(20,0)", spread(most, lambda item: Decimal(item - 2**63))
        yield "TIMESTAMP", spread(most, lambda item: datetime(1969, 12, 31) + timedelta(microseconds=item))
        if bits <= 32:
            yield "TIMESTAMP", spread(most, lambda item: datetime(1969, 12, 31) + timedelta(seconds=item))
            yield "INT", spread(most, lambda item: item - 2**31)
            yield "DATE", spread(min(most, 10**6), lambda item: date(1969, 12, 30) + timedelta(item))
        if bits <= 16:
            yield "SMALLINT", spread(most, lambda item: item - 2**15)
            yield "TEXT", spread(min(most, 280), lambda item: f"{item:03}")
            yield "TEXT", spread(min(most, 280), lambda item: "é" * (item % 5) + str(item))
            yield "BYTEA", [n.to_bytes(2) + bytes(size) for n, size in enumerate(spread(min(most, 280), int))]
    yield "BYTEA", [bytes(70_000), *(n.to_bytes(2) for n in range(ROWS - 1))]
    yield "TEXT", spread(1, lambda item: "ab"[item] * 300)
    yield "TEXT", [""] * ROWS
    yield "BOOLEAN", spread(1, bool)
    yield "BOOLEAN", [True] * ROWS
    yield "DOUBLE PRECISION", spread(3, float)


class Encodings(NodeTest):
    def test_all_of_them_with_and_without_nulls(self):
        types, values = zip(*columns(), strict=True)
        table = self.table(", ".join(["id INT PRIMARY KEY", *(f"c{n} {name}" for n, name in enumerate(types))]))
        values = [[*column, *(None if n % 7 == 3 else v for n, v in enumerate(column))] for column in values]
        schema = self.db.query(f"SELECT * FROM {table}").schema
        expected = pa.table([range(2 * ROWS), *values], schema=schema)
        self.db.load(table, expected)

        for code, compression in enumerate(["none", "lz4", "zstd"]):
            db = self.connect(self.node.address, compression=compression)
            for start in [0, ROWS]:
                with (
                    self.subTest(compression=compression, nulls=start > 0),
                    mock.patch.object(_decode, "Body", wraps=_decode.Body) as bodies,
                    mock.patch.object(_decode, "_column", wraps=_decode._column) as decoded,
                    mock.patch.object(_packed.Packed, "numbers", autospec=True, side_effect=NUMBERS) as unpacked,
                ):
                    sql = f"SELECT * FROM {table} WHERE id >= $1 AND id < $2"
                    result = db.query(sql, [start, start + ROWS]).to_arrow()
                    result.validate(full=True)
                    self.assertEqual(result.sort_by("id"), expected.slice(start, ROWS))
                    buffers = [it for column in result.columns for chunk in column.chunks for it in chunk.buffers()]
                    self.assertEqual({buffer.address % 64 for buffer in buffers if buffer}, {0})
                    # The node chooses, so the test must see that it chose everything.
                    self.assertEqual({call.args[3] for call in bodies.call_args_list}, {0, code})
                    self.assertEqual({call.args[4] for call in decoded.call_args_list}, {0, 1, 2})
                    self.assertEqual({call.args[0].bits for call in unpacked.call_args_list}, WIDTHS)

    def test_compression_is_the_default_only_from_afar(self):
        relay = self.enterContext(Relay(self.node))
        self.connect(relay.address).query("SELECT 1")
        with mock.patch.object(_dialer, "is_loopback", return_value=False):
            self.connect(relay.address).query("SELECT 1")
        self.assertEqual([payload[0] for payload in relay.sent(QUERY)], [1, 3])
