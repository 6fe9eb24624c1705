"""Tri-stage on a stack, against a compiled-once cvxpy loop over the cuts, and against QR alone."""

from common import race, target  # isort: skip

import cvxpy as cp
import numpy as np

import fairopt as fo

USERS, DRAWS, LOOPED = 8, 10_000, 3
channel = fo.Rayleigh(USERS, USERS).sample(DRAWS, seed=0)
matrices = np.ascontiguousarray(channel.array.conj().swapaxes(1, 2))

gains, floors = cp.Parameter(USERS, nonneg=True), cp.Parameter(USERS, nonneg=True)
powers = cp.Variable(USERS)
cut = cp.Problem(
    cp.Maximize(cp.sum(cp.log1p(cp.multiply(gains, powers)))),
    [powers >= floors, cp.sum(powers) <= 1],
)


def cvxpy_loop():
    for draw in fo.ZFDPC(channel[:LOOPED], 1).gains:
        gains.value = draw
        for c in np.linspace(0, 1, 101):
            floors.value = c / draw / (1 / draw).sum()
            cut.solve(solver="CLARABEL")


ours, loop, qr, r_only = race(
    lambda: fo.TriStage().solve(fo.ZFDPC(channel, 1)),
    cvxpy_loop,
    lambda: np.linalg.qr(matrices),
    lambda: np.linalg.qr(matrices, mode="r"),
)
print(f"Tri-stage from the channel matrices, at 0 dB: {1e6 * ours / DRAWS:.1f} µs a draw")
target("Speed over the cvxpy loop", (loop / LOOPED) / (ours / DRAWS), at_least=2000)
target("Cost over the batched QR", ours / qr, at_most=8)
target("Cost over the batched QR that leaves out Q", ours / r_only, at_most=8)
