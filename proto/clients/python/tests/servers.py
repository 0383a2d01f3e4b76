"""Servers that stand between the client and a node, or in for one, to fail at a chosen frame."""

import socket
import struct
import threading
from contextlib import suppress

ERROR, BULK_OK, COMMIT, HELLO, QUERY, CHUNK, DONE, LOAD_START = 0x03, 0x05, 0x0B, 0x20, 0x22, 0x23, 0x24, 0x28
PLAIN_QUERY, RESULT, LOCATE, ROUTING = 0x01, 0x02, 0x2A, 0x2B


def frame(kind, payload=b""):
    return struct.pack("<IB", len(payload) + 1, kind) + payload


def s16(text):
    return struct.pack("<H", len(text)) + text.encode()


def frames(peer):
    """The type and payload of each frame, until the peer has gone."""
    with suppress(OSError), peer.makefile("rb") as file:
        while len(head := file.read(5)) == 5:
            length, kind = struct.unpack("<IB", head)
            yield kind, file.read(length - 1)


def hang_up(*peers):
    for peer in peers:
        with suppress(OSError):
            peer.shutdown(socket.SHUT_RDWR)


class Server:
    def __init__(self, host="127.0.0.1"):
        self._listener, self._peers = socket.create_server((host, 0)), []
        self.address = f"{host}:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._peers.append(client)
                threading.Thread(target=self.serve, args=[client], daemon=True).start()

    def cut(self):
        """Ends the connections so far."""
        hang_up(*self._peers)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for peer in [self._listener, *self._peers]:
            hang_up(peer)
            peer.close()


class Canned(Server):
    """Answers a connection's first request with `answer`, and closes."""

    answer = b""

    def serve(self, client):
        with client:
            for _ in frames(client):
                with suppress(OSError):
                    client.sendall(self.answer)
                break


class Silent(Server):
    """Accepts connections, and never answers."""

    def serve(self, client):
        pass


class Relay(Server):
    """Passes frames on to a node and back, and records them."""

    def __init__(self, node):
        host, port = node.address.split(":")
        self._node, self.requests, self.replies = (host, int(port)), [], []
        self.faults = []
        """Each is used once, in order: a frame's type, and what the client gets in its place. None hangs up."""
        self.advertised = {}
        """The addresses that shard maps have in place of the nodes' own."""
        super().__init__()

    def sent(self, kind):
        return [payload for sent, payload in self.requests if sent == kind]

    def serve(self, client):
        with socket.create_connection(self._node) as node:
            node.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._pass, args=[client, node, client, self.requests], daemon=True).start()
            self._pass(node, client, client, self.replies)

    def _translate(self, kind, payload):
        if kind == ROUTING:
            for old, new in self.advertised.items():
                payload = payload.replace(s16(old), s16(new))
        return payload

    def _pass(self, source, target, client, record):
        with suppress(OSError):
            for kind, payload in frames(source):
                record.append((kind, payload))
                if not self.faults or self.faults[0][0] != kind:
                    target.sendall(frame(kind, self._translate(kind, payload)))
                elif (instead := self.faults.pop(0)[1]) is None:
                    break
                else:
                    client.sendall(instead)
        hang_up(source, target)


class Handshaker(Server):
    """Shows a certificate, and no more."""

    def __init__(self, host, context):
        self._context = context
        super().__init__(host)

    def serve(self, client):
        with suppress(OSError):
            self._context.wrap_socket(client, server_side=True).close()
