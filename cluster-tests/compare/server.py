"""A connection that returns what the server sent, as text, without a driver's conversions."""

from dataclasses import dataclass, field

from psycopg import OperationalError, pq
from psycopg.conninfo import make_conninfo

from statement import Statement
from values import OIDS

Row = tuple[str | None, ...]
CONNECTION_LOST = "08006"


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
    def __init__(self, host: str, port: int) -> None:
        settings = make_conninfo(
            host=host, port=port, user="windrow", dbname="windrow", client_encoding="UTF8", connect_timeout=10
        )
        self.connection = pq.PGconn.connect(settings.encode())
        if self.connection.status != pq.ConnStatus.OK:
            raise ConnectionError(text(self.connection.error_message).strip())
        for sql in ("SET TimeZone = 'UTC'", "SET statement_timeout = 30000", "SELECT version()"):
            outcome = self.send(sql)
            if outcome.sqlstate:
                raise ConnectionError(f"{host}:{port} failed {sql}: {outcome.message}")
        self.is_windrow = "Windrow" in str(outcome.rows)

    def close(self) -> None:
        self.connection.finish()

    @property
    def transaction(self) -> str:
        """IDLE, INTRANS or INERROR; UNKNOWN once the connection is lost."""
        return pq.TransactionStatus(self.connection.transaction_status).name

    def run(self, statement: Statement) -> Outcome:
        sql, parameters = statement.bound()
        types = [OIDS[kind] if statement.values_as == "typed parameters" else 0 for kind, _ in parameters]
        return self.send(
            sql + statement.windrow_suffix * self.is_windrow, [value.encode() for _, value in parameters], types
        )

    def send(self, sql: str, values: list[bytes] | None = None, types: list[int] | None = None) -> Outcome:
        try:
            result = (
                self.connection.exec_params(sql.encode(), values, types)
                if values
                else self.connection.exec_(sql.encode())
            )
        except OperationalError as error:
            return Outcome(CONNECTION_LOST, str(error), transaction=self.transaction)
        if result.status not in (pq.ExecStatus.COMMAND_OK, pq.ExecStatus.TUPLES_OK):
            sqlstate = text(result.error_field(pq.DiagnosticField.SQLSTATE)) or CONNECTION_LOST
            message = text(result.error_field(pq.DiagnosticField.MESSAGE_PRIMARY) or result.error_message)
            return Outcome(sqlstate, message, transaction=self.transaction)
        columns = range(result.nfields)
        cells = ([result.get_value(row, column) for column in columns] for row in range(result.ntuples))
        return Outcome(
            tag=text(result.command_status),
            names=[text(result.fname(column)) for column in columns],
            types=[result.ftype(column) for column in columns],
            rows=[tuple(None if cell is None else text(cell) for cell in row) for row in cells],
            transaction=self.transaction,
        )
