"""One draw's region, in the form that a conic solver is given."""

from abc import ABC, abstractmethod
from collections.abc import Hashable

import cvxpy as cp

from fairopt.arguments import Array
from fairopt.schemes.solution import Point


class Model(ABC):
    """The region itself, or its quadratic model around a point, for the served users only.

    Models with equal `key` differ only in `data`, so they share one compiled problem. A key of
    None means that the model is built afresh.
    """

    key: Hashable = None
    data: Array | None = None

    @abstractmethod
    def build(self, data: cp.Parameter | None) -> tuple[cp.Expression, list[cp.Constraint]]:
        """A concave bound on the served users' rates, in their units, and its constraints."""

    @abstractmethod
    def read(self, rates: Array) -> Point:
        """After a solve, as much of the solver's K `rates` as can really be delivered."""

    def learnt(self, point: Point) -> bool:
        """Whether reading this point revealed constraints that the model lacks."""
        return False
