"""Users' own formulas and the trade-offs, on linear precoding."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fairopt as fo
from tests.linear_support import brute_force, cone_power, rates_of
from tests.support import WORKED, assert_delivers, bisect, objective, rayleigh


class Nash(fo.Objective):
    def utility(self, rates):
        return cp.sum(cp.log(rates - fo.PerDraw(lambda s: s.lone_rates / 9, shape=rates.shape)))


class Kinked(fo.Objective):
    def utility(self, rates):
        return cp.min(rates) + 0.1 * cp.sum(rates)


class Tied(fo.Objective):
    def utility(self, rates):
        return cp.sum(cp.sqrt(rates))

    def constraints(self, rates, scheme):
        return [rates[0] <= 2 * rates[2]]


class Epigraph(fo.Objective):
    def __init__(self):
        self.weakest = cp.Variable()

    def utility(self, rates):
        return self.weakest + 0.1 * cp.sum(rates)

    def constraints(self, rates, scheme):
        return [rates >= self.weakest]


class Aim(fo.Objective):
    def utility(self, rates):
        return -cp.sum_squares(rates - np.array([0.5, 0.2, 0.1]))


class Greedy(Kinked):
    def __init__(self, total):
        self.total = total

    def constraints(self, rates, scheme):
        return [cp.sum(rates) >= self.total]


@pytest.mark.parametrize("beams", ["optimal", "mrt"])
def test_users_formulas_match_brute_force(beams):
    scheme, lone = fo.Linear(WORKED, 2, beams=beams), np.log2(1 + 2 * (abs(WORKED) ** 2).sum(1))

    def kinked(r):
        return r.min(axis=-1) + 0.1 * r.sum(axis=-1)

    for declared, utility in [
        (Nash(), lambda r: np.log(r - lone / 9).sum(axis=-1)),
        (Kinked(), kinked),
        (Epigraph(), kinked),
        (
            Tied(),
            lambda r: np.sqrt(r[..., 1:]).sum(-1) + np.sqrt(np.fmin(r[..., 0], 2 * r[..., 2])),
        ),
    ]:
        best = declared.solve(scheme)
        assert best.status == "local"
        assert utility(best.rates) == pytest.approx(
            brute_force(WORKED, 2, beams, utility), abs=1e-4
        )
        assert_delivers(best, WORKED, 2)


class Steep(fo.Objective):
    def utility(self, rates):
        return -cp.sum(cp.power(rates, -4))

    def constraints(self, rates, scheme):
        return [cp.norm(rates) <= 100]  # It never binds, and takes a conic solver.


def test_a_steep_formula_with_a_cone_finds_the_proved_optimum_at_low_snr():
    scheme = fo.Linear(rayleigh(4, 3, spread=20), 0.01, beams="mrt")
    proved = fo.AlphaFair(5).solve(scheme)
    assert proved.status == "optimal"
    assert_allclose(Steep().solve(scheme).rates, proved.rates, rtol=1e-3)


def test_a_peak_inside_the_region_takes_the_least_power():
    best = Aim().solve(fo.Linear(WORKED, 2))
    assert_allclose(best.rates, [0.5, 0.2, 0.1], atol=1e-5)
    assert best.powers.sum() == pytest.approx(cone_power(WORKED, best.rates), rel=1e-5)


def test_constraints_are_called_infeasible_only_with_a_proof():
    with pytest.raises(fo.InfeasibleError):
        Greedy(10).solve(fo.Linear(WORKED, 2))
    with pytest.raises(fo.InfeasibleError, match="domain of Nash"):
        Nash().solve(fo.Linear(np.ones((3, 1)), 1e4))
    with pytest.raises(fo.SolverError, match="does not prove"):
        Greedy(3.7).solve(fo.Linear(WORKED, 2, beams="mrt"))
    with pytest.raises(fo.InfeasibleError, match=r"largest found is 3\.92"):
        fo.Fairest(4).solve(fo.Linear(WORKED, 2))


def test_the_fairest_of_two_users_is_where_the_edge_has_that_sum():
    h = WORKED[::2]

    def edge(share):
        return rates_of(h, 2, "optimal", np.array([[share, 1 - share]]))[0]

    share = bisect(lambda x: edge(float(x)).sum() - 2.5, 0.1, 0.9)
    for measure in fo.l1_fairness, fo.jain_index:
        best = fo.Fairest(2.5, measure).solve(fo.Linear(h, 2))
        assert_allclose(best.rates, edge(float(share)), atol=1e-5)


def test_the_trade_offs_work():
    scheme = fo.Linear(WORKED, 2)
    floor = fo.MaxMin().solve(scheme.with_power(1)).weakest_rate
    expected = brute_force(
        WORKED, 2, "optimal", lambda r: r.sum(1) - 30 * (floor - r).clip(0).sum(1)
    )
    assert fo.CakeCut(0.5).solve(scheme).sum_rate == pytest.approx(expected, abs=2e-3)
    reference = fo.ProportionalFair().solve(scheme)
    fairer = fo.FairerThan(fo.ProportionalFair()).solve(scheme)
    assert fairer.sum_rate == pytest.approx(reference.sum_rate)
    assert fairer.fairness > reference.fairness
    assert fairer.weakest_rate >= reference.weakest_rate
    assert_delivers(fo.TriStage(grid=11).solve(scheme), WORKED, 2)
    curve = fo.frontier(scheme, points=4)
    assert_allclose(curve.rates.sum(axis=1), np.linspace(3 * 0.43688, 3.9245, 4), atol=1e-4)
    assert (np.diff(curve.fairness) < 0).all()


def test_caps_leave_no_power_unspent_where_interference_dwarfs_the_noise():
    """On one antenna, a rate r takes the share 1 - 2^-r of all that is heard."""
    capped = objective(lambda r: cp.sum(cp.minimum(r, 0.62)))
    result = capped.solve(fo.Linear(np.ones((3, 1)), 1e6), min_rate=[0.3, 0.3, 0])
    left = 1e6 / (1e6 + 1) - 2 * (1 - 2**-0.62)
    assert result.method == "inner models"
    assert result.sum_rate == pytest.approx(1.24 - np.log2(1 - left), abs=1e-6)
