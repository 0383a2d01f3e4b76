"""Frames over one socket."""

import os
import socket
import ssl
import struct
from enum import IntEnum

from ._errors import LIMIT_EXCEEDED, LOST, TIMED_OUT, Broken, Error, Refused, malformed

FRAME_BYTES_MAX = 64 << 20
# Reads this long or longer go from the socket straight to where the bytes will stay.
_INPUT_BYTES = 16 << 10
_HEAD = struct.Struct("<IB")


class Frame(IntEnum):
    PLAIN_QUERY = 0x01
    RESULT = 0x02
    ERROR = 0x03
    BULK_OK = 0x05
    COMMIT = 0x0B
    ACK = 0x0C
    HELLO = 0x20
    HELLO_OK = 0x21
    QUERY = 0x22
    CHUNK = 0x23
    DONE = 0x24
    LOAD_START = 0x28
    ABORT = 0x29
    LOCATE = 0x2A
    ROUTING = 0x2B


def check_payload(length: int) -> None:
    if 1 + length > FRAME_BYTES_MAX:
        raise Error(LIMIT_EXCEEDED, f"a request may take {FRAME_BYTES_MAX >> 20} MiB at most")


def frame(kind: Frame, *payload: bytes | memoryview) -> bytes:
    length = sum(map(len, payload))
    check_payload(length)
    return b"".join((_HEAD.pack(1 + length, kind), *payload))


def s16(text: str, what: str) -> bytes:
    """Errors name `what` and never hold the text, which may be a password."""
    data = text.encode(errors="ignore")
    if len(data) > 0xFFFF or data.decode() != text:
        raise ValueError(f"{what} must be valid Unicode of at most 65,535 bytes")
    return struct.pack("<H", len(data)) + data


class Link:
    def __init__(self, connected: socket.socket, address: str, is_local: bool) -> None:
        self._socket, self._process = connected, os.getpid()
        self._input, self._start, self._end = memoryview(bytearray(_INPUT_BYTES)), 0, 0
        self.address, self.is_local = address, is_local
        self.unread = 0
        """Bytes that are left of the current frame's payload."""

    def close(self) -> None:
        self._socket.close()

    # Dropping a result stops its query.
    __del__ = close

    def set_timeout(self, seconds: float | None) -> None:
        """Sets how long the node may be silent."""
        self._socket.settimeout(seconds)

    def is_idle(self) -> bool:
        """False once the node has closed the link or sent something unasked, and in a forked child."""
        if self._start != self._end or self._process != os.getpid():
            return False
        timeout = self._socket.gettimeout()
        try:
            # Polling would mistake TLS's session tickets for an answer.
            self._socket.settimeout(0)
            self._socket.recv(1)
        except (BlockingIOError, ssl.SSLWantReadError):
            self._socket.settimeout(timeout)
            return True
        except OSError:
            pass
        return False

    def send(self, frames: bytes) -> None:
        rest = memoryview(frames)
        try:
            # sendall would apply the time-out to the whole, however well it is going.
            while rest:
                rest = rest[self._socket.send(rest[: 256 << 10]) :]
        except OSError as error:
            raise self._broken(error) from None

    def receive(self, *expected: Frame) -> int:
        """Begins the next frame, passing over what is left of the last, and returns its type."""
        while self.unread:
            self.read(min(self.unread, 1 << 20))
        head = bytearray(_HEAD.size)
        self._fill(memoryview(head))
        length, kind = _HEAD.unpack(head)
        if not 0 < length <= FRAME_BYTES_MAX or kind not in (Frame.ERROR, *expected):
            raise malformed(f"a frame of type {kind:#04x} and {length} bytes")
        self.unread = length - 1
        if kind == Frame.ERROR:
            raise Refused(self.read(self.unread).decode(errors="replace"))
        return int(kind)

    def read(self, length: int) -> bytearray:
        data = bytearray(length)
        self.read_into(memoryview(data))
        return data

    def read_count(self) -> int:
        """The payload of Done or BulkOk."""
        if self.unread != 8:
            raise malformed(f"a count of {self.unread} bytes")
        return int.from_bytes(self.read(8), "little")

    def read_into(self, target: memoryview) -> None:
        self.unread -= len(target)
        self._fill(target)

    def _fill(self, target: memoryview) -> None:
        while target:
            if self._start < self._end:
                count = min(len(target), self._end - self._start)
                target[:count] = self._input[self._start : self._start + count]
                self._start += count
                target = target[count:]
            elif len(target) >= _INPUT_BYTES:
                target = target[self._receive_some(target) :]
            else:
                self._start, self._end = 0, self._receive_some(self._input)

    def _receive_some(self, target: memoryview) -> int:
        try:
            count = self._socket.recv_into(target)
        except OSError as error:
            raise self._broken(error) from None
        if count == 0:
            raise Broken(LOST, f"{self.address} closed the connection")
        return count

    def _broken(self, error: OSError) -> Broken:
        # The system's own time-outs have a number, and mean that the connection is dead.
        if isinstance(error, TimeoutError) and error.errno is None:
            return Broken(TIMED_OUT, f"{self.address} did not answer in {self._socket.gettimeout():g} s")
        return Broken(LOST, f"the connection to {self.address} was lost: {error}")
