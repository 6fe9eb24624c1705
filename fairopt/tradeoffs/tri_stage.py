"""Huang and Lu's whole design: cut, mix, select."""

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from fairopt import arguments
from fairopt.allocation import Allocation, MixedAllocation, allocation_of
from fairopt.arguments import Array
from fairopt.display import progress_bar
from fairopt.errors import InputError
from fairopt.measures import Measure, l1_fairness, measured
from fairopt.objectives.alpha_fair import ProportionalFair
from fairopt.objectives.base import Objective
from fairopt.schemes.solution import NATIVE, Mixture, Solution
from fairopt.solvers.task import Task
from fairopt.tradeoffs.curve import Tradeoff, cut_grid
from fairopt.tradeoffs.cuts import Cuts

_BLOCK_ENTRIES = 2**18  # Draws × cuts that are held at once.


class TriStage(Objective):
    """Mix cake-cuts to reach the point that `select` picks near the reference objective's.

    The defaults are 101 cuts, `l1_fairness` and `ProportionalFair()`.
    """

    skips_unserved = True
    grid = 101
    measure: Measure = staticmethod(l1_fairness)
    reference: Objective = ProportionalFair()
    _solution_type = Mixture

    def __init__(
        self,
        grid: int | None = None,
        measure: Measure | None = None,
        reference: Objective | None = None,
    ) -> None:
        if reference is None and self.reference is TriStage.reference:
            reference = ProportionalFair()  # Its own, since its weights can be changed.
        self._set_given(grid=grid, measure=measure, reference=reference)
        cut_grid(self.grid)
        arguments.instance(self.reference, Objective, "reference")

    def select(self, curve: Tradeoff, reference: Allocation) -> Array:
        """Each draw's sum rate to mix at, or NaN to fall back to the reference.

        Both arguments are stacks with one axis of draws. The paper's rule takes the mix nearest to
        the reference, provided that mixing is at least as fair at the reference's sum rate.
        """
        sum_rate, fairness = reference.sum_rate, measured(self.measure, reference.rates)
        covered = curve.covers(sum_rate)
        reached = curve.max_fairness(np.where(covered, sum_rate, curve.sum_rates[:, 0]))
        gains = covered & (reached >= fairness - 1e-9)
        return np.asarray(curve.nearest(np.where(gains, sum_rate, np.nan), fairness))

    def utility(self, rates: Any) -> NoReturn:
        raise InputError(
            f"{type(self).__name__} is a pipeline with no single utility or problem; "
            "CakeCut(c) and the reference objective each have one"
        )

    if TYPE_CHECKING:

        def solve(self, *args: Any, **kwargs: Any) -> MixedAllocation: ...

    def _vet(self, users: int) -> None:
        measured(self.measure, np.ones((len(cut_grid(self.grid)), users)))
        self.reference._vet(users)

    def _solve(self, task: Task) -> Solution:
        if not self._as_built_in():
            raise InputError(
                f"{type(self).__name__} is a pipeline, and cannot honour its own utility, "
                "constraints or skips_unserved; use min_rate, the reference, or select"
            )
        grid, draws = cut_grid(self.grid), task.scheme.draws
        mixture = Mixture.blank(draws, task.scheme.users)
        quick = task.scheme._vectorised and task.solver in (None, NATIVE)
        size = max(1, _BLOCK_ENTRIES // len(grid)) if quick else 1
        reference = self.reference._solve(task)
        known = np.flatnonzero(reference.solved)
        with progress_bar(len(known), type(self).__name__) as advance:
            for start in range(0, len(known), size):
                block = known[start : start + size]
                rows = slice(block[0], block[-1] + 1) if len(known) == draws else block
                mixture[rows] = self._design(task[rows], grid, reference[rows])
                advance(len(block))
        mixture.fail(~reference.solved, reference.errors[~reference.solved])
        return mixture

    def _design(self, task: Task, grid: Array, reference: Solution) -> Mixture:
        curve = Tradeoff(Cuts(task, grid, self.measure), self.measure, task.scheme.shape)
        if not (sound := curve._cuts.worst.solved).all():
            mixture = Mixture.blank(*task.floors.shape)
            mixture.fail(~sound, curve._cuts.worst.errors[~sound])
            if sound.any():
                mixture[sound] = self._design(task[sound], grid, reference[sound])
            return mixture

        name = f"{type(self).__name__}.select's result"
        chosen = arguments.reals(self.select(curve, allocation_of(task.scheme, reference)), name)
        if chosen.shape not in ((), task.scheme.shape):
            raise InputError(
                f"{name} must be one sum rate for each draw, not of shape {chosen.shape}"
            )
        back = np.broadcast_to(np.isnan(chosen), task.scheme.shape)
        _, targets, _ = curve._in_range(np.where(back, curve.sum_rates[:, 0], chosen))
        mixture = Mixture.fallback(reference, measured(self.measure, reference.rates))
        if len(mixed := np.flatnonzero(~back)):
            mixture[mixed] = curve._mix(mixed, targets[mixed], task.solver or NATIVE, task.options)
        mixture.depend_on(reference)
        mixture.depend_on(curve._cuts.worst)
        return mixture
