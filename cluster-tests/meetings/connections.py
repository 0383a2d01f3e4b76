"""Connections through PostgreSQL's protocol and through frames, behind one interface."""

import socket
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

import psycopg

from outcome import Outcome

CONNECT_SECONDS = 30
CONNECTION_LOST = "08006"

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "proto/clients/python"))


class Address(NamedTuple):
    host: str
    port: int


class Connection(Protocol):
    def execute(self, sql: str) -> Outcome:
        """Runs SQL. Of several statements, the last one answers."""

    def duplicate_socket(self) -> socket.socket:
        """Returns a second handle on the socket, with which another thread can cut the connection."""

    def close(self) -> None: ...


class PostgresConnection:
    def __init__(self, address: Address) -> None:
        try:
            self.connection = psycopg.connect(
                host=address.host,
                port=address.port,
                user="windrow",
                dbname="windrow",
                connect_timeout=CONNECT_SECONDS,
                autocommit=True,
                prepare_threshold=None,
            )
        except psycopg.Error as error:
            raise ConnectionError(str(error)) from None

    def execute(self, sql: str) -> Outcome:
        try:
            cursor = self.connection.execute(sql.encode())
            while cursor.nextset():
                pass
            if cursor.description is not None:
                return Outcome.of_rows(cursor.fetchall())
            return Outcome.of_count(cursor.rowcount) if cursor.rowcount >= 0 else Outcome()
        except psycopg.Error as error:
            return Outcome.of_error(error.sqlstate or CONNECTION_LOST, error.diag.message_primary or str(error))

    def duplicate_socket(self) -> socket.socket:
        return socket.socket(fileno=socket.dup(self.connection.fileno()))

    def close(self) -> None:
        self.connection.close()


class FrameConnection:
    """The client is imported late, so that the other protocol needs no pyarrow."""

    def __init__(self, address: Address) -> None:
        import windrow

        host = f"[{address.host}]" if ":" in address.host else address.host
        try:
            self.connection = windrow.connect(
                f"{host}:{address.port}", tls=False, connect_timeout=CONNECT_SECONDS, direct="nothing"
            )
        except windrow.Error as error:
            raise ConnectionError(str(error)) from None

    def execute(self, sql: str) -> Outcome:
        import windrow

        try:
            result = self.connection.query(sql)
            names = result.schema.names
            rows = list(result.rows())
        except windrow.Error as error:
            return Outcome.of_error(error.sqlstate, error.message)
        if names == ["affected_rows"]:
            return Outcome.of_count(rows[0][0])
        return Outcome() if names == ["message"] else Outcome.of_rows(rows)

    def duplicate_socket(self) -> socket.socket:
        # The client has no public way to cut a request short. It keeps this socket for good once SET has been sent.
        link = self.connection._session._idle
        assert link is not None, "a connection that runs nothing has an idle link"
        return link._socket.dup()

    def close(self) -> None:
        self.connection.close()


@dataclass(frozen=True)
class Target:
    """The server or cluster under test."""

    nodes: list[Address]
    is_windrow: bool
    uses_frames: bool

    def connect(self, node: int) -> Connection:
        address = self.nodes[node % len(self.nodes)]
        return FrameConnection(address) if self.uses_frames else PostgresConnection(address)
