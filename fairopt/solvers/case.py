"""One draw's problem, and the store that lets a stack share what cvxpy has compiled."""

from collections.abc import Hashable

import numpy as np

from fairopt.arguments import Array
from fairopt.solvers.program import Program
from fairopt.solvers.scaling import fingerprint
from fairopt.solvers.statement import Statement
from fairopt.solvers.task import Goal, Task

_KEPT_PROGRAMS = 32
_COARSE_ATTEMPTS = 3


class Workshop:
    """Lives for one call of `solve`, so that nothing in it can outlast a change to an objective."""

    def __init__(self, goal: Goal) -> None:
        self.goal = goal
        self.statements: dict[bytes, Statement] = {}
        self.programs: dict[Hashable, Program] = {}

    def statement(self, served: Array) -> Statement:
        if served.tobytes() not in self.statements:
            self.statements[served.tobytes()] = Statement(self.goal, served)
        return self.statements[served.tobytes()]


class Case:
    def __init__(self, workshop: Workshop, task: Task, draw: int) -> None:
        self.scheme, self.floors = task.scheme._pick(draw), task.floors[draw]
        self.statement = workshop.statement(self.scheme.served)
        self.constraints = self.statement.constraints(self.scheme, draw)
        self.only_floors = not self.constraints
        if self.floors.any():
            self.constraints.append(self.statement.rates >= self.floors)
        self.start = task.near.point(draw) if task.near else self.scheme._start()
        self._typical = self.scheme._start().rates if task.near else self.start.rates
        self._form = id(self.statement), fingerprint(self.constraints)
        self._programs, self._draws = workshop.programs, task.scheme.draws

    def program(self, rates: Array, attempt: int = 0) -> Program:
        """The program in units that suit these rates, loaded with this draw's numbers."""
        units = self._units(rates, attempt)
        key = self._form, units.tobytes()
        program = self._programs.pop(key, None) or Program(
            self.statement, self.constraints, units, self._draws
        )
        self._programs[key] = program
        if len(self._programs) > _KEPT_PROGRAMS:
            del self._programs[next(iter(self._programs))]
        program.load(self.constraints)
        return program

    def _units(self, rates: Array, attempt: int) -> Array:
        """Coarse at first, so that draws share a program; then the rates themselves."""
        typical = self._typical[self.scheme.served]
        rates = rates[self.scheme.served]
        largest = rates.max() if rates.any() else typical.max()
        # A user near zero keeps a unit that it could reach, or the solver would stop seeing it.
        sizes: Array = np.maximum(rates, np.minimum(typical, largest))
        if attempt >= _COARSE_ATTEMPTS:
            return sizes
        # One unit for all, which is 1 for everyday rates and otherwise a power of 32.
        common = 1.0 if 1 / 8 <= largest <= 128 else 32 ** np.round(np.log2(largest) / 5)
        # After a first miss, much weaker users get their own, in steps of 256.
        steps = np.floor(np.log2(largest / sizes) / 8) * (attempt > 0)
        units: Array = common / 256**steps
        return units
