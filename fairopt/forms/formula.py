"""An objective's cvxpy expressions for some draws, and the forms that they can be read as."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

from fairopt.arguments import Array
from fairopt.forms import internals
from fairopt.forms.affine import Affine, UnreadableError
from fairopt.forms.alpha_fair import AlphaFairForm, read_alpha_fair
from fairopt.forms.evaluate import Data, evaluate
from fairopt.forms.graph import Graph
from fairopt.forms.linear import LinearForm, read_linear
from fairopt.forms.smooth import SmoothForm, read_smooth
from fairopt.numerics.batch import pick, scattered

T = TypeVar("T")


def _reading(read: Callable[["Formula"], T]) -> cached_property[T | None]:
    """A form is read once for all draws, and is None if the formula is not of it."""

    def attempt(formula: "Formula") -> T | None:
        try:
            with np.errstate(all="ignore"):
                return read(formula)
        except UnreadableError:
            return None

    return cached_property(attempt)


@dataclass(eq=False)
class Formula:
    """`utility` is of `counted`: the K `rates`, or in each draw those of the users at `places`.

    `constraints` holds one list for all draws, or one for each, with its parameters' values.
    """

    name: str
    rates: cp.Variable
    counted: cp.Variable
    utility: cp.Expression
    data: Data = field(default_factory=dict)
    constraints: list[tuple[list[cp.Constraint], Data]] = field(default_factory=lambda: [([], {})])
    places: Array | None = None
    idle: Array | None = None  # (draws, K): the users who stay at their floors.
    reads_scheme: bool = False  # Whether the constraints were written for each draw.

    @classmethod
    def plain(cls, name: str, users: int, utility: Callable[[cp.Variable], Any]) -> "Formula":
        rates = cp.Variable(users, nonneg=True, name="rates")
        return cls(name, rates, rates, utility(rates))

    @_reading
    def _graph(self) -> tuple[Graph, Affine]:
        graph = Graph(self.counted, self.data)
        return graph, graph.read(self.utility)

    @_reading
    def linear(self) -> LinearForm:
        """The constraints alone."""
        forms = [read_linear(each, self.rates, data) for each, data in self.constraints]
        return forms[0] if len(forms) == 1 else LinearForm.concatenated(forms)

    @_reading
    def alpha_fair(self) -> AlphaFairForm:
        """An α-fair utility, with no constraints but floors."""
        if not (self.linear and self.linear.only_floors and self._graph):
            raise UnreadableError
        form = read_alpha_fair(*self._graph)
        form.weights = scattered(form.weights, self.places, self.rates.size, 0)
        return form

    @_reading
    def smooth(self) -> SmoothForm:
        """A smooth utility, or one with kinks of affine terms, under linear constraints."""
        if not (self.linear and self._graph):
            raise UnreadableError
        return read_smooth(*self._graph, self.places, self.rates.size)

    @_reading
    def deviation(self) -> tuple[int, Array]:
        """-‖r - mean r‖ above floors at a given sum: the norm, 1 or 2, and each draw's sum."""
        linear, users = self.linear, self.rates.size
        if not linear or self.places is not None or self.data:
            raise UnreadableError
        if users == 1 and np.array_equal(linear.lower, linear.upper):  # Its sum is a bound.
            total = linear.upper[:, 0]
        elif linear.rows.shape[1] == linear.equalities == 1 and (linear.upper == np.inf).all():
            row = linear.rows[:, 0]
            total = linear.limits[:, 0] / np.where((row == row[:, :1]).all(1), row[:, 0], np.nan)
        else:
            raise UnreadableError
        norm = _deviations(users).get(internals.fingerprint(self.utility, self.rates))
        if norm is None or not (total >= 0).all():
            raise UnreadableError
        return norm, total

    def values(self, rows: Array, rates: Array) -> Array | None:
        """The utility of these draws' rates; None if it has variables of the user's own."""
        if any(variable is not self.counted for variable in self.utility.variables()):
            return None
        if self.places is not None:
            rates = np.take_along_axis(rates, self.places[rows], axis=1)
        data = {leaf: pick(values, rows) for leaf, values in self.data.items()}
        with np.errstate(all="ignore"):
            return evaluate(self.utility, data | {self.counted: rates}).reshape(len(rates))

    def load(self, row: int) -> list[cp.Constraint]:
        """Give the parameters one draw's values, and return that draw's constraints."""
        constraints, data = self.constraints[row % len(self.constraints)]
        for leaf, values in (*self.data.items(), *data.items()):
            internals.assign(leaf, values[row % len(values), ...])
        return constraints


@cache
def sum_rate(users: int) -> Formula:
    return Formula.plain("MaxSum", users, cp.sum)


@cache
def _deviations(users: int) -> dict[Any, int]:
    rates = cp.Variable(users, nonneg=True)
    return {internals.fingerprint(-cp.norm(rates - cp.mean(rates), p), rates): p for p in (1, 2)}
