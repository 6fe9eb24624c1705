"""α-fair power control from gains, against Sionna's `downlink_fair_power_control`.

Sionna is no dependency. In a separate environment: pip install torch==2.13.0 sionna-no-rt .
"""

import os

from common import bisect, race, target  # isort: skip

import numpy as np

import fairopt as fo

try:
    import torch
    from sionna.sys import downlink_fair_power_control

    torch.set_num_threads(os.cpu_count())  # Sionna gets every core; fairopt uses one.
except ImportError:
    downlink_fair_power_control = None
    print("Sionna is not installed, so only fairopt is timed.")

DRAWS = 10_000
gains = np.array(fo.ZFDPC(fo.Rayleigh(8, 8).sample(DRAWS, seed=0), 1).gains)


def exact_rates(alpha, power):
    """Nested bisection on the optimality conditions, which shares no code with either side."""

    def nats(level):
        goal = level + np.log(gains)
        if alpha == 0:
            return np.maximum(goal, 0)
        return np.exp(bisect(lambda u: np.exp(u) + alpha * u - goal, -60 + 0 * goal, 5 + 0 * goal))

    def overspent(level):
        return (np.expm1(nats(level)) / gains).sum(axis=1, keepdims=True) - power

    return nats(bisect(overspent, np.full((DRAWS, 1), -60.0), np.full((DRAWS, 1), 60.0))) / np.log(
        2
    )


def compare(objective, alpha, power_db, speed_up):
    power = fo.from_db(power_db)
    contestants = {"fairopt": lambda: objective.solve(fo.ParallelChannels(gains, power)).powers}
    if downlink_fair_power_control:
        loss = torch.from_numpy(1 / gains)
        contestants["Sionna"] = lambda: downlink_fair_power_control(
            loss,
            1.0,
            1,
            power_db + 30.0,
            guaranteed_power_ratio=0.0,
            fairness=alpha,
            precision="double",
        )[0].numpy()
    exact, times = exact_rates(alpha, power), race(*contestants.values(), repeats=9)
    print(f"{objective} at {power_db} dB")
    for (name, run), seconds in zip(contestants.items(), times, strict=True):
        error = (np.abs(np.log2(1 + gains * run()) - exact).max(axis=1) / exact.max(axis=1)).max()
        print(f"  {name}: {1e6 * seconds / DRAWS:.2f} µs a draw, worst rate error {error:.0e}")
    if len(times) == 2:
        target("  Speed over Sionna", times[1] / times[0], at_least=speed_up)


for power_db in (0, 15):
    compare(fo.MaxSum(), 0, power_db, 1)
    compare(fo.ProportionalFair(), 1, power_db, 10)
    compare(fo.HarmonicMean(), 2, power_db, 10)
