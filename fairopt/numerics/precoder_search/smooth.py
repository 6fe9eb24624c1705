"""The subproblem of `search` for a smooth utility of private links, with no constraints.

Its one output is the utility itself, whose multiplier is 1. The limits' multipliers y then solve a
linear complementarity problem: y ≥ 0, what the step leaves of each limit ≥ 0, and one is zero.
"""

from dataclasses import dataclass

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.batch import dot
from fairopt.numerics.concave import Utility
from fairopt.numerics.constants import TINY
from fairopt.numerics.linear_algebra import diagonal, solve
from fairopt.numerics.precoder_search.model import LinkModel, Reception
from fairopt.numerics.precoder_search.search import Prices, Progress, Step, Subproblem

_ACTIVE_SET_ROUNDS = 12
_RIDGE = 1e-10  # Limits may be dependent.


@dataclass
class SmoothSubproblem(Subproblem):
    utility: Utility
    budgets: Array | None = None  # If the utility has the power, which is in their unit.

    def arguments(self, point: Reception) -> Array:
        """The utility's: the rates, and any power."""
        if self.budgets is None:
            return point.rates
        return np.column_stack([point.rates, point.power * self.budgets])

    def outputs(self, point: Reception) -> Array:
        return self.utility.value(self.arguments(point))[:, None]

    def sizes(self, point: Reception) -> Array:
        return np.full((len(point.power), 1), np.inf)

    def prices(self, point: Reception) -> Prices:
        x = self.arguments(point)
        _, gradient, _ = self.utility.derivatives(x)
        gradient = np.where(x > 0, gradient, 0)  # A message with no power never gets any.
        scale = dot(np.abs(gradient), x)
        if self.budgets is None:
            return Prices(gradient, np.zeros(len(x)), scale)
        return Prices(gradient[:, :-1], -gradient[:, -1] * self.budgets, scale)

    def gradients(self, model: LinkModel, point: Reception, prices: Prices) -> Array:
        gradient = model.gradient(point, prices.links)
        if self.budgets is not None:
            gradient -= 2 * prices.power[:, None, None, None] * point.precoders
        return gradient[:, None]

    def solve(
        self, point: Reception, values: Array, gram: Array, prices: Prices, last: Progress
    ) -> Step:
        spare = values[:, 1:] + gram[:, 1:, 0]
        binds = spare < 0 if last.multipliers is None else last.multipliers[:, 1:] > 0
        limit_prices = _complementary(gram[:, 1:, 1:], spare, binds)
        multipliers = np.column_stack([np.ones(len(values)), limit_prices])
        score = dot(multipliers, values + dot(gram, multipliers[:, None]) / 2)
        needs = np.zeros(values.shape)
        needs[:, 0] = values[:, 0]
        return Step(multipliers, needs, score, prices.scale)


def _complementary(matrix: Array, offset: Array, is_active: Array) -> Array:
    """The y ≥ 0 that is complementary to offset + matrix y ≥ 0, by the primal-dual active set."""
    ridge = _RIDGE * diagonal(matrix) + TINY
    y = np.zeros(offset.shape)
    live = np.arange(len(offset))
    for _ in range(_ACTIVE_SET_ROUNDS):
        system = matrix * (is_active[:, None] & is_active[..., None])
        diagonal(system)[:] += np.where(is_active, ridge, 1)
        found = solve(system, -(offset * is_active)[..., None])[..., 0]
        y[live] = found
        should_be_active = np.where(is_active, found > 0, offset + dot(matrix, found[:, None]) < 0)
        goes_on = (should_be_active != is_active).any(axis=1)
        if not goes_on.any():
            break
        live, is_active = live[goes_on], should_be_active[goes_on]
        matrix, offset, ridge = matrix[goes_on], offset[goes_on], ridge[goes_on]
    return np.maximum(y, 0)
