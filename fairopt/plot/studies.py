"""Plots of many draws or many runs."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from fairopt.arguments import instance
from fairopt.errors import InputError
from fairopt.plot import style
from fairopt.plot.style import RATE, TITLES
from fairopt.studies.solver_report import SolverReport
from fairopt.studies.study import Study


def study(result: Study, figure: str = "sum_rate", ax: Axes | None = None) -> Axes:
    """One of the summary's figures against power, with bands for its 95% intervals."""
    instance(result, Study, "result")
    if figure not in TITLES:
        raise InputError(f"figure must be one of {', '.join(TITLES)}, not {figure!r}")
    ax, summary = (
        style.axes(ax, "Power (dB)", TITLES[figure]),
        result.summary().sort_values("power"),
    )
    for label, look in style.styles(result.objectives).items():
        rows = summary[summary["objective"] == label]
        power, mean, width = rows["power_db"], rows[figure], rows[f"{figure}_ci"]
        ax.errorbar(power, mean, width if len(rows) == 1 else None, markersize=5, **look)
        ax.fill_between(
            power, mean - width, mean + width, color=look["color"], alpha=0.2, linewidth=0
        )
    return style.legend(ax)


def rate_distribution(result: Study, power: float | None = None, ax: Axes | None = None) -> Axes:
    """The distribution of a user's rate, over all users and solved draws, at one power."""
    instance(result, Study, "result")
    ax, levels = (
        style.axes(ax, f"User rate {RATE}", "Share of users at or below"),
        np.linspace(0, 1, 501),
    )
    for i, (label, look) in enumerate(style.styles(result.objectives).items()):
        rates = result.rates(label, power)
        if len(rates := rates[~np.isnan(rates)]):
            quantiles = np.quantile(rates, levels, method="inverted_cdf")
            ax.plot(quantiles, levels, markevery=(30 + 13 * i % 80, 100), markersize=5, **look)
    return style.legend(ax)


def comparison(summary: Study | pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Mean fairness against mean sum rate, from a study's summary at one power.

    Where mixing makes the expected fairness differ, a "+" shows that too.
    """
    if isinstance(summary, Study):
        summary = summary.summary()
    summary = instance(summary, pd.DataFrame, "summary")
    if summary["objective"].duplicated().any():
        raise InputError("summary has several rows for an objective; select those of one power")
    ax = style.axes(ax, f"Mean sum rate {RATE}", "Mean ℓ1 fairness (0 to 1)")
    # Objectives often land on one spot. There the later ones become ever larger outlines.
    points = summary[["sum_rate", "fairness"]]
    spots = (points / (points.max() - points.min() + 1e-12)).to_numpy()
    beneath = np.tril(np.abs(spots[:, None] - spots).max(axis=-1) < 0.025, -1).sum(axis=1)
    looks = style.styles(summary["objective"]).values()
    for row, look, layer in zip(summary.itertuples(), looks, beneath, strict=True):
        name, face = look["label"], "none" if layer else look["color"]
        look |= {"label": f"{name}: {row.sum_rate:.4g}, {row.fairness:.3f}", "linestyle": ""}
        ax.plot(row.sum_rate, row.fairness, markersize=6 + 5 * layer, markerfacecolor=face, **look)
        if abs(row.expected_fairness - row.fairness) >= 5e-4:
            look |= {"label": f"{name}, expected: {row.expected_fairness:.3f}", "marker": "+"}
            ax.plot(row.sum_rate, row.expected_fairness, markersize=9, **look)
    return style.legend(ax, beside=True)


def performance_profiles(report: SolverReport, ax: Axes | None = None) -> Axes:
    """Dolan-Moré profiles: the share of problems that a solver gets right within a time factor."""
    ratios = instance(report, SolverReport, "report").ratios()
    ax = style.axes(
        ax, "Time over the fastest verified answer (ratio)", "Share of problems verified"
    )
    values = ratios.to_numpy(dtype=float)
    end = 2 * values[np.isfinite(values)].max(initial=1)
    looks = style.styles(ratios.columns).items()
    for (label, look), dashes in zip(looks, cycle(["-", "--", "-.", ":"]), strict=False):
        steps = np.sort([1, *ratios[label][np.isfinite(ratios[label])], end])
        shares = (ratios[label].to_numpy() <= steps[:, None]).mean(axis=1)
        ax.step(
            steps, shares, where="post", linestyle=dashes, markevery=[-1], clip_on=False, **look
        )
    ax.set(xscale="log", xlim=(1, end), ylim=(0, 1.02))
    return style.legend(ax, beside=True)
