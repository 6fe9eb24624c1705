"""Why draws have no answer, and the errors and warnings that say so."""

from typing import Any

import numpy as np

from fairopt.arguments import Array
from fairopt.display import draw_prefix, listing, plural
from fairopt.errors import InfeasibleError, InputError, SolverError, warn
from fairopt.measures import to_db
from fairopt.methods.problem import Problem
from fairopt.methods.solution import Solution, Status
from fairopt.schemes.base import Scheme
from fairopt.schemes.derived import MAX_DECADES


class FloorError(InfeasibleError):
    """Floors are out of reach. How far is costly to say, and waits until this is read."""

    def __str__(self) -> str:
        what, scheme, floors = self.args
        if len(stranded := np.flatnonzero((floors > 0) & ~scheme.served)):
            cause = scheme.unserved_cause
            return f"no power would meet {what} for user {listing(stranded)}: {cause}"
        flat = scheme.flattened()
        if scheme.has_convex_region and np.isnan(flat.best_points(1.0 * flat.served).bound[0]):
            return f"no rates were found that meet {what}; the search is local, so some may exist"
        try:
            needed = scheme.least_power(floors) if np.isfinite(floors).all() else np.inf
        except SolverError as error:
            return f"{what} cannot be met with a budget of {scheme.power:g}, and {error}"
        if not np.isfinite(needed):
            return f"no power up to {scheme.power * 10**MAX_DECADES:g} would meet {what}"
        return (
            f"{what} would take a power of {needed:.6g} ({to_db(needed):.2f} dB), "
            f"and the budget is {scheme.power:g}"
        )


def unsound(scheme: Scheme) -> Array | None:
    """For each draw of a flat stack, why it serves nobody. None if all serve somebody."""
    if scheme.served.all() or not (empty := ~scheme.served.any(axis=1)).any():
        return None
    faults = np.empty(scheme.draws, dtype=object)
    faults[empty] = scheme.empty_draw_error(holds_nan=False)
    faults[scheme.holds_nan] = scheme.empty_draw_error(holds_nan=True)
    return faults


def unreachable(problem: Problem, faults: Array | None, what: str, asked: Any = True) -> Array:
    """The faults, with one more for each of the asked draws whose floors are out of reach."""
    scheme, floors = problem.scheme, problem.floors
    faults = np.empty(len(problem), dtype=object) if faults is None else faults
    asked = asked & ~faults.astype(bool)
    short = asked & ((floors > 0) & ~scheme.served | (floors == np.inf)).any(axis=1)
    if len(at := np.flatnonzero(asked & ~short)):
        short[at] = ~scheme.take(at).reaches_floors(floors[at])
    if short.any():
        faults[short] = InfeasibleError(f"{what} cannot be met")
        first = short.argmax()
        faults[first] = FloorError(what, scheme.take(first), floors[first])
    return faults


def require_sound(scheme: Scheme) -> Problem:
    """Raise for the first draw that serves nobody."""
    problem = Problem.of(scheme)
    if (faults := unsound(problem.scheme)) is not None:
        draw = int(faults.astype(bool).argmax())
        raise InputError(f"{draw_prefix(draw, scheme.shape)}{faults[draw]}")
    return problem


def report(
    problem: Problem,
    solution: Solution,
    shape: tuple[int, ...],
    on_error: str = "raise",
    *,
    unserved: bool = True,
) -> None:
    """Raise for the first draw without an answer, if asked to, and warn of any caveats."""
    if on_error == "raise" and not solution.solved.all():
        draw = int(solution.solved.argmin())
        error = solution.errors[draw]
        kinds = (InputError, InfeasibleError)
        kind, message = next((k for k in kinds if isinstance(error, k)), SolverError), str(error)
        if shape:
            others = np.count_nonzero(~solution.solved)
            message += f" ({others:,} of {plural(problem.scheme.draws, 'draw')} have no answer; "
            message += "on_error='nan' marks them and keeps the rest)"
        raise kind(draw_prefix(draw, shape) + message)

    served = problem.scheme.served
    if unserved and not served.all() and (counts := unserved_counts(served)).any():
        warn(unserved_message(counts, problem.scheme, len(problem) if shape else None))
    inaccurate = np.flatnonzero(solution.status == Status.INACCURATE)
    if len(inaccurate):
        draw = int(inaccurate[np.nan_to_num(solution.gap[inaccurate]).argmax()])
        worst = f", the worst of {plural(len(inaccurate), 'such draw')}" if shape else ""
        gap = solution.gap[draw]
        size = "and its search did not settle" if np.isnan(gap) else f"with a gap of {gap:.1e}"
        advice = "solver=None" if problem.solver else "a better scaled form of the utility"
        warn(
            f"{draw_prefix(draw, shape)}{solution.solver[draw]}'s answer is inaccurate, "
            f"{size}{worst}; try {advice}"
        )


def unserved_counts(served: Array) -> Array:
    """For each user, the draws that serve others but not that user."""
    served = served.reshape(-1, served.shape[-1])
    counts: Array = (~served & served.any(axis=1, keepdims=True)).sum(axis=0)
    return counts


def unserved_message(counts: Array, scheme: Scheme, draws: int | None) -> str:
    """`counts` are of these `draws`, which is None for a lone channel."""
    users, labels = np.flatnonzero(counts), scheme.labels_of_users
    names = listing(f"{user} ({labels[user]})" if labels else user for user in users)
    who = f"user {names} gets" if len(users) == 1 else f"users {names} each get"
    numbers = [f"{count:,}" for count in counts[users]]
    how_often = numbers[0] if len(set(numbers)) == 1 else listing(numbers)
    where = f" in {how_often} of {plural(draws, 'draw')}" if draws else ""
    return f"{who} rate 0{where} (users count from zero): {scheme.unserved_cause}"
