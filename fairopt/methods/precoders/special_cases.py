"""A scheme that contains others takes their answers first, so that it is never worse than they.

NOMA in every order is just the best of its orders. Rate splitting then searches on, from the best
answer of linear precoding and of two-user NOMA, as well as from its own starts.
"""

from dataclasses import replace

import numpy as np

from fairopt.arguments import Array
from fairopt.forms.formula import Feature
from fairopt.methods.values import at_power, group_utilities
from fairopt.problems.method import Method
from fairopt.problems.problem import Problem, Solve
from fairopt.problems.solution import Solution, Status
from fairopt.regions.base import AnyRegion
from fairopt.regions.decoding import DecodingRegion

_NAME = "special cases"


def _applies(problem: Problem) -> bool:
    region = problem.region
    if not isinstance(region, DecodingRegion) or not region[:1].special_cases():
        return False
    return region.is_only_its_special_cases() or not problem.stays_near


def _run(problem: Problem, later: Solve) -> Solution:
    region = problem.region
    assert isinstance(region, DecodingRegion)
    best = _best_of(problem, [_best_in(case, problem, later) for case in region.special_cases()])
    if not region.is_only_its_special_cases():
        best.status[best.status == Status.OPTIMAL] = Status.LOCAL
        best.gap[:] = np.nan
        best = _best_of(problem, [later(replace(problem, near=best)), best])
    best.method[:] = _NAME
    return best


def _best_in(case: AnyRegion, problem: Problem, later: Solve) -> Solution:
    """Each draw's best answer among its run of draws in a special case."""
    region, runs = problem.region, case.draws // len(problem)
    assert isinstance(region, DecodingRegion)
    repeated = replace(problem[np.arange(len(problem)).repeat(runs)], region=case)
    if not region.is_only_its_special_cases():  # Another scheme has no use for these plans.
        repeated = replace(repeated, near=None, incumbent=None)
    found = Solution.blank(case.draws, case.users)
    possible = np.flatnonzero(case.reaches(repeated.floors))
    if len(possible):
        found[possible] = later(repeated[possible])

    chosen = _best_of_each_run(repeated, found, runs)
    best = found[chosen]
    solved = np.flatnonzero(best.solved)
    if len(solved):
        best.plans[solved] = region.adopted(
            case[chosen[solved]], best.rates[solved], best.plans[solved]
        )
    return best


def _best_of(problem: Problem, answers: list[Solution]) -> Solution:
    draws = np.arange(len(problem))
    joined = Solution.joined(answers)
    by_draw = joined[np.arange(len(joined.gap)).reshape(len(answers), -1).T.ravel()]
    return by_draw[_best_of_each_run(problem[draws.repeat(len(answers))], by_draw, len(answers))]


def _best_of_each_run(problem: Problem, found: Solution, length: int) -> Array:
    """The places of those that have passed their check with the most utility, or of the first."""
    if length == 1:
        return np.arange(len(problem))
    with np.errstate(all="ignore"):  # An answer that has failed holds NaN.
        if problem.is_alpha_fair.all():
            values = problem.power_mean().score(found.rates)
        else:
            at_its_power = at_power(problem, lambda: np.nan_to_num(found.power), slice(None))
            values = group_utilities(at_its_power, found.rates)
    values = np.nan_to_num(np.where(found.solved, values, np.nan), nan=-np.inf)
    keys = [-values, np.minimum(found.status, Status.INFEASIBLE)]
    return (
        length * np.arange(len(problem) // length)
        + np.lexsort(np.reshape(keys, (2, -1, length)))[:, 0]
    )


SPECIAL_CASES = Method(_NAME, _applies, _run, takes=Feature.POWER)
