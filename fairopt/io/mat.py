"""MATLAB's formats up to v7, as a tree.

SciPy reads the numbers. It builds a variable whole before it can be measured, and cannot list a
file that holds an object, so the headers are walked here first.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

from scipy.io import loadmat

from fairopt.arguments import MAX_ENTRIES
from fairopt.errors import InputError
from fairopt.io.nodes import Counter, Stored, cell, matlab_object

_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPRESSED, _LOGICAL, _COMPLEX = 15, 0x200, 0x800


def v4_header(data: bytes) -> tuple[int, ...] | None:
    """Type, rows, columns, whether complex, and the name's length. Version 4 has no signature."""
    for order in "<>" if len(data) >= 20 else "":
        code, *_, imaginary, length = header = struct.unpack_from(f"{order}5I", data)
        if (
            code < 1053
            and code % 1000 < 53
            and code % 10 < 3
            and imaginary < 2
            and 0 < length < 256
        ):
            return header
    return None


def mat_tree(path: Path, variable: Any) -> dict[str, Any]:
    """The variables whose names occur in `variable`, or all."""
    tree: dict[str, Any] = {}
    with path.open("rb") as file:
        walk, size = _Walk(path, file, variable), path.stat().st_size
        while file.tell() < size:
            walk.counter.add(1)
            name, node = walk.v4_variable() if walk.old else walk.variable()
            if walk.wanted(name):
                tree.setdefault(name, node)
        if file.tell() > size and variable is None:
            raise EOFError("it ends inside a variable")
    return tree


class _Inflated(io.RawIOBase):
    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.zlib = file, zlib.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = b""
        while not (data or self.zlib.eof):
            if not (packed := self.zlib.unconsumed_tail or self.file.read(2**14)):
                break
            data = self.zlib.decompress(packed, len(buffer))
        buffer[: len(data)] = data
        return len(data)


class _Walk:
    def __init__(self, path: Path, file: IO[bytes], variable: Any) -> None:
        self.file, self.stream, self.asked = file, file, variable
        self.read = cache(lambda name: loadmat(path, variable_names=[name])[name])
        self.counter, self.entries = Counter(), 0
        start = file.read(128)
        self.old, self.order = v4_header(start), "<" if start.endswith(b"IM") else ">"
        file.seek(0 if self.old else 128)

    def wanted(self, name: str) -> bool:
        """The variable with no name is MATLAB's own store for objects."""
        return bool(name) and (self.asked is None or name in str(self.asked))

    def v4_variable(self) -> tuple[str, Any]:
        if not (header := v4_header(self.file.read(20))):
            raise EOFError("a variable has no header")
        code, rows, columns, imaginary, length = header
        name = self.file.read(length).strip(b"\0").decode("latin-1")
        self.file.seek(rows * columns * (1 + imaginary) * (8, 4, 4, 2, 2, 1)[code // 10 % 10], 1)
        if code % 10 == 1 or not rows * columns:  # Text, or empty.
            return name, None
        if code % 10 == 2:  # Sparse, as a table of entries whose last row is the shape.
            return name, Stored(self.read(name).shape, columns == 4, self.read(name).toarray)
        return name, Stored((rows, columns), bool(imaginary), partial(self.read, name))

    def variable(self) -> tuple[str, Any]:
        self.stream, self.entries = self.file, 0
        kind, size = self._tag()
        end = self.file.tell() + size
        if kind == _COMPRESSED:
            self.stream = io.BufferedReader(_Inflated(self.file))
            self._tag()
        flags, shape, name = self._header()
        node = self._node(flags, shape, partial(self.read, name), 0) if self.wanted(name) else None
        self.file.seek(end)
        return name, node

    def _tag(self) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}2I", self.stream.read(8))

    def _element(self) -> bytes:
        """The next element's data. A long one is passed over, since it is only numbers."""
        kind, size = struct.unpack(f"{self.order}2I", tag := self.stream.read(8))
        if kind >> 16:  # Up to four bytes share their tag.
            return tag[4 : 4 + (kind >> 16)]
        left, data = size + -size % 8, b""
        while left and (data := self.stream.read(min(left, 2**24))):
            left -= len(data)
        return data[:size]

    def _integers(self) -> tuple[int, ...]:
        data = self._element()
        return struct.unpack(f"{self.order}{len(data) // 4}I", data)

    def _header(self) -> tuple[int, tuple[int, ...], str]:
        flags = self._integers()[0]
        shape = () if flags & 0xFF == _OPAQUE else self._integers()
        return flags, shape, self._element().decode("latin-1")

    def _child(self, value: Callable[[], Any], depth: int) -> Any:
        return self._node(*self._header()[:2], value, depth + 1) if self._tag()[1] else None

    def _node(
        self, flags: int, shape: tuple[int, ...], value: Callable[[], Any], depth: int
    ) -> Any:
        """`value` gives this part of what SciPy reads."""
        kind, size, is_complex = flags & 0xFF, math.prod(shape), bool(flags & _COMPLEX)
        if kind in (_FUNCTION, _OPAQUE):
            words = [self._element() for _ in range(2 * (kind == _OPAQUE))]  # System and class.
            self.counter.add(1, depth)
            self._child(value, depth)
            return matlab_object(words[1].decode("latin-1")) if words else None
        if kind == _CELL:
            self.counter.add(size, depth)
            items = [self._child(partial(_item, value, i), depth) for i in range(size)]
            return cell(items, shape[::-1]).T
        if kind in (_STRUCT, _OBJECT):
            name = self._element().decode("latin-1") if kind == _OBJECT else ""
            structs = self._structs(shape, value, depth)
            return matlab_object(name) if name else structs
        if depth:
            self.entries += size * (kind != _SPARSE)
            if self.entries > MAX_ENTRIES:
                raise InputError(f"a variable is past the limit of {MAX_ENTRIES:,} entries")
            for _ in range(1 + is_complex + 2 * (kind == _SPARSE)):
                self._element()
        if kind == _CHAR or flags & _LOGICAL or not size:
            return None
        return Stored(shape, is_complex, (lambda: value().toarray()) if kind == _SPARSE else value)

    def _structs(self, shape: tuple[int, ...], value: Callable[[], Any], depth: int) -> Any:
        width, text = self._integers()[0] or 1, self._element().decode("latin-1")
        self.counter.add(math.prod(shape) * max(len(text) // width, 1), depth)
        names = [text[at : at + width].partition("\0")[0] for at in range(0, len(text), width)]
        items = [
            {name: self._child(partial(_item, value, i, j), depth) for j, name in enumerate(names)}
            for i in range(math.prod(shape))
        ]
        return items[0] if len(items) == 1 else cell(items, shape[::-1]).T


def _item(value: Callable[[], Any], index: int, field: int | None = None) -> Any:
    item = value().T.flat[index]
    return item if field is None else item[field]
