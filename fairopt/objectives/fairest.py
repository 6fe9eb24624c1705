"""The exact trade-off: the fairest rates of all that have a given sum."""

from copy import copy
from dataclasses import replace

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.errors import InfeasibleError, InputError
from fairopt.measures import Measure, jain_index, l1_fairness
from fairopt.objectives.alpha_fair import MaxSum
from fairopt.objectives.base import Objective
from fairopt.objectives.outcomes import make_task
from fairopt.schemes.base import Scheme
from fairopt.schemes.parallel import ParallelChannels
from fairopt.schemes.solution import NATIVE, Solution, legs
from fairopt.solvers import conic
from fairopt.solvers.task import Goal, Task


class _AtSumRate(Objective):
    """At a fixed sum, each measure falls with one norm of the rates' deviation from their mean.

    The measures count every user, so these objectives see the unserved ones too.
    """

    measure: Measure = staticmethod(l1_fairness)

    def utility(self, rates: cp.Expression) -> cp.Expression:
        return -cp.norm(rates - cp.mean(rates), norm_of(self.measure))

    def _score(self, rates: Array, served: Array) -> Array:
        deviation = rates - rates.mean(axis=1, keepdims=True)
        return np.asarray(-np.linalg.norm(deviation, norm_of(self.measure), axis=1))

    def _at(self, task: Task, sum_rates: Array) -> Solution:
        """Solve with a sum rate for each draw. Both ends of the range need no search."""
        native = self._is_native(task)
        top = MaxSum()._solve(replace(task, solver=None, options={}, near=None))
        largest, least = top.rates.sum(axis=1), task.floors.sum(axis=1)
        beyond = sum_rates > largest * (1 + 1e-9 + top.gap)
        below = sum_rates < least * (1 - 1e-12)
        at_floor = (sum_rates <= least * (1 + 1e-12)) & ~below & top.solved
        at_top = (sum_rates >= largest * (1 - (1e-13 if native else 1e-9))) & ~beyond & ~at_floor
        inside = top.solved & ~(beyond | below | at_top | at_floor)

        solution = top[np.arange(len(largest))]
        solution.rates[at_floor] = task.floors[at_floor]
        if task.solver not in (None, NATIVE) and at_top.any():
            solution[at_top] = MaxSum()._solve(task[at_top])
        if inside.any():
            solution[inside] = self._inside(replace(task, near=top)[inside], sum_rates[inside])
        for i in np.flatnonzero(beyond | below):
            limit = (
                f"largest is {largest[i]:.10g}" if beyond[i] else f"floors sum to {least[i]:.10g}"
            )
            solution.fail(
                i, InfeasibleError(f"sum rate {sum_rates[i]:.10g} is out of reach: the {limit}")
            )
        return solution

    def _is_native(self, task: Task) -> bool:
        scheme = task.scheme
        fits = isinstance(scheme, ParallelChannels) and scheme._single_stream
        native = fits and norm_of(self.measure) == 1 and task.solver in (None, NATIVE)
        if task.solver == NATIVE and not native:
            raise self._no_native(task)
        return native

    def _inside(self, task: Task, sum_rates: Array) -> Solution:
        if self._is_native(task) and isinstance(task.scheme, ParallelChannels):
            return task.scheme._fairest(sum_rates, task.floors)

        def constraints(rates: cp.Expression, scheme: Scheme, draw: int) -> list[cp.Constraint]:
            return [cp.sum(rates) == sum_rates[draw]]

        return conic.solve(Goal(type(self).__name__, self._utility_of, constraints), task)


class Fairest(_AtSumRate):
    """The fairest rates with this sum, in `l1_fairness` (the default) or `jain_index`."""

    def __init__(self, sum_rate: float, measure: Measure | None = None) -> None:
        self.sum_rate = arguments.scalar(sum_rate, "sum_rate", zero=True)
        self._set_given(measure=measure)
        norm_of(self.measure)

    def constraints(self, rates: cp.Expression, scheme: Scheme) -> list[cp.Constraint]:
        return [cp.sum(rates) == self.sum_rate]

    def _solve(self, task: Task) -> Solution:
        if not self._as_built_in():
            return super()._solve(task)
        sum_rate = arguments.scalar(self.sum_rate, "sum_rate", zero=True)
        return self._at(task, np.full(task.scheme.draws, sum_rate))


class FairerThan(_AtSumRate):
    """`Fairest` at the reference's sum rate.

    With `keep_weakest`, the default, no served user falls below the reference's weakest one.
    """

    keep_weakest = True
    _min_rate: ArrayLike = 0

    def __init__(
        self, reference: Objective, keep_weakest: bool | None = None, measure: Measure | None = None
    ) -> None:
        self.reference = arguments.instance(reference, Objective, "reference")
        self._set_given(keep_weakest=keep_weakest, measure=measure)
        norm_of(self.measure)

    def constraints(self, rates: cp.Expression, scheme: Scheme) -> list[cp.Constraint]:
        given = self.reference._run(make_task(scheme, min_rate=self._min_rate)).raise_first().rates
        return [cp.sum(rates) == given.sum(), rates >= self._floors(given, scheme.served)[0]]

    def _vet(self, users: int) -> None:
        super()._vet(users)
        self.reference._vet(users)

    def _floors(self, given: Array, served: Array) -> Array:
        weakest = np.where(served, given, np.inf).min(axis=1, keepdims=True)
        floors: Array = weakest * served * bool(self.keep_weakest)
        return floors

    def _solve(self, task: Task) -> Solution:
        if not self._as_built_in():
            floored = copy(self)  # `constraints` has no other way to hear of min_rate.
            object.__setattr__(floored, "_min_rate", task.floors[0])
            return Objective._solve(floored, task)
        given = self.reference._solve(task)
        solution = Solution.blank(*task.floors.shape)
        if (known := given.solved).any():
            floors = np.maximum(task.floors, self._floors(given.rates, task.scheme.served))
            floors = np.minimum(floors, given.rates)  # It meets min_rate only to a tolerance.
            solution[known] = self._at(
                replace(task, floors=floors)[known], given.rates[known].sum(axis=1)
            )

        # Where the reference is the optimum already, rounding must not leave a less fair answer.
        shares, _, plans = legs(given)
        kept = (self.measure(solution.rates) < self.measure(given.rates)) & (shares[:, 0] == 1)
        solution.rates[kept], solution.plans[kept] = given.rates[kept], plans[kept, 0]
        solution.depend_on(given)
        return solution


def norm_of(measure: Measure) -> int:
    if measure is not l1_fairness and measure is not jain_index:
        name = getattr(measure, "__name__", measure)
        raise InputError(f"measure must be l1_fairness or jain_index here, not {name}")
    return 1 if measure is l1_fairness else 2
