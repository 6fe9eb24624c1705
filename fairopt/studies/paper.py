"""The experiments of Huang and Lu, "Achieving Large Sum Rate and Good Fairness in MISO Broadcast
Communication", with the exact trade-off beside them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairopt.channel import Rayleigh
from fairopt.measures import from_db
from fairopt.objectives.alpha_fair import CLASSIC, ProportionalFair
from fairopt.objectives.base import Objective
from fairopt.objectives.fairest import FairerThan
from fairopt.schemes.base import Scheme
from fairopt.schemes.zero_forcing import ZFDPC
from fairopt.studies.monte_carlo import simulate
from fairopt.tradeoffs.curve import tradeoff
from fairopt.tradeoffs.tri_stage import TriStage

Kind = Callable[..., Scheme]

EXPERIMENTS = ((2, 0), (2, 15), (8, 0))  # Users, who are as many as the antennas, and power in dB.


def classic_objectives() -> dict[str, Objective]:
    return {name: objective() for name, objective in CLASSIC.items()}


@dataclass(frozen=True)
class Experiment:
    """`summary` has a row an objective. `bound` traces the rate-split bound."""

    users: int
    power_db: float
    summary: pd.DataFrame
    bound: pd.DataFrame


def experiment(
    users: int, power_db: float, draws: int, seed: int, kind: Kind = ZFDPC
) -> Experiment:
    channel, power = Rayleigh(users, users).sample(draws, seed), from_db(power_db)
    objectives = classic_objectives() | {
        "tri-stage": TriStage(),
        "fairest": FairerThan(ProportionalFair(), keep_weakest=False),
        "fairer-than": FairerThan(ProportionalFair()),
    }
    summary = simulate(objectives, kind, channel, power).summary()
    curve = tradeoff(kind(channel, power))
    summary.insert(0, "users", users)
    summary["rate_split_bound"] = curve.rate_split_bound(summary["sum_rate"].to_numpy())
    sum_rates = np.linspace(curve.sum_rates[:, -1].mean(), curve.sum_rates[:, 0].mean(), 200)
    bound = {"sum_rate": sum_rates, "fairness": curve.rate_split_bound(sum_rates)}
    return Experiment(
        users, power_db, summary, pd.DataFrame({"users": users, "power_db": power_db} | bound)
    )


def measures_against_snr(draws: int, seed: int, kind: Kind = ZFDPC) -> pd.DataFrame:
    """The ℓ1 measure and Jain's index of the classic objectives, with 8 users."""
    objectives = classic_objectives()
    del objectives["max-min"]  # It scores 1 in both.
    powers = from_db(np.arange(-10, 51, 5))
    return simulate(objectives, kind, Rayleigh(8, 8), powers, draws=draws, seed=seed).summary()
