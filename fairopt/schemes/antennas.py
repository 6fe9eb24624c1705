"""What the schemes that start from a channel matrix share."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.channel import Channel
from fairopt.errors import InputError
from fairopt.measures import to_db
from fairopt.schemes.base import Scheme


class AntennaScheme(Scheme):
    """Holds the channel, and each user's `strength`: its norm over the root of its noise."""

    stacked: ClassVar[tuple[str, ...]] = ("_blocks", "strength")

    def __init__(self, channel: Channel | ArrayLike, power: float, noise: ArrayLike = 1) -> None:
        channel = Channel(channel)
        Scheme.__init__(self, power, channel.users, channel.shape)
        self.noise = arguments.per_user(arguments.bounded(noise, "noise"), "noise", self.users)
        self._blocks, self._tolerance = channel.blocks, channel.rank_tolerance
        self._model, self.labels_of_users = channel.with_blocks(np.zeros((1, 1, 1))), channel.labels
        parts = channel.blocks.reshape(*self.shape, self.users, -1).view(float)
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.einsum("...i,...i->...", parts, parts)
        if not ((squares > 1e-280) & (squares < 1e280)).all():
            self.holds_nan = np.asarray(~np.isfinite(parts).all(axis=(-2, -1)))
            squares[self.holds_nan] = 0
            in_use = parts.any(axis=-1) & ~self.holds_nan[..., None]
            if (in_use & ((squares <= 1e-280) | (squares >= 1e280))).any():
                raise InputError("channel has entries beyond 1e±140; rescale it, and the noise")
        self.strength: Array = np.sqrt(squares / self.noise)

    @property
    def channel(self) -> Channel:
        return self._model.with_blocks(self._blocks)

    def _directions(self) -> Array:
        """The blocks, (draws, K, R, N), each of norm 1 or 0."""
        norms = self.strength * np.sqrt(self.noise)
        scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
        blocks = np.nan_to_num(self._blocks) if self.holds_nan.any() else self._blocks
        scaled: Array = blocks.view(float) * scale[..., None, None]
        return scaled.view(complex).reshape(-1, *blocks.shape[-3:])

    def empty_draw_error(self, holds_nan: bool) -> InputError:
        return Scheme.empty_draw_error(self, holds_nan)


def snr_column(snr: Array) -> dict[str, Any]:
    """A table column from each user's SNR with the whole budget, (..., K)."""
    return {"mean SNR alone (dB)": to_db(snr.reshape(-1, snr.shape[-1]).mean(axis=0))}
