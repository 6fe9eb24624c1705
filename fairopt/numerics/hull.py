"""Upper concave hulls of a stack of curves."""

from dataclasses import dataclass

import numpy as np

from fairopt.arguments import Array


@dataclass(frozen=True)
class Hull:
    """Vertices from left to right, (draws, V). A shorter hull repeats its last vertex."""

    x: Array
    y: Array
    source: Array  # Each vertex's index in the curve.

    def __getitem__(self, draws: Array) -> "Hull":
        return Hull(self.x[draws], self.y[draws], self.source[draws])

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The two curve points, (draws, 2), and their shares, that mix to the top at `x`."""
        x = np.clip(x, self.x[:, 0], self.x[:, -1])
        right = np.maximum((self.x < x[:, None]).sum(axis=1), 1)
        ends = np.arange(len(x))[:, None], np.stack([right - 1, right], axis=1)
        (x0, x1), (y0, y1) = self.x[ends].T, self.y[ends].T
        share = np.divide(x - x0, x1 - x0, out=(y1 > y0).astype(float), where=x1 > x0)
        return self.source[ends], np.stack([1 - share, share], axis=1)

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
    """
    draws, size = x.shape
    xs, ys = np.ascontiguousarray(x.T).ravel(), np.ascontiguousarray(y.T).ravel()
    links = np.maximum(np.arange(-draws, draws * (size - 1)), 0)
    links[:draws] = np.arange(draws)
    for new in np.arange(2 * draws, size * draws).reshape(-1, draws):
        while len(new):
            top = links[new]
            below = links[top]
            x0, y0 = xs[below], ys[below]
            dented = (xs[top] - x0) * (ys[new] - y0) >= (ys[top] - y0) * (xs[new] - x0)
            dented &= (top != below) & ((xs[new] > x0) | (ys[new] >= ys[top]))
            new = new[dented]
            links[new] = below[dented]

    chain = [np.arange((size - 1) * draws, size * draws)]
    while (chain[-1] >= draws).any():
        chain.append(links[chain[-1]])
    backward = np.stack(chain, axis=1)
    length = (backward >= draws).sum(axis=1, keepdims=True)
    vertices = np.take_along_axis(backward, np.maximum(length - np.arange(len(chain)), 0), axis=1)
    return Hull(xs[vertices], ys[vertices], vertices // draws)
