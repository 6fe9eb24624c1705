"""Plots in Matplotlib. Each takes an optional `ax`, and returns the `Axes` that it drew on."""

from fairopt.plot.allocations import allocation, rate_regions, tradeoff
from fairopt.plot.studies import comparison, performance_profiles, rate_distribution, study

__all__ = [
    "allocation",
    "comparison",
    "performance_profiles",
    "rate_distribution",
    "rate_regions",
    "study",
    "tradeoff",
]
