"""The cake-cut curve, and what mixing makes of it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fairopt import arguments
from fairopt.allocation import MixedAllocation
from fairopt.arguments import Array
from fairopt.display import draw_prefix, html_table, plural
from fairopt.errors import InfeasibleError, InputError, SolverError
from fairopt.measures import Measure, l1_fairness
from fairopt.numerics.hull import hull_edge, upper_hull
from fairopt.objectives.outcomes import make_task, report, require_sound
from fairopt.schemes.base import Scheme
from fairopt.schemes.solution import NATIVE, Mixture, Solution
from fairopt.solvers.catalogue import solver_name
from fairopt.tradeoffs.cuts import Cuts
from fairopt.tradeoffs.mixing import MixingProgram, two_atoms


def tradeoff(scheme: Scheme, grid: int = 101, measure: Measure = l1_fairness) -> "Tradeoff":
    """The cake-cut curve, on `grid` evenly spaced cuts from 0 to 1."""
    task = require_sound(make_task(scheme), scheme.shape)
    cuts = cut_grid(grid)
    arguments.check_size((scheme.draws, len(cuts)), "the curve")
    curve = Tradeoff(Cuts(task, cuts, measure), measure, scheme.shape)
    report(task, curve._cuts.worst, scheme.shape)
    return curve


def cut_grid(grid: int) -> Array:
    return np.linspace(0, 1, arguments.count(grid, "grid", 2, arguments.MAX_GRID))


class Tradeoff:
    """`sum_rates` and `fairness`, in `measure`, have one entry for each of `cuts` on the last axis.

    A `sum_rate` given to a method is one number, or one for each draw.
    """

    def __init__(self, cuts: Cuts, measure: Measure, shape: tuple[int, ...]) -> None:
        self._cuts, self.measure, self.shape = cuts, measure, shape
        self.cuts = cuts.grid
        self.sum_rates: Array = cuts.sum_rates.reshape(*shape, -1)
        self.fairness: Array = cuts.fairness.reshape(*shape, -1)
        for array in (self.cuts, self.sum_rates, self.fairness):
            array.flags.writeable = False

        # From c = 1 to 0, with sum rates that never fall, whatever rounding did.
        self._x, self._y = cuts.sum_rates[:, ::-1].copy(), cuts.fairness[:, ::-1].copy()
        uneven = (self._x[:, 1:] < self._x[:, :-1]).any(axis=1)
        self._x[uneven] = np.maximum.accumulate(self._x[uneven], axis=1)

    def _edge(self, draws: Array, targets: Array) -> tuple[Array, Array, Array]:
        """The best two cuts, their shares, and their expected fairness."""
        pair, shares = hull_edge(self._x[draws], self._y[draws], targets)
        return (
            len(self.cuts) - 1 - pair,
            shares,
            (self._y[draws[:, None], pair] * shares).sum(axis=1),
        )

    def covers(self, sum_rate: ArrayLike) -> Any:
        """Whether the sum rate lies in the curve's range."""
        draws, targets, shape = self._broadcast(sum_rate)
        return self._covers(draws, targets).reshape(shape)[()]

    def max_fairness(self, sum_rate: ArrayLike) -> Any:
        """The best expected fairness that mixing reaches at this sum rate."""
        draws, targets, shape = self._in_range(sum_rate)
        return self._edge(draws, targets)[2].reshape(shape)[()]

    def nearest(self, sum_rate: ArrayLike, fairness: ArrayLike) -> Any:
        """The sum rate of the mix that is closest to a point in the plane. NaN gives NaN."""
        draws, targets, shape = self._broadcast(sum_rate)
        heights = np.broadcast_to(arguments.reals(fairness, "fairness"), shape).ravel()
        nearest = np.full(len(draws), np.nan)
        if (asked := ~np.isnan(targets + heights)).any():
            hull = upper_hull(self._x[draws[asked]], self._y[draws[asked]])
            nearest[asked] = hull.nearest(targets[asked], heights[asked])
        return nearest.reshape(shape)[()]

    def mix(self, sum_rate: ArrayLike, solver: str | None = None) -> MixedAllocation:
        """Solve the mixing LP: by HiGHS for one draw and by the hull for a stack, by default."""
        draws, targets, shape = self._in_range(sum_rate)
        if shape != self.shape:
            raise InputError(
                f"sum_rate must be one number, or one for each draw, not shape {shape}"
            )
        solver = solver_name(solver) or (NATIVE if self.shape else "HIGHS")
        task, mixture = self._cuts.task, self._mix(draws, targets, solver, {})
        report(task, mixture, self.shape, unserved=False)
        return MixedAllocation(task.scheme._pick(draws.reshape(shape)), mixture)

    def rate_split_bound(self, sum_rate: ArrayLike) -> Any:
        """The best mean fairness of any cake-cut mixtures whose mean sum rate is this.

        Each draw may have its own sum rate, which takes knowledge of all draws in advance.
        """
        targets, (x, y) = (
            arguments.reals(sum_rate, "sum_rate"),
            upper_hull(self._x, self._y).pooled(),
        )
        if not (inside := (targets >= x[0] * (1 - 1e-9)) & (targets <= x[-1] * (1 + 1e-9))).all():
            raise _outside(targets[~inside][0], x[0], x[-1])
        first = np.unique(x, return_index=True)[1]
        return np.interp(targets, x[first], np.maximum.reduceat(y, first))[()]

    def _broadcast(self, sum_rate: ArrayLike) -> tuple[Array, Array, tuple[int, ...]]:
        targets = arguments.reals(sum_rate, "sum_rate")
        draws = np.arange(len(self._cuts.sum_rates)).reshape(self.shape)
        try:
            draws, targets = np.broadcast_arrays(draws, targets)
        except ValueError:
            raise InputError(
                f"sum_rate has shape {targets.shape}, and the draws have {self.shape}"
            ) from None
        return draws.ravel(), targets.ravel(), targets.shape

    def _covers(self, draws: Array, targets: Array) -> Array:
        x, slack = self._x, 1e-9 + self._cuts.worst.gap[draws]
        inside: Array = (targets >= x[draws, 0] * (1 - slack)) & (
            targets <= x[draws, -1] * (1 + slack)
        )
        return inside

    def _in_range(self, sum_rate: ArrayLike) -> tuple[Array, Array, tuple[int, ...]]:
        draws, targets, shape = self._broadcast(sum_rate)
        if not (inside := self._covers(draws, targets)).all():
            i = inside.argmin()
            low, high = self._x[draws[i], [0, -1]]
            raise _outside(targets[i], low, high, draw_prefix(draws[i], self.shape))
        return draws, targets, shape

    def _mix(self, draws: Array, targets: Array, solver: str, options: Any) -> Mixture:
        cuts = self._cuts
        pair, shares, best = self._edge(draws, targets)
        unanswered = np.zeros(len(targets), dtype=bool)
        if solver != NATIVE:
            program = MixingProgram(len(self.cuts))
            for i, (draw, target) in enumerate(zip(draws, targets, strict=True)):
                _, answer = program.solve(
                    cuts.sum_rates[draw], cuts.fairness[draw], target, solver, options
                )
                if answer is None:
                    unanswered[i] = True
                else:
                    pair[i], shares[i] = two_atoms(cuts.sum_rates[draw], answer, target)

        legs = [cuts.solution(draws, index) for index in pair.T]
        leg_rates = np.stack([leg.rates for leg in legs], axis=1)
        expected = (cuts.fairness[draws[:, None], pair] * shares).sum(axis=1)
        checked = Solution.native(
            np.einsum("dl,dlk->dk", shares, leg_rates), np.abs(best - expected)
        )
        checked.solver[:] = solver
        mixture = Mixture(
            **vars(checked),
            cuts=self.cuts[pair],
            shares=shares,
            leg_rates=leg_rates,
            leg_plans=np.stack([leg.plans for leg in legs], axis=1),
            expected_fairness=expected,
            fell_back=np.zeros(len(targets), dtype=bool),
        )
        if (failed := unanswered | ~mixture.solved).any():
            mixture.fail(failed, SolverError(f"{solver} failed on the mixing LP; try solver=None"))
        for behind in (*legs, cuts.worst[draws]):
            mixture.depend_on(behind)
        return mixture

    def __repr__(self) -> str:
        stack = f"{plural(len(self._cuts.sum_rates), 'draw')}, mean " if self.shape else ""
        high, low = self._cuts.sum_rates[:, [0, -1]].mean(axis=0)
        return (
            f"<Tradeoff: {len(self.cuts)} cuts, {stack}sum rate {low:.4g} to {high:.4g} bit/s/Hz>"
        )

    def _repr_html_(self) -> str:
        rows = np.unique(np.linspace(0, len(self.cuts) - 1, 11).round().astype(int))
        columns = {
            "c": self.cuts[rows],
            "sum rate": self._cuts.sum_rates.mean(axis=0)[rows],
            "fairness": self._cuts.fairness.mean(axis=0)[rows],
        }
        return html_table(repr(self)[1:-1], columns)


def _outside(target: float, low: float, high: float, prefix: str = "") -> Exception:
    if np.isnan(target):
        return InputError(f"{prefix}sum_rate is NaN")
    return InfeasibleError(
        f"{prefix}sum rate {target:.10g} is outside the curve's range, {low:.10g} to {high:.10g}"
    )
