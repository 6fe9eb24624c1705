"""Before and after a solve: checked arguments in, and errors and warnings out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fairopt.arguments import Array
from fairopt.display import draw_prefix, listing, plural
from fairopt.errors import InfeasibleError, InputError, warn
from fairopt.measures import to_db
from fairopt.schemes.base import Scheme, checked_rates
from fairopt.schemes.solution import NATIVE, Solution, Status
from fairopt.solvers.catalogue import solver_name
from fairopt.solvers.task import Task


class FloorError(InfeasibleError):
    """Floors are out of reach. How far is costly to say, and waits until this is raised."""


def checked_scheme(scheme: Any) -> Scheme:
    if not isinstance(scheme, Scheme):
        raise InputError(
            f"scheme must be a Scheme, such as ZFDPC(channel, power), not {scheme!r:.60}"
        )
    return scheme


def make_task(
    scheme: Scheme,
    solver: str | None = None,
    min_rate: ArrayLike = 0,
    options: Mapping[str, Any] | None = None,
) -> Task:
    checked_scheme(scheme)
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"solver_options must be a dict, not {options!r}")
    solver = solver_name(solver, scheme)
    if options and solver in (None, NATIVE):
        raise InputError("solver_options need a named cvxpy solver, such as solver='CLARABEL'")
    floors = checked_rates(min_rate, "min_rate", scheme.users)
    stacked = np.broadcast_to(floors, (scheme.draws, scheme.users))
    return Task(scheme._flat(), stacked, solver, dict(options or {}))


def screen(task: Task) -> Array | None:
    """For each draw, the error that rules it out before any solve. None if there are none."""
    scheme = task.scheme
    if scheme.served.all() and not task.floors.any():
        return None
    faults = np.empty(scheme.draws, dtype=object)
    if task.floors.any():
        short = ((task.floors > 0) & ~scheme.served).any(axis=1) | ~scheme._reaches(task.floors)
        faults[short] = FloorError("min_rate is out of reach")
    faults[~scheme.served.any(axis=1)] = scheme._fault(holds_nan=False)
    faults[scheme._holds_nan] = scheme._fault(holds_nan=True)
    return faults if faults.astype(bool).any() else None


def require_sound(task: Task, shape: tuple[int, ...]) -> Task:
    """Raise for the first draw that `screen` rules out."""
    if (faults := screen(task)) is not None:
        draw = int(faults.astype(bool).argmax())
        raise InputError(f"{draw_prefix(draw, shape)}{faults[draw]}")
    return task


def report(
    task: Task,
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
        kind = next(cls for cls in type(error).__mro__ if cls.__module__ == InputError.__module__)
        message = str(error)
        if isinstance(error, FloorError):
            message = _out_of_reach(task.scheme._pick(draw), task.floors[draw])
        if shape:
            others = np.count_nonzero(~solution.solved)
            message += f" ({others:,} of {plural(task.scheme.draws, 'draw')} have no answer; "
            message += "on_error='nan' marks them and keeps the rest)"
        raise kind(draw_prefix(draw, shape) + message)

    if unserved and not task.scheme.served.all():
        *users, draws = unserved_counts(task.scheme.served)
        if draws:
            among = (draws, task.scheme.draws) if shape else None
            warn(unserved_message(np.flatnonzero(users), task.scheme, among))
    inaccurate = np.flatnonzero(solution.status == Status.INACCURATE)
    if len(inaccurate):
        draw = int(inaccurate[solution.gap[inaccurate].argmax()])
        worst = f", the worst of {plural(len(inaccurate), 'such draw')}" if shape else ""
        advice = "solver=None" if task.solver else "a better scaled form of the utility"
        warn(
            f"{draw_prefix(draw, shape)}{solution.solver[draw]}'s answer is inaccurate, "
            f"with a gap of {solution.gap[draw]:.1e}{worst}; try {advice}"
        )


def unserved_counts(served: Array) -> Array:
    """For each user, and then for any user: the draws that serve others, but not that user."""
    left_out = ~served & served.any(axis=1, keepdims=True)
    return np.append(left_out.sum(axis=0), left_out.any(axis=1).sum())


def unserved_message(users: Array, scheme: Scheme, draws: tuple[int, int] | None) -> str:
    """`draws` says in how many draws, and of how many, any of these users gets nothing."""
    names = [f"{user} ({scheme._labels[user]})" if scheme._labels else user for user in users]
    who = f"user {names[0]} gets" if len(users) == 1 else f"users {listing(names)} each get"
    where = f" in {draws[0]:,} of {plural(draws[1], 'draw')}" if draws else ""
    return f"{who} rate 0{where} (users count from zero): {scheme._unserved_cause}"


def _out_of_reach(scheme: Scheme, floors: Array) -> str:
    stranded = np.flatnonzero((floors > 0) & ~scheme.served)
    if len(stranded):
        return (
            f"no power would meet min_rate for user {listing(stranded)}: {scheme._unserved_cause}"
        )
    needed = scheme._power_for(floors)
    if not np.isfinite(needed):
        return f"no power up to {scheme.power * 1e16:g} would meet min_rate"
    return (
        f"min_rate would take a power of {needed:.6g} ({to_db(needed):.2f} dB), "
        f"and the budget is {scheme.power:g}"
    )
