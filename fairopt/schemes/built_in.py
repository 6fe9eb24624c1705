"""What the built-in schemes share. Each checks its arguments, builds a region, and holds it."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.channel import Channel
from fairopt.errors import NobodyServedError
from fairopt.regions.base import AnyRegion
from fairopt.regions.channels import NoisyChannels
from fairopt.schemes.base import Scheme
from fairopt.schemes.stacking import budgets_of, copied, region_of
from fairopt.stack import computed


class BuiltIn(Scheme):
    """A scheme that holds its region, for a flat stack of the draws of this `shape`."""

    def __init__(self, region: AnyRegion, power: float, shape: tuple[int, ...]) -> None:
        Scheme.__init__(self, power, region.users, shape)
        if not region.served.any():
            raise NobodyServedError(region.why_nobody_is_served(bool(region.holds_nan.all())))
        self.served = shaped(region.served, shape)
        self.__region = region

    def __fairopt_region__(self) -> AnyRegion:
        region = self.__region.with_budgets(budgets_of(self) * self.__region.budget_per_power)
        region.served = np.reshape(self.served, region.served.shape)
        return region

    def __holding__(self, region: AnyRegion) -> Self:
        """A copy with another region for the same draws."""
        other = copied(self)
        BuiltIn.__init__(other, region, self.power, self.shape)
        return other


class ChannelScheme(BuiltIn):
    """A built-in scheme whose region keeps its `channels`."""

    def __init__(self, region: AnyRegion, given: "ChannelArguments") -> None:
        BuiltIn.__init__(self, region, given.power, given.channel.shape)
        if given.noise.ndim == 1:  # It can then be read without a look at the draw.
            vars(self)["noise"] = given.noise

    @computed
    def channel(self) -> Channel:
        """The `Channel` that the scheme was built on."""
        channels = _channels(self)
        return channels.template.with_blocks(shaped(channels.blocks, self.shape))

    @computed
    def noise(self) -> Array:
        """Each user's noise power: (K,), or (..., K) if it was given for each draw."""
        return read_only(shaped(_channels(self).noise, self.shape))


def _channels(scheme: ChannelScheme) -> NoisyChannels:
    region: Any = region_of(scheme)
    channels: NoisyChannels = region.channels
    return channels


class ChannelArguments:
    """The arguments `channel`, `power` and `noise`, checked."""

    def __init__(self, channel: Channel | ArrayLike, power: float, noise: ArrayLike) -> None:
        self.channel = Channel(channel)
        self.power = arguments.scalar(power, "power")
        users = arguments.count(self.channel.users, "the number of users", 1, arguments.MAX_USERS)
        self.noise = arguments.noise(noise, self.channel.shape, users)
        self.channels = NoisyChannels.of(self.channel, self.noise)

    def region_fields(self, scheme: Scheme) -> dict[str, Any]:
        """What every region that is built on the channel takes from it."""
        return {
            "name": type(scheme).__name__,
            "budgets": np.full(self.channel.draws, self.power),
            "holds_nan": self.channels.holds_nan,
            "labels": self.channel.labels,
            "channels": self.channels,
        }


def shaped(rows: Array, shape: tuple[int, ...]) -> Array:
    """An array with a row for each draw, with the stack's leading axes."""
    return rows.reshape((*shape, *rows.shape[1:]))


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
