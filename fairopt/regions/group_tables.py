"""The inner scheme of `groups` on every group of each size, built and factorised once."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fairopt.arguments import Array, check_size
from fairopt.channel import Channel
from fairopt.regions.base import AnyRegion
from fairopt.regions.channels import NoisyChannels
from fairopt.regions.families import ParallelRegion
from fairopt.regions.networks import OptimalPrecoders
from fairopt.regions.parallel import StreamRegion

_FACTORISED_ENTRIES = 2**20  # Of the groups' channels, at once.


class GroupBuilder(NamedTuple):
    """Makes the inner regions, all with the budget `power`."""

    build: Callable[[Channel], AnyRegion | None]  # For a noise of 1. None if it serves nobody.
    power: float
    whole: OptimalPrecoders | None = None  # That of all users, if each has settings of its own.

    def for_draws(self, draws: Array | slice) -> "GroupBuilder":
        return self if self.whole is None else self._replace(whole=self.whole[draws])

    def groups(self, channels: NoisyChannels, draws: Array, members: Array) -> AnyRegion | None:
        """The region of each row of `members`, in the draw beside it."""
        rows = draws[:, None], members
        blocks = channels.blocks[rows]
        blocks /= np.sqrt(channels.noise[rows])[..., None, None]
        blocks[channels.holds_nan[draws]] = 0
        channel = channels.template.with_blocks(blocks)
        channel.labels = None
        if self.whole is None:
            return self.build(channel)
        own_channels = NoisyChannels.of(channel, np.ones(members.shape[1]))
        return self.whole.for_groups(own_channels, draws, members)


class GroupTable(NamedTuple):
    """All G groups of one size."""

    members: Array  # (G, size).
    region: AnyRegion  # A run of G draws for each draw of the channel.


def group_tables(
    builder: GroupBuilder, channels: NoisyChannels, sizes: range
) -> tuple[GroupTable, ...]:
    """Those of these sizes, from 1 up, in which some group serves somebody."""
    return tuple(filter(None, (_group_table(builder, channels, size) for size in sizes)))


def served_alone(tables: tuple[GroupTable, ...], channels: NoisyChannels) -> Array:
    """Whether each user is served in the group that it has to itself, (draws, K)."""
    shape = channels.strength.shape
    return tables[0].region.served.reshape(shape) if tables else np.zeros(shape, dtype=bool)


def _group_table(builder: GroupBuilder, channels: NoisyChannels, size: int) -> GroupTable | None:
    """None if no group of this size serves anybody.

    Of parallel channels only the gains are kept, which take far less memory than the channels.
    """
    stack, users, rx, antennas = channels.blocks.shape
    members = np.array(list(combinations(range(users), size)))
    draws, groups = np.divmod(np.arange(stack * len(members)), len(members))
    gains = np.zeros((len(draws), size, rx))
    step = 1 + _FACTORISED_ENTRIES // (size * rx * antennas)
    for start in range(0, len(draws), step):
        rows = slice(start, start + step)
        region = builder.groups(channels, draws[rows], members[groups[rows]])
        if isinstance(region, ParallelRegion):
            snr = region.stream_snr()
            gains[rows, :, : snr.shape[2]] = snr / builder.power
        elif region is not None:
            check_size((stack, len(members), size, rx, antennas), "the table of all groups")
            is_whole = step >= len(draws)
            whole = region if is_whole else builder.groups(channels, draws, members[groups])
            return None if whole is None else GroupTable(members, whole)
    return GroupTable(members, StreamRegion.of(gains, builder.power)) if gains.any() else None
