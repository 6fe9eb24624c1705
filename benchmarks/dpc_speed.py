"""DPC and OFDMA beside the algorithms that their users know, and hard cases beside a release.

It takes about six minutes. With words, as in `dpc_speed.py 32 pooled`, it runs only the jobs beside
the release whose name holds one of them.
"""

import sys
from importlib import import_module

from common import race  # isort: skip

import cvxpy as cp
import numpy as np
from against_release import RELEASE, two_sides

ROUNDS = 3
LONG_SECONDS = 7  # A job that takes longer on either side runs once.


def iterative_water_filling(channels, power, steps=40):
    """Each draw's sum rate, by the averaged sum-power iteration on the dual uplink.

    Jindal, Rhee, Vishwanath, Jafar and Goldsmith, "Sum Power Iterative Water-Filling for
    Multi-Antenna Gaussian Broadcast Channels" (2005).
    """
    users = channels.shape[1]
    gram = channels @ channels.conj().mT
    powers = np.full(channels.shape[:2], power / users)
    for _ in range(steps):
        response = np.linalg.solve(np.eye(users) + gram * powers[:, None], gram)
        ground = 1 / np.einsum("dkk->dk", response).real - powers
        levels = (power + np.sort(ground).cumsum(axis=1)) / np.arange(1, users + 1)
        poured = np.maximum(levels.min(axis=1, keepdims=True) - ground, 0)
        powers += (poured - powers) / users
    return np.linalg.slogdet(np.eye(users) + gram * powers[:, None]).logabsdet / np.log(2)


def ofdma_by_cvxpy(gains, power):
    """The max-min rate, with shares of time and energies for each subcarrier and user."""
    shares, energies = (cp.Variable(gains.shape, nonneg=True) for _ in range(2))
    nats = -cp.rel_entr(shares, shares + cp.multiply(gains, energies))
    rates = cp.sum(nats, axis=0) / (len(gains) * np.log(2))
    limits = [cp.sum(shares, axis=1) <= 1, cp.sum(energies) <= power * len(gains)]
    try:
        return cp.Problem(cp.Maximize(cp.min(rates)), limits).solve("CLARABEL")
    except cp.SolverError:
        return np.nan


def sum_capacity(fo, power_db):
    channels, power = fo.Rayleigh(8, 8).sample(500, seed=0).array, fo.from_db(power_db)
    found = {}
    own, rival = race(
        lambda: found.update(own=fo.MaxSum().solve(fo.DPC(channels, power))),
        lambda: found.update(rival=iterative_water_filling(channels, power)),
    )
    shortfall = (1 - found["rival"] / found["own"].sum_rate).max()
    print(
        f"Sum capacity of 8 x 8 at {power_db} dB: {2 * own:.2f} ms a draw, {own / rival:.1f} times "
        f"40 steps of iterative water-filling, which end up to {shortfall:.0e} short",
        *set(found["own"].status),
        sep="; ",
    )


def ofdma(fo):
    channels = [fo.Rayleigh(8, 1).sample(64, seed=seed).array for seed in range(20)]
    found = {}

    def solve(channel):
        in_turns = fo.TimeShared(fo.ZF, channel, 10, group=1)
        return fo.MaxMin().solve(fo.Pooled(in_turns, share_power=True))

    own, rival = race(
        lambda: found.update(own=[solve(h) for h in channels]),
        lambda: found.update(rival=[ofdma_by_cvxpy(abs(h[..., 0]) ** 2, 10) for h in channels]),
        repeats=ROUNDS,
    )
    difference = np.nanmax(abs(np.array([r.rates.min() for r in found["own"]]) - found["rival"]))
    print(
        f"OFDMA max-min, 64 subcarriers and 8 users: {50 * own:.0f} ms a draw, {own / rival:.2f} "
        f"times the cvxpy model, whose rate differs by up to {difference:.0e}",
        *{result.status for result in found["own"]},
        sep="; ",
    )


def run(name, is_release):
    return import_module("dpc_workloads").run(name, is_release)


def beside_the_release(words):
    jobs = import_module("dpc_workloads").JOBS
    names = [name for name in jobs if any(word.lower() in name.lower() for word in words)]
    print(f"| Job | {RELEASE}, ms a draw | Today | Times as fast | Status |\n" + "|---" * 5 + "|")
    with two_sides(RELEASE) as (release, today):
        for name in names:
            old, new = [], []
            for _ in range(ROUNDS):
                old.append(release.submit(run, name, is_release=True).result())
                new.append(today.submit(run, name, is_release=False).result())
                if max(old[0].seconds, new[0].seconds * jobs[name].draws) > LONG_SECONDS:
                    break
            then, now = (min(each.seconds for each in side) for side in (old, new))
            status = ", ".join(sorted(new[0].statuses))
            if old[0].statuses != new[0].statuses:
                status += f" ({RELEASE}: {', '.join(sorted(old[0].statuses))})"
            figures = f"{1e3 * then:.1f} | {1e3 * now:.1f} | {then / now:.1f}"
            print(f"| {name} | {figures} | {status} |", flush=True)


if __name__ == "__main__":
    if not sys.argv[1:]:
        # The sides import this file too, and each must then load its own version of the package.
        package = import_module("fairopt")
        sum_capacity(package, 0)
        sum_capacity(package, 20)
        ofdma(package)
    beside_the_release(sys.argv[1:] or [""])
