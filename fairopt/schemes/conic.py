"""One draw's region, in the forms that a conic solver is given."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING

import cvxpy as cp
import numpy as np

from fairopt.arguments import Array
from fairopt.errors import InputError
from fairopt.schemes.points import Point
from fairopt.schemes.time_sharing import Columns, damped

if TYPE_CHECKING:
    from fairopt.schemes.base import Scheme


class Model(ABC):
    """The region itself, or an approximation of it, for the served users only.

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
        """Whether reading and checking this point revealed what the model lacks."""
        return False


class ConicRegion(ABC):
    """The source of one draw's models, and of the bounds that their answers are checked with."""

    rounds = 80  # Of refinement, at most.
    proved = True  # False once a bound has come from a heuristic.

    def __init__(self, scheme: "Scheme") -> None:
        self.scheme, self.flat = scheme, scheme.flattened()

    @abstractmethod
    def model(self, units: Array, around: Point, exact: bool) -> Model:
        """The region near a point: `exact`, or its quadratic model if it has one."""

    def whole(self, units: Array) -> Model:
        """The region itself, with every constraint listed."""
        return self.model(units, self.start(), exact=True)

    def starts_exact(self, named_solver: bool) -> bool:
        return True

    @cached_property
    def ceilings(self) -> Array:
        """Each user's largest rate."""
        rates: Array = self.flat.best_alone()[0]
        return rates

    def start(self, near: Point | None = None) -> Point:
        """Reachable rates of a typical size, or the answer to a similar problem."""
        return near or Point(self.ceilings / self.scheme.users)

    def support(self, prices: Array, floors: Array) -> tuple[float, Array]:
        """An upper bound on prices · rates above the floors, and rates that come close to it."""
        best = self.flat.best_points(prices[None])
        return float(best.bound[0]), best.rates[0]

    def even_out(self, point: Point, weights: Array, floors: Array) -> Point:
        """The most even point with the same weighted sum."""
        return point


class HullRegion(ConicRegion):
    """Time shared between the best points found so far. Every check of an answer adds to them."""

    rounds = 400

    def __init__(self, scheme: "Scheme") -> None:
        super().__init__(scheme)
        self.columns = Columns.first(self.flat)
        self.ceilings = self.columns.ceilings()[0]
        self.between: tuple[Array, Array] | None = None  # The last secant prices, and their mix.
        self.gains = 0  # How often a point has come from outside the hull.

    def model(self, units: Array, around: Point, exact: bool) -> Model:
        return _HullModel(self, units)

    def whole(self, units: Array) -> Model:
        raise InputError(f"{type(self.scheme).__name__} has no single conic model")

    def support(self, prices: Array, floors: Array) -> tuple[float, Array]:
        known = (self.columns.rates[0] @ prices).max()
        bound, proved = self.columns.ask(self.flat, prices[None])
        self.proved &= bool(proved[0])
        self.gains += int(bound[0] > known * (1 + (1e-9 if self.proved else 1e-6)))
        if self.between:
            (between, rates), self.between = self.between, None
            self.columns.ask(self.flat, damped(prices, between * (prices @ rates))[None])
        points = self.columns.rates[0]
        return float(bound[0]), points[(points @ prices).argmax()]


class _HullModel(Model):
    def __init__(self, region: HullRegion, units: Array) -> None:
        self.region, self.units, self.gains = region, units, region.gains
        self.shares = cp.Variable(region.columns.rates.shape[1], nonneg=True)

    def build(self, data: cp.Parameter | None) -> tuple[cp.Expression, list[cp.Constraint]]:
        points = self.region.columns.rates[0][:, self.region.scheme.served] / self.units
        return points.T @ self.shares, [cp.sum(self.shares) <= 1]

    def read(self, rates: Array) -> Point:
        region, shares = self.region, np.maximum(self.shares.value, 1e-300)[None]
        point = region.columns.blend(0, shares[0], rates)
        between = region.columns.between(shares, rates[None])
        region.columns.prune(shares)
        region.support(between[0], 0 * rates)
        region.between = between[0] / (between[0] @ point.rates + 1e-300), point.rates
        return point

    def learnt(self, point: Point) -> bool:
        return self.region.gains > self.gains
