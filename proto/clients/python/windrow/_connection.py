"""Connecting, and the things that a connection does."""

from collections.abc import Iterable, Sequence
from typing import Literal, Self, get_args
from uuid import UUID

from . import _load
from ._answer import Answer
from ._dialer import Dialer, Isolation, Tls
from ._errors import LOST, Error
from ._parameters import Parameter
from ._pipeline import Pipeline
from ._result import Result
from ._router import Direct, Router
from ._routing import HOME
from ._session import Session
from ._sources import Data
from ._statement import COMPRESSION_FLAGS, Statement


class Connection:
    """A connection to a cluster, made by `connect`, for one thread at a time.

    When its node goes it connects again, to the first host that answers. If a transaction was open, every call fails
    instead until one is ROLLBACK. If SET had been used, one call does.
    """

    def __init__(self, session: Session, compression: str | None, direct: Direct = "reads") -> None:
        self._session, self._compression = session, compression
        self._router = Router(session, direct)

    def query(self, sql: str, params: Sequence[Parameter] | None = None) -> Result:
        """Runs SQL, with values for `$1`, `$2` and so on. A write has been made when this returns.

        A read whose connection is lost before this returns is sent once more. A write never is.
        """
        statement = Statement(sql, self._compression)
        binding = statement.bind(() if params is None else params)
        lease, routing = self._router.lease(statement, runs=1 if binding.values else 0)
        if routing.node_for(binding.values) not in (None, HOME):
            lease.finish(lease.prospect.done)
            outcome = Pipeline(self._session, self._router, statement, [binding]).run_elsewhere(routing)
            if isinstance(outcome, Error):
                raise outcome
            if outcome is not None:
                return outcome
            lease = self._session.lease(statement.openings)
        try:
            return Result(Answer(lease, statement.request(binding, lease.link)))
        except Error as error:
            if not (error.sqlstate == LOST and lease.prospect.only_reads and not lease.is_pinned):
                raise
        lease = self._session.lease(statement.openings)
        return Result(Answer(lease, statement.request(binding, lease.link)))

    def query_many(self, sql: str, parameter_sets: Iterable[Sequence[Parameter]]) -> list[Result]:
        """Runs a statement once for each set of parameters, and gives the results in that order, each whole in memory.

        Many are sent before any answer is read. Outside a transaction each is one of its own, and an error stops no
        other. Those with the same key run in order; those that go to different nodes may not.

        Raises:
            Error: The first that a statement got, once all have ended. Its `results` has a Result or an Error for each
                set. A set that cannot be encoded is refused before any is sent, and then `results` is None.
        """
        statement = Statement(sql, self._compression)
        bindings = [statement.bind(parameters) for parameters in parameter_sets]
        outcomes = Pipeline(self._session, self._router, statement, bindings).run()
        results = []
        for position, outcome in enumerate(outcomes):
            if isinstance(outcome, Error):
                error = Error(outcome.sqlstate, f"parameter set {position + 1} of {len(outcomes)}: {outcome.message}")
                error.results = outcomes
                raise error
            results.append(outcome)
        return results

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
        self._router.peers.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<windrow.Connection to {','.join(map(str, self._session.dialer.hosts))}>"


def connect(
    host: str | Sequence[str] = "127.0.0.1",
    *,
    user: str = "windrow",
    password: str | None = None,
    tls: Tls = None,
    connect_timeout: float = 5.0,
    timeout: float | None = 600.0,
    compression: Literal["none", "lz4", "zstd"] | None = None,
    direct: Direct = "reads",
    isolation: Isolation | None = None,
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
        direct: Which statements by key go straight to the node that leads their shard. A read whose node fails is sent
            again. A write saves a hop, but its outcome is unknown if that node fails meanwhile.
        isolation: What the isolation levels mean, set on every socket that is opened. By default, the node's own
            setting, which RESET ALL and DISCARD ALL also go back to.
    """
    if compression is not None and compression not in COMPRESSION_FLAGS:
        raise ValueError(f"compression must be 'none', 'lz4' or 'zstd', not {compression!r}")
    if direct not in get_args(Direct):
        raise ValueError(f"direct must be 'nothing', 'reads' or 'reads_and_writes', not {direct!r}")
    if isolation is not None and isolation not in get_args(Isolation):
        raise ValueError(f"isolation must be 'snapshot' or 'postgres', not {isolation!r}")
    dialer = Dialer(host, user, password, tls, connect_timeout, timeout, isolation)
    return Connection(Session(dialer), compression, direct)
