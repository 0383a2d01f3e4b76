"""Runs SQL for the benchmark, on a system that Python has the client of, and times it.

Usage: python peer.py clickhouse|duckdb DIRECTORY
       python peer.py windrow|postgresql HOST:PORT

Each line of input is {"sql": …}, which is answered with the seconds and the rows as text. With "totals": [column, …]
the result goes into a pyarrow table instead, and the one row has its length and a sum over each of those columns.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

Rows = list[list[Any]]


@dataclass
class Peer:
    to_arrow: Callable[[str], Any]
    to_rows: Callable[[str], Rows] | None = None


def clickhouse(directory: str) -> Peer:
    import chdb  # type: ignore[import-untyped, import-not-found, unused-ignore]

    connection = chdb.connect(directory)  # type: ignore[no-untyped-call, unused-ignore]
    connection.query(f"SET join_use_nulls = 1, async_insert = 0, max_insert_threads = {os.cpu_count()}")

    def to_rows(sql: str) -> Rows:
        return [json.loads(line) for line in connection.query(sql, "JSONCompactStringsEachRow").bytes().splitlines()]

    return Peer(lambda sql: connection.query(sql, "ArrowTable"), to_rows)


def duck(directory: str) -> Peer:
    import duckdb

    connection = duckdb.connect(str(Path(directory) / "data.duckdb"))
    connection.execute("SET enable_progress_bar = false")
    return Peer(
        lambda sql: connection.sql(sql).to_arrow_table(),
        lambda sql: [list(row) for row in connection.execute(sql).fetchall()],
    )


def ours(address: str) -> Peer:
    sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "proto/clients/python"))
    import windrow

    connection = windrow.connect(address)
    return Peer(lambda sql: connection.query(sql).to_arrow())


def postgresql(address: str) -> Peer:
    from adbc_driver_postgresql import dbapi  # type: ignore[import-untyped]

    connection = dbapi.connect(f"postgresql://windrow@{address}/windrow", autocommit=True)

    def to_arrow(sql: str) -> Any:
        with connection.cursor() as cursor:
            cursor.execute(sql)
            return cursor.fetch_arrow_table()

    return Peer(to_arrow)


def total(column: Any) -> Any:
    """The sum of integers, or of the lengths of texts."""
    return pc.sum(column if pa.types.is_integer(column.type) else pc.binary_length(column)).as_py()


def answer(peer: Peer, request: dict[str, Any]) -> dict[str, Any]:
    start = time.perf_counter()
    if "totals" in request or peer.to_rows is None:
        table = peer.to_arrow(request["sql"])
        seconds = time.perf_counter() - start
        rows = [[table.num_rows, *(total(table[name]) for name in request["totals"])]]
    else:
        rows = peer.to_rows(request["sql"])
        seconds = time.perf_counter() - start
    return {"seconds": seconds, "rows": ["|".join(map(str, row)) for row in rows]}


def main(name: str, place: str) -> None:
    peer = {"clickhouse": clickhouse, "duckdb": duck, "windrow": ours, "postgresql": postgresql}[name](place)
    for line in sys.stdin:
        print(json.dumps(answer(peer, json.loads(line))), flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
