"""What a scheme may offer, by inheriting from these too, so that faster methods apply."""

from abc import ABC, abstractmethod
from typing import Self

from numpy.typing import ArrayLike

from fairopt.arguments import Array
from fairopt.numerics.dual_uplink import DualUplink
from fairopt.numerics.interference import Network
from fairopt.schemes.base import Scheme


class Parallel(ABC):
    """Its users own interference-free streams that share the budget. It needs no plans."""

    @abstractmethod
    def stream_snr(self) -> Array:
        """Each stream's SNR with the whole budget, (draws, K, R), strongest first."""


class Uplink(ABC):
    """Its region is that of a dual uplink, whose plans it can send."""

    @abstractmethod
    def dual_uplink(self) -> DualUplink:
        """Each draw's channel, at its own budget."""


class Interfering(ABC):
    """Its users treat interference as noise, so its region is not convex. It needs no plans."""

    @abstractmethod
    def network(self) -> Network:
        """Of a flat stack, with powers as shares of each draw's budget."""


class Ordered(ABC):
    """Its users are encoded in an `order`, (..., K), that can be chosen."""

    @abstractmethod
    def reordered(self, order: ArrayLike | str) -> Self:
        """The same scheme in another order, which may be "greedy"."""

    @abstractmethod
    def in_orders(self, earlier: Array) -> Scheme:
        """Every draw under every order, given as each user's set of earlier users, in bits."""


def single_streams(scheme: Scheme) -> bool:
    """Whether it is parallel channels, one for each user."""
    return isinstance(scheme, Parallel) and scheme.take(slice(1)).stream_snr().shape[2] == 1
