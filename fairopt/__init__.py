"""Fair power allocation in the multi-antenna downlink."""

from importlib.metadata import version

from fairopt.allocation import Allocation, MixedAllocation
from fairopt.channel import Channel, Rayleigh
from fairopt.errors import FairoptError, FairoptWarning, InfeasibleError, InputError, SolverError
from fairopt.measures import entropy_index, from_db, jain_index, l1_fairness, to_db
from fairopt.objectives.alpha_fair import AlphaFair, HarmonicMean, MaxMin, MaxSum, ProportionalFair
from fairopt.objectives.base import Objective
from fairopt.objectives.cake_cut import CakeCut
from fairopt.objectives.conformance import check_objective
from fairopt.objectives.fairest import FairerThan, Fairest
from fairopt.schemes.base import Scheme
from fairopt.schemes.dpc import DPC
from fairopt.schemes.parallel import ParallelChannels
from fairopt.schemes.slot import Slot
from fairopt.schemes.zero_forcing import ZF, ZFDPC
from fairopt.tradeoffs.curve import Tradeoff, tradeoff
from fairopt.tradeoffs.frontier import Frontier, frontier
from fairopt.tradeoffs.tri_stage import TriStage

__version__ = version("fairopt")
