"""The two problems that interference leaves solvable globally.

    `max_min`:       maximise min_k r_k / w_k   subject to  r ≥ floors,  Σ p ≤ 1.
    `least_powers`:  minimise Σ p               subject to  r ≥ given rates.

Powers p, rates r (bit/s/Hz) and weights w are (draws, K), and I(p) is the interference, all as in
`network`. The *level* of some powers is their min r / w.

Both rest on one fact. Of two power vectors, the one with no larger a sum gives some user no more
than the other does: the user whose power it cuts by the largest factor. So at any powers that spend
the budget, the best level lies between the least and the largest r / w.

With equal weights and fixed beams, max-min asks for the Perron root of a nonnegative matrix, those
bounds are Collatz and Wielandt's, and the method is Noda's ("Note on the computation of the maximal
eigenvalue of a non-negative irreducible matrix", 1971). Here it also takes weights and floors, and
renews the MMSE filters at each step.
"""

from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics import trace
from fairopt.numerics.batch import Batch, join
from fairopt.numerics.interference.network import (
    MAX_SNR,
    AffineNetwork,
    MmseUplink,
    Network,
    matvec,
    rates_for,
    sinr_for,
)
from fairopt.numerics.linear_algebra import solve, squared
from fairopt.numerics.tolerances import (
    DEPENDENT_CHANNELS,
    DIMENSIONS_FILLED,
    ON_BOUNDARY,
    RATE_RESOLUTION,
)

MAX_STEPS = 200

BUDGET_GROWTH = 10
"""The factor between the budgets at which rates beyond the given budget are tried."""


class Balanceable(Protocol):
    """What `max_min` needs of a network."""

    def tangent(self, powers: Array) -> AffineNetwork: ...

    def __getitem__(self, draws: Any) -> Self: ...


@dataclass
class _MaxMinProblem(Batch):
    network: Balanceable
    weights: Array
    floors: Array
    loads: Array | None


@dataclass
class _Balance(Batch):
    """What is known of max-min at some powers that spend the budget."""

    coupling: AffineNetwork  # The network's tangent there.
    interference: Array
    level: Array
    bound: Array  # On the best level.


def max_min(
    network: Balanceable,
    weights: Array,
    floors: Array,
    start: Array | None = None,
    loads: Array | None = None,
) -> tuple[Array, Array, Array]:
    """The powers that maximise min r / w above the floors, that level, and a bound on the best.

    `weights` and `floors` (bit/s/Hz) are (draws, K), and each draw needs a positive weight. With
    floors, `start` must be powers that meet them. The level and its bound are (draws,).

    `loads`, (draws, limits, K), replace the budget Σ p ≤ 1 by the limits loads @ p ≤ 1. The bound
    holds as before, with the largest load in place of the sum.
    """
    if start is None:
        start = noise_limited_powers(network, weights)
    problem = _MaxMinProblem(network, weights, floors, loads)
    powers = start / _spent(start, loads).max(axis=-1, keepdims=True)
    best_powers = powers.copy()
    best_level = np.full(len(powers), -1.0)
    bound = np.full(len(powers), np.inf)
    live = np.arange(len(powers))
    steps = 0
    while steps < MAX_STEPS:
        balance = _balance_at(problem, powers)
        bound[live] = np.fmin(bound[live], balance.bound)
        # Every step raises the level, so a fall shows that rounding has taken over.
        no_worse = balance.level >= best_level[live] * (1 - RATE_RESOLUTION)
        best_powers[live[no_worse]] = powers[no_worse]
        best_level[live[no_worse]] = balance.level[no_worse]
        going = no_worse & (bound[live] > balance.level * (1 + RATE_RESOLUTION))
        if not going.any():
            break
        if not going.all():
            live = live[going]
            problem = problem[going]
            balance = balance[going]
        powers = _noda_step(problem, balance)
        steps += 1
    trace.count("Noda steps", steps)
    return best_powers, best_level, bound


def _spent(powers: Array, loads: Array | None) -> Array:
    """Of each limit, (draws, limits)."""
    return powers.sum(axis=-1, keepdims=True) if loads is None else matvec(loads, powers)


def noise_limited_powers(network: Balanceable, weights: Array) -> Array:
    """Powers, up to a factor, whose SINRs would be in the ratio of `weights` with noise alone."""
    powers: Array = weights * network.tangent(np.zeros(weights.shape)).noise
    return powers


def _balance_at(problem: _MaxMinProblem, powers: Array) -> _Balance:
    coupling = problem.network.tangent(powers)
    interference = coupling.interference(powers)
    rates = rates_for(powers / interference)
    levels = np.full_like(rates, np.inf)
    np.divide(rates, problem.weights, out=levels, where=problem.weights > 0)
    least = levels.min(axis=-1)
    # A user at its floor cannot be the one that loses, so it bounds nothing.
    above_floor = rates > problem.floors * (1 + RATE_RESOLUTION)
    largest = np.where(above_floor, levels, 0).max(axis=-1)
    return _Balance(coupling, interference, least, np.maximum(largest, least))


def _noda_step(problem: _MaxMinProblem, balance: _Balance) -> Array:
    """The powers after a Newton step on p = SINR(level) · I(p) and Σ p = 1.

    It is linearised at the present level, which is within reach. That keeps the powers positive.
    """
    level_rates = balance.level[:, None] * problem.weights
    sinr = sinr_for(np.maximum(level_rates, problem.floors))
    follows_level = level_rates >= problem.floors * (1 - 2 * RATE_RESOLUTION)
    sinr_slopes = problem.weights * (1 + sinr) * follows_level
    direction = sinr_slopes * balance.interference
    powers, _ = spend_budget(balance.coupling, sinr, direction, balance.interference, problem.loads)
    return powers


def spend_budget(
    coupling: AffineNetwork,
    sinr: Array,
    direction: Array,
    typical_interference: Array,
    loads: Array | None = None,
) -> tuple[Array, Array]:
    """The powers p = sinr · I(p) + t · direction that spend the budget, and t · direction.

    The arrays are (draws, K), and the SINRs must be within reach. The linear system is solved for
    I in units of `typical_interference`. If that has the right size the system is diagonally
    dominant, so the weakest user's power is as exact as any.
    """
    leak = coupling.leak / typical_interference[..., None]
    noise = coupling.noise / typical_interference
    system = np.eye(sinr.shape[-1]) - leak * (sinr * typical_interference)[:, None]
    right_sides = join([noise[..., None], leak @ direction[..., None]], axis=2)
    solutions = np.moveaxis(np.abs(solve(system, right_sides)), -1, 0)
    # The powers are affine in t: p = least + t · slope.
    least, slope = solutions * sinr * typical_interference
    slope += direction
    t = np.fmin.reduce(np.maximum(1 - _spent(least, loads), 0) / _spent(slope, loads), axis=-1)
    powers = least + t[:, None] * slope
    return powers / _spent(powers, loads).max(axis=-1, keepdims=True), t[:, None] * direction


def balanced_for(network: Network, rates: Array, start: Array | None = None) -> tuple[Array, Array]:
    """The powers that reach the largest multiple of `rates` in the budget, and that multiple."""
    powers, multiple, _ = max_min(network, rates, np.zeros(rates.shape), start)
    return powers, multiple


def least_powers(network: Network, rates: Array, within: float = ON_BOUNDARY) -> Array:
    """The powers of least sum that give `rates`, (draws, K) in bit/s/Hz, whatever the budget.

    A draw has inf where no power is enough, and NaN where only one past `MAX_SNR` might be. Rates
    that the budget misses by no more than the share `within` count as reached by it.
    """
    # Near the limit that interference sets, a rounding error in the rates is a far larger one in
    # the power. So whether the budget is enough is judged by the rates that it reaches.
    powers = np.zeros(rates.shape)
    multiple = np.ones(len(rates))
    asked = rates.any(axis=-1)
    powers[asked], multiple[asked] = balanced_for(network[asked], rates[asked])

    sinr = sinr_for(rates)
    short = multiple < 1 - within
    if isinstance(network, AffineNetwork):
        powers[short] = network[short].powers_for(sinr[short])
    else:
        powers[short] = _powers_beyond_budget(network[short], rates[short], powers[short])
    return _lowered(network, sinr, powers)


def _lowered(network: Network, sinr: Array, powers: Array) -> Array:
    """The least powers for `sinr`, from any that reach it, by Newton's method on p = sinr · I(p).

    Each step finds the least powers for the present filters, and those powers give better filters.
    """
    powers = powers.copy()
    live = np.flatnonzero(np.isfinite(powers[:, 0]))
    steps = 0
    while live.size and steps < MAX_STEPS:
        lower = network[live].tangent(powers[live]).powers_for(sinr[live])
        saving = powers[live].sum(axis=-1) - lower.sum(axis=-1)
        saves = saving > 0
        powers[live[saves]] = lower[saves]
        going = saving > RATE_RESOLUTION * lower.sum(axis=-1)
        live = live[going]
        steps += 1
    trace.count("least-power steps", steps)
    return powers


def _powers_beyond_budget(uplink: MmseUplink, rates: Array, start: Array) -> Array:
    """Some powers that give these rates, found by balancing them at larger and larger budgets.

    `start` holds the balanced powers at a budget of 1. Inf and NaN are as in `least_powers`.
    """
    gains = squared(uplink.rows).sum(axis=-1)
    powers_alone = sinr_for(rates) / np.where(gains > 0, gains, 1)
    budget = np.maximum(powers_alone.sum(axis=-1), 1)
    shares = start.copy()
    powers = np.full(rates.shape, np.nan)
    live = np.arange(len(rates))
    while live.size:
        received = shares[live] * gains[live]
        impossible = _too_few_dimensions(uplink.rows[live], rates[live], received)
        powers[live[impossible]] = np.inf

        budget[live] *= BUDGET_GROWTH
        in_range = budget[live] * received.max(axis=-1) < MAX_SNR
        live = live[in_range & ~impossible]

        stronger = MmseUplink(uplink.rows[live] * np.sqrt(budget[live, None, None]))
        shares[live], multiple = balanced_for(stronger, rates[live], shares[live])
        enough = multiple > 1 + ON_BOUNDARY
        powers[live[enough]] = shares[live[enough]] * budget[live[enough], None]
        live = live[~enough]
    return powers


def _too_few_dimensions(rows: Array, rates: Array, received: Array) -> Array:
    """Whether some users ask for more than the dimensions that they span, (draws,).

    At any power, Σ SINR / (1 + SINR) over a set of users is below the rank of their rows. Balancing
    gives the most `received` power to a set that breaks this, so the sets tried are the strongest
    two users, the strongest three, and so on.
    """
    order = np.argsort(-received, axis=-1)
    ordered_rates = np.take_along_axis(rates, order, axis=-1)
    demands = np.cumsum(-sinr_for(-ordered_rates), axis=-1)  # SINR / (1 + SINR) is 1 - 2^-r.
    ordered_rows = np.take_along_axis(rows, order[..., None], axis=1)
    lengths = np.linalg.norm(ordered_rows, axis=-1, keepdims=True)
    unit_rows = ordered_rows / np.where(lengths > 0, lengths, 1)
    asking = np.count_nonzero(rates, axis=-1)
    too_few = np.zeros(len(rows), dtype=bool)
    for size in range(2, rates.shape[-1] + 1):
        rank = np.linalg.matrix_rank(unit_rows[:, :size], tol=DEPENDENT_CHANNELS)
        dependent = rank < np.minimum(size, asking)
        too_few |= dependent & (demands[:, size - 1] >= rank * (1 - DIMENSIONS_FILLED))
    return too_few
