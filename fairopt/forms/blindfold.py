"""Finds out whether constraints depend on the draw, by writing them for one that cannot be seen.

Building them takes cvxpy longer than a fast method takes to solve the draw, so those that are the
same for every draw are built once.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import cvxpy as cp
from numpy.lib.mixins import NDArrayOperatorsMixin

from fairopt.schemes.base import Scheme


class _Looked(BaseException):
    """No `except Exception` in a user's method may swallow this."""


class _Hidden(NDArrayOperatorsMixin):
    """Stands in for each of a scheme's arrays. Once `looks` is open, any use counts, and raises."""

    def __init__(self) -> None:
        self.looks: list[None] | None = None

    def __getattribute__(self, name: str) -> Any:
        if name == "looks" or self.looks is None:
            return () if name == "shape" else super().__getattribute__(name)
        return _Hidden.look(self)

    def look(self, *_: Any, **__: Any) -> NoReturn:
        if self.looks is not None:
            self.looks.append(None)
        raise _Looked

    __array_ufunc__ = __getitem__ = __bool__ = __len__ = __float__ = __repr__ = look
    __iter__ = __index__ = __hash__ = look


def whatever_the_draw(
    constraints_of: Callable[[Scheme], list[cp.Constraint]], scheme: Scheme
) -> list[cp.Constraint] | None:
    """The constraints, if they can be written without a look at the draw's arrays."""
    hidden = _Hidden()
    unseen = scheme.map_draws(lambda array: hidden)
    hidden.looks = []
    try:
        found = constraints_of(unseen)
    except (_Looked, Exception):
        return None
    return None if hidden.looks else found
