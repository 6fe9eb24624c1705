"""Sets aside the draws that no method should see: they serve nobody, or cannot meet their floors.

A *fault* is a draw's error, or None, in an array with an entry for each draw.
"""

from collections.abc import Callable

import numpy as np

from fairopt.arguments import Array
from fairopt.display import listing
from fairopt.errors import InfeasibleError, InputError, SolverError
from fairopt.measures import to_db
from fairopt.numerics.decomposition.least_budget import MAX_DECADES
from fairopt.problems.problem import Problem, Solve
from fairopt.problems.solution import Solution
from fairopt.regions.base import AnyRegion


class FloorError(InfeasibleError):
    """One draw's floors are out of reach. How far is costly to say, and waits until it is read."""

    def __init__(self, what: str, region: AnyRegion, floors: Array) -> None:
        super().__init__(what, region, floors)

    def __str__(self) -> str:
        what, region, floors = self.args
        budget = region.budgets[0] / region.budget_per_power
        stranded = np.flatnonzero((floors > 0) & ~region.served)
        if len(stranded):
            cause = region.unserved_cause
            return f"no power would meet {what} for user {listing(stranded)}: {cause}"
        if not region.proves_reach():
            return f"no rates were found that meet {what}; the search is local, so some may exist"
        try:
            needed = region.least_budgets(floors)[0] if np.isfinite(floors).all() else np.inf
        except SolverError as error:
            return f"{what} cannot be met with a budget of {budget:g}, and {error}"
        needed /= region.budget_per_power
        if not np.isfinite(needed):
            return f"no power up to {budget * 10**MAX_DECADES:g} would meet {what}"
        return (
            f"{what} would take a power of {needed:.6g} ({to_db(needed):.2f} dB), "
            f"and the budget is {budget:g}"
        )


def empty_draws(region: AnyRegion) -> Array | None:
    """The faults of the draws that serve nobody. None if there are none."""
    if region.served.all():
        return None
    is_empty = ~region.served.any(axis=1)
    if not is_empty.any():
        return None
    faults = np.empty(region.draws, dtype=object)
    faults[is_empty] = InputError(region.why_nobody_is_served(holds_nan=False))
    faults[region.holds_nan] = InputError(region.why_nobody_is_served(holds_nan=True))
    return faults


def with_unmet_floors(
    problem: Problem, faults: Array | None, what: str, is_asked: Array | bool = True
) -> Array:
    """The faults, plus one for each asked draw whose floors, called `what`, are out of reach."""
    region, floors = problem.region, problem.floors
    faults = np.empty(len(problem), dtype=object) if faults is None else faults
    is_asked = is_asked & ~faults.astype(bool)
    is_hopeless = ((floors > 0) & ~region.served) | (floors == np.inf)
    is_unmet = is_asked & is_hopeless.any(axis=1)
    doubtful = np.flatnonzero(is_asked & ~is_unmet)
    if len(doubtful):
        is_unmet[doubtful] = ~region[doubtful].reaches(floors[doubtful])
    if is_unmet.any():
        faults[is_unmet] = InfeasibleError(f"no rates were found that meet {what}")
        first = np.flatnonzero(is_unmet)[:1]  # Only its message is shown.
        faults[first] = FloorError(what, region[first], floors[first])
    return faults


def where_sound(
    faults: Array | None, problem: Problem, run: Solve, blank: Callable[[int, int], Solution]
) -> Solution:
    """Run on the draws with no fault, and mark the others in a `blank` solution."""
    if faults is None or not faults.astype(bool).any():
        return run(problem)
    is_sound = ~faults.astype(bool)
    solution = blank(*problem.floors.shape)
    solution.fail(~is_sound, faults[~is_sound])
    if is_sound.any():
        solution[is_sound] = run(problem[is_sound])
    return solution
