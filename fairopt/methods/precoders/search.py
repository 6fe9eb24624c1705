"""α-fair, smooth and kinked utilities with linear constraints, by a local search."""

from functools import partial

import numpy as np

from fairopt.arguments import Array
from fairopt.forms.formula import Feature
from fairopt.methods.interference.relaxation import by_search, no_rates_found
from fairopt.numerics.precoder_search.local import PrecoderProblem, local_maximum
from fairopt.problems.check import graded, with_power_apart
from fairopt.problems.method import Method
from fairopt.problems.problem import Problem
from fairopt.problems.solution import Solution
from fairopt.regions.precoders import PrecoderRegion


def known_precoders(problem: Problem) -> list[Array]:
    """Starts: the answers to similar problems, and precoders that meet the floors."""
    region = problem.region
    assert isinstance(region, PrecoderRegion)
    all_plans = [each.plans for each in (problem.near, problem.incumbent) if each is not None]
    if problem.floors.any() and region.proves_reach() and not problem.stays_near:
        has_floors = problem.floors.any(axis=1, keepdims=True)
        direction = np.where(has_floors, problem.floors, region.served)
        all_plans.append(region.furthest_points(direction).plans)
    found = map(region.coordinates, all_plans)
    return [precoders for precoders in found if precoders is not None]


def _applies(problem: Problem) -> bool:
    return isinstance(problem.region, PrecoderRegion) and problem.has_goal


def _search(problem: Problem) -> Solution:
    region = problem.region
    assert isinstance(region, PrecoderRegion)
    budgets = None if problem.formula.power is None else region.budgets
    with np.errstate(all="ignore"):  # A breakdown shows in the gain.
        ceilings = region.ceilings()
        goal = problem.goal(ceilings)
        program = goal.program(ceilings)
        known = known_precoders(problem)
        stays_near = problem.stays_near and bool(known)
        found = local_maximum(
            PrecoderProblem(region.model(), goal, program, ceilings, budgets, known, stays_near)
        )
        found.x[:, : region.users] = goal.trimmed(found.x[:, : region.users])
        violation = goal.violation(found.x)
        plans = region.plans(found.precoders, found.parts)
    answers = found.x[:, : region.users + (budgets is not None)]
    solution = graded(answers, found.gain, plans, violation, proved=False)
    if budgets is not None:
        solution = with_power_apart(solution, program)

    missed = np.flatnonzero(~solution.solved & (violation > 0))
    solution.fail(missed, no_rates_found(problem.formula.name))
    if len(missed) and region.proves_reach():  # The utility's domain may set floors too.
        floors = program.lower[missed, : region.users] * region.served[missed]
        for draw in missed[~region[missed].reaches(floors)]:
            solution.fail(draw, problem.infeasible(draw))
    return solution


PRECODER_SEARCH = Method(
    "precoder search", _applies, partial(by_search, search=_search), takes=Feature.POWER
)
