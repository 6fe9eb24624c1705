"""An objective's formula at rates that somebody else has chosen: its value, and its constraints."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from fairopt.arguments import Array
from fairopt.forms.declaration import Declaration
from fairopt.forms.linear import LinearForm
from fairopt.methods.conic.draw import Cache, Draw
from fairopt.methods.values import TotalPowers, at_power, group_utilities
from fairopt.numerics.batch import times
from fairopt.numerics.constants import TINY
from fairopt.numerics.tolerances import LEAST_ROW_SIZE
from fairopt.problems.problem import Problem
from fairopt.solving.inputs import Inputs
from fairopt.solving.solve import Staged, solve_sound


def utilities(objective: Declaration, problem: Problem, rates: Array, powers: TotalPowers) -> Array:
    """Each draw's utility, (draws,). It is -inf outside the utility's domain, and NaN for NaN."""
    values = np.full(len(problem), np.nan)
    for draws, group in _groups(objective, problem, rates):
        found = group_utilities(at_power(group, powers, draws), rates[draws])
        values[draws] = np.where(np.isnan(found), -np.inf, found)
    return values


def floor_shortfalls(floors: Array, rates: Array) -> Array:
    """The largest share of its floor that a user misses, in each draw."""
    return np.asarray(((floors - rates) / (floors + TINY)).max(axis=1))


def violations(
    objective: Declaration, problem: Problem, rates: Array, powers: TotalPowers
) -> Array:
    """How far each draw's rates are from meeting the objective's constraints, relative to size.

    It is NaN where that is not known, because a solve that the constraints rest on has failed.
    """
    worst = np.zeros(len(problem))
    if isinstance(objective, Staged):
        return worst
    for draws, group in _groups(objective, problem, rates):
        linear = group.formula.linear
        if linear is not None:
            x = rates if group.formula.power is None else np.column_stack([rates, powers()])
            worst[draws] = _linear_violations(linear[group.rows], x[draws], rates.shape[1])
            continue
        group = _constraints_alone(at_power(group, powers, draws))
        cache = Cache()
        for row, draw in enumerate(draws.tolist()):
            worst[draw] = Draw(group, row, cache).violation(rates[draw])
    return worst


def _constraints_alone(problem: Problem) -> Problem:
    """A conic model cannot hold a utility that is not concave."""
    formula = problem.own_formula()
    plain = formula.with_utility(cp.sum(formula.rates), {}, formula.rates, None)
    return problem.with_formula(plain)


def _groups(
    objective: Declaration, problem: Problem, rates: Array
) -> Iterator[tuple[Array, Problem]]:
    """The draws that have rates and serve somebody, in the groups that share a formula."""
    known = np.flatnonzero(~np.isnan(rates[:, 0]) & problem.region.served.any(axis=1))
    if len(known):
        part = problem if len(known) == len(problem) else problem[known]
        for draws, group in Inputs(part, solve_sound).problems(objective):
            yield known[draws], group


def _linear_violations(linear: LinearForm, x: Array, users: int) -> Array:
    """x is the rates of this many users, and then any power."""
    sizes = x + TINY
    sizes[:, :users] += LEAST_ROW_SIZE * x[:, :users].max(axis=1, keepdims=True)
    with np.errstate(over="ignore"):  # Silence misses a floor without bound.
        outside_box = np.maximum(linear.lower - x, x - linear.upper) / sizes
    excess = times(linear.rows, x) - linear.limits
    excess[:, : linear.equalities] = np.abs(excess[:, : linear.equalities])
    row_sizes = times(np.abs(linear.rows), sizes) + np.abs(linear.limits)
    return np.asarray(np.hstack([outside_box, excess / (row_sizes + TINY)]).max(axis=1))
