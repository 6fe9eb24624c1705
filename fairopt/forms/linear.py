"""Constraints that are linear in the rates, as bounds and rows."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from fairopt.arguments import Array
from fairopt.forms.affine import Affine, UnreadableError
from fairopt.forms.evaluate import Data
from fairopt.forms.graph import Graph
from fairopt.forms.internals import Equality, Inequality
from fairopt.numerics.batch import Batch, join


@dataclass
class LinearForm(Batch):
    """lower ≤ x ≤ upper and rows @ x ≤ limits, where the first `equalities` rows are equations."""

    lower: Array
    upper: Array
    rows: Array
    limits: Array
    equalities: int = 0

    @classmethod
    def of(cls, width: int, zero: list[Affine], nonpositive: list[Affine]) -> "LinearForm":
        lower, upper = np.full((1, width), -np.inf), np.full((1, width), np.inf)
        rows, limits, equalities = [np.zeros((1, 0, width))], [np.zeros((1, 0))], 0
        for i, terms in enumerate([*zero, *nonpositive]):
            alone, columns, weights = terms.single()
            offsets = terms.offset if alone.all() else terms.offset[:, alone]
            for sign in () if not alone.any() else (1, -1) if i < len(zero) else (1,):
                slope, offset = sign * weights[:, alone], offsets if sign > 0 else -offsets
                edge = offset / -slope
                if (slope < 0).all():  # Floors alone.
                    lower = _tightened(lower, columns[alone], edge)
                    continue
                edge = np.where(slope == 0, np.where(offset > 0, np.inf, -np.inf), edge)
                lower = _tightened(lower, columns[alone], np.where(slope <= 0, edge, -np.inf))
                if (slope > 0).any():
                    edge = np.where(slope > 0, -edge, -np.inf)
                    upper = -_tightened(-upper, columns[alone], edge)
            if len(others := np.flatnonzero(~alone)):
                rows.append(terms[others].matrix(width))
                limits.append(-terms.offset[:, others])
                equalities += len(others) * (i < len(zero))
        return cls(lower, upper, join(rows), join(limits), equalities)

    @classmethod
    def concatenated(cls, draws: list["LinearForm"]) -> "LinearForm":
        if len({(each.rows.shape, each.equalities) for each in draws}) > 1:
            raise UnreadableError
        names = ("lower", "upper", "rows", "limits")
        lower, upper, rows, limits = (np.vstack([vars(d)[name] for d in draws]) for name in names)
        return cls(lower, upper, rows, limits, draws[0].equalities)

    @property
    def only_floors(self) -> bool:
        return not self.rows.shape[1] and bool((self.upper == np.inf).all())


def _tightened(lower: Array, columns: Array, edges: Array) -> Array:
    if np.array_equal(columns, np.arange(lower.shape[1])):
        return np.asarray(np.maximum(lower, edges))
    lower = np.array(np.broadcast_to(lower, (max(len(lower), len(edges)), lower.shape[1])))
    np.maximum.at(lower.T, columns, edges.T)
    return lower


def read_linear(constraints: list[cp.Constraint], rates: cp.Variable, data: Data) -> LinearForm:
    zero: list[Affine] = []
    nonpositive: list[Affine] = []
    for constraint in constraints:
        if not isinstance(constraint, Equality | Inequality | cp.Zero | cp.NonNeg):
            raise UnreadableError
        graph = Graph(rates, data)
        terms = graph.read(constraint.expr)
        terms = terms * -1 if isinstance(constraint, cp.NonNeg) else terms
        if graph.nodes:  # Of the atoms, only a bound on one minimum or maximum is linear.
            last, (alone, columns, weights) = graph.nodes[-1], terms.single()
            simple = len(graph.nodes) == len(terms) == last.size == 1 and last.kind == "max"
            if not (simple and alone[0] and columns[0] == last.start and (weights > 0).all()):
                raise UnreadableError
            terms = last.arg * weights + Affine.constant(terms.offset)
        (zero if isinstance(constraint, Equality | cp.Zero) else nonpositive).append(terms)
    return LinearForm.of(rates.size, zero, nonpositive)
