"""The client of the Windrow table store: queries to Arrow, and loads from it."""

from ._connection import Connection, connect
from ._errors import Error
from ._result import Result

__all__ = ["Connection", "Error", "Result", "connect"]
