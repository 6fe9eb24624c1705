"""How `variable` picks an array from a file's tree, and which arrays an error offers."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fairopt.arguments import Array, check_size
from fairopt.display import listing
from fairopt.errors import InputError
from fairopt.io.nodes import Stored, cell, joined

_STEP = re.compile(r"[./]?([^./\[\]{}()]+)|\[([-\d, ]+)\]|[{(]([\d, ]+)[})]")
_LAST_INDEX = re.compile(r"\{\d+\}(?=[^{]*$)")


def pick(tree: dict[str, Any], variable: str | Sequence[str] | None) -> tuple[str, Array]:
    """The name and values of the array that `variable` names, or of the only candidate."""
    if variable is None:
        found = _candidates(dict(_walk("", tree)))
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
    return name, joined(parts[0].load(), parts[1].load())


def _find(tree: dict[str, Any], name: str) -> Stored:
    """Follow fields after "." or "/", indices from 0 in [], and MATLAB's, from 1, in {} or ()."""
    node: Any = tree
    rest = name
    try:
        while rest:
            near = [key for key in node if key in rest] if isinstance(node, dict) else []
            keys = [key for key in near if re.match(rf"[./]?{re.escape(key)}($|[./\[{{(])", rest)]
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
        if len(inside) != 1 or not isinstance(node, dict):
            cause = "a struct or group" if isinstance(node, dict) else "no array of numbers"
            if isinstance(node, np.ndarray) and inside:
                structs = any(isinstance(item, dict) for item in node.flat)
                cause = "an array of structs" if structs else "a cell array of unequal blocks"
            raise InputError(f"{name} is {cause}; {_choices({name: node} if inside else tree)}")
        [array] = inside.values()
    check_size(array.shape, name)
    return array


def _step(node: Any, field: str | None, from_zero: str | None, from_one: str | None) -> Any:
    if field is not None:
        if isinstance(node, dict):
            return node[field]
        return cell([_step(item, field, None, None) for item in node.flat], node.shape)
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
    if unread := next((block for block in blocks if not block.readable), None):
        return unread
    is_complex = any(block.is_complex for block in blocks)
    return Stored(shape, is_complex, lambda: np.reshape([block.load() for block in blocks], shape))


def _walk(name: str, node: Any, across: bool = False) -> Iterator[tuple[str, Stored]]:
    """Every array, under a name that `_find` takes. `across` adds the fields that stack."""
    if array := _stacked(node):
        yield name, array
    elif isinstance(node, dict):
        for key, child in node.items():
            yield from _walk(f"{name}.{key}" if name else key, child, across)
    elif isinstance(node, np.ndarray):
        if across and node.size > 1:
            yield from _fields(name, node)
        for i, child in enumerate(node.ravel(order="F"), start=1):
            yield from _walk(f"{name}{{{i}}}", child, across)


def _fields(name: str, node: Array) -> Iterator[tuple[str, Stored]]:
    if array := _stacked(node):
        yield name, array
    elif all(isinstance(item, dict) for item in node.flat):
        for key in node.flat[0]:
            if all(key in item for item in node.flat):
                yield from _fields(f"{name}.{key}", _step(node, key, None, None))


def _candidates(arrays: dict[str, Stored]) -> dict[str, Stored]:
    """Leave out what is kept beside a channel: single numbers, and real vectors beside a matrix."""
    read = {name: a for name, a in arrays.items() if a.readable}
    longer = {name: a for name, a in read.items() if math.prod(a.shape) > 1}
    likely = {n: a for n, a in longer.items() if a.is_complex or math.prod(a.shape) > max(a.shape)}
    sure = any(a.is_complex for a in likely.values())
    unread = {n: a for n, a in arrays.items() if not a.readable and (a.is_complex or not sure)}
    return (likely or longer or ({} if unread else read)) | unread


def _described(array: Stored) -> str:
    kind = "complex" if array.is_complex else "real"
    return f"{array.shape} {kind}" if array.readable else "(unreadable)"


def _choices(tree: dict[str, Any]) -> str:
    found = _candidates(dict(_walk("", tree, across=True)))
    if not found:
        return "it holds no array of numbers"
    # One struct's field is left out where the stack of them all is offered.
    names = [n for n in found if (stack := _LAST_INDEX.sub("", n)) == n or stack not in found]
    names.sort(key=lambda name: not found[name].is_complex)
    text = listing((f"{name} {_described(found[name])}" for name in names), most=20)
    reals = sum(a.readable and not a.is_complex for a in found.values())
    pair = " (or variable='RE,IM' for a real and an imaginary part)" if reals > 1 else ""
    return f"choose with variable=NAME{pair} from: {text}"
