"""More users than antennas: in each slot a group is served, and the others wait."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.channel import Channel
from fairopt.errors import InputError, NobodyServedError, blaming
from fairopt.numerics.batch import dot, objects
from fairopt.schemes.antennas import AntennaScheme
from fairopt.schemes.base import Scheme
from fairopt.schemes.columns import best_where_priced
from fairopt.schemes.parallel import StreamGains
from fairopt.schemes.points import Blend, Points
from fairopt.schemes.protocols import Parallel
from fairopt.schemes.slot import Slots

MAX_GROUPS = 25_000  # Up to here every group is tried.
_ENTRIES = 2**20  # Of the groups' channels, that are factorised at once.
_SWAPS = 4  # Passes of the greedy search.


class _Tried(NamedTuple):
    """Groups, (draws, groups, size) in rising order, and each one's best point."""

    members: Array
    rates: Array
    worth: Array
    bound: Array
    plans: Array


class TimeShared(AntennaScheme):
    """In each slot, `kind(channel, power, noise)` serves a group of at most `group` users.

    The default is as many as the antennas can separate, and 1 is TDMA. With more than 25,000
    groups the search among them is greedy, and answers have the status "local".
    """

    stacked: ClassVar[tuple[str, ...]] = (*AntennaScheme.stacked, "_groups")
    unserved_cause = "its channel is zero"

    def __init__(
        self,
        kind: Callable[..., Scheme],
        channel: Channel | ArrayLike,
        power: float,
        noise: ArrayLike = 1,
        group: int | None = None,
    ) -> None:
        if not callable(kind):
            raise InputError(f"kind must be a scheme's class, such as ZF, not {kind!r:.60}")
        super().__init__(channel, power, noise)
        rx, antennas = self._blocks.shape[-2:]
        most = math.ceil(antennas / rx) if group is None else arguments.count(group, "group")
        self.kind, self.group, self._built_power = kind, min(most, self.users), self.power
        sizes = range(1, self.group + 1)
        self.exact = self.group == 1 or (
            self.group < 15 and sum(math.comb(self.users, n) for n in sizes) <= MAX_GROUPS
        )
        self._groups: tuple[Scheme, ...] = ()  # For each size, of shape (..., groups).
        self._members: tuple[Array, ...] = ()
        sizes = sizes if self.exact else range(1, 2)
        places = sum(size * math.comb(self.users, size) for size in sizes)
        arguments.check_size((*self.shape, places, rx), "the table of all groups' gains")
        for size in sizes:
            members = np.array(list(combinations(range(self.users), size)))
            if groups := self._every_draw(members):
                self._groups, self._members = (*self._groups, groups), (*self._members, members)
        served = self._groups[0].served[..., 0] if self._groups else ~self.served
        self._set_served(served, self.holds_nan)

    def _built(self, draws: Array, members: Array) -> Scheme | None:
        """`kind` on some groups, as a flat stack. None if it can serve nobody in any of them."""
        blocks = self._blocks.reshape(-1, *self._blocks.shape[-3:])[draws[:, None], members]
        blocks /= np.sqrt(self.noise)[members, None, None]
        blocks[self.holds_nan.reshape(-1)[draws]] = 0
        channel = self._model.with_blocks(blocks)
        channel.labels = None
        name = f"kind ({getattr(self.kind, '__name__', self.kind)!s:.60})"
        try:
            with blaming(name):
                scheme = self.kind(channel, self._built_power, 1)
        except NobodyServedError:
            return None
        except InputError as error:
            raise InputError(f"{name} refuses groups of {members.shape[1]}: {error}") from None
        if not isinstance(scheme, Scheme) or scheme.served.shape != members.shape:
            raise InputError(
                f"{name} must give a Scheme with the channel's draws and users, and for {channel} "
                f"it gave {scheme!r:.80}; to pool blocks, write Pooled(TimeShared(...))"
            )
        return scheme

    def _every_draw(self, members: Array) -> Scheme | None:
        """Of parallel channels only the gains are kept, which take far less memory."""
        shape, size = (*self.shape, len(members)), members.shape[1]
        rx, antennas = self._blocks.shape[-2:]
        draws, groups = np.divmod(np.arange(math.prod(shape)), len(members))
        gains, step = np.zeros((len(draws), size, rx)), 1 + _ENTRIES // (size * rx * antennas)
        for start in range(0, len(draws), step):
            at = slice(start, start + step)
            scheme = self._built(draws[at], members[groups[at]])
            if isinstance(scheme, Parallel):
                snr = scheme.stream_snr()
                gains[at, :, : snr.shape[2]] = snr / self._built_power
            elif scheme:
                arguments.check_size((*shape, size, rx, antennas), "the table of all groups")
                whole = scheme if step >= len(draws) else self._built(draws, members[groups])
                return whole and whole.take(np.arange(len(draws)).reshape(shape))
        return StreamGains(gains.reshape(*shape, size, rx), self.power) if gains.any() else None

    def _funded(self, groups: Scheme, draws: Array) -> Scheme:
        factors = self.draw_budgets()[draws] / self._built_power
        return groups.with_budgets(groups.draw_budgets() * factors)

    def _try(self, prices: Array, members: Array, groups: Scheme | None = None) -> _Tried:
        shape, size = members.shape[:2], members.shape[2]
        draws = np.arange(len(prices)).repeat(shape[1])
        rows = members.reshape(-1, size)
        groups = groups.flattened() if groups else self._built(draws, rows)
        own = prices[draws[:, None], rows]
        found = Points.unplanned(0 * own, np.zeros(len(own)))
        if groups:
            found = best_where_priced(self._funded(groups, draws), own)
        figures = (dot(own, found.rates), found.bound, found.plans)
        return _Tried(
            members, found.rates.reshape(members.shape), *(x.reshape(shape) for x in figures)
        )

    def _greedy(self, prices: Array) -> Iterator[_Tried]:
        """Add the user who helps most until none does, and then swap users while that helps."""
        draws = np.arange(len(prices))
        best = np.zeros(len(draws))
        chosen = {0: np.zeros((len(draws), 0), dtype=int)}
        sizes = np.zeros(len(draws), dtype=int)

        def step(kept: list[Array], among: Array) -> Iterator[_Tried]:
            members = np.hstack([_with_one_more(each, self.users) for each in kept])
            tried = self._try(prices, members)
            winner, size = tried.worth.argmax(axis=1), members.shape[2]
            gained = among & (tried.worth[draws, winner] > best * (1 + 1e-12))
            old = chosen.get(size, members[:, 0])
            chosen[size] = np.where(gained[:, None], members[draws, winner], old)
            best[gained], sizes[gained] = tried.worth[draws, winner][gained], size
            if gained.any():
                yield tried

        for size in range(self.group):
            if (sizes == size).any():
                yield from step([chosen[size]], sizes == size)
        for size in set(sizes.tolist()) - {0, 1, self.users}:
            for _ in range(_SWAPS):
                fewer = [np.delete(chosen[size], place, axis=1) for place in range(size)]
                if not (found := list(step(fewer, sizes == size))):
                    break
                yield from found

    def _ranked(self, prices: Array, count: int) -> list[Points]:
        draws = np.arange(len(prices))
        tried = [
            self._try(prices, np.broadcast_to(members, (len(draws), *members.shape)), groups)
            for members, groups in zip(self._members, self._groups, strict=True)
        ]
        tried += [] if self.exact else self._greedy(prices)
        worth = np.hstack([each.worth for each in tried])
        bound = np.hstack([each.bound for each in tried]).max(axis=1) * (
            1 if self.exact else np.nan
        )
        ends = np.cumsum([each.worth.shape[1] for each in tried])
        ranks = worth.argmax(axis=1)[:, None] if count == 1 else np.argsort(-worth, 1, "stable")
        found = []
        for places in ranks.T[:count]:
            points = Points.unplanned(np.zeros(prices.shape), bound)
            for draw, place in zip(draws, places, strict=True):
                table = np.searchsorted(ends, place, side="right")
                members, rates, _, _, plan = (x[draw, place - ends[table]] for x in tried[table])
                points.rates[draw, members], points.plans[draw] = rates, (members.copy(), plan)
            found.append(points)
        return found

    def good_points(self, prices: Array) -> list[Points]:
        return self._ranked(prices, self.users)

    def best_points(self, prices: Array) -> Points:
        if len(prices) <= (size := self.draws_at_once()):
            return self._ranked(prices, 1)[0]
        chunks = [slice(start, start + size) for start in range(0, len(prices), size)]
        parts = [vars(self.take(at).best_points(prices[at])).values() for at in chunks]
        return Points(*map(np.concatenate, zip(*parts, strict=True)))

    def hides_unserved(self) -> bool:
        return self._groups[0].hides_unserved()

    def draws_at_once(self) -> int:
        tried = sum(members.size for members in self._members)
        if not self.exact:
            tried = self.group**2 * self._blocks[(0,) * len(self.shape)].size
        return max(1, _ENTRIES // 8 // max(tried, 32 * self.users**2))

    def send_points(self, rates: Array, plans: Array) -> Slots:
        convex = isinstance(self._groups[0], Parallel)
        return super().send_points(rates, objects(map(_by_group, plans)) if convex else plans)

    def realise_plans(self, rates: Array, plans: Array) -> Slots:
        sizes, parts = np.array([len(members) for members, _ in plans]), []
        for size in np.unique(sizes):
            draws = np.flatnonzero(sizes == size)
            members = np.array([members for members, _ in plans[draws]])
            if (groups := self._built(draws, members)) is None:
                parts.append(Slots.silent(len(draws), self.users).within(draws))
                continue
            own = np.take_along_axis(rates[draws], members, axis=1)
            slots = self._funded(groups, draws).send_points(
                own, objects(plan for _, plan in plans[draws])
            )
            parts.append(_for_all(slots, members[slots.draws], self.users).within(draws))
        return Slots.joined(parts)

    def __repr__(self) -> str:
        kind: Any = getattr(self.kind, "func", self.kind)
        return f"{super().__repr__()[:-1]}, {getattr(kind, '__name__', 'groups')} for {self.group}>"


def _by_group(plan: Any) -> Any:
    """On parallel channels, the mean of a group's points takes one slot and no more power."""
    if not isinstance(plan, Blend):
        return plan
    keys = [leg[0].tobytes() if leg else b"" for leg in plan.plans]
    _, firsts, group = np.unique(objects(keys), return_index=True, return_inverse=True)
    parts = (group == np.arange(len(firsts))[:, None]) * plan.shares
    shares = parts.sum(axis=1)
    return Blend(shares, parts @ plan.rates / shares[:, None], plan.plans[firsts])


def _outside(members: Array, users: int) -> Array:
    """For each group, the other users."""
    waiting = np.ones((len(members), users), dtype=bool)
    np.put_along_axis(waiting, members, False, axis=1)
    return np.nonzero(waiting)[1].reshape(len(members), -1)


def _with_one_more(members: Array, users: int) -> Array:
    others = _outside(members, users)[..., None]
    return np.sort(np.dstack([members[:, None].repeat(others.shape[1], axis=1), others]))


def _for_all(slots: Slots, members: Array, users: int) -> Slots:
    """A group's slots as slots of all users. One who waits has a column of zeros."""
    waiting, rates = _outside(members, users), np.zeros((len(members), users))
    np.put_along_axis(rates, members, slots.rates, axis=1)
    owners, orders = (
        np.hstack([np.where(x < 0, users, np.take_along_axis(members, x, axis=1)), waiting])
        for x in (slots.owners, slots.orders)
    )
    columns = np.argsort(owners, axis=1, kind="stable")
    precoders = np.pad(slots.precoders, ((0, 0), (0, 0), (0, waiting.shape[1])))
    return replace(
        slots,
        rates=rates,
        precoders=np.take_along_axis(precoders, columns[:, None], axis=2),
        owners=np.where((owners := np.sort(owners)) < users, owners, -1),
        orders=np.where(slots.orders[:, :1] < 0, -1, orders),
    )
