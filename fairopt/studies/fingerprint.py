"""A digest of a study's setting that is the same in every process, which a pickle's is not."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np


def fingerprint(value: Any) -> str:
    digest = hashlib.sha256()
    for part in _parts(value, ()):
        digest.update(part.encode(errors="replace") if isinstance(part, str) else part)
        digest.update(b"\0")
    return digest.hexdigest()


def _parts(value: Any, above: tuple[int, ...]) -> Iterator[Any]:
    """Numbers, text and arrays as they are; users' classes and functions by their code."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, int | float | complex | str | bytes | range):
        yield repr(int(value) if isinstance(value, float) and value.is_integer() else value)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype}{value.shape}"
        yield np.ascontiguousarray(value).reshape(-1).view(np.uint8)
    elif isinstance(value, set | frozenset):
        yield from sorted(map(fingerprint, value))
    elif id(value) not in above and len(above) < 24:
        for item in _contents(value):
            yield from _parts(item, (*above, id(value)))
        yield "end"


def _contents(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, partial):
        return [value.func, value.args, sorted(value.keywords.items())]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property | staticmethod | classmethod):
        return [getattr(value, "fget", None) or getattr(value, "__func__", None)]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, FunctionType | type) and _is_library(value):
        return [value.__qualname__]
    if isinstance(value, FunctionType):
        return [value.__code__, value.__defaults__, value.__kwdefaults__, _captured(value)]
    if isinstance(value, type):
        members = vars(value).items()
        own = [m for name, m in members if _is_formula(m) and not name.startswith("__")]
        return [value.__name__, value.__bases__, own]
    if type(value).__module__.startswith("cvxpy"):  # Its ids and values change with each solve.
        return [type(value).__name__]
    settings = getattr(value, "__dict__", {}).items()
    public = sorted((name, each) for name, each in settings if not name.startswith("_"))
    return [type(value), public, np.asarray(value) if hasattr(value, "to_numpy") else None]


def _is_library(value: Any) -> bool:
    package = str(value.__module__).partition(".")[0]
    return package in ("fairopt", "builtins", "abc", "numpy", "scipy", "cvxpy", "pandas")


def _is_formula(value: Any) -> bool:
    """Counters, switches and lists are left out: a run changes those, and they are no setting."""
    return isinstance(value, float | np.ndarray | FunctionType | partial | property | staticmethod)


def _captured(function: FunctionType) -> list[Any]:
    found = [function.__globals__.get(name) for name in function.__code__.co_names]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # It is empty.
            found.append(cell.cell_contents)
    return [
        value
        for value in found
        if _is_formula(value)
        and getattr(value, "__globals__", function.__globals__) is function.__globals__
    ]
