"""The channels and the covariances of the dual uplink. Rates are in nats.

    capacity_S(Q) = log det(I + Σ_{k in S} H_k† Q_k H_k)

These names mean the same in every module of this folder. A stack has an axis of draws before them.

    blocks       (K, R, D)  H: the channels, scaled so that the budget and the noise are 1.
    covariances  (K, R, R)  Q: Hermitian, with traces that sum to at most 1.
    sets         (S, K)     A boolean row for each set of users.

Derivatives in Q are in the K·R² real coordinates of `semidefinite.pack`. Each determinant is that
of some I + B†B, and comes from a QR factorisation of [B; I]. B†B would lose digits at high SNR.
"""

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.dpc.polymatroid import log_pivots
from fairopt.numerics.linear_algebra import adjoint, gram_factor, inverse, square_root, squared
from fairopt.numerics.semidefinite import pack, packed_operator


def signals_of(blocks: Array, covariances: Array) -> Array:
    """L_k† H_k, where Q_k = L_k L_k†."""
    factors = square_root(covariances)
    return np.asarray(factors * blocks if blocks.shape[-2] == 1 else adjoint(factors) @ blocks)


def equal_power(blocks: Array) -> Array:
    """The covariances that spread the budget evenly over all the users' antennas."""
    *stack, users, rx, _ = blocks.shape
    return np.tile(np.eye(rx, dtype=complex) / (users * rx), (*stack, users, 1, 1))


def feasible_covariances(covariances: Array) -> Array:
    """Semidefinite and within the budget, which a solver's are only in the limit."""
    factors = square_root(covariances)
    power = squared(factors).sum(axis=(-3, -2, -1), keepdims=True)
    return np.asarray(factors @ adjoint(factors) / np.maximum(power, 1), dtype=complex)


class Capacities:
    """The capacities of any sets at some covariances, to second order in Q.

    With M = I + Σ_{k in S} H_k† Q_k H_k, the derivatives are made of G_jk = H_j M⁻¹ H_k† for j and
    k in S. The gradient in Q_k is G_kk, and the second derivative along Δ is
    -Σ_jk tr(Δ_j G_jk Δ_k G_kj). The module's docstring has the arguments' shapes.

    Attributes
    ----------
    values : (S,)
        In nats.
    gradients : (S, K·R²)
        In packed coordinates.
    """

    def __init__(self, blocks: Array, covariances: Array, sets: Array) -> None:
        *stack, users, rx, dimensions = blocks.shape
        in_set = np.repeat(sets, rx, axis=1)[..., None]
        rows = (*stack, 1, users * rx, dimensions)
        signals = in_set * signals_of(blocks, covariances).reshape(rows)
        identity = np.broadcast_to(
            np.eye(dimensions), (*signals.shape[:-2], dimensions, dimensions)
        )
        triangle = gram_factor(signals, identity)
        column_power = np.vecdot(signals.mT, signals.mT).real
        self.values: Array = log_pivots(triangle, column_power).sum(axis=-1)

        whitened = in_set * (blocks.reshape(rows) @ inverse(triangle))
        gram = whitened @ adjoint(whitened)  # G
        self._gram = gram.reshape(*gram.shape[:-2], users, rx, users, rx)
        own_blocks = np.einsum("...kikj->...kij", self._gram)
        self.gradients: Array = pack(own_blocks).reshape(*self.values.shape, -1)

    def curvature(self, multipliers: Array) -> Array:
        """Minus the Hessian, (K·R², K·R²), of the capacities weighted by `multipliers`, (S,)."""
        weighted = multipliers[..., None, None, None, None] * self._gram
        products = np.einsum("...saibk,...sajbl->...aijbkl", weighted, self._gram.conj())
        size = self.gradients.shape[-1]
        return packed_operator(products).reshape(*multipliers.shape[:-1], size, size)
