"""Fair power allocation in the multi-antenna downlink."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING

from fairopt import startup, versions  # noqa: F401  # They must run before the other imports.

# isort: split
from fairopt import baselines
from fairopt.allocation import Allocation, MixedAllocation
from fairopt.cell import Cell
from fairopt.channel import Channel, Rayleigh
from fairopt.errors import FairoptError, FairoptWarning, InfeasibleError, InputError, SolverError
from fairopt.evaluation import evaluate
from fairopt.forms.markers import leximin_of, power_of
from fairopt.forms.per_draw import PerDraw, RatesOf
from fairopt.io.channels import load_channel
from fairopt.loading import load_allocation
from fairopt.measures import entropy_index, from_db, jain_index, l1_fairness, to_db
from fairopt.objectives.alpha_fair import AlphaFair, HarmonicMean, MaxMin, MaxSum, ProportionalFair
from fairopt.objectives.base import Objective
from fairopt.objectives.cake_cut import CakeCut
from fairopt.objectives.conformance import check_objective
from fairopt.objectives.energy import EnergyEfficiency
from fairopt.objectives.fairest import FairerThan, Fairest
from fairopt.objectives.leximin import Leximin
from fairopt.regions.slot import Slot
from fairopt.scheduling.causal import causal
from fairopt.scheduling.ordering import best_order
from fairopt.schemes.antenna_limits import AntennaLimits
from fairopt.schemes.base import Scheme
from fairopt.schemes.decoding import NOMA, RateSplitting
from fairopt.schemes.dpc import DPC
from fairopt.schemes.interference import InterferenceChannels
from fairopt.schemes.linear import Linear
from fairopt.schemes.parallel import ParallelChannels
from fairopt.schemes.pooled import Pooled
from fairopt.schemes.time_shared import TimeShared
from fairopt.schemes.uncertain import Uncertain
from fairopt.schemes.zero_forcing import ZF, ZFDPC
from fairopt.studies.monte_carlo import simulate
from fairopt.studies.solver_benchmark import benchmark_solvers
from fairopt.studies.solver_report import SolverReport
from fairopt.studies.study import Study, load_study
from fairopt.tradeoffs.curve import Tradeoff, tradeoff
from fairopt.tradeoffs.frontier import Frontier, frontier
from fairopt.tradeoffs.tri_stage import TriStage

if TYPE_CHECKING:
    from fairopt import plot
else:

    def __getattr__(name: str) -> object:
        if name == "plot":  # Matplotlib is slow to import, and workers never need it.
            return import_module("fairopt.plot")
        raise AttributeError(f"module 'fairopt' has no attribute {name!r}")


__version__ = version("fairopt")

__all__ = [
    "DPC",
    "NOMA",
    "ZF",
    "ZFDPC",
    "Allocation",
    "AlphaFair",
    "AntennaLimits",
    "CakeCut",
    "Cell",
    "Channel",
    "EnergyEfficiency",
    "FairerThan",
    "Fairest",
    "FairoptError",
    "FairoptWarning",
    "Frontier",
    "HarmonicMean",
    "InfeasibleError",
    "InputError",
    "InterferenceChannels",
    "Leximin",
    "Linear",
    "MaxMin",
    "MaxSum",
    "MixedAllocation",
    "Objective",
    "ParallelChannels",
    "PerDraw",
    "Pooled",
    "ProportionalFair",
    "RateSplitting",
    "RatesOf",
    "Rayleigh",
    "Scheme",
    "Slot",
    "SolverError",
    "SolverReport",
    "Study",
    "TimeShared",
    "Tradeoff",
    "TriStage",
    "Uncertain",
    "baselines",
    "benchmark_solvers",
    "best_order",
    "causal",
    "check_objective",
    "entropy_index",
    "evaluate",
    "from_db",
    "frontier",
    "jain_index",
    "l1_fairness",
    "leximin_of",
    "load_allocation",
    "load_channel",
    "load_study",
    "plot",
    "power_of",
    "simulate",
    "to_db",
    "tradeoff",
]
