"""The α-fair utility as the log of a weighted power mean, and its proof under fixed beams."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.interference import Coupling, diagonal, dot, solve, times

TINY = 1e-150  # Its inverse can still be squared.


@dataclass(frozen=True)
class PowerMean:
    """log (Σ w·r^(1-α))^(1/(1-α)), for weights (draws, K) that sum to 1; at α = 0, the mean itself.

    It ranks rates as the α-fair sum does, cannot overflow, and its differences are relative.
    """

    alpha: float
    weights: Array

    def __getitem__(self, draws: Any) -> Self:
        return type(self)(self.alpha, self.weights[draws])

    def __call__(self, rates: Array) -> tuple[Array, Array]:
        """The value and the gradient."""
        if self.alpha == 0:
            return dot(self.weights, rates)[:, 0], self.weights
        rates = np.maximum(rates, TINY)
        if self.alpha == 1:
            return dot(self.weights, np.log(rates))[:, 0], self.weights / rates
        logs = np.where(self.weights > 0, (1 - self.alpha) * np.log(rates), -np.inf)
        peak = logs.max(axis=-1, keepdims=True)
        terms = self.weights * np.exp(logs - peak)
        total = terms.sum(axis=-1, keepdims=True)
        return (peak + np.log(total))[:, 0] / (1 - self.alpha), terms / total / rates

    def hessian(self, rates: Array) -> Array:
        gradient = self(rates)[1] * (self.alpha > 0)
        hessian: Array = (self.alpha - 1) * gradient[:, None] * gradient[..., None]
        diagonal(hessian)[...] -= self.alpha * gradient / np.maximum(rates, TINY)
        return hessian


def concave_gap(coupling: Coupling, utility: PowerMean, floors: Array, powers: Array) -> Array:
    """A bound on the relative gap of any powers that meet the floors, for α ≥ 1.

    The utility is concave in the logs of the SINRs, and they are in the logs of the powers. So at
    any prices the Lagrangian is below its tangent, over a box that holds every better point.
    """
    levels = coupling.interference(powers)
    sinr = np.maximum(powers / levels, TINY)
    rates, counted = np.log1p(sinr), utility.weights > 0
    value, gradient = utility(rates)
    slopes = gradient * sinr / (1 + sinr)

    # A log SINR is priced at its slope; at a floor, so that the user's power is just worth it.
    spent, eye = powers.sum(axis=-1, keepdims=True), np.eye(sinr.shape[-1])
    quiet = coupling.noise / levels
    losses = (coupling.leak / levels[..., None] + (quiet / spent)[..., None]) * powers[:, None]
    pinned = rates <= floors * (1 + 1e-11)
    pinned[np.arange(len(rates)), (rates - floors).argmax(axis=-1)] = False
    system = eye - losses.mT * pinned[..., None]
    prices = np.maximum(solve(system, (slopes * ~pinned)[..., None])[..., 0], 0) * (powers > 0)

    # Below `least`, a user's own term would lose more than all the others could gain.
    weights = np.where(counted, utility.weights, 1)
    if utility.alpha == 1:
        lone = np.log(np.log1p(1 / coupling.noise))
        least = lone + (value[:, None] - dot(utility.weights, lone)) / weights
    else:
        least = value[:, None] + np.log(weights) / (utility.alpha - 1)
    floor = np.log(np.maximum(np.expm1(floors), TINY))
    down = np.log(sinr) - np.where(counted, np.maximum(least, floor), floor)
    up = -np.log(sinr * coupling.noise)

    in_sinr, in_power = slopes - prices, prices - times(losses.mT, prices)
    gains = np.maximum(in_sinr * up, -in_sinr * down)
    gains += np.maximum(-in_power * np.log(sinr * levels), -in_power * (down - np.log(quiet)))
    gap: Array = np.maximum(gains.sum(axis=-1) - (dot(prices, quiet) * np.log(spent))[:, 0], 0)
    return gap
