"""Colours, markers and words that all plots share."""

import re
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fairopt.io.output import FIGURE_SUFFIXES, check_output, replacing

RATE = "(bit/s/Hz)"
TITLES = {
    "sum_rate": f"Sum rate {RATE}",
    "weakest_rate": f"Weakest user's rate {RATE}",
    "fairness": "ℓ1 fairness (0 to 1)",
    "expected_fairness": "Expected fairness (0 to 1)",
    "jain": "Jain's index (1/K to 1)",
}

# Okabe and Ito's palette, and Tol's muted one for the rest. Markers repeat what colour says.
BLUE, ORANGE, GREEN, RED, PINK, SKY, GREY = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#777777",
)  # fmt: skip
_KNOWN = {
    "maxsum": (ORANGE, "s"),
    "proportionalfair": (BLUE, "o"),
    "harmonicmean": (GREEN, "^"),
    "maxmin": (PINK, "v"),
    "tristage": (RED, "X"),
    "fairerthan": ("#000000", "D"),
    "fairest": (SKY, "P"),
    "native": ("#000000", "D"),
    "clarabel": (BLUE, "o"),
    "ecos": (GREEN, "^"),
    "scs": (RED, "X"),
    "highs": (ORANGE, "s"),
}
_OTHERS = [
    ("#332288", "p"),
    ("#882255", "h"),
    ("#999933", "<"),
    ("#44AA99", ">"),
    ("#663300", "d"),
    (GREY, "*"),
]


def styles(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """A style for each label. It depends on the label alone, unless two in one plot would clash."""
    chosen: dict[str, tuple[str, str]] = {}
    for label in labels:
        start = zlib.crc32(label.encode()) % len(_OTHERS)
        known = _KNOWN.get(re.sub(r"\(.*|[^a-z]", "", label.lower()))
        options = [*([known] if known else []), *_OTHERS[start:], *_OTHERS[:start]]
        chosen[label] = next(
            (style for style in options if style not in chosen.values()), options[0]
        )
    return {
        label: {"color": c, "marker": m, "label": text(label)} for label, (c, m) in chosen.items()
    }


def text(label: str) -> str:
    """Matplotlib would read $…$ as a formula, and hide a label that starts with an underscore."""
    return re.sub("^_", " _", label.replace("$", r"\$"))


def axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # Not before it is needed: it picks a back end.

        _, ax = pyplot.subplots(figsize=(7, 4.2), layout="constrained")
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.grid(color="0.92")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes, beside: bool = False) -> Axes:
    if beside:
        key = ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
        for line in key.get_lines():
            line.set_markersize(7)
    else:
        ax.legend(fontsize="small", framealpha=0.9, edgecolor="none")
    return ax


def canvas() -> Axes:
    """Axes for a file, with no window behind them."""
    return Figure(figsize=(8.5, 4.8), layout="constrained").subplots()


def save(ax: Axes, path: Path) -> None:
    figure = ax.get_figure(root=True)
    assert figure is not None
    with replacing(check_output(path, FIGURE_SUFFIXES)) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
