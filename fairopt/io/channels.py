"""`load_channel`: recognise a file, pick its array, and name the axes."""

import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import h5py

from fairopt.arguments import Array
from fairopt.channel import Channel, split_axes
from fairopt.errors import InputError, warn
from fairopt.io import containers
from fairopt.io.tables import read_table
from fairopt.io.variables import pick

_SIGNATURES = {b"\x93NUMPY": ".npy", b"PK": ".npz", b"MATLAB": ".mat", b"\x89HDF": ".h5"}
_SUFFIXES = {".npy": ".npy", ".npz": ".npz", ".mat": ".mat", ".h5": ".h5", ".hdf5": ".h5"}
_SUFFIXES |= dict.fromkeys((".csv", ".tsv", ".txt"), "text")
_OTHER_SOFTWARE = (".xlsx", ".xls", ".ods", ".pt", ".pth", ".pkl", ".pickle", ".json")


def load_channel(
    path: str | Path,
    variable: str | Sequence[str] | None = None,
    axes: str | None = None,
    *,
    header: bool | None = None,
    index: bool | None = None,
) -> Channel:
    """Read .npy, .npz, .mat (v5 to v7.3), HDF5, or text with one user a row.

    `variable` names the array: "H", "data.H", "H{2}" or "H[1]", or "Hr,Hi" for two parts. `axes` is
    as for `Channel`. For text, `header` and `index` say whether the first row and the first column
    of numbers are names, where the file leaves that open.
    """
    return read_channel(Path(path).expanduser(), variable, axes, header, index)[0]


def read_channel(
    path: Path,
    variable: str | Sequence[str] | None,
    axes: str | None,
    header: bool | None,
    index: bool | None,
) -> tuple[Channel, str]:
    """The channel, and the name of the array if the file has names."""
    try:
        kind = _format(path)
        if kind == "text":
            if variable is not None:
                raise InputError("a text file has one table, so leave out variable=NAME")
            values, labels = read_table(path, header, index)
            channel = Channel(values, axes)
            one_a_row = axes is None or split_axes(axes)[-2:] == ["user", "tx"]
            channel.labels = labels if one_a_row else None
            return channel, ""
        name, values = _read(path, kind, variable)
        values = (_fit_matlab if kind == ".mat" else _fit)(name, values, axes)
        return Channel(values, axes), "" if kind == ".npy" else name
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Warning:  # The caller has made warnings errors.
        raise
    except Exception as error:  # The readers raise almost any kind on a damaged file.
        if isinstance(error, FileNotFoundError | IsADirectoryError | PermissionError):
            raise InputError(f"{path}: {error.strerror}") from None
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path}: it is damaged or truncated ({cause})") from error


def _format(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(8)
    suffix = path.suffix.lower()
    if suffix in _OTHER_SOFTWARE:
        raise InputError(f"{suffix} files are not read; save the array as .npy, .mat or CSV")
    if not start:
        raise InputError("it is empty")
    found = next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), None)
    if found in (".mat", ".npz") and _SUFFIXES.get(suffix, "text") == "text":
        with path.open("rb") as file:  # These two signatures could also open a title row.
            found = found if b"\0" in file.read(256) else None
    if found in (None, ".h5") and h5py.is_hdf5(path):
        with h5py.File(path) as file:
            found = (
                ".mat"
                if any("MATLAB_class" in file[name].attrs for name in file if suffix == ".mat")
                else ".h5"
            )
    claimed = _SUFFIXES.get(suffix, found or "text")
    if claimed != (found or "text"):
        actual = f"its content is {found}; rename it" if found else "its content is not"
        raise InputError(f"its name says {claimed}, but {actual}")
    return claimed


def _read(path: Path, kind: str, variable: str | Sequence[str] | None) -> tuple[str, Array]:
    if kind == ".npy":
        if variable is not None:
            raise InputError("an .npy file has one array, so leave out variable=NAME")
        return pick(containers.npy_tree(path), None)
    if kind == ".npz":
        with zipfile.ZipFile(path) as archive:
            return pick(containers.npz_tree(archive), variable)
    if kind == ".mat" and not h5py.is_hdf5(path):
        if variable is not None:
            with suppress(InputError):  # The error should list the file's other variables too.
                return pick(containers.mat_tree(path, variable), variable)
        return pick(containers.mat_tree(path, None), variable)
    with h5py.File(path) as file:
        return pick(containers.Hdf5Tree(matlab=kind == ".mat").node(file), variable)


def _fit(name: str, values: Array, axes: str | None) -> Array:
    if axes is None and values.ndim > 2 and values.shape[-1] == 2 and values.dtype.kind != "c":
        doubt = (
            f"{name} is real with shape {values.shape}, so its last axis may hold real and "
            "imaginary parts; save it as complex, or confirm two antennas with axes='... user tx'"
        )
        if values.ndim > 3:
            raise InputError(doubt)
        warn(doubt)
    return values


def _fit_matlab(name: str, values: Array, axes: str | None) -> Array:
    if axes is not None:  # MATLAB drops trailing axes of length 1.
        missing = len([word for word in split_axes(axes) if word != "..."]) - values.ndim
        return values.reshape(*values.shape, *[1] * missing)
    longer = values.squeeze()
    if longer.ndim > 2:
        raise InputError(
            f"{name} has shape {values.shape}, and MATLAB files put draws last as often as first; "
            "name each axis user, tx, rx or draw, as in axes='user tx draw'"
        )
    return longer if longer.ndim == 2 else values.reshape(-1, values.shape[-1])
