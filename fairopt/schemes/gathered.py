"""What `Pooled` and `Uncertain` share: the last axis of a stack becomes part of one draw."""

from typing import Any

from fairopt.arguments import Array
from fairopt.channel import Channel
from fairopt.regions.channels import NoisyChannels
from fairopt.regions.pooled import PooledRegion
from fairopt.schemes.built_in import BuiltIn, read_only, shaped
from fairopt.schemes.stacking import region_of
from fairopt.stack import computed


class Gathered(BuiltIn):
    @computed
    def channel(self) -> Channel:
        """The `Channel` of the scheme that was given, with its axis of blocks or samples."""
        channels, shape = self.__channels()
        return channels.template.with_blocks(shaped(channels.blocks, shape))

    @computed
    def noise(self) -> Array:
        """Each user's noise power: (K,), or (..., blocks, K) if the blocks differ in it."""
        channels, shape = self.__channels()
        is_shared = (channels.noise == channels.noise[0]).all()
        return read_only(channels.noise[0] if is_shared else shaped(channels.noise, shape))

    def __channels(self) -> tuple[NoisyChannels, tuple[int, ...]]:
        """Those of all the blocks, and the axes that they had before they were gathered."""
        region: Any = region_of(self)
        shape = self.shape
        while isinstance(region, PooledRegion):
            region, shape = region.inner, (*shape, region.blocks)
        if not hasattr(region, "channels"):
            raise AttributeError(f"a pool of {region.name} has no channel matrix")
        samples = len(region.channels.blocks) // region.draws
        if samples > 1 or shape == self.shape:
            shape = (*shape, samples)
        return region.channels, shape
