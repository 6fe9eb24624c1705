"""Octave's default format, which is text, as a tree."""

import math
import re
from functools import partial
from typing import Any

import numpy as np

from fairopt.arguments import Array
from fairopt.errors import InputError
from fairopt.io.cells import encoding_of
from fairopt.io.nodes import Counter, Stored, cell, matlab_object, struct_array, unreadable

NO_CHANNEL = re.compile("string|bool|range|function|null")  # In the names of Octave's types.

_START = re.compile(r"^[#%] name: *(\S+) *\n[#%] type: *(?:global )?(.*)\n", re.M)
_SURE = re.compile(
    r"^[#%] name: *\S+ *\n[#%] type:(.*(scalar|bool|range|handle) *\n|"
    r".*(matrix|string|cell|struct|class) *\n[#%] (rows|ndims|elements|nnz|size|length|class))",
    re.M,
)
_SIZE = re.compile(r"[#%] (?:ndims: *\d+\s*?\n([\d ]+)|rows: *(\d+)\s+[#%] columns: *(\d+))")
_LENGTH = re.compile(r"\s*[#%] length: *(\d+) *\n")
_ELEMENTS = re.compile(r"[#%] elements: *(\d+)")


def is_octave(start: bytes) -> bool:
    return bool(_SURE.search(_text(start)))


def octave_tree(data: bytes) -> dict[str, Any]:
    reader = _Reader(_text(data))
    tree: dict[str, Any] = {}
    while _START.search(reader.text, reader.at):
        tree.update(reader.variables(1, 0))
    return tree


def _text(data: bytes) -> str:
    """One character a byte, as Octave counts the length of a string."""
    if encoding := encoding_of(data):
        data = data.decode(encoding, errors="replace").encode()
    return data.decode("latin-1").replace("\r\n", "\n").replace("\r", "\n")


class _Reader:
    def __init__(self, text: str) -> None:
        self.text, self.at, self.counter = text, 0, Counter()

    def variables(self, count: int, depth: int) -> list[tuple[str, Any]]:
        self.counter.add(count, depth)
        return [self._variable(depth + 1) for _ in range(count)]

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if match := pattern.match(self.text, self.at):
            self.at = match.end()
        return match

    def _variable(self, depth: int) -> tuple[str, Any]:
        if not (start := _START.search(self.text, self.at)):
            raise EOFError("it ends inside a cell array or struct")
        name, kind, self.at = start[1], start[2].strip(), start.end()
        size = self._take(_SIZE)
        shape = tuple(map(int, " ".join(size.groups("")).split())) if size else (1, 1)
        if elements := self._take(_ELEMENTS):  # A string may hold what looks like a variable.
            for _ in range(int(elements[1])):
                if not (length := self._take(_LENGTH)):
                    break
                self.at += int(length[1])
        end = _START.search(self.text, self.at)
        body = self.text[self.at : end.start() if end else None]
        self.at += len(body)
        if kind == "cell":
            items = [item for _, item in self.variables(math.prod(shape), depth)]
            return name, cell(items, shape[::-1]).T
        members = re.search(r"# length: *(\d+)", body) if "string" not in kind else None
        fields = dict(self.variables(int(members[1]), depth)) if members else {}
        if kind.endswith("struct"):
            return name, struct_array(fields) if kind == "struct" else fields
        if NO_CHANNEL.search(kind) or not all(shape):
            return name, None
        if re.match("sparse|permutation", kind):
            return name, unreadable((), f"{name} is a {kind}; save full({name})")
        if not kind.endswith(("matrix", "scalar")):
            return name, matlab_object(kind)
        order = "F" if size and size[1] else "C"
        return name, Stored(
            shape, "complex" in kind, partial(_array, name, kind, body, shape, order)
        )


def _array(name: str, kind: str, body: str, shape: tuple[int, ...], order: Any) -> Array:
    words = re.sub(r"[#%].*|[(),]", " ", body).replace("NA", "nan").split()
    parts, count = 1 + ("complex" in kind), min(shape) if "diagonal" in kind else math.prod(shape)
    if len(words) != parts * count or body.count(")") != (parts - 1) * count:
        raise InputError(
            f"{name} is damaged or truncated: its numbers do not fill a {shape} {kind}"
        )
    values: Array = np.array(words, dtype=np.float32 if "float" in kind else float)
    values = values.view(np.result_type(values, 1j)) if parts == 2 else values
    if "diagonal" not in kind:
        return values.reshape(shape, order=order)
    matrix = np.zeros(shape, values.dtype)
    np.fill_diagonal(matrix, values)
    return matrix
