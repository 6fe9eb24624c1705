"""The jobs of `dpc_speed.py`. Both sides import this, so it uses only the public interface."""

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import fairopt as fo

R = fo.Rayleigh
PF = fo.ProportionalFair()


class Job(NamedTuple):
    solve: Callable[[int], fo.Allocation]  # From a number of draws.
    draws: int = 1
    release_draws: int = 1  # It solves these one at a time, so a few give its time for a draw.


class Outcome(NamedTuple):
    seconds: float  # For a draw.
    statuses: set[str]


class Capped(fo.Objective):
    def utility(self, rates):
        return cp.sum(cp.minimum(rates, 1))


class Log1p(fo.Objective):
    def utility(self, rates):
        return cp.sum(cp.log1p(rates))


def on_dpc(objective, model, power_db, draws, release_draws):
    channel = model.sample(draws, seed=0)
    power = fo.from_db(power_db)
    return Job(lambda count: objective.solve(fo.DPC(channel[:count], power)), draws, release_draws)


def with_powers(objective, build, **settings):
    def solve(_):
        result = objective.solve(build(), **settings)
        result.powers  # noqa: B018
        return result

    return Job(solve)


def shared_dpc():
    return fo.Pooled(fo.DPC(R(3, 3).sample(3, seed=0), 10), share_power=True)


def pool_of_limits(model):
    limits = [1 / 6, 2 / 6, 3 / 6]
    return lambda: fo.Pooled(fo.AntennaLimits(fo.ZF, model.sample(3, seed=0), 1e-4, limits=limits))


def dpc_in_turns(seed):
    return lambda: fo.TimeShared(fo.DPC, R(3, 4, rx=2).sample(seed=seed), 10)


STACKS = {
    "PF, 8 x 8": (PF, R(8, 8), 500, 50),
    "TriStage, 8 x 8": (fo.TriStage(), R(8, 8), 500, 4),
    "PF, 8 x 4": (PF, R(8, 4), 500, 50),
    "PF, 16 x 16": (PF, R(16, 16), 200, 30),
    "PF, 32 x 8": (PF, R(32, 8), 100, 20),
    "PF, 4 users of 2 antennas on 8": (PF, R(4, 8, rx=2), 500, 50),
}
JOBS = {
    f"{name}, {power_db} dB": on_dpc(objective, model, power_db, *draws)
    for name, (objective, model, *draws) in STACKS.items()
    for power_db in (0, 20)
} | {
    "Capped, Pooled(AntennaLimits(ZFDPC))": with_powers(
        Capped(), lambda: fo.Pooled(fo.AntennaLimits(fo.ZFDPC, R(3, 4).sample(3, seed=0), 100))
    ),
    "Capped, TimeShared(DPC)": with_powers(
        Capped(), lambda: fo.TimeShared(fo.DPC, R(4, 2).sample(seed=0), 100, group=2)
    ),
    "Log1p, AntennaLimits(DPC), 2 rx": with_powers(
        Log1p(), lambda: fo.AntennaLimits(fo.DPC, R(3, 6, rx=2).sample(seed=0), 100)
    ),
    "TriStage(5), TimeShared(DPC), 2 rx": with_powers(fo.TriStage(5), dpc_in_turns(0)),
    "The same, on another channel": with_powers(fo.TriStage(5), dpc_in_turns(1)),
    "PF, Pooled(DPC), shared power": with_powers(PF, shared_dpc),
    "The same, floors at 99% of max-min": with_powers(PF, shared_dpc, min_rate=2.6037),
    "MaxMin, Pooled(AntennaLimits(ZF))": with_powers(fo.MaxMin(), pool_of_limits(R(3, 3))),
    "The same, in a Cell": with_powers(fo.MaxMin(), pool_of_limits(fo.Cell(3, 3))),
}


def run(name: str, is_release: bool) -> Outcome:
    job = JOBS[name]
    draws = job.release_draws if is_release else job.draws
    start = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            statuses = set(np.ravel(job.solve(draws).status).tolist())
    except np.linalg.LinAlgError:
        statuses = {"LinAlgError"}
    return Outcome((time.process_time() - start) / draws, statuses)
