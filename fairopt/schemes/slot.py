"""What the base station transmits during one share of the time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fairopt.arguments import Array, check_size

BUDGET_MARGIN = 1 - 1e-14  # Leaves room for rounding, so that powers never sum past the budget.
_NEGLIGIBLE = 5e-8  # Of a slot's largest rate.


@dataclass(frozen=True, eq=False)
class Slot:
    """x = `precoders` @ s, for independent unit-power symbols s, during a `share` of the time.

    `precoders` is (N, streams) and carries the power. `owners` gives each column's user; a user
    with no stream keeps one column of zeros. `order[0]` is encoded first, and `order` is None
    without dirty paper coding. In a pool, `block` is the block that the slot is sent in.
    """

    share: float
    rates: Array
    precoders: Array
    owners: Array
    order: Array | None = None
    block: int | None = None

    @cached_property
    def powers(self) -> Array:
        """Each user's transmit power, (K,)."""
        streams = np.square(np.abs(self.precoders)).sum(axis=0)
        return np.bincount(self.owners, streams, minlength=len(self.rates))

    @cached_property
    def antenna_powers(self) -> Array:
        """What each antenna sends, (N,)."""
        powers: Array = np.square(np.abs(self.precoders)).sum(axis=1)
        return powers

    @cached_property
    def covariances(self) -> Array:
        """Each user's transmit covariance, (K, N, N)."""
        check_size((len(self.rates), *2 * [len(self.precoders)]), "the array of covariances")
        own = (self.precoders[:, np.equal(self.owners, user)] for user in range(len(self.rates)))
        return np.array([columns @ columns.conj().T for columns in own])

    def __repr__(self) -> str:
        order = "" if self.order is None else f", order {self.order}"
        block = "" if self.block is None else f" of block {self.block}"
        return f"<Slot{block}: share {self.share:.4g}{order}, rates {np.round(self.rates, 4)}>"


@dataclass(frozen=True, eq=False)
class Slots:
    """All the slots of a stack, a row each and in the order of their `draws`.

    `precoders` is (slots, N, columns), padded with zeros. An owner, order or block of -1 is none.
    """

    draws: Array
    shares: Array
    rates: Array
    precoders: Array
    owners: Array
    orders: Array
    blocks: Array

    @classmethod
    def of_beams(
        cls, rates: Array, beams: Array, streams: Array | int = 1, orders: Array | int = -1
    ) -> "Slots":
        """One slot a draw, from precoders (draws, K, N, R) and each user's number of streams."""
        draws, users, antennas, rx = beams.shape
        precoders = beams.swapaxes(1, 2).reshape(draws, antennas, users * rx)
        owners = np.tile(np.repeat(np.arange(users), rx), (draws, 1))
        if rx > 1:
            counts = np.broadcast_to(np.maximum(streams, 1), rates.shape)
            used = (np.arange(rx) < counts[..., None]).reshape(draws, -1)
            first = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max()]
            precoders = np.take_along_axis(precoders * used[:, None], first[:, None], axis=2)
            owners = np.take_along_axis(np.where(used, owners, -1), first, axis=1)
        orders, blocks = np.broadcast_to(orders, rates.shape), np.full(draws, -1)
        return cls(np.arange(draws), np.ones(draws), rates, precoders, owners, orders, blocks)

    @classmethod
    def silent(cls, draws: int, users: int) -> "Slots":
        """With no antennas, until they are `joined` to others."""
        return cls.of_beams(np.zeros((draws, users)), np.zeros((draws, users, 0, 1), dtype=complex))

    @classmethod
    def of_list(cls, slots: Sequence[Slot], draws: Sequence[int]) -> "Slots":
        orders = [np.full(len(s.rates), -1) if s.order is None else s.order for s in slots]
        return cls(
            np.array(draws),
            np.array([slot.share for slot in slots], dtype=float),
            np.array([slot.rates for slot in slots], dtype=float),
            _padded([np.asarray(slot.precoders, dtype=complex)[None] for slot in slots], 0),
            _padded([np.asarray(slot.owners)[None] for slot in slots], -1),
            np.array(orders),
            np.array([-1 if slot.block is None else slot.block for slot in slots]),
        )

    @classmethod
    def joined(cls, parts: Sequence["Slots"]) -> "Slots":
        names = vars(parts[0])
        fields = ([vars(part)[name] for part in parts] for name in names)
        whole = cls(*map(_padded, fields, (-(name == "owners") for name in names)))
        return whole[np.argsort(whole.draws, kind="stable")]

    def __getitem__(self, rows: Array | slice) -> "Slots":
        return Slots(*(array[rows] for array in vars(self).values()))

    def to_list(self) -> list[Slot]:
        return [
            Slot(
                float(share),
                np.array(rates),
                precoders[:, owners >= 0],
                owners[owners >= 0],
                None if order[0] < 0 else np.array(order),
                None if block < 0 else int(block),
            )
            for _, share, rates, precoders, owners, order, block in zip(
                *vars(self).values(), strict=True
            )
        ]

    def within(self, draws: Array, shares: Array | float = 1) -> "Slots":
        """The slots of some legs, as those of the draws that give each leg a share of time."""
        weights = np.broadcast_to(shares, draws.shape)[self.draws]
        return replace(self, draws=draws[self.draws], shares=self.shares * weights)

    def mean(self, values: Array) -> Array:
        """Over each draw's time, of an array with a row for each slot."""
        firsts = np.flatnonzero(np.diff(self.draws, prepend=-1))
        return np.add.reduceat(self.shares[:, None] * values, firsts)

    def powers(self) -> Array:
        """Each user's transmit power in each slot."""
        powers = np.zeros(self.rates.shape)
        rows = np.arange(len(powers))[:, None]
        np.add.at(powers, (rows, self.owners), np.square(np.abs(self.precoders)).sum(axis=1))
        return powers

    def thinned(self, rates: Array) -> "Slots":
        """With these mean rates, where the slots give more: a user is muted for some time."""
        given = self.mean(self.rates)
        active = np.divide(rates, given, out=np.ones_like(given), where=given > 0)[self.draws]
        surplus = self.rates * (1 - active) > _NEGLIGIBLE * self.rates.max(axis=1, keepdims=True)
        slots = replace(self, rates=self.rates * np.where(surplus, 1, active))
        if not surplus.any():
            return slots
        # Each slot is cut wherever one of its users falls silent.
        stops = np.where(surplus, active, 1)
        times = np.sort(np.pad(stops, ((0, 0), (1, 1)), constant_values=(0, 1)))
        row, piece = np.nonzero(np.diff(times))
        slots, heard = slots[row], stops[row] > times[row, piece, None]
        return replace(
            slots,
            shares=slots.shares * np.diff(times)[row, piece],
            rates=slots.rates * heard,
            precoders=slots.precoders * np.take_along_axis(heard, slots.owners, axis=1)[:, None],
        )


def _padded(arrays: list[Array], fill: int) -> Array:
    """Concatenate arrays whose later axes may differ in length."""
    shape = tuple(np.max([array.shape[1:] for array in arrays], axis=0).astype(int).tolist())
    check_size((sum(map(len, arrays)), *shape), "the array of precoders")
    whole = np.full((sum(map(len, arrays)), *shape), fill, dtype=arrays[0].dtype)
    start = 0
    for array in arrays:
        whole[start : start + len(array), *map(slice, array.shape[1:])] = array
        start += len(array)
    return whole
