"""What a load takes, as record batches."""

import itertools
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Protocol

import pyarrow as pa

from ._errors import TYPE_MISMATCH, Error
from ._result import Result


class ArrowStream(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


Data = ArrowStream | Iterable[ArrowStream]


def _is_frame(data: object, library: str) -> bool:
    # A library that has not been imported has made no frames.
    return isinstance(data, getattr(sys.modules.get(library), "DataFrame", ()))


def can_replay(data: object) -> bool:
    """Whether it gives the same rows again. A stream of unknown kind might give only those that are left."""
    if isinstance(data, list | tuple):
        return all(map(can_replay, data))
    return isinstance(data, pa.Table | pa.RecordBatch) or _is_frame(data, "pandas") or _is_frame(data, "polars")


def _is_tabular(data: object) -> bool:
    return hasattr(data, "__arrow_c_stream__") or _is_frame(data, "pandas")


def _from_pandas(frame: Any) -> pa.Table:
    # An index with a name is data, as after set_index or groupby; one without only numbers the rows.
    named = [name for name in frame.index.names if name is not None]
    return pa.Table.from_pandas(frame.reset_index(named) if named else frame, preserve_index=False)


def _open(data: Any) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    if isinstance(data, pa.RecordBatch):
        return data.schema, iter([data])
    # These two are read directly, since their errors would lose their types in Arrow's C interface.
    if isinstance(data, Result):
        return data.schema, data.batches()
    if isinstance(data, pa.RecordBatchReader):
        return data.schema, iter(data)
    if not _is_tabular(data):
        raise TypeError(f"a load takes tables, batches, data frames or Arrow streams, not {type(data).__name__}")
    try:
        reader = pa.RecordBatchReader.from_stream(_from_pandas(data) if _is_frame(data, "pandas") else data)
    except (ValueError, OverflowError, pa.ArrowTypeError, pa.ArrowNotImplementedError) as error:
        raise Error(TYPE_MISMATCH, f"the data cannot be read as an Arrow table: {error}") from error
    return reader.schema, iter(reader)


def open_data(data: Data) -> tuple[pa.Schema, Iterator[pa.RecordBatch]] | None:
    """The columns and the batches; None for an iterable of nothing, which does not even have columns."""
    if _is_tabular(data) or not isinstance(data, Iterable) or isinstance(data, str | bytes | Mapping):
        return _open(data)
    parts = iter(data)
    for first in parts:
        schema, batches = _open(first)
        return schema, itertools.chain(batches, (batch for part in parts for batch in _open(part)[1]))
    return None
