"""What the schemes that start from a channel matrix share."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.channel import Channel
from fairopt.errors import InputError
from fairopt.schemes.base import Scheme


class AntennaScheme(Scheme):
    """Holds the channel, and each user's `_strength`: its norm over the root of its noise."""

    stacked: ClassVar[tuple[str, ...]] = ("_blocks", "_strength")

    def __init__(self, channel: Channel | ArrayLike, power: float, noise: ArrayLike = 1) -> None:
        channel = Channel(channel)
        Scheme.__init__(self, power, channel.users, channel.shape)
        self.noise = arguments.per_user(arguments.bounded(noise, "noise"), "noise", self.users)
        self._blocks, self._tolerance = channel.blocks, channel._rank_tolerance
        self._labels = channel.labels
        parts = channel.blocks.reshape(*self.shape, self.users, -1).view(float)
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.einsum("...i,...i->...", parts, parts)
        if not ((squares > 1e-280) & (squares < 1e280)).all():
            self._holds_nan = np.asarray(~np.isfinite(parts).all(axis=(-2, -1)))
            squares[self._holds_nan] = 0
            in_use = parts.any(axis=-1) & ~self._holds_nan[..., None]
            if (in_use & ((squares <= 1e-280) | (squares >= 1e280))).any():
                raise InputError("channel has entries beyond 1e±140; rescale it, and the noise")
        self._strength: Array = np.sqrt(squares / self.noise)

    @property
    def channel(self) -> Channel:
        channel = Channel(np.ones((1, 1)))._with(self._blocks)
        channel._rank_tolerance, channel.labels = self._tolerance, self._labels
        return channel

    def _directions(self) -> Array:
        """The blocks, (draws, K, R, N), each of norm 1 or 0."""
        norms = self._strength * np.sqrt(self.noise)
        scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
        blocks = np.nan_to_num(self._blocks) if self._holds_nan.any() else self._blocks
        scaled: Array = blocks.view(float) * scale[..., None, None]
        return scaled.view(complex).reshape(-1, *blocks.shape[-3:])

    def _fault(self, holds_nan: bool) -> InputError:
        return Scheme._fault(self, holds_nan)
