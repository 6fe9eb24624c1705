"""What the base station transmits during one share of the time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fairopt.arguments import Array

BUDGET_MARGIN = 1 - 1e-14  # Leaves room for rounding, so that powers never sum past the budget.


@dataclass(frozen=True, eq=False)
class Slot:
    """x = `precoders` @ s, for independent unit-power symbols s, during a `share` of the time.

    `precoders` is (N, streams) and carries the power. `owners` gives each column's user; a user
    with no stream keeps one column of zeros. `order[0]` is encoded first, and `order` is None
    without dirty paper coding.
    """

    share: float
    rates: Array
    precoders: Array
    owners: Array
    order: Array | None = None

    @cached_property
    def powers(self) -> Array:
        """Each user's transmit power, (K,)."""
        streams = np.square(np.abs(self.precoders)).sum(axis=0)
        return np.bincount(self.owners, streams, minlength=len(self.rates))

    @cached_property
    def covariances(self) -> Array:
        """Each user's transmit covariance, (K, N, N)."""
        own = (self.precoders[:, np.equal(self.owners, user)] for user in range(len(self.rates)))
        return np.array([columns @ columns.conj().T for columns in own])

    def __repr__(self) -> str:
        order = "" if self.order is None else f", order {self.order}"
        return f"<Slot: share {self.share:.4g}{order}, rates {np.round(self.rates, 4)}>"


def columns(precoders: Array, streams: Array) -> tuple[Array, Array]:
    """From (K, N, R) blocks and each user's number of streams, a slot's precoders and owners."""
    owners, index = np.nonzero(np.arange(precoders.shape[-1]) < np.maximum(streams, 1)[:, None])
    return precoders[owners, :, index].T, owners
