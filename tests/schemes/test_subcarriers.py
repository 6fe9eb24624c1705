"""Pools of few blocks, against their whole conic models."""

import cvxpy as cp
import numpy as np
import pytest

import fairopt as fo
from tests.support import assert_rates, objective, rayleigh


def ofdma_rates(gains, power, share_power, utility):
    shares, energies = (cp.Variable(gains.shape, nonneg=True) for _ in range(2))
    nats = -cp.rel_entr(shares, shares + cp.multiply(gains * power, energies))
    rates = cp.sum(nats, axis=0) / (len(gains) * np.log(2))
    budget = cp.sum(energies) <= len(gains) if share_power else energies <= shares
    cp.Problem(cp.Maximize(utility(rates)), [cp.sum(shares, axis=1) <= 1, budget]).solve("CLARABEL")
    return rates.value


def ofdma(channel, power, share_power=True):
    return fo.Pooled(fo.TimeShared(fo.ZF, channel, power, group=1), share_power=share_power)


@pytest.mark.parametrize("share_power", [True, False])
@pytest.mark.parametrize("power", [0.1, 10])
@pytest.mark.parametrize(
    "utility", [cp.min, lambda r: cp.sum(cp.log(r)), lambda r: cp.sum(r) + 3 * cp.min(r)]
)
def test_ofdma_equals_its_conic_model(utility, power, share_power):
    channel = rayleigh(4, 1, spread=10, draws=16)
    scheme = ofdma(channel, power, share_power)
    result = objective(utility).solve(scheme)
    assert (result.status, result.method) == ("optimal", "subcarrier shares")
    expected = ofdma_rates(abs(channel.array[..., 0]) ** 2, power, share_power, utility)
    assert utility(result.rates).value == pytest.approx(utility(expected).value, rel=1e-5)
    assert_rates(fo.evaluate(scheme, result).rates, result.rates, 1e-8)
    assert result.powers.sum() <= power


@pytest.mark.parametrize("power_db", [-40, 10, 60])
def test_max_min_on_64_subcarriers_splits_fewer_of_them_than_there_are_users(power_db):
    scheme = ofdma(rayleigh(8, 1, draws=64), fo.from_db(power_db))
    result = fo.MaxMin().solve(scheme)
    assert (result.status, result.method) == ("optimal", "subcarrier shares")
    blocks = [slot.block for slot in result.slots if slot.rates.any() and slot.share > 1e-7]
    assert len(blocks) - len(set(blocks)) < 8


@pytest.mark.parametrize("power", [1e-2, 10])
def test_a_pool_of_square_zero_forcing_under_limits_equals_its_conic_model(power):
    channel, limits = rayleigh(3, draws=3), np.array([1, 2, 3]) / 6
    result = fo.MaxMin().solve(fo.Pooled(fo.AntennaLimits(fo.ZF, channel, power, limits=limits)))
    shares = cp.Variable((3, 3), nonneg=True)
    loads = abs(np.linalg.inv(channel.array)) ** 2
    constraints = [loads[block] @ shares[block] <= limits for block in range(3)]
    level = cp.min(cp.sum(cp.log1p(power * shares), axis=0)) / (3 * np.log(2) * power)
    best = cp.Problem(cp.Maximize(level), constraints).solve("CLARABEL") * power
    assert result.status == "optimal"
    assert result.rates.min() == pytest.approx(best, rel=1e-5)
    assert all((slot.antenna_powers <= limits * power).all() for slot in result.slots)
