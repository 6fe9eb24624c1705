"""Linear precoding for one-antenna users who decode, and remove, more than their own message.

One-layer rate splitting sends a common stream w_c beside the private ones. Everyone decodes it
first, and the users share its rate in parts c:

    Σ c ≤ log2(1 + |h_k w_c|² / (Σ_j |h_k w_j|² + 1))        for every user k,
    r_k = c_k + log2(1 + |h_k w_k|² / (Σ_{j ≠ k} |h_k w_j|² + 1)).

NOMA has an order. User k decodes each message m up to its own, and hears the later ones as noise:

    r_m ≤ log2(1 + |h_k w_m|² / (Σ_{j after m} |h_k w_j|² + 1)).

Both are tables of links for the search in `precoders`.
"""

from abc import abstractmethod
from dataclasses import dataclass, fields, replace
from itertools import permutations
from typing import Any, Self

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.concave import Goal
from fairopt.numerics.plans import Plans, Points, plans_of
from fairopt.numerics.precoder_search.links import Links
from fairopt.regions.base import AnyRegion
from fairopt.regions.decoding_media import CommonStreamMedium, SuccessiveMedium, weakest_first
from fairopt.regions.linear import OptimalBeams
from fairopt.regions.networks import OptimalPrecoders
from fairopt.regions.precoders import Precoders
from fairopt.regions.slots import Slots

MAX_USERS_IN_EVERY_ORDER = 4


@dataclass(eq=False, kw_only=True)
class DecodingRegion(OptimalPrecoders):
    @abstractmethod
    def special_cases(self) -> list[AnyRegion]:
        """Regions within this one, each with a run of one or more draws for each draw here."""

    def is_only_its_special_cases(self) -> bool:
        return False

    def is_unrestricted(self) -> bool:
        return False

    def _shared_with(self, kind: type[AnyRegion]) -> dict[str, Any]:
        """The fields of another scheme on the same channels and limits."""
        return {each.name: vars(self)[each.name] for each in fields(kind)}


@dataclass(eq=False, kw_only=True)
class CommonStream(DecodingRegion):
    def links(self) -> Links:
        return Links.with_common_message(self.reached_users())

    def banks(self) -> int:
        return self.users + 1

    def special_cases(self) -> list[AnyRegion]:
        """Linear precoding has no common stream. In two-user NOMA the first message is common."""
        has_dual_uplink = self.groups is None and self.samples == 1  # That is far faster.
        linear = OptimalBeams if has_dual_uplink else OptimalPrecoders
        noma = SuccessiveDecoding(**self._shared_with(OptimalPrecoders))
        return [
            linear(**self._shared_with(linear)),
            *(noma.special_cases() if self.users == 2 else []),
        ]

    def slots_of(self, rates: Array, beams: Array, parts: Array) -> Slots:
        columns = beams[..., 0].mT
        slots = Slots.of_precoders(columns, np.arange(self.users + 1), self.users)
        return replace(slots, rates=rates, common_rates=parts)

    def medium(self) -> CommonStreamMedium:
        return CommonStreamMedium(self.channels, groups=self.groups, samples=self.samples)


def common_stream_plans(slots: Slots) -> Plans:
    """Those that send the slots of linear precoding, or of two-user NOMA."""
    is_common = np.zeros(slots.rates.shape, dtype=bool)
    if slots.decoding_orders.size:
        is_common = slots.decoding_orders[:, :1] == np.arange(slots.rates.shape[1])
    own = slots.by_user(1)
    columns = np.dstack([own * ~is_common[:, None], own @ is_common[..., None]])
    return plans_of(map(Precoders, columns, slots.rates * is_common))


@dataclass(frozen=True, eq=False)
class _OrderedPrecoders(Precoders):
    order: Array


@dataclass(eq=False, kw_only=True)
class SuccessiveDecoding(DecodingRegion):
    orders: Array | None = None  # (draws, K), from the message that everyone decodes.

    def _usual_orders(self) -> Array:
        return weakest_first(self.channels, self.samples) if self.orders is None else self.orders

    def links(self) -> Links:
        return Links.successive(self._usual_orders(), self.reached_users())

    def banks(self) -> int:
        return self.users

    def is_only_its_special_cases(self) -> bool:
        return self.orders is None and 1 < self.users <= MAX_USERS_IN_EVERY_ORDER

    def special_cases(self) -> list[AnyRegion]:
        return [self._in_every_order()] if self.is_only_its_special_cases() else []

    def _in_every_order(self) -> Self:
        orders = np.array(list(permutations(range(self.users))))
        repeated = self[np.arange(self.draws).repeat(len(orders))]
        return replace(repeated, orders=np.tile(orders, (self.draws, 1)))

    def searched(self, goal: Goal, has_power: bool = False) -> Points:
        if not self.is_only_its_special_cases():
            return super().searched(goal, has_power)
        every = self._in_every_order()
        goals = goal[np.arange(self.draws).repeat(every.draws // self.draws)]
        points = every.searched_where(goals, np.ones(every.draws), has_power)
        scores = np.nan_to_num(goals.score(points.rates), nan=-np.inf).reshape(self.draws, -1)
        return points[np.arange(self.draws) * scores.shape[1] + scores.argmax(axis=1)]

    def plans(self, precoders: Array, parts: Array | None = None) -> Plans:
        plans = zip(super().plans(precoders, parts), self._usual_orders(), strict=True)
        return plans_of(_OrderedPrecoders(plan.columns, plan.parts, order) for plan, order in plans)

    def send_plans(self, rates: Array, plans: list[Any]) -> Slots:
        orders = np.array([plan.order for plan in plans])
        slots = OptimalPrecoders.send_plans(replace(self, orders=orders), rates, plans)
        return replace(slots, decoding_orders=orders)

    def medium(self) -> SuccessiveMedium:
        return SuccessiveMedium(
            self.channels, orders=self.orders, groups=self.groups, samples=self.samples
        )
