"""HDF5 as a tree: plain, or as MATLAB (v7.3) and Octave write it, with the axes reversed."""

from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

import h5py
import numpy as np

from fairopt.arguments import Array
from fairopt.errors import InputError
from fairopt.io import nodes
from fairopt.io.nodes import Counter, cell, unreadable
from fairopt.io.octave import NO_CHANNEL

_OCTAVE = "OCTAVE_NEW_FORMAT"
_ELSEWHERE = "its numbers are kept in another file, which is never opened; read that one"


def is_matlab(file: Any, expected: bool) -> bool:
    """Whether MATLAB or Octave wrote it, by the marks on its first variables."""
    names = (n for n in islice(file, 8) if isinstance(file.get(n, getlink=True), h5py.HardLink))
    marks = [{"MATLAB_class", _OCTAVE} & set(file[n].attrs) for n in names if n[0] != "#"]
    return any(marks) and (expected or all(marks))


def hdf5_tree(file: Any, matlab: bool) -> dict[str, Any]:
    _count(file.id, Counter(), set(), 0)
    return _Walk(matlab).fields(file, 0)


def _links(group: Any) -> list[tuple[bytes, int, int]]:
    """Each member's name, kind of link, and address."""
    found: list[tuple[bytes, int, int]] = []
    group.links.iterate(lambda name, link: found.append((name, link.type, link.u)), info=True)
    return found


def _count(group: Any, counter: Counter, seen: set[int], depth: int) -> None:
    """Refuse a file of too many items without opening them, which is ten times as slow."""
    counter.add(len(group), depth)
    for name, kind, address in _links(group):
        if kind == h5py.h5l.TYPE_HARD and address not in seen:
            seen.add(address)
            if h5py.h5g.get_objinfo(group, name).type == h5py.h5g.GROUP:
                _count(h5py.h5g.open(group, name), counter, seen, depth + 1)


class _Walk:
    def __init__(self, matlab: bool) -> None:
        self.matlab, self.counter = matlab, Counter()
        self.known: dict[int, tuple[Any, int]] = {}

    def fields(self, group: Any, depth: int) -> dict[str, Any]:
        """Links are not followed. A soft one leads to an item that is found under its own name."""
        self.counter.add(len(group), depth)
        found = {}
        for name, kind, address in _links(group.id):
            key = name.decode(errors="replace")
            if kind == h5py.h5l.TYPE_EXTERNAL:
                found[key] = unreadable((), _ELSEWHERE)
            elif kind == h5py.h5l.TYPE_HARD and not (self.matlab and key.startswith("#")):
                found[key] = self._once(address, partial(group.get, name), depth + 1)
        return nodes.marking_sparse(found)

    def _once(self, address: int, item: Callable[[], Any], depth: int) -> Any:
        """An item with many names is opened once, and counted for each."""
        if address in self.known:
            self.counter.add(self.known[address][1])
        else:
            before = self.counter.items
            self.known[address] = self._node(item(), depth), self.counter.items - before
        return self.known[address][0]

    def _node(self, item: Any, depth: int) -> Any:
        marks = set(item.attrs)
        kind = _word(item.attrs["MATLAB_class"]) if "MATLAB_class" in marks else ""
        if kind in ("char", "logical", "function_handle") or "MATLAB_empty" in marks:
            return None
        if isinstance(item, h5py.Group):
            if "MATLAB_sparse" in marks:
                return nodes.sparse_matrix()
            return self._octave(item, depth) if _OCTAVE in marks else self._group(item, depth)
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return None
        if "MATLAB_object_decode" in marks:
            return nodes.matlab_object(kind)
        if self.matlab and h5py.check_ref_dtype(item.dtype) is h5py.Reference:
            return self._cells(item, depth)
        return _dataset(item, reverse=self.matlab or bool(kind))

    def _group(self, group: Any, depth: int) -> Any:
        fields = self.fields(group, depth)
        # In a struct array, each field is an array of references with no class of its own.
        shared = (
            isinstance(field, np.ndarray) and not {"MATLAB_class", _OCTAVE} & set(group[n].attrs)
            for n, field in fields.items()
        )
        return nodes.struct_array(fields) if all(shared) else fields

    def _cells(self, item: Any, depth: int) -> Array:
        self.counter.add(item.size, depth)
        addresses, file = np.empty(item.shape, np.uint64), item.file
        item.id.read(h5py.h5s.ALL, h5py.h5s.ALL, addresses, h5py.h5t.STD_REF_OBJ)
        targets = [
            self._once(address, partial(file.get, ref), depth + 1) if ref else None
            for address, ref in zip(addresses.ravel().tolist(), item[()].flat, strict=True)
        ]
        return cell(targets, item.shape).T

    def _octave(self, group: Any, depth: int) -> Any:
        """A variable is a group that holds its `type` and its `value`."""
        if any(kind != h5py.h5l.TYPE_HARD for _, kind, _ in _links(group.id)):
            return unreadable((), _ELSEWHERE)
        kind, value = _word(group["type"][()]) if "type" in group else "", group["value"]
        if NO_CHANNEL.search(kind) or "OCTAVE_EMPTY_MATRIX" in {*group.attrs, *value.attrs}:
            return None
        if isinstance(value, h5py.Dataset):
            return _dataset(value, reverse=True)
        if kind != "cell" and not kind.endswith("struct"):
            return nodes.sparse_matrix() if "sparse" in kind else nodes.matlab_object(kind)
        fields = self.fields(value, depth)
        if kind != "cell":
            return nodes.struct_array(fields) if kind == "struct" else fields
        shape = tuple(fields.pop("dims").load().ravel().tolist())
        return cell([fields[name] for name in sorted(fields, key=lambda n: int(n[1:]))], shape).T


def _word(value: Any) -> str:
    return str(np.asarray(value).astype(str).flat[0])


def _dataset(item: Any, reverse: bool) -> Any:
    shape = (*item.shape[::-1], 1, 1)[: max(item.ndim, 2)] if reverse else item.shape
    if isinstance(h5py.check_vlen_dtype(item.dtype), np.dtype):
        return unreadable(shape, "its rows are of variable length; save a plain array")
    node = nodes.stored(shape, item.dtype, partial(_values, item, reverse))
    return unreadable(shape, _ELSEWHERE) if node and (item.external or item.is_virtual) else node


def _values(item: Any, reverse: bool) -> Array:
    try:
        return np.atleast_2d(item[()]).T if reverse else np.asarray(item[()])
    except OSError:
        settings = item.id.get_create_plist()
        for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                raise InputError(
                    f"{item.name} needs HDF5 filter {code}, which is not installed; "
                    "import hdf5plugin first, or save it with gzip"
                ) from None
        raise
