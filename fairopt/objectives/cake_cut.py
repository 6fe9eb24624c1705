"""The first stage of Huang and Lu's design."""

import cvxpy as cp

from fairopt import arguments
from fairopt.forms.per_draw import RatesOf, Values
from fairopt.objectives.alpha_fair import MaxMin, Weighted
from fairopt.schemes.base import Scheme


class CakeCut(Weighted):
    """Maximise the sum rate, with every user at or above the max-min rate of power c·P.

    `weights` apply to both steps, as in `MaxMin` and `MaxSum`.
    """

    def __init__(self, c: float, weights: Values | None = None) -> None:
        self.c = arguments.between(c, "c", 0, 1)
        super().__init__(weights)

    def utility(self, rates: cp.Expression) -> cp.Expression:
        return self._total(rates)

    def constraints(self, rates: cp.Expression, scheme: Scheme) -> list[cp.Constraint]:
        c = arguments.between(self.c, "c", 0, 1)
        name = f"the floor of the cut c = {c:g}"
        return [rates >= RatesOf(MaxMin(self.weights), scheme, share=c, name=name)]
