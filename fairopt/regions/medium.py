"""What given slots deliver, and how much of each limit they use. Nothing is optimised here.

A region says which rates could be reached. Its `Medium` is the physical model underneath: the
channel, the noise, what interference the scheme removes, and the limits on a transmission.
A *load* is what is used over what is allowed, so that it is at most 1 within a limit.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from fairopt.arguments import Array, check_size
from fairopt.errors import InputError
from fairopt.numerics.batch import times
from fairopt.numerics.constants import LN2
from fairopt.numerics.linear_algebra import squared
from fairopt.numerics.received import received_rates
from fairopt.regions.antenna_groups import AntennaGroups
from fairopt.regions.channels import NoisyChannels
from fairopt.regions.slots import NONE, Slots

Loads = dict[str, Array]
"""By the name of the limit, as a message gives it."""


class Medium(ABC):
    """Of a flat stack. In the slots that it is given, a draw may have none."""

    is_coded = False
    """Whether it uses dirty paper coding."""

    @property
    @abstractmethod
    def array_shape(self) -> tuple[int, ...]:
        """That of one draw's transmission, when it is given as an array."""

    @property
    @abstractmethod
    def array_meaning(self) -> str:
        """What such an array holds, for messages."""

    @property
    @abstractmethod
    def antennas(self) -> int:
        """The rows of a slot's precoders."""

    @property
    def streams(self) -> int:
        """The most that a user can receive."""
        return 1

    @property
    def known_channel(self) -> Array | None:
        """The entries of H, which dirty paper coding must know. None without antennas."""
        return None

    def completed(self, array: Array) -> Array:
        """A user's array, with zeros for any part that may be left out."""
        return array

    @abstractmethod
    def slots_of(self, array: Array) -> Slots:
        """From finite arrays, (draws, *array_shape). Their rates are not yet known."""

    @abstractmethod
    def received(self, slots: Slots) -> Slots:
        """The slots with the rates that they really give, and the orders that were used."""

    def needed_budgets(self, slots: Slots) -> Loads:
        """For each slot, the least budget that each limit on power would allow it with."""
        parts = np.ascontiguousarray(slots.precoders).view(float)
        return {"the power limit": np.einsum("sij,sij->s", parts, parts)}

    def power_loads(self, slots: Slots, budgets: Array) -> Loads:
        """Each draw's worst, (draws,)."""
        return {
            name: _largest(needed, slots, len(budgets)) / budgets
            for name, needed in self.needed_budgets(slots).items()
        }

    def other_loads(self, slots: Slots, draws: int) -> Loads:
        return {"the time that there is": np.bincount(slots.draws, slots.shares, draws)}


@dataclass(frozen=True, eq=False)
class AntennaMedium(Medium):
    """y = Hx + w. Interference counts as noise, but for what dirty paper coding removes."""

    channels: NoisyChannels
    is_coded: bool = False
    orders: Array | None = None  # (draws, K), if a slot cannot choose its own.
    groups: AntennaGroups | None = None
    most_users: Array | None = None  # (draws,): how many one slot may serve.
    serving: Array | None = None  # (draws, K, N): the antennas that may send each user's data.
    samples: int = 1  # `channels` has a run of this many for each draw, and rates are their means.

    array_meaning = "precoders with a row for each antenna, and a column for each stream"

    @property
    def array_shape(self) -> tuple[int, ...]:
        _, users, rx, antennas = self.channels.blocks.shape
        return antennas, users * rx

    @property
    def antennas(self) -> int:
        return self.channels.antennas

    @property
    def streams(self) -> int:
        return self.channels.rx

    @property
    def known_channel(self) -> Array:
        return self.channels.blocks

    def slots_of(self, array: Array) -> Slots:
        _, users, rx, _ = self.channels.blocks.shape
        return Slots.of_precoders(
            array.astype(complex, order="C"), np.arange(users).repeat(rx), users
        )

    def channels_of(self, slots: Slots) -> NoisyChannels:
        """A run of samples for each slot."""
        if np.array_equal(slots.draws, np.arange(len(self.channels.blocks) // self.samples)):
            return self.channels
        return self.channels.runs(slots.draws, self.samples)

    def received(self, slots: Slots) -> Slots:
        given, slots = slots.orders, slots.plain()
        count, users = given.shape
        if self.is_coded:
            own = np.where(given == NONE, np.arange(users), given)
            slots = replace(slots, orders=own if self.orders is None else self.orders[slots.draws])
        channels = self.channels_of(slots)
        blocks = np.nan_to_num(channels.blocks) if channels.holds_nan.any() else channels.blocks
        sent = slots if self.samples == 1 else slots[np.arange(count).repeat(self.samples)]
        rates = received_rates(blocks, sent.precoders, sent.owners, sent.orders, channels.noise)
        if self.samples > 1:
            rates = rates.reshape(count, self.samples, users).mean(axis=1)
        return replace(slots, rates=rates)

    def needed_budgets(self, slots: Slots) -> Loads:
        needed = super().needed_budgets(slots)
        if self.groups is not None:
            antenna_powers = squared(slots.precoders).sum(axis=2)
            needed["an antenna limit"] = self.groups.needed_budgets(antenna_powers)
        if self.serving is not None:
            is_allowed = self.serving[slots.draws[:, None], slots.owners].mT
            is_astray = ((slots.precoders != 0) & ~is_allowed).any(axis=(1, 2))
            needed["the limit that serving sets"] = np.where(is_astray, np.inf, 0)
        return needed

    def other_loads(self, slots: Slots, draws: int) -> Loads:
        loads = super().other_loads(slots, draws)
        if self.most_users is not None:
            served = np.count_nonzero(slots.powers(), axis=1)
            loads["the number of users in a group"] = (
                _largest(served, slots, draws) / self.most_users
            )
        return loads


@dataclass(frozen=True, eq=False)
class LinkMedium(Medium):
    """Links with power gains over their noise. Each has an antenna of its own."""

    gains: Array  # (draws, K).
    interference: Array | None = None  # (draws, K, K), with a row for each receiver.
    groups: AntennaGroups | None = None

    array_meaning = "a power for each user"

    @property
    def array_shape(self) -> tuple[int, ...]:
        return (self.antennas,)

    @property
    def antennas(self) -> int:
        return int(self.gains.shape[1])

    def slots_of(self, array: Array) -> Slots:
        if np.iscomplexobj(array) or (array < 0).any():
            raise InputError("powers must be real, and zero or more")
        draws, users = array.shape
        check_size((draws, users, users), "the precoders")
        precoders = np.sqrt(array)[:, None] * np.eye(users, dtype=complex)
        return Slots.of_precoders(precoders, np.arange(users), users)

    def received(self, slots: Slots) -> Slots:
        powers = slots.powers()
        sinr = self.gains[slots.draws] * powers
        if self.interference is not None:
            sinr /= 1 + times(self.interference[slots.draws], powers)
        return replace(slots.plain(), rates=np.log1p(sinr) / LN2)

    def needed_budgets(self, slots: Slots) -> Loads:
        needed = super().needed_budgets(slots)
        if self.groups is not None:
            needed["a link's limit"] = self.groups.needed_budgets(slots.powers())
        return needed


@dataclass(frozen=True, eq=False)
class PooledMedium(Medium):
    """Each draw is a run of `blocks` draws of the inner medium."""

    inner: Medium
    blocks: int
    share_power: bool

    @property
    def is_coded(self) -> bool:  # type: ignore[override]
        return self.inner.is_coded

    @property
    def array_shape(self) -> tuple[int, ...]:
        return (self.blocks, *self.inner.array_shape)

    @property
    def array_meaning(self) -> str:
        return f"for each block, {self.inner.array_meaning}"

    @property
    def antennas(self) -> int:
        return self.inner.antennas

    @property
    def streams(self) -> int:
        return self.inner.streams

    @property
    def known_channel(self) -> Array | None:
        return self.inner.known_channel

    def completed(self, array: Array) -> Array:
        return self.inner.completed(array)

    def blocks_in_a_block(self) -> int:
        """In a pool of pools, a slot's block is counted through both axes."""
        inner = self.inner
        return inner.blocks * inner.blocks_in_a_block() if isinstance(inner, PooledMedium) else 1

    def slots_of(self, array: Array) -> Slots:
        inner = self.inner.slots_of(array.reshape(-1, *array.shape[2:]))
        draws, blocks = np.divmod(inner.draws, self.blocks)
        blocks = blocks * self.blocks_in_a_block() + np.maximum(inner.blocks, 0)
        return replace(inner, draws=draws, blocks=blocks, shares=inner.shares / self.blocks)

    def _as_inner(self, slots: Slots) -> Slots:
        count = self.blocks * self.blocks_in_a_block()
        if ((slots.blocks < 0) | (slots.blocks >= count)).any():
            raise InputError(f"in this pool, each slot needs a block from 0 to {count - 1}")
        blocks, inner_blocks = np.divmod(slots.blocks, self.blocks_in_a_block())
        draws = slots.draws * self.blocks + blocks
        return replace(slots, draws=draws, blocks=inner_blocks, shares=slots.shares * self.blocks)

    def received(self, slots: Slots) -> Slots:
        inner = self.inner.received(self._as_inner(slots))
        return replace(inner, draws=slots.draws, blocks=slots.blocks, shares=slots.shares)

    def needed_budgets(self, slots: Slots) -> Loads:
        return self.inner.needed_budgets(self._as_inner(slots))

    def power_loads(self, slots: Slots, budgets: Array) -> Loads:
        if not self.share_power:
            inner = self.inner.power_loads(self._as_inner(slots), budgets.repeat(self.blocks))
            return self._worst_block(inner)
        needed = np.max(list(self.needed_budgets(slots).values()), axis=0)
        mean = np.bincount(slots.draws, slots.shares * needed, len(budgets))
        return {"the limit on the mean power": mean / budgets}

    def other_loads(self, slots: Slots, draws: int) -> Loads:
        return self._worst_block(self.inner.other_loads(self._as_inner(slots), draws * self.blocks))

    def _worst_block(self, loads: Loads) -> Loads:
        return {name: each.reshape(-1, self.blocks).max(axis=1) for name, each in loads.items()}


def _largest(values: Array, slots: Slots, draws: int) -> Array:
    """Of each draw's slots, or 0 if it has none."""
    largest = np.zeros(draws)
    np.maximum.at(largest, slots.draws, values)
    return largest
