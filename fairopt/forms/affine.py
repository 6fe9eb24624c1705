"""Affine functions of some features, for a whole stack. Entries are counted in C order."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.batch import dot, join

_MAX_TERMS = 2**22


class UnreadableError(Exception):
    """The expression is not of the form that was asked for. The conic route still takes it."""


@dataclass(frozen=True)
class Affine:
    """Entry i is offset[:, i] + Σ_j weights[:, i, j] · feature[columns[i, j]].

    The first axis of `weights` and `offset` runs over draws, or has length 1. Only the terms that
    the formula has are stored, so a sum over 20,000 users costs no square matrix.
    """

    columns: Array
    weights: Array
    offset: Array

    @classmethod
    def constant(cls, values: Array) -> "Affine":
        offset = np.asarray(values, dtype=float).reshape(len(values), -1)
        return cls(np.zeros((offset.shape[1], 0), int), np.zeros((1, offset.shape[1], 0)), offset)

    @classmethod
    def features(cls, start: int, size: int) -> "Affine":
        return cls(start + np.arange(size)[:, None], np.ones((1, size, 1)), np.zeros((1, size)))

    @classmethod
    def stacked(cls, parts: list["Affine"]) -> "Affine":
        """One after another. Shorter sums repeat a column, with no weight."""
        if len(parts) == 1:
            return parts[0]
        terms = max(part.terms for part in parts)
        pads = [[(0, 0), (0, 0), (0, terms - part.terms)] for part in parts]
        both = list(zip(parts, pads, strict=True))
        return cls(
            np.vstack(
                [np.pad(p.columns, d[1:], "edge" if p.terms else "constant") for p, d in both]
            ),
            join([np.pad(part.weights, pad) for part, pad in both]),
            join([part.offset for part in parts]),
        )

    @classmethod
    def added(cls, parts: list["Affine"]) -> "Affine":
        """Parts of one entry are repeated to the others' size."""
        size = max(map(len, parts))
        parts = [part if len(part) == size else part[np.zeros(size, int)] for part in parts]
        columns = np.hstack([part.columns for part in parts])
        offset = reduce(
            np.add, [part.offset for part in parts if part.offset.any()] or [parts[0].offset]
        )
        return cls(columns, join([part.weights for part in parts], axis=2), offset)

    @property
    def terms(self) -> int:
        return int(self.columns.shape[1])

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, entries: Array | slice) -> "Affine":
        if not isinstance(entries, slice) and len(entries) * self.terms > _MAX_TERMS:
            raise UnreadableError
        return Affine(self.columns[entries], self.weights[:, entries], self.offset[:, entries])

    def __add__(self, other: "Affine") -> "Affine":
        return Affine.added([self, other])

    def __sub__(self, other: "Affine") -> "Affine":
        return self + other * -1

    def __mul__(self, factors: Array | float) -> "Affine":
        """By a number, or by an array (draws, entries)."""
        factors = np.atleast_2d(factors)
        offset = self.offset * factors if self.offset.any() else self.offset
        return Affine(self.columns, self.weights * factors[..., None], offset)

    def summed(self, size: int = 1) -> "Affine":
        """The sums of `size` equal runs of entries."""
        columns = self.columns.reshape(size, self.columns.size // size)
        weights = self.weights.reshape(len(self.weights), *columns.shape)
        offset = self.offset.reshape(len(self.offset), size, -1)
        total = Affine(columns, weights, dot(offset, np.ones(offset.shape[2])))
        if total.terms <= 2 * (width := columns.max(initial=0) + 1):
            return total
        return Affine(np.tile(np.arange(width), (size, 1)), total.matrix(width), total.offset)

    def matrix(self, width: int) -> Array:
        """The weights of all the features, (draws, entries, width)."""
        places = (np.arange(len(self))[:, None] * width + self.columns).ravel()
        weights = self.weights.reshape(len(self.weights), -1)
        matrix = np.zeros((len(weights), len(self) * width))
        if np.bincount(places).max(initial=0) <= 1:
            matrix[:, places] = weights
        else:
            np.add.at(matrix.T, places, weights.T)
        return matrix.reshape(len(weights), len(self), width)

    def single(self) -> tuple[Array, Array, Array]:
        """Which entries have one feature at most; that feature; and its weight."""
        if self.terms == 1:
            return np.ones(len(self), dtype=bool), self.columns[:, 0], self.weights[..., 0]
        used = self.weights.any(axis=0)
        column = np.where(used, self.columns, 0).max(axis=1, initial=0)
        alone = (~used | (self.columns == column[:, None])).all(axis=1)
        return alone, column, self.weights.sum(axis=2)
