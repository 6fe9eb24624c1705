"""Judges rates that the scheme has already been shown to deliver, without the solver's word.

For any prices w ≥ 0, no reachable rates have a utility above W(w) + max_x [U(x) - w·x]. W is the
scheme's largest weighted sum, and x meets the objective's constraints. Poor prices can only make
this bound loose, so an answer can fail the check through them, but never pass it.
"""

from dataclasses import dataclass

import numpy as np

from fairopt.arguments import Array
from fairopt.schemes.solution import OPTIMAL_GAP, USABLE_GAP, Point, Status
from fairopt.solvers.case import Case
from fairopt.solvers.program import Program
from fairopt.solvers.scaling import sensitivity

SMALL_STEP = 1e-4  # Of the largest rate.
FEASIBLE = 1e-7


@dataclass(frozen=True)
class Verdict:
    """The gap is quadratic in the rates' error, so an optimal answer needs a small `step` too."""

    point: Point
    gap: float = np.inf
    violation: float = 0.0
    step: float = np.inf
    newton: Point | None = None  # Where a Newton step leads, if one was taken.

    @property
    def status(self) -> Status:
        if self.gap <= OPTIMAL_GAP and self.violation <= FEASIBLE and self.step <= SMALL_STEP:
            return Status.OPTIMAL
        usable = self.gap <= USABLE_GAP and self.violation <= 100 * FEASIBLE
        return Status.INACCURATE if usable else Status.FAILED

    @property
    def rank(self) -> tuple[Status, float]:
        return self.status, max(self.gap, self.violation, min(self.step, 1) * 1e-3)


def check(case: Case, program: Program, point: Point, prices: Array | None) -> Verdict:
    """Try the utility's gradient as the prices, and then the solver's duals."""
    rates = point.rates
    violation = program.violation(rates)
    gap, step, newton = np.inf, np.inf, None
    gradient = _gradient(case, rates) if case.only_floors or program.is_slack(rates) else None
    if gradient is not None:
        # The inner maximum is then at the rates themselves.
        best_sum, response = case.scheme._support(gradient, case.floors)
        gap = abs(best_sum / (gradient @ rates) - 1) if rates.any() else np.inf
        # The utility's curvature can only shorten the step to the region's own response.
        step = distance(rates, response)
        if step > SMALL_STEP or gap > OPTIMAL_GAP:
            newton = _newton(case, rates, gradient)
            step = step if newton is None else distance(rates, newton.rates)
    if gap > OPTIMAL_GAP and prices is not None:
        dual_gap, response = priced_gap(case, program, rates, prices)
        gap = min(gap, dual_gap)
        step = step if gradient is not None else distance(rates, response)
    return Verdict(point, gap, violation, step, newton)


def priced_gap(case: Case, program: Program, rates: Array, prices: Array) -> tuple[float, Array]:
    """The relative gap that these prices prove, and the region's response to them."""
    value = case.statement.value(rates)
    best_sum, response = case.scheme._support(prices, np.zeros_like(rates))
    if not np.isfinite(value):
        return np.inf, response
    scale = max(float(prices @ rates), worth(case, program, rates))
    bound = best_sum + program.best_surplus(prices, case.scheme._lone_rates())
    return float((abs(bound - value) + program.resolution) / scale), response


def worth(case: Case, program: Program, rates: Array) -> float:
    """A scale for the gap that, unlike the prices, does not vanish under rate caps."""
    if not case.statement.self_contained:
        return abs(case.statement.value(rates)) + 1e-300
    return sensitivity(case.statement.value, rates, 1e-9 * program.spread) or program.spread


def proves_infeasible(case: Case, program: Program, prices: Array) -> bool:
    """Whether all rates that meet the constraints are worth more than any that can be reached."""
    best_sum, _ = case.scheme._support(prices, np.zeros_like(prices))
    least_worth = -program.best_surplus(prices, case.scheme._lone_rates(), utility=False)
    return least_worth > best_sum * (1 + FEASIBLE) + 1e-9 * program.spread


def distance(rates: Array, other: Array) -> float:
    return float(np.abs(rates - other).max() / max(rates.max(), other.max(), 1e-300))


def _lifted(rates: Array) -> Array:
    """Just off zero, where a utility such as Σ√r has no gradient."""
    return rates.clip(min=1e-30 * rates.max() + 1e-300)


def _gradient(case: Case, rates: Array) -> Array | None:
    if not case.statement.smooth:
        return None
    gradient = case.statement.gradient(_lifted(rates))
    return gradient if gradient is not None and (gradient[case.scheme.served] > 0).all() else None


def _newton(case: Case, rates: Array, gradient: Array) -> Point | None:
    """The native optimum of the α-fair utility that has this one's slopes and mean curvature.

    It equals the rates exactly when they are optimal, and its distance is linear in their error.
    """
    served, rates = case.scheme.served, _lifted(rates)
    nudge = 1e-3 * (-1.0) ** np.argsort(np.argsort(rates))
    nudged = _gradient(case, rates * np.exp(nudge))
    if nudged is None:
        return None
    logs, centred = np.log(gradient[served]), nudge[served] - nudge[served].mean()
    alpha = (logs - np.log(nudged[served])) @ centred / (centred @ centred + 1e-300)
    alpha = alpha if alpha > 1e-8 else 0
    logs += alpha * np.log(rates[served])
    weights = np.full(len(rates), 1e-200)
    weights[served] += np.exp(logs - logs.max())
    best = case.scheme._flat()._alpha_fair(alpha, weights, case.floors[None])
    return best.point(0) if best and best.solved[0] else None
