"""The values of a formula's parameters: arrays, functions, and other objectives' rates."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from fairopt.arguments import Array
from fairopt.forms.declaration import Declaration, declare
from fairopt.forms.per_draw import PerDraw, RatesOf
from fairopt.methods.problem import Problem
from fairopt.methods.solution import Solution


class Inputs:
    """Reads an objective, and keeps the `worst` status of the other solves that it rests on."""

    def __init__(self, problem: Problem, solve: Callable[[Declaration, Problem], Solution]) -> None:
        self.problem, self.solve, self.names = problem, solve, dict[str, None]()
        self.worst: Solution | None = None
        self.incumbent: Solution | None = None
        self.reachable = np.broadcast_to(0.0, problem.floors.shape)
        self.reads_scheme = False
        self._last: tuple[RatesOf, Array, Solution] | None = None

    def problems(
        self, objective: Declaration, sketch: bool = False
    ) -> Iterator[tuple[Array, Problem]]:
        """Each group's draws, and their problem with its formula."""
        whole = self.problem
        for at, formula in declare(objective, whole.scheme, self.lookup, sketch):
            part = (whole if len(at) == len(whole) else whole[at]).with_formula(formula)
            self.reads_scheme |= formula.reads_scheme
            yield at, replace(part, incumbent=self.incumbent and self.incumbent[at])

    def lookup(self, leaf: PerDraw, at: Array, whole: tuple[int, ...]) -> Array:
        problem = self.problem
        if isinstance(leaf, RatesOf):
            return leaf.then(self._rates_of(leaf, at), problem.scheme.take(at))
        self.reads_scheme |= callable(leaf.values)
        found = problem.source.rows(leaf.values, leaf.title, problem.draws[at], whole, leaf.shape)
        return leaf.checked(found)

    def _rates_of(self, leaf: RatesOf, at: Array) -> Array:
        if leaf.share == 0:
            return np.zeros((len(at), self.problem.scheme.users))
        last, draws, found = self._last or (leaf, None, None)
        if found and draws is at and last.objective is leaf.objective and last.share == leaf.share:
            return found.rates
        problem = self.problem if len(at) == len(self.problem) else self.problem[at]
        if leaf.share is not None:
            scheme = problem.scheme.with_power(leaf.share * problem.scheme.power)
            problem = Problem(scheme, 0 * problem.floors, problem.source, problem.draws)
            self.names[leaf.title] = None
        found = self.solve(leaf.objective, replace(problem, near=None))
        self._last = leaf, at, found

        shape = self.problem.floors.shape
        if self.worst is None:
            self.worst, self.reachable = (
                Solution.of(np.zeros(shape), np.zeros(shape[0])),
                np.zeros(shape),
            )
        part = self.worst[at]
        part.depend_on(found)
        self.worst[at] = part
        if (leaf.share or 1) <= 1:
            self.reachable[at] = found.rates
        if leaf.share is None:
            if type(self.incumbent) is not type(found):
                self.incumbent = found.blank(*shape)
            assert self.incumbent is not None
            self.incumbent[at] = found
        return found.rates
