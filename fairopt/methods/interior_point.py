"""Smooth utilities with linear constraints, on parallel channels or a dual uplink.

Both regions are a few smooth constraints, so `numerics.interior_point` takes the whole stack. Its
multipliers of those constraints give the plane that the check needs.
"""

import numpy as np

from fairopt.arguments import Array
from fairopt.forms.formula import Feature
from fairopt.numerics.concave import ConcaveProgram, Support
from fairopt.numerics.constants import LN2
from fairopt.numerics.convex_set import WithPower
from fairopt.numerics.dpc.dual_uplink import DualUplink, plans_for
from fairopt.numerics.interior_point import maximise
from fairopt.numerics.parallel.budget import Budget, tangent
from fairopt.numerics.parallel.streams import Streams
from fairopt.problems.check import check, with_power_apart
from fairopt.problems.method import Method
from fairopt.problems.problem import Problem, Solve
from fairopt.problems.solution import Solution
from fairopt.regions.families import ParallelRegion, UplinkRegion

_CACHE_ENTRIES = 2**16  # Of the stack's Hessians.
_LEAST_CHUNK = 16


def _applies(problem: Problem) -> bool:
    has_smooth_region = isinstance(problem.region, ParallelRegion | UplinkRegion)
    return has_smooth_region and problem.formula.smooth is not None


def _run(problem: Problem, later: Solve) -> Solution:
    region = problem.region
    with np.errstate(all="ignore"):  # A breakdown shows in the gap.
        program = problem.program(region.lone_rates())
        budgets = None if problem.formula.power is None else region.budgets
        if isinstance(region, ParallelRegion):
            solution = _on_streams(program, region.stream_snr(), budgets)
        else:
            assert isinstance(region, UplinkRegion)
            solution = _on_uplink(program, region.dual_uplink(), budgets)
    return solution if budgets is None else with_power_apart(solution, program)


def _on_uplink(program: ConcaveProgram, uplink: DualUplink, budgets: Array | None) -> Solution:
    found = uplink.solve(program, budgets)
    step = _step(found.step, budgets)
    return check(program, found.x, found.support, found.multipliers, plans_for(found), step)


def _on_streams(program: ConcaveProgram, snr: Array, budgets: Array | None) -> Solution:
    """`budgets` are given if the program has the power."""
    found = maximise(program, Budget(snr) if budgets is None else WithPower(Budget(snr), budgets))
    streams = Streams(snr.T)
    rates = found.x[:, : snr.shape[1]].copy()

    # An iterate may overspend slightly. Only what the budget delivers is checked.
    powers = streams.powers(rates.T * LN2)
    total = powers.sum(axis=(0, 1))
    overspends = total > 1
    rates[overspends] = streams.rates(powers / total).T[overspends] / LN2
    x = np.hstack([rates, found.x[:, snr.shape[1] :]])

    marginal_power, spare_power = tangent(streams, rates.T * LN2)
    power_price = found.region_multipliers
    if budgets is None:
        support = Support(power_price * marginal_power, power_price[:, 0] * spare_power)
    else:  # At the least power of the rates, x lies on the tangent plane.
        x[:, snr.shape[1]] = np.minimum(total, 1) * budgets
        normal = np.column_stack([marginal_power, -1 / budgets])
        support = Support(power_price * normal, np.zeros(len(x)))
    return check(program, x, support, found.program_multipliers, step=_step(found.step, budgets))


def _step(step: Array, budgets: Array | None) -> Array | float:
    """Power that is left over makes a whole face optimal, along which the steps never shrink."""
    return step if budgets is None else 0.0


def _chunk_size(problem: Problem) -> int:
    assert problem.formula.smooth is not None
    variables = problem.formula.smooth.linear.lower.shape[1]
    return min(problem.region.draws_at_once(), max(_LEAST_CHUNK, _CACHE_ENTRIES // variables**2))


INTERIOR_POINT = Method("interior point", _applies, _run, _chunk_size, takes=Feature.POWER)
