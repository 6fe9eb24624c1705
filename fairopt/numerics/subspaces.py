"""What is left of each user's channel once other users' directions are projected out.

Blocks have shape (draws, K, R, N), and each user's has norm 1 or 0, so that one tolerance means
"zero, relative to this user's own channel".
"""

import numpy as np

from fairopt.arguments import Array


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def gram_factor(first: Array, second: Array) -> Array:
    """The triangular R with R†R = A†A + B†B, without the loss of digits in forming that sum."""
    return np.asarray(np.linalg.qr(np.concatenate([first, second], axis=-2), mode="r"))


def row_space(matrices: Array, tolerance: float) -> tuple[Array, Array]:
    """Singular values and right singular rows, both zeroed where the value is negligible."""
    if matrices.shape[-2] == 1:
        values = np.linalg.norm(matrices, axis=-1)
        rows = matrices / np.maximum(values, tolerance)[..., None]
    else:
        _, values, rows = np.linalg.svd(matrices, full_matrices=False)
    kept = values > tolerance
    return values * kept, rows * kept[..., None]


def project_out(blocks: Array, rows: Array) -> Array:
    """Remove the span of orthonormal `rows`, (draws, n, N). A second pass removes the rounding."""
    flat = blocks.reshape(len(blocks), -1, blocks.shape[-1])
    for _ in range(2):
        flat = flat - (flat @ adjoint(rows)) @ rows
    return flat.reshape(blocks.shape)


def successive(
    blocks: Array, tolerance: float, order: Array | None, strength: Array
) -> tuple[Array, Array]:
    """Each block outside the span of the earlier users, and the order, (draws, K).

    Without an `order`, the next user is the one with the most channel left, in true `strength`.
    """
    draws, users = np.arange(len(blocks)), blocks.shape[1]
    result = np.zeros_like(blocks)
    place = np.full((len(blocks), users), users)
    for step in range(users):
        left = np.linalg.norm(blocks, axis=(-2, -1))
        left *= (left > tolerance) & (place == users)
        if not left.any():
            break
        if order is None:
            user = np.where(place == users, left * strength, -1).argmax(axis=1)
        else:
            user = order[:, step]
        place[draws, user] = step
        result[draws, user] = blocks[draws, user]
        blocks = project_out(blocks, row_space(blocks[draws, user], tolerance)[1])
    return result, np.argsort(place, axis=1, kind="stable") if order is None else order


def successive_gains(blocks: Array, tolerance: float, order: Array) -> Array:
    """The squared singular values of `successive`, by one batched QR wherever that is sound."""
    draws, users, rx, antennas = blocks.shape
    values = np.zeros((draws, users, min(rx, antennas)))
    if rx == 1 and users <= antennas:
        rows, in_turn = blocks[:, :, 0], (np.arange(draws)[:, None], order)
        if (order != np.arange(users)).any():
            rows = rows[in_turn]
        factor, _ = np.linalg.qr(rows.swapaxes(1, 2), mode="raw")
        values[*in_turn, 0] = np.abs(np.diagonal(factor, axis1=1, axis2=2))
    # After a dependent row QR invents a direction, which would lower the later users' gains.
    redo = (values[..., 0] <= tolerance).any(axis=1)
    if redo.any():
        left, _ = successive(blocks[redo], tolerance, order[redo], np.ones(1))
        values[redo] = row_space(left, tolerance)[0]
    return values**2


def isolated(blocks: Array, tolerance: float) -> Array:
    """Each block outside the span of all other users, by projecting each half off the other."""
    half = blocks.shape[1] // 2
    if half == 0 or np.linalg.norm(blocks, axis=(-2, -1)).max() <= tolerance:
        return blocks

    def without(kept: Array, others: Array) -> Array:
        _, rows = row_space(others.reshape(len(others), -1, others.shape[-1]), tolerance)
        return isolated(project_out(kept, rows), tolerance)

    first, second = blocks[:, :half], blocks[:, half:]
    return np.concatenate([without(first, second), without(second, first)], axis=1)


def isolated_gains(blocks: Array, tolerance: float) -> Array:
    """The squared singular values of `isolated`, by one batched QR wherever that is sound."""
    draws, users, rx, antennas = blocks.shape
    values = np.zeros((draws, users, min(rx, antennas)))
    if rx == 1 and users <= antennas:
        factor = np.linalg.qr(blocks[:, :, 0].swapaxes(1, 2), mode="r")
        sound = np.abs(np.diagonal(factor, axis1=1, axis2=2)).min(axis=1) > 1e-5
        values[sound, :, 0] = 1 / np.linalg.norm(np.linalg.inv(factor[sound]), axis=2)
    if (redo := (values[..., 0] <= 1e-5).any(axis=1)).any():
        values[redo] = row_space(isolated(blocks[redo], tolerance), tolerance)[0]
    return values**2


def gains_by_subset(blocks: Array, tolerance: float) -> Array:
    """Each user's squared singular values, (draws, 2^K, K, R), after each set of earlier users.

    Bit k of the set's index says whether it holds user k.
    """
    draws, users = blocks.shape[:2]
    for user in range(users):
        _, rows = row_space(blocks[:, user], tolerance)
        blocks = np.concatenate([blocks, project_out(blocks, rows)])
    gains = row_space(blocks, tolerance)[0] ** 2
    return gains.reshape(2**users, draws, users, -1).swapaxes(0, 1)
