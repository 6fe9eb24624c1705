"""A primal-dual interior-point method for a whole stack of smooth concave problems.

    maximise f(x)    subject to    g(x) ≥ 0,    lower ≤ x ≤ upper.

`standard_form` builds f and g from a `ConcaveProgram` and a `ConvexSet`. For each draw, x has n
entries, of which the first are rates in bit/s/Hz, and g has m concave rows with Jacobian J.

The rows, the lower bounds and the upper bounds have slacks s = (s_g, s_l, s_u) > 0 and duals
z = (y, z_l, z_u) > 0. For a barrier parameter μ, the perturbed KKT conditions are

    ∇f + Jᵀy + z_l - z_u = 0        stationarity
    g(x) - s_g = 0                  feasibility, which holds only in the limit
    s z = μ                         complementarity, entry by entry

The bounds always hold, with s_l = x - lower and s_u = upper - x. An equality row has no slack, and
a multiplier of either sign. Each iteration chooses μ and takes one damped Newton step on these
equations; `_step` is the place to start reading. Draws leave the stack as they finish, and no
draw's steps depend on another's. Cones always hold too, and enter as the bounds do.

Sources: Nocedal and Wright, "Numerical Optimization", chapter 19, for a minimum; Boyd and
Vandenberghe, "Convex Optimization", section 11.7. The rules for μ and for backtracking are
heuristics of this module, and there is no merit function, so callers must check the answer.
"""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics import trace
from fairopt.numerics.batch import Batch, dot, times
from fairopt.numerics.concave import ConcaveProgram
from fairopt.numerics.constants import TINY
from fairopt.numerics.convex_set import ConvexSet
from fairopt.numerics.newton_step import newton_direction
from fairopt.numerics.primal_dual import (
    Direction,
    PrimalDualPoint,
    Residuals,
    kkt_residuals,
    starting_point,
    warm_point,
)
from fairopt.numerics.standard_form import Evaluation, Layout, StandardForm

# When to stop.
_STEPS = 100
_STEP_WEIGHT = 1e-5  # The error that a step as large as the largest rate counts as.
_ROUNDING_ERROR = 1e-8  # Below this error, a lack of progress is put down to rounding.
_LOOSE_ROUNDING = 100  # Or below this many tolerances, up to ten times that error.
_CONE_ROUNDING = 1e-10  # The distance to a cone's boundary has too few digits for a smaller error.
_PROGRESS = 0.9  # A step makes progress if it brings the least error down by this factor.
_PATIENCE = 5  # Such stalled steps in a row.

# The barrier parameter, and the centring parameter σ.
_FIRST_CENTRING = 0.1
_LEAST_CENTRING = (1e-3, 0.03)  # σ is at least the error, clipped to this range.
_MOST_CENTRING = 0.7
_BARRIER_OVER_ERROR = 0.002  # The safeguard keeps μ above this share of the error,
_SAFEGUARDED_CENTRING = 0.5  # but never raises σ above this.

# The length of a step.
_BOUNDARY_MARGIN = (1e-3, 0.05)  # 1 - τ is the error, clipped to this range.
_CONE_FRACTION = 0.93  # A further factor on τ for cones, whose curved boundary jams later steps.
_BACKTRACKS = 20
_BACKTRACK_FACTOR = 0.6
# How far below its tangent the utility may end, as multiples of three terms; see `_backtrack`.
_CURVATURE_ALLOWANCE = 2  # The quadratic model itself has 1/2.
_COMPLEMENTARITY_ALLOWANCE = 0.1
_ROUNDING_ALLOWANCE = 1e-12


@dataclass
class Iterate(Batch):
    """A point that the method visited, and how good it is. Each field has a row for each draw."""

    x: Array  # The program's variables: the rates, and then any extra ones.
    own: Array  # The region's own variables.
    program_multipliers: Array  # The part of y for the program's rows, and its cones' duals.
    region_multipliers: Array  # The part for the region's rows.
    all_duals: Array  # For a warm start.
    step: Array  # The largest change of a rate in a full Newton step, over the largest rate.
    error: Array  # The largest of the relative gap, the relative violation and the weighted step.


@dataclass
class _State(Batch):
    """The draws that have not finished."""

    draws: Array  # Their places in the whole stack.
    form: StandardForm
    point: PrimalDualPoint
    centring: Array  # σ: the next step aims at σ times the present complementarity.
    stalled_steps: Array


def maximise(
    program: ConcaveProgram,
    region: ConvexSet,
    tolerance: Array | float = 1e-12,
    *,
    near: Iterate | None = None,
    needs_small_step: bool = True,
) -> Iterate:
    """Each draw's iterate of least error. Whether that is good enough is for the caller to check.

    Parameters
    ----------
    program
        The utility, its linear rows and its box, for each draw.
    region
        The rates that can be reached, for the same draws.
    tolerance
        The `Iterate.error` at which a draw stops: one number, or (draws,).
    near
        The answer to the same program on a similar region with as many rows, to start from.
    needs_small_step
        Whether the step counts in the error. On a face of optimal rates it never shrinks.
    """
    # A draw that breaks down overflows or divides by zero. Its error is then NaN, which stops it,
    # and it keeps its best earlier iterate. If it has none, the error that is returned is inf.
    with np.errstate(all="ignore"):
        state = _start(program, region, near)
        unmeasured = np.full(len(state.draws), np.inf)
        best = deepcopy(_iterate(state, step=unmeasured, error=unmeasured.copy()))
        least_tolerance = 0 if program.cones is None else _CONE_ROUNDING
        tolerance = np.broadcast_to(np.maximum(tolerance, least_tolerance), len(state.draws))
        rounding = np.clip(_LOOSE_ROUNDING * tolerance, _ROUNDING_ERROR, 10 * _ROUNDING_ERROR)
        steps = 0
        while steps < _STEPS:
            steps += 1
            state, visited = _step(state, _STEP_WEIGHT if needs_small_step else 0)

            least_error = best.error[state.draws]
            improved = visited.error < least_error
            if improved.all():  # The usual case, which needs no copy.
                best[state.draws] = visited
            else:
                best[state.draws[improved]] = visited[improved]

            is_rounding = least_error < rounding[state.draws]
            stalled = is_rounding & (visited.error > _PROGRESS * least_error)
            state.stalled_steps = np.where(stalled, state.stalled_steps + 1, 0)
            going = (visited.error > tolerance[state.draws]) & (state.stalled_steps < _PATIENCE)
            if not going.any():
                break
            if not going.all():
                state = state[going]
    trace.count("interior-point steps", steps)
    return best


def _start(program: ConcaveProgram, region: ConvexSet, near: Iterate | None) -> _State:
    rates, own = region.start()
    draws, users = rates.shape
    form = StandardForm(program, region, Layout(program, users, own.shape[1]))
    point = starting_point(form, rates, own)
    if near is not None:
        point = warm_point(form, point, np.hstack([near.x, near.own]), near.all_duals)
    return _State(np.arange(draws), form, point, np.full(draws, _FIRST_CENTRING), np.zeros(draws))


def _step(state: _State, step_weight: float) -> tuple[_State, Iterate]:
    """One damped Newton step on the perturbed KKT conditions.

    Returns the new state, and the point that the step left, whose error is only now known.
    """
    point = state.point
    form = state.form.at_multipliers(point.dual[:, state.form.layout.rows])
    evaluation = form.evaluate(point.x)
    residuals = kkt_residuals(form, point, evaluation)
    barrier = _next_barrier(state.centring, residuals)
    direction = newton_direction(form, point, evaluation, residuals, barrier)

    rate_change = direction.x[:, form.layout.rates]
    length = _fraction_to_boundary(state, direction, residuals.error)
    length = np.minimum(length, form.region.trusted_step(rate_change))
    length = _backtrack(state, evaluation, residuals, direction, length)

    # A gap can be quadratic in the error of the rates, so the step must be small as well.
    largest_rate = point.x[:, form.layout.rates].max(axis=1) + form.program.least_rate
    step = np.abs(rate_change).max(axis=1) / (largest_rate + TINY)
    visited = _iterate(state, step, error=np.maximum(residuals.error, step_weight * step))

    moved = point.moved(direction, length)
    centring = _next_centring(length, residuals.error)
    return _State(state.draws, form, moved, centring, state.stalled_steps), visited


def _next_barrier(centring: Array, residuals: Residuals) -> Array:
    """μ is σ times the complementarity, but is kept from falling far below the error.

    Otherwise slacks would reach zero while the point is still far from stationary or feasible,
    and the boundary would cut every later step short.
    """
    # The error is put in the units of μ: utility, for each inequality.
    safeguard = _BARRIER_OVER_ERROR * residuals.error * residuals.scale / residuals.inequalities
    safeguard = np.minimum(_SAFEGUARDED_CENTRING * residuals.complementarity, safeguard)
    barrier: Array = np.maximum(centring * residuals.complementarity, safeguard)
    return barrier


def _fraction_to_boundary(state: _State, direction: Direction, error: Array) -> Array:
    """The longest step, up to 1, in which no slack or dual loses more than a share τ of itself.

    τ nears 1 as the error falls, so that the last steps converge fast.
    """
    point = state.point
    slack_change = direction.slack / point.slack
    dual_change = point.is_inequality * direction.dual / (point.dual + TINY)
    largest_loss = -np.minimum(slack_change, dual_change).min(axis=1)
    in_cones = zip(state.form.cones(), point.in_cones, direction.in_cones, strict=True)
    for (cones, _), present, change in in_cones:
        of_slacks = cones.largest_loss(present.slack, change.slack)
        of_duals = cones.largest_loss(present.dual, change.dual)
        largest_loss = np.maximum(largest_loss, np.maximum(of_slacks, of_duals) / _CONE_FRACTION)
    tau = 1 - error.clip(*_BOUNDARY_MARGIN)
    length: Array = tau / np.maximum(largest_loss, tau)
    return length


def _backtrack(
    state: _State, evaluation: Evaluation, residuals: Residuals, direction: Direction, length: Array
) -> Array:
    """Shorten the step until the utility is not far below its own quadratic model.

    The utility may fall, as it must on the way to feasibility. This only rejects a step that
    leaves the range of the model, such as one that takes a logarithm's argument to nearly zero.
    If no length passes, the shortest is taken, and the next error shows what came of it.
    """
    x = state.point.x[:, state.form.layout.program_variables]
    dx = direction.x[:, state.form.layout.program_variables]
    slope = dot(evaluation.gradient, dx)
    curvature = dot(dx, times(evaluation.negative_hessian, dx))
    for _ in range(_BACKTRACKS):
        least_utility = (
            evaluation.utility
            + length * slope
            - _CURVATURE_ALLOWANCE * length**2 * curvature
            - _COMPLEMENTARITY_ALLOWANCE * residuals.complementarity
            - _ROUNDING_ALLOWANCE * np.abs(evaluation.utility)
        )
        utility = state.form.program.utility.value(x + length[:, None] * dx)
        # No length helps a draw that has broken down, so it must not hold up the others.
        accepted = (utility >= least_utility) | np.isnan(least_utility)
        if accepted.all():
            break
        length = np.where(accepted, length, _BACKTRACK_FACTOR * length)
    return length


def _next_centring(length: Array, error: Array) -> Array:
    """σ is small after a full step. A short one shows a point far from the central path."""
    centring: Array = ((1 - length) ** 2).clip(error.clip(*_LEAST_CENTRING), _MOST_CENTRING)
    return centring


def _iterate(state: _State, step: Array, error: Array) -> Iterate:
    """The state's point, in the parts that callers know."""
    layout = state.form.layout
    multipliers = state.point.dual[:, layout.rows]
    of_program = multipliers[:, layout.program_rows]
    if state.form.program.cones is not None:
        of_cones = state.point.in_cones[0].dual.reshape(len(step), -1)
        of_program = np.hstack([of_program, of_cones])
    return Iterate(
        x=state.point.x[:, layout.program_variables],
        own=state.point.x[:, layout.own],
        program_multipliers=of_program,
        region_multipliers=multipliers[:, layout.region_rows],
        all_duals=state.point.all_duals(),
        step=step,
        error=error,
    )
