"""Binary formats, each as a tree of arrays that are read only when asked for."""

import math
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from scipy import sparse
from scipy.io import loadmat, whosmat

from fairopt.arguments import Array, check_size
from fairopt.errors import InputError
from fairopt.io.variables import Stored, cell, stored, unreadable

MAX_ITEMS = 200_000  # Cells, fields and datasets in one file.


def npy_tree(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        load = partial(np.load, path, allow_pickle=False)
        return {"array": _npy_node(file, path.stat().st_size, load)}


def npz_tree(archive: zipfile.ZipFile) -> dict[str, Any]:
    def load(member: zipfile.ZipInfo) -> Array:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    tree = {}
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            with archive.open(member) as file:
                node = _npy_node(file, member.file_size, partial(load, member))
            tree[member.filename.removesuffix(".npy")] = node
    return tree


def _npy_node(file: IO[bytes], size: int, load: Callable[[], Array]) -> Stored | None:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (
        np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    )(file)
    if dtype.hasobject:
        return unreadable(
            shape, "it holds pickled objects, which are never loaded; save a plain array"
        )
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise InputError(f"it is truncated: {size:,} bytes cannot hold an array of shape {shape}")
    return stored(shape, dtype, load)


def mat_tree(path: Path, variable: Any) -> dict[str, Any]:
    """MATLAB's formats up to v7. SciPy reads whole variables, so it gets only those named."""
    listed = {name: (shape, kind) for name, shape, kind in whosmat(path)}
    asked = [name for name in listed if variable is not None and name in str(variable)]
    for name in asked or listed:
        shape, kind = listed[name]
        check_size(shape, name)
        if kind in ("cell", "struct") and math.prod(shape) > MAX_ITEMS:
            raise InputError(f"{name} has shape {shape}, and the limit is {MAX_ITEMS:,} items")
    names = [name for name in asked or listed if listed[name][1] != "logical"]
    content = loadmat(path, variable_names=names)
    return {name: _mat_node(content[name]) for name in names if not name.startswith("__")}


def _mat_node(value: Any) -> Any:
    if sparse.issparse(value):
        return stored(value.shape, value.dtype, value.toarray)
    if type(value) is not np.ndarray:  # An object or a function handle.
        return None
    if value.dtype.names:
        items = [{name: _mat_node(item[name]) for name in value.dtype.names} for item in value.flat]
        return items[0] if len(items) == 1 else cell(items, value.shape)
    if value.dtype.hasobject:
        return cell([_mat_node(item) for item in value.flat], value.shape)
    return stored(value.shape, value.dtype, lambda: value)


class Hdf5Tree:
    """Plain HDF5, or MATLAB's v7.3, which stores every array with its axes reversed."""

    def __init__(self, matlab: bool) -> None:
        self.matlab, self.items = matlab, 0

    def node(self, item: Any, depth: int = 0) -> Any:
        self.items += 1
        if self.items > MAX_ITEMS or depth > 32:
            raise InputError(
                f"it has more than {MAX_ITEMS:,} items, or they nest more than 32 deep"
            )
        if isinstance(item, h5py.Group):
            return None if "MATLAB_sparse" in item.attrs else self._group(item, depth)
        if (
            not isinstance(item, h5py.Dataset)
            or item.shape is None
            or item.external
            or item.is_virtual
        ):
            return None
        if not self.matlab:
            return stored(item.shape, item.dtype, lambda: item[()])
        kind = np.asarray(item.attrs.get("MATLAB_class", "")).astype(str)
        if kind in ("char", "logical") or {"MATLAB_empty", "MATLAB_object_decode"} & set(
            item.attrs
        ):
            return None
        if h5py.check_ref_dtype(item.dtype):
            if item.size > MAX_ITEMS:
                raise InputError(f"a cell array has more than {MAX_ITEMS:,} items")
            targets = [
                self.node(item.file[ref], depth + 1) if ref else None for ref in item[()].T.flat
            ]
            return cell(targets, item.shape[::-1])
        array: Stored | None = stored(item.shape[::-1], item.dtype, lambda: item[()].T)
        return array

    def _group(self, group: Any, depth: int) -> Any:
        # Links are not followed: they can lead to other files, or in circles.
        names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
        names = [name for name in names if not (self.matlab and name.startswith("#"))]
        fields = {name: self.node(group[name], depth + 1) for name in names}
        # In a struct array, each field is an array of references with no class of its own.
        shared = (
            isinstance(fields[n], np.ndarray) and "MATLAB_class" not in group[n].attrs
            for n in names
        )
        if depth and names and all(shared):
            rows = zip(*(field.flat for field in fields.values()), strict=True)
            return cell(
                [dict(zip(names, row, strict=True)) for row in rows], fields[names[0]].shape
            )
        return fields
