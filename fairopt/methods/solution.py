"""Answers as they pass between methods, designs and results: one flat axis of draws."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Self

import numpy as np

from fairopt.arguments import Array
from fairopt.errors import FairoptError, InfeasibleError
from fairopt.schemes.points import Point

NATIVE = "NATIVE"


class Status(IntEnum):
    """From best to worst."""

    OPTIMAL = 0
    LOCAL = 1
    INACCURATE = 2
    INFEASIBLE = 3
    FAILED = 4


STATUS_NAMES = np.array([status.name.lower() for status in Status])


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
            solver=np.array([""], dtype=object).repeat(draws),
            plans=np.empty(draws, dtype=object),
            errors=np.empty(draws, dtype=object),
        )

    @classmethod
    def of(cls, rates: Array, gap: Array, plans: Array | None = None) -> "Solution":
        """Native answers, as yet taken to be optimal."""
        status, solver = np.zeros(len(gap), dtype=np.int8), np.empty(len(gap), dtype=object)
        solver.fill(NATIVE)
        nothing = np.empty((2, len(gap)), dtype=object)
        return Solution(
            rates, gap, status, solver, nothing[0] if plans is None else plans, nothing[1]
        )

    @classmethod
    def joined(cls, parts: list["Solution"]) -> "Solution":
        return Solution(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    @property
    def solved(self) -> Array:
        solved: Array = self.status <= Status.INACCURATE
        return solved

    def fail(self, draws: Any, errors: FairoptError | Array) -> None:
        """Mark draws as having no answer, for one reason or one each."""
        infeasible = np.vectorize(lambda e: isinstance(e, InfeasibleError), otypes=[bool])(errors)
        self.status[draws] = np.where(infeasible, Status.INFEASIBLE, Status.FAILED)
        self.rates[draws], self.gap[draws], self.errors[draws] = np.nan, np.nan, errors

    def depend_on(self, other: "Solution") -> Self:
        """Take on the worse gap and status of a solve that this one rests on."""
        self.gap, self.status = (
            np.maximum(self.gap, other.gap),
            np.maximum(self.status, other.status),
        )
        if not other.solved.all():
            self.fail(~other.solved, other.errors[~other.solved])
        return self

    def raise_first(self) -> Self:
        if not self.solved.all():
            raise self.errors[self.solved.argmin()]
        return self

    def point(self, draw: int) -> Point:
        return Point(self.rates[draw], self.plans[draw])

    def __getitem__(self, draws: Array | slice) -> Self:
        return type(self)(**{name: array[draws] for name, array in vars(self).items()})

    def __setitem__(self, draws: Array | slice, other: "Solution") -> None:
        for name, array in vars(other).items():
            vars(self)[name][draws] = array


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
