"""Blocks that are each shared in time between groups of parallel streams, as in OFDMA.

Group j of block b gets the share s_bj of that block's time. At the users' prices w, and the price π
of any power that the blocks share, its best rates x_bj and power p_bj are a water-filling. So

    r ≤ Σ s_bj x_bj / B,    Σ s_bj p_bj / B ≤ 1,    Σ_j s_bj ≤ 1 for each block,

and w and π are the multipliers of the first two. This is column generation's master problem with a
column for every group, but each column follows the prices. The interior-point method then moves
shares and prices together, and needs one solve where column generation would need dozens. It is
Newton's method on the dual problem of Yu and Lui, "Dual Methods for Nonconvex Spectrum Optimization
of Multicarrier Systems" (2006).

A user with n streams in use has ∂x/∂w = n / w and ∂x/∂π = -n / π, in nats. If the power is not
shared, each group has the π that spends its own budget, and there is no row for the power.

Rates are in bit/s/Hz, and powers are shares of a block's budget.
"""

from dataclasses import dataclass, replace

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.batch import Batch, dot, times
from fairopt.numerics.constants import LN2, TINY
from fairopt.numerics.convex_set import ConvexSet
from fairopt.numerics.linear_algebra import diagonal
from fairopt.numerics.parallel.streams import Streams
from fairopt.numerics.parallel.water_filling import max_weighted_sum

_START_TIME = 0.9
_START_RATES = 0.8  # Of what the starting shares give.
_NEGLIGIBLE = 1e-9  # Of a user's rate, or of a block's time.
_BUDGET_SHARE = 1 - 1e-12  # So that rounding never takes the mean power past the budget.


@dataclass
class GroupPoints(Batch):
    rates: Array  # (draws, B, G, K).
    powers: Array  # (draws, B, G).
    streams: Array  # (draws, B, G, K): how many of each user's are in use.


@dataclass
class Schedule:
    """For each block, its G groups and then silence."""

    shares: Array  # (draws, B, G + 1), with a sum of 1 in each block.
    rates: Array  # (draws, B, G + 1, K).
    powers: Array  # (draws, B, G + 1): enough for those rates.

    def mean_rates(self) -> Array:
        return np.asarray(np.einsum("dbg,dbgk->dk", self.shares, self.rates) / self.shares.shape[1])


@dataclass
class SharedBlocks(ConvexSet):
    """Its own variables are the B·G shares. Its rows are the users', any power's, the blocks'."""

    snr: Array  # (draws, B, G, K, R), with the budget, and zero for a user outside the group.
    share_power: bool
    prices: Array  # (draws, K), and then π if the power is shared.
    points: GroupPoints  # At those prices.

    @classmethod
    def of(cls, snr: Array, share_power: bool) -> "SharedBlocks":
        """At prices that give every user's strongest stream the same power."""
        strongest = snr.max(axis=(1, 2, 4))
        prices = LN2 * (1 + 1 / np.where(strongest > 0, strongest, 1))
        if share_power:
            prices = np.column_stack([prices, np.ones(len(snr))])
        return cls(snr, share_power, prices, _best_points(snr, prices))

    def ceilings(self) -> Array:
        """No user can pass these rates, (draws, K)."""
        return np.asarray(np.log1p(self.snr.max(axis=(1, 2))).sum(axis=2) / LN2)

    def first_multipliers(self) -> Array | None:
        return self.prices if self.share_power else None

    def at_multipliers(self, multipliers: Array) -> "SharedBlocks":
        prices = multipliers[:, : self.prices.shape[1]]
        return replace(self, prices=prices, points=_best_points(self.snr, prices))

    def start(self) -> tuple[Array, Array]:
        draws, blocks, groups = self.points.powers.shape
        shares = np.full((draws, blocks * groups), _START_TIME / groups)
        return _START_RATES * _START_TIME * self.points.rates.mean(axis=(1, 2)), shares

    def constraint_values(self, rates: Array, own: Array) -> tuple[Array, Array, None]:
        draws, blocks, groups, users = self.points.rates.shape
        priced_rows = self.prices.shape[1]
        jacobian = np.zeros((draws, priced_rows + blocks, users + blocks * groups))
        jacobian[:, :users, :users] = -np.eye(users)
        jacobian[:, :users, users:] = self.points.rates.reshape(draws, -1, users).mT / blocks
        if self.share_power:
            jacobian[:, users, users:] = -self.points.powers.reshape(draws, -1) / blocks
        jacobian[:, priced_rows:, users:] = -np.eye(blocks).repeat(groups, axis=1)
        offsets = np.ones(jacobian.shape[:2])
        offsets[:, :users] = ~self.snr.any(axis=(1, 2, 4))  # 0 ≤ 0 would leave no interior.
        return times(jacobian, np.hstack([rates, own])) + offsets, jacobian, None

    def multiplier_slopes(self, own: Array) -> Array:
        draws, blocks, _, users = self.points.rates.shape
        streams = self.points.streams.reshape(draws, -1, users)
        weights = own / (blocks * LN2)
        mean_streams = times(streams.mT, weights)
        user_prices = self.prices[:, :users]
        rows = self.prices.shape[1] + blocks
        slopes = np.zeros((draws, rows, rows))
        diagonal(slopes)[:, :users] = mean_streams / user_prices
        if self.share_power:
            power_price = self.prices[:, users:]
            slopes[:, users, :users] = slopes[:, :users, users] = -mean_streams / power_price
            slopes[:, users, users] = dot(mean_streams, user_prices / power_price**2)
        else:
            weighted = streams * (weights / (times(streams, user_prices) + TINY))[..., None]
            slopes[:, :users, :users] -= weighted.mT @ streams
        return slopes

    def schedule(self, own: Array) -> Schedule:
        """The groups whose shares matter, within the time and the power."""
        points = self.points
        shares = own.reshape(points.powers.shape)
        parts = shares[..., None] * points.rates
        least_part = _NEGLIGIBLE * parts.sum(axis=(1, 2), keepdims=True)
        shares = shares * (parts > least_part).any(axis=3)

        busy = shares.sum(axis=2, keepdims=True)
        is_full = busy > 1 - _NEGLIGIBLE
        shares = np.dstack([shares / np.where(is_full, busy, 1), (1 - busy) * ~is_full])
        powers = np.pad(points.powers, ((0, 0), (0, 0), (0, 1)))
        rates = np.pad(points.rates, ((0, 0), (0, 0), (0, 1), (0, 0)))
        if self.share_power:  # A share of the rates takes at most that share of the power.
            spent = dot(shares, powers).mean(axis=1)
            rates /= np.maximum(spent / _BUDGET_SHARE, 1)[:, None, None, None]
        return Schedule(shares, rates, powers)

    def bound(self) -> Array:
        """The most that any reachable rates are worth at the users' prices, (draws,)."""
        users = self.snr.shape[3]
        power_price = self.prices[:, users:].sum(axis=1)  # Zero if the power is not shared.
        values = dot(self.points.rates, self.prices[:, None, None, :users])
        values -= power_price[:, None, None] * self.points.powers
        return np.asarray(values.max(axis=2).mean(axis=1) + power_price)


def _best_points(snr: Array, prices: Array) -> GroupPoints:
    users = snr.shape[3]
    if prices.shape[1] > users:
        levels = prices[:, :users] / (LN2 * prices[:, users:])
        received = np.maximum(snr * levels[:, None, None, :, None] - 1, 0)
        powers = received / (snr + TINY)
        nats = np.log1p(received).sum(axis=4)
    else:
        streams = Streams(snr.T)
        weights = (prices / prices.max(axis=1, keepdims=True)).T[:, None, None]
        nats = max_weighted_sum(streams, weights).T
        powers = streams.powers(nats.T).T
    return GroupPoints(nats / LN2, powers.sum(axis=(3, 4)), np.count_nonzero(powers, axis=4))
