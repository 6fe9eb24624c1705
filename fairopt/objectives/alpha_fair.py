"""The α-fair family, from the largest sum rate to equal rates."""

import math

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.errors import InputError
from fairopt.objectives.base import Objective
from fairopt.schemes.solution import Solution
from fairopt.solvers.task import Task


class Weighted(Objective):
    """A member of the family, with positive `weights`, one a user, that default to 1."""

    skips_unserved = True
    weights: ArrayLike | None = None
    _exponent: float  # α

    def __init__(self, weights: ArrayLike | None = None) -> None:
        self._set_given(weights=None if weights is None else arguments.bounded(weights, "weights"))

    def _weights(self, users: int) -> Array:
        if self.weights is None:
            return np.ones(users)
        weights = arguments.bounded(self.weights, "weights")
        if weights.shape != (users,):
            raise InputError(
                f"weights must be one for each of the {users} users, not of shape {weights.shape}"
            )
        return weights

    def _alpha(self) -> float:
        return self._exponent

    def _native(self, task: Task) -> Solution | None:
        weights = self._weights(task.scheme.users)
        return task.scheme._alpha_fair(self._alpha(), weights, task.floors, task.near)

    def _score(self, rates: Array, served: Array) -> Array:
        alpha, weights = self._alpha(), self._weights(rates.shape[1])
        if alpha == 0:
            return np.asarray(rates @ weights)
        with np.errstate(divide="ignore"):
            logs = np.log(np.where(served, rates, 1))
        if alpha == math.inf:
            return np.asarray(np.where(served, rates / weights, np.inf).min(axis=1))
        if alpha == 1:
            return np.asarray(logs @ weights)
        terms = np.where(served, (1 - alpha) * logs, -np.inf)
        top = terms.max(axis=1)
        with np.errstate(invalid="ignore"):
            return np.asarray((top + np.log(np.exp(terms - top[:, None]) @ weights)) / (1 - alpha))


class MaxSum(Weighted):
    """Maximise Σ w·r: water-filling, which may leave weak users out."""

    _exponent = 0

    def utility(self, rates: cp.Expression) -> cp.Expression:
        return self._weights(rates.size) @ rates


class ProportionalFair(Weighted):
    """Maximise Σ w·log r: no change gains more per cent than it loses."""

    _exponent = 1

    def utility(self, rates: cp.Expression) -> cp.Expression:
        return self._weights(rates.size) @ cp.log(rates)


class HarmonicMean(Weighted):
    """Maximise Σw / Σ(w/r): the weakest users count most."""

    _exponent = 2

    def utility(self, rates: cp.Expression) -> cp.Expression:
        weights = self._weights(rates.size)
        return weights.mean() * cp.harmonic_mean(rates / weights)


class MaxMin(Weighted):
    """Maximise min r/w: rates in proportion to the weights."""

    _exponent = math.inf

    def utility(self, rates: cp.Expression) -> cp.Expression:
        return cp.min(rates / self._weights(rates.size))


class AlphaFair(Weighted):
    """Maximise Σ w·r^(1-α) / (1-α). α = 0, 1, 2 and ∞ give the other four's optima."""

    def __init__(self, alpha: float, weights: ArrayLike | None = None) -> None:
        self.alpha = alpha
        super().__init__(weights)
        self._alpha()

    def utility(self, rates: cp.Expression) -> cp.Expression:
        alpha, weights = self._alpha(), self._weights(rates.size)
        if alpha == math.inf:
            return cp.min(rates)
        if alpha == 1:
            return weights @ cp.log(rates)
        # A fraction keeps ECOS, which has no power cone; this denominator makes it exact enough.
        return weights / (1 - alpha) @ cp.power(rates, 1 - alpha, max_denom=2**20)

    def _alpha(self) -> float:
        alpha = arguments.between(self.alpha, "alpha", 0, math.inf)
        if alpha == math.inf and self.weights is not None:
            raise InputError("weights have no effect at alpha = inf; use MaxMin(weights)")
        return alpha


CLASSIC: dict[str, type[Weighted]] = {
    "max-sum": MaxSum,
    "proportional-fair": ProportionalFair,
    "harmonic-mean": HarmonicMean,
    "max-min": MaxMin,
}
"""The four that the paper compares, under their names in tables and on the command line."""
