"""Where a result's bytes come from: Chunk frames, or a body that has been decompressed."""

import pyarrow as pa

from ._buffers import aligned, bytes_of
from ._errors import malformed
from ._link import Frame, Link

_CODECS = {1: pa.Codec("lz4_raw"), 2: pa.Codec("zstd")}


class Chunks:
    """The payloads of Chunk frames, as if they were joined."""

    def __init__(self, link: Link) -> None:
        self._link = link

    def read(self, length: int) -> bytes:
        content = bytearray(length)
        self._fill(memoryview(content))
        return bytes(content)

    def buffer(self, length: int) -> pa.Buffer:
        """Receives into memory that an array can keep, so that the bytes are never copied again."""
        buffer = pa.allocate_buffer(length)
        self._fill(bytes_of(buffer))
        return buffer

    def done(self) -> int:
        """Reads the frame that follows the stream, and returns its count of rows."""
        while not self._link.unread:
            if self._link.receive(Frame.CHUNK, Frame.DONE) == Frame.DONE:
                return self._link.read_count()
        raise malformed("bytes after the end of a result")

    def _fill(self, target: memoryview) -> None:
        link = self._link
        while target:
            if not link.unread:
                link.receive(Frame.CHUNK)
            count = min(len(target), link.unread)
            link.read_into(target[:count])
            target = target[count:]


class _Decompressed:
    def __init__(self, content: pa.Buffer) -> None:
        self._content, self._at = content, 0

    def read(self, length: int) -> bytes:
        return self._next(length).to_pybytes()

    def buffer(self, length: int) -> pa.Buffer:
        piece = self._next(length)
        return aligned(bytes_of(piece)) if piece.address % 64 else piece

    def _next(self, length: int) -> pa.Buffer:
        self._at += length
        return self._content.slice(self._at - length, length)


class Body:
    """One column of a row group."""

    def __init__(self, chunks: Chunks, stored_length: int, length: int, compression: int) -> None:
        self.left = length
        self._source: Chunks | _Decompressed = chunks
        if compression in _CODECS:
            self._source = _Decompressed(_CODECS[compression].decompress(chunks.buffer(stored_length), length))
        elif compression != 0 or stored_length != length:
            raise malformed(f"compression {compression}, of {length} bytes to {stored_length}")

    def read(self, length: int) -> bytes:
        return self._source.read(self._spend(length))

    def buffer(self, length: int) -> pa.Buffer:
        return self._source.buffer(self._spend(length))

    def _spend(self, length: int) -> int:
        if length > self.left:
            raise malformed("a column ends too soon")
        self.left -= length
        return length
