"""The encoding order of ZF-DPC that serves an objective best."""

import math
from collections.abc import Iterator
from functools import cache
from itertools import islice, permutations

import numpy as np
from numpy.typing import ArrayLike

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.display import progress_bar
from fairopt.errors import InputError
from fairopt.objectives.base import Objective
from fairopt.objectives.outcomes import make_task
from fairopt.schemes.base import Scheme
from fairopt.schemes.zero_forcing import ZFDPC
from fairopt.solvers.case import Workshop

EXACT_USERS = 8
EXACT_USERS_BY_CVXPY = 5
MAX_TRIES = 20_000  # Orders that a local search may solve, for each draw.
_NEIGHBOURS = 500


def best_order(objective: Objective, scheme: ZFDPC, *, min_rate: ArrayLike = 0) -> ZFDPC:
    """The scheme with, for each draw, the order in which the objective's utility is highest.

    Every order is tried up to 8 users for the built-ins, and up to 5 for users' classes. Beyond
    that it is a search by swaps, never worse than the given order or the greedy one.
    """
    if not isinstance(scheme, ZFDPC):
        raise InputError(f"best_order needs a ZFDPC scheme, not {scheme!r:.60}")
    judge = _Judge(arguments.instance(objective, Objective, "objective"), scheme.users, min_rate)
    flat = scheme._flat()
    orders = np.array(flat.order)
    built_in = objective._wholly_built_in()
    exact = scheme.users <= (EXACT_USERS if built_in else EXACT_USERS_BY_CVXPY)
    size = max(1, 2**15 // math.factorial(scheme.users)) if exact and built_in else 1
    sound = np.flatnonzero(flat.served.any(axis=1))
    with progress_bar(len(sound), "orders") as advance:
        for start in range(0, len(sound), size):
            draws = sound[start : start + size]
            some = flat._pick(draws)
            orders[draws] = _try_all(judge, some, built_in) if exact else _climb(judge, some)
            advance(len(draws))
    return scheme._reordered(orders.reshape(*scheme.shape, -1))


class _Judge:
    """Solves candidate schemes, and ranks them."""

    def __init__(self, objective: Objective, users: int, min_rate: ArrayLike) -> None:
        self.objective, self.min_rate = objective, min_rate
        self.workshop = Workshop(objective._goal())
        self.counts_users = self._gains_by_absence(users)

    def _gains_by_absence(self, users: int) -> bool:
        """Whether a user who is left out counts for more than one with rate 0, as under log."""
        everyone = self.workshop.statement(np.ones(users, dtype=bool))
        if users == 1 or not self.objective.skips_unserved:
            return False
        others = np.arange(users) > 0
        fewer, rates = self.workshop.statement(others), 1.0 * others
        return not everyone.self_contained or fewer.value(rates) > everyone.value(rates) + 1e-9

    def best(self, candidates: Scheme, groups: int = 1) -> Array:
        """The index of the best in each of several equal groups. The first wins a tie."""
        solution = self.objective._run(make_task(candidates, min_rate=self.min_rate))
        rates, served, solved = solution.rates, candidates.served, solution.solved
        scores = self.objective._score(rates, served) if self.objective._as_built_in() else None
        if scores is None:
            scores = np.full(len(rates), -np.inf)
            for i in np.flatnonzero(solved):
                statement = self.workshop.statement(served[i])
                scores[i] = statement.best_value(rates[i], candidates._pick(i))
        tier = (solved * (served.sum(axis=1) if self.counts_users else 1)).reshape(groups, -1)
        scores = np.nan_to_num(scores, nan=-np.inf).reshape(groups, -1)
        scores = np.where(tier == tier.max(axis=1, keepdims=True), scores, -np.inf)
        top = scores.max(axis=1, keepdims=True)
        with np.errstate(over="ignore"):
            return np.asarray((scores >= top - 1e-12 * np.abs(top)).argmax(axis=1))


@cache
def _all_orders(users: int) -> tuple[Array, Array]:
    """Every order, and in each the set of users before each user, as bits."""
    orders = np.array(list(permutations(range(users))))
    earlier = np.empty_like(orders)
    np.put_along_axis(earlier, orders, np.cumsum(1 << orders, axis=1) - (1 << orders), axis=1)
    return orders, earlier


def _try_all(judge: _Judge, scheme: ZFDPC, from_table: bool) -> Array:
    """A user's gain depends only on the set before it, so 2^K gains serve all K! orders."""
    orders, earlier = _all_orders(scheme.users)
    candidates = scheme._in_orders(earlier) if from_table else _variants(scheme, orders)
    best: Array = orders[judge.best(candidates, scheme.draws)]
    return best


def _climb(judge: _Judge, scheme: ZFDPC) -> Array:
    """Take the best swap of two users until none helps."""
    orders = np.vstack([scheme.order, scheme._reordered("greedy").order])
    order: Array = orders[judge.best(_variants(scheme, orders))[0]]
    leading = scheme.channel.antennas  # Swaps among later users change nothing.
    most = max(1, min(_NEIGHBOURS, 2**22 // scheme.channel.blocks.size))
    tries, swaps = 0, _swaps(scheme.users, leading)
    while tries < MAX_TRIES and (batch := list(islice(swaps, most))):
        orders = np.tile(order, (len(batch) + 1, 1))
        for row, (i, j) in zip(orders[1:], batch, strict=True):
            row[[i, j]] = order[[j, i]]
        tries += len(orders)
        if winner := judge.best(_variants(scheme, orders))[0]:
            order, swaps = orders[winner], _swaps(scheme.users, leading)
    return order


def _swaps(users: int, leading: int) -> Iterator[tuple[int, int]]:
    """Pairs of places, the closest first."""
    return ((i, i + gap) for gap in range(1, users) for i in range(min(users - gap, leading)))


def _variants(scheme: ZFDPC, orders: Array) -> ZFDPC:
    """A stack of one draw, under several orders."""
    return scheme._pick(np.zeros(len(orders), dtype=int))._reordered(orders)
