"""What makes a figure fit a paper: its size, its fonts, and a legend clear of the data."""

import textwrap
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox, ScaledTranslation

from fairopt.arguments import instance
from fairopt.io.output import FIGURE_SUFFIXES, check_output, replacing

COLUMN = (3.5, 2.4)  # Inches: one column of a two-column paper. The legend adds to the height.
FONT_SIZE = 8

_columns: WeakSet[Axes] = WeakSet()  # Those made here. Users' figures keep their size.
_legend_heights: WeakKeyDictionary[Axes, float] = WeakKeyDictionary()  # Room made, in inches.


def axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """Label the user's Axes, or new ones that fill a column."""
    if ax is None:
        from matplotlib import pyplot  # Not before it is needed: it picks a back end.

        ax = _column(pyplot.figure(dpi=2 * mpl.rcParams["figure.dpi"]))  # Legible on a screen.
    figure = _figure(instance(ax, Axes, "ax"))
    vars(figure).setdefault("savefig", partial(_save_with_truetype, figure))
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.grid(color="0.9", linewidth=0.5)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def canvas() -> Axes:
    """Axes for a file, with no window behind them."""
    return _column(Figure(dpi=300))


def _column(figure: Figure) -> Axes:
    figure.set_size_inches(COLUMN)
    figure.set_layout_engine("constrained")
    ax = figure.subplots()
    set_font_size(ax, FONT_SIZE)
    _columns.add(ax)
    return ax


def set_font_size(ax: Axes, size: Any) -> None:
    ax.tick_params(which="both", labelsize=size)
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set_fontsize(size)
        axis.get_offset_text().set_fontsize(size)


def _figure(ax: Axes) -> Figure:
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure


def _save_with_truetype(figure: Figure, fname: Any, **options: Any) -> None:
    """Publishers refuse Matplotlib's Type 3 fonts, and only a global setting replaces them.

    `PdfPages` writes its fonts when it closes, so a change for one page would garble the text.
    """
    truetype: Any = {} if isinstance(fname, PdfPages) else {"pdf.fonttype": 42, "ps.fonttype": 42}
    with mpl.rc_context(truetype):
        type(figure).savefig(figure, fname, **options)


def legend(ax: Axes, handles: Any = None) -> Axes:
    """Put the legend under the axes, where no data can be, in as many columns as fit."""
    handles = handles or ax.get_legend_handles_labels()[0]
    if not handles:
        return ax
    figure = _figure(ax)
    if old := ax.get_legend():
        old.remove()
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    below, beside = (axis.get_tightbbox() or ax.bbox for axis in (ax.xaxis, ax.yaxis))
    room, size = (
        ax.bbox.x1 - min(beside.x0, ax.bbox.x0),
        0.875 * float(ax.xaxis.label.get_fontsize()),
    )
    drop = ScaledTranslation(0, (below.y0 - ax.bbox.y0) / figure.dpi, figure.dpi_scale_trans)
    letters = max(12, int((room * 72 / figure.dpi / size - 3.5) / 0.56))
    labels = [textwrap.fill(each.get_label(), letters, break_on_hyphens=False) for each in handles]
    # The fewest rows that fit, and the fewest columns for those rows.
    for columns in sorted({-(-len(labels) // -(-len(labels) // n)) for n in range(1, 5)})[::-1]:
        key = ax.legend(
            handles, labels, ncols=columns, fontsize=size, frameon=False, loc="upper center",
            handlelength=2.8, handletextpad=0.5, columnspacing=1, labelspacing=0.35, borderpad=0,
        )  # fmt: skip
        if (box := key.get_window_extent()).width <= room:
            break
    for line in key.get_lines():
        line.set_markersize(min(line.get_markersize(), 0.8 * size))
    wide = box.width > ax.bbox.width  # Then it reaches under the y axis' labels.
    key.set_loc("upper right" if wide else "upper center")
    key.set_bbox_to_anchor((1 if wide else 0.5, 0), ax.transAxes + drop)
    key.borderaxespad = 0.4

    height = box.height / figure.dpi + size / 72
    extra, _legend_heights[ax] = height - _legend_heights.get(ax, 0), height
    if ax in _columns:
        figure.set_figheight(figure.get_figheight() + extra)
    elif not engine:  # Nothing else would keep the legend on the page.
        place = ax.get_position()
        lift = min(extra * figure.dpi / ax.bbox.height, 0.6) * place.height
        ax.set_position(Bbox.from_extents(place.x0, place.y0 + lift, place.x1, place.y1))
        ax.set_in_layout(True)
    return ax


def save(ax: Axes, path: Path) -> None:
    with replacing(check_output(path, FIGURE_SUFFIXES)) as file:
        _figure(ax).savefig(file, format=path.suffix[1:].lower())
