"""Where a local ascent begins. Local maxima differ mostly in which users are loud."""

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.landscape import Landscape, Point

MOST_USERS = 16  # That get starts of their own.


def lift(landscape: Landscape, shares: Array, near: Point) -> Array:
    """Powers, (draws, starts, K), that meet the floors and split the rest in these shares."""
    shares = shares * landscape.free[:, None]
    if not landscape.sinr.any():
        powers: Array = shares / shares.sum(axis=-1, keepdims=True)
        return powers
    owners = np.repeat(np.arange(len(shares)), shares.shape[1])
    point = landscape[owners].toward(shares.reshape(len(owners), -1), near[owners])
    return point.powers.reshape(shares.shape)


def singled_out(near: Point) -> Array:
    """Shares in which one user is loud, and shares in which one is quiet."""
    merit = near.slopes * (1 + near.powers / near.levels) * np.log1p(1 / near.coupling.noise)
    one = np.eye(merit.shape[-1])[np.argsort(-merit, axis=-1, kind="stable")]
    return np.concatenate([one[:, :MOST_USERS] + 1e-2, 1 - 0.999 * one[:, -MOST_USERS:]], axis=1)


def selected(landscape: Landscape, near: Point, adding: bool) -> Array:
    """Equal shares for a group that grows from nobody, or shrinks from all, while that pays."""
    loud = landscape.free & (not adding)
    draws, users = loud.shape
    best, live = np.full(draws, -np.inf), np.arange(draws)
    while live.size:
        rows, changed = np.nonzero(landscape.free[live] & (loud[live] != adding))
        owners, values = live[rows], np.full((len(live), users), -np.inf)
        groups = loud[owners] ^ np.eye(users, dtype=bool)[changed]
        field = landscape[owners]
        values[rows, changed] = field.toward((groups + 1e-6) * field.free, near[owners]).value
        pays = values.max(axis=-1) > best[live]
        live, values = live[pays], values[pays]
        best[live], loud[live, values.argmax(axis=-1)] = values.max(axis=-1), adding
    shares: Array = loud[:, None] + 1e-6
    return shares
