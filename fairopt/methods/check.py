"""The check that every answer passes through, whichever method found it.

A scheme proves a plane that bounds its region, and the formula's form bounds the utility on that
side of the plane. The distance from the answer's utility to that bound is the gap.
"""

from typing import Any

import numpy as np

from fairopt.arguments import Array
from fairopt.errors import SolverError
from fairopt.methods.solution import Solution, Status
from fairopt.numerics.batch import dot
from fairopt.numerics.concave import Goal, Support

OPTIMAL_GAP = 1e-7
LOCAL_GAP = 1e-4  # What a search with no proof must have narrowed its own estimate to.
USABLE_GAP = 1e-2
FEASIBLE = 1e-7
SMALL_STEP = 1e-4  # Of the largest rate. A gap can be quadratic in the rates' error.


def grade(gap: Any, violation: Any = 0.0, step: Any = 0.0, proved: Any = True) -> Any:
    """The `Status` of answers. NaN in any figure fails them."""
    feasible = np.less_equal(violation, FEASIBLE)
    usable = np.less_equal(gap, USABLE_GAP) & np.less_equal(violation, 100 * FEASIBLE)
    status = np.where(usable, np.int8(Status.INACCURATE), np.int8(Status.FAILED))
    if not np.all(proved):
        status[feasible & np.less_equal(gap, LOCAL_GAP) & ~np.asarray(proved)] = Status.LOCAL
    status[feasible & np.less_equal(gap, OPTIMAL_GAP) & (step <= SMALL_STEP) & proved] = 0
    return status


def graded(
    rates: Array,
    gap: Array,
    plans: Array | None = None,
    violation: Array | float = 0.0,
    step: Array | float = 0.0,
    proved: Array | bool = True,
) -> Solution:
    """For a method that bounds its own gap. Where nothing is `proved`, the gap is an estimate."""
    solution = Solution.of(rates, gap if proved is True else np.where(proved, gap, np.nan), plans)
    solution.status = grade(gap, violation, step, proved)
    if not (usable := solution.solved).all():
        advice = "check the constraints, and the scale of the channel, power and noise"
        solution.fail(~usable, SolverError(f"NATIVE did not converge; {advice}"))
    return solution


def check(
    goal: Goal,
    x: Array,
    support: Support,
    multipliers: Array | None = None,
    plans: Array | None = None,
    step: Array | float = 0.0,
    proved: Array | bool = True,
) -> Solution:
    """Judge x, which is rates that the scheme delivers and then the goal's extra variables."""
    rates = x[:, : support.prices.shape[1]]
    with np.errstate(all="ignore"):
        gap = goal.gap(x, support, np.zeros((1, 0)) if multipliers is None else multipliers)
        violation = goal.violation(x)
    if plans is not None:
        # Rates inside the region lose their plan, so that they are sent with the least power.
        edge = np.where(proved, OPTIMAL_GAP, LOCAL_GAP) * dot(support.prices, rates)
        plans = np.where(support.spare < edge, plans, np.array(None))
    return graded(rates, gap, plans, violation, step, proved)
