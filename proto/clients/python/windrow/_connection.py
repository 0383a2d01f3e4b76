"""Connecting, and the two things that a connection does."""

import struct
from collections.abc import Sequence
from typing import Literal, Self
from uuid import UUID

from . import _load, _parameters, _script
from ._answer import Answer
from ._buffers import GROUP_ROWS_MAX
from ._dialer import Dialer, Tls
from ._errors import LOST, Error
from ._link import Frame, frame
from ._parameters import Parameter
from ._result import Result
from ._session import Session
from ._sources import Data

_FLAGS = {"none": 1, "lz4": 3, "zstd": 5}


class Connection:
    """A connection to a cluster, made by `connect`, for one thread at a time.

    When its node goes it connects again, to the first host that answers. If a transaction was open, every call fails
    instead until one is ROLLBACK. If SET had been used, one call does.
    """

    def __init__(self, session: Session, compression: str | None) -> None:
        self._session, self._compression = session, compression

    def query(self, sql: str, params: Sequence[Parameter] | None = None) -> Result:
        """Runs SQL, with values for `$1`, `$2` and so on. A write has been made when this returns.

        A read whose connection is lost before this returns is sent once more. A write never is.
        """
        payload = _parameters.s32(sql), _parameters.encode(() if params is None else params)
        requests = {
            flags: frame(Frame.QUERY, struct.pack("<BI", flags, GROUP_ROWS_MAX), *payload)
            for flags in {self._flags(True), self._flags(False)}
        }
        openings, may_repeat = _script.openings(sql), True
        while True:
            lease = self._session.lease(openings)
            try:
                return Result(Answer(lease, requests[self._flags(lease.link.is_local)]))
            except Error as error:
                if not (may_repeat and error.sqlstate == LOST and lease.prospect.only_reads and not lease.is_pinned):
                    raise
                may_repeat = False

    def load(
        self,
        table: str,
        data: Data,
        mode: Literal["insert", "upsert", "skip"] = "insert",
        load_id: UUID | bytes | str | None = None,
    ) -> int:
        """Stores all of `data` or none of it, and returns how many rows it has.

        `data` is an Arrow table or batch, a pandas or Polars frame, anything with `__arrow_c_stream__`, or an iterable
        of these. A row whose key exists fails the load, replaces the old row, or is skipped, as `mode` says.

        A load whose id has committed on this table stores nothing and returns the first count. One is made up if none
        is given, so that data in memory can be sent again after a failure.
        """
        return _load.load(self._session, table, data, mode, load_id)

    def close(self) -> None:
        """Rolls back any open transaction, and gives up results that are still arriving."""
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<windrow.Connection to {','.join(map(str, self._session.dialer.hosts))}>"

    def _flags(self, is_local: bool) -> int:
        return _FLAGS[self._compression or ("none" if is_local else "lz4")]


def connect(
    host: str | Sequence[str] = "127.0.0.1",
    *,
    user: str = "windrow",
    password: str | None = None,
    tls: Tls = None,
    connect_timeout: float = 5.0,
    timeout: float | None = 600.0,
    compression: Literal["none", "lz4", "zstd"] | None = None,
) -> Connection:
    """Connects to the first host that answers.

    Args:
        host: `HOST[:PORT]`, or several, in a list or separated by commas. The port is 5050 unless given.
        user: Who logs in, if there is a password.
        password: By default, the variable `WINDROW_PASSWORD`.
        tls: True to trust the system's authorities, the path of a CA file, an `ssl.SSLContext`, or False for no TLS.
            By default, the file that `WINDROW_TLS_CA` names, if it is set.
        connect_timeout: The seconds that a host gets for each of accepting, TLS and the log-in.
        timeout: The seconds that a node may stay silent during a request; None for no limit.
        compression: Of results. By default, none from a loopback address and LZ4 from any other.
    """
    if compression is not None and compression not in _FLAGS:
        raise ValueError(f"compression must be 'none', 'lz4' or 'zstd', not {compression!r}")
    return Connection(Session(Dialer(host, user, password, tls, connect_timeout, timeout)), compression)
