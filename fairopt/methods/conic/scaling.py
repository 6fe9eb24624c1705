"""Rewrites an expression, without changing its value, so that every cone sees numbers near 1.

A solver's tolerances are absolute, and its own equilibration cannot rescale within a cone. So at
rates of 1e-8, `log(r)` becomes `log(r / 1e-8) + log(1e-8)`, and other atoms follow their own laws.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from fairopt.arguments import Array
from fairopt.forms import internals
from fairopt.forms.internals import (
    KINKED,
    Elementwise,
    Equality,
    GeoMean,
    Inequality,
    Pnorm,
    Power,
    assign,
)

_HOMOGENEOUS = (*KINKED, Pnorm)  # f(s·a) = s·f(a).
_FAR = 32.0  # Times the size of a constraint's other side.


def sensitivity(utility: Callable[[Array], float], rates: Array, noise: float = 0) -> float:
    """What the utility gains as all rates grow in proportion: ∇U·r, just above any kink.

    That slope is the cautious one, since a concave utility may fall far more steeply than it rises.
    Where it does not rise, as above a cap, this is the first loss beyond `noise` as they shrink.
    """
    gain = (utility(1.002 * rates) - utility(1.001 * rates)) / 0.001
    value = utility(rates)
    if 1e-10 * abs(value) < gain < np.inf:
        return gain
    losses = (abs(value - utility(shrink * rates)) for shrink in (0.5, 1e-2, 1e-6))
    return next((loss for loss in losses if noise < loss < np.inf), 0.0)


def with_power_cones(node: cp.Expression) -> cp.Expression:
    """cvxpy writes r^0.37 as a tower of second-order cones, on which solvers stall."""

    def change(part: cp.Expression) -> cp.Expression | None:
        if part.is_constant() or not internals.needs_tower(part):
            return None
        return cp.power(with_power_cones(part.args[0]), internals.exponent(part), approx=False)

    return internals.rewritten(node, change)


class Rescaler:
    """Replaces the variable `rates` by `units * scaled`."""

    def __init__(self, rates: cp.Variable, scaled: cp.Variable, units: Array) -> None:
        self.rates, self.units = rates, units
        self.replacement = cp.multiply(units, scaled)
        self.probes = units * np.random.default_rng(0).uniform(0.5, 1.5, (3, len(units)))

    def values(self, expression: cp.Expression, probes: Array) -> Array:
        """The value at each probe; NaN if the expression has variables of the user's own."""
        values = np.full((len(probes), *expression.shape), np.nan)
        if all(variable is self.rates for variable in expression.variables()):
            for i, probe in enumerate(probes):
                assign(self.rates, probe)
                with np.errstate(all="ignore"):
                    values[i] = expression.value
        return values

    def size(self, *expressions: cp.Expression) -> Array:
        """The typical magnitude of each entry, or 1 where there is none."""
        largest = (np.abs(self.values(each, self.probes)).max(axis=0) for each in expressions)
        return _or_one(np.fmax.reduce(np.broadcast_arrays(*largest)))

    def spread(self, utility: cp.Expression) -> float:
        """The utility's `sensitivity` at the units, or 1 if it has none."""
        return sensitivity(lambda r: self.values(utility, r[None]).item(), self.units) or 1.0

    def expression(self, node: cp.Expression) -> cp.Expression:
        if node is self.rates:
            return self.replacement
        if node.is_constant():
            return cp.Constant(node.value) if node.parameters() else node
        if not any(variable is self.rates for variable in node.variables()):
            return node
        args = [self.expression(arg) for arg in node.args]
        if type(node) is cp.log:
            size = self.size(node.args[0])
            return cp.log(args[0] / size) + np.log(size)
        if type(node) is cp.exp:
            level = np.nan_to_num(self.values(node.args[0], self.units[None])[0]).clip(-600, 600)
            return cp.multiply(np.exp(level), cp.exp(args[0] - level))
        if isinstance(node, Power | GeoMean):  # f(s·a) = f(s)·f(a).
            size = self.size(node.args[0])
            # An unserved user's rate would pin the cone to its tip, so its term is left out.
            idle = ~self.values(node.args[0], self.probes).any(axis=0) & node.args[0].is_affine()
            return cp.multiply(
                internals.apply(node, [size * ~idle]), node.copy([args[0] / size + idle])
            )
        if isinstance(node, _HOMOGENEOUS):
            size = self.size(node) if isinstance(node, Elementwise) else self.size(node).max()
            data = 1 if isinstance(node, cp.dotsort) else len(args)  # Its weights stay as they are.
            return cp.multiply(size, node.copy([arg / size for arg in args[:data]] + args[data:]))
        if isinstance(node, cp.quad_over_lin) and node.args[1].is_constant():
            size = self.size(node.args[0]).max()
            return size**2 * node.copy([args[0] / size, args[1]])
        return node.copy(args)

    def constraint(
        self, constraint: cp.Constraint, fixed: bool = False
    ) -> tuple[cp.Constraint, "Bound | None"]:
        """The constraint with rows of size 1. A constant side is a parameter, unless `fixed`."""
        if not isinstance(constraint, Equality | Inequality):
            return constraint.copy([self.expression(arg) for arg in constraint.args]), None
        size = self.size(*(side for side in constraint.args if not side.is_constant()))
        sides = [self.expression(side) / size for side in constraint.args]
        if fixed or (at := internals.constant_side(constraint)) is None:
            return type(constraint)(*sides), None
        bound = Bound(constraint.shape, at, size)
        sides[at], sides[1 - at] = bound.level, cp.multiply(bound.shrink, sides[1 - at])
        return type(constraint)(*sides), bound


class Bound:
    """The constant side of a constraint, which may change from draw to draw."""

    def __init__(self, shape: tuple[int, ...], side: int, size: Array) -> None:
        self.level, self.shrink = cp.Parameter(shape), cp.Parameter(shape, nonneg=True)
        self.side, self.size = side, size

    def update(self, constraint: cp.Constraint) -> None:
        # A far cap would spoil the solver's relative tolerances, so its whole row is shrunk.
        level = np.broadcast_to(constraint.args[self.side].value / self.size, self.level.shape)
        assign(self.level, np.asarray(level.clip(-_FAR, _FAR)))
        assign(self.shrink, np.asarray(_FAR / np.abs(level).clip(min=_FAR)))


def _or_one(size: Array) -> Array:
    return np.where((size > 0) & (size < np.inf), size, 1.0)
