"""The methods, in the order in which they are tried."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fairopt.arguments import Array
from fairopt.display import progress_bar
from fairopt.errors import UnsupportedError
from fairopt.methods import (
    ascent,
    fairest,
    idle,
    inner_models,
    limits,
    newton,
    power_control,
    prices,
    uplink,
    water_filling,
)
from fairopt.methods.conic import refinement
from fairopt.methods.problem import Problem, Solve
from fairopt.methods.solution import NATIVE, Solution, Status


class Method(NamedTuple):
    applies: Callable[[Problem], Array | bool]  # To each draw, or to all.
    run: Callable[[Problem, Solve], Solution]  # It may hand other problems to the later methods.
    native: bool = True  # Whether solver="NATIVE" may use it.
    named: bool = False  # Whether a named cvxpy solver may.
    size: Callable[[Problem], int] = lambda problem: problem.scheme.draws_at_once()


def _conic(problem: Problem, later: Solve) -> Solution:
    return refinement.run(problem, run)  # Its check asks the native methods for a Newton step.


METHODS = (
    Method(idle.applies, idle.run, named=True, size=len),
    Method(fairest.applies, fairest.ends, named=True, size=len),
    Method(limits.applies, limits.run),
    Method(fairest.has_closed_form, fairest.closed_form),
    Method(water_filling.applies, water_filling.run, size=water_filling.size),
    Method(uplink.applies, uplink.run),
    Method(power_control.applies, power_control.run),
    Method(ascent.applies, ascent.run),
    Method(inner_models.is_smooth, inner_models.by_newton, size=inner_models.size),
    Method(inner_models.applies, inner_models.by_cones, native=False, size=len),
    Method(newton.applies, newton.run, size=newton.size),
    Method(prices.applies, prices.run),
    Method(refinement.applies, _conic, native=False, named=True, size=len),
)


def run(problem: Problem, methods: tuple[Method, ...] = METHODS) -> Solution:
    """Each draw goes down the table until a method settles it, and keeps its best answer."""
    solution = None
    untried, unsettled = np.ones((2, len(problem)), dtype=bool)
    for i, method in enumerate(methods):
        allowed = method.named if problem.named else method.native or problem.solver is None
        if not allowed or not (taken := unsettled & method.applies(problem)).any():
            continue
        part = problem if taken.all() else problem[taken]
        found = _in_chunks(method, part, partial(run, methods=methods[i + 1 :]))
        if solution is None and taken.all():
            solution = found
        else:
            solution = solution or Solution.blank(*problem.floors.shape)
            at = np.flatnonzero(taken)
            tie = (found.status == solution.status[at]) & ~(found.gap > solution.gap[at])
            better = (found.status < solution.status[at]) | tie
            solution[at[better]] = found[better]
        untried &= ~taken
        unsettled = (solution.status == Status.INACCURATE) | (solution.status == Status.FAILED)
        if not unsettled.any():
            break
    if solution is None or untried.any():
        raise _no_method(problem)
    return solution


def _in_chunks(method: Method, problem: Problem, later: Solve) -> Solution:
    if (size := method.size(problem)) >= len(problem):
        return method.run(problem, later)
    parts = []
    with progress_bar(len(problem), problem.formula.name) as advance:
        for start in range(0, len(problem), size):
            parts.append(method.run(problem[start : start + size], later))
            advance(len(parts[-1].gap))
    return Solution.joined(parts)


def _no_method(problem: Problem) -> UnsupportedError:
    name, scheme = problem.formula.name, type(problem.scheme).__name__
    if problem.solver == NATIVE:
        return UnsupportedError(
            f"{name} has no {NATIVE} method for this {scheme}; "
            "use solver=None, or a cvxpy solver such as CLARABEL or SCS"
        )
    return UnsupportedError(
        f"{scheme} has no conic model for {name}, because its region is not convex"
        f"{'; use solver=None' if problem.named else ''}"
    )
