"""α-fair powers under interference, with weights and floors, (draws, K), in nats."""

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.ascent import ascend
from fairopt.numerics.balancing import RESOLUTION, least_powers, max_min
from fairopt.numerics.interference import Coupling, Network
from fairopt.numerics.landscape import Landscape
from fairopt.numerics.log_powers import PowerMean, concave_gap
from fairopt.numerics.starts import lift, selected, singled_out

TIGHT = 10 * RESOLUTION  # Floors this near the edge of the region are on it.


def alpha_fair_powers(
    network: Network, alpha: float, weights: Array, floors: Array, rivals: Array | None = None
) -> tuple[Array, Array]:
    """Powers, and a bound on their relative gap: NaN at a local maximum, inf if none was reached.

    The powers are NaN where the floors are out of reach. They are no worse than `rivals`, which
    are powers, (draws, n, K), that meet the floors or are NaN.
    """
    powers, gap = np.zeros_like(weights), np.zeros(len(weights))
    floored, counted = floors.any(axis=-1), np.count_nonzero(weights, axis=-1)
    # Near a pole, rounding in the rates is much more in the power. So the rates judge the floors.
    low, high = np.full((2, len(weights)), np.inf)
    needs = floors[floored]
    powers[floored], low[floored], high[floored] = max_min(network[floored], needs, 0 * needs)
    powers[low < 1 - TIGHT] = np.nan
    gap[(low < 1 - TIGHT) & (high >= 1)] = np.inf
    idle = (low > 1 + TIGHT) & (counted == 0)
    powers[idle] = least_powers(network[idle], floors[idle])
    room = (low > 1 + TIGHT) & (counted > 0)
    balanced = (counted == 1) | (alpha == np.inf)  # All utilities agree about a single user.
    # Draws without floors have a shorter route, and must take it whatever else is in the stack.
    for group in (room & floored, room & ~floored):
        if (draws := np.flatnonzero(group & balanced)).size:
            start = powers[draws] if floored[draws[0]] else None
            powers[draws], low, high = max_min(network[draws], weights[draws], floors[draws], start)
            gap[draws] = np.maximum(high / low - 1, 0)
        if (draws := np.flatnonzero(group & ~balanced)).size:
            problem = network[draws], alpha, weights[draws], floors[draws], powers[draws]
            powers[draws], gap[draws] = _climb(*problem, None if rivals is None else rivals[draws])
    return powers, gap


def _climb(
    network: Network,
    alpha: float,
    weights: Array,
    floors: Array,
    feasible: Array,
    rivals: Array | None,
) -> tuple[Array, Array]:
    utility = PowerMean(alpha, weights / weights.sum(axis=-1, keepdims=True))
    landscape = Landscape(network, utility, np.expm1(floors), weights > 0)
    near, shares = landscape.at(feasible), [np.ones_like(weights)[:, None]]
    if isinstance(network, Coupling):
        if alpha < 1:  # Otherwise there is only one maximum.
            shares.append(singled_out(near, 16, 3))
    elif alpha == 0 and not floors.any() and weights.shape[-1] > 3:
        # Here the choice of users decides, and a few good starts beat many for the same work.
        shares += [selected(network, weights, adding) for adding in (True, False)]
    else:
        shares.append(singled_out(near, 16, 16))
    starts = lift(landscape, np.concatenate(shares, axis=1), near)
    if alpha > 0:  # Steep utilities peak near equal rates.
        even = max_min(network, 1.0 * landscape.free, floors, starts[:, 0])[0]
        starts = np.concatenate([starts, even[:, None]], axis=1)
    if rivals is not None:
        starts = np.concatenate([starts, np.where(np.isnan(rivals), starts[:, :1], rivals)], axis=1)
    powers, settled = ascend(landscape, starts)
    if alpha >= 1 and isinstance(network, Coupling):
        return powers, concave_gap(network, utility, floors, powers)
    return powers, np.where(settled, np.nan, np.inf)
