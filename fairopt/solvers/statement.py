"""An objective's own cvxpy expressions: built, vetted, and evaluated at given rates."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality
from scipy import sparse

from fairopt.arguments import Array
from fairopt.display import listing
from fairopt.errors import FairoptError, InputError
from fairopt.schemes.base import Scheme
from fairopt.solvers.catalogue import run
from fairopt.solvers.scaling import KINKED
from fairopt.solvers.task import Goal


class UnservedError(InputError):
    """The utility is infinite on this draw, though the class may be sound."""


class Statement:
    """A goal for one set of served users. Only their rates are variables; the rest are zero."""

    def __init__(self, goal: Goal, served: Array) -> None:
        self.goal, self.served = goal, served
        self.variable = cp.Variable(served.sum(), nonneg=True, name="rates")
        self.rates = (
            self.variable if served.all() else np.eye(len(served))[:, served] @ self.variable
        )
        self.utility = self._declared("utility", lambda: goal.utility(self.rates, served))
        self._vet_utility()

    def _declared(self, method: str, call: Callable[[], Any]) -> Any:
        try:
            return call()
        except FairoptError:
            raise
        except Exception as error:
            cause = " ".join(str(error).split())[:200]
            raise InputError(
                f"{self.goal.name}.{method} raised {type(error).__name__}: {cause} (its rates are "
                "a cvxpy expression, so use cvxpy's functions on them, not NumPy's or Python's)"
            ) from error

    def _vet_utility(self) -> None:
        utility, name = self.utility, f"{self.goal.name}.utility"
        if not isinstance(utility, cp.Expression):
            raise InputError(
                f"{name} must return a cvxpy expression, not {type(utility).__name__}; "
                "use cvxpy's functions, not NumPy's"
            )
        if not utility.is_scalar() or utility.is_complex():
            raise InputError(
                f"{name} must be a real scalar, and has shape {utility.shape}: is cp.sum missing?"
            )
        if not utility.variables():
            raise InputError(f"{name} does not depend on the rates")
        if any(parameter.value is None for parameter in utility.parameters()):
            raise InputError(f"{name} has a cvxpy Parameter with no value")
        if not utility.is_concave():
            raise InputError(
                f"{name} is not concave by cvxpy's rules (DCP): it is {utility.curvature.lower()}"
            )
        self.self_contained = self._of_rates_alone(utility)
        self.domain = [each for each in utility.domain if not _always_holds(each)]
        if self.self_contained and not self.served.all():
            sizes = np.logspace(-3, 3, 7)
            if not any(np.isfinite(self.value(size * self.served)) for size in sizes):
                raise UnservedError(
                    f"{name} is infinite, because user {listing(np.flatnonzero(~self.served))} "
                    "cannot be served and has rate 0; set skips_unserved = True on the class to "
                    "allocate among the others"
                )

    def _of_rates_alone(self, node: cp.Expression | cp.Constraint) -> bool:
        return all(variable is self.variable for variable in node.variables())

    def constraints(self, scheme: Scheme, draw: int) -> list[cp.Constraint]:
        found = self._declared(
            "constraints", lambda: self.goal.constraints(self.rates, scheme, draw)
        )
        name = f"{self.goal.name}.constraints"
        if not isinstance(found, list | tuple) or not all(
            isinstance(c, cp.Constraint) for c in found
        ):
            raise InputError(f"{name} must return a list of cvxpy constraints, not {found!r:.80}")
        for constraint in found:
            if not constraint.is_dcp():
                raise InputError(
                    f"{name} has one that is not convex by cvxpy's rules: {constraint}"
                )
        return list(found)

    def evaluate(self, expression: cp.Expression, rates: Array) -> Any:
        self.variable.save_value(rates[self.served])
        with np.errstate(all="ignore"):
            return expression.value

    def value(self, rates: Array) -> float:
        """The utility of K rates. It is -∞ outside its domain."""
        value = np.asarray(self.evaluate(self.utility, rates), dtype=float).item()
        outside = np.isnan(value) or not all(each.value(tolerance=0) for each in self.domain)
        return -np.inf if outside else float(value)

    def best_value(self, rates: Array, scheme: Scheme) -> float:
        """The utility of K rates, with any variables of the user's own set to their best."""
        if self.self_contained:
            return self.value(rates)
        linked = [each for each in self.constraints(scheme, 0) if not self._of_rates_alone(each)]
        problem = cp.Problem(
            cp.Maximize(self.utility), [self.variable == rates[self.served], *linked]
        )
        return float(problem.value) if run(problem, "CLARABEL", {}) == cp.OPTIMAL else -np.inf

    def gradient(self, rates: Array) -> Array | None:
        """The utility's gradient in the K rates, where it has one."""
        self.variable.save_value(rates[self.served])
        try:
            with np.errstate(all="ignore"):
                slopes = self.utility.grad[self.variable]
        except (NotImplementedError, TypeError, ValueError):  # Some atoms have none.
            return None
        if slopes is None:
            return None
        gradient = np.zeros(len(rates))
        gradient[self.served] = np.ravel(slopes.toarray() if sparse.issparse(slopes) else slopes)
        return gradient if np.isfinite(gradient).all() else None

    @cached_property
    def smooth(self) -> bool:
        """Whether the utility has no kinks, and cvxpy's gradient agrees with its differences."""
        if not self.self_contained or any(
            issubclass(atom, KINKED) for atom in self.utility.atoms()
        ):
            return False
        rates, step = np.random.default_rng(0).uniform(1, 1.1, (2, len(self.served))) * self.served
        step = 1e-6 * step**30
        gradient = self.gradient(rates)
        difference = (self.value(rates + step) - self.value(rates - step)) / 2
        return gradient is not None and bool(np.isclose(gradient @ step, difference, 1e-4, 0))

    @cached_property
    def linear_weights(self) -> Array | None:
        """The weights, if the utility is a weighted sum of the rates."""
        if not (self.self_contained and self.utility.is_affine()):
            return None
        weights = self.gradient(np.ones(len(self.served)))
        return weights if weights is not None and (weights[self.served] > 0).all() else None


def _always_holds(constraint: cp.Constraint) -> bool:
    """By the signs alone, as 0 ≤ r does."""
    return isinstance(constraint, Inequality) and bool(constraint.expr.is_nonpos())
