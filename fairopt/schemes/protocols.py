"""What a scheme may offer beyond `Scheme`, so that faster methods apply. Stacks are flat."""

from collections.abc import Callable
from typing import Protocol, Self, runtime_checkable

from numpy.typing import ArrayLike

from fairopt.arguments import Array
from fairopt.channel import Channel
from fairopt.numerics.dual_uplink import DualUplink
from fairopt.schemes.base import Scheme

Answer = Callable[[Array, Scheme], tuple[Array, Array]]
"""From some draws, which may repeat, and a scheme for just those, to rates and plans on it."""


@runtime_checkable
class Parallel(Protocol):
    """Its users own interference-free streams that share the budget. It needs no plans."""

    def stream_snr(self) -> Array:
        """Each stream's SNR with the whole budget, (draws, K, R), strongest first."""


@runtime_checkable
class Uplink(Protocol):
    """Its region is that of a dual uplink, whose plans it can send."""

    def dual_uplink(self) -> DualUplink: ...


@runtime_checkable
class Ordered(Protocol):
    """Its users are encoded in an `order`, (..., K), that can be chosen."""

    def reordered(self, order: ArrayLike | str) -> Self:
        """The same scheme in another order, which may be "greedy"."""

    def in_orders(self, earlier: Array) -> Scheme:
        """Every draw under every order, given as each user's set of earlier users, in bits."""


@runtime_checkable
class Rescalable(Protocol):
    """Its best points are exact, and scaling an antenna changes only what its precoders cost."""

    noise: Array

    @property
    def channel(self) -> Channel: ...

    def rescaled(self, amplitudes: Array) -> Scheme:
        """With each antenna's column of H multiplied by a positive amplitude, (draws, N).

        The encoding order stays. A draw whose rank is changed by rounding serves nobody.
        """


@runtime_checkable
class Limited(Protocol):
    """It has several limits on power. Prices, (draws, limits), merge them into one budget."""

    def priced(self, prices: Array) -> Scheme:
        """The scheme with that budget. At any prices, its region holds this one."""

    def clearing_prices(self, answer: Answer) -> Array:
        """The prices at which the answer on the priced scheme comes nearest to every limit."""

    def within_limits(
        self, priced: Scheme, prices: Array, rates: Array, plans: Array
    ) -> tuple[Array, Array]:
        """The rates and plans that are left when points of the priced scheme are turned down."""


def single_streams(scheme: Scheme) -> bool:
    """Whether it is parallel channels, one for each user."""
    return isinstance(scheme, Parallel) and scheme.take(slice(1)).stream_snr().shape[2] == 1
