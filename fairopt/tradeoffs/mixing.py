"""Stage two as the paper poses it: a linear program over the distribution of c."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from fairopt.arguments import Array
from fairopt.solvers import catalogue


class MixingProgram:
    """Maximise the expected fairness, with the expected sum rate held at a target."""

    def __init__(self, cuts: int) -> None:
        self.shares = cp.Variable(cuts, nonneg=True)
        self.surplus, self.fairness = cp.Parameter(cuts), cp.Parameter(cuts)
        self.problem = cp.Problem(
            cp.Maximize(self.fairness @ self.shares),
            [self.surplus @ self.shares == 0, cp.sum(self.shares) == 1],
        )

    def solve(
        self,
        sum_rates: Array,
        fairness: Array,
        target: float,
        solver: str,
        options: Mapping[str, Any],
    ) -> tuple[str, Array | None]:
        """The solver's verdict, and its probability for each cut."""
        surplus = sum_rates - np.clip(target, sum_rates.min(), sum_rates.max())
        self.surplus.value = surplus / (np.ptp(surplus) or 1)
        self.fairness.value = fairness
        verdict = catalogue.run(self.problem, solver, options)
        return verdict, None if verdict.startswith("error") else self.shares.value


def two_atoms(sum_rates: Array, shares: Array, target: float) -> tuple[Array, Array]:
    """The likeliest cut on each side of the target, and the shares that meet it exactly.

    An optimum needs no more than two, and interior-point solvers leave dust on the others.
    """
    surplus = sum_rates - np.clip(target, sum_rates.min(), sum_rates.max())
    pair = np.array(
        [np.where(side, shares, -np.inf).argmax() for side in (surplus <= 0, surplus >= 0)]
    )
    low, high = surplus[pair]
    share = low / (low - high) if high > low else 0.0
    return pair, np.array([1 - share, share])
