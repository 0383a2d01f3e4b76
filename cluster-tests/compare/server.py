"""A connection that returns what the server sent, without a driver's conversions."""

from collections.abc import Callable
from dataclasses import dataclass, field

from psycopg import OperationalError, pq
from psycopg.conninfo import make_conninfo
from psycopg.pq.abc import PGresult

from kinds import ARRAYS, OIDS, PARAMETER_OIDS
from statement import Statement

Address = tuple[str, int]
Row = tuple[bytes | None, ...]
CONNECTION_LOST = "08006"
FIRST_USER_OID = 10000
ARRAY_OIDS = {OIDS[kind] for kind in ARRAYS}


@dataclass
class Outcome:
    sqlstate: str = ""
    message: str = ""
    tag: str = ""
    names: list[str] = field(default_factory=list)
    types: list[int] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    transaction: str = ""


def text(data: bytes | None) -> str:
    return bytes(data or b"").decode(errors="backslashreplace")


class Server:
    def __init__(self, address: Address) -> None:
        host, port = address
        settings = make_conninfo(
            host=host, port=port, user="windrow", dbname="windrow", client_encoding="UTF8", connect_timeout=10
        )
        self.connection = pq.PGconn.connect(settings.encode())
        if self.connection.status != pq.ConnStatus.OK:
            raise ConnectionError(text(self.connection.error_message).strip())
        self.name = f"{host}:{port}"
        self.prepared: dict[bytes, bytes] = {}
        self.require("SET statement_timeout = 30000")
        self.is_windrow = "Windrow" in str(self.require("SELECT version()").rows)
        if not self.is_windrow:
            self.require("SET jit = off")

    def close(self) -> None:
        self.connection.finish()

    @property
    def transaction(self) -> str:
        """IDLE, INTRANS or INERROR; UNKNOWN once the connection is lost."""
        return pq.TransactionStatus(self.connection.transaction_status).name

    def send(self, sql: str) -> Outcome:
        return self.outcome(lambda: self.connection.exec_(sql.encode()))

    def require(self, sql: str) -> Outcome:
        """Runs a statement without which the comparison cannot go on."""
        outcome = self.send(sql)
        if outcome.sqlstate:
            raise ConnectionError(f"{self.name} failed {sql}: {outcome.message}")
        return outcome

    def run(self, statement: Statement) -> Outcome:
        written, parameters = statement.bound()
        sql = (written + statement.windrow_suffix * self.is_windrow).encode()
        values, binary = [value.encode() for _, value in parameters], int(statement.binary_result)
        if statement.values_as == "prepared parameters":
            return self.run_prepared(sql, values, binary)
        if not (values or binary):
            return self.outcome(lambda: self.connection.exec_(sql))
        types = [PARAMETER_OIDS[kind] if statement.values_as == "typed parameters" else 0 for kind, _ in parameters]
        return self.outcome(lambda: self.connection.exec_params(sql, values, types, None, binary))

    def run_prepared(self, sql: bytes, values: list[bytes], binary: int) -> Outcome:
        """A text is prepared once for the connection, and so outlives changes to its tables."""
        if sql not in self.prepared:
            name = f"s{len(self.prepared)}".encode()
            if (failure := self.outcome(lambda: self.connection.prepare(name, sql))).sqlstate:
                return failure
            self.prepared[sql] = name
        return self.outcome(lambda: self.connection.exec_prepared(self.prepared[sql], values, None, binary))

    def outcome(self, request: Callable[[], PGresult]) -> Outcome:
        try:
            result = request()
        except OperationalError as error:
            return Outcome(CONNECTION_LOST, str(error), transaction=self.transaction)
        if result.status not in (pq.ExecStatus.COMMAND_OK, pq.ExecStatus.TUPLES_OK):
            sqlstate = text(result.error_field(pq.DiagnosticField.SQLSTATE)) or CONNECTION_LOST
            message = text(result.error_field(pq.DiagnosticField.MESSAGE_PRIMARY) or result.error_message)
            return Outcome(sqlstate, message, transaction=self.transaction)
        columns = range(result.nfields)
        flagged = {column for column in columns if result.fformat(column) and result.ftype(column) in ARRAY_OIDS}

        def cell(row: int, column: int) -> bytes | None:
            """A binary array comes without its flag for NULLs, which PostgreSQL leaves set after they have gone."""
            value = result.get_value(row, column)
            return value[:4] + value[8:] if value and column in flagged else value

        return Outcome(
            tag=text(result.command_status),
            names=[text(result.fname(column)) for column in columns],
            types=[oid if oid < FIRST_USER_OID else OIDS["mood"] for oid in map(result.ftype, columns)],
            rows=[tuple([cell(row, column) for column in columns]) for row in range(result.ntuples)],
            transaction=self.transaction,
        )
