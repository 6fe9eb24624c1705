"""The `Scheme` interface."""

import math
from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, Self

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.display import html_table, plural
from fairopt.errors import InputError, SolverError
from fairopt.measures import to_db
from fairopt.numerics.streams import ROUNDING
from fairopt.schemes.model import Model
from fairopt.schemes.slot import BUDGET_MARGIN, Slot
from fairopt.schemes.solution import Point, Solution
from fairopt.stack import Stack

LN2 = math.log(2)


class Scheme(Stack, ABC):
    """A convex set of reachable rates, which holds every smaller rate vector too.

    A subclass writes `region`, `max_weighted_sum` and `transmit`, each for one draw. To take
    stacks it passes their leading `shape`, and names in `stacked` the arrays that have those axes.
    `served`, (..., K), is False for users whom no power would reach.
    """

    stacked: ClassVar[tuple[str, ...]] = ()
    _labels: tuple[str, ...] | None = None  # The users' names, if the channel has them.

    def __init__(self, power: float, users: int, shape: tuple[int, ...] = ()) -> None:
        self.power = arguments.scalar(power, "power")
        self.users = arguments.count(users, "the number of users", 1, arguments.MAX_USERS)
        self.shape = tuple(shape)
        self.served: Array = np.ones((*shape, users), dtype=bool)
        self._holds_nan: Array = np.zeros(shape, dtype=bool)

    @abstractmethod
    def region(self, rates: cp.Expression) -> list[cp.Constraint]:
        """Constraints that hold exactly where the K rates, in bit/s/Hz, can be reached."""

    @abstractmethod
    def max_weighted_sum(self, prices: Array) -> Array:
        """The reachable rates that maximise prices · rates, for K prices of zero or more."""

    @abstractmethod
    def transmit(self, rates: Array) -> list[Slot]:
        """Slots whose mean rates are these reachable rates."""

    def with_power(self, power: float) -> Self:
        """The same scheme with another budget. The channel is not factorised again."""
        other = copy(self)
        other.power = arguments.scalar(power, "power")
        return other

    def _at(self, draws: Array) -> Self:
        return self._flat()._pick(draws)

    def __repr__(self) -> str:
        stack = f"{plural(self.draws, 'draw')}, " if self.shape else ""
        return f"<{type(self).__name__}: {stack}{plural(self.users, 'user')}, power {self.power:g}>"

    def _repr_html_(self) -> str:
        return html_table(repr(self)[1:-1], {"user": range(self.users), **self._columns()})

    def _columns(self) -> dict[str, Any]:
        return {"served": [f"{x:.0%}" for x in self._flat().served.mean(axis=0)]}

    # Stacks. Inside the package a stack has one axis of draws.

    def _flat(self) -> Self:
        axes = len(self.shape)
        return self._map(lambda array: array.reshape(self.draws, *array.shape[axes:]))

    def _pick(self, draws: Any) -> Self:
        """Index a flat stack."""
        return self._map(lambda array: array[draws, ...])

    def _map(self, change: Any) -> Self:
        other = copy(self)
        for name in ("served", "_holds_nan", *self.stacked):
            setattr(other, name, change(getattr(self, name)))
        other.shape = other._holds_nan.shape
        return other

    def _require_one_draw(self, what: str) -> None:
        if self.shape:
            raise InputError(f"{what} is for one draw; pick one of this stack, as in scheme[0]")

    # Users and draws that cannot be served.

    _unserved_cause = "the scheme cannot reach it"

    def _fault(self, holds_nan: bool) -> InputError:
        """Why a draw has no served user."""
        if holds_nan:
            return InputError("the channel holds NaN or infinity")
        return InputError("no user can be served: every user's channel is zero")

    def _set_served(self, served: Array, holds_nan: Array) -> None:
        self.served, self._holds_nan = served, holds_nan
        if not served.any():
            raise self._fault(bool(holds_nan.all()))

    def _reaches(self, floors: Array) -> Array:
        """Which draws can meet their floors. Without a quick answer, the solver decides."""
        return np.ones(len(floors), dtype=bool)

    def _power_for(self, floors: Array) -> float:
        """The least budget that meets floors which `_reaches` has refused, for one draw."""
        raise NotImplementedError

    # What the solvers ask for. Built-in schemes override these to use their structure.

    _cone: ClassVar[str | None] = None  # What a solver must support.
    _has_native: ClassVar[bool] = False
    _vectorised: ClassVar[bool] = False  # Whether native methods take a stack at once.

    def _alpha_fair(
        self, alpha: float, weights: Array, floors: Array, near: Solution | None = None
    ) -> Solution | None:
        """The native α-fair optimum of a flat stack, if there is a method for it."""
        return None

    def _support(self, prices: Array, floors: Array) -> tuple[float, Array]:
        """An upper bound on prices · rates above the floors, and rates that come close to it."""
        rates = np.asarray(self.max_weighted_sum(prices), dtype=float)
        return float(prices @ rates), rates

    def _lone_rates(self) -> Array:
        """An upper bound on each user's rate."""
        return np.array([self.max_weighted_sum(row)[k] for k, row in enumerate(np.eye(self.users))])

    def _start(self) -> Point:
        """Reachable rates of a typical size."""
        return Point(self._lone_rates() / self.users)

    def _model(self, units: Array, around: Point, exact: bool) -> Model:
        return DeclaredModel(self, units)

    def _whole_model(self, units: Array) -> Model:
        """The region itself, with every constraint listed."""
        return self._model(units, self._start(), exact=True)

    def _starts_exact(self, named_solver: bool) -> bool:
        """Whether the first solves should take the region itself, and not its quadratic model."""
        return True

    def _even_out(self, point: Point, weights: Array, floors: Array) -> Point:
        """The most even point with the same weighted sum."""
        return point

    def _slots(self, point: Point) -> list[Slot]:
        return list(self.transmit(point.rates) if point.plan is None else point.plan)

    def _powers(self, rates: Array, plans: Array) -> Array:
        """The mean powers of a flat stack."""
        slots = (self._pick(i)._slots(Point(rates[i], plans[i])) for i in range(len(rates)))
        return np.array([sum(slot.share * slot.powers for slot in draw) for draw in slots])


class DeclaredModel(Model):
    """A scheme as its three public methods state it."""

    def __init__(self, scheme: Scheme, units: Array) -> None:
        self.scheme, self.units = scheme, units

    def build(self, data: cp.Parameter | None) -> tuple[cp.Expression, list[cp.Constraint]]:
        reach = cp.Variable(len(self.units), nonneg=True)
        spread = np.eye(self.scheme.users)[:, self.scheme.served] * self.units
        return reach, self.scheme.region(spread @ reach)

    def read(self, rates: Array) -> Point:
        for back_off in (0, *np.logspace(-12, -1, 23)):  # A solver's rates may be just outside.
            slots = self.scheme.transmit(rates * (1 - back_off))
            shares = np.array([slot.share for slot in slots])
            load = max(slot.powers.sum() for slot in slots) / self.scheme.power
            if max(load, shares.sum()) <= 1 + ROUNDING and shares.min() >= 0:
                trim = np.sqrt(BUDGET_MARGIN / max(load, BUDGET_MARGIN))
                slots = [replace(slot, precoders=slot.precoders * trim) for slot in slots]
                return Point(shares @ np.array([slot.rates for slot in slots]), slots)
        raise SolverError(f"{type(self.scheme).__name__}.transmit exceeds the power or the time")


def checked_rates(values: ArrayLike, name: str, users: int) -> Array:
    """Rates or prices: one number of zero or more, or one a user."""
    return arguments.per_user(arguments.bounded(values, name, zero=True), name, users)


def snr_column(snr: Array) -> dict[str, Any]:
    """A table column from each user's SNR with the whole budget, (..., K)."""
    return {"mean SNR alone (dB)": to_db(snr.reshape(-1, snr.shape[-1]).mean(axis=0))}
