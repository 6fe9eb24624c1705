"""Answers as they pass between schemes, solvers and objectives: one flat axis of draws."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any, NamedTuple, Self

import numpy as np

from fairopt.arguments import Array
from fairopt.errors import FairoptError, InfeasibleError, SolverError

NATIVE = "NATIVE"
OPTIMAL_GAP = 1e-7
USABLE_GAP = 1e-2


class Status(IntEnum):
    """From best to worst."""

    OPTIMAL = 0
    INACCURATE = 1
    INFEASIBLE = 2
    FAILED = 3


STATUS_NAMES = np.array([status.name.lower() for status in Status])


class Point(NamedTuple):
    """Rates that a scheme can deliver, and whatever it needs to remember in order to do so."""

    rates: Array
    plan: Any = None


@dataclass
class Solution:
    rates: Array
    gap: Array
    status: Array
    solver: Array
    plans: Array
    errors: Array  # Why a draw has no answer.

    @classmethod
    def blank(cls, draws: int, users: int) -> "Solution":
        return Solution(
            rates=np.full((draws, users), np.nan),
            gap=np.full(draws, np.nan),
            status=np.full(draws, Status.FAILED, dtype=np.int8),
            solver=np.zeros(draws, dtype="U16"),
            plans=np.empty(draws, dtype=object),
            errors=np.empty(draws, dtype=object),
        )

    @classmethod
    def native(cls, rates: Array, gap: Array) -> "Solution":
        """A native method's answers, graded by their gaps."""
        status = (gap > OPTIMAL_GAP).astype(np.int8)
        solver = np.full(len(gap), NATIVE, dtype="U16")
        solution = Solution(rates, gap, status, solver, *np.empty((2, len(gap)), dtype=object))
        if not (usable := gap <= USABLE_GAP).all():
            advice = "check the scale of the channel, power and noise, or try solver='CLARABEL'"
            solution.fail(~usable, SolverError(f"{NATIVE} did not converge; {advice}"))
        return solution

    @property
    def solved(self) -> Array:
        solved: Array = self.status <= Status.INACCURATE
        return solved

    def fail(self, draws: Any, errors: FairoptError | Array) -> None:
        """Mark draws as having no answer, for one reason or one each."""
        infeasible = np.vectorize(lambda e: isinstance(e, InfeasibleError), otypes=[bool])(errors)
        self.status[draws] = np.where(infeasible, Status.INFEASIBLE, Status.FAILED)
        self.rates[draws], self.gap[draws], self.errors[draws] = np.nan, np.nan, errors

    def depend_on(self, other: "Solution") -> None:
        """Take on the worse gap and status of a solve that this one rests on."""
        self.gap, self.status = (
            np.maximum(self.gap, other.gap),
            np.maximum(self.status, other.status),
        )
        if not other.solved.all():
            self.fail(~other.solved, other.errors[~other.solved])

    def raise_first(self) -> Self:
        if not self.solved.all():
            raise self.errors[self.solved.argmin()]
        return self

    def point(self, draw: int) -> Point:
        return Point(self.rates[draw], self.plans[draw])

    def __getitem__(self, draws: Array | slice) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[draws] for f in fields(self)})

    def __setitem__(self, draws: Array | slice, other: "Solution") -> None:
        for field in fields(other):
            getattr(self, field.name)[draws] = getattr(other, field.name)


@dataclass
class Mixture(Solution):
    """Time shared between two answers, or *legs*, along the second axis."""

    cuts: Array
    shares: Array
    leg_rates: Array
    leg_plans: Array
    expected_fairness: Array
    fell_back: Array

    @classmethod
    def blank(cls, draws: int, users: int) -> "Mixture":
        return Mixture(
            **vars(Solution.blank(draws, users)),
            cuts=np.full((draws, 2), np.nan),
            shares=np.full((draws, 2), np.nan),
            leg_rates=np.full((draws, 2, users), np.nan),
            leg_plans=np.empty((draws, 2), dtype=object),
            expected_fairness=np.full(draws, np.nan),
            fell_back=np.zeros(draws, dtype=bool),
        )

    @classmethod
    def fallback(cls, reference: Solution, fairness: Array) -> "Mixture":
        """The reference's own answer, with no cuts."""
        mixture = cls.blank(*reference.rates.shape)
        mixture[:] = reference
        shares, mixture.leg_rates[:], mixture.leg_plans[:] = legs(reference)
        mixture.shares[:] = np.pad(shares, ((0, 0), (0, 2 - shares.shape[1])))
        mixture.cuts[:], mixture.expected_fairness[:], mixture.fell_back[:] = np.nan, fairness, True
        return mixture

    def fail(self, draws: Any, errors: FairoptError | Array) -> None:
        super().fail(draws, errors)
        for figures in (self.cuts, self.shares, self.leg_rates, self.expected_fairness):
            figures[draws] = np.nan


def legs(solution: Solution) -> tuple[Array, Array, Array]:
    """The shares, rates and plans of a solution's legs. A plain one has a single leg."""
    if isinstance(solution, Mixture):
        return solution.shares, solution.leg_rates, solution.leg_plans
    return np.ones((len(solution.gap), 1)), solution.rates[:, None], solution.plans[:, None]
