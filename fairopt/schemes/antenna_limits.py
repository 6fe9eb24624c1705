"""A limit on the power of each antenna, or of each group of antennas."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.channel import Channel
from fairopt.display import plural
from fairopt.errors import InputError, blaming, warn
from fairopt.regions.antenna_groups import AntennaGroups
from fairopt.regions.base import AnyRegion
from fairopt.regions.families import ParallelRegion, RescalableRegion
from fairopt.regions.limits import AntennaLimitsRegion
from fairopt.regions.square_limits import SquareLimitsRegion
from fairopt.schemes.base import Scheme
from fairopt.schemes.built_in import ChannelArguments, ChannelScheme
from fairopt.schemes.stacking import region_of

_FINE_RANK_TOLERANCE = 1e-12


class AntennaLimits(ChannelScheme):
    """A scheme with a limit on each antenna's power, or each access point's, in every slot.

        Σ_{n in group g} (power of antenna n) ≤ limits_g · power,    total ≤ power

    Parameters
    ----------
    kind : callable
        `ZF`, `ZFDPC` or `DPC`, or something that gives one as `kind(channel, power, noise)`.
    channel : Channel or array, (..., K, N)
        H in y = Hx + w, with a row for each user. Leading axes are independent draws.
    power : float
        The total transmit power, linear.
    noise : float or array, (..., K)
        The noise power, in the same unit: one number, one a user, or a row for each draw.
    limits : float or array, optional
        Shares of `power`, one for each antenna or group. They are equal by default, and zero
        switches an antenna off. Divide limits in watts or milliwatts by `power`.
    groups : array, (N,), optional
        A label for each antenna, such as its access point. The limits are then on each label's
        antennas together, in the sorted order of the labels.

    Examples
    --------
    >>> limited = fo.AntennaLimits(fo.ZF, np.diag([1, 3]), power=2)
    >>> fo.MaxSum().solve(limited).slots[0].antenna_powers.round(6)
    array([1., 1.])
    """

    def __init__(
        self,
        kind: Callable[[Channel, float, Array], Scheme],
        channel: Channel | ArrayLike,
        power: float,
        noise: ArrayLike = 1,
        *,
        limits: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> None:
        given = ChannelArguments(channel, power, noise)
        members = _members(groups, given.channel.antennas)
        self.limits = _limits(limits, members.max() + 1, "antenna" if groups is None else "group")
        antenna_groups = AntennaGroups.of(members, self.limits)
        off = int(np.count_nonzero(~antenna_groups.is_on))
        note = f" (limits of zero switch {plural(off, 'antenna')} off)" if off else ""
        inner = _inner_region(kind, given, antenna_groups.is_on, note)
        limited = SquareLimitsRegion if SquareLimitsRegion.suits(inner) else AntennaLimitsRegion
        region = limited(
            **given.region_fields(self),
            served=inner.served,
            unserved_cause=inner.unserved_cause + note,
            inner=inner,
            groups=antenna_groups,
        )
        ChannelScheme.__init__(self, region, given)


def _members(groups: ArrayLike | None, antennas: int) -> Array:
    """Each antenna's place among the sorted labels."""
    if groups is None:
        return np.arange(antennas)
    try:
        labels = np.asarray(groups)
        members = np.unique(labels, return_inverse=True)[1]
    except (TypeError, ValueError):
        raise InputError(f"groups must be labels that can be sorted, not {groups!r:.60}") from None
    if labels.shape != (antennas,):
        raise InputError(
            f"groups must have a label for each of the {plural(antennas, 'antenna')}, "
            f"not shape {labels.shape}"
        )
    if (labels != labels).any():
        raise InputError("groups holds NaN, which is no label")
    return members


def _limits(limits: ArrayLike | None, count: int, unit: str) -> Array:
    shares = arguments.bounded(1 / count if limits is None else limits, "limits", zero=True)
    if shares.shape not in ((), (count,)):
        raise InputError(
            f"limits must be one number, or one for each of the {plural(count, unit)}, "
            f"not an array of shape {shares.shape}"
        )
    if not shares.any():
        raise InputError("limits are all zero, which switches every antenna off")
    if shares.max() > 1:
        warn(
            f"limits are shares of power, so a limit of {shares.max():g} cannot bind; for limits "
            "in the unit of power, pass np.divide(limits, power), and write 1 for no limit"
        )
    return np.broadcast_to(shares, count)


def _inner_region(kind: Any, given: ChannelArguments, is_on: Array, note: str) -> RescalableRegion:
    """That of `kind` on the antennas that are on, if prices for them can prove its answers."""
    if not callable(kind):
        raise InputError(f"kind must be a scheme's class, such as ZF, not {kind!r:.60}")
    channel = given.channel.with_blocks(given.channel.blocks.compress(is_on, axis=-1))
    try:
        with blaming("kind, called as kind(channel, power, noise),"):
            inner = kind(channel, given.power, given.noise)
    except InputError as error:
        raise type(error)(f"{error}{note}") from None
    region = region_of(inner) if isinstance(inner, Scheme) else None
    if not isinstance(region, RescalableRegion):
        raise InputError(
            f"kind must be ZF, ZFDPC or DPC: prices for the antennas prove no optimum for "
            f"{type(inner).__name__}. Put the limits inside other schemes, as in "
            "Pooled(AntennaLimits(ZF, ...)) or TimeShared(partial(AntennaLimits, ZF), ...)"
        )
    # The bits are compared, so that NaN equals NaN.
    same_channel = np.array_equal(
        inner.channel.blocks.view(np.int64), channel.blocks.view(np.int64)
    )
    same_noise = np.array_equal(inner.noise, given.noise)
    if not (same_channel and same_noise and inner.power == given.power):
        raise InputError("kind must keep the channel, power and noise that it is given")

    # Cheap antennas dwarf the others, so tell ranks more finely wherever that changes no stream.
    channel.rank_tolerance = _FINE_RANK_TOLERANCE
    fine = cast(RescalableRegion, region_of(kind(channel, given.power, given.noise)))
    return fine if np.array_equal(_live_streams(fine), _live_streams(region)) else region


def _live_streams(region: AnyRegion) -> Array:
    return region.stream_snr() > 0 if isinstance(region, ParallelRegion) else region.served
