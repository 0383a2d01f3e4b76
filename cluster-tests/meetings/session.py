"""A connection with a thread of its own, so that a script can go on while a statement waits."""

import re
import socket
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from threading import Thread
from typing import NamedTuple

from connections import Connection
from outcome import Outcome

# Under `snapshot`, a waiter passes a holder that has been idle for a second. This interval is well below that.
KEEP_BUSY_SECONDS = 0.15


class Request(NamedTuple):
    sql: str
    answer: Future[Outcome]


class Session:
    def __init__(self, connection: Connection, keeps_busy: bool) -> None:
        self.connection = connection
        self.socket = connection.duplicate_socket()
        self.keeps_busy = keeps_busy
        self.idles = False
        self.in_transaction = False
        self.last_failed = False
        self.answer: Future[Outcome] = Future()
        self.answer.set_result(Outcome())
        self.requests: SimpleQueue[Request | None] = SimpleQueue()
        self.thread = Thread(target=self.serve, daemon=True)
        self.thread.start()

    def send(self, sql: str) -> None:
        """Starts a statement, whose outcome will be in `answer`."""
        self.idles = False
        self.answer = Future()
        self.requests.put(Request(sql, self.answer))

    def disconnect(self) -> None:
        """Cuts the connection without a goodbye, as a client that crashes does."""
        self.idles = True
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        if self.in_transaction or not self.answer.done():
            self.disconnect()
        self.requests.put(None)
        self.thread.join()
        self.connection.close()
        self.socket.close()

    def serve(self) -> None:
        while request := self.next_request():
            try:
                outcome = self.connection.execute(request.sql)
            except Exception as error:  # noqa: BLE001 (the thread that reads the answer raises it again)
                request.answer.set_exception(error)
            else:
                self.follow_transaction(request.sql, outcome)
                request.answer.set_result(outcome)

    def next_request(self) -> Request | None:
        """Waits for the script's next statement, and meanwhile keeps an open transaction from being idle."""
        while True:
            try:
                return self.requests.get(timeout=KEEP_BUSY_SECONDS)
            except Empty:
                if self.keeps_busy and self.in_transaction and not self.last_failed and not self.idles:
                    # An error here fails the transaction, so the script's next statement reports it.
                    self.last_failed = bool(self.connection.execute("SHOW application_name").sqlstate)

    def follow_transaction(self, sql: str, outcome: Outcome) -> None:
        """Frames do not report the state of the transaction, so it is taken from the statements."""
        self.last_failed = bool(outcome.sqlstate)
        if sql.startswith("BEGIN"):
            self.in_transaction = True
        elif re.fullmatch("COMMIT|ROLLBACK", sql):
            self.in_transaction = False
