"""Upper concave hulls of a stack of curves."""

from dataclasses import dataclass

import numpy as np

from fairopt.arguments import Array


@dataclass(frozen=True)
class Hull:
    """Vertices from left to right, (draws, V). A shorter hull repeats its first vertex."""

    x: Array
    y: Array

    def nearest(self, x: Array, y: Array) -> Array:
        """The abscissa of the hull's closest point to (x, y)."""
        dx, dy = np.diff(self.x), np.diff(self.y)
        px, py = x[:, None] - self.x[:, :-1], y[:, None] - self.y[:, :-1]
        along = np.clip((px * dx + py * dy) / (dx**2 + dy**2 + 1e-300), 0, 1)
        distance = (px - along * dx) ** 2 + (py - along * dy) ** 2
        best = np.arange(len(x)), distance.argmin(axis=1)
        nearest: Array = self.x[best] + along[best] * dx[best]
        return nearest

    def pooled(self) -> tuple[Array, Array]:
        """The vertices of the best mean y for each mean x: all segments, in order of slope."""
        dx, dy = np.diff(self.x).ravel(), np.diff(self.y).ravel()
        order = np.argsort(-np.arctan2(dy, dx), kind="stable")
        x = np.cumsum(np.append(self.x[:, 0].sum(), dx[order]))
        y = np.cumsum(np.append(self.y[:, 0].sum(), dy[order]))
        return x / len(self.x), y / len(self.x)


def upper_hull(x: Array, y: Array) -> Hull:
    """Andrew's monotone chain, on all draws at once. Rows of `x`, (draws, G), must not fall.

    Each point records its predecessor on the hull so far, so those links are the chain's stack.
    In one pass every draw either pops or pushes, so there are fewer than 2G passes.
    """
    points = np.empty(x.size, dtype=complex)  # One gather fetches both coordinates.
    points.real, points.imag = x.ravel(), y.ravel()
    first = np.arange(0, x.size, x.shape[1])
    links = np.empty(x.size, dtype=int)
    links[first] = first
    top, new, end = first, first + 1, first + x.shape[1]
    while len(new):
        below = links.take(top)
        origin = points.take(below)
        edge, reach = points.take(top) - origin, points.take(new) - origin
        dented = (edge.real * reach.imag >= edge.imag * reach.real) & (top != below)
        dented &= (reach.real > 0) | (reach.imag >= edge.imag)
        links[new] = top
        top, new = np.where(dented, below, new), new + ~dented
        if not (going := new < end).all():
            top, new, end = top[going], new[going], end[going]

    chain = [first + x.shape[1] - 1]
    while (chain[-1] > first).any():
        chain.append(links.take(chain[-1]))
    vertices = np.stack(chain[::-1], axis=1)
    return Hull(points.real[vertices], points.imag[vertices])


def hull_edge(x: Array, y: Array, at: Array) -> tuple[Array, Array]:
    """The two points, (draws, 2), whose edge of the hull lies over `at`, and their shares there.

    From the chord between the ends, the point highest above the chord replaces the end on its own
    side. That takes a few passes, where the whole hull takes hundreds.
    """
    x = x - np.clip(at, x[:, 0], x[:, -1])[:, None]
    pair = np.tile([0, x.shape[1] - 1], (len(x), 1))
    draws, xs, ys = np.arange(len(x)), x, y
    for _ in range(2 * x.shape[1]):
        rows = np.arange(len(draws))
        (x0, x1), (y0, y1) = xs[rows, pair[draws].T], ys[rows, pair[draws].T]
        slope = np.divide(y1 - y0, x1 - x0, out=np.zeros(len(rows)), where=x1 > x0)
        heights = xs * -slope[:, None]
        heights += ys
        top = heights.argmax(axis=1)
        above = heights[rows, top] > np.minimum(y0 - slope * x0, y1 - slope * x1) + 1e-14
        # A point at `at` itself counts as left, unless nothing lies to its right.
        right = (xs[rows, top] > 0) | ((xs[rows, top] == 0) & (xs[:, -1] == 0) & (x0 < 0))
        right |= (x1 == x0) & (y1 < y0)
        pair[draws[above], right[above].astype(int)] = top[above]
        if not above.any():
            break
        if above.mean() < 0.7:
            draws, xs, ys = draws[above], xs[above], ys[above]
    x0, x1 = np.take_along_axis(x, pair, axis=1).T
    share = np.divide(-x0, x1 - x0, out=np.zeros(len(x)), where=x1 > x0)
    return pair, np.stack([1 - share, share], axis=1)
