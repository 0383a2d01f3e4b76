"""A query's answer as it arrives: whole, or with an error."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa

from ._decode import read_group
from ._errors import UNREADABLE, Error, Failure, malformed
from ._fields import read_header
from ._input import Chunks
from ._session import Lease

# A result within both is received before `query` returns, so that its errors are raised there and its link is free.
AHEAD_BYTES_MAX = 1 << 20
AHEAD_GROUPS_MAX = 256


class Answer:
    def __init__(self, lease: Lease, request: bytes) -> None:
        self._lease, self._chunks = lease, Chunks(lease.link)
        self._ahead: deque[pa.RecordBatch] = deque()
        self._rows, self._is_complete = 0, False
        self._error: Error | None = None
        with self._guard():
            lease.link.send(request)
            # The node sends the header only once a write has been made.
            self.schema = read_header(self._chunks.read)
            size = 0
            while size <= AHEAD_BYTES_MAX and len(self._ahead) < AHEAD_GROUPS_MAX:
                if (batch := self._receive()) is None:
                    break
                self._ahead.append(batch)
                size += batch.get_total_buffer_size()
            lease.is_result = True

    def next(self) -> pa.RecordBatch | None:
        """None only once the node has said that the result is complete. After an error, that error again."""
        with self._lease.lock:
            if self._error:
                raise Error(self._error.sqlstate, self._error.message)
            if self._lease.revoked:
                raise Error(UNREADABLE, f"the result can no longer be read: {self._lease.revoked}")
            if self._ahead:
                return self._ahead.popleft()
            if self._is_complete:
                return None
            with self._guard():
                return self._receive()

    def close(self) -> None:
        with self._lease.lock:
            self._error = self._error or Error(UNREADABLE, "the result can no longer be read: it was closed")
            self._ahead.clear()
            self._lease.revoke("it was closed")

    def _receive(self) -> pa.RecordBatch | None:
        if (batch := read_group(self._chunks, self.schema)) is not None:
            self._rows += batch.num_rows
            return batch
        if (rows := self._chunks.done()) != self._rows:
            raise malformed(f"{self._rows} rows of {rows}")
        self._is_complete = True
        self._lease.finish(self._lease.prospect.done)
        return None

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except Failure as failure:
            self._error = self._lease.fail(failure, may_have_written=not self._lease.prospect.only_reads)
            raise Error(self._error.sqlstate, self._error.message) from None
        except BaseException:
            # Ctrl-C, say, which leaves the link at no known place in the stream.
            self._error = Error(UNREADABLE, "the result can no longer be read: it was interrupted")
            self._lease.drop()
            raise
