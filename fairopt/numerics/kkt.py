"""The linear system of an interior-point step, for a stack of draws.

    [ H + diag(Σ)   -Jᵀ      ] [Δx]   [ right_x ]
    [ -J            -diag(D) ] [Δy] = [ right_y ]

There are n variables and m rows. H ⪰ 0 is minus the Hessian of the Lagrangian, and J is the rows'
Jacobian. Σ ≥ 0 is dual over slack for the variables' bounds, and D ≥ 0 is slack over dual for the
rows. A variable that is not free has Δx = 0.

This is the augmented form of the primal-dual system (Nocedal and Wright, "Numerical Optimization",
chapter 19). A smaller system follows by block elimination, which divides by D or by Σ. But near
the optimum D → 0 for a row that binds, and Σ → 0 for a variable that is far from its bounds, and
the huge quotients would swamp the directions of little curvature in rounding. So only the other
rows or variables are eliminated, and only where they are many.
"""

from typing import NamedTuple

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.batch import dot, times
from fairopt.numerics.constants import TINY
from fairopt.numerics.linear_algebra import diagonal, solve

# Elimination is worth its cost only if it removes more than this many.
_FEW_VARIABLES = 32
_FEW_ROWS = 2

_REGULARISATION = 1e-15  # Of the scaled diagonal, because the rows that bind may be dependent.


class KKTSystem(NamedTuple):
    """All of the system but its upper left block."""

    jacobian: Array  # J, (draws, m, n).
    slack_over_dual: Array  # D, (draws, m).
    right_x: Array  # (draws, n).
    right_y: Array  # (draws, m).
    is_free: Array  # 1 or 0, (draws, n).
    coupling: Array | None = None  # (draws, m, m), semidefinite. It is added to diag(D).


def solve_kkt(
    negative_hessian: Array, barrier_diagonal: Array, system: KKTSystem
) -> tuple[Array, Array]:
    """Δx, (draws, n), and Δy, (draws, m). Both are NaN for a draw whose system is singular.

    `negative_hessian`, (draws, c, c), is the leading block of H, whose other entries are zero.
    `barrier_diagonal`, (draws, n), is Σ.
    """
    _, m, n = system.jacobian.shape
    curved = negative_hessian.shape[1]
    if n > curved + m + _FEW_VARIABLES:
        return _solve_with_fewer_variables(negative_hessian, barrier_diagonal, system)
    upper_left = _upper_left_block(negative_hessian, barrier_diagonal)
    if m > n + _FEW_ROWS and system.coupling is None:
        return _solve_with_fewer_rows(upper_left, system)
    return _solve_dense(upper_left, system)


def _upper_left_block(negative_hessian: Array, barrier_diagonal: Array) -> Array:
    """H + diag(Σ)."""
    draws, n = barrier_diagonal.shape
    curved = negative_hessian.shape[1]
    block = np.zeros((draws, n, n))
    block[:, :curved, :curved] = negative_hessian
    diagonal(block)[:] += barrier_diagonal
    return block


def _solve_with_fewer_variables(
    negative_hessian: Array, barrier_diagonal: Array, system: KKTSystem
) -> tuple[Array, Array]:
    """Eliminate variables that H does not involve, by Δx = (right_x + JᵀΔy) / Σ."""
    jacobian = system.jacobian
    kept = _kept_variables(barrier_diagonal, curved=negative_hessian.shape[1], m=jacobian.shape[1])
    inverse_diagonal = system.is_free / (barrier_diagonal + TINY)
    inverse_diagonal[kept] = 0
    weighted_jacobian = jacobian * inverse_diagonal[:, None]
    coupling = weighted_jacobian @ jacobian.mT
    if system.coupling is not None:
        coupling += system.coupling
    reduced = KKTSystem(
        jacobian.mT[kept].mT,
        system.slack_over_dual,
        system.right_x[kept],
        system.right_y + times(weighted_jacobian, system.right_x),
        system.is_free[kept],
        coupling,
    )
    kept_dx, dy = _solve_dense(_upper_left_block(negative_hessian, barrier_diagonal[kept]), reduced)

    dx = inverse_diagonal * (system.right_x + times(jacobian.mT, dy))
    dx[kept] = kept_dx
    return dx, dy


def _kept_variables(barrier_diagonal: Array, curved: int, m: int) -> tuple[Array, Array]:
    """An index of each draw's first `curved` variables, and of the m others of least Σ.

    The problem is linear in the others, so at a vertex at most m of them are off their bounds.
    """
    priority = barrier_diagonal.copy()
    priority[:, :curved] = -1
    columns = np.argpartition(priority, curved + m, axis=1)[:, : curved + m]
    # Sorted, so that the variables of H stay in front.
    return np.arange(len(columns))[:, None], np.sort(columns)


def _solve_with_fewer_rows(upper_left: Array, system: KKTSystem) -> tuple[Array, Array]:
    """Eliminate rows by Δy = -(right_y + J Δx) / D.

    At most n independent rows can bind, so the n that are nearest to binding are kept. Those have
    the least D, relative to the squared length of the row in the scaled variables.
    """
    jacobian = system.jacobian
    draws, _, n = jacobian.shape
    scaled = jacobian / np.sqrt(diagonal(upper_left) + TINY)[:, None]
    scaled *= system.is_free[:, None]
    priority = system.slack_over_dual / (dot(scaled, scaled) + TINY)
    kept = np.arange(draws)[:, None], np.argpartition(priority, n, axis=1)[:, :n]

    dual_over_slack = 1 / system.slack_over_dual
    dual_over_slack[kept] = 0
    weighted_transpose = jacobian.mT * dual_over_slack[:, None]
    reduced = KKTSystem(
        jacobian[kept],
        system.slack_over_dual[kept],
        system.right_x - times(weighted_transpose, system.right_y),
        system.right_y[kept],
        system.is_free,
    )
    dx, kept_dy = _solve_dense(upper_left + weighted_transpose @ jacobian, reduced)

    dy = -dual_over_slack * (system.right_y + times(jacobian, dx))
    dy[kept] = kept_dy
    return dx, dy


def _solve_dense(upper_left: Array, system: KKTSystem) -> tuple[Array, Array]:
    """Solve by LU.

    Σ and D span many orders of magnitude, so the matrix is first equilibrated: each variable is
    scaled to a diagonal entry of 1, and then each row to a size of 1. A variable that is not free
    has a scale of 0, which leaves it the equation Δx = 0.
    """
    draws, m, n = system.jacobian.shape
    row_diagonal = system.slack_over_dual
    if system.coupling is not None:
        row_diagonal = row_diagonal + diagonal(system.coupling)
    x_scale = system.is_free / np.sqrt(np.abs(diagonal(upper_left)) + TINY)
    lower_left = system.jacobian * x_scale[:, None]
    y_scale = 1 / np.sqrt(dot(lower_left, lower_left) + row_diagonal + TINY)
    lower_left *= -y_scale[..., None]

    matrix = np.zeros((draws, n + m, n + m))
    matrix[:, :n, :n] = upper_left * x_scale[:, None] * x_scale[..., None]
    matrix[:, n:, :n] = lower_left
    matrix[:, :n, n:] = lower_left.mT
    if system.coupling is not None:
        matrix[:, n:, n:] = -system.coupling * y_scale[:, None] * y_scale[..., None]
    main_diagonal = diagonal(matrix)
    main_diagonal[:, :n] = 1 + _REGULARISATION
    main_diagonal[:, n:] = -row_diagonal * y_scale**2 - _REGULARISATION

    right = np.concatenate([system.right_x * x_scale, system.right_y * y_scale], axis=1)
    solution = solve(matrix, right[..., None])[..., 0]
    return solution[:, :n] * x_scale, solution[:, n:] * y_scale
