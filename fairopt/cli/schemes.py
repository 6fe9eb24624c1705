"""The names of `--scheme`, which nest as in pooled:time-shared:zf."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from fairopt.channel import Channel
from fairopt.errors import InputError
from fairopt.schemes.antenna_limits import AntennaLimits
from fairopt.schemes.base import Scheme
from fairopt.schemes.decoding import NOMA, RateSplitting
from fairopt.schemes.dpc import DPC
from fairopt.schemes.interference import InterferenceChannels
from fairopt.schemes.linear import Linear
from fairopt.schemes.pooled import Pooled
from fairopt.schemes.time_shared import TimeShared
from fairopt.schemes.uncertain import Uncertain
from fairopt.schemes.zero_forcing import ZF, ZFDPC
from fairopt.studies.names import readable

Kind = Callable[..., Scheme]

CLASSIC_SCHEMES: dict[str, Kind] = {"zfdpc": ZFDPC, "zf": ZF, "dpc": DPC}
NAMES = (
    "zfdpc, zf, dpc, linear, linear:mrt, linear:rzf, rate-splitting, noma, tdma, interference, "
    "time-shared:NAME, antenna-limits:NAME, pooled:NAME or uncertain:NAME"
)


def _pooled(kind: Kind, channel: Channel, power: float, noise: Any, **settings: Any) -> Scheme:
    return Pooled(kind(channel, power, noise), **settings)


def _uncertain(kind: Kind, channel: Channel, power: float, noise: Any) -> Scheme:
    return Uncertain(kind(channel, power, noise))


def _interference(
    channel: Channel, power: float, noise: Any, gains: Any = None, **limits: Any
) -> Scheme:
    """Entry (k, j) is the power gain from stream j to user k."""
    matrix = channel.array
    if channel.rx > 1 or channel.users != channel.antennas or np.nan_to_num(matrix.imag).any():
        raise InputError("--scheme interference needs a file of real power gains, users × users")
    if gains is not None:
        return InterferenceChannels(gains, matrix.real, power, noise, **limits)
    others = np.where(np.eye(channel.users, dtype=bool), 0, matrix.real)
    return InterferenceChannels(matrix.real.diagonal(0, -2, -1), others, power, noise, **limits)


_PLAIN: dict[str, tuple[Kind, str]] = {
    **{name: (kind, readable(kind.__name__)) for name, kind in CLASSIC_SCHEMES.items()},
    "linear": (Linear, "Linear"),
    "linear:mrt": (partial(Linear, beams="mrt"), "MRT"),
    "linear:rzf": (partial(Linear, beams="rzf"), "RZF"),
    "rate-splitting": (RateSplitting, "Rate splitting"),
    "noma": (NOMA, "NOMA"),
    "tdma": (partial(TimeShared, ZF, group=1), "TDMA"),
    "interference": (_interference, "Power control"),
}
_WRAPPERS: dict[str, tuple[Kind, str]] = {
    "time-shared": (TimeShared, "Time-shared"),
    "antenna-limits": (AntennaLimits, "Antenna-limited"),
    "pooled": (_pooled, "Pooled"),
    "uncertain": (_uncertain, "Robust"),
}
# Each option's schemes, and its argument there.
_OWNERS = {
    "order": (["zfdpc", "noma"], "order"),
    "gains": (["interference"], "gains"),
    "group": (["time-shared"], "group"),
    "limits": (["antenna-limits", "interference"], "limits"),
    "each": (["antenna-limits", "interference"], "each"),
    "antenna-groups": (["antenna-limits"], "groups"),
    "serving": (["antenna-limits"], "serving"),
    "share-power": (["pooled"], "share_power"),
}


def kinds(names: Sequence[str], options: dict[str, Any]) -> dict[str, Kind]:
    """What builds each scheme. An option that none of them takes is refused."""
    found = {name: _kind(name, options) for name in names}
    parts = [name.split(":") for name in names]
    for option in options:
        owners, _ = _OWNERS[option]
        if not any(owner in words for owner in owners for words in parts):
            raise InputError(f"--{option} is for --scheme {' or '.join(owners)}")
    if len({"interference" in words for words in parts}) > 1:
        raise InputError("--scheme interference reads power gains, and the others a channel")
    return found


def _kind(name: str, options: dict[str, Any]) -> Kind:
    first, _, inner = name.partition(":")
    if name in _PLAIN:
        kind = _PLAIN[name][0]
    elif first in _WRAPPERS and inner:
        kind = partial(_WRAPPERS[first][0], _kind(inner, options))
    else:
        raise InputError(f"--scheme must be {NAMES}, not {name!r}")
    own = {_OWNERS[key][1]: value for key, value in options.items() if first in _OWNERS[key][0]}
    return partial(kind, **own) if own else kind


def title(name: str) -> str:
    """The scheme in a legend."""
    first, _, inner = name.partition(":")
    if first in _WRAPPERS and inner:
        return f"{_WRAPPERS[first][1]} {title(inner)}"
    return _PLAIN[name][1] if name in _PLAIN else name
