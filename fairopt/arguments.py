"""Turns users' arguments into checked numbers and arrays, and states the limits on size."""

import math
import operator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fairopt.errors import InputError

Array = NDArray[Any]
T = TypeVar("T")

MAX_ENTRIES = 2**28  # Of one array: 4 GiB of complex numbers.
MAX_USERS = 20_000  # Of a scheme. A channel may hold more, to select from.
MAX_ANTENNAS = 16_384
MAX_RX = 256
MAX_GRID = 100_001


def numbers(value: ArrayLike, name: str) -> Array:
    """`value` as an array of real or complex numbers, in its own precision."""
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them or leave them out")
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} is not a regular array of numbers: {error}") from None
    if array.dtype.kind not in "iufc":
        found = repr(value) if array.ndim == 0 else f"values of type {array.dtype}"
        hint = "; draw from a model with .sample()" if hasattr(value, "sample") else ""
        raise InputError(f"{name} must hold numbers, not {found:.60}{hint}")
    return array


def reals(value: ArrayLike, name: str) -> Array:
    """A copy of `value` in double precision."""
    array = numbers(value, name)
    check_size(array.shape, name)
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real, not complex")
    return array.astype(float)


def bounded(value: ArrayLike, name: str, *, zero: bool = False) -> Array:
    """Finite numbers above zero, or from zero up."""
    array = reals(value, name)
    sound = np.isfinite(array) & (array >= 0 if zero else array > 0)
    if not sound.all():
        rule = "zero or more" if zero else "positive"
        in_db = name in ("power", "noise") and array[~sound][0] <= 0
        hint = "; it is linear, so pass decibels through from_db" if in_db else ""
        raise InputError(f"{name} must be finite and {rule}, not {array[~sound][0]:g}{hint}")
    return array


def scalar(value: ArrayLike, name: str, *, zero: bool = False) -> float:
    """One finite number above zero, or from zero up."""
    array = bounded(value, name, zero=zero)
    if array.ndim:
        raise InputError(f"{name} must be one number, not an array of shape {array.shape}")
    return float(array)


def between(value: ArrayLike, name: str, low: float, high: float) -> float:
    """One number in a closed interval."""
    array = reals(value, name)
    if array.ndim or not low <= array <= high:
        raise InputError(f"{name} must be one number from {low:g} to {high:g}, not {value!r}")
    return float(array)


def per_user(array: Array, name: str, users: int) -> Array:
    """One number or one a user, as shape (K,)."""
    if array.shape not in ((), (users,)):
        raise InputError(
            f"{name} must be one number, or one for each of the {users} users, "
            f"not an array of shape {array.shape}"
        )
    return np.broadcast_to(array, (users,))


def noise(value: ArrayLike, draws: tuple[int, ...], users: int) -> Array:
    """One number, one a user, or a row for each draw: as shape (K,), or else (*draws, K)."""
    array = bounded(value, "noise")
    if array.ndim < 2:
        return per_user(array, "noise", users)
    if array.shape[-1] == 1:  # One number for each draw.
        array = np.broadcast_to(array, (*array.shape[:-1], users))
    rows = per_draw(array, "noise", draws, (users,))
    return np.broadcast_to(rows, (math.prod(draws), users)).reshape(*draws, users)


def per_draw(array: Array, name: str, draws: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    """From (..., *shape), whose leading axes broadcast to `draws`: one row a draw, or just one."""
    leading = array.shape[: max(array.ndim - len(shape), 0)]
    pairs = zip(leading[::-1], draws[::-1], strict=False)
    fits = len(leading) <= len(draws) and all(given in (1, due) for given, due in pairs)
    if array.shape[len(leading) :] != shape or not fits:
        each = f", or {(*draws, *shape)} to have one for each draw" if draws else ""
        raise InputError(f"{name} must have shape {shape}{each}, not {array.shape}")
    if math.prod(leading) == 1:
        return array.reshape(1, *shape)
    return np.broadcast_to(array, (*draws, *shape)).reshape(math.prod(draws), *shape)


def count(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    """A whole number in a closed interval."""
    try:
        number = operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be a whole number, not {value!r}") from None
    if number < least:
        raise InputError(f"{name} must be at least {least}, not {number}")
    if number > most:
        raise InputError(f"{name} is {number:,}, and the limit is {most:,}")
    return number


def instance(value: T, kind: type, name: str) -> T:
    if not isinstance(value, kind):
        hint = "; a class needs its parentheses" if isinstance(value, type) else ""
        article = "an" if kind.__name__[0] in "AEIOU" else "a"
        raise InputError(f"{name} must be {article} {kind.__name__}, not {value!r:.60}{hint}")
    return value


def check_size(shape: tuple[int, ...], name: str) -> None:
    """Refuse an array past the limit, before anything is allocated for it."""
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(
            f"{name} has shape {shape}, and the limit is {MAX_ENTRIES:,} entries; split it up"
        )


def generator(seed: Any) -> np.random.Generator:
    """NumPy's generator for a seed, which may be a generator already."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number, zero or more, not {seed!r}") from None


def permutations(order: ArrayLike, shape: tuple[int, ...], users: int, others: str = "") -> Array:
    """One row for all draws, or one for each. `others` words what else `order` may be."""
    values = np.empty(0) if isinstance(order, str) else numbers(order, "order")
    fits = values.shape in ((*shape, users), (users,))
    if not fits or (np.sort(values) != np.arange(users)).any():
        raise InputError(
            f"order must be {others}a permutation of 0 to {users - 1}, not {order!r:.60}"
        )
    return np.asarray(values.real.astype(int).reshape(-1, users))
