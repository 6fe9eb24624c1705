"""What a scheme may offer beyond `Scheme`, so that faster methods apply. Stacks are flat."""

from typing import Protocol, Self, runtime_checkable

from numpy.typing import ArrayLike

from fairopt.arguments import Array
from fairopt.numerics.dual_uplink import DualUplink
from fairopt.schemes.base import Scheme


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


def single_streams(scheme: Scheme) -> bool:
    """Whether it is parallel channels, one for each user."""
    return isinstance(scheme, Parallel) and scheme.take(slice(1)).stream_snr().shape[2] == 1
