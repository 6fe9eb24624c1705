"""Native DPC against the whole SDP, and its gaps over size, SNR and path loss."""

import time
import warnings
from contextlib import suppress

from common import race, target  # isort: skip

import cvxpy as cp
import numpy as np

import fairopt as fo

DRAWS = 5


def native(channels):
    return lambda: [fo.ProportionalFair().solve(fo.DPC(h, 10)).slots for h in channels]


def whole_sdp(channels):
    def solve():
        for h in channels:
            with suppress(cp.SolverError):  # Clarabel now and then stalls near the end.
                fo.ProportionalFair().problem(fo.DPC(h, 10)).solve("CLARABEL")

    return solve


small, large = (fo.Rayleigh(users, users).sample(DRAWS, seed=0).array for users in (6, 32))
with warnings.catch_warnings(action="ignore"):
    six, sdp, thirty_two = race(native(small), whole_sdp(small), native(large), repeats=3)
print("Proportional fairness at 10 dB, slots included, in ms a draw:")
print(
    f"  6 users {1e3 * six / DRAWS:.1f}, their SDP {1e3 * sdp / DRAWS:.0f}, "
    f"32 users {1e3 * thirty_two / DRAWS:.0f}"
)
target("Speed over the whole SDP, with 6 users", sdp / six, at_least=50)
target("Time for 32 users, over the SDP's for 6", thirty_two / sdp, at_most=1)

OBJECTIVES = [
    fo.MaxSum(),
    fo.ProportionalFair(),
    fo.HarmonicMean(),
    fo.MaxMin(),
    fo.AlphaFair(0.5),
    fo.CakeCut(0.5),
]
CASES = [
    (8, 8, 1, 0),
    (8, 8, 1, 30),
    (32, 32, 1, 0),
    (32, 32, 1, 30),
    (32, 8, 1, 30),
    (64, 64, 1, 0),
    (4, 8, 2, 0),
]
print(
    "| Users | tx | rx | Spread (dB) | Worst gap | Median (s) | Slowest (s) |\n" + "|---" * 7 + "|"
)
for users, antennas, rx, spread in CASES:
    model, gaps, times = fo.Rayleigh(users, antennas, rx, np.linspace(0, spread, users)), [], []
    for seed, snr_db in enumerate((-30, -10, 0, 10, 30, 60)):
        scheme = fo.DPC(model.sample(seed=seed), fo.from_db(snr_db))
        for objective in OBJECTIVES:
            start = time.perf_counter()
            gaps.append(objective.solve(scheme).gap)
            times.append(time.perf_counter() - start)
    figures = f"{max(gaps):.0e} | {np.median(times):.2f} | {max(times):.2f}"
    print(f"| {users} | {antennas} | {rx} | {spread} | {figures} |", flush=True)
