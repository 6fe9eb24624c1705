"""The proof of an α-fair optimum for α ≥ 1 under fixed beams.

With y = log p and s the logs of the SINRs, the problem is convex:

    maximise U(s)   subject to  s_k ≤ y_k - log(leak_k · p + noise_k Σ p),  s ≥ the floors' logs.

U is the log of the power mean of the rates, so a difference in U is a relative gap. The noise is
multiplied by Σ p, which is 1 on the budget. That makes the SINRs those of p scaled to the budget,
which then needs no constraint of its own. The other symbols are those of `network`.

For any prices ν ≥ 0 of the SINR constraints, the Lagrangian is concave in (s, y), so it lies below
its tangent plane. The largest value of that plane, over a box that holds every better point, bounds
the optimum by weak duality. Poor prices can only make the bound loose.
"""

from typing import TypeGuard

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.batch import dot
from fairopt.numerics.concave import Utility
from fairopt.numerics.constants import LN2
from fairopt.numerics.interference.network import AffineNetwork, matvec, rates_for, sinr_for
from fairopt.numerics.linear_algebra import solve
from fairopt.numerics.power_mean import LogPowerMean

LEAST_SINR = 1e-150
"""Stands for a SINR of zero, which has no log.

It must not be below the least rate that `LogPowerMean` tells from zero. Otherwise a user with no
power would seem to have no slope, and the bound would be too small.
"""

AT_FLOOR = 1e-11
"""A rate within this share of its floor is priced as if the floor binds."""


def is_concave_in_log_powers(utility: Utility) -> TypeGuard[LogPowerMean]:
    """Whether, under fixed beams, the utility gives the convex problem above."""
    return isinstance(utility, LogPowerMean) and utility.alpha >= 1


def concave_gap(
    coupling: AffineNetwork, utility: LogPowerMean, floors: Array, powers: Array
) -> Array:
    """A bound, (draws,), on the relative gap of any `powers` that meet the `floors`, for α ≥ 1.

    Both are (draws, K): the powers as shares of the budget, and the floors in bit/s/Hz.
    """
    interference = coupling.interference(powers)
    sinr = np.maximum(powers / interference, LEAST_SINR)
    rates = rates_for(sinr)
    value, slopes = _value_and_slopes(utility, rates, sinr)
    elasticities = _interference_elasticities(coupling, powers, interference)
    prices = _sinr_prices(slopes, elasticities, rates, floors) * (powers > 0)
    gain = _largest_gain(
        sinr_gradient=slopes - prices,
        power_gradient=prices - matvec(elasticities.mT, prices),
        least_log_sinr=least_log_sinr(coupling, utility, value, floors),
        sinr=sinr,
        interference=interference,
        noise=coupling.noise,
    )
    # Powers that leave some budget unspent leave slack in the SINR constraints.
    priced_slack = -dot(prices, coupling.noise / interference) * np.log(powers.sum(axis=-1))
    gap: Array = np.maximum(gain + priced_slack, 0)
    return gap


def _value_and_slopes(utility: LogPowerMean, rates: Array, sinr: Array) -> tuple[Array, Array]:
    """U and ∂U / ∂s."""
    value, rate_gradient, _ = utility.derivatives(rates)
    return value, rate_gradient * sinr / (LN2 * (1 + sinr))


def _largest_gain(
    sinr_gradient: Array,
    power_gradient: Array,
    least_log_sinr: Array,
    sinr: Array,
    interference: Array,
    noise: Array,
) -> Array:
    """The most that a plane with these gradients in s and y rises, over the box of better points.

    No SINR is above the user's SNR. No power is above 1, or below what the least SINR takes with
    noise alone.
    """
    sinr_rise = -np.log(sinr * noise)
    sinr_fall = np.log(sinr) - least_log_sinr
    power_rise = -np.log(sinr * interference)
    power_fall = sinr_fall - np.log(noise / interference)
    gains = np.maximum(sinr_gradient * sinr_rise, -sinr_gradient * sinr_fall)
    gains += np.maximum(power_gradient * power_rise, -power_gradient * power_fall)
    gain: Array = gains.sum(axis=-1)
    return gain


def _interference_elasticities(
    coupling: AffineNetwork, powers: Array, interference: Array
) -> Array:
    """∂log I_k / ∂log p_j, (draws, K, K), with the noise taken to grow with Σ p."""
    through_leak = coupling.leak / interference[..., None]
    through_noise = coupling.noise / interference / powers.sum(axis=-1, keepdims=True)
    elasticities: Array = (through_leak + through_noise[..., None]) * powers[:, None]
    return elasticities


def _sinr_prices(slopes: Array, elasticities: Array, rates: Array, floors: Array) -> Array:
    """The prices ν that the KKT conditions suggest.

    Above its floor a user's price is its slope. At its floor, the price is the one that makes the
    Lagrangian stationary in the user's power.
    """
    draws, users = rates.shape
    at_floor = rates <= floors * (1 + AT_FLOOR)
    # With everyone at a floor the system would be singular, so one user always counts as above.
    furthest_above = (rates - floors).argmax(axis=-1)
    at_floor[np.arange(draws), furthest_above] = False
    system = np.eye(users) - elasticities.mT * at_floor[..., None]
    prices: Array = np.maximum(solve(system, (slopes * ~at_floor)[..., None])[..., 0], 0)
    return prices


def least_log_sinr(
    coupling: AffineNetwork, utility: LogPowerMean, value: Array, floors: Array
) -> Array:
    """A lower bound on each s at any point that meets the floors with a utility above `value`.

    Below some rate, a user's term would lose more than all the others could gain.
    """
    has_weight = utility.weights > 0
    weights = np.where(has_weight, utility.weights, 1)
    if utility.alpha == 1:
        log_lone_rates = np.log(rates_for(1 / coupling.noise))
        largest_value = dot(utility.weights, log_lone_rates)
        least_log_rate = log_lone_rates + (value[:, None] - largest_value[:, None]) / weights
    else:
        least_log_rate = value[:, None] + np.log(weights) / (utility.alpha - 1)
    from_utility = least_log_rate + np.log(LN2)  # A SINR is at least its rate in nats.
    from_floors = np.log(np.maximum(sinr_for(floors), LEAST_SINR))
    return np.where(has_weight, np.maximum(from_utility, from_floors), from_floors)
