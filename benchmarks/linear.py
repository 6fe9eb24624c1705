"""Linear precoding against WMMSE for the sum rate, and against bisection on cones for max-min."""

from common import race, target  # isort: skip

import cvxpy as cp
import numpy as np

import fairopt as fo


def wmmse(channel, power, steps=100):
    """Each draw's sum rate after WMMSE (Christensen and others 2008), on the whole stack.

    It starts from regularised ZF. The budget's multiplier has a closed form, so a step is one
    linear solve and needs no bisection.
    """
    rows = channel * np.sqrt(power)
    columns, users = rows.conj().mT.copy(), rows.shape[1]
    beams = columns @ np.linalg.inv(rows @ columns + users * np.eye(users))
    for step in range(steps + 1):
        beams /= np.linalg.norm(beams, axis=(1, 2), keepdims=True)
        heard = rows @ beams
        own, total = np.einsum("dkk->dk", heard), (heard.real**2 + heard.imag**2).sum(axis=2) + 1
        weights = total / (total - np.abs(own) ** 2)
        if step < steps:
            receivers = own / total
            loads = weights * np.abs(receivers) ** 2
            system = columns @ (loads[..., None] * rows)
            np.einsum("dii->di", system)[:] += loads.sum(axis=1, keepdims=True)
            beams = np.linalg.solve(system, columns * (weights * receivers)[:, None])
    return np.log2(weights).sum(axis=1)


class Bisection:
    """Max-min by bisection on the rate. The cone model of the least power is compiled once."""

    def __init__(self, users, antennas):
        self.rows, self.own = (cp.Parameter((users, 2 * antennas)) for _ in range(2))
        self.turned = cp.Parameter((users, 2 * antennas))
        beams, self.margin = cp.Variable((2 * antennas, users)), cp.Variable()
        heard = cp.hstack([self.rows @ beams, self.turned @ beams, np.ones((users, 1))])
        signal = cp.sum(cp.multiply(self.own, beams.T), axis=1)
        cones = [cp.SOC(signal - self.margin, heard, axis=1), cp.norm(beams, "fro") <= 1]
        self.problem = cp.Problem(cp.Maximize(self.margin), cones)

    def __call__(self, channel, power, tolerance=1e-5):
        h = channel * np.sqrt(power)
        self.rows.value, self.turned.value = (
            np.hstack([h.real, -h.imag]),
            np.hstack([h.imag, h.real]),
        )
        low, high = 0, np.log2(1 + np.square(np.abs(h)).sum(axis=1).min())
        while high - low > tolerance * high:
            rate = (low + high) / 2
            self.own.value = self.rows.value / np.sqrt(1 - 2**-rate)
            low, high = (rate, high) if self.problem.solve("CLARABEL") >= 0 else (low, rate)
        return low


def compare(users, antennas, snr_db, draws):
    """Ours over WMMSE's: the mean sum rate, and the time."""
    channel, power = fo.Rayleigh(users, antennas).sample(draws, seed=0).array, fo.from_db(snr_db)
    rates = {}
    ours, theirs = race(
        lambda: rates.update(ours=fo.MaxSum().solve(fo.Linear(channel, power)).sum_rate.mean()),
        lambda: rates.update(theirs=wmmse(channel, power).mean()),
        repeats=3,
    )
    print(
        f"{users} users, {antennas} antennas, {snr_db} dB: {rates['ours']:.3f} bit/s/Hz in "
        f"{1e6 * ours / draws:.0f} µs a draw; WMMSE {rates['theirs']:.3f} in "
        f"{1e6 * theirs / draws:.0f}"
    )
    return rates["ours"] / rates["theirs"], ours / theirs


for users, antennas, draws in (4, 4, 1000), (8, 8, 500), (8, 4, 1000), (8, 64, 100):
    for snr_db in 0, 15, 30:
        gain, cost = compare(users, antennas, snr_db, draws)
        least = 1.03 if users == antennas and snr_db == 30 else 1
        target("  Sum rate over WMMSE's", round(gain, 12), at_least=least)
        if antennas == 64:
            target("  Speed over WMMSE", 1 / cost, at_least=5)
        else:
            target("  Time over WMMSE's", cost, at_most=2)

# Bisection takes one draw at a time, so a sample of the draws gives its time for all.
DRAWS, SAMPLE, POWER = 1000, 20, fo.from_db(15)
channel, bisection = fo.Rayleigh(8, 8).sample(DRAWS, seed=0).array, Bisection(8, 8)
exact = fo.MaxMin().solve(fo.Linear(channel[:SAMPLE], POWER)).weakest_rate
error = np.abs([bisection(h, POWER) for h in channel[:SAMPLE]] / exact - 1).max()
ours, theirs = race(
    lambda: fo.MaxMin().solve(fo.Linear(channel, POWER)),
    lambda: [bisection(h, POWER) for h in channel[:SAMPLE]],
    repeats=3,
)
print(
    f"Max-min, 8 × 8: {1e6 * ours / DRAWS:.0f} µs a draw; bisection {1e3 * theirs / SAMPLE:.0f} ms"
)
target("  Largest relative difference", error, at_most=1e-4)
target("  Speed over bisection", (theirs / SAMPLE) / (ours / DRAWS), at_least=200)
