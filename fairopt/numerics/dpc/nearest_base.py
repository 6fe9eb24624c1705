"""The point of a face that is nearest to a target, by Wolfe's minimum-norm-point method.

    minimise Σ_k (r_k - target_k)² / scale_k  over the bases r of the face.

polymatroid.py has the terms. There are up to K! corners, but a linear function is least at the one
that takes the users by rising coefficient, and that is all that the method needs. It keeps a few
corners, the *corral*. A major cycle adds the corner that is best for the gradient. Minor cycles
then move to the nearest point of the corral's affine hull, and drop the corners whose shares reach
zero on the way. See Wolfe, "Finding the Nearest Point in a Polytope" (1976).

The draws of a stack take their cycles together, and leave as they finish.
"""

from dataclasses import dataclass, replace

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics import trace
from fairopt.numerics.batch import Batch, dot
from fairopt.numerics.dpc.polymatroid import Face, corners
from fairopt.numerics.linear_algebra import diagonal, solve

_MAX_CYCLES_PER_USER = 100
_NEGLIGIBLE = 1e-13  # A relative descent or distance that rounding can explain.
_RIDGE = 1e-15  # Of an edge's length, in case rounding has made the edges dependent.


@dataclass
class CornerMix(Batch):
    """Bases, each as time shared between at most K corners. Those with a share come first."""

    orders: Array  # (draws, corners, K).
    corners: Array  # (draws, corners, K): the rates under each order.
    shares: Array  # (draws, corners), with a sum of 1.

    @property
    def point(self) -> Array:
        return np.asarray(np.einsum("dc,dck->dk", self.shares, self.corners))


@dataclass
class _Search(Batch):
    """The draws that have not finished."""

    draws: Array
    face: Face
    most_corners: Array  # One more than the face has dimensions.
    target: Array
    root_scale: Array
    resolution: Array  # The residual of an error as large as the scale.
    residual: Array  # (the corral's point - target) / √scale, whose norm is minimised.


def nearest_base(face: Face, target: Array, scale: Array, accuracy: float = 0) -> CornerMix:
    """The solution for a positive `scale`. It is at least `target` if any base of the face is.

    Where the target is not in the face, the least distance may be less than the answer's by the
    share `accuracy`. Below 1, the answer still shows sets that the target violates.
    """
    draws, users = target.shape
    corral = CornerMix(
        orders=np.zeros((draws, users, users), dtype=int),
        corners=np.zeros((draws, users, users)),
        shares=np.zeros((draws, users)),
    )
    corral.orders[:, 0] = face.order_by(-target / scale)
    corral.corners[:, 0] = corners(face.signals, corral.orders[:, 0])
    corral.shares[:, 0] = 1

    search = _start(face, target, scale, corral.corners[:, 0])
    cycles = 0
    while len(search.draws) and cycles < _MAX_CYCLES_PER_USER * users:
        search = _major_cycle(corral, search, accuracy)
        cycles += 1
    trace.count("Wolfe major cycles", cycles)
    corral.shares /= corral.shares.sum(axis=1, keepdims=True)
    return corral


def _start(face: Face, target: Array, scale: Array, corner: Array) -> _Search:
    """Two changes to the problem keep its solution, and save its digits.

    The target is moved into the face's affine hull. And the layers, which are independent, are
    scaled so that each one's error counts relative to its own size.
    """
    layer_scale = face.totals(scale)
    target = target + scale * face.totals(corner - target) / layer_scale
    root_scale = np.sqrt(scale) * np.sqrt(layer_scale)
    most_corners = target.shape[1] - face.layers.max(axis=1)
    residual = (corner - target) / root_scale
    draws = np.arange(len(target))
    search = _Search(draws, face, most_corners, target, root_scale, scale / root_scale, residual)
    return _only(search, most_corners > 1)


def _only(search: _Search, is_kept: Array) -> _Search:
    """Indexing would take a lone draw's arrays as shared, and keep them."""
    if not is_kept.any():
        return replace(search, draws=search.draws[:0])
    return search if is_kept.all() else search[is_kept]


def _major_cycle(corral: CornerMix, search: _Search, accuracy: float) -> _Search:
    """Add a corner, and reach the nearest point of the affine hull. Return the draws that go on."""
    orders = search.face.order_by(search.residual / search.root_scale)
    candidates = corners(search.face.signals, orders)
    can_improve = _can_improve(search, candidates, accuracy)
    search = _only(search, can_improve)
    draws = search.draws
    if not len(draws):
        return search

    counts = np.count_nonzero(corral.shares[draws], axis=1)
    corral.orders[draws, counts] = orders[can_improve]
    corral.corners[draws, counts] = candidates[can_improve]
    counts += 1
    squared_distance = dot(search.residual, search.residual)
    moving = np.arange(len(draws))
    while len(moving):
        change, counts[moving], has_arrived = _minor_cycle(
            corral,
            draws[moving],
            counts[moving],
            search.residual[moving],
            search.root_scale[moving],
        )
        search.residual[moving] += change
        moving = moving[~has_arrived]

    is_nearer = dot(search.residual, search.residual) < squared_distance  # But for rounding.
    return _only(search, is_nearer & (counts < search.most_corners))


def _can_improve(search: _Search, candidates: Array, accuracy: float) -> Array:
    """Whether the corner that is best for the gradient would bring the corral's point nearer."""
    residual = search.residual
    towards_candidate = (candidates - search.target) / search.root_scale - residual
    descent = -dot(residual, towards_candidate)
    size = np.linalg.norm(candidates / search.root_scale, axis=1)
    distance = np.sqrt(dot(residual, residual))
    descends = descent > distance * np.maximum(_NEGLIGIBLE * size, accuracy * distance)
    is_at_target = (np.abs(residual) < _NEGLIGIBLE * search.resolution).all(axis=1)
    return np.asarray(descends & ~is_at_target)


def _minor_cycle(
    corral: CornerMix, draws: Array, counts: Array, residual: Array, root_scale: Array
) -> tuple[Array, Array, Array]:
    """Move toward the affine hull's nearest point, until a share is zero.

    Returns the change in the residual, the number of corners left, and whether it got there.
    """
    width = counts.max()
    is_used = np.arange(width) < counts[:, None]
    points = corral.corners[draws, :width]
    shares = corral.shares[draws, :width]
    edges = (points[:, 1:] - points[:, :1]) / root_scale[:, None] * is_used[:, 1:, None]
    along_edges = _least_squares(edges, -residual)
    share_change = np.column_stack([-along_edges.sum(axis=1), along_edges])

    length_to_zero = np.full_like(shares, np.inf)
    np.divide(shares, -share_change, out=length_to_zero, where=share_change < 0)
    length = np.minimum(length_to_zero.min(axis=1, keepdims=True), 1)
    shares += length * share_change
    is_kept = (length_to_zero > length) & (shares > 0)
    corral.shares[draws, :width] = shares * is_kept
    _close_up(corral, draws[(is_kept != is_used).any(axis=1)])

    counts = is_kept.sum(axis=1)
    has_arrived = ~(length[:, 0] < 1) | (counts == 1)
    return length * dot(edges.mT, along_edges[:, None]), counts, has_arrived


def _close_up(corral: CornerMix, draws: Array) -> None:
    """Move the corners that have a share to the front."""
    if len(draws):
        kept_first = draws[:, None], np.argsort(corral.shares[draws] == 0, axis=1, kind="stable")
        for array in (corral.orders, corral.corners, corral.shares):
            array[draws] = array[kept_first]


def _least_squares(edges: Array, wanted: Array) -> Array:
    """The x that brings x @ edges, (draws, m, K), nearest to `wanted`. An edge of zeros gets 0."""
    draws, count, users = edges.shape
    lengths = np.sqrt(dot(edges, edges))
    transposed = np.zeros((draws, count + 1, users + count))
    transposed[:, :count, :users] = edges
    transposed[:, count, :users] = wanted
    diagonal(transposed[:, :count, users:])[:] = np.where(lengths > 0, _RIDGE * lengths, 1)
    triangle = np.asarray(np.linalg.qr(transposed.mT, mode="r"))[:, :count]
    return solve(triangle[..., :count], triangle[..., count:])[..., 0]
