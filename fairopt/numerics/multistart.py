"""A local search from many starts, at a small multiple of the cost of one.

A *run* is the search of one draw from one start. All runs take a few steps together, each draw's
worst runs are dropped, and so on until each draw has one left. The runs are the rows of one
`Batch`, in which those of a draw are adjacent.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.batch import Batch

_SAME_VALUE = 1e-12

Runs = TypeVar("Runs", bound=Batch)


class Elimination(NamedTuple):
    """One stage of a schedule: every run takes `steps`, and each draw then keeps `survivors`."""

    steps: int
    survivors: int


def one_row_each(starts: Array) -> tuple[Array, Array]:
    """From starts, (draws, n, K), the draw of each run, (draws · n,), and its start as a row."""
    draws, count, users = starts.shape
    return np.repeat(np.arange(draws), count), starts.reshape(-1, users)


def best_runs(
    runs: Runs,
    draws: int,
    schedule: Sequence[Elimination],
    advance: Callable[[Runs, int], Runs],
    losses: Callable[[Runs], Sequence[Array]],
) -> Runs:
    """The runs that survive the whole schedule.

    `advance` takes a number of steps. `losses` gives arrays with an entry for each run, in which
    less is better. The first decides, later ones break its ties, and then the earlier run wins.
    """
    for steps, survivors in schedule:
        runs = advance(runs, steps)
        keys = [loss.reshape(draws, -1) for loss in reversed(losses(runs))]
        ranking = np.lexsort(keys)
        first_rows = ranking.shape[1] * np.arange(draws)[:, None]
        kept = first_rows + ranking[:, :survivors]
        runs = runs[kept.ravel()]
    return runs


def without_repeats(values: Array) -> Array:
    """With -inf for all but one of each draw's equal values, which would crowd the others out."""
    order = np.argsort(values, axis=1)
    ranked = np.take_along_axis(values, order, axis=1)
    is_repeat = np.isclose(ranked[:, :-1], ranked[:, 1:], rtol=_SAME_VALUE, atol=0)
    ranked[:, :-1][is_repeat] = -np.inf
    return np.take_along_axis(ranked, order.argsort(axis=1), axis=1)
