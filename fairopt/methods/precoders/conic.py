"""Any other concave formula, by the same local search with its subproblems given to Clarabel.

With Γ = F Fᵀ, the subproblem of `numerics.precoder_search.program` is

    maximise U(r) - ‖z‖² / 2 - penalty · slack    subject to    demands (r, c) ≤ v + F z + slack.

It is compiled once for each draw. The utility is in units of its scale, and each row of its size.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from fairopt.arguments import Array
from fairopt.display import progress_bar
from fairopt.forms.expressions import UnservedError
from fairopt.methods.conic import solvers
from fairopt.methods.conic.draw import Cache, Draw
from fairopt.methods.interference.relaxation import no_rates_found, settled_without_interference
from fairopt.methods.precoders.search import known_precoders
from fairopt.numerics.constants import TINY
from fairopt.numerics.linear_algebra import square_root
from fairopt.numerics.precoder_search.links import Links
from fairopt.numerics.precoder_search.local import anchors, settled
from fairopt.numerics.precoder_search.model import Reception
from fairopt.numerics.precoder_search.program import SLACK_PENALTY, Demand, LinkSubproblem
from fairopt.numerics.precoder_search.search import Prices, Progress, Step
from fairopt.problems.check import graded
from fairopt.problems.method import Method
from fairopt.problems.problem import Problem, Solve
from fairopt.problems.solution import Solution, Status
from fairopt.regions.precoders import PrecoderRegion

_SOLVER = "CLARABEL"
_TARGET_GAIN = 1e-7  # The solver's duals have no more digits.
_LEAST_SCALE = 1e-3  # Of the first.


class _Compiled:
    """One draw's subproblem, with parameters for all that changes."""

    def __init__(self, draw: Draw, links: Links, limits: int, unit: float) -> None:
        """`unit` is a typical rate."""
        demands = np.pad(links.demands[0], ((0, limits), (0, 0)))
        rows = len(demands)
        self.rates = draw.expressions.rates
        self.parts = cp.Variable(max(links.parts, 1), nonneg=True)
        self.slack = cp.Variable(nonneg=True)
        self.values, self.factor = cp.Parameter(rows), cp.Parameter((rows, rows))
        self.inverse_sizes = cp.Parameter(rows, nonneg=True)
        self.inverse_scale = cp.Parameter(nonneg=True)
        z = cp.Variable(rows)

        self.asked = demands[:, : links.users] @ self.rates
        if links.parts:
            self.asked += unit * demands[:, links.users :] @ self.parts
        self.unit = unit
        self.is_link = np.arange(rows) < rows - limits
        supply = self.values + self.factor @ z + self.slack * self.is_link
        self.within = cp.multiply(self.inverse_sizes, self.asked) <= supply
        utility = self.inverse_scale * draw.expressions.utility
        objective = utility - cp.sum_squares(z) / 2 - SLACK_PENALTY * self.slack
        self.problem = cp.Problem(cp.Maximize(objective), [self.within, *draw.constraints])

    def solve(self, values: Array, gram: Array, sizes: Array, scale: float) -> bool:
        if not (np.isfinite(gram).all() and np.isfinite(values).all()):
            return False
        self.values.value = values / sizes
        self.factor.value = square_root(scale * gram / np.outer(sizes, sizes))
        self.inverse_sizes.value = 1 / sizes
        self.inverse_scale.value = 1 / scale
        return solvers.run(self.problem, _SOLVER, {}) in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


@dataclass(kw_only=True)
class _ConicSubproblem(LinkSubproblem):
    """All its runs are of one draw."""

    compiled: _Compiled
    least_scale: float

    def solve(
        self, point: Reception, values: Array, gram: Array, prices: Prices, last: Progress
    ) -> Step:
        compiled = self.compiled
        sizes = np.hstack([self.sizes(point), np.ones(point.loads.shape)])
        scales = np.broadcast_to(self.scale, len(values))
        multipliers, needs = np.full((2, *values.shape), np.nan)
        score = np.full(len(values), -np.inf)
        for run, scale in enumerate(scales):
            if compiled.solve(values[run], gram[run], sizes[run], scale):
                multipliers[run] = scale * compiled.within.dual_value / sizes[run]
                slack = compiled.slack.value * compiled.is_link
                needs[run] = compiled.asked.value - slack * sizes[run]
                score[run] = scale * compiled.problem.value
        self.last_prices = multipliers[:, compiled.is_link]
        worth = (self.last_prices * point.rates).sum(axis=1)
        self.scale = np.fmax(worth, self.least_scale)
        return Step(multipliers, needs, score, self.scale)

    def best_use(self, point: Reception) -> Demand:
        compiled = self.compiled
        values = np.append(point.rates[0], np.ones(point.loads.shape[1]))
        sizes = np.append(self.sizes(point)[0], np.ones(point.loads.shape[1]))
        parts = self.links.parts
        if not compiled.solve(values, np.zeros((len(values),) * 2), sizes, self.scale[0]):
            return Demand(np.full((1, self.links.users), np.nan), np.zeros((1, parts)))
        found_parts = compiled.unit * compiled.parts.value if parts else np.zeros(0)
        return Demand(np.maximum(compiled.rates.value, 0)[None], found_parts[None])


def _applies(problem: Problem) -> bool:
    return isinstance(problem.region, PrecoderRegion)


def _run(problem: Problem, later: Solve) -> Solution:
    solution = settled_without_interference(problem, later)
    open_draws = np.flatnonzero(solution.status == Status.FAILED)
    cache = Cache()
    with progress_bar(len(open_draws), problem.formula.name) as advance:
        for draw in open_draws.tolist():
            try:
                with np.errstate(all="ignore"):  # A breakdown shows in the gain.
                    solution[draw : draw + 1] = _search(Draw(problem, draw, cache))
            except UnservedError as error:
                solution.fail(draw, error.with_traceback(None))
            advance(1)
    solution.solver[:] = _SOLVER
    return solution


def _search(draw: Draw) -> Solution:
    region = draw.problem.region
    assert isinstance(region, PrecoderRegion)
    model = region.model()
    guesses = anchors(model, 1.0 * region.served) + known_precoders(draw.problem)
    typical = model.receive(guesses[0]).rates.sum() / region.users
    scale = _typical_utility(draw, np.maximum(typical * region.served[0], draw.floors))
    subproblem = _ConicSubproblem(
        links=model.links,
        scale=np.array([scale]),
        compiled=_Compiled(draw, model.links, model.unit_loads.shape[2], typical),
        least_scale=_LEAST_SCALE * scale,
    )
    found = settled(model, subproblem, guesses, _TARGET_GAIN)
    violation = draw.violation(found.x[0]) if np.isfinite(found.x).all() else np.inf
    plans = region.plans(found.precoders, found.parts)
    solution = graded(found.x, found.gain, plans, np.array([violation]), proved=False)
    if not solution.solved[0] and violation > 0:
        solution.fail(0, no_rates_found(draw.expressions.name))
    return solution


def _typical_utility(draw: Draw, rates: Array) -> float:
    """How much it changes with the size of the rates, or 1 if that does not show."""
    unequal = rates * np.linspace(1.1, 2, len(rates))
    change = abs(draw.best_value(unequal) - draw.best_value(unequal / 2))
    return change if TINY < change < np.inf else 1.0


CONIC_PRECODER_SEARCH = Method(
    "conic precoder search", _applies, _run, chunk_size=len, is_native=False
)
