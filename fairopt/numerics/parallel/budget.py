"""The region of parallel channels, for the interior-point method and for the check.

Let P_k(r_k) be the least share of the budget that carries user k's rate; see `streams`. It is
convex, so the region is given by one concave row:

    g(r) = 1 - Σ_k P_k(r_k) ≥ 0.

In nats, P' is the user's water level ν, and P'' is ν over the number of its streams in use. What
leaves this module is in bit/s/Hz with draws first, so each derivative gains a factor of log 2.
"""

from dataclasses import dataclass

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.batch import times
from fairopt.numerics.concave import Support
from fairopt.numerics.constants import LN2
from fairopt.numerics.convex_set import BudgetedSet, Curvature
from fairopt.numerics.parallel.streams import Streams
from fairopt.numerics.tolerances import ROUNDING

_FIRST_POWER = 0.9  # The share of the budget that the start spreads evenly over the streams.


@dataclass
class Budget(BudgetedSet):
    """From each stream's SNR with the whole budget, (draws, K, R). It has no own variables."""

    snr: Array

    def start(self) -> tuple[Array, Array]:
        power = _FIRST_POWER / np.count_nonzero(self.snr, axis=(1, 2), keepdims=True)
        rates = np.log1p(self.snr * power).sum(axis=2) / LN2
        return rates, np.zeros((len(self.snr), 0))

    def constraint_values(
        self, rates: Array, own: Array, available: Array | float = 1.0
    ) -> tuple[Array, Array, Curvature]:
        powers, first_derivatives, second_derivatives = _power_to_second_order(self.snr, rates)
        spare = (available - powers.sum(axis=1))[:, None]

        def curvature(multiplier: Array) -> Array:
            return np.asarray((multiplier * second_derivatives)[..., None] * np.eye(rates.shape[1]))

        return spare, -first_derivatives[:, None], curvature

    def trusted_step(self, change: Array) -> Array:
        """Power is exponential in the rate, so no rate may rise by more than one nat in a step."""
        largest_rise = LN2 * change.max(axis=1)
        share: Array = 1 / np.maximum(largest_rise, 1)
        return share


@dataclass
class Budgets(Budget):
    """Several limits: the rows are 1 - Σ_k loads_gk P_k(r_k), with `loads` of (draws, m, K)."""

    loads: Array

    def start(self) -> tuple[Array, Array]:
        return Budget(self.snr / self.loads.mean(axis=2).max(axis=1)[:, None, None]).start()

    def constraint_values(
        self, rates: Array, own: Array, available: Array | float = 1.0
    ) -> tuple[Array, Array, Curvature]:
        powers, first_derivatives, second_derivatives = _power_to_second_order(self.snr, rates)

        def curvature(multipliers: Array) -> Array:
            costs = times(self.loads.mT, multipliers)
            return np.asarray((costs * second_derivatives)[..., None] * np.eye(rates.shape[1]))

        spare = np.reshape(available, (-1, 1)) - times(self.loads, powers)
        return spare, -self.loads * first_derivatives[:, None], curvature


def _power_to_second_order(snr: Array, rates: Array) -> tuple[Array, Array, Array]:
    """P, P' and P'', each (draws, K)."""
    streams = Streams(snr.T)
    nats = LN2 * rates.T
    powers = streams.powers(nats)
    first_derivatives = LN2 * streams.marginal_power(nats).T
    streams_in_use = np.maximum(np.count_nonzero(powers, axis=0).T, 1)
    return powers.sum(axis=0).T, first_derivatives, LN2 * first_derivatives / streams_in_use


def tangent(streams: Streams, nats: Array) -> Support:
    """The half-space under the tangent plane of g at the rates `nats`, (K, draws).

    It holds the region, because g is concave. Its prices, (draws, K), are shares of the budget for
    each bit/s/Hz, and its `spare` is the share that the rates leave.
    """
    powers = streams.powers(nats)
    water_levels = powers[0] + streams.inverse_snr[0]
    spare = 1 - powers.sum(axis=(0, 1))
    beyond_rounding = np.abs(spare) > ROUNDING
    return Support(LN2 * water_levels.T, spare * beyond_rounding)
