"""The results of a Monte Carlo study, gathered in constant memory."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.display import listing, plural
from fairopt.errors import InputError, warn
from fairopt.measures import jain_index, l1_fairness, to_db
from fairopt.methods.report import unserved_counts, unserved_message
from fairopt.methods.solution import STATUS_NAMES, Mixture, Solution, Status
from fairopt.schemes.base import Scheme

FIGURES = ("sum_rate", "fairness", "expected_fairness", "jain", "weakest_rate")


@dataclass
class Tally:
    """One objective at one power, over some draws. Moments are of the solved draws' `FIGURES`."""

    counts: Array  # By status.
    mean: Array
    squares: Array  # Σ (x - mean)².
    fell_back: int
    left_out: Array  # From `unserved_counts`.
    first_failure: tuple[int, str] | None
    kept: list[tuple[Array, Array, Array]]  # Rates, figures and status, if they are wanted.

    @classmethod
    def of(cls, solution: Solution, served: Array, keep: bool) -> "Tally":
        rates, solved = solution.rates, solution.solved
        fairness = l1_fairness(rates)
        expected = solution.expected_fairness if isinstance(solution, Mixture) else fairness
        figures = np.array(
            [rates.sum(axis=1), fairness, expected, jain_index(rates), rates.min(axis=1)]
        )
        mean = figures[:, solved].sum(axis=1) / max(solved.sum(), 1)
        failed = np.flatnonzero(solution.status == Status.FAILED)
        return cls(
            counts=np.bincount(solution.status, minlength=len(Status)),
            mean=mean,
            squares=np.square(figures[:, solved] - mean[:, None]).sum(axis=1),
            fell_back=int(solution.fell_back.sum()) if isinstance(solution, Mixture) else 0,
            left_out=unserved_counts(served),
            first_failure=(failed[0], str(solution.errors[failed[0]])) if len(failed) else None,
            kept=[(rates, figures.T, solution.status)] if keep else [],
        )

    @property
    def draws(self) -> int:
        return int(self.counts.sum())

    @property
    def solved(self) -> int:
        return int(self.counts[: Status.INFEASIBLE].sum())

    def __add__(self, later: "Tally") -> "Tally":
        shift, share = later.mean - self.mean, later.solved / max(self.solved + later.solved, 1)
        failure = later.first_failure and (
            self.draws + later.first_failure[0],
            later.first_failure[1],
        )
        return Tally(
            self.counts + later.counts,
            self.mean + share * shift,
            self.squares + later.squares + self.solved * share * shift**2,
            self.fell_back + later.fell_back,
            self.left_out + later.left_out,
            self.first_failure or failure,
            self.kept + later.kept,
        )


class Study:
    """What `simulate` returns."""

    def __init__(self, objectives: list[str], powers: Array, scheme: Scheme, kept: bool) -> None:
        self.objectives, self.powers = objectives, powers
        self._scheme, self._kept = scheme, kept
        self._tallies: dict[tuple[str, float], Tally] = {}

    def add(self, tallies: list[Tally]) -> None:
        for key, tally in zip(product(self.objectives, self.powers), tallies, strict=True):
            self._tallies[key] = self._tallies[key] + tally if key in self._tallies else tally

    @property
    def draws(self) -> int:
        return next(iter(self._tallies.values())).draws

    def summary(self, confidence: float = 0.95) -> pd.DataFrame:
        """A row for each objective and power.

        Means are over the `solved` draws. Each `_ci` column is the half-width of that mean's
        Student interval. `fell_back` counts the draws in which `TriStage` kept its reference.
        """
        level = (1 + arguments.between(confidence, "confidence", 0, 1)) / 2
        rows = []
        for (objective, power), tally in self._tallies.items():
            n, unknown = tally.solved, np.full(len(FIGURES), np.nan)
            width = (
                stdtrit(n - 1, level) * np.sqrt(tally.squares / (n * n - n)) if n > 1 else unknown
            )
            row: dict[str, Any] = {"objective": objective, "power": power, "power_db": to_db(power)}
            for name, mean, half in zip(FIGURES, tally.mean if n else unknown, width, strict=True):
                row |= {name: mean, f"{name}_ci": half}
            counts = dict(zip(STATUS_NAMES[1:].tolist(), tally.counts[1:], strict=True))
            rows.append(
                row | {"draws": tally.draws, "solved": n, **counts, "fell_back": tally.fell_back}
            )
        return pd.DataFrame(rows)

    def to_frame(self) -> pd.DataFrame:
        """A row for each objective, power and draw."""
        frames = []
        for objective, power in self._tallies:
            _, figures, status = self._per_draw(objective, power)
            keys = {"objective": objective, "power": power, "draw": np.arange(len(status))}
            columns = dict(zip(FIGURES, figures.T, strict=True))
            frames.append(pd.DataFrame(keys | columns | {"status": STATUS_NAMES[status]}))
        return pd.concat(frames, ignore_index=True)

    def rates(self, objective: str, power: float | None = None) -> Array:
        """Every user's rate, (draws, K). `power` may be left out if the study has only one."""
        if objective not in self.objectives:
            raise InputError(
                f"objective must be one of the labels {listing(map(repr, self.objectives))}, "
                f"not {objective!r}"
            )
        matches = (
            self.powers if power is None else self.powers[np.isclose(self.powers, power, 1e-9, 0)]
        )
        if len(matches) != 1:
            raise InputError(f"power must be one of {listing(self.powers)}, not {power}")
        return self._per_draw(objective, matches[0])[0]

    def _per_draw(self, objective: str, power: float) -> list[Array]:
        if not self._kept:
            raise InputError("this study kept only its means; pass keep_draws=True to simulate")
        return [
            np.concatenate(part) for part in zip(*self._tallies[objective, power].kept, strict=True)
        ]

    def warn(self) -> None:
        if (left_out := next(iter(self._tallies.values())).left_out).any():
            warn(unserved_message(left_out, self._scheme, self.draws))
        counts = np.sum([tally.counts for tally in self._tallies.values()], axis=0)
        for (objective, power), tally in self._tallies.items():
            if tally.first_failure:
                draw, cause = tally.first_failure
                warn(
                    f"{plural(counts[Status.FAILED], 'solve')} failed, and the means leave them "
                    f"out; the first is {objective} at power {power:g}, draw {draw}: {cause}"
                )
                break
        if inaccurate := counts[Status.INACCURATE]:
            warn(f"the means include {plural(inaccurate, 'inaccurate answer')}; see summary()")

    def __repr__(self) -> str:
        sizes = len(self.objectives), len(self.powers), self.draws
        return f"<Study: {', '.join(map(plural, sizes, ('objective', 'power', 'draw')))}>"

    def _repr_html_(self) -> str:
        shown = [
            "objective",
            "power_db",
            "sum_rate",
            "sum_rate_ci",
            *FIGURES[1:],
            "infeasible",
            "failed",
        ]
        return str(self.summary()[shown].to_html(index=False, float_format="{:.4g}".format))
