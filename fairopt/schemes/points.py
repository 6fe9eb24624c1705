"""Reachable rates, with whatever a scheme must remember in order to send them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.batch import Batch


class Point(NamedTuple):
    """One draw's. Only its scheme reads a `plan`; without one, it finds the least power anew."""

    rates: Array
    plan: Any = None


@dataclass
class Points(Batch):
    """A point for each draw, as the answer to "how far does the region reach this way?".

    `bound` is at least the true reach, or NaN where the search was a heuristic.
    """

    rates: Array
    bound: Array
    plans: Array

    @classmethod
    def unplanned(cls, rates: Array, bound: Array) -> "Points":
        return cls(rates, bound, np.empty(len(rates), dtype=object))


@dataclass(frozen=True, eq=False)
class Blend:
    """The plan of time shared between other points of the same scheme, its *legs*."""

    shares: Array
    rates: Array
    plans: Array


def unplanned(plans: Array) -> Array:
    return np.fromiter((plan is None for plan in plans), dtype=bool, count=len(plans))
