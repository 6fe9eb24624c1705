"""Small operations on stacks of matrices, whose last two axes are each matrix's own."""

import numpy as np

from fairopt.arguments import Array


def adjoint(matrices: Array) -> Array:
    """The conjugate transpose."""
    return matrices.conj().swapaxes(-1, -2)


def diagonal(matrices: Array) -> Array:
    """The diagonals, as a view that can be written to."""
    view: Array = np.einsum("...kk->...k", matrices)
    return view


def squared(values: Array) -> Array:
    """|x|², without the square root that `np.abs` would take."""
    squares: Array = np.square(values.real) + np.square(values.imag)
    return squares


def gram_factor(first: Array, second: Array) -> Array:
    """The triangular R with R†R = A†A + B†B, without the loss of digits in forming that sum."""
    return np.asarray(np.linalg.qr(np.concatenate([first, second], axis=-2), mode="r"))


def solve(matrices: Array, right: Array) -> Array:
    """As NumPy's, but a singular matrix gives NaN and does not stop the other draws."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(matrices).sign == 0)[..., None, None]
        regular = np.where(singular, np.eye(matrices.shape[-1]), matrices)
        return np.where(singular, np.nan, np.linalg.solve(regular, right))


def inverse(matrices: Array) -> Array:
    """It is NaN for a singular matrix."""
    return solve(matrices, np.eye(matrices.shape[-1]))


def square_root(hermitian: Array) -> Array:
    """An L with L L† equal to each matrix. Negative eigenvalues count as zero, and so does NaN."""
    if hermitian.shape[-1] == 1:
        return np.asarray(np.sqrt(np.fmax(hermitian.real, 0)))
    finite = np.where(np.isfinite(hermitian), hermitian, 0)
    try:
        return np.linalg.cholesky(finite)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(finite)
        return np.asarray(vectors * np.sqrt(np.maximum(values, 0))[..., None, :])


def small_times(small: Array, other: Array) -> Array:
    """A product with (R, R) matrices. For R = 1, NumPy's own would be many times slower."""
    return np.asarray(small * other if small.shape[-1] == 1 else small @ other)
