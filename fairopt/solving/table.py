"""The methods, in the order in which they are tried. The more special a method, the earlier."""

from fairopt.methods.antenna_prices import ANTENNA_PRICES
from fairopt.methods.branch_and_bound import BRANCH_AND_BOUND
from fairopt.methods.column_generation import COLUMN_GENERATION
from fairopt.methods.conic.power import CONIC_WITH_POWER
from fairopt.methods.conic.route import CONIC
from fairopt.methods.dual_uplink import DUAL_UPLINK
from fairopt.methods.fairest import RANGE_OF_SUMS, TWO_WATER_LEVELS
from fairopt.methods.floors import FLOORS
from fairopt.methods.interference.ascent import LOCAL_ASCENT
from fairopt.methods.interference.conic_inner_models import CONIC_INNER_MODELS
from fairopt.methods.interference.inner_models import INNER_MODELS
from fairopt.methods.interference.power_control import POWER_CONTROL
from fairopt.methods.interior_point import INTERIOR_POINT
from fairopt.methods.least_violation import LEAST_VIOLATION
from fairopt.methods.leximin import LEXIMIN
from fairopt.methods.not_concave.concave_models import CONCAVE_MODELS
from fairopt.methods.not_concave.ratio import RATIO
from fairopt.methods.precoders.conic import CONIC_PRECODER_SEARCH
from fairopt.methods.precoders.proved import BALANCING, GEOMETRIC_PROGRAM
from fairopt.methods.precoders.search import PRECODER_SEARCH
from fairopt.methods.precoders.special_cases import SPECIAL_CASES
from fairopt.methods.subcarriers import SUBCARRIERS
from fairopt.methods.water_filling import WATER_FILLING

METHODS = (
    # This proves the answers of those below, if it is asked to.
    BRANCH_AND_BOUND,
    # These solve a sequence of concave formulas.
    LEXIMIN,
    RATIO,
    CONCAVE_MODELS,
    # These settle special cases, or turn the problem into others for the methods below.
    FLOORS,
    RANGE_OF_SUMS,
    ANTENNA_PRICES,
    SPECIAL_CASES,
    # One form on one convex family.
    TWO_WATER_LEVELS,
    WATER_FILLING,
    DUAL_UPLINK,
    # Interference, where K powers decide the rates.
    POWER_CONTROL,
    LOCAL_ASCENT,
    INNER_MODELS,
    CONIC_INNER_MODELS,
    # Interference, where the precoders have to be searched.
    BALANCING,
    GEOMETRIC_PROGRAM,
    PRECODER_SEARCH,
    CONIC_PRECODER_SEARCH,
    # General formulas on convex regions.
    INTERIOR_POINT,
    SUBCARRIERS,
    COLUMN_GENERATION,
    LEAST_VIOLATION,
    CONIC_WITH_POWER,
    CONIC,
)
