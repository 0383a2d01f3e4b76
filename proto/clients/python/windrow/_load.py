"""Loads: one transaction each, sent again where that is safe."""

import time
from collections.abc import Iterator
from contextlib import suppress
from uuid import UUID, uuid4

import pyarrow as pa

from ._encode import Encoder, Piece
from ._errors import OUTCOME_UNKNOWN, Broken, Error, Failure, Refused
from ._fields import END
from ._link import Frame, Link, frame, s16
from ._session import Lease, Session
from ._sources import Data, can_replay, open_data

CHUNK_BYTES_MAX = 4 << 20
# Frames that may be on their way before the first of them is acknowledged.
UNACKNOWLEDGED_MAX = 8
# The seconds before each retry: together, long enough for a shard to elect another leader.
PAUSES = (0.0, 0.25, 1.0, 4.0)

_MODES = ("insert", "upsert", "skip")
_UNKNOWN = (OUTCOME_UNKNOWN, "40003")
# No connection, a conflict, a time-out, or a node or shard that is going or coming.
_PASSING = ("08001", "08006", *_UNKNOWN, "40001", "57014", "57P01", "57P03")


def _parse_id(load_id: UUID | bytes | str) -> UUID:
    try:
        parsed = UUID(bytes=load_id) if isinstance(load_id, bytes) else UUID(str(load_id))
    except ValueError:
        raise ValueError("load_id must be a UUID, its text or its 16 bytes") from None
    if parsed.int == 0:
        raise ValueError("load_id cannot be all zeros, which stands for none")
    return parsed


def load(session: Session, table: str, data: Data, mode: str, given_id: UUID | bytes | str | None) -> int:
    if mode not in _MODES:
        raise ValueError(f"mode must be 'insert', 'upsert' or 'skip', not {mode!r}")
    load_id, name = uuid4() if given_id is None else _parse_id(given_id), s16(table, "the table's name")
    pauses = iter(PAUSES if can_replay(data) else ())
    is_retry = is_unknown = False
    while True:
        lease = None
        try:
            if (opened := open_data(data)) is None:
                return 0
            encoder, lease = Encoder(opened[0]), session.lease([["insert"]])
            # The node takes no id inside a transaction, and says so if the caller has given one.
            has_id = given_id is not None or not lease.prospect.meanwhile.transaction
            start = frame(Frame.LOAD_START, bytes([_MODES.index(mode)]), load_id.bytes if has_id else bytes(16), name)
            return _Attempt(lease).run(start, encoder, opened[1])
        except Error as error:
            is_unknown = is_unknown or error.sqlstate in _UNKNOWN
            # A new link would lack the transaction or the settings.
            may_retry = not lease.is_pinned if lease else is_retry
            if may_retry and error.sqlstate in _PASSING and (pause := next(pauses, None)) is not None:
                time.sleep(pause)
                is_retry = True
            elif is_unknown:
                # Whatever became of the later attempts, the earlier one may have committed.
                message = f"the load may or may not have been stored; send it again with load_id='{load_id}': {error}"
                raise Error(OUTCOME_UNKNOWN, message, load_id) from None
            else:
                raise


class _Attempt:
    def __init__(self, lease: Lease) -> None:
        self._lease, self._unacknowledged = lease, 0
        self._link: Link = lease.link

    def run(self, start: bytes, encoder: Encoder, batches: Iterator[pa.RecordBatch]) -> int:
        lease, is_committing = self._lease, False
        try:
            self._send(start, 0)
            self._send_chunks([encoder.header])
            for batch in batches:
                for pieces in encoder.groups(batch):
                    self._send_chunks(pieces)
            self._send(frame(Frame.CHUNK, END), 0)
            # Inside a transaction this frame makes nothing durable.
            is_committing = not lease.prospect.meanwhile.transaction
            self._link.send(frame(Frame.COMMIT))
            self._link.receive(Frame.BULK_OK)
            rows = self._link.read_count()
            lease.finish(lease.prospect.done)
            return rows
        except Failure as failure:
            if isinstance(failure, Refused):
                self._abort()
            raise lease.fail(failure, may_have_written=is_committing) from None
        except Exception:
            # The data has failed, between two frames.
            self._abort()
            lease.finish(lease.prospect.refused)
            raise
        finally:
            lease.drop()

    def _send_chunks(self, pieces: list[Piece]) -> None:
        payload: list[Piece] = []
        room = CHUNK_BYTES_MAX
        for piece in pieces:
            while len(piece) > room:
                self._send(frame(Frame.CHUNK, *payload, piece[:room]), UNACKNOWLEDGED_MAX)
                payload, piece, room = [], piece[room:], CHUNK_BYTES_MAX
            payload.append(piece)
            room -= len(piece)
        self._send(frame(Frame.CHUNK, *payload), UNACKNOWLEDGED_MAX)

    def _send(self, request: bytes, unacknowledged: int) -> None:
        self._link.send(request)
        self._unacknowledged += 1
        while self._unacknowledged > unacknowledged:
            self._acknowledge()

    def _acknowledge(self) -> None:
        self._unacknowledged -= 1
        self._link.receive(Frame.ACK)

    def _abort(self) -> None:
        """Leaves the link ready for another request, since it may have a transaction or settings; or else drops it."""
        try:
            self._link.send(frame(Frame.ABORT))
            self._unacknowledged += 1
            while self._unacknowledged:
                with suppress(Refused):
                    self._acknowledge()
        except Broken:
            self._lease.drop()
