"""A convex region of rates, as the interior-point method needs it.

The region holds the K rates r for which some further variables v satisfy

    g(r, v) ≥ 0,    0 ≤ v ≤ `own_upper_bound`,

where each of the m *rows* of g is smooth and concave. The v are the region's *own* variables,
such as shares of power or of time. If they are the entries of matrices, cones take the place of
v ≥ 0. Rates are in bit/s/Hz, and every first axis runs over draws.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.batch import Batch
from fairopt.numerics.cones import ConeProduct

_START_SURPLUS = 1.05  # The first power, over that which the first rates take.

Curvature = Callable[[Array], Array]
"""From multipliers y, (draws, m), to minus the Hessian of y·g in (r, v), (draws, K + V, K + V)."""


class ConvexSet(Batch, ABC):
    """One region for each draw, with V own variables. V may be 0."""

    own_upper_bound: float = 2
    """It only has to be finite, so it may lie beyond all that the rows allow."""

    cost: Array | None = None
    """If given, (draws, V), then cost·v is subtracted from the utility."""

    cones: ConeProduct | None = None
    """If given, v must lie in them, and its entries may be negative."""

    @abstractmethod
    def start(self) -> tuple[Array, Array]:
        """Rates, (draws, K), and own variables, (draws, V), inside the region."""

    @abstractmethod
    def constraint_values(self, rates: Array, own: Array) -> tuple[Array, Array, Curvature | None]:
        """g and its derivatives, at `rates`, (draws, K), and `own`, (draws, V).

        Returns g, (draws, m); its Jacobian in (r, v), (draws, m, K + V); and its curvature, which
        is None if g is affine.
        """

    def trusted_step(self, change: Array) -> Array | float:
        """The share of a `change` in the rates, (draws, K), over which g is nearly quadratic."""
        return 1.0

    # The rows may be only part of the region: the part that is best at their own multipliers.

    def first_multipliers(self) -> Array | None:
        """If the rows follow their multipliers, those of the first rows at the start, up to scale.

        The first K rows are then the users'.
        """
        return None

    def at_multipliers(self, multipliers: Array) -> "ConvexSet":
        """The set whose rows are the best ones at these multipliers, (draws, m)."""
        return self

    def multiplier_slopes(self, own: Array) -> Array | None:
        """∂g/∂y, (draws, m, m), if the rows follow their multipliers y. It is semidefinite."""
        return None


class BudgetedSet(ConvexSet):
    """Its last row is the budget: the share of it that is `available`, less the share spent."""

    @abstractmethod
    def constraint_values(
        self, rates: Array, own: Array, available: Array | float = 1.0
    ) -> tuple[Array, Array, Curvature]: ...


@dataclass
class WithPower(ConvexSet):
    """The set of (r, p) in which the power p is enough for the rates r. Its "rates" are (r, p)."""

    inner: BudgetedSet
    budgets: Array  # (draws,), in the unit of p.
    cost: Array | None = None

    def __post_init__(self) -> None:
        self.own_upper_bound = self.inner.own_upper_bound
        self.cones = self.inner.cones

    def start(self) -> tuple[Array, Array]:
        rates, own = self.inner.start()
        nothing_available, _, _ = self.inner.constraint_values(rates, own, available=0.0)
        spent = -nothing_available[:, -1] * self.budgets
        return np.column_stack([rates, _START_SURPLUS * spent]), own

    def constraint_values(self, rates: Array, own: Array) -> tuple[Array, Array, Curvature]:
        users = rates.shape[1] - 1
        available = rates[:, users] / self.budgets
        values, jacobian, curvature = self.inner.constraint_values(rates[:, :users], own, available)
        jacobian = np.insert(jacobian, users, 0, axis=2)
        jacobian[:, -1, users] = 1 / self.budgets

        def with_power(multipliers: Array) -> Array:
            return np.insert(np.insert(curvature(multipliers), users, 0, axis=1), users, 0, axis=2)

        return values, jacobian, with_power

    def trusted_step(self, change: Array) -> Array | float:
        return self.inner.trusted_step(change[:, :-1])
