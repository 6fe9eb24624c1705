"""What a figure needs to go into a paper unedited."""

import io
import pickle
from functools import partial
from itertools import product

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_pdf import PdfPages
from numpy.testing import assert_allclose

import fairopt as fo
from fairopt.studies.names import readable
from tests.support import WORKED


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def summary(**keys):
    """Every combination of the keys. The sum rate is the row's number."""
    keys = {"objective": ["MaxSum", "ProportionalFair"], "power": [1, 10, 100]} | keys
    rows = pd.DataFrame(product(*keys.values()), columns=list(keys))
    return rows.assign(sum_rate=rows.index, sum_rate_ci=0.5, fairness=0.5)


def words(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def in_greyscale(ax):
    return {(line.get_marker(), line.get_fillstyle()) for line in ax.lines}


SCHEMES = summary(scheme=["ZF", "ZFDPC", "DPC"])


def test_three_schemes_and_two_objectives_fill_a_column():
    ax = fo.plot.study(SCHEMES)
    assert ax.figure.get_figwidth() == 3.5
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Transmit power (dB)", "Sum rate (bit/s/Hz)")
    assert words(ax) == ["ZF", "ZF-DPC", "DPC", "Max-sum", "Proportional fair"]
    [line] = [each for each in ax.lines if each.get_label() == "ZF-DPC, Proportional fair"]
    entries = ax.get_legend().get_lines()
    assert entries[1].get_color() == line.get_color()
    assert entries[4].get_linestyle() == line.get_linestyle() != entries[3].get_linestyle()
    assert_allclose(line.get_xydata(), [[0, 10], [10, 13], [20, 16]])
    assert len(in_greyscale(ax)) == 6
    assert len({line.get_color() for line in ax.lines}) == 3


def test_the_legend_leaves_out_what_all_series_share_and_a_name_keeps_its_colour():
    both = fo.plot.study(summary(objective=["MaxMin"], scheme=["mine", "yours"]), power_axis="SNR")
    assert (words(both), both.get_xlabel()) == (["mine", "yours"], "SNR (dB)")
    [alone] = fo.plot.study(summary(objective=["MaxMin"], scheme=["yours"])).lines
    assert alone.get_color() == both.lines[1].get_color() != both.lines[0].get_color()


def test_numbers_are_a_sweep_and_words_are_side_by_side():
    rows = summary(channel=[8, 2, 4], power=[10])
    first, _ = fo.plot.study(rows, x="channel").lines
    assert_allclose(first.get_xydata(), [[2, 1], [4, 2], [8, 0]])
    ax = fo.plot.study(rows, x="objective")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["Max-sum", "Proportional fair"]
    assert words(ax) == ["channel = 8", "channel = 2", "channel = 4"]
    assert {line.get_linestyle() for line in ax.lines} == {"None"}
    ax = fo.plot.study(summary(objective=[0, np.inf, 1], power=[1]), x="objective")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["0", "1", "inf"]
    assert_allclose(ax.lines[0].get_ydata(), [0, 2, 1])


@pytest.mark.parametrize(
    ("draw", "calls"),
    [
        (lambda ax: fo.plot.study(SCHEMES, ax=ax), 5),
        (lambda ax: fo.plot.study(summary(scheme="ab", channel="cdef"), ax=ax, x="objective"), 1),
        (lambda ax: fo.plot.comparison(summary(power=[1]), ax), 2),
        (lambda ax: fo.plot.rate_regions(WORKED[:2], 2, ax=ax), 2),
        (lambda ax: fo.plot.tradeoff(fo.ZFDPC(WORKED, 2), [fo.MaxSum()], ax, grid=5), 2),
    ],
)
def test_repeated_calls_never_reuse_a_style_or_a_name(draw, calls):
    ax = None
    for _ in range(calls):
        ax = draw(ax)
    looks = {(each.get_marker(), each.get_fillstyle(), each.get_linestyle()) for each in ax.lines}
    assert len(looks) == len(set(words(ax))) == len(ax.lines)


@pytest.mark.parametrize("layout", ["own", None, "constrained"])
def test_the_legend_is_on_the_page_and_clear_of_the_axes(layout):
    ax = None if layout == "own" else plt.subplots(figsize=(4, 4), layout=layout)[1]
    ax = fo.plot.study(summary(objective=["a very long name " * 6]), ax=ax)
    fo.plot.study(SCHEMES, ax=ax).figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert box.y1 <= ax.xaxis.label.get_window_extent().y0
    assert all(ax.figure.bbox.contains(*corner) for corner in box.corners())
    assert ax.bbox.height / ax.figure.dpi > (1.8 if layout == "own" else 1.4)


@pytest.mark.parametrize("own", [True, False])
def test_a_users_savefig_embeds_truetype_and_changes_no_setting(own):
    ax = None if own else plt.subplots()[1]
    before = dict(mpl.rcParams)
    figure = pickle.loads(pickle.dumps(fo.plot.study(SCHEMES, "fairness", ax).figure))
    figure.savefig(file := io.BytesIO(), format="pdf")
    assert b"/FontFile2" in file.getvalue()
    assert b"/Type3" not in file.getvalue()
    assert dict(mpl.rcParams) == before


def test_a_pdf_of_several_pages_keeps_text_in_the_encoding_of_its_fonts():
    figure, files = fo.plot.study(SCHEMES, ax=plt.subplots()[1]).figure, []
    for save in (figure.savefig, partial(type(figure).savefig, figure)):
        files.append(io.BytesIO())
        with PdfPages(files[-1], metadata={"CreationDate": None}) as pages:
            save(pages, format="pdf")
    assert files[0].getvalue() == files[1].getvalue()


def test_users_labels_are_shown_as_they_are():
    labels = ["_hidden", "$x^$", "max-min", "Mine(alpha=2.0)"]
    ax = fo.plot.study(summary(objective=labels))
    ax.figure.draw_without_rendering()
    assert [word.strip().replace(r"\$", "$") for word in words(ax)] == labels
    fo.plot.study(summary(objective=labels), x="objective").figure.draw_without_rendering()


@pytest.mark.parametrize(
    ("label", "name"),
    [
        ("AlphaFair(alpha=2.0) #2", "α-fair (α = 2) #2"),
        ("TimeShared(ZFDPC, group=2)", "Time-shared ZF-DPC (group = 2)"),
        ("Linear(beams='rzf')", "Linear (RZF)"),
        ("FairerThan(reference=MaxSum())", "Fairest at the sum rate of Max-sum"),
    ],
)
def test_labels_made_from_classes_become_the_fields_words(label, name):
    assert readable(label) == name


@pytest.mark.parametrize(
    ("rows", "x", "cause"),
    [
        (SCHEMES, "channel", "no column 'channel'"),
        (SCHEMES, "snr", "x must be"),
        (SCHEMES.drop(columns="scheme"), "power", "one row for each"),
        (SCHEMES[:0], "power", "no rows"),
        ([1, 2], "power", "Study or its summary"),
    ],
)
def test_rows_that_make_no_figure_are_refused_before_one_is_opened(rows, x, cause):
    with pytest.raises(fo.InputError, match=cause):
        fo.plot.study(rows, x=x)
    assert not plt.get_fignums()
