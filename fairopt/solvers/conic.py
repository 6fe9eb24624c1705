"""Solve, check, and refine until the check passes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fairopt.display import plural, progress_bar
from fairopt.errors import InfeasibleError, SolverError, UnsupportedError
from fairopt.schemes.solution import OPTIMAL_GAP, Point, Solution, Status
from fairopt.solvers import catalogue
from fairopt.solvers.case import Case, Workshop
from fairopt.solvers.check import FEASIBLE, Verdict, check, distance, proves_infeasible
from fairopt.solvers.program import Program
from fairopt.solvers.statement import UnservedError
from fairopt.solvers.task import Goal, Task

_ROUNDS = 80
_PATIENCE = 6  # Rounds without progress.


def solve(goal: Goal, task: Task) -> Solution:
    """Every draw in turn. A draw that fails is marked, and the rest go on."""
    workshop = Workshop(goal)
    solution = Solution.blank(task.scheme.draws, task.scheme.users)
    solution.solver[:] = task.solver or catalogue.PREFERRED[0]
    with progress_bar(task.scheme.draws, goal.name) as advance:
        for i in range(task.scheme.draws):
            try:
                solution.solver[i], best = _solve_draw(Case(workshop, task, i), task)
            except UnsupportedError:
                raise
            except (InfeasibleError, SolverError, UnservedError) as error:
                solution.fail(i, error.with_traceback(None))
            else:
                solution.rates[i], solution.plans[i] = best.point
                solution.gap[i], solution.status[i] = best.gap, best.status
            advance(1)
    return solution


def _solve_draw(case: Case, task: Task) -> tuple[str, Verdict]:
    """The named solver alone, or the preferred ones until one passes."""
    usable = (name for name in catalogue.PREFERRED if name in catalogue.installed())
    results: dict[str, Verdict] = {}
    reports = []
    for solver in [task.solver] if task.solver else usable:
        if results and not catalogue.has_cone(solver, case.scheme._cone):
            continue
        search = _Search(case, solver, task.options, named=task.solver is not None)
        try:
            results[solver] = search.run()
        except UnsupportedError:
            if not results:
                raise
            continue
        if results[solver].status == Status.OPTIMAL:
            break
        gap, violation = results[solver].gap, results[solver].violation
        broken = f", with a constraint off by {violation:.1e}" if violation > FEASIBLE else ""
        reports.append(f"{solver} said {search.last_word!r}, and the gap is {gap:.1e}{broken}")
    solver = min(results, key=lambda name: results[name].rank)
    if results[solver].status == Status.FAILED:
        advice = (
            "try solver=None, another solver, or other solver_options"
            if task.solver
            else "try a better scaled form of the utility and constraints, or fewer users"
        )
        if search.last_word == "unbounded":
            users = plural(case.scheme.served.sum(), "served user")
            advice = (
                f"check that the utility is bounded for {users} "
                "(sum_smallest is not, if k is larger)"
            )
        raise SolverError(
            f"no answer for {case.statement.goal.name} passed the check "
            f"({'; '.join(reports)}); {advice}"
        )
    return solver, results[solver]


class _Search:
    """One solver's rounds on one draw: the region itself, then quadratic models of it."""

    def __init__(self, case: Case, solver: str, options: Mapping[str, Any], *, named: bool) -> None:
        self.case, self.solver, self.options, self.named = case, solver, options, named
        self.last_word = ""

    def run(self) -> Verdict:
        case, point = self.case, self.case.start
        exact = case.scheme._starts_exact(self.named)
        best = last = Verdict(point)
        stalled, restorations = 0, 0
        for attempt in range(_ROUNDS):
            if best.status == Status.OPTIMAL or stalled >= _PATIENCE:
                break
            stalled += 1
            program = case.program(point.rates, attempt)
            model = case.scheme._model(program.units, point, exact)
            run = program.solve(model, self.solver, self.options)
            self.last_word = run.verdict
            if run.rates is None:
                restricted = case.constraints or case.statement.domain
                if restricted and restorations < 2 and (run.claims_infeasible or not exact):
                    point, restorations = self._restore(point, attempt), restorations + 1
                exact = False
                continue

            point = self._evened(program, model.read(run.rates))
            generating = model.learnt(point)
            verdict = self._settled(check(case, program, point, run.prices), last)
            if not self.named:
                verdict = self._polished(program, verdict)
            if generating or verdict.rank[1] < 0.9 * min(best.rank[1], last.rank[1]):
                stalled = 0
            best, last = min(best, verdict, key=lambda each: each.rank), verdict
            exact = exact and generating
        return best

    def _evened(self, program: Program, point: Point) -> Point:
        """A weighted sum can be largest on a whole face. Take the same point of it every time."""
        weights = self.case.statement.linear_weights
        if weights is None:
            return point
        even = self.case.scheme._even_out(point, weights, self.case.floors)
        allowed = program.violation(even.rates) <= max(FEASIBLE, program.violation(point.rates))
        return even if allowed else point

    def _settled(self, verdict: Verdict, last: Verdict) -> Verdict:
        """Without a Newton step, the solver's own step since the last round stands in for it."""
        if verdict.newton is not None or not np.isfinite(last.gap):
            return verdict
        step = distance(verdict.point.rates, last.point.rates)
        # A kinked utility may have many optima, so there a second passing round is enough.
        if not self.case.statement.smooth and max(verdict.gap, last.gap) <= OPTIMAL_GAP / 10:
            step = 0
        return replace(verdict, step=min(verdict.step, step))

    def _polished(self, program: Program, verdict: Verdict) -> Verdict:
        """Follow Newton steps for as long as they help."""
        for _ in range(10):
            if verdict.newton is None:
                break
            following = check(self.case, program, verdict.newton, None)
            if not following.rank < verdict.rank:
                break
            verdict = following
            if verdict.status == Status.OPTIMAL:
                break
        return verdict

    def _restore(self, point: Point, first_attempt: int) -> Point:
        """Look for rates that meet the constraints, or for prices that prove there are none."""
        case = self.case
        exact = case.scheme._starts_exact(self.named)
        for attempt in range(first_attempt, first_attempt + _ROUNDS // 2):
            program = case.program(point.rates, attempt)
            model = case.scheme._model(program.units, point, exact)
            run = program.solve(model, self.solver, self.options, feasibility=True)
            prices = np.zeros(case.scheme.users) if run.prices is None else run.prices
            if proves_infeasible(case, program, prices):
                raise InfeasibleError(
                    "no reachable rates meet the constraints and domain of "
                    f"{case.statement.goal.name}{' and min_rate' if case.floors.any() else ''} "
                    f"with power {case.scheme.power:g}"
                )
            if run.rates is not None:
                previous, point = point, model.read(run.rates)
                still = distance(point.rates, previous.rates) < 1e-9 and not model.learnt(point)
                if still or program.violation(point.rates) <= FEASIBLE / 100:
                    break
            elif not exact:
                break
            exact = False
        return point
