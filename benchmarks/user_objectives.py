"""The accuracy of each solver on formulas of one's own, beside the textbook cvxpy model.

Usage: python benchmarks/user_objectives.py [draws for each SNR]
"""

import sys
import warnings
from collections import Counter

import common  # noqa: F401  # isort: skip

import cvxpy as cp
import numpy as np

import fairopt as fo

USERS = 8
SNRS_DB = range(-40, 81, 20)


class Log(fo.Objective):
    def utility(self, rates):
        return cp.sum(cp.log(rates))


class Harmonic(fo.Objective):
    def utility(self, rates):
        return cp.harmonic_mean(rates)


class Root(fo.Objective):
    def utility(self, rates):
        return cp.sum(cp.sqrt(rates))


class TwoWeakest(fo.Objective):
    def utility(self, rates):
        return cp.sum_smallest(rates, 2)


ALPHAS = {Log: 1, Harmonic: 2, Root: 0.5, TwoWeakest: None}


def best_two_weakest(scheme):
    """All but the costliest user share one rate, and that user has the same or less."""
    from scipy.optimize import minimize_scalar

    cost = np.sort(1 / (scheme.gains * scheme.power))

    def value(share):  # Of the power, for the costliest user.
        return np.log1p(share / cost[-1]) + np.log1p((1 - share) / cost[:-1].sum())

    most = cost[-1] / cost.sum()
    inner = minimize_scalar(lambda s: -value(s), bounds=(0, most), options={"xatol": 1e-12})
    return max(value(0), value(most), -inner.fun) / np.log(2)


def is_right(kind, scheme, rates):
    if rates is None or not np.isfinite(rates).all():
        return False
    if ALPHAS[kind] is None:
        return abs(np.sort(rates)[:2].sum() / best_two_weakest(scheme) - 1) <= 1e-5
    exact = fo.AlphaFair(ALPHAS[kind]).solve(scheme).rates
    return np.abs(rates - exact).max() <= 1e-3 * exact.max()


class Textbook:
    """log1p(g·p) with sum(p) ≤ P, compiled once, with the solver's defaults."""

    def __init__(self, kind, power):
        self.gains, self.powers = cp.Parameter(USERS, nonneg=True), cp.Variable(USERS, nonneg=True)
        rates = cp.Variable(USERS, nonneg=True)
        reach = cp.log1p(cp.multiply(self.gains, self.powers)) / np.log(2)
        constraints = [rates <= reach, cp.sum(self.powers) <= power]
        self.problem = cp.Problem(cp.Maximize(kind().utility(rates)), constraints)

    def solve(self, gains, solver):
        self.gains.value = gains
        try:
            self.problem.solve(solver=solver, warm_start=False)
        except cp.SolverError:
            return None, "failed"
        powers = self.powers.value
        return None if powers is None else np.log2(1 + gains * powers), self.problem.status


def accuracy(draws):
    print(
        "| Path loss | Model | Solver | Runs | Right | Wrong, marked optimal |\n" + "|---" * 6 + "|"
    )
    for spread in (0, 60):
        model = fo.Rayleigh(USERS, USERS, path_loss_db=np.linspace(0, spread, USERS))
        for name, solver in [("fairopt", None)] + [
            (name, solver)
            for name in ("fairopt", "textbook")
            for solver in ("CLARABEL", "ECOS", "SCS")
        ]:
            if solver and solver not in cp.installed_solvers():
                continue
            counts = Counter()
            for seed, snr in enumerate(SNRS_DB):
                stack = fo.ZFDPC(model.sample(draws, seed), fo.from_db(snr))
                for kind in ALPHAS:
                    if name == "fairopt":
                        result = kind().solve(stack, solver=solver, on_error="nan")
                        answers = zip(result.rates, result.status, strict=True)
                    else:
                        textbook = Textbook(kind, stack.power)
                        answers = (textbook.solve(gains, solver) for gains in stack.gains)
                    for i, (rates, status) in enumerate(answers):
                        right = is_right(kind, stack[i], rates)
                        counts.update(
                            runs=1, right=int(right), false=int(status == "optimal" and not right)
                        )
            cells = (
                f"{spread} dB",
                name,
                solver or "default",
                *(counts[k] for k in ("runs", "right", "false")),
            )
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    accuracy(int(sys.argv[1]) if len(sys.argv) > 1 else 3)
