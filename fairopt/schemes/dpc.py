"""Dirty paper coding: the capacity region, through the dual uplink."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.channel import Channel
from fairopt.display import progress_bar
from fairopt.errors import InfeasibleError, InputError
from fairopt.numerics import capacity
from fairopt.numerics.duality import downlink_precoders
from fairopt.numerics.subspaces import adjoint, row_space
from fairopt.schemes.antennas import AntennaScheme
from fairopt.schemes.base import LN2, checked_rates, snr_column
from fairopt.schemes.dpc_models import ExactUplink, QuadraticUplink
from fairopt.schemes.model import Model
from fairopt.schemes.slot import BUDGET_MARGIN, Slot, columns
from fairopt.schemes.solution import OPTIMAL_GAP, Point, Solution

MAX_STREAMS = 128
MAX_UNKNOWNS = 2048
MAX_LISTED_USERS = 8  # The whole SDP has 2^K - 1 log_det constraints.
_MAX_LOG_DET = 8  # Larger ones cost a conic solver minutes.


class DPC(AntennaScheme):
    """The capacity region, with time sharing between encoding orders.

    It is the union, over uplink covariances Q ⪰ 0 with Σ tr Q ≤ power, of the rates with
    Σ_{k in S} r_k ≤ log2 det(I + Σ_{k in S} H_k† Q_k H_k / noise_k) for every set S of users.
    """

    _cone = "semidefinite"
    _has_native = True
    _unserved_cause = "its channel is zero"

    def __init__(self, channel: Channel | ArrayLike, power: float, noise: ArrayLike = 1) -> None:
        super().__init__(channel, power, noise)
        rx = min(self._blocks.shape[-2:])
        arguments.count(self.users * rx, "users × receive antennas, for DPC,", 1, MAX_STREAMS)
        arguments.count(self.users * rx**2, "users × receive antennas², for DPC,", 1, MAX_UNKNOWNS)
        self._set_served(self._strength > 0, self._holds_nan)

    def region(self, rates: cp.Expression) -> list[cp.Constraint]:
        self._require_one_draw("region")
        reach, constraints = self._whole_model(np.ones(self.served.sum())).build(None)
        return [rates <= np.eye(self.users)[:, self.served] @ reach, *constraints]

    def max_weighted_sum(self, prices: Array) -> Array:
        self._require_one_draw("max_weighted_sum")
        return self._support(checked_rates(prices, "prices", self.users), np.zeros(self.users))[1]

    def transmit(self, rates: Array) -> list[Slot]:
        self._require_one_draw("transmit")
        rates = checked_rates(rates, "rates", self.users)
        headroom, best = self._headroom(rates if rates.any() else 1.0 * self.served)
        if rates[~self.served].any() or (rates.any() and headroom < 1 - 1e-9):
            raise InfeasibleError("these rates are out of the scheme's reach")
        return self._slots(Point(np.minimum(rates, self._spread(best.rates)), best.plan))

    def _uplink(self) -> tuple[Array, Array]:
        """One draw's served users in the fewest dimensions, (K, R, D), and that basis, (N, D)."""
        values, rows = row_space(self._directions()[0, self.served], self._tolerance)
        rank = np.count_nonzero(values.any(axis=0))
        amplitude = values * self._strength[self.served, None] * np.sqrt(self.power)
        blocks = (amplitude[..., None] * rows)[:, :rank]
        basis = np.linalg.qr(adjoint(rows[:, :rank].reshape(-1, rows.shape[-1])))[0]
        return blocks @ basis, basis

    def _spread(self, nats: Array) -> Array:
        """The served users' rates in nats, as all users' rates in bits."""
        rates = np.zeros((*nats.shape[:-1], self.users))
        rates[..., self.served] = nats / LN2
        return rates

    def _columns(self) -> dict[str, Any]:
        return snr_column(self._strength**2 * self.power) | super()._columns()

    # Native methods.

    def _optimum(
        self, alpha: float, weights: Array, floors: Array, near: Any = None
    ) -> capacity.Optimum:
        weights, lowest = weights[self.served], floors[self.served] * LN2
        with np.errstate(all="ignore"):  # A breakdown shows in the gap.
            best = capacity.alpha_fair(
                self._uplink()[0], alpha, weights / weights.max(), lowest, near
            )
        if not best.gap <= OPTIMAL_GAP and floors.any():
            # Floors on the boundary leave one point, and no interior to search.
            headroom, edge = self._headroom(floors)
            if abs(headroom - 1) + edge.gap <= OPTIMAL_GAP:
                return replace(edge, gap=abs(headroom - 1) + edge.gap)
        return best

    def _headroom(self, rates: Array) -> tuple[float, capacity.Optimum]:
        """The largest reachable multiple of some rates."""
        best = self._optimum(np.inf, rates, np.zeros(self.users))
        return float(self._spread(best.rates).sum() / rates[self.served].sum()), best

    def _alpha_fair(
        self, alpha: float, weights: Array, floors: Array, near: Solution | None = None
    ) -> Solution:
        rates, gap = np.empty((self.draws, self.users)), np.empty(self.draws)
        plans = np.empty(self.draws, dtype=object)
        with progress_bar(self.draws, "DPC") as advance:
            for i in range(self.draws):
                draw = self._pick(i)
                best = draw._optimum(alpha, weights, floors[i], near and near.plans[i])
                rates[i], gap[i], plans[i] = draw._spread(best.rates), abs(best.gap), best.plan
                advance(1)
        return replace(Solution.native(rates, gap), plans=plans)

    def _reaches(self, floors: Array) -> Array:
        def reaches(i: int) -> bool:
            if not floors[i, self.served[i]].any():
                return True
            headroom, best = self._pick(i)._headroom(floors[i])
            return bool(headroom * np.exp(best.gap) >= 1 - 1e-9)

        return np.array([reaches(i) for i in range(len(floors))])

    def _power_for(self, floors: Array) -> float:
        def surplus(decades: float) -> float:
            return self.with_power(self.power * 10**decades)._headroom(floors)[0] - 1

        enough = next((decades for decades in (1, 2, 4, 8, 16) if surplus(decades) > 0), None)
        if enough is None:
            return np.inf
        return float(self.power * 10 ** brentq(surplus, 0, enough, xtol=1e-7))

    def _support(self, prices: Array, floors: Array) -> tuple[float, Array]:
        if not prices[self.served].any():
            return 0.0, floors
        best = self._optimum(0, prices, floors)
        rates = self._spread(best.rates)
        return float(prices @ rates * np.exp(abs(best.gap))), rates

    # The conic path.

    def _lone_rates(self) -> Array:
        gains = np.square(np.abs(self._uplink()[0])).sum(axis=-1)
        return self._spread(np.log1p(gains).sum(axis=-1))

    def _start(self) -> Point:
        best = self._optimum(1, np.ones(self.users), np.zeros(self.users))
        return Point(self._spread(best.rates), best.plan)

    def _starts_exact(self, named_solver: bool) -> bool:
        return named_solver and self._uplink()[0].shape[-1] <= _MAX_LOG_DET

    def _model(self, units: Array, around: Point, exact: bool) -> Model:
        blocks, plan = self._uplink()[0], around.plan
        if exact:
            return ExactUplink(blocks, self.served, units, plan.sets)
        return QuadraticUplink(blocks, self.served, units, plan.sets, plan.covariances)

    def _whole_model(self, units: Array) -> Model:
        users = len(units)
        if users > MAX_LISTED_USERS:
            raise InputError(
                f"the whole SDP of DPC has 2^K - 1 constraints, and is built for up to "
                f"{MAX_LISTED_USERS} users, not {users}; solve() generates only those that bind"
            )
        sets = (np.arange(1, 2**users)[:, None] >> np.arange(users)) % 2 == 1
        return ExactUplink(self._uplink()[0], self.served, units, sets)

    def _even_out(self, point: Point, weights: Array, floors: Array) -> Point:
        weights, lowest, plan = weights[self.served], floors[self.served] * LN2, point.plan
        nats, plan = capacity.even_out(
            self._uplink()[0], plan.covariances, weights, lowest, plan.sets
        )
        return Point(self._spread(nats), plan)

    # Back to the downlink.

    def _slots(self, point: Point) -> list[Slot]:
        (blocks, basis), blend = self._uplink(), point.plan.blend
        used = point.rates[self.served] * LN2 / np.maximum(blend.point, 1e-300)
        nats = blend.corners * used
        beams = basis @ downlink_precoders(blocks, point.plan.covariances, blend.orders, nats)
        spent = np.square(np.abs(beams)).sum(axis=(1, 2, 3), keepdims=True)
        precoders = np.zeros((len(beams), self.users, *beams.shape[2:]), dtype=complex)
        precoders[:, self.served] = beams * np.sqrt(
            self.power / np.maximum(spent / BUDGET_MARGIN, 1)
        )
        streams = np.zeros(self.users, dtype=int)
        streams[self.served] = blocks.any(axis=-1).sum(axis=-1)
        served, idle = np.flatnonzero(self.served), np.flatnonzero(~self.served)
        return [
            Slot(
                float(share),
                rates,
                *columns(_principal(own), streams),
                np.append(served[order], idle),
            )
            for share, rates, own, order in zip(
                blend.shares, self._spread(nats), precoders, blend.orders, strict=True
            )
        ]


def _principal(precoders: Array) -> Array:
    """Precoders of the same covariances, with orthogonal columns, strongest first."""
    if precoders.shape[-1] == 1:
        return precoders
    beams, amplitudes, _ = np.linalg.svd(precoders, full_matrices=False)
    principal: Array = beams * amplitudes[:, None]
    return principal
