"""α-fair utilities on a dual uplink."""

from fairopt.arguments import Array
from fairopt.methods.check import graded
from fairopt.methods.problem import Problem, Solve
from fairopt.methods.solution import Solution
from fairopt.schemes.protocols import Uplink


def applies(problem: Problem) -> Array | bool:
    return isinstance(problem.scheme, Uplink) and problem.is_alpha_fair


def run(problem: Problem, later: Solve) -> Solution:
    assert isinstance(problem.scheme, Uplink)
    near = problem.near.plans if problem.near else None
    rates, plans, gap = problem.scheme.dual_uplink().alpha_fair(problem.power_mean(), near)
    return graded(rates, gap, plans)
