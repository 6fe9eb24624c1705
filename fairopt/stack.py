"""What channels, schemes and allocations share: leading axes of independent draws."""

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from fairopt.arguments import Array


class Stack:
    shape: tuple[int, ...]
    """The leading axes: () for one draw."""

    @property
    def draws(self) -> int:
        return math.prod(self.shape)

    def _at(self, draws: Array) -> Self:
        """Some draws, by their flat indices. The result has the shape of those."""
        raise NotImplementedError

    def __getitem__(self, index: Any) -> Self:
        return self._at(np.asarray(np.arange(self.draws).reshape(self.shape)[index]))

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"this {type(self).__name__} is one draw, and not a stack")
        return self.shape[0]

    def __iter__(self) -> Iterator[Self]:
        return map(
            self._at, map(np.asarray, np.arange(self.draws).reshape(len(self), *self.shape[1:]))
        )

    def __bool__(self) -> bool:
        return True
