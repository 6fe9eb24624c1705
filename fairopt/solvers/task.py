"""What is to be solved, and what is wanted of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp

from fairopt.arguments import Array
from fairopt.schemes.base import Scheme
from fairopt.schemes.solution import Solution


@dataclass(frozen=True)
class Task:
    """A flat stack, its rate floors of shape (draws, K), and the caller's choice of solver."""

    scheme: Scheme
    floors: Array
    solver: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    near: Solution | None = None  # Answers to a similar task, to start from.

    def __getitem__(self, draws: Array | slice) -> "Task":
        near = self.near and self.near[draws]
        return replace(self, scheme=self.scheme._pick(draws), floors=self.floors[draws], near=near)


@dataclass(frozen=True)
class Goal:
    """An objective as the solvers see it. Both functions take the K rates."""

    name: str
    utility: Callable[[cp.Expression, Array], Any]  # And the mask of served users.
    constraints: Callable[[cp.Expression, Scheme, int], Any]  # And one draw, with its index.
