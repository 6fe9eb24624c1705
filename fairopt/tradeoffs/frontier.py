"""The exact trade-off between sum rate and fairness."""

from dataclasses import dataclass

import numpy as np

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.display import html_table
from fairopt.measures import Measure, l1_fairness
from fairopt.objectives.alpha_fair import MaxMin, MaxSum
from fairopt.objectives.fairest import Fairest
from fairopt.objectives.outcomes import make_task, report, require_sound
from fairopt.schemes.base import Scheme

_BLOCK = 2**14  # Draws × points that are solved at once.


@dataclass(frozen=True, eq=False)
class Frontier:
    """`sum_rates` and `fairness`, in `measure`, are (..., points); `rates` is (..., points, K)."""

    sum_rates: Array
    rates: Array
    fairness: Array
    measure: Measure

    def _means(self) -> dict[str, Array]:
        figures = {
            "sum rate": self.sum_rates,
            "fairness": self.fairness,
            "weakest rate": self.rates.min(axis=-1),
        }
        return {name: x.reshape(-1, x.shape[-1]).mean(axis=0) for name, x in figures.items()}

    def __repr__(self) -> str:
        sums = self._means()["sum rate"]
        mean = "mean " if self.sum_rates.ndim > 1 else ""
        span = f"{sums[0]:.4g} to {sums[-1]:.4g} bit/s/Hz"
        return f"<Frontier: {len(sums)} points, {mean}sum rate {span}>"

    def _repr_html_(self) -> str:
        rows = np.unique(np.linspace(0, self.sum_rates.shape[-1] - 1, 11).round().astype(int))
        return html_table(repr(self)[1:-1], {name: x[rows] for name, x in self._means().items()})


def frontier(scheme: Scheme, points: int = 50, measure: Measure = l1_fairness) -> Frontier:
    """`Fairest` at evenly spaced sum rates, from max-min's up to the largest."""
    task, fairest = require_sound(make_task(scheme), scheme.shape), Fairest(0, measure)
    points = arguments.count(points, "points", 2, arguments.MAX_GRID)
    arguments.check_size((scheme.draws, points, scheme.users), "the frontier")
    worst, top = MaxMin()._solve(task), MaxSum()._solve(task)
    worst.depend_on(top)
    report(task, worst, scheme.shape, unserved=False)
    sum_rates = np.linspace(worst.rates.sum(axis=1), top.rates.sum(axis=1), points, axis=1)

    rates = np.empty((scheme.draws, points, scheme.users))
    for draws in np.array_split(
        np.arange(scheme.draws), min(1 + sum_rates.size // _BLOCK, scheme.draws)
    ):
        solution = fairest._at(task[np.repeat(draws, points)], sum_rates[draws].ravel())
        rates[draws] = solution.rates.reshape(len(draws), points, -1)
        behind = worst[draws]
        for point in range(points):
            behind.depend_on(solution[point::points])
        worst[draws] = behind
    report(task, worst, scheme.shape)
    rates = rates.reshape(*scheme.shape, points, -1)
    return Frontier(sum_rates.reshape(rates.shape[:-1]), rates, measure(rates), measure)
