"""Plots of a Monte Carlo study."""

from itertools import compress
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fairopt.arguments import instance
from fairopt.display import listing
from fairopt.errors import InputError
from fairopt.measures import to_db
from fairopt.plot import page, style
from fairopt.plot.style import RATE, TITLES, Look
from fairopt.studies.names import readable
from fairopt.studies.study import Study

_KEYS = ("scheme", "channel", "objective", "solver", "power")
_POWER_AXES = {"dB": "Transmit power (dB)", "SNR": "SNR (dB)", "dBm": "Transmit power (dBm)"}


def study(
    result: Study | pd.DataFrame,
    figure: str = "sum_rate",
    ax: Axes | None = None,
    *,
    x: str = "power",
    power_axis: Literal["dB", "SNR", "dBm"] = "dB",
) -> Axes:
    """One of a study's mean figures against `x`, with its 95% intervals.

    Parameters
    ----------
    result : Study or DataFrame
        A study, or any rows of its summary, which keep that summary's intervals.
    figure : str
        "sum_rate", "weakest_rate", "fairness", "expected_fairness" or "jain".
    ax : Axes, optional
        Where to draw. The default is a new figure.
    x : str
        "power", which is shown in dB, "objective", "channel" or "solver". Labels that are numbers
        make lines, and others make points side by side.
    power_axis : "dB", "SNR" or "dBm"
        What to call the power. It is the SNR if the noise is 1, and in dBm if it is in milliwatts.

    Returns
    -------
    Axes

    Examples
    --------
    >>> study = fo.simulate(fo.MaxMin(), fo.ZF, fo.Rayleigh(2, 4), [1, 10, 100], draws=50, seed=0)
    >>> fo.plot.study(study, "weakest_rate").lines[0].get_xdata().round(6)
    array([ 0., 10., 20.])
    """
    if figure not in TITLES:
        raise InputError(f"figure must be one of {', '.join(TITLES)}, not {figure!r}")
    if x not in _KEYS:
        raise InputError(f"x must be 'power', 'objective', 'channel' or 'solver', not {x!r}")
    if power_axis not in _POWER_AXES:
        raise InputError(f"power_axis must be 'dB', 'SNR' or 'dBm', not {power_axis!r}")
    summary = _summary(result, "result", x, figure)
    labels = list(dict.fromkeys(summary[x]))
    numeric = all(isinstance(label, Real) for label in labels)
    to_scale = numeric and np.isfinite(labels).all()
    labels = sorted(labels) if numeric else labels
    place = dict(zip(labels, labels if to_scale else range(len(labels)), strict=True))
    title = f"Parameter of the {x}" if numeric else x.capitalize()
    title = _POWER_AXES[power_axis] if x == "power" else summary.attrs.get(x, title)
    names, groups = _series(summary, x)

    ax = page.axes(ax, style.text(title), TITLES[figure])
    for i, (rows, look) in enumerate(zip(groups, style.styles(ax, names), strict=True)):
        at = np.array([place[label] for label in rows[x]], dtype=float)
        rows, at = rows.iloc[np.argsort(at)], np.sort(to_db(at) if x == "power" else at)
        mean = rows[figure].to_numpy(float)
        width = np.asarray(rows.get(f"{figure}_ci", np.nan), dtype=float)
        if numeric and len(rows) > 1:
            ax.plot(at, mean, markevery=1 + len(at) // 25, **look)
            ax.fill_between(at, mean - width, mean + width, color=look["color"], alpha=0.15, lw=0)
        else:
            at += 0 if numeric else 0.5 * ((i + 0.5) / len(groups) - 0.5)
            look["linestyle"] = ""
            ax.plot(at, mean, **look)
            ax.vlines(at, mean - width, mean + width, color=look["color"], linewidth=0.8)
    if not to_scale:
        ticks = [style.text(f"{label:g}" if numeric else readable(str(label))) for label in labels]
        slant: Look = {"rotation": 30, "ha": "right"} if len("".join(ticks)) > 36 else {}
        ax.set_xticks(range(len(ticks)), ticks, **slant)
        ax.set_xlim(-0.5, len(ticks) - 0.5)
    elif np.allclose(spots := to_db(labels) if x == "power" else labels, np.round(spots)):
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return _with_legend(ax, names)


def rate_distribution(result: Study, power: float | None = None, ax: Axes | None = None) -> Axes:
    """The cumulative distribution of a user's rate, over all users and solved draws.

    Parameters
    ----------
    result : Study
        It must have kept its draws. Each objective, scheme, channel and solver gets a line.
    power : float, optional
        One of the study's powers, linear. It may be left out if there is only one.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> study = fo.simulate(fo.MaxMin(), fo.ParallelChannels, [[1, 3], [0.5, 0.5]], power=4)
    >>> np.unique(fo.plot.rate_distribution(study).lines[0].get_xdata().round(6))
    array([1., 2.])
    """
    names, groups = _series(instance(result, Study, "result").summary(), "power")
    cases = [{key: rows[key].iloc[0] for key in _KEYS[:-1] if key in rows} for rows in groups]
    samples = [result.rates(power=power, **case) for case in cases]
    ax = page.axes(ax, f"User rate {RATE}", "Share of users at or below (CDF)")
    levels = np.linspace(0, 1, 501)
    for i, (rates, look) in enumerate(zip(samples, style.styles(ax, names), strict=True)):
        if len(rates := rates[~np.isnan(rates)]):
            quantiles = np.quantile(rates, levels, method="inverted_cdf")
            ax.plot(quantiles, levels, markevery=(30 + 13 * i % 80, 100), **look)
    is_drawn = [not np.isnan(rates).all() for rates in samples]
    return _with_legend(ax, list(compress(names, is_drawn)))


def comparison(summary: Study | pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Mean fairness against mean sum rate, with a point for each row of a study's summary.

    Where time sharing makes the mean of per-slot fairness differ, a "+" shows that too.

    Parameters
    ----------
    summary : Study or DataFrame
        A study at one power, or the rows of a summary for one power.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> study = fo.simulate(fo.MaxMin(), fo.ParallelChannels, [[1, 3], [0.5, 0.5]], power=4)
    >>> fo.plot.comparison(study).lines[0].get_xydata().round(6)  # The sum rates are 4 and 2.
    array([[3., 1.]])
    """
    summary = _summary(summary, "summary", "sum_rate", "fairness")
    if "power" in summary and summary["power"].nunique() > 1:
        raise InputError("summary has several rows for an objective; select those of one power")
    names, groups = _series(summary, None, ("objective", "scheme", "channel", "solver"))
    rows = pd.concat(groups)
    ax = page.axes(ax, f"Mean sum rate {RATE}", "Mean ℓ1 fairness (0 to 1)")
    # Objectives often land on one spot. There the later ones become ever larger outlines.
    points = rows[["sum_rate", "fairness"]].astype(float)
    spots = (points / (points.max() - points.min() + 1e-12)).to_numpy()
    beneath = np.tril(np.abs(spots[:, None] - spots).max(axis=-1) < 0.025, -1).sum(axis=1)
    outlines = len({tuple(name[1:]) for name in names}) == 1  # Otherwise the fill tells the scheme.
    for row, look, layer in zip(rows.itertuples(), style.styles(ax, names), beneath, strict=True):
        look |= {"linestyle": "", "markersize": 4.5 + 3 * layer, "zorder": 2 + 1 / (1 + layer)}
        if layer and outlines:
            look["fillstyle"] = "none"
        ax.plot(row.sum_rate, row.fairness, **look)
        per_slot = getattr(row, "expected_fairness", row.fairness)
        if abs(per_slot - row.fairness) >= 5e-4:
            look |= {"label": f"{look['label']}, mean per-slot fairness", "marker": "+"}
            ax.plot(row.sum_rate, per_slot, **look)
            ax.vlines(row.sum_rate, row.fairness, per_slot, look["color"], ":", linewidth=0.6)
    return page.legend(ax)


def _with_legend(ax: Axes, names: list[list[str]]) -> Axes:
    """Beside lines that were there before, each needs its whole name."""
    has_only_these = len(ax.lines) == len(names)
    return page.legend(ax, style.short_key(names, list(ax.lines)) if has_only_these else None)


def _summary(result: Any, name: str, *needed: str) -> pd.DataFrame:
    summary = result.summary() if isinstance(result, Study) else result
    if not isinstance(summary, pd.DataFrame):
        raise InputError(f"{name} must be a Study or its summary, not {result!r:.60}")
    if missing := [column for column in ("objective", *needed) if column not in summary]:
        hint = (
            "; give simulate a dict of them"
            if missing[0] in ("scheme", "channel", "solver")
            else ""
        )
        raise InputError(f"{name} has no column {listing(map(repr, missing))}{hint}")
    if summary.empty:
        raise InputError(f"{name} has no rows")
    keys = [key for key in _KEYS if key in summary]
    if summary.duplicated(keys).any() or summary[keys].isna().any(axis=None):
        raise InputError(f"{name} must have one row for each {listing(keys)}, as a summary has")
    return summary


def _series(
    summary: pd.DataFrame, x: str | None, order: tuple[str, ...] = _KEYS
) -> tuple[list[list[str]], list[pd.DataFrame]]:
    """The labels and the rows of each series: of each combination of the keys other than `x`."""
    keys = [key for key in order if key in summary and key != x]
    if "power" in keys and len(keys) > 1 and summary["power"].nunique() == 1:
        keys.remove("power")
    keys.sort(key=lambda key: summary[key].nunique() == 1)  # What varies sets the colour.
    if not keys:
        return [[""]], [summary]

    def words(key: str, label: Any) -> str:
        if key == "power":
            return f"{round(to_db(label), 9):.4g} dB"
        if isinstance(label, Real):
            return f"{summary.attrs.get(key, key)} = {float(label):.10g}"
        return str(label)

    groups = list(summary.groupby(keys, sort=False, observed=True))
    return [list(map(words, keys, labels)) for labels, _ in groups], [rows for _, rows in groups]
