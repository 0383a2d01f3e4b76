"""Unpacking SCBF's packed numbers, each of which is base + step × item."""

import functools
import struct
from typing import NamedTuple

import pyarrow as pa

from ._buffers import UNSIGNED, Array, aligned, call, convert, data, scalar, view, wrapped
from ._errors import malformed
from ._input import Body

_HEAD = struct.Struct("<qIB")
_NARROW_DECIMAL, _WIDE_DECIMAL = pa.decimal64(18, 0), pa.decimal128(18, 0)


@functools.cache
def _items_of_every_byte(bits: int) -> Array:
    items = bytes(byte >> shift & (1 << bits) - 1 for byte in range(256) for shift in range(0, 8, bits))
    return view(pa.uint8(), len(items), aligned(items))


def _table(choices: bytes, width: int, bits: int) -> Array:
    """What each of the 256 bytes stands for, so that one look-up yields 2 to 8 finished values."""
    padded = view(pa.binary(width), 1 << bits, pa.py_buffer(choices.ljust(width << bits, b"\0")))
    return view(pa.binary(width * 8 // bits), 256, data(call("array_take", padded, _items_of_every_byte(bits))))


# A column tends to have the same range in every group.
@functools.lru_cache(maxsize=64)
def _table_of_numbers(base: int, step: int, width: int, bits: int) -> Array:
    return _table(b"".join(wrapped(base + step * item, width) for item in range(1 << bits)), width, bits)


class Packed(NamedTuple):
    base: int
    step: int
    bits: int
    length: int
    items: pa.Buffer

    @classmethod
    def read(cls, body: Body, length: int) -> "Packed":
        base, step, bits = _HEAD.unpack(body.read(_HEAD.size))
        if bits not in (0, 1, 2, 4, 8, 16, 32):
            raise malformed(f"numbers of {bits} bits")
        return cls(base, step, bits, length, body.buffer((length * bits + 7) // 8))

    def numbers(self, width: int) -> pa.Buffer:
        """The numbers as integers of `width` bytes. Unsigned sums wrap, so they serve for signed numbers too."""
        if self.bits == 0:
            return aligned(wrapped(self.base, width) * self.length)
        if self.bits < 8:
            return self._look_up(_table_of_numbers(self.base, self.step, width, self.bits), width)
        if width == 16:
            # This cast only extends the sign, and is ten times as fast as the one from integers.
            return data(convert(view(_NARROW_DECIMAL, self.length, self.numbers(8)), _WIDE_DECIMAL))
        numbers = convert(view(UNSIGNED[self.bits // 8], self.length, self.items), UNSIGNED[width])
        if self.step != 1:
            numbers = call("multiply", numbers, scalar(self.step, width))
        if self.base != 0:
            numbers = call("add", numbers, scalar(self.base, width))
        return data(numbers)

    def choose(self, choices: bytes, width: int) -> pa.Buffer:
        """For each item of 1, 2 or 4 bits, that one of the `choices`, which have `width` bytes each."""
        return self._look_up(_table(choices, width, self.bits), width)

    def _look_up(self, table: Array, width: int) -> pa.Buffer:
        found = call("array_take", table, view(pa.uint8(), self.items.size, self.items))
        return data(found).slice(0, width * self.length)
