"""A study's draws, a chunk at a time and in the form that each scheme takes."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from inspect import signature
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.channel import Channel
from fairopt.display import plural
from fairopt.errors import FairoptWarning, InputError
from fairopt.schemes.base import Scheme, checked_scheme

CHUNK_ENTRIES = 2**18


class _AxesError(InputError):
    """A scheme may have taken an array's shape for a `Channel`'s."""


@dataclass(frozen=True)
class Builder:
    """Makes a scheme from a user's class or function."""

    kind: Callable[..., Scheme]
    powers: Array
    noise: ArrayLike

    def __call__(self, channel: Any, power: float | None = None) -> Scheme:
        # Other schemes and the user share these draws, and a function may change them in place.
        given = [channel.copy() if isinstance(channel, np.ndarray) else channel]
        given += [self.powers[0] if power is None else power, self.noise]
        try:
            signature(self.kind).bind(*given)
        except TypeError:  # It takes no noise, or has its own.
            if np.any(np.not_equal(given.pop(), 1)):
                raise InputError(
                    "noise is given, so scheme must take (channel, power, noise)"
                ) from None
        return checked_scheme(self.kind(*given))

    def at_each_power(self, channel: Any) -> list[Scheme]:
        """A class factorises the channel once; a function may use the power."""
        first = self(channel)
        is_class = isinstance(getattr(self.kind, "func", self.kind), type)
        if is_class and first.power == self.powers[0]:
            return [first.with_power(power) for power in self.powers]
        return [first, *(self(channel, power) for power in self.powers[1:])]


@dataclass(frozen=True)
class Draws:
    """One scheme's view of one channel. `stack` has one axis of draws, and is None for a model."""

    shape: tuple[int, ...]  # That arrays with a row for each draw must fit.
    stack: Any
    entries: int  # Of one draw.
    sample: Any  # A few draws to try the arguments on,
    positions: Array  # their places,
    scheme: Scheme  # and their scheme.

    @property
    def count(self) -> int:
        return math.prod(self.shape)


@contextmanager
def axes_doubts(action: Literal["ignore", "error"]) -> Iterator[None]:
    """`Channel` doubts an array with few draws and many antennas, as part of a sound one has."""
    with warnings.catch_warnings():
        warnings.filterwarnings(action, "an array of shape", FairoptWarning)
        yield


def is_model(channel: Any) -> bool:
    return hasattr(channel, "sample") and not hasattr(channel, "__array__")


def from_model(model: Any, draws: int | None, build: Builder) -> Draws:
    if draws is None:
        raise InputError("draws is needed with a channel model")
    shape = (arguments.count(draws, "draws"),)
    sample = model.sample(draws=1, seed=np.random.default_rng(0))
    with axes_doubts("ignore"):
        check_count(scheme := build(sample), 1)
    entries = sum(map(np.size, sample)) if isinstance(sample, tuple) else np.asarray(sample).size
    return Draws(shape, None, max(entries, 1), sample, np.zeros(1, dtype=int), scheme)


def check_count(scheme: Scheme, draws: int) -> None:
    asked = f"the model was asked for {plural(draws, 'draw')}, and it gave {scheme.draws:,}"
    if not scheme.shape:
        raise InputError(f"{asked} with no axis of draws; a pool needs an axis of blocks as well")
    if scheme.draws != draws:
        blocks = "; if those are blocks, make the scheme a Pooled" * (len(scheme.shape) > 1)
        raise InputError(asked + blocks)


def from_stack(given: Any, build: Builder) -> Draws:
    """The scheme gets the draws as they were given, or as a `Channel` if it needs one."""
    if isinstance(given, list | tuple) and any(map(is_model, given)):
        raise InputError("several channel models need labels; give them as a dict")
    if not isinstance(given, Channel):
        given = np.atleast_1d(arguments.numbers(given, "channel"))
    try:
        return _divided(given, build)
    except Exception as error:
        if isinstance(error, InputError | Warning | MemoryError) and type(error) is not _AxesError:
            raise
        try:
            channel = Channel(given)
            return _divided(channel.take(np.arange(channel.draws)), build)
        except Exception:
            if isinstance(error, AttributeError):  # So it did want a Channel.
                raise
            raise error from None


def _divided(stack: Any, build: Builder) -> Draws:
    """Only the scheme can say which axes are draws: gains have one more, and a pool one fewer."""
    values = stack.blocks if isinstance(stack, Channel) else stack

    def like(array: Array) -> Any:
        return stack.with_blocks(array) if isinstance(stack, Channel) else array

    found: tuple[int, ...] = ()
    if stack.shape and values.size > CHUNK_ENTRIES:  # Spare a large one the factorisation.
        part = values[_usable(values, 2)]
        with suppress(InputError, FairoptWarning), axes_doubts("error"):  # The whole will decide.
            found = build(like(part)).shape
    if not found:
        part, found = values, build(stack).shape
    if part.shape[: len(found)] != found or len(found) > min(len(stack.shape), part.ndim - 1):
        raise _AxesError(
            f"the scheme's draws have shape {found}, and must be the leading axes of the "
            f"channel's, {stack.shape}"
        )
    shape = values.shape[: len(found)]
    flat = values.reshape(math.prod(shape), *values.shape[len(shape) :])
    positions = _usable(flat, max(1, min(16, CHUNK_ENTRIES // flat[0].size)))
    with axes_doubts("ignore"):
        scheme = build(sample := like(flat[positions]))
    if scheme.shape != positions.shape:
        raise InputError(
            f"the scheme made draws of shape {scheme.shape} from {len(positions)} of the channel's"
        )
    return Draws(shape, like(flat), flat[0].size, sample, positions, scheme)


def _usable(values: Array, most: int) -> Array:
    """Some rows, evenly spread, that are neither zero nor NaN."""
    rest = tuple(range(1, values.ndim))
    rows = np.flatnonzero(np.isfinite(values).all(axis=rest) & values.any(axis=rest))
    rows = rows if len(rows) else np.arange(len(values))
    return rows[:: -(-len(rows) // most)]
