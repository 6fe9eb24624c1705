"""Zero forcing under antenna limits, with as many one-antenna users as antennas.

The beams are then the columns of H⁻¹, whatever the antennas cost, and only the powers are free:

    maximise w·r    subject to    Σ_k load_gk · P_k(r_k) ≤ 1  for each limit g.

P_k is the share of the budget that user k's rate takes. At a low SNR this is nearly a linear
program, whose answer jumps with the prices, so that a search for those is slow. The interior-point
method finds the rates and the prices together.
"""

from dataclasses import dataclass

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.batch import dot, times
from fairopt.numerics.constants import LN2
from fairopt.numerics.interior_point import maximise
from fairopt.numerics.linear_algebra import squared
from fairopt.numerics.parallel.budget import Budgets
from fairopt.numerics.parallel.streams import Streams
from fairopt.numerics.parallel.water_filling import max_weighted_sum
from fairopt.numerics.plans import Points, no_plans
from fairopt.numerics.power_mean import PowerMean
from fairopt.regions.limits import AntennaLimitsRegion
from fairopt.regions.zero_forcing import ZeroForcingRegion

_MAX_GAP = 1e-10  # Beyond it, the search for prices gets a try.


@dataclass(eq=False, kw_only=True)
class SquareLimitsRegion(AntennaLimitsRegion):
    @staticmethod
    def suits(inner: object) -> bool:
        if not isinstance(inner, ZeroForcingRegion) or inner.orders is not None:
            return False
        return inner.channels.rx == 1 and inner.users == inner.channels.antennas

    def best_points(self, user_prices: Array) -> Points:
        points = Points.unplanned(np.zeros(user_prices.shape), np.full(self.draws, np.inf))
        # Dependent users leave the others' beams some freedom.
        regular = np.flatnonzero(self.served.all(axis=1) & user_prices.any(axis=1))
        if len(regular):
            points[regular] = _best_powers(self[regular], user_prices[regular])
        is_settled = points.bound <= dot(user_prices, points.rates) * (1 + _MAX_GAP)
        rest = np.flatnonzero(~is_settled)
        if len(rest):
            points[rest] = AntennaLimitsRegion.best_points(self[rest], user_prices[rest])
        return points


def _best_powers(region: SquareLimitsRegion, user_prices: Array) -> Points:
    inner = region.inner.with_budgets(region.budgets)
    assert isinstance(inner, ZeroForcingRegion)
    beams, _ = inner.beams()
    draws, users, antennas, _ = beams.shape
    loads = region.groups.loads(squared(beams).reshape(-1, antennas)).reshape(draws, users, -1).mT
    snr = inner.stream_snr()
    goal = PowerMean(0, user_prices, np.zeros(user_prices.shape))
    with np.errstate(all="ignore"):  # A breakdown shows in the bound.
        program = goal.program(inner.lone_rates())
        found = maximise(program, Budgets(snr, loads), needs_small_step=False)

        # The multipliers merge the limits into one budget, whose water-filling is a bound.
        merged = found.region_multipliers / found.region_multipliers.sum(axis=1, keepdims=True)
        priced = Streams((snr / times(loads.mT, merged)[..., None]).T)
        weights = user_prices / user_prices.max(axis=1, keepdims=True)
        bound = dot(user_prices, max_weighted_sum(priced, weights.T).T) / LN2

    even = region.groups.even_prices(draws)
    rates, plans = region.within_limits(region.priced(even), even, found.x, no_plans(draws))
    return Points(rates, bound, plans)
