"""α-fair utilities under interference: proved where the problem allows, and otherwise local."""

import numpy as np

from fairopt.arguments import Array
from fairopt.methods.check import graded
from fairopt.methods.problem import Problem, Solve
from fairopt.methods.solution import Solution
from fairopt.numerics.power_control import alpha_fair_powers, delivered
from fairopt.schemes.protocols import Interfering


def applies(problem: Problem) -> Array | bool:
    return isinstance(problem.scheme, Interfering) and problem.is_alpha_fair


def run(problem: Problem, later: Solve) -> Solution:
    assert isinstance(problem.scheme, Interfering)
    network, goal = problem.scheme.network(), problem.power_mean()
    known = problem.incumbent.rates if problem.incumbent else None
    with np.errstate(all="ignore"):  # A breakdown shows in the gap.
        powers, gap = alpha_fair_powers(network, goal, known)
        rates = delivered(network, powers, goal.floors)
    local = np.isnan(gap) & np.isfinite(rates).all(axis=1)
    return graded(rates, np.where(local, 0, gap), None, goal.violation(rates), proved=~local)
