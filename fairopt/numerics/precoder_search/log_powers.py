"""The α-fair rates of fixed beams under linear limits, for α ≥ 1, with a proof.

With s for the logs of the SINRs, and the powers p = p_max e^(-z), the problem is convex:

    maximise U(s)   subject to   s ≤ log p - log I(p),   log(loads @ p) ≤ 0,   s ≥ the floors' logs.

U is the log of the power mean of the rates, so a difference in U is a relative gap. See Chiang,
Tan, Palomar, O'Neill and Julian, "Power Control by Geometric Programming" (2007). The
interior-point method solves it, and the tangent of its Lagrangian bounds the optimum.

The symbols are those of `interference.network`, and `loads` is (draws, limits, K).
"""

from dataclasses import dataclass

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.batch import dot
from fairopt.numerics.concave import ConcaveProgram, Utility, max_over_box
from fairopt.numerics.constants import LN2
from fairopt.numerics.convex_set import ConvexSet, Curvature
from fairopt.numerics.interference.log_powers import least_log_sinr
from fairopt.numerics.interference.network import AffineNetwork, rates_for
from fairopt.numerics.interior_point import maximise
from fairopt.numerics.linear_algebra import diagonal
from fairopt.numerics.power_mean import LogPowerMean

_HEADROOM = 2  # p_max over the most that the limits allow, so that z ≥ 0 never binds.
_LARGEST_Z = 400  # No SINR that a double can tell from zero takes less power.
_START_BACK_OFF = 0.3  # In the logs.
_TOLERANCE = 1e-12


def fair_powers(
    network: AffineNetwork, loads: Array, utility: LogPowerMean, floors: Array, feasible: Array
) -> tuple[Array, Array]:
    """The powers, and a bound on U. `feasible` are powers that meet the floors and the limits."""
    is_active = feasible > 0
    most = _HEADROOM / np.where(is_active, loads.max(axis=1), 1)
    value = utility.value(network.rates(feasible))
    lower = least_log_sinr(network, utility, value, floors)
    upper = np.where(utility.weights > 0, np.log(most / network.noise), lower)
    lower, upper = np.where(is_active, [lower, upper], 0)

    no_rows = np.zeros((1, 0, lower.shape[1]))
    program = ConcaveProgram(_OfLogSinrs(utility), lower, upper, no_rows, np.zeros((1, 0)))
    program.least_rate = np.abs(lower).sum(axis=1)  # The solver's "rates" are negative here.
    region = _LogPowers(network, loads, most * is_active, feasible)
    found = maximise(program, region, _TOLERANCE, needs_small_step=False)

    value, gradient, _ = program.utility.derivatives(found.x)
    rows, jacobian, _ = region.constraint_values(found.x, found.own)
    of_sinrs, of_powers = np.hsplit(dot(jacobian.mT, found.region_multipliers[:, None]), 2)
    bound = value + dot(found.region_multipliers, rows)
    bound += max_over_box(gradient + of_sinrs, found.x - lower, upper - found.x)
    bound += max_over_box(of_powers, found.own, _LARGEST_Z - found.own)
    powers = region.powers(found.own)
    return powers / np.maximum(dot(loads, powers[:, None]).max(axis=1, keepdims=True), 1), bound


@dataclass
class _OfLogSinrs(Utility):
    of_rates: LogPowerMean

    def value(self, x: Array) -> Array:
        return self.of_rates.value(rates_for(np.exp(x)))

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        sinr = np.exp(x)
        value, gradient, negative_hessian = self.of_rates.derivatives(rates_for(sinr))
        slopes = sinr / (1 + sinr) / LN2
        negative_hessian = negative_hessian * slopes[:, None] * slopes[..., None]
        diagonal(negative_hessian)[:] -= gradient * slopes / (1 + sinr)
        return value, gradient * slopes, negative_hessian


@dataclass
class _LogPowers(ConvexSet):
    """Its "rates" are s, and its own variables z. A user with a p_max of 0 takes no part."""

    network: AffineNetwork
    loads: Array
    most: Array
    first_powers: Array
    own_upper_bound: float = _LARGEST_Z

    def powers(self, z: Array) -> Array:
        return np.asarray(self.most * np.exp(-z))

    def start(self) -> tuple[Array, Array]:
        is_active = self.most > 0
        z = np.where(is_active, np.log(self.most / self.first_powers), 1) + _START_BACK_OFF
        powers = self.powers(z)
        log_sinr = np.log(powers / self.network.interference(powers))
        return np.where(is_active, log_sinr - _START_BACK_OFF, 0), z

    def constraint_values(self, rates: Array, own: Array) -> tuple[Array, Array, Curvature]:
        draws, users = rates.shape
        is_active = self.most > 0
        powers = self.powers(own)
        # Each row has minus the log of a sum of these terms, and of the noise if it is a user's.
        leak = self.network.leak * is_active[..., None]
        terms = np.hstack([leak, self.loads]) * powers[:, None]
        sums = terms.sum(axis=2)
        sums[:, :users] += self.network.noise
        is_empty = sums == 0
        shares = terms / (sums + is_empty)[..., None]
        values = np.where(is_empty, 1, -np.log(sums))
        values[:, :users] = np.where(is_active, values[:, :users] + np.log(powers) - rates, 1)

        jacobian = np.zeros((draws, values.shape[1], 2 * users))
        jacobian[:, :, users:] = shares
        diagonal(jacobian[:, :users, :users])[:] = -1.0 * is_active
        diagonal(jacobian[:, :users, users:])[:] -= is_active

        def curvature(multipliers: Array) -> Array:
            weighted = shares * multipliers[..., None]
            negative_hessian = np.zeros((draws, 2 * users, 2 * users))
            negative_hessian[:, users:, users:] = -weighted.mT @ shares
            diagonal(negative_hessian)[:, users:] += weighted.sum(axis=1)
            return negative_hessian

        return values, jacobian, curvature
