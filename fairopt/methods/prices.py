"""α-fair and smooth utilities on any scheme that can give its best point at given prices."""

import numpy as np

from fairopt.methods.check import check
from fairopt.methods.problem import Problem, Solve
from fairopt.methods.solution import Solution
from fairopt.schemes.time_sharing import Columns, best_mix


def applies(problem: Problem) -> bool:
    if not (problem.scheme.is_convex and problem.scheme.solved_by_prices()):
        return False
    return bool(problem.is_alpha_fair.all()) or problem.formula.smooth is not None


def run(problem: Problem, later: Solve) -> Solution:
    columns = Columns.first(problem.scheme)
    with np.errstate(all="ignore"):
        goal = problem.goal(columns.ceilings())
    mix = best_mix(problem.scheme, goal, columns)
    return check(goal, mix.x, mix.support, mix.multipliers, mix.plans, proved=mix.proved)
