"""α-fair utilities on parallel channels, by one search for the price of power."""

import numpy as np

from fairopt.arguments import Array
from fairopt.methods.check import check
from fairopt.methods.problem import Problem, Solve
from fairopt.methods.solution import Solution
from fairopt.numerics.alpha_fair import alpha_fair
from fairopt.numerics.regions import LN2, tangent
from fairopt.numerics.streams import Streams
from fairopt.schemes.protocols import Parallel


def applies(problem: Problem) -> Array | bool:
    return isinstance(problem.scheme, Parallel) and problem.is_alpha_fair


def run(problem: Problem, later: Solve) -> Solution:
    assert isinstance(problem.scheme, Parallel)
    goal, streams = problem.power_mean(), Streams(problem.scheme.stream_snr().T)
    # Users come first in memory, here and in the check: sums over them are then sums of long rows.
    goal.weights, goal.floors = np.asfortranarray(goal.weights), np.asfortranarray(goal.floors)
    with np.errstate(all="ignore"):  # An overflow shows in the gap.
        nats = alpha_fair(streams, goal.alpha, goal.weights.T, goal.floors.T * LN2)
        return check(goal, nats.T / LN2, tangent(streams, nats))
