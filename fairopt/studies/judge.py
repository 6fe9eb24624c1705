"""Scores the contestants' answers to one problem.

An answer's loss is (U* - U(r)) / scale. The scale is the utility's change with the size of the best
rates, so for a sum rate the loss is the share of it that is missing. U* is a proved bound where
fairopt has one. Otherwise it is the best valid answer found, by a contestant or by fairopt.
A leximin has no one utility, so its loss is at the first of the sorted rates that differs.
"""

from dataclasses import replace

import numpy as np

from fairopt.arguments import Array
from fairopt.methods.branch_and_bound import obstacle
from fairopt.methods.conic import route
from fairopt.methods.conic.certificate import gap_scale
from fairopt.methods.conic.draw import Draw
from fairopt.methods.conic.scaling import sensitivity
from fairopt.methods.values import at_power, group_utilities
from fairopt.numerics.constants import TINY
from fairopt.numerics.tolerances import GIVEN_EXCESS, LEXIMIN_TIE
from fairopt.problems.problem import Problem, Proof
from fairopt.problems.solution import Solution, Status
from fairopt.solving.dispatch import dispatch
from fairopt.solving.solve import read_one, solve
from fairopt.studies.trials import AllocationTrial, Attempt, Score

_BEYOND_THE_BOUND = 10 * GIVEN_EXCESS  # More than the power that a function may overspend can buy.


class AllocationJudge:
    def __init__(self, trial: AllocationTrial, time_limit: float) -> None:
        """The limit, in seconds, is for a proof under interference."""
        self.trial = trial
        self.time_limit = time_limit

    def scores(self, attempts: list[Attempt], tolerance: float) -> list[Score]:
        """An answer is valid if it misses no constraint by more than `tolerance`."""
        problem = read_one(self.trial.objective, self.trial.problem)
        reference = self._reference(problem)
        is_infeasible = reference.status[0] == Status.INFEASIBLE
        answers = [each for each in attempts if each.answer is not None]
        if is_infeasible and (problem.region.is_convex or not answers):
            proved = problem.region.is_convex
            return [Score(0.0 if each.claims_infeasible else np.inf, proved) for each in attempts]
        known = [Attempt.of(reference, seconds=0)] if reference.solved[0] else []
        if not known and not answers:
            return [Score(np.nan, proved=False)] * len(attempts)

        yardstick = _Yardstick(problem, [*known, *answers][0])
        measured = [yardstick.measure(attempt) for attempt in attempts]
        proved = bool(np.isfinite(reference.gap[0]))
        if not proved:
            for attempt, (utility, violation) in zip(attempts, measured, strict=True):
                if violation <= tolerance and utility > yardstick.utility:
                    yardstick = _Yardstick(problem, attempt)
        bound = yardstick.utility + (reference.gap[0] * yardstick.scale if proved else 0)

        def score(attempt: Attempt, utility: float, violation: float) -> Score:
            loss = (bound - utility) / yardstick.scale
            if proved and attempt.status == "given" and loss < -_BEYOND_THE_BOUND:
                return Score(-loss, message=_outside_the_scheme(problem, -loss))
            if problem.formula.is_leximin and attempt.answer is not None:
                loss = max(loss, yardstick.sorted_loss(attempt.answer))
            return Score(float(np.maximum(loss, violation)), proved, violation <= tolerance)

        return [score(each, *figures) for each, figures in zip(attempts, measured, strict=True)]

    def _reference(self, problem: Problem) -> Solution:
        """From the conic route where there is one, so that no native method judges itself."""
        if problem.region.is_convex and not problem.formula.features:
            return route.run(problem, dispatch)
        if problem.region.is_convex or obstacle(problem):
            return solve(self.trial.objective, self.trial.problem)
        proof = Proof(time_limit=self.time_limit)
        found = solve(self.trial.objective, replace(self.trial.problem, proof=proof))
        found.gap[found.status == Status.LOCAL] = np.nan  # It is too loose to score against.
        return found


def _outside_the_scheme(problem: Problem, excess: float) -> str:
    name = problem.region.name
    return (
        f"it passes the proved optimum of {name} by {100 * excess:.3g}%, so {name} cannot send it; "
        "race it on a scheme that can, such as Linear"
    )


class _Yardstick:
    """The problem in the units of a good answer, with that one's `utility` and its `scale`."""

    def __init__(self, problem: Problem, good: Attempt) -> None:
        assert good.answer is not None
        self._problem = problem
        self._rates = good.answer
        if problem.formula.features:
            self.utility = self._value(good.answer, good.power)
            change = sensitivity(lambda rates: self._value(rates, good.power), good.answer, 0)
            self.scale = change or abs(self.utility) + TINY
            return
        self._draw = Draw(problem)
        self._scaled = self._draw.scaled(good.answer)
        self.utility = self._draw.best_value(good.answer)
        self.scale = gap_scale(self._draw, self._scaled, good.answer)

    def measure(self, attempt: Attempt) -> tuple[float, float]:
        """The utility of its answer, and the violation of constraints that nothing has checked."""
        if attempt.answer is None:
            return -np.inf, np.inf
        if self._problem.formula.features:
            return self._value(attempt.answer, attempt.power), 0.0
        # This also sets any variables of the user's own, which the violation depends on.
        utility = self._draw.best_value(attempt.answer)
        return utility, 0.0 if attempt.status == "given" else self._scaled.violation(attempt.answer)

    def sorted_loss(self, rates: Array) -> float:
        """The share of the good r/w that is missing, at the first sorted place that differs."""
        form = self._problem.formula.leximin
        assert form is not None
        weights = form[self._problem.rows].weights[0]
        counts = weights > 0
        good, given = (np.sort(each[counts] / weights[counts]) for each in (self._rates, rates))
        losses = (good - given) / (good + TINY)
        return float(next((loss for loss in losses if abs(loss) > LEXIMIN_TIE), 0))

    def _value(self, rates: Array, power: float) -> float:
        problem = at_power(self._problem, lambda: np.array([power]), slice(None))
        value = float(group_utilities(problem, rates[None])[0])
        return -np.inf if np.isnan(value) else value
