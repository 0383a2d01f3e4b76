"""Times a whole table's way into a pyarrow table, from Windrow and from PostgreSQL through ADBC.

Usage: python to_arrow.py WINDROW_HOST:PORT POSTGRES_HOST:PORT TABLE
"""

import json
import math
import sys
import time
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from adbc_driver_postgresql import dbapi

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "proto/clients/python"))

import windrow

RUNS = 3


def total(column, data_type):
    """A sum over a column that Windrow gives as `data_type`, which does not depend on the order of the rows."""
    if pa.types.is_decimal(data_type):
        # ADBC gives NUMERIC as text.
        chunks = [getattr(chunk, "storage", chunk).cast(data_type) for chunk in column.chunks]
        column = pa.chunked_array(chunks, data_type)
    elif pa.types.is_date32(data_type):
        column = column.cast(pa.int32())
    elif pa.types.is_string(data_type):
        column = pc.binary_length(column)
    elif not (pa.types.is_integer(data_type) or pa.types.is_floating(data_type)):
        return column.null_count
    return pc.sum(column, min_count=0).as_py()


def measure(read, types=None):
    """The seconds that reading takes, the table's types, and its totals. The table is gone before the next is read."""
    start = time.perf_counter()
    table = read()
    seconds = time.perf_counter() - start
    types = types or table.schema.types
    sums = {name: total(table[name], kind) for name, kind in zip(table.column_names, types, strict=True)}
    return seconds, types, {"count(*)": table.num_rows, **sums}


def main(windrow_host, postgres_host, table):
    sql, seconds = f"SELECT * FROM {table}", {"ours": [], "adbc": []}
    with (
        windrow.connect(windrow_host) as ours,
        dbapi.connect(f"postgresql://windrow@{postgres_host}/windrow") as theirs,
        theirs.cursor() as cursor,
    ):

        def through_adbc():
            cursor.execute(sql)
            return cursor.fetch_arrow_table()

        ours_runs = [measure(lambda: ours.query(sql).to_arrow()) for _ in range(RUNS)]
        _, types, expected = ours_runs[0]
        adbc_runs = [measure(through_adbc, types) for _ in range(RUNS)]
    for name, runs in zip(seconds, [ours_runs, adbc_runs], strict=True):
        for taken, _, totals in runs:
            for column, value in expected.items():
                if not (math.isclose(totals[column], value) if isinstance(value, float) else totals[column] == value):
                    sys.exit(f"{column} adds up to {value} in our first run, but to {totals[column]} in one of {name}")
            seconds[name].append(taken)
    print(json.dumps(seconds))


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
