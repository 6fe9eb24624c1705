"""Second-order cones, for the interior-point method: constraints ‖a(x)‖ ≤ t(x) on affine terms.

The slack s = (t, a) = G x + h lies in the cone Q = {s : ‖s_1‖ ≤ s_0}, and so does its dual z. With
J = diag(1, -1, ..., -1) and det s = sᵀJs, the central path has z = μ s⁻¹, where s⁻¹ = Js / det s.
Linearised in the scaling of Nesterov and Todd, that is

    Δz = μ s⁻¹ - z - W⁻² Δs,    for the matrix W⁻² ≻ 0 that maps s to z.

This is what an inequality has, with W⁻² in place of z/s. The dual keeps a direction of its own, so
the steps stay good at the apex a = 0, where a norm has no gradient. Equal rates put a norm there.

Slacks and duals are (draws, cones, size). The formulas for W are in Vandenberghe, "The CVXOPT
linear and quadratic cone program solvers".
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.batch import Batch, dot, times
from fairopt.numerics.constants import TINY


class ConeProduct(Batch, ABC):
    """Cones of one kind, which slacks s = G x + h must stay in. `semidefinite` has another kind."""

    @property
    @abstractmethod
    def degree(self) -> int:
        """How many inequalities they count as: on the central path, s·z is this many times μ."""

    @abstractmethod
    def slacks(self, x: Array) -> Array:
        """G x + h."""

    @abstractmethod
    def changes(self, dx: Array) -> Array:
        """G Δx."""

    @abstractmethod
    def pulled_back(self, duals: Array) -> Array:
        """Gᵀz, (draws, n)."""

    @abstractmethod
    def inverse(self, s: Array) -> Array:
        """s⁻¹."""

    @abstractmethod
    def scaling(self, s: Array, z: Array) -> Array:
        """W⁻², (draws, cones, size, size)."""

    @abstractmethod
    def hessian(self, scaling: Array) -> Array:
        """Gᵀ W⁻² G, (draws, n, n)."""

    @abstractmethod
    def largest_loss(self, s: Array, change: Array) -> Array:
        """1 / α for the α at which s + α·change first leaves a cone, (draws,), or ≤ 0 if never.

        It generalises the largest -Δs / s.
        """


@dataclass
class Cones(ConeProduct):
    """Second-order cones. A smaller one is padded with rows of zeros."""

    matrix: Array  # G, (draws, cones × size, n).
    offset: Array  # h, (draws, cones × size).
    count: int

    @property
    def degree(self) -> int:
        return self.count

    def slacks(self, x: Array) -> Array:
        return self.split(times(self.matrix, x) + self.offset)

    def changes(self, dx: Array) -> Array:
        return self.split(times(self.matrix, dx))

    def split(self, entries: Array) -> Array:
        """From (draws, cones × size, ...) to (draws, cones, size, ...)."""
        return entries.reshape(len(entries), self.count, -1, *entries.shape[2:])

    def pulled_back(self, duals: Array) -> Array:
        return times(self.matrix.mT, duals.reshape(len(duals), -1))

    def hessian(self, scaling: Array) -> Array:
        scaled = scaling @ self.split(self.matrix)
        return np.asarray(self.matrix.mT @ scaled.reshape(len(scaled), -1, scaled.shape[3]))

    def violation(self, x: Array) -> Array:
        """The worst ‖a‖ - t, over the size of its terms, (draws,)."""
        slacks = self.slacks(x)
        excess = _tail_norm(slacks) - slacks[..., 0]
        return np.asarray((excess / (self.sizes(x) + TINY)).max(axis=1))

    def sizes(self, x: Array) -> Array:
        """How much each norm can change when x changes by its own size, (draws, cones)."""
        terms = self.split(times(np.abs(self.matrix), np.abs(x)))
        return np.asarray(np.sqrt(dot(terms, terms)))

    def inverse(self, s: Array) -> Array:
        return np.asarray(_reflected(s) / _determinant(s)[..., None])

    def scaling(self, s: Array, z: Array) -> Array:
        s_size = np.sqrt(_determinant(s))[..., None]
        z_size = np.sqrt(_determinant(z))[..., None]
        unit_s = s / s_size
        unit_z = z / z_size
        midpoint = (unit_z + _reflected(unit_s)) / np.sqrt(2 + 2 * dot(unit_s, unit_z))[..., None]
        reflection = _reflected(np.eye(s.shape[2]))
        unit_scaling = 2 * midpoint[..., None] * midpoint[..., None, :] - reflection
        return np.asarray((z_size / s_size)[..., None] * unit_scaling)

    def largest_loss(self, s: Array, change: Array) -> Array:
        """That α is a root of the quadratic det(s + α·change)."""
        determinant = _determinant(s)
        linear = dot(_reflected(s), change) / determinant
        quadratic = _determinant(change) / determinant
        losses = np.sqrt(np.maximum(linear**2 - quadratic, 0)) - linear
        return np.asarray(losses.max(axis=1))


def inside(z: Array) -> Array:
    """z, with its first entry raised as far as the cone asks."""
    raised = z.copy()
    raised[..., 0] = np.maximum(z[..., 0], _tail_norm(z))
    return raised


def _reflected(s: Array) -> Array:
    """Js."""
    reflected = -s
    reflected[..., 0] = s[..., 0]
    return reflected


def _tail_norm(s: Array) -> Array:
    return np.asarray(np.sqrt(dot(s[..., 1:], s[..., 1:])))


def _determinant(s: Array) -> Array:
    tail = _tail_norm(s)
    return np.asarray((s[..., 0] - tail) * (s[..., 0] + tail))
