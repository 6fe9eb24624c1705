import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import fairopt as fo
from tests.support import WORKED, rayleigh

SCHEME = fo.ZFDPC(WORKED, 2)


@pytest.fixture
def ax():
    return Figure().subplots()


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def study(objectives):
    return fo.simulate(objectives, fo.ZFDPC, fo.Rayleigh(2, 2), [1, 10], draws=50, seed=0)


def test_bars_are_the_rates_and_powers(ax):
    result = fo.MaxSum().solve(SCHEME)
    assert fo.plot.allocation(result, ax) is ax
    assert_allclose(
        [[bar.get_height() for bar in a.patches] for a in ax.figure.axes],
        [result.rates, result.powers],
    )


def test_the_tradeoff_marks_the_selected_point(ax):
    drawn = lines(fo.plot.tradeoff(SCHEME, ax=ax))
    per_slot = drawn["Tri-stage, mean per-slot fairness"].get_xydata()
    assert_allclose(per_slot, [[3.0314808, 0.6470862]], atol=1e-6)
    long_run = fo.l1_fairness(fo.TriStage().solve(SCHEME).rates)
    assert_allclose(drawn["Tri-stage"].get_ydata(), [long_run])
    [dashed] = [label for label, line in drawn.items() if line.get_linestyle() == "--"]
    assert "not the fairness of users' long-run rates" in dashed
    assert "bit/s/Hz" in ax.get_xlabel()


def test_orthogonal_users_have_one_region_under_every_scheme(ax):
    for line in fo.plot.rate_regions(np.diag([1, 2]), 3, ax=ax).lines:
        assert_allclose((2 ** line.get_xydata() - 1) @ [1, 0.25], 3, rtol=1e-6)
    assert len(ax.lines) == 5


def test_the_linear_region_of_users_on_one_antenna_is_that_of_power_control(ax):
    sinr = (
        2 ** lines(fo.plot.rate_regions([[1], [2]], 30, ax=ax))["Linear, in one slot"].get_xydata()
        - 1
    )
    powers = sinr / (1 + sinr) * (30 + np.array([1, 0.25]))  # From SINR = p / (P - p + 1 / gain).
    assert_allclose(powers.sum(axis=1), 30, rtol=1e-6)
    assert (np.abs(sinr - 1).max(axis=1) < 0.1).any()  # The dent, where both SINRs are near 1.


def test_on_one_antenna_rate_splitting_and_noma_draw_the_capacity_region(ax):
    drawn = lines(fo.plot.rate_regions([[1], [2]], 30, ax=ax, rate_splitting=True, noma=True))
    for name in "Rate splitting", "NOMA":
        weak, strong = (2 ** drawn[f"{name}, in one slot"].get_xydata() - 1).T
        assert_allclose(strong / 4 + weak * (1 + strong / 4), 30, rtol=1e-5)


def test_an_objective_keeps_its_colour(ax):
    both, one = study([fo.MaxSum(), fo.MaxMin()]), study({"max-min": fo.MaxMin()})
    curves = fo.plot.study(both, ax=ax).lines
    assert_allclose(curves[1].get_ydata().astype(float), both.summary()["sum_rate"][2:])
    [other] = fo.plot.rate_distribution(one, 10, Figure().subplots()).lines
    assert curves[0].get_color() != curves[1].get_color() == other.get_color()
    assert other.get_xdata().max() == one.rates("max-min", 10).max()


def test_labels_stay_text(ax):
    result = study({"$\\oops$ <b>": fo.MaxSum()})
    fo.plot.study(result, ax=ax).figure.draw_without_rendering()
    assert "&lt;b&gt;" in result._repr_html_()


def test_reprs_are_one_short_line_and_jupyter_gets_tables():
    stack = fo.DPC(rayleigh(30, draws=1), 1)
    things = [stack.channel, stack, SCHEME, fo.MaxSum().solve(stack), fo.TriStage().solve(SCHEME)]
    for thing in [*things, fo.tradeoff(SCHEME), fo.frontier(SCHEME), study([fo.MaxSum()])]:
        assert len(repr(thing)) < 100
        assert "<table" in thing._repr_html_()
    assert (
        repr(fo.FairerThan(fo.AlphaFair(2, [1, 3])))
        == "FairerThan(reference=AlphaFair(alpha=2, weights=[1.0, 3.0]))"
    )
