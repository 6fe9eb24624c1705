"""Stage one, for a flat stack: the allocation of every cut on a grid."""

from dataclasses import replace

import numpy as np

from fairopt.arguments import Array
from fairopt.display import progress_bar
from fairopt.measures import Measure, measured
from fairopt.objectives.alpha_fair import MaxMin, MaxSum
from fairopt.schemes.parallel import ParallelChannels
from fairopt.schemes.solution import NATIVE, Solution
from fairopt.solvers.task import Task

_CACHE_ENTRIES = 2**16


class Cuts:
    """`sum_rates` and `fairness` are (draws, cuts). `worst` has the worst status behind each draw.

    Under rate floors a cut's common rate stops at the highest that they leave room for, so that
    every cut can be served.
    """

    def __init__(self, task: Task, grid: Array, measure: Measure) -> None:
        self.task, self.grid = task, grid
        scheme = task.scheme
        self.sum_rates, self.fairness = np.empty((2, scheme.draws, len(grid)))
        self.worst = Solution.native(np.zeros(task.floors.shape), np.zeros(scheme.draws))
        self._solutions: list[Solution] = []
        closed_form = task.solver in (None, NATIVE) and not task.floors.any()
        if closed_form and isinstance(scheme, ParallelChannels) and scheme._single_stream:
            size = max(1, _CACHE_ENTRIES // (scheme.users * len(grid)))
            for start in range(0, scheme.draws, size):
                block = slice(start, start + size)
                self._record(block, scheme._cake_cuts(grid, block), measure)
            return
        self._solutions = _solve_each(task, grid)
        for solution in self._solutions:
            self.worst.depend_on(solution)
        rates = np.stack([solution.rates for solution in self._solutions], axis=1)
        self._record(slice(None), np.nan_to_num(rates), measure)

    def _record(self, draws: slice, rates: Array, measure: Measure) -> None:
        self.sum_rates[draws], self.fairness[draws] = rates.sum(axis=-1), measured(measure, rates)

    def solution(self, draws: Array, index: Array) -> Solution:
        """The checked answer of one cut for each of some draws."""
        task = self.task[draws]
        if self._solutions:
            chosen = Solution.blank(*task.floors.shape)
            for cut in np.unique(index):
                chosen[index == cut] = self._solutions[cut][draws[index == cut]]
            return chosen
        assert isinstance(task.scheme, ParallelChannels)
        return MaxSum()._solve(replace(task, floors=task.scheme._equal_rates(self.grid[index])))


def _solve_each(task: Task, grid: Array) -> list[Solution]:
    """From c = 0 to 1, each solve starting from the one before."""
    scheme, no_floors = task.scheme, np.zeros(task.floors.shape)
    even = MaxMin()._solve(task)
    ceiling = np.where(scheme.served, even.rates, np.inf).min(axis=1, keepdims=True)
    solutions, first = [MaxSum()._solve(task)], None
    with progress_bar(len(grid) - 2, "cake-cuts", unit="cut") as advance:
        for c in grid[1:-1]:
            poorer = scheme.with_power(c * scheme.power)
            first = MaxMin()._solve(
                replace(task, scheme=poorer, floors=no_floors, near=_sound(first))
            )
            floors = np.fmax(np.minimum(first.rates, ceiling), task.floors)
            solution = solutions[-1][np.arange(scheme.draws)]
            solution.depend_on(first)
            # The last answer stays optimal for as long as it clears the rising floor.
            if (moved := (solution.rates < floors).any(axis=1)).any():
                solution[moved] = MaxSum()._solve(
                    replace(task, floors=floors, near=solution)[moved]
                )
                solution.depend_on(first)
            solutions.append(solution)
            advance(1)
    return [*solutions, even]


def _sound(solution: Solution | None) -> Solution | None:
    return solution if solution and solution.solved.all() else None
