"""Plots of one channel."""

from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from fairopt.allocation import Allocation, MixedAllocation
from fairopt.arguments import instance
from fairopt.channel import Channel
from fairopt.errors import InputError
from fairopt.measures import Measure, jain_index, l1_fairness, measured
from fairopt.objectives.alpha_fair import CLASSIC
from fairopt.plot import style
from fairopt.plot.style import RATE, TITLES
from fairopt.schemes.base import Scheme, checked_scheme
from fairopt.schemes.dpc import DPC
from fairopt.schemes.zero_forcing import ZF, ZFDPC
from fairopt.studies.labels import labelled_objectives
from fairopt.tradeoffs import curve, frontier
from fairopt.tradeoffs.tri_stage import TriStage


def allocation(result: Allocation, ax: Axes | None = None) -> Axes:
    """Each user's rate and power, as bars. A stack shows the means over its solved draws."""
    users = instance(result, Allocation, "result").rates.shape[-1]
    rates, powers = (values.reshape(-1, users) for values in (result.rates, result.powers))
    solved = ~np.isnan(rates[:, 0])
    if not solved.any():
        raise InputError("this allocation has no solved draw to plot")
    ax = style.axes(ax, "User", f"{'Mean rate' if result.shape else 'Rate'} {RATE}")
    twin, place = ax.twinx(), np.arange(users)
    twin.set_ylabel(f"{'Mean power' if result.shape else 'Power'} (linear, in the budget's unit)")
    twin.spines["top"].set_visible(False)
    bars = [
        ax.bar(place - 0.2, rates[solved].mean(axis=0), 0.4, color=style.BLUE),
        twin.bar(
            place + 0.2,
            powers[solved].mean(axis=0),
            0.4,
            color=style.ORANGE,
            hatch="//",
            edgecolor="white",
        ),
    ]
    ax.xaxis.set_major_locator(MaxNLocator(16, integer=True, min_n_ticks=1))
    if (labels := result.scheme.user_labels) and users <= 16:
        ax.set_xticks(place, map(style.text, labels), rotation=30 if users > 6 else 0)
    ax.set_xlim(-0.6, users - 0.4)
    for each in (ax, twin):
        each.margins(y=0.18)
    twin.legend(bars, ["rate (left)", "power (right)"], loc="upper center", ncols=2, frameon=False)
    return ax


def tradeoff(
    scheme: Scheme | curve.Tradeoff,
    objectives: Any = None,
    ax: Axes | None = None,
    *,
    grid: int = 101,
    measure: Measure = l1_fairness,
) -> Axes:
    """One draw's cake-cut curve, its hull, the exact frontier, and the objectives' points.

    The default objectives are the four classic ones and tri-stage, whose selected point is drawn
    at its expected fairness.
    """
    given = None
    if isinstance(scheme, curve.Tradeoff):
        given = scheme
        grid, measure, scheme = len(given.cuts), given.measure, given.scheme
    checked_scheme(scheme).one_draw("this plot")
    if objectives is None:
        objectives = [*(kind() for kind in CLASSIC.values()), TriStage(grid, measure)]
    named = labelled_objectives(objectives)
    titles: dict[Measure, str] = {l1_fairness: TITLES["fairness"], jain_index: TITLES["jain"]}
    ax = style.axes(ax, TITLES["sum_rate"], titles.get(measure, "Fairness"))
    if measure in titles:
        exact = frontier.frontier(scheme, min(grid, 60), measure)
        ax.plot(
            exact.sum_rates, exact.fairness, color="black", linewidth=1.2, label="exact frontier"
        )
    cuts = given or curve.tradeoff(scheme, grid, measure)
    ax.plot(cuts.sum_rates, cuts.fairness, color=style.GREY, label="cake-cut curve")
    rising = np.sort(cuts.sum_rates)
    ax.plot(
        rising,
        cuts.max_fairness(rising),
        "--",
        color=style.RED,
        linewidth=1.2,
        label="mixing (expected fairness)",
    )
    for label, look in style.styles(named).items():
        result = named[label].solve(scheme)
        fairness = measured(measure, result.rates)
        if (
            isinstance(result, MixedAllocation)
            and getattr(named[label], "measure", None) is measure
        ):
            fairness = result.expected_fairness
            look["label"] += " (fell back)" if result.fell_back else " (selected)"
        ax.plot(
            result.sum_rate,
            fairness,
            linestyle="",
            markersize=8,
            markeredgecolor="white",
            markeredgewidth=0.6,
            **look,
        )
    return style.legend(ax)


def rate_regions(
    channel: Channel | ArrayLike, power: float, noise: ArrayLike = 1, ax: Axes | None = None
) -> Axes:
    """The rates that two users can reach under ZF, ZF-DPC in both orders, and DPC."""
    channel = Channel(channel)
    if channel.users != 2 or channel.shape:
        raise InputError(f"rate regions are drawn for one draw of two users, not {channel}")
    schemes: list[tuple[str, Scheme, str, str]] = [
        ("DPC", DPC(channel, power, noise), "black", "-"),
        ("ZF-DPC, user 0 first", ZFDPC(channel, power, noise), style.BLUE, "--"),
        ("ZF-DPC, user 1 first", ZFDPC(channel, power, noise, [1, 0]), style.GREEN, "-."),
    ]
    with suppress(InputError):  # Where the channels are parallel, ZF's region is the origin.
        schemes.append(("ZF", ZF(channel, power, noise), style.RED, ":"))
    ax = style.axes(ax, f"Rate of user 0 {RATE}", f"Rate of user 1 {RATE}")
    for label, scheme, colour, dashes in schemes:
        edge = _boundary(scheme)
        ax.plot(*edge.T, color=colour, linestyle=dashes, label=label)
    ax.set(xlim=(0, None), ylim=(0, None))
    return style.legend(ax)


def _boundary(scheme: Scheme) -> Any:
    """Split each chord at the point furthest beyond it, until the chords hug the region."""

    def between(left: Any, right: Any, depth: int) -> list[Any]:
        normal = np.maximum([left[1] - right[1], right[0] - left[0]], 0)
        middle = scheme.max_weighted_sum(normal)
        if depth == 0 or normal @ middle <= normal @ left * (1 + 3e-4):
            return []
        return [*between(left, middle, depth - 1), middle, *between(middle, right, depth - 1)]

    right, left = np.diag(scheme.lone_rates)
    return np.array([left, *between(left, right, 7), right])
