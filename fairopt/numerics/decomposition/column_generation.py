"""The best time sharing in a region that is known only by its best points.

    maximise U(r)  over r in the convex hull of the region, within the goal's own constraints

This is simplicial decomposition, which is Dantzig-Wolfe's with a nonlinear master. Each round has
three parts.

1. Master. Maximise U over time sharing between the points found so far (see `master`). That gives
   reachable rates r, and prices w: the multipliers of the rows that tie r to the points.
2. Pricing. Ask the oracle for the point of the largest w · x. It is a new column, and its value W
   gives a plane, w · x ≤ W, that holds the whole region.
3. Test. U is concave, so its tangent at r bounds it on that side of the plane. The distance from
   U(r) to that bound is the gap. When w · r = W no point can improve the mix, and the gap is zero.

The master's prices alone converge slowly on a curved boundary, as cutting planes do. So each round
also asks at the secant prices (see `Columns.secant_prices`), and at a blend of both. Those two
are heuristics of this module, which can add columns and planes but cannot spoil the bound.

If the points have their power, that has a price too. So a budget that is shared over time needs no
search of its own: its price is found with the users'.

Rates are in bit/s/Hz. Arrays have a first axis of draws, which leave the search as they converge.
"""

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics import trace
from fairopt.numerics.batch import Batch, dot
from fairopt.numerics.concave import ConcaveProgram, Goal, Support, utility_scale
from fairopt.numerics.constants import TINY
from fairopt.numerics.decomposition.columns import Columns, Oracle, at_each, damped_prices, worth
from fairopt.numerics.decomposition.master import ConvexHull
from fairopt.numerics.interior_point import maximise
from fairopt.numerics.plans import Plans, no_plans
from fairopt.numerics.tolerances import HEURISTIC_GAP, LOCAL_GAP, OPTIMAL_GAP, SMALL_STEP

_TARGET_GAP = 2e-9
_HEURISTIC_SPLIT_GAP = 1e-8  # The gap is quadratic in the error of a shared budget's split.
_SLACK_PENALTY = 1e4  # Times the size of the utility, so that slack is a last resort.
_LOOSEST_MASTER = 1e-3  # The tolerances of the master problem.
_TIGHTEST_MASTER = 1e-11
_MASTER_ERROR = 0.01  # Of the gap: how well a loose master problem is solved.
_TIGHT_BELOW = 10 * _TARGET_GAP  # The gap from which master problems are solved tightly.
_NEAR_TARGET = 20 * _TARGET_GAP
_PROGRESS = 0.95  # A round makes progress if it cuts the best gap to this share.
_PATIENCE = 25  # Rounds without progress before a draw is given up, and one more for each user.
_PATIENCE_NEAR_TARGET = 3  # There, rounding is the likely cause.
_EXHAUSTED = 0.1  # If the best point gains less than this share of its bound, the bound is loose.


@dataclass
class Mix:
    """The time sharing of each draw's last round, with what the check needs to bound its gap."""

    x: Array  # The K rates, and then the goal's extra variables.
    plans: Plans
    support: Support  # That round's tightest plane. It is a guess unless `proved`.
    multipliers: Array  # Of the goal's own constraints.
    proved: Array  # False where the oracle is a heuristic.


class _Plane(NamedTuple):
    """All rates x of the region have prices · x ≤ bound."""

    prices: Array
    bound: Array

    def at(self, master: "_Master") -> Support:
        """A budget is no variable of the goal, so its price counts only in what is spare."""
        prices = self.prices[:, : master.rates.shape[1]]
        return Support(prices, self.bound - dot(self.prices, master.point))


@dataclass
class _State(Batch):
    """The draws that are still in the search."""

    draws: Array  # Their places in the whole stack.
    goal: Goal
    program: ConcaveProgram
    columns: Columns
    slack_penalty: Array
    rates: Array  # Of the last master problem.
    plane_prices: Array  # Of the plane that gave the last gap.
    plane_bound: Array
    gap: Array
    best_gap: Array  # That of the last round that made progress.
    stalled_rounds: Array
    proved: Array
    is_exhausted: Array  # Whether a small gap is the oracle's own, which no further round can cut.


class _Master(NamedTuple):
    """The answer to one master problem."""

    x: Array
    rates: Array  # A view of the first K entries of x, and of the power if the goal has it.
    shares: Array  # Of time, for each of `columns`.
    columns: Columns
    prices: Array
    multipliers: Array
    is_tight: Array  # Whether it was solved to full accuracy.
    error: Array  # What rounding has left of that.

    @property
    def point(self) -> Array:
        """What the mix must reach: the rates, and the budget if there is one."""
        budgets = self.columns.budgets
        return self.rates if budgets is None else np.column_stack([self.rates, budgets])


def best_mix(oracle: Oracle, goal: Goal, columns: Columns | None = None) -> Mix:
    """Each draw's best time sharing, from the `columns` that are known already, if any."""
    state = _start(goal, columns or Columns.first(oracle))
    draws, users = state.rates.shape
    mix = Mix(
        x=np.empty(state.program.lower.shape),
        plans=no_plans(draws),
        support=Support(np.zeros((draws, users)), np.zeros(draws)),
        multipliers=np.empty((draws, state.program.multiplier_count)),
        proved=np.ones(draws, dtype=bool),
    )
    while True:
        previous_rates = state.rates
        master = _step(oracle, state)
        is_done = _is_done(state, master, previous_rates)
        _record(mix, state, master, is_done)
        if is_done.all():
            return mix
        if is_done.any():
            oracle = oracle[~is_done]
            state = state[~is_done]


def _start(goal: Goal, columns: Columns) -> _State:
    draws, _, width = columns.rates.shape
    program = goal.program(columns.ceilings())
    return _State(
        draws=np.arange(draws),
        goal=goal,
        program=program,
        columns=columns,
        slack_penalty=_SLACK_PENALTY * _typical_utility(program, columns),
        rates=np.zeros((draws, _goal_width(columns))),
        plane_prices=np.ones((draws, width)),
        plane_bound=np.full(draws, np.inf),
        gap=np.ones(draws),
        is_exhausted=np.zeros(draws, dtype=bool),
        best_gap=np.full(draws, np.inf),
        stalled_rounds=np.zeros(draws),
        proved=np.ones(draws, dtype=bool),
    )


def _goal_width(columns: Columns) -> int:
    """How many of a point's entries are variables of the goal."""
    return int(columns.rates.shape[2]) - (columns.budgets is not None)


def _typical_utility(program: ConcaveProgram, columns: Columns) -> Array:
    """The size of the utility at the mean of the columns, moved inside the program's bounds."""
    users = _goal_width(columns)
    lower = program.lower[:, :users]
    upper = program.upper[:, :users]
    rates = np.minimum(lower + columns.rates.mean(axis=1)[:, :users], (lower + upper) / 2)
    with np.errstate(all="ignore"):  # Outside the utility's domain it is NaN, and the draw fails.
        x = program.utility.extend(rates)
        _, gradient, negative_hessian = program.utility.derivatives(x)
        return utility_scale(x, gradient, negative_hessian)


def _step(oracle: Oracle, state: _State) -> _Master:
    """One round: solve the master problem, add columns at its prices, and bound its gap."""
    trace.count("rounds of column generation")
    master = _solve_master(state, oracle.served)
    planes, proved = _add_columns(oracle, state, master)
    plane, gap = _tightest(planes, proved, state.goal, master)

    state.rates = master.rates.copy()
    state.plane_prices, state.plane_bound = plane
    state.proved = state.proved & proved
    state.gap = gap
    has_progressed = gap < _PROGRESS * state.best_gap
    state.best_gap = np.where(has_progressed, gap, state.best_gap)
    state.stalled_rounds = np.where(has_progressed, 0, state.stalled_rounds + 1)
    reached = dot(master.prices, master.point)
    known_gain = state.columns.best_value(master.prices) - reached
    is_loose = known_gain < _EXHAUSTED * (planes[0].bound - reached)
    state.is_exhausted = is_loose & (gap > OPTIMAL_GAP) & (gap <= LOCAL_GAP)
    return master


def _solve_master(state: _State, served: Array) -> _Master:
    # A loose solve stops near the central path, whose prices are steadier than a vertex's. The
    # last master problem is solved tightly, so that unused columns get no weight.
    gap = np.minimum(state.gap, state.best_gap)
    is_loose = gap > np.where(state.proved, _TIGHT_BELOW, LOCAL_GAP)
    tolerance = np.where(
        is_loose, np.minimum(_MASTER_ERROR * gap, _LOOSEST_MASTER), _TIGHTEST_MASTER
    )
    columns = copy(state.columns)  # As they are now, since the shares refer to these.
    most_power = columns.budgets
    if columns.has_power and most_power is None:
        most_power = state.program.upper[:, columns.users]
    is_power_fixed = columns.budgets is not None
    hull = ConvexHull.of(columns.rates, state.slack_penalty, most_power, is_power_fixed)
    found = maximise(state.program, hull, tolerance)

    shares = found.own[:, :-1]
    rates = found.x[:, : _goal_width(columns)]  # A view, so the next two lines change x too.
    rates /= np.maximum(shares.sum(axis=1, keepdims=True), 1)  # Slack cannot really be sent.
    rates[:] = state.goal.trimmed(rates)
    is_rate = np.arange(served.shape[1]) < columns.users
    prices = found.region_multipliers[:, :-1] * np.where(is_rate, served, -1)
    multipliers = found.program_multipliers
    return _Master(found.x, rates, shares, columns, prices, multipliers, ~is_loose, found.error)


def _add_columns(oracle: Oracle, state: _State, master: _Master) -> tuple[list[_Plane], Array]:
    """Ask at three sets of prices. Returns the planes, and whether the master's is proved.

    An oracle may prove its bound at some prices and not at others. Any other plane that is not
    proved is put at infinity.
    """
    columns = state.columns
    secant = columns.secant_prices(master.shares, master.point)
    to_master_scale = worth(master.prices, master.point) / (worth(secant, master.point) + TINY)
    secant *= to_master_scale[:, None]
    damped = damped_prices(master.prices, secant)
    columns.prune(master.shares)

    asked = np.array([master.prices, secant, damped])
    at_master, at_secant, at_damped = at_each(oracle, asked, type(oracle).ranked_points)
    master_bound, proved = columns.add(oracle.name, master.prices, at_master)
    secant_bound, secant_proved = columns.add(oracle.name, secant, at_secant[:1])
    damped_bound, damped_proved = columns.add(oracle.name, damped, at_damped)
    # A heuristic may have found at the other prices what it missed at the master's.
    master_bound = np.where(proved, master_bound, columns.best_value(master.prices))
    planes = [
        _Plane(master.prices, master_bound),
        _Plane(state.plane_prices, state.plane_bound),
        _Plane(secant, np.where(secant_proved, secant_bound, np.inf)),
        _Plane(damped, np.where(damped_proved, damped_bound, np.inf)),
    ]
    return planes, proved


def _tightest(
    planes: list[_Plane], proved: Array, goal: Goal, master: _Master
) -> tuple[_Plane, Array]:
    """Each draw's plane of the smallest gap; and that gap, or the violation if it is larger.

    Any true plane gives a true bound. A heuristic's planes are not true, so only the first counts:
    that of the master's prices, which says whether another round could improve the mix.
    """
    with np.errstate(all="ignore"):  # A plane at infinity has a gap of inf or NaN.
        supports = [plane.at(master) for plane in planes]
        gaps = np.array([goal.gap(master.x, each, master.multipliers) for each in supports])
        violation = goal.violation(master.x)
    gaps[1:, ~proved] = np.inf
    chosen = np.nan_to_num(gaps, nan=np.inf).argmin(axis=0), np.arange(len(proved))
    prices = np.array([plane.prices for plane in planes])[chosen]
    bound = np.array([plane.bound for plane in planes])[chosen]
    return _Plane(prices, bound), np.maximum(gaps[chosen], violation)


def _is_done(state: _State, master: _Master, previous_rates: Array) -> Array:
    """Whether each draw has converged, has stalled, or has broken down."""
    # A user of little worth hardly shows in the gap, so the rates must have stopped moving too.
    users = state.columns.users
    rates = state.rates[:, :users]
    size = rates.max(axis=1) + state.program.least_rate + TINY
    change = np.abs(rates - previous_rates[:, :users]).max(axis=1) / size
    # Another round cannot take the gap far below the error of the master itself.
    reachable = np.clip(2 * master.error, _TARGET_GAP, _TIGHT_BELOW)
    unproved_target = HEURISTIC_GAP if state.columns.budgets is None else _HEURISTIC_SPLIT_GAP
    target = np.where(state.proved, reachable, unproved_target)
    has_converged = (state.gap <= target) & (change <= SMALL_STEP) & master.is_tight

    is_near = (state.gap < _NEAR_TARGET) | state.is_exhausted
    patience = np.where(is_near, _PATIENCE_NEAR_TARGET, _PATIENCE + users)
    has_stalled = state.stalled_rounds > patience
    return np.asarray(has_converged | has_stalled | np.isnan(state.gap))


def _record(mix: Mix, state: _State, master: _Master, is_done: Array) -> None:
    """Write the draws that are done into the answer, each as a mix of as few points as possible."""
    is_finite = np.isfinite(master.x).all(axis=1)
    wanted = master.point
    for row in np.flatnonzero(is_done & is_finite).tolist():
        point = master.columns.time_sharing(row, master.shares[row], wanted[row])
        master.rates[row] = point.rates[: master.rates.shape[1]]  # And so `master.x`.
        mix.plans[state.draws[row]] = point.plan

    draws = state.draws[is_done]
    support = _Plane(state.plane_prices, state.plane_bound).at(master)
    mix.x[draws] = master.x[is_done]
    mix.multipliers[draws] = master.multipliers[is_done]
    mix.support.prices[draws] = support.prices[is_done]
    mix.support.spare[draws] = support.spare[is_done]
    mix.proved[draws] = (state.proved & ~state.is_exhausted)[is_done]
