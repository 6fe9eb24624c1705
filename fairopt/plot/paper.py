"""The figures of `fairopt reproduce`."""

import pandas as pd
from matplotlib.axes import Axes

from fairopt.plot import style
from fairopt.plot.studies import comparison
from fairopt.studies.paper import Experiment


def experiment(result: Experiment, ax: Axes) -> Axes:
    bound = result.bound
    ax.plot(bound["sum_rate"], bound["fairness"], "--", color=style.GREY, label="rate-split bound")
    ax.set_title(f"ZF-DPC, {result.users} users and antennas, {result.power_db:g} dB")
    return comparison(result.summary, ax)


def measures(summary: pd.DataFrame, ax: Axes) -> Axes:
    style.axes(ax, "Power over noise (dB)", "Mean fairness (0 to 1)").set_title(
        "ZF-DPC, 8 users and antennas"
    )
    for label, look in style.styles(summary["objective"].unique()).items():
        rows = summary[summary["objective"] == label]
        look |= {"label": f"{label}, ℓ1", "markersize": 5}
        ax.plot(rows["power_db"], rows["fairness"], **look)
        look |= {"label": f"{label}, Jain", "markerfacecolor": "white"}
        ax.plot(rows["power_db"], rows["jain"], ":", **look)
    return style.legend(ax)
