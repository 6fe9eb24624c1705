"""The subproblem of `search` for any `ConcaveProgram`, solved by the interior-point method.

    maximise U(x) - penalty · slack    subject to    demands (r, c) ≤ v + Γ y + slack · sizes

v are the rows' values, Γ = J H Jᵀ, and y the multipliers of these very constraints. The slack makes
the problem feasible wherever the search is. Rates are in bit/s/Hz.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.batch import dot
from fairopt.numerics.concave import ConcaveProgram, utility_scale
from fairopt.numerics.constants import TINY
from fairopt.numerics.convex_set import ConvexSet
from fairopt.numerics.interior_point import Iterate, maximise
from fairopt.numerics.precoder_search.links import Links
from fairopt.numerics.precoder_search.model import LinkModel, Reception
from fairopt.numerics.precoder_search.search import Prices, Progress, Step, Subproblem

SLACK_PENALTY = 1e4  # Times the size of the utility, so that slack is a last resort.

_LEAST_SIZE = 0.01  # Of the largest link's rate.
_LEAST_PRICE = 0.01  # Of an equal share of the utility's scale.
_TOLERANCE_OVER_GAIN = 0.03  # A subproblem is solved only as well as the last step's gain asks.
_TOLERANCES = (1e-11, 1e-2)

# Where the interior-point method starts.
_START_RATES = 0.8
_START_POWER = 1.1
_START_PARTS = 0.1
_START_SLACK = 1e-5


class Demand(NamedTuple):
    """The best use of links whose rates are fixed."""

    x: Array  # The K rates, then any power, and then any extra variables.
    parts: Array  # Of a common message.


@dataclass(kw_only=True)
class LinkSubproblem(Subproblem):
    """Its outputs are the links' rates, and minus the power if the utility has it."""

    links: Links
    scale: Array  # Of the utility.
    budgets: Array | None = None  # If the utility has the power, which is in their unit.
    last_prices: Array | None = None

    def outputs(self, point: Reception) -> Array:
        if self.budgets is None:
            return point.rates
        return np.column_stack([point.rates, -point.power])

    def sizes(self, point: Reception) -> Array:
        sizes = point.rates + _LEAST_SIZE * point.rates.max(axis=1, keepdims=True) + TINY
        return sizes if self.budgets is None else np.column_stack([sizes, point.power])

    def prices(self, point: Reception) -> Prices:
        runs, links = point.rates.shape
        even = (self.scale / point.rates.sum(axis=1))[:, None]
        if self.last_prices is None:
            return Prices(np.broadcast_to(even, (runs, links)), np.zeros(runs), self.scale)
        of_links, of_power = np.hsplit(self.last_prices, [links])
        return Prices(np.maximum(of_links, _LEAST_PRICE * even), of_power.sum(axis=1), self.scale)

    def gradients(self, model: LinkModel, point: Reception, prices: Prices) -> Array:
        gradients = model.link_gradients(point)
        if self.budgets is None:
            return gradients
        return np.concatenate([gradients, -2 * point.precoders[:, None]], axis=1)

    @abstractmethod
    def best_use(self, point: Reception) -> Demand:
        """With no further step. It may pass the links' rates by the slack."""


@dataclass
class _LinearisedRows(ConvexSet):
    """Its own variables are the parts, each over the largest link's rate, and then the slack."""

    values: Array
    gram: Array
    jacobian: Array
    first_rates: Array
    multipliers: Array
    cost: Array | None = None
    own_upper_bound: float = 1e3

    def start(self) -> tuple[Array, Array]:
        runs, _, variables = self.jacobian.shape
        own = np.full((runs, variables - self.first_rates.shape[1]), _START_PARTS)
        own[:, -1] = _START_SLACK
        return self.first_rates, own

    def at_multipliers(self, multipliers: Array) -> "_LinearisedRows":
        return replace(self, multipliers=multipliers)

    def multiplier_slopes(self, own: Array) -> Array:
        return self.gram

    def needs(self, rates: Array, own: Array) -> Array:
        return -dot(self.jacobian, np.hstack([rates, own])[:, None])

    def constraint_values(self, rates: Array, own: Array) -> tuple[Array, Array, None]:
        supply = self.values + dot(self.gram, self.multipliers[:, None])
        return supply - self.needs(rates, own), self.jacobian, None


@dataclass(kw_only=True)
class ProgramSubproblem(LinkSubproblem):
    program: ConcaveProgram
    penalty: Array
    near: Iterate | None = None

    def solve(
        self, point: Reception, values: Array, gram: Array, prices: Prices, last: Progress
    ) -> Step:
        rows = self._rows(point, values, gram)
        tolerance = np.clip(_TOLERANCE_OVER_GAIN * np.nan_to_num(last.gain), *_TOLERANCES)
        found = maximise(self.program, rows, tolerance, near=self.near, needs_small_step=False)
        y = found.region_multipliers
        outputs = self.outputs(point)
        self.near = found
        self.last_prices = y[:, : outputs.shape[1]]

        value, gradient, negative_hessian = self.program.utility.derivatives(found.x)
        scale = utility_scale(found.x, gradient, negative_hessian)
        scale = np.maximum(scale, dot(self.last_prices, np.abs(outputs)))
        self.scale = np.maximum(scale, self.program.least_scale)
        score = value - self.penalty * found.own[:, -1] - dot(y, dot(gram, y[:, None])) / 2
        needs = rows.needs(found.x[:, : rows.first_rates.shape[1]], found.own)
        return Step(y, needs, score, self.scale, found.error)

    def best_use(self, point: Reception) -> Demand:
        values = self.outputs(point)
        rows = self._rows(point, values, np.zeros((*values.shape, values.shape[1])))
        found = maximise(self.program, rows, _TOLERANCES[0], needs_small_step=False)
        return Demand(found.x, found.own[:, :-1] * point.rates.max(axis=1, keepdims=True))

    def _rows(self, point: Reception, values: Array, gram: Array) -> _LinearisedRows:
        runs, links = point.rates.shape
        users = self.links.users
        of_rates, of_parts = np.dsplit(self.links.demands, [users])
        width = users + (self.budgets is not None)
        sizes = self.sizes(point)

        jacobian = np.zeros((runs, values.shape[1], width + self.links.parts + 1))
        jacobian[:, :links, :users] = -of_rates
        jacobian[:, :links, width:-1] = -of_parts * point.rates.max(axis=1)[:, None, None]
        jacobian[:, : sizes.shape[1], -1] = sizes
        own_links = np.where(of_rates > 0, sizes[:, :links, None], np.inf).min(axis=1)
        first_rates = _START_RATES * np.where(np.isfinite(own_links), own_links, 0)
        if self.budgets is not None:
            jacobian[:, links, users] = 1 / self.budgets
            first_power = _START_POWER * point.power * self.budgets
            first_rates = np.column_stack([first_rates, first_power])

        # A link of which nothing can be asked would read 0 ≤ 0, and have no interior.
        may_be_asked = dot(of_rates, self.program.upper[:, None, :users]) + of_parts.any(axis=2)
        values = values.copy()
        values[:, :links] += (may_be_asked == 0) * sizes[:, :links]
        cost = np.zeros((runs, self.links.parts + 1))
        cost[:, -1] = self.penalty
        return _LinearisedRows(values, gram, jacobian, first_rates, np.zeros(values.shape), cost)
