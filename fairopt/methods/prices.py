"""α-fair and smooth utilities on any scheme that can give its best point at given prices."""

import numpy as np

from fairopt.arguments import Array
from fairopt.methods.check import check, graded
from fairopt.methods.problem import Problem, Solve
from fairopt.methods.solution import Solution, Status
from fairopt.numerics.batch import dot
from fairopt.numerics.power_mean import PowerMean
from fairopt.schemes.columns import Columns, best_mix


def applies(problem: Problem) -> bool:
    if not (problem.scheme.has_convex_region and problem.scheme.solved_by_prices()):
        return False
    return problem.has_goal


def run(problem: Problem, later: Solve) -> Solution:
    columns = Columns.first(problem.scheme)
    with np.errstate(all="ignore"):
        goal = problem.goal(ceilings := columns.ceilings())
    mix = best_mix(problem.scheme, goal, columns)
    solution = check(goal, mix.x, mix.support, mix.multipliers, mix.plans, proved=mix.proved)
    floored = ((problem.floors > 0) == problem.scheme.served).all(axis=1) & problem.is_alpha_fair
    if len(at := np.flatnonzero(floored & (solution.status > Status.LOCAL))):
        edge, cornered = _on_boundary(problem[at], ceilings[at])
        solution[at[cornered]] = edge[cornered]
    return solution


def _on_boundary(problem: Problem, ceilings: Array) -> tuple[Solution, Array]:
    """Floors on the boundary, where every user has a price, leave one point and no interior.

    The gap is then how far the floors are from the boundary.
    """
    floors = problem.floors
    mix = best_mix(problem.scheme, PowerMean(np.inf, floors, 0 * floors))
    rates, (prices, spare) = mix.x[:, :-1], mix.support
    level = dot(prices, floors)
    gap = np.abs(dot(prices, rates) / level - 1) + np.abs(spare) / level
    edge = graded(rates, gap, mix.plans, gap, proved=mix.proved)
    priced = (prices * ceilings > 1e-4 * level[:, None]) == problem.scheme.served
    return edge, priced.all(axis=1) & (edge.status <= Status.LOCAL)
