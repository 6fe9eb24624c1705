"""The utility of a problem's formula at given rates."""

from collections.abc import Callable

import numpy as np

from fairopt.arguments import Array
from fairopt.methods.conic.draw import Cache, Draw
from fairopt.problems.problem import Problem

TotalPowers = Callable[[], Array]
"""Each draw's transmit power. It is asked for only if the formula has `power_of`."""


def at_power(problem: Problem, powers: TotalPowers, draws: Array | slice) -> Problem:
    """With numbers for any `power_of` in its formula. Its `draws` are those among the powers."""
    if problem.formula.power is None:
        return problem
    return problem.with_formula(problem.own_formula().at_power(powers()[draws]))


def group_utilities(problem: Problem, rates: Array) -> Array:
    """Of a problem whose formula has been read. Its own variables take their best values."""
    values = problem.formula.values(problem.rows, rates)
    if values is not None:
        return values
    cache = Cache()
    values = np.full(len(rates), np.nan)
    for draw in np.flatnonzero(~np.isnan(rates[:, 0])).tolist():
        values[draw] = Draw(problem, draw, cache).best_value(rates[draw])
    return values
