"""Branch and bound: split the cells of the highest bounds, and drop those that cannot win.

A concave utility lies below a *plane*, U(r) ≤ constant + prices · r. If the prices are not
negative, the plane at a cell's `Envelope` is an affine function of the cell's coordinates, and its
largest value bounds the cell. A tangent serves as the plane. Where floors, kinks or several limits
make that too loose, the interior-point method finds the best plane for each cell.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics import trace
from fairopt.numerics.batch import Batch, dot
from fairopt.numerics.branch_and_bound.cells import Envelope, Space
from fairopt.numerics.concave import ConcaveProgram, Support
from fairopt.numerics.constants import TINY
from fairopt.numerics.convex_set import ConvexSet
from fairopt.numerics.interior_point import maximise
from fairopt.numerics.tolerances import FLOORS_REACHED

MAX_ENTRIES = 2**24  # Of all the open cells.
_ENTRIES_IN_A_ROUND = 2**18  # Cells × users².
_CELLS_FOR_BEST_PLANES = 256
_VALUE_ROUNDING = 1e-15
_LEAST_RATE = 1e-3  # Of the ceiling. The tangent of a log is no use at zero.

# For the best planes.
_TOLERANCE = 1e-10
_SLACK_PENALTY = 1e3  # Times the utility's scale.
_FIRST_SLACK = 1e-3


@dataclass
class Bounds(Batch):
    """In each cell, U ≤ `utility` - Σ |slopes| · (the distance of z from its best end)."""

    utility: Array
    slopes: Array
    prices: Array
    promising: Array  # The coordinates of a point that is worth trying.


class Search:
    """For a `program` of one draw with only floors as constraints.

    `utility` gives its value at rates, and `rates` are the best that are known. A cell is dropped
    if it cannot beat them by `gap` times the utility's `scale`.
    """

    def __init__(
        self,
        space: Space,
        program: ConcaveProgram,
        utility: Callable[[Array], Array],
        rates: Array,
        scale: float,
        gap: float,
    ) -> None:
        self._space, self._program, self.utility = space, program, utility
        self._floors, self._caps = program.lower[:, : len(rates)], program.upper[:, : len(rates)]
        self.rates = rates
        self.powers: Array | None = None  # Until better rates are found.
        self._best = self._dropped = float(utility(rates[None])[0])
        self._scale = scale
        self._rounding = _VALUE_ROUNDING * abs(self._best)  # A constant in U can hide gains.
        self._margin = max(gap * scale, self._rounding)

        is_smooth = program.lower.shape[1] == len(rates) and not program.row_count
        has_few_limits = space.envelope(space.whole).room.shape[1] <= 1
        self._tangents_suffice = is_smooth and has_few_limits and not self._floors.any()
        self.bounding_rules = [self._by_tangents] if is_smooth else []
        self.bounding_rules += [] if self._tangents_suffice else [self._by_best_planes]
        self._cells, self._prices, self._bounds = self._open(space.whole, np.full(1, np.inf))

    @property
    def gap(self) -> float:
        """What is proved so far, relative to the scale."""
        bound = self._bounds.max(initial=max(self._dropped, self._best))
        return float(bound - self._best + self._rounding) / self._scale

    @property
    def can_go_on(self) -> bool:
        return 0 < self._cells.size <= MAX_ENTRIES

    def split_best_cells(self) -> None:
        count = 1 + _ENTRIES_IN_A_ROUND // len(self.rates) ** 2
        count = count if self._tangents_suffice else min(count, _CELLS_FOR_BEST_PLANES)
        is_chosen = np.ones(len(self._bounds), dtype=bool)
        if len(self._bounds) > count:
            is_chosen[np.argpartition(-self._bounds, count)[count:]] = False
        halves = self._space.halves(self._cells[is_chosen], self._prices[is_chosen])
        trace.count("cells", len(halves))
        new = self._open(halves, np.tile(self._bounds[is_chosen], 2))

        self._bounds[is_chosen] = -np.inf
        waits = self._may_win(self._bounds)
        old = self._cells[waits], self._prices[waits], self._bounds[waits]
        self._cells, self._prices, self._bounds = map(np.concatenate, zip(old, new, strict=True))

    def _may_win(self, bounds: Array) -> Array:
        """The others are dropped, and their largest bound is kept for the gap."""
        may_win = bounds > self._best + self._margin
        self._dropped = bounds[~may_win].max(initial=self._dropped)
        return may_win

    def _open(self, cells: Array, known_bounds: Array) -> tuple[Array, Array, Array]:
        """Those that may still win, narrowed, with their prices and bounds."""
        envelope = self._space.envelope(cells)
        # A cell that need not be searched has negative ceilings, which meet no floors.
        meets_floors = (envelope.ceilings >= self._floors).all(axis=1)
        at_ceilings = self.utility(np.minimum(envelope.ceilings, self._caps))
        bounds = np.where(meets_floors, np.fmin(known_bounds, at_ceilings), -np.inf)
        prices = np.ones(envelope.offset.shape)

        low, high = np.zeros(envelope.centre.shape), np.ones(envelope.centre.shape)
        live = np.flatnonzero(self._may_win(bounds))
        for bounds_of in self.bounding_rules:
            if not len(live):
                break
            found = bounds_of(envelope[live])
            for z in found.promising, envelope.centre[live]:
                self._try(self._space.powers(cells[live], z))
            bounds[live] = np.fmin(bounds[live], found.utility)  # A breakdown proves nothing.
            prices[live] = np.nan_to_num(found.prices, nan=1, posinf=1)
            reach = (found.utility - self._best)[:, None] / np.abs(found.slopes)
            low[live] = np.fmax(low[live], np.where(found.slopes > 0, 1 - reach, 0))
            high[live] = np.fmin(high[live], np.where(found.slopes < 0, reach, 1))
            live = live[self._may_win(bounds[live]) & (low[live] <= high[live]).all(axis=1)]
        return self._space.narrowed(cells[live], low[live], high[live]), prices[live], bounds[live]

    def _try(self, powers: Array) -> None:
        rates = np.minimum(self._space.rates(powers), self._caps)
        values = self.utility(rates)
        meets_floors = (rates >= self._floors * (1 - FLOORS_REACHED)).all(axis=1)
        values = np.where(meets_floors & np.isfinite(values), values, -np.inf)
        best = values.argmax()
        if values[best] > self._best:
            self._best, self.rates, self.powers = float(values[best]), rates[best], powers[best]

    def _by_tangents(self, envelope: Envelope) -> Bounds:
        least = np.maximum(_LEAST_RATE * envelope.ceilings, self._floors)
        rates = np.clip(envelope.at(envelope.centre), least, envelope.ceilings)
        value, gradient, _ = self._program.utility.derivatives(rates)
        prices = np.where(self._caps > 0, gradient, 0)
        slopes = (prices[:, None] @ envelope.slopes)[:, 0]
        constant = value - dot(prices, rates)
        return _below_plane(envelope, constant, prices, _knapsack_prices(envelope, slopes))

    def _by_best_planes(self, envelope: Envelope) -> Bounds:
        cost = np.zeros((len(envelope.room), envelope.centre.shape[1] + 1))
        cost[:, -1] = _SLACK_PENALTY * self._scale
        region = _UnderEnvelope(envelope, self._caps + self.rates.max(), cost)
        found = maximise(self._program, region, _TOLERANCE, needs_small_step=False)
        users = len(self.rates)
        prices, limit_prices = np.hsplit(np.maximum(found.region_multipliers, 0), [users])
        support = Support(prices, np.zeros(len(prices)))
        excess, _ = self._program.excess(found.x, support, found.program_multipliers)
        constant = self._program.utility.value(found.x) + excess - dot(prices, found.x[:, :users])
        bounds = _below_plane(envelope, constant, prices, limit_prices)
        bounds.promising = found.own[:, :-1]
        return bounds


def _below_plane(envelope: Envelope, constant: Array, prices: Array, limit_prices: Array) -> Bounds:
    """By Lagrange's duality, any prices on the limits that are not negative give a bound."""
    slopes = (prices[:, None] @ envelope.slopes - limit_prices[:, None] @ envelope.loads)[:, 0]
    at_zero = constant + dot(prices, envelope.offset) + dot(limit_prices, envelope.room)
    return Bounds(at_zero + np.maximum(slopes, 0).sum(axis=1), slopes, prices, 1.0 * (slopes >= 0))


def _knapsack_prices(envelope: Envelope, slopes: Array) -> Array:
    """The best price for the first limit alone: the worth of the coordinate that would fill it."""
    limit_prices = np.zeros(envelope.room.shape)
    if limit_prices.size:
        loads = envelope.loads[:, 0]
        worth = np.maximum(slopes, 0) / (loads + TINY)
        order = np.argsort(-worth, axis=1)
        is_full = np.take_along_axis(loads, order, axis=1).cumsum(axis=1) > envelope.room[:, :1]
        limit_prices[:, 0] = (np.take_along_axis(worth, order, axis=1) * is_full).max(axis=1)
    return limit_prices


@dataclass
class _UnderEnvelope(ConvexSet):
    """Its own variables are z, and a slack by which every cell can meet the floors."""

    envelope: Envelope
    slack_sizes: Array  # (1, K).
    cost: Array | None = None
    own_upper_bound: float = 1

    def start(self) -> tuple[Array, Array]:
        z = self.envelope.centre
        return self.envelope.ceilings / 2, np.column_stack([z, np.full(len(z), _FIRST_SLACK)])

    def constraint_values(self, rates: Array, own: Array) -> tuple[Array, Array, None]:
        envelope, (cells, users) = self.envelope, rates.shape
        jacobian = np.zeros((cells, users + envelope.room.shape[1], users + own.shape[1]))
        jacobian[:, :users, :users] = -np.eye(users)
        jacobian[:, :users, users:-1] = envelope.slopes
        jacobian[:, :users, -1] = self.slack_sizes
        jacobian[:, users:, users:-1] = -envelope.loads
        at_zero = np.hstack([envelope.offset, envelope.room])
        return at_zero + dot(jacobian, np.hstack([rates, own])[:, None]), jacobian, None
