"""Results: who gets which rate and power, and what to transmit."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.display import html_table, plural, progress_bar
from fairopt.errors import InputError
from fairopt.io.results import write_result
from fairopt.measures import jain_index, l1_fairness
from fairopt.schemes.base import Scheme
from fairopt.schemes.slot import Slot
from fairopt.schemes.solution import STATUS_NAMES, Mixture, Point, Solution, legs
from fairopt.stack import Stack


class Allocation(Stack):
    """What `solve` returns. Figures have the stack's leading axes, and are NaN for failed draws."""

    _FIELDS: tuple[str, ...] = (
        "rates", "powers", "sum_rate", "fairness", "jain", "weakest_rate",
        "solver", "status", "gap",
    )  # fmt: skip

    def __init__(self, scheme: Scheme, solution: Solution) -> None:
        self.shape = scheme.shape
        self._scheme, self._solution = scheme._flat(), solution

    def _shaped(self, values: Array) -> Any:
        """With the stack's axes, and read-only. One draw's single figure is a Python scalar."""
        shaped = values.reshape((*self.shape, *values.shape[1:]))
        shaped.flags.writeable = False
        return shaped if shaped.ndim else shaped.item()

    @property
    def rates(self) -> Any:
        """Each user's long-run rate in bit/s/Hz, (..., K)."""
        return self._shaped(self._solution.rates)

    @cached_property
    def powers(self) -> Any:
        """Each user's mean transmit power, (..., K)."""
        solution = self._solution
        if solution.solved.all() and not isinstance(solution, Mixture):
            return self._shaped(self._scheme._powers(solution.rates, solution.plans))
        powers = 0 * solution.rates
        shares, rates, plans = legs(solution)
        for leg, share in enumerate(shares.T):
            if (used := solution.solved & (share > 0)).any():
                spent = self._scheme._pick(used)._powers(rates[used, leg], plans[used, leg])
                powers[used] += share[used, None] * spent
        return self._shaped(powers)

    @property
    def sum_rate(self) -> Any:
        return self._shaped(self._solution.rates.sum(axis=1))

    @property
    def weakest_rate(self) -> Any:
        return self._shaped(self._solution.rates.min(axis=1))

    @property
    def fairness(self) -> Any:
        """The ℓ1 measure of `rates`."""
        return self._shaped(l1_fairness(self._solution.rates))

    @property
    def jain(self) -> Any:
        return self._shaped(jain_index(self._solution.rates))

    @property
    def solver(self) -> Any:
        return self._shaped(self._solution.solver)

    @property
    def status(self) -> Any:
        """One of "optimal", "inaccurate", "infeasible" and "failed", as the check found."""
        return self._shaped(STATUS_NAMES[self._solution.status])

    @property
    def gap(self) -> Any:
        """A bound on the utility that is missing, relative to what the rates are worth."""
        return self._shaped(self._solution.gap)

    @cached_property
    def slots(self) -> list[Slot]:
        """What to transmit, for one draw."""
        if self.shape:
            raise InputError("slots are for one draw; pick one of this stack, as in allocation[0]")
        if not self._solution.solved[0]:
            raise InputError(f"this draw has no slots, because its status is {self.status}")
        scheme = self._scheme._pick(0)
        return [
            replace(slot, share=float(share * slot.share))
            for share, rates, plan in zip(*(x[0] for x in legs(self._solution)), strict=True)
            if share > 0
            for slot in scheme._slots(Point(rates.copy(), plan))
        ]

    def to_dict(self) -> dict[str, Any]:
        """The figures by name."""
        return {name: getattr(self, name) for name in self._FIELDS}

    def save(self, path: str | Path) -> None:
        """Write .npz or .mat, which hold the precoders too, or .json or .csv."""
        write_result(path, self.to_dict(), self._slot_arrays, self._scheme._labels)

    def _slot_arrays(self) -> dict[str, Array]:
        """Every draw's slots, padded to one shape with zeros, or with -1 for indices."""
        solved = np.flatnonzero(self._solution.solved)
        draws = {}
        with progress_bar(len(solved), "precoders") as advance:
            for i in solved:
                draws[i] = self._at(np.asarray(i)).slots
                advance(1)
        slots = [slot for each in draws.values() for slot in each]
        lead = (len(self._solution.gap), max(map(len, draws.values()), default=0))
        antennas, streams = np.max([(0, 0), *(slot.precoders.shape for slot in slots)], axis=0)
        arguments.check_size((*lead, int(antennas), int(streams)), "the array of precoders")
        arrays = {
            "slot_shares": np.zeros(lead),
            "slot_rates": np.zeros((*lead, self._scheme.users)),
            "slot_orders": np.full((*lead, self._scheme.users), -1),
            "precoders": np.zeros((*lead, antennas, streams), dtype=complex),
            "owners": np.full((*lead, streams), -1),
        }
        for i, each in draws.items():
            for j, slot in enumerate(each):
                arrays["slot_shares"][i, j], arrays["slot_rates"][i, j] = slot.share, slot.rates
                arrays["slot_orders"][i, j] = -1 if slot.order is None else slot.order
                arrays["precoders"][i, j, :, : len(slot.owners)] = slot.precoders
                arrays["owners"][i, j, : len(slot.owners)] = slot.owners
        return {name: self._shaped(array) for name, array in arrays.items()}

    def _at(self, draws: Array) -> Self:
        return type(self)(self._scheme._pick(draws), self._solution[draws.ravel()])

    def __str__(self) -> str:
        rates = self._solution.rates[self._solution.solved]
        parts = [plural(self._scheme.draws, "draw")] if self.shape else []
        parts.append(plural(self._scheme.users, "user"))
        if len(rates):
            mean = "mean " if self.shape else ""
            parts.append(f"{mean}sum rate {rates.sum(axis=1).mean():.4g} bit/s/Hz")
            parts.append(f"fairness {l1_fairness(rates).mean():.3f}")
        if self.shape:
            counts = zip(STATUS_NAMES, np.bincount(self._solution.status), strict=False)
            parts += [f"{number:,} {status}" for status, number in counts if number]
        else:
            parts.append(f"{self.status} by {self.solver}" if len(rates) else self.status)
        return ", ".join(parts)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self}>"

    def _repr_html_(self) -> str:
        users, solved = self._scheme.users, self._solution.solved
        columns: dict[str, Any] = {"user": self._scheme._labels or range(users)}
        for title, values in (("rate (bit/s/Hz)", self.rates), ("power", self.powers)):
            if solved.any():
                title = f"mean {title}" if self.shape else title
                columns[title] = values.reshape(-1, users)[solved].mean(axis=0)
        return html_table(f"{type(self).__name__}: {self}", columns)


class MixedAllocation(Allocation):
    """Time shared between two cake-cuts, as `TriStage` and `Tradeoff.mix` give it."""

    _FIELDS = (*Allocation._FIELDS, "cuts", "shares", "expected_fairness", "fell_back")
    _solution: Mixture

    @property
    def cuts(self) -> Any:
        """The two values of c, (..., 2). They are NaN where the design fell back."""
        return self._shaped(self._solution.cuts)

    @property
    def shares(self) -> Any:
        """The probability of each cut, (..., 2)."""
        return self._shaped(self._solution.shares)

    @property
    def expected_fairness(self) -> Any:
        """The paper's figure: the mean of each cut's fairness, in the design's measure."""
        return self._shaped(self._solution.expected_fairness)

    @property
    def fell_back(self) -> Any:
        """Whether the reference objective's answer was kept."""
        return self._shaped(self._solution.fell_back)

    def sample(self, n: int, seed: Any = None) -> Array:
        """Draw n indices into `slots`, each with its share as its probability."""
        shares = np.array([slot.share for slot in self.slots])
        size = arguments.count(n, "n", 0, arguments.MAX_ENTRIES)
        return arguments.generator(seed).choice(len(shares), size, p=shares / shares.sum())


def allocation_of(scheme: Scheme, solution: Solution) -> Allocation:
    return (MixedAllocation if isinstance(solution, Mixture) else Allocation)(scheme, solution)
