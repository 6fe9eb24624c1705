"""Linear precoding, with the best beams or with fixed ones."""

import numpy as np
from numpy.typing import ArrayLike

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.channel import Channel
from fairopt.errors import InputError
from fairopt.numerics.interference.precoding import unit_columns
from fairopt.regions.linear import (
    GivenBeams,
    LinearRegion,
    MatchedBeams,
    OptimalBeams,
    RegularisedBeams,
    reached_users,
)
from fairopt.regions.networks import OptimalPrecoders
from fairopt.schemes.built_in import ChannelArguments, ChannelScheme
from fairopt.schemes.interference import MAX_USERS

_NAMED_BEAMS: dict[str, type[LinearRegion]] = {
    "optimal": OptimalBeams,
    "mrt": MatchedBeams,
    "rzf": RegularisedBeams,
}


class Linear(ChannelScheme):
    """Linear precoding in one slot, for users who treat interference as noise.

        r_k = log2(1 + |h_k w_k|² / (Σ_{j ≠ k} |h_k w_j|² + noise_k)),    Σ ‖w_k‖² ≤ power

    A user with several antennas gets up to as many streams, and its rate is the log det of them.
    The region is not convex, so most answers have the status "local".

    Parameters
    ----------
    channel : Channel or array, (..., K, N)
        H in y = Hx + w, with a row for each user. Leading axes are independent draws.
    power : float
        The total transmit power, linear.
    noise : float or array, (..., K)
        The noise power, in the same unit: one number, one a user, or a row for each draw.
    beams : "optimal", "mrt", "rzf" or array, (..., N, K)
        The directions of the w_k. "mrt" is maximum ratio transmission. "rzf" is regularised zero
        forcing, with the regulariser K / power, on rows divided by the noise amplitude. In an
        array, the columns' lengths do not matter: their powers are optimised on this channel.
        Fixed beams are for one-antenna users.

    Examples
    --------
    >>> fo.MaxMin().solve(fo.Linear([[1, 0], [1, 1]], power=10)).rates.round(3)
    array([2.253, 2.253])
    """

    def __init__(
        self,
        channel: Channel | ArrayLike,
        power: float,
        noise: ArrayLike = 1,
        beams: ArrayLike | str = "optimal",
    ) -> None:
        given = ChannelArguments(channel, power, noise)
        channels, fields = given.channels, given.region_fields(self)
        users = given.channel.users
        arguments.count(users, "the number of users in channel, for Linear,", 1, MAX_USERS)
        region: LinearRegion | OptimalPrecoders
        if channels.rx > 1:
            if not (isinstance(beams, str) and beams == "optimal"):
                raise InputError(
                    f"channel has {channels.rx} antennas at each user, and fixed beams are for "
                    "one; leave beams as 'optimal'"
                )
            region = OptimalPrecoders(**fields, served=channels.strength > 0)
        elif not isinstance(beams, str):
            unit_beams = _unit_beams(beams, given)
            served = reached_users(channels, unit_beams)
            region = GivenBeams(**fields, served=served, unit_beams=unit_beams)
        elif beams in _NAMED_BEAMS:
            region = _NAMED_BEAMS[beams](**fields, served=channels.strength > 0)
        else:
            raise InputError(f"beams must be 'optimal', 'mrt', 'rzf' or an array, not {beams!r}")
        ChannelScheme.__init__(self, region, given)


def _unit_beams(beams: ArrayLike, given: ChannelArguments) -> Array:
    """The given directions as columns of length 1, (draws, N, K)."""
    channel = given.channel
    values = arguments.numbers(beams, "beams")
    shape = channel.antennas, channel.users
    if values.shape[-2:] != shape:
        raise InputError(
            f"beams must have shape (..., {shape[0]}, {shape[1]}), with a row for each antenna "
            f"and a column for each user, not {values.shape}"
        )
    is_sound = np.isfinite(values).all(axis=(-2, -1))
    if values.shape[:-2] == channel.shape:  # Beams made from a channel with NaN may hold it too.
        is_sound = is_sound | given.channels.holds_nan.reshape(channel.shape)
    if not is_sound.all():
        raise InputError("beams must be finite")
    rows = arguments.per_draw(np.nan_to_num(values.astype(complex)), "beams", channel.shape, shape)
    return np.broadcast_to(unit_columns(rows), (channel.draws, *shape))
