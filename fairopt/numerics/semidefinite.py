"""Hermitian matrices that must stay positive semidefinite, for the interior-point method.

The variables are the entries of several (R, R) matrices Q, in the real coordinates of `pack`. Each
Q is its own slack. Its dual Z is positive definite too, and the central path has Z = μ Q⁻¹. With
herm for the Hermitian part, that is linearised as

    ΔZ = μ Q⁻¹ - Z - herm(Z ΔQ Q⁻¹).

This is the direction of Helmberg, Rendl, Vanderbei and Wolkowicz, "An Interior-Point Method for
Semidefinite Programming" (1996). Slacks and duals are (draws, matrices, R²).
"""

from dataclasses import dataclass
from math import isqrt

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.cones import ConeProduct
from fairopt.numerics.linear_algebra import adjoint, inverse, square_root


def pack(hermitian: Array) -> Array:
    """Real coordinates, (..., R²), of Hermitian matrices, (..., R, R).

    The real part is symmetric and the imaginary part antisymmetric, so their sum holds both. The
    map keeps inner products: pack(A) · pack(B) = tr(A B).
    """
    packed: Array = (hermitian.real + hermitian.imag).reshape(*hermitian.shape[:-2], -1)
    return packed


def unpack(coordinates: Array) -> Array:
    """The inverse of `pack`."""
    side = isqrt(coordinates.shape[-1])
    square = coordinates.reshape(*coordinates.shape[:-1], side, side)
    hermitian: Array = (0.5 + 0.5j) * square + (0.5 - 0.5j) * square.mT
    return hermitian


def packed_operator(coefficients: Array) -> Array:
    """The real coefficients, in the coordinates of `pack`, of a map between Hermitian matrices.

    The map is Δ ↦ Σ_kl coefficients[..., k, l] Δ_kl, and the shape stays the same.
    """
    packed: Array = coefficients.real + coefficients.mT.imag
    return packed


def largest_eigenvalues(coordinates: Array) -> Array:
    """Of packed matrices, (..., R²). It is NaN for one that is not finite."""
    if coordinates.shape[-1] == 1:
        return coordinates[..., 0]
    is_finite = np.asarray(np.isfinite(coordinates).all(axis=-1))
    values = np.linalg.eigvalsh(unpack(np.where(is_finite[..., None], coordinates, 0)))
    return np.where(is_finite, values[..., -1], np.nan)


@dataclass
class SemidefiniteCones(ConeProduct):
    count: int
    side: int  # R

    @property
    def degree(self) -> int:
        return self.count * self.side

    def slacks(self, x: Array) -> Array:
        return x.reshape(len(x), self.count, -1)

    def changes(self, dx: Array) -> Array:
        return self.slacks(dx)

    def pulled_back(self, duals: Array) -> Array:
        return duals.reshape(len(duals), -1)

    def hessian(self, scaling: Array) -> Array:
        draws, count, size, _ = scaling.shape
        block_diagonal = np.zeros((draws, count, size, count, size))
        np.einsum("dkikj->dkij", block_diagonal)[:] = scaling
        return block_diagonal.reshape(draws, count * size, count * size)

    def inverse(self, s: Array) -> Array:
        return pack(inverse(unpack(s)))

    def scaling(self, s: Array, z: Array) -> Array:
        # Z Δ Q⁻¹ has the coefficients Z_ik (Q⁻¹)*_jl. Q⁻¹ Δ Z is its adjoint.
        left = unpack(z)[..., :, None, :, None]
        right = inverse(unpack(s)).conj()[..., None, :, None, :]
        product = left * right
        mirrored = product.conj().swapaxes(-1, -2).swapaxes(-3, -4)
        return packed_operator((product + mirrored) / 2).reshape(*s.shape, -1)

    def largest_loss(self, s: Array, change: Array) -> Array:
        """L L† + α Δ is positive definite as long as I + α L⁻¹ Δ L⁻† is."""
        whitener = inverse(square_root(unpack(s)))
        relative_change = whitener @ unpack(change) @ adjoint(whitener)
        return np.asarray(largest_eigenvalues(-pack(relative_change)).max(axis=1))
