"""An α-fair utility in which no user has any weight: only the floors are sent."""

import numpy as np

from fairopt.arguments import Array
from fairopt.methods.check import graded
from fairopt.methods.problem import Problem, Solve
from fairopt.methods.solution import NATIVE, Solution


def applies(problem: Problem) -> Array | bool:
    if (form := problem.formula.alpha_fair) is None or form.weights.all():
        return False
    with np.errstate(all="ignore"):
        return np.asarray(~problem.power_mean().weights.any(axis=1) & problem.is_alpha_fair)


def run(problem: Problem, later: Solve) -> Solution:
    solution = graded(np.array(problem.floors), np.zeros(len(problem)))
    solution.solver[:] = problem.solver or NATIVE
    return solution
