"""The `Scheme` interface."""

from abc import ABC
from collections.abc import Callable
from copy import copy
from functools import cached_property, lru_cache
from typing import Any, ClassVar, Self

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.display import html_table, plural
from fairopt.errors import InfeasibleError, InputError, NobodyServedError
from fairopt.schemes import columns, declared, derived
from fairopt.schemes.conic import ConicRegion, HullRegion
from fairopt.schemes.points import Points
from fairopt.schemes.slot import Slot, Slots
from fairopt.stack import Stack, computed


class Scheme(Stack, ABC):
    """A convex set of reachable rates, which holds every smaller rate vector too.

    A subclass writes `best_slot`, or else `region`, `max_weighted_sum` and `transmit`, each for one
    draw. To take stacks it passes their leading `shape`, and names in `stacked` the arrays that
    have those axes. `served`, (..., K), is False for users whom no power would reach.
    """

    stacked: ClassVar[tuple[str, ...]] = ()
    required_cone: ClassVar[str | None] = None  # What a solver of its conic model must have.
    has_convex_region: ClassVar[bool] = True  # If not, no method that rests on prices is tried.
    best_slot_is_exact: ClassVar[bool] = True  # If it is a heuristic, answers are only "local".
    labels_of_users: tuple[str, ...] | None = None
    unserved_cause = "the scheme cannot reach it"

    def __init__(self, power: float, users: int, shape: tuple[int, ...] = ()) -> None:
        self.power = arguments.scalar(power, "power")
        self.users = arguments.count(users, "the number of users", 1, arguments.MAX_USERS)
        self.shape = tuple(shape)
        self.served: Array = np.ones((*shape, users), dtype=bool)
        self.holds_nan: Array = np.zeros(shape, dtype=bool)
        self.draw_power_ratios: Array = np.ones(shape)  # Of `power`, that each draw may spend.
        declared.require_methods(self)

    # What users call, and what they write.

    def best_slot(self, prices: Array) -> Slot:
        """The transmission with the largest prices · rates, for K prices of zero or more."""
        flat, prices = self.one_draw("best_slot"), self._row(prices, "prices")
        best = flat.best_points(prices)
        slots = flat.send_points(best.rates, best.plans)
        slot = slots.to_list()[(slots.rates @ prices[0]).argmax()]
        return Slot(1.0, slot.rates, slot.precoders, slot.owners, slot.order)

    def region(self, rates: cp.Expression) -> list[cp.Constraint]:
        """Constraints that hold exactly where the K rates, in bit/s/Hz, can be reached."""
        raise InputError(
            f"{type(self).__name__} has no cvxpy problem, because it is known by its best slots "
            "and writes no region method; solve() needs none"
        )

    def max_weighted_sum(self, prices: Array) -> Array:
        """The reachable rates that maximise prices · rates."""
        best = self.one_draw("max_weighted_sum").best_points(self._row(prices, "prices"))
        return np.array(best.rates[0])

    def transmit(self, rates: Array) -> list[Slot]:
        """Slots whose mean rates are these reachable rates."""
        flat, rates = self.one_draw("transmit"), self._row(rates, "rates")
        if rates[~flat.served].any() or not flat.reaches_floors(rates):
            raise InfeasibleError("these rates are out of the scheme's reach")
        return flat.send_at_least_power(rates).to_list()

    @computed
    def lone_rates(self) -> Array:
        """Each user's largest rate, (..., K)."""
        return self._on_sound_draws(lambda flat, _: flat.best_alone(), np.zeros(self.served.shape))

    def least_power(self, rates: ArrayLike) -> Any:
        """The smallest budget at which these rates can be reached; infinite if none is enough."""
        values = arguments.bounded(rates, "rates", zero=True)
        values = values if values.ndim else np.full(self.users, values)
        if not self.shape and values.ndim > 1:  # Several targets for one draw.
            return self.take(np.zeros(values.shape[:-1], dtype=int)).least_power(values)
        rows = arguments.per_draw(values, "rates", self.shape, (self.users,))
        rows = np.broadcast_to(rows, (self.draws, self.users))
        needed = np.where(rows.any(axis=1), np.inf, 0).reshape(self.shape)
        needed = self._on_sound_draws(lambda flat, at: flat.budgets_for(rows[at]), needed)
        return needed if self.shape else needed.item()

    def with_power(self, power: float) -> Self:
        """The same scheme with another budget. The channel is not factorised again."""
        other = copy(self)
        for name in _cached_names(type(self)):  # They may depend on the power, or on the draws.
            vars(other).pop(name, None)
        other.power = power if power is self.power else arguments.scalar(power, "power")
        return other

    def __repr__(self) -> str:
        stack = f"{plural(self.draws, 'draw')}, " if self.shape else ""
        return f"<{type(self).__name__}: {stack}{plural(self.users, 'user')}, power {self.power:g}>"

    def _repr_html_(self) -> str:
        return html_table(repr(self)[1:-1], {"user": range(self.users), **self._columns()})

    def _columns(self) -> dict[str, Any]:
        return {"served": [f"{x:.0%}" for x in self.served.reshape(-1, self.users).mean(axis=0)]}

    def _row(self, values: ArrayLike, name: str) -> Array:
        checked = arguments.bounded(values, name, zero=True)
        return np.array([arguments.per_user(checked, name, self.users)])

    def _on_sound_draws(self, find: Callable[[Self, Array], Array], otherwise: Array) -> Array:
        """`otherwise` stays for the draws that serve nobody, and those that hold NaN get NaN."""
        if len(at := np.flatnonzero(self.served.any(axis=-1))):
            rows = otherwise.reshape(self.draws, *otherwise.shape[len(self.shape) :])
            rows[at] = find(self.take(at), at)
        otherwise[self.holds_nan] = np.nan
        otherwise.flags.writeable = False
        return otherwise

    # Stacks. Inside the package a stack is flat: it has one axis of draws.

    def map_draws(self, change: Callable[[Any], Any]) -> Self:
        """With `change` applied to every array whose leading axes are draws."""
        other = Scheme.with_power(self, self.power)
        for name in ("served", "holds_nan", "draw_power_ratios", *self.stacked):
            setattr(other, name, _mapped(getattr(self, name), change))
        other.shape = other.holds_nan.shape
        return other

    def flattened(self) -> Self:
        axes, draws = len(self.shape), self.draws
        return self.map_draws(lambda array: array.reshape(draws, *array.shape[axes:]))

    def take(self, draws: Any) -> Self:
        flat = self if len(self.shape) == 1 else self.flattened()
        other = flat.map_draws(lambda array: array[draws, ...])
        if (
            not other.shape and other.draw_power_ratios != 1
        ):  # One draw's methods read `power` alone.
            other = other.with_power(float(other.draw_budgets()))
            other.draw_power_ratios = np.ones(())
        return other

    def one_draw(self, what: str) -> Self:
        """This single draw as a flat stack. A stack is refused."""
        if self.shape:
            raise InputError(f"{what} is for one draw; this scheme has several, so pick scheme[0]")
        return self.flattened()

    def draw_budgets(self) -> Array:
        return self.power * self.draw_power_ratios

    def with_budgets(self, budgets: Array) -> Self:
        """With a budget of its own for each draw."""
        other = Scheme.with_power(self, self.power)
        other.draw_power_ratios = np.broadcast_to(budgets / self.power, self.shape)
        return other

    def draws_at_once(self) -> int:
        """How many draws are best solved together. It is 1 where that would save nothing."""
        return max(1, 2**12 // self.users**2) if self.solved_by_prices() else 1

    def empty_draw_error(self, holds_nan: bool) -> InputError:
        """Why a draw has no served user."""
        if holds_nan:
            return InputError("the channel holds NaN or infinity")
        return InputError("no user can be served: every user's channel is zero")

    def _set_served(self, served: Array, holds_nan: Array) -> None:
        self.served, self.holds_nan = served, holds_nan
        if not served.any():
            raise NobodyServedError(str(self.empty_draw_error(bool(holds_nan.all()))))

    # What the methods ask of a flat stack. Each follows from the first two, and a scheme that has
    # structure overrides it. Rates and prices are (draws, K).

    def best_points(self, prices: Array) -> Points:
        """The largest prices · rates of each draw."""
        return declared.best_points(self, prices)

    def realise_plans(self, rates: Array, plans: Array) -> Slots:
        """The slots of points whose plans are this scheme's own."""
        return declared.realise(self, rates, plans)

    def good_points(self, prices: Array) -> list[Points]:
        """The best points, followed by any runners-up that come at no extra cost."""
        return [self.best_points(prices)]

    def best_alone(self) -> Array:
        """Each user's largest rate."""
        return columns.lone_rates(columns.corners(self))

    def furthest_points(self, direction: Array) -> Points:
        """The largest reachable multiple of some rates. The bound is on that multiple."""
        return derived.furthest(self, direction)

    def reaches_floors(self, rates: Array) -> Array:
        """False where rates, which are zero for unserved users, are known to be out of reach."""
        return derived.reaches_floors(self, rates)

    def budgets_for(self, rates: Array) -> Array:
        """The least budget that reaches the rates."""
        return derived.least_budgets(self, rates)

    def send_points(self, rates: Array, plans: Array) -> Slots:
        """The slots of any points: with a plan, with a blend of plans, or with none."""
        return derived.send_points(self, rates, plans)

    def send_at_least_power(self, rates: Array) -> Slots:
        return derived.send_at_least_power(self, rates)

    def powers_of_points(self, rates: Array, plans: Array) -> Array:
        """Each user's mean transmit power in those slots."""
        slots = self.send_points(rates, plans)
        return slots.mean(slots.powers())

    def writes_own(self, method: str) -> bool:
        """Whether the class has its own version of one of these methods."""
        return getattr(type(self), method) is not getattr(Scheme, method)

    def hides_unserved(self) -> bool:
        """Whether only its best points can show that a user gets no rate at any prices."""
        return declared.by_best_slot(self)

    def solved_by_prices(self) -> bool:
        """Whether its best points are a better way to its region than a conic model."""
        return declared.by_best_slot(self) or not self.writes_own("region")

    def conic_region(self) -> ConicRegion:
        """One draw's region, for a conic solver."""
        own = self.writes_own("region")
        return declared.DeclaredRegion(self) if own else HullRegion(self)


@lru_cache(maxsize=64)
def _cached_names(kind: type) -> list[str]:
    return [name for name in dir(kind) if isinstance(getattr(kind, name, None), cached_property)]


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """A scheme may be built on others, whose leading axes are its own."""
    if isinstance(value, tuple):
        return tuple(_mapped(item, change) for item in value)
    return value.map_draws(change) if isinstance(value, Scheme) else change(value)


def checked_scheme(scheme: Any) -> Scheme:
    if not isinstance(scheme, Scheme):
        raise InputError(
            f"scheme must be a Scheme, such as ZFDPC(channel, power), not {scheme!r:.60}"
        )
    if not hasattr(scheme, "holds_nan"):
        raise InputError(f"{type(scheme).__name__}.__init__ must call Scheme's, through super()")
    return scheme
