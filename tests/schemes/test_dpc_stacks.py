"""DPC with more users or antennas than can be listed, against the optimality conditions."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import fairopt as fo
from tests.support import assert_delivers, assert_rates, objective, rayleigh, unserved_ok


def largest_weighted_sum(blocks, power, weights):
    """By BFGS on the factors of the uplink's covariances, with the users in order of weight."""
    users, rx, antennas = blocks.shape
    order = np.argsort(-weights)
    steps = -np.diff(weights[order], append=0)
    blocks = blocks[order]

    def loss(x):
        factors = x.view(complex).reshape(users, rx, rx) * np.sqrt(power) / np.linalg.norm(x)
        signals = factors @ blocks
        heard = np.eye(antennas) + np.cumsum(signals.conj().mT @ signals, axis=0)
        return -steps @ np.linalg.slogdet(heard).logabsdet / np.log(2)

    start = np.tile(np.eye(rx, dtype=complex), (users, 1, 1)).ravel().view(float)
    return -minimize(loss, start, method="BFGS", options={"gtol": 1e-7}).fun


@pytest.mark.parametrize(("users", "antennas", "rx"), [(8, 8, 1), (12, 3, 1), (4, 4, 2), (3, 2, 3)])
@pytest.mark.parametrize("power", [1, 100])
@pytest.mark.parametrize(
    ("declared", "slope", "method"),
    [
        (fo.MaxSum(), np.ones_like, "dual uplink"),
        (fo.ProportionalFair(), np.reciprocal, "dual uplink"),
        (objective(lambda r: cp.sum(cp.log1p(r))), lambda r: 1 / (1 + r), "interior point"),
    ],
)
def test_no_point_is_worth_more_at_the_slope_of_the_utility(
    declared, slope, method, users, antennas, rx, power
):
    channel = rayleigh(users, antennas, rx, spread=6, draws=6)
    result = declared.solve(fo.DPC(channel, power))
    assert (set(result.status), set(result.method)) == ({"optimal"}, {method})
    rates = result.rates[-1]
    best = largest_weighted_sum(channel.blocks[-1], power, slope(rates))
    assert slope(rates) @ rates == pytest.approx(best, rel=1e-6)
    assert_delivers(result[-1], channel[-1], power)


def test_the_largest_sum_is_split_by_the_least_norm_over_all_sets():
    channel = rayleigh(7, 3, draws=3)
    result = fo.MaxSum().solve(fo.DPC(channel, 30))
    for rows, rates in zip(channel.array, result.rates, strict=True):
        powers = np.full(7, 30 / 7)
        for _ in range(20_000):  # The sum capacity's powers have equal slopes.
            inverse = np.linalg.inv(np.eye(3) + rows.conj().T * powers @ rows)
            powers *= np.einsum("ki,ij,kj->k", rows, inverse, rows.conj()).real
            powers *= 30 / powers.sum()
        sets = (np.arange(1, 128)[:, None] >> np.arange(7)) % 2
        heard = np.eye(3) + np.einsum("sk,ki,kj->sij", sets * powers, rows.conj(), rows)
        capacities = np.linalg.slogdet(heard).logabsdet / np.log(2)
        even = cp.Variable(7)
        limits = [sets @ even <= capacities, cp.sum(even) >= capacities[-1] - 1e-9]
        cp.Problem(cp.Minimize(cp.sum_squares(even)), limits).solve("CLARABEL")
        assert_allclose(rates, even.value, atol=1e-4)


@pytest.mark.parametrize("power", [1e-3, 3.5, 1e6])
def test_identical_users_share_one_capacity_by_their_weights(power):
    """Under the sets of one order their powers are not unique, so the proof takes several."""
    weights = np.arange(1.0, 10)
    scheme = fo.DPC([[1, 1j]] * 9, power)
    for declared in fo.ProportionalFair(weights), fo.MaxMin(weights):
        result = declared.solve(scheme, solver="NATIVE")
        assert (result.status, result.method) == ("optimal", "dual uplink")
        assert_rates(result.rates, np.log2(1 + 2 * power) * weights / 45, 1e-6)


@unserved_ok
@pytest.mark.parametrize("rx", [1, 2])
def test_each_draw_of_a_stack_may_lack_other_users(rx):
    blocks = rayleigh(7, 4, rx, draws=3).blocks.copy()
    blocks[0, 0] = blocks[1, 3:6] = blocks[2, 1, -1] = 0
    channel = fo.Channel(blocks, "draw user rx tx")
    for declared in fo.MaxSum(), fo.MaxMin(), fo.CakeCut(0.8):
        result = declared.solve(fo.DPC(channel, 10))
        for draw in range(3):
            served = blocks[draw].any(axis=(1, 2))
            fewer = fo.DPC(fo.Channel(blocks[draw, served], "user rx tx"), 10)
            assert_rates(result.rates[draw, served], declared.solve(fewer).rates, 1e-6)
            assert_delivers(result[draw], channel[draw], 10)


def test_a_price_on_power_water_fills_orthogonal_users_of_two_antennas():
    gains = np.array([9, 4, 2, 0.3])
    channel = fo.Channel(np.diag(np.sqrt(gains)).reshape(2, 2, 4), "user rx tx")
    priced = objective(lambda r: cp.sum(r) - fo.power_of(r) / np.log(2))
    result = priced.solve(fo.DPC(channel, 10))
    assert (result.status, result.method) == ("optimal", "interior point")
    assert_allclose(result.rates, np.log2([36, 2]), atol=1e-5)  # The water level is 1.


@pytest.mark.parametrize("power", [1, 100])
def test_the_curve_of_a_stack_has_each_cake_cut(power):
    scheme = fo.DPC(rayleigh(6, draws=8), power)
    curve = fo.tradeoff(scheme, grid=6)
    for cut, sum_rates in zip(np.linspace(0, 1, 6), curve.sum_rates.T, strict=True):
        assert_allclose(sum_rates, fo.CakeCut(cut).solve(scheme).sum_rate, rtol=1e-7)
