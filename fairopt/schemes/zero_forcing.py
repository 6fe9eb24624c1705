"""Zero forcing, with and without dirty paper coding. Both end as parallel channels."""

from abc import abstractmethod
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.channel import Channel
from fairopt.display import plural
from fairopt.errors import InputError
from fairopt.numerics import subspaces
from fairopt.schemes.antennas import AntennaScheme
from fairopt.schemes.parallel import ParallelChannels, StreamGains
from fairopt.schemes.protocols import Ordered


class _ZeroForcing(AntennaScheme, ParallelChannels):
    """A user's streams are the singular directions of what projection leaves of its channel."""

    stacked: ClassVar[tuple[str, ...]] = (*AntennaScheme.stacked, *ParallelChannels.stacked)

    @abstractmethod
    def _projected(self) -> Array:
        """The projected blocks, (draws, K, R, N), relative to each user's norm."""

    def _set_relative_gains(self, gains: Array) -> None:
        gains = gains.reshape(*self.shape, self.users, -1) * self.strength[..., None] ** 2
        streams = max(1, np.count_nonzero(gains.reshape(-1, gains.shape[-1]).any(axis=0)))
        self._set_gains(gains[..., :streams], self.holds_nan)

    def _beams(self) -> tuple[Array, Array | int]:
        _, rows = subspaces.row_space(self._projected(), self._tolerance)
        return subspaces.adjoint(rows[:, :, : self._gains.shape[-1]]), -1


class ZFDPC(_ZeroForcing, Ordered):
    """Zero-forcing dirty paper coding; successive ZF-DPC where users have several antennas.

    Each beam avoids the users encoded earlier, and coding removes what those send. `order` is a
    permutation (or one a draw), or "greedy", which takes next whoever has the most channel left.
    A user of weight zero still takes its dimension; `TimeShared` leaves such users out.
    """

    stacked: ClassVar[tuple[str, ...]] = (*_ZeroForcing.stacked, "order")

    def __init__(
        self,
        channel: Channel | ArrayLike,
        power: float,
        noise: ArrayLike = 1,
        order: ArrayLike | str | None = None,
    ) -> None:
        super().__init__(channel, power, noise)
        self._set_order(order)

    def _set_order(self, order: ArrayLike | str | None) -> None:
        blocks, shape = self._directions(), (*self.shape, self.users)
        greedy = isinstance(order, str) and order == "greedy"
        if greedy:
            strength = self.strength.reshape(-1, self.users)
            order = subspaces.successive(blocks, self._tolerance, None, strength)[1].reshape(shape)
        self.order: Array = np.broadcast_to(_permutation(order, shape), shape)
        flat = self.order.reshape(-1, self.users)
        self._set_relative_gains(subspaces.successive_gains(blocks, self._tolerance, flat))
        advice = "channel.select" if greedy else "order='greedy' or channel.select"
        self.unserved_cause = (
            "its channel is zero, or lies in the span of the users encoded before it, as it must "
            "once they use up the antennas; DPC serves more users than antennas, TimeShared takes "
            f"them in turns, and {advice} chooses the users"
        )

    def reordered(self, order: ArrayLike | str) -> Self:
        other: Self = self.with_power(self.power)
        other._set_order(order)
        return other

    def in_orders(self, earlier: Array) -> ParallelChannels:
        table = subspaces.gains_by_subset(self._directions(), self._tolerance)
        table = table * self.strength[:, None, :, None] ** 2
        gains = table[:, earlier, np.arange(self.users)].reshape(-1, *table.shape[2:])
        return StreamGains(gains[..., : gains.any(axis=(0, 1)).sum()], self.power)

    def _projected(self) -> Array:
        order = self.order.reshape(-1, self.users)
        return subspaces.successive(self._directions(), self._tolerance, order, np.ones(1))[0]

    def _beams(self) -> tuple[Array, Array | int]:
        return super()._beams()[0], self.order


class ZF(_ZeroForcing):
    """Zero-forcing beamforming; block diagonalisation where users have several antennas.

    A user of weight zero still takes its dimension; `TimeShared` leaves such users out.
    """

    unserved_cause = (
        "its channel is zero, or lies in the span of the other users'; DPC serves such users, "
        "TimeShared takes them in turns, and channel.select chooses among them"
    )

    def __init__(self, channel: Channel | ArrayLike, power: float, noise: ArrayLike = 1) -> None:
        super().__init__(channel, power, noise)
        self._set_relative_gains(subspaces.isolated_gains(self._directions(), self._tolerance))

    def _projected(self) -> Array:
        return subspaces.isolated(self._directions(), self._tolerance)

    def empty_draw_error(self, holds_nan: bool) -> InputError:
        if holds_nan or not self.strength.any():
            return super().empty_draw_error(holds_nan)
        rx, antennas = self._blocks.shape[-2:]
        return InputError(
            "ZF can serve no user: each one's channel lies in the span of the others', with "
            f"{plural(self.users, 'user')}{f' of {rx} antennas' if rx > 1 else ''} and "
            f"{plural(antennas, 'transmit antenna')}; use ZFDPC or DPC, take the users in turns "
            "with TimeShared, or choose fewer with channel.select"
        )


def _permutation(order: ArrayLike | str | None, shape: tuple[int, ...]) -> Array:
    users = np.arange(shape[-1])
    if order is None:
        return users
    values = users[:0] if isinstance(order, str) else arguments.numbers(order, "order")
    if values.shape not in (shape, users.shape) or (np.sort(values) != users).any():
        raise InputError(
            f"order must be 'greedy' or a permutation of 0 to {users[-1]}, not {order!r:.60}"
        )
    return values.real.astype(int)
