"""The dual uplink for a conic solver, under some sets of users. Power is a share of the budget."""

from abc import abstractmethod

import cvxpy as cp
import numpy as np

from fairopt.arguments import Array
from fairopt.numerics import capacity, uplink
from fairopt.schemes.base import LN2
from fairopt.schemes.model import Model
from fairopt.schemes.solution import Point


class _UplinkModel(Model):
    """A Hermitian covariance for each user, which is a plain power for one antenna."""

    def __init__(self, blocks: Array, served: Array, units: Array, sets: Array) -> None:
        self.blocks, self.served, self.units, self.sets = blocks, served, units * LN2, sets
        self.users, self.rx, _ = blocks.shape
        self.sizes = np.ones(self.users)  # The unit of each user's covariance.
        if self.rx == 1:
            self.powers = cp.Variable(self.users, nonneg=True, name="uplink_powers")
        else:
            self.covariances = [cp.Variable((self.rx, self.rx), hermitian=True) for _ in blocks]

    @abstractmethod
    def capacities(self, scale: Array) -> cp.Expression:
        """Each set's capacity in nats, over its `scale`."""

    def build(self, data: cp.Parameter | None) -> tuple[cp.Expression, list[cp.Constraint]]:
        reach = cp.Variable(self.users, nonneg=True)
        scale = self.sets @ self.units
        constraints = [(self.sets * self.units / scale[:, None]) @ reach <= self.capacities(scale)]
        if self.rx == 1:
            return reach, [*constraints, self.sizes @ self.powers <= 1]
        traces = cp.hstack([cp.real(cp.trace(q)) for q in self.covariances])
        return reach, [*constraints, self.sizes @ traces <= 1, *(q >> 0 for q in self.covariances)]

    def read(self, rates: Array) -> Point:
        values = self.powers.value if self.rx == 1 else [q.value for q in self.covariances]
        covariances = np.reshape(values, (-1, self.rx, self.rx)) * self.sizes[:, None, None] + 0j
        nats, plan = capacity.fit(self.blocks, covariances, rates[self.served] * LN2, self.sets)
        delivered = np.zeros_like(rates)
        delivered[self.served] = nats / LN2
        return Point(delivered, plan)

    def learnt(self, point: Point) -> bool:
        return len(point.plan.sets) > len(self.sets)


class ExactUplink(_UplinkModel):
    """One log_det a set."""

    def capacities(self, scale: Array) -> cp.Expression:
        return cp.hstack([self.log_det(np.flatnonzero(members)) for members in self.sets]) / scale

    def log_det(self, members: Array) -> cp.Expression:
        """Restricted to its users' span, and whitened so that it is the identity at equal power.

        The plain form loses conic solvers their accuracy from about 40 dB.
        """
        rows = self.blocks[members].reshape(len(members) * self.rx, -1)
        left, values, _ = np.linalg.svd(rows if rows.imag.any() else rows.real, full_matrices=False)
        kept = values > 1e-14 * values[0]
        level = 1 + values[kept] ** 2 / (self.users * self.rx)
        whitened = left[:, kept] * values[kept] / np.sqrt(level)
        if self.rx == 1:
            signal = whitened.conj().T @ cp.diag(self.powers[members]) @ whitened
        else:
            own = zip(members, np.split(whitened, len(members)), strict=True)
            signal = sum(part.conj().T @ self.covariances[k] @ part for k, part in own)
        return np.log(level).sum() + cp.log_det(np.diag(1 / level) + signal)


class QuadraticUplink(_UplinkModel):
    """Each log_det's second-order expansion around some covariances."""

    def __init__(
        self, blocks: Array, served: Array, units: Array, sets: Array, around: Array
    ) -> None:
        super().__init__(blocks, served, units, sets)
        self.around = around
        everyone = uplink.Capacities(blocks, around, np.ones((1, self.users), dtype=bool))
        slope = everyone.gradients.reshape(self.users, -1).max(axis=1)
        spent = np.einsum("kii->k", around).real
        self.sizes = np.minimum(np.maximum(spent, np.minimum(self.units, 1) / slope), 1)

    def capacities(self, scale: Array) -> cp.Expression:
        if self.rx == 1:
            packed = self.powers
        else:
            packed = cp.hstack(
                [cp.vec(cp.real(q) + cp.imag(q), order="C") for q in self.covariances]
            )
        sizes = np.repeat(self.sizes, self.rx**2)
        step = packed - uplink.pack(self.around) / sizes
        local = uplink.Capacities(self.blocks, self.around, self.sets)
        bends = []
        for multipliers in np.diag(1 / (2 * scale)):
            values, vectors = np.linalg.eigh(local.curvature(multipliers) * np.outer(sizes, sizes))
            kept = values >= 1e-14 * values[-1]
            bends.append(cp.sum_squares((vectors[:, kept] * np.sqrt(values[kept])).T @ step))
        slopes = local.gradients * sizes / scale[:, None]
        return local.values / scale + slopes @ step - cp.hstack(bends)

    def build(self, data: cp.Parameter | None) -> tuple[cp.Expression, list[cp.Constraint]]:
        # The model is poor where signal plus noise falls below a quarter of what it was.
        noise = 1 / np.maximum(np.square(np.abs(self.blocks)).sum(axis=-1), 1)
        lowest = (self.around - 3 * noise[..., None] * np.eye(self.rx)) / 4
        lowest = lowest / np.maximum(self.sizes, noise.max(axis=1))[:, None, None]
        shrink = self.sizes / np.maximum(self.sizes, noise.max(axis=1))
        if self.rx == 1:
            trust = [cp.multiply(shrink, self.powers) >= lowest[:, 0, 0].real]
        else:
            trust = [
                s * q >> low for s, q, low in zip(shrink, self.covariances, lowest, strict=True)
            ]
        reach, constraints = super().build(data)
        return reach, constraints + trust
