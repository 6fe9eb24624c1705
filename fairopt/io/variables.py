"""The arrays in a file, and how `variable` picks one.

A file is a tree. Its nodes are arrays that have not been read yet, dicts (structs and groups), and
NumPy object arrays (cells and struct arrays). None stands for what cannot be a channel.
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fairopt.arguments import Array, check_size
from fairopt.display import listing
from fairopt.errors import InputError

_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))
_STEP = re.compile(r"[./]?([^./\[\]{}()]+)|\[([-\d, ]+)\]|[{(]([\d, ]+)[})]")


@dataclass(frozen=True)
class Stored:
    shape: tuple[int, ...]
    is_complex: bool
    load: Callable[[], Array]


def stored(shape: tuple[int, ...], dtype: np.dtype[Any], load: Callable[[], Any]) -> Stored | None:
    """A node for an array of numbers, or of (real, imag) records."""
    fields = {name.lower(): name for name in dtype.names or ()}
    if parts := next((pair for pair in _PARTS if set(pair) == set(fields)), None):
        return Stored(shape, True, lambda: _joined(load(), fields[parts[0]], fields[parts[1]]))
    if fields:
        return unreadable(
            shape, f"its records have the fields {listing(fields)}, not real and imag"
        )
    return Stored(shape, dtype.kind == "c", load) if dtype.kind in "iufc" and all(shape) else None


def unreadable(shape: tuple[int, ...], cause: str) -> Stored:
    """A node that may be the channel, so that no other array is taken for it in silence."""

    def refuse() -> Array:
        raise InputError(cause)

    return Stored(shape, True, refuse)


def _joined(records: Array, real: str, imag: str) -> Array:
    return _complex(records[real], records[imag])


def cell(items: Sequence[Any], shape: tuple[int, ...]) -> Array:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def pick(tree: dict[str, Any], variable: str | Sequence[str] | None) -> tuple[str, Array]:
    """The name and values of the array that `variable` names, or of the only candidate."""
    if variable is None:
        found = _candidates(tree)
        if len(found) != 1:
            raise InputError(
                f"it holds several arrays; {_choices(tree)}" if found else _choices(tree)
            )
        [(name, array)] = found.items()
        check_size(array.shape, name)
        return name, array.load()
    if isinstance(variable, str):
        names = [variable] if variable in tree else re.split(r",(?![^\[{(]*[\]})])", variable)
    else:
        names = [str(name) for name in variable]
    parts = [_find(tree, name.strip()) for name in names]
    name = ",".join(names)
    if len(parts) == 1:
        return name, parts[0].load()
    if len(parts) != 2 or parts[0].shape != parts[1].shape or any(p.is_complex for p in parts):
        shapes = " and ".join(_described(part) for part in parts)
        raise InputError(
            f"a real and an imaginary part must be two real arrays of one shape, not {shapes}"
        )
    return name, _complex(parts[0].load(), parts[1].load())


def _complex(real: Array, imag: Array) -> Array:
    single = all(part.dtype.kind == "f" and part.dtype.itemsize <= 4 for part in (real, imag))
    values = np.empty(real.shape, dtype=np.complex64 if single else complex)
    values.real, values.imag = real, imag
    return values


def _find(tree: dict[str, Any], name: str) -> Stored:
    """Follow fields after "." or "/", indices from 0 in [], and MATLAB's, from 1, in {} or ()."""
    node: Any = tree
    rest = name
    try:
        while rest:
            keys = (
                [key for key in node if re.match(rf"[./]?{re.escape(key)}($|[./\[{{(])", rest)]
                if isinstance(node, dict)
                else []
            )
            if keys:  # A name in HDF5 or .npz may hold dots and brackets itself.
                key = max(keys, key=len)
                node, rest = node[key], rest[rest.index(key) + len(key) :]
            elif step := _STEP.match(rest):
                node, rest = _step(node, *step.groups()), rest[step.end() :]
            else:
                raise KeyError(rest)
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError(f"it has no variable {name!r}; {_choices(tree)}") from None
    array = _stacked(node)
    if array is None:
        inside = dict(_walk(name, node))
        if len(inside) == 1 and isinstance(node, dict):
            [array] = inside.values()
        else:
            cause = (
                "a cell array of unequal blocks"
                if isinstance(node, np.ndarray)
                else "no array of numbers"
            )
            raise InputError(f"{name} is {cause}; {_choices(inside or tree)}")
    check_size(array.shape, name)
    return array


def _step(node: Any, field: str | None, from_zero: str | None, from_one: str | None) -> Any:
    if field is not None:
        return (
            node[field]
            if isinstance(node, dict)
            else cell([item[field] for item in node.flat], node.shape)
        )
    index = [
        int(part) - (from_one is not None) for part in (from_zero or from_one or "").split(",")
    ]
    if from_one is not None and min(index) < 0:
        raise IndexError
    if isinstance(node, dict):  # One struct is a struct array of one.
        node = cell([node], (1, 1))
    if from_zero is not None and len(index) == 1 and node.squeeze().ndim > 1:
        return node[index[0]]
    return node.ravel(order="F")[index[0]] if len(index) == 1 else node[tuple(index)]


def _stacked(node: Any) -> Stored | None:
    """An array, or a cell array of equal blocks with its longer axes in front."""
    if not isinstance(node, np.ndarray):
        return node if isinstance(node, Stored) else None
    blocks = [block for item in node.flat if (block := _stacked(item))]
    if len(blocks) < node.size or len({block.shape for block in blocks}) != 1:
        return None
    shape = (*node.squeeze().shape, *blocks[0].shape)
    is_complex = any(block.is_complex for block in blocks)
    return Stored(shape, is_complex, lambda: np.reshape([block.load() for block in blocks], shape))


def _walk(name: str, node: Any) -> Iterator[tuple[str, Stored]]:
    """Every array, under a name that `_find` takes."""
    if array := _stacked(node):
        yield name, array
    elif isinstance(node, dict):
        for key, child in node.items():
            yield from _walk(f"{name}.{key}" if name else key, child)
    elif isinstance(node, np.ndarray):
        for i, child in enumerate(node.ravel(order="F"), start=1):
            yield from _walk(f"{name}{{{i}}}", child)


def _candidates(tree: dict[str, Any]) -> dict[str, Stored]:
    """Leave out what is kept beside a channel: single numbers, and real vectors beside a matrix."""
    arrays = dict(_walk("", tree))
    longer = {name: a for name, a in arrays.items() if math.prod(a.shape) > 1}
    likely = {n: a for n, a in longer.items() if a.is_complex or math.prod(a.shape) > max(a.shape)}
    return likely or longer or arrays


def _described(array: Stored) -> str:
    return f"{array.shape} {'complex' if array.is_complex else 'real'}"


def _choices(tree: dict[str, Any]) -> str:
    found = _candidates(tree)
    if not found:
        return "it holds no array of numbers"
    text = listing((f"{name} {_described(array)}" for name, array in found.items()), most=20)
    pair = (
        " (or variable='RE,IM' for a real and an imaginary part)"
        if sum(not a.is_complex for a in found.values()) > 1
        else ""
    )
    return f"choose with variable=NAME{pair} from: {text}"
