"""The first stage of Huang and Lu's design."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.errors import InfeasibleError
from fairopt.objectives.alpha_fair import MaxMin, MaxSum, Weighted
from fairopt.objectives.outcomes import make_task
from fairopt.schemes.base import Scheme
from fairopt.schemes.solution import NATIVE, Solution, Status
from fairopt.solvers.task import Task


class CakeCut(Weighted):
    """Maximise the sum rate, with every user at or above the max-min rate of power c·P.

    `weights` apply to both steps, as in `MaxMin` and `MaxSum`.
    """

    _exponent = 0

    def __init__(self, c: float, weights: ArrayLike | None = None) -> None:
        self.c = arguments.between(c, "c", 0, 1)
        super().__init__(weights)

    def utility(self, rates: cp.Expression) -> cp.Expression:
        return self._weights(rates.size) @ rates

    def constraints(self, rates: cp.Expression, scheme: Scheme) -> list[cp.Constraint]:
        return [rates >= self._first_step(make_task(scheme)).raise_first().rates[0]]

    def _first_step(self, task: Task) -> Solution:
        """The max-min rates of power c·P."""
        c, zeros = arguments.between(self.c, "c", 0, 1), np.zeros(task.floors.shape)
        if c == 0:
            return Solution.native(zeros, np.zeros(len(zeros)))
        scheme = task.scheme.with_power(c * task.scheme.power)
        return MaxMin(self.weights)._solve(replace(task, scheme=scheme, floors=zeros))

    def _native(self, task: Task) -> Solution | None:
        if not task.scheme._has_native:
            return None
        first = self._first_step(task)
        if self.c == 1 and not task.floors.any():
            return first
        floors: Array = np.fmax(first.rates, task.floors)
        second_step = (
            MaxSum(self.weights)._run if task.floors.any() else MaxSum(self.weights)._solve
        )
        solution = second_step(replace(task, floors=floors, solver=NATIVE))
        for i in np.flatnonzero(solution.status == Status.INFEASIBLE):
            message = f"min_rate and the floor of the cut c = {self.c:g} cannot both be met"
            needed = task.scheme._pick(i)._power_for(floors[i])
            solution.errors[i] = InfeasibleError(
                f"{message}: they would take a power of {needed:.6g}"
            )
        solution.depend_on(first)
        return solution
