"""Linear precoding and power control, against cone models, brute force and closed forms."""

from functools import partial
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fairopt as fo
from fairopt.numerics.interference.log_powers import concave_gap
from fairopt.numerics.interference.network import AffineNetwork
from fairopt.numerics.power_mean import LogPowerMean
from tests.linear_support import brute_force, cone_power, directions, rates_of
from tests.support import WORKED, alpha_utility, assert_delivers, rayleigh, unserved_ok

BEAMS = ["optimal", "mrt", "rzf"]
CLASSICS = [fo.MaxSum(), fo.ProportionalFair(), fo.MaxMin()]


@pytest.mark.parametrize(
    ("beams", "expected"),
    [
        ("optimal", [[2.4251, 1.4994, 0], [1.3582, 1.0944, 0.1613], [0.43688] * 3]),
        ("mrt", [[3.4594, 0, 0], [0.9293, 0.8470, 0.1834], [0.41555] * 3]),
        ("rzf", [[2.4066, 1.4954, 0], [1.4394, 1.0862, 0.1508], [0.37161] * 3]),
    ],
)
def test_known_values_and_what_is_proved(beams, expected):
    statuses = ["local", "local" if beams == "optimal" else "optimal", "optimal"]
    for objective, rates, status in zip(CLASSICS, expected, statuses, strict=True):
        best = objective.solve(fo.Linear(WORKED, 2, beams=beams))
        assert_allclose(best.rates, rates, atol=1e-4)
        assert best.status == status
        assert np.isnan(best.gap) if status == "local" else best.gap <= 1e-7
        assert len(best.slots) == 1
        assert_delivers(best, WORKED, 2)


def test_least_power_equals_the_cone_model():
    assert fo.Linear(WORKED, 2).least_power(1) == pytest.approx(10.1743, abs=1e-4)
    for (users, antennas), top in ((4, 4), 5), ((3, 6), 4), ((5, 3), 1.2):
        channel = rayleigh(users, antennas, spread=15, draws=3).array
        rates = np.random.default_rng(0).uniform(0, top, (3, users)) * (np.arange(users) != 1)
        expected = [cone_power(*draw) for draw in zip(channel, rates, strict=True)]
        for power in 1e-3, 1e6:
            assert_allclose(fo.Linear(channel, power).least_power(rates), expected, rtol=1e-5)


@pytest.mark.parametrize(("users", "antennas"), [(3, 3), (4, 2)])
def test_max_min_equals_bisection_on_the_cone_model(users, antennas):
    h, weights = rayleigh(users, antennas, spread=10).array, np.linspace(1, 2, users)
    floors = np.eye(users)[0] * 1.5
    low, high = 0, 2
    for _ in range(18):
        level = (low + high) / 2
        reached = cone_power(h, np.maximum(level * weights, floors)) <= 20
        low, high = (level, high) if reached else (low, level)
    best = fo.MaxMin(weights).solve(fo.Linear(h, 20), min_rate=floors)
    assert best.status == "optimal"
    assert low * weights[0] < floors[0]
    assert_allclose(best.rates, np.maximum(low * weights, floors), atol=3e-5)


def test_no_power_separates_identical_rows():
    scheme = fo.Linear([[1, 1j], [1, 1j], [1, 0]], 1)
    needed = scheme.least_power([[1, 1, 0], [3, 0.5, 1], [0.99, 0.99, 0], [0, 0, 0]])
    sinr = 2**0.99 - 1
    assert_allclose(needed, [np.inf, np.inf, sinr / (1 - sinr), 0])
    with pytest.raises(fo.InfeasibleError, match="no power"):
        fo.MaxSum().solve(scheme, min_rate=1)


def test_floors_are_met_up_to_the_edge_and_refused_past_it():
    scheme = fo.Linear(WORKED, 2)
    edge = fo.MaxMin().solve(scheme).rates
    assert_allclose(fo.MaxSum().solve(scheme, min_rate=edge).rates, edge)
    with pytest.raises(fo.InfeasibleError, match=r"power of 10\.174"):
        fo.MaxSum().solve(scheme, min_rate=1)
    with pytest.raises(fo.InfeasibleError):
        fo.MaxSum().solve(scheme, min_rate=edge * (1 + 1e-7))
    with pytest.raises(fo.InfeasibleError, match="past an SNR of 140 dB"):
        fo.MaxSum().solve(scheme, min_rate=100)


def test_rzf_follows_the_budget():
    needed = fo.Linear(WORKED, 2, beams="rzf").least_power(1)
    heard = np.abs(WORKED @ directions(WORKED, needed, "rzf")) ** 2
    powers = np.linalg.solve(2 * np.diag(np.diag(heard)) - heard, np.ones(3))  # Each SINR is 1.
    assert powers.sum() == pytest.approx(needed)
    best = fo.MaxMin().solve(fo.Linear(WORKED, 2, beams="rzf").with_power(needed))
    assert_allclose(best.rates, 1)


@pytest.mark.parametrize("beams", BEAMS)
@pytest.mark.parametrize(("users", "antennas"), [(2, 2), (3, 3), (3, 2)])
def test_few_users_match_brute_force(users, antennas, beams):
    channel = rayleigh(users, antennas, spread=6, draws=4).array
    channel = channel * 10 ** (np.array([0, 10, 20, 30]) / 20)[:, None, None]
    for alpha in 0, 1:
        best = fo.AlphaFair(alpha).solve(fo.Linear(channel, 1, beams=beams))
        utility = partial(alpha_utility, alpha=alpha)
        expected = [brute_force(h, 1, beams, utility) for h in channel]
        assert_allclose(utility(best.rates), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize(("users", "antennas"), [(4, 4), (5, 8), (5, 3)])
def test_optimal_beams_lie_between_fixed_ones_and_dpc(users, antennas):
    channel = rayleigh(users, antennas, spread=10, draws=30).array
    channel = channel * np.logspace(-0.5, 2, 30)[:, None, None]
    simpler = [partial(fo.Linear, beams="mrt"), partial(fo.Linear, beams="rzf")]
    simpler += [fo.ZF] * (users <= antennas)
    for alpha in 0, 1, np.inf:
        linear, dpc, *others = (
            alpha_utility(fo.AlphaFair(alpha).solve(kind(channel, 1)).rates, alpha)
            for kind in (fo.Linear, fo.DPC, *simpler)
        )
        assert (np.max(others, axis=0) <= linear + 1e-9).all()
        assert (linear <= dpc + 1e-6).all()


def test_proved_power_control_equals_a_geometric_model_of_it():
    """Max-min with self-interference is a geometric program in the SINRs."""
    rng = np.random.default_rng(0)
    gains, cross, noise = rng.uniform(5, 20, 4), rng.uniform(0.1, 1, (4, 4)), rng.uniform(1, 2, 4)
    p, sinr = cp.Variable(4, pos=True), cp.Variable(pos=True)
    limits = [sinr * (cross[k] @ p + noise[k]) <= gains[k] * p[k] for k in range(4)]
    cp.Problem(cp.Maximize(sinr), [*limits, cp.sum(p) <= 5]).solve(gp=True)
    scheme = fo.InterferenceChannels(gains, cross, 5, noise)
    assert_allclose(fo.MaxMin().solve(scheme).rates, np.log2(1 + sinr.value), rtol=1e-5)
    assert_allclose(scheme.lone_rates, np.log2(1 + 5 * gains / (5 * np.diag(cross) + noise)))
    assert scheme.least_power(np.log2(1 + gains / np.diag(cross)) * np.eye(4)[0]) == np.inf
    for objective in fo.ProportionalFair([1, 2, 0, 3]), fo.HarmonicMean(), fo.AlphaFair(30):
        best = objective.solve(scheme, min_rate=[2.5, 0, 0.3, 0])
        assert best.status == "optimal"
        assert_allclose(
            best.rates, np.log2(1 + gains * best.powers / (cross @ best.powers + noise))
        )


def test_the_proof_bounds_what_poor_powers_miss():
    heard = 2 * np.abs(WORKED @ directions(WORKED, 2, "mrt")) ** 2
    shares = np.random.default_rng(0).dirichlet([4, 4, 8], 300) * np.linspace(0.9, 1, 300)[:, None]
    coupling = AffineNetwork.of(np.diag(heard)[None], (heard - np.diag(np.diag(heard)))[None])
    for alpha, mean in (1, lambda r: np.log(r).mean(1)), (2, lambda r: -np.log((1 / r).mean(1))):
        missed = brute_force(WORKED, 2, "mrt", mean) - mean(rates_of(WORKED, 2, "mrt", shares))
        utility = LogPowerMean(alpha, np.full((300, 3), 1 / 3))
        assert (concave_gap(coupling[[0] * 300], utility, 0 * shares, shares) >= missed).all()


def test_without_interference_it_is_water_filling():
    gains = np.random.default_rng(0).exponential(size=(20, 5))
    for objective in *CLASSICS, fo.AlphaFair(0.3), fo.CakeCut(0.5):
        found = objective.solve(fo.InterferenceChannels(gains, np.zeros((5, 5)), 10))
        assert_allclose(
            found.rates, objective.solve(fo.ParallelChannels(gains, 10)).rates, atol=1e-7
        )


def test_the_length_of_given_beams_does_not_matter():
    beams = np.linalg.inv(WORKED) * [1e-170, 3j, 1e170]
    found = fo.ProportionalFair().solve(fo.Linear(WORKED, 2, [1, 2, 3], beams))
    assert_allclose(found.rates, fo.ProportionalFair().solve(fo.ZF(WORKED, 2, [1, 2, 3])).rates)
    assert_delivers(found, WORKED, 2, [1, 2, 3])


@unserved_ok
@pytest.mark.parametrize("beams", BEAMS)
def test_awkward_draws_in_a_stack_give_what_they_give_alone(beams):
    channel = rayleigh(5, 3, spread=20, draws=6).array * np.logspace(-2, 4, 6)[:, None, None]
    channel[1::2, 1], channel[2:4, 3] = channel[1::2, 0], 0
    weights = np.random.default_rng(0).poisson(1.5, (6, 5))
    weights[4], weights[5] = 0, 1
    floors = (
        fo.MaxMin().solve(fo.Linear(channel, 1, beams=beams)).rates
        * (np.arange(6) % 3)[:, None]
        / 4
    )
    for kind in fo.MaxSum, fo.ProportionalFair, fo.MaxMin:
        scheme = fo.Linear(channel * 3e-8, 1, 9e-16, beams)
        whole = kind(weights).solve(scheme, min_rate=floors)
        assert (whole.rates >= floors * (1 - 1e-12)).all()
        assert_allclose(whole.rates[weights == 0], floors[weights == 0], rtol=1e-9)
        for i in range(6):
            alone = kind(weights[i]).solve(scheme[i], min_rate=floors[i])
            assert_allclose(alone.rates, whole.rates[i], atol=1e-7)
            assert_delivers(whole[i], channel[i] * 3e-8, 1, 9e-16)


def test_time_sharing_lies_between_that_of_zf_and_dpc():
    h = np.array([[1, 0], [0.6, 0.8j], [1j, 1]])
    for objective, alpha in zip(CLASSICS, (0, 1, np.inf), strict=True):
        best = objective.solve(fo.TimeShared(fo.Linear, h, 10))
        assert best.status == "local"
        assert_delivers(best, h, 10)
        low, high = (objective.solve(s).rates for s in (fo.TimeShared(fo.ZF, h, 10), fo.DPC(h, 10)))
        assert (
            alpha_utility(low, alpha)
            < alpha_utility(best.rates, alpha)
            < alpha_utility(high, alpha)
        )
    alone = fo.MaxMin().solve(fo.TimeShared(fo.Linear, h, 10, group=1))
    assert alone.status == "optimal"
    assert_allclose(alone.rates, 1 / (1 / np.log2([11, 11, 21])).sum())


@pytest.mark.parametrize("share_power", [False, True])
def test_a_pool_of_orthogonal_users_is_one_of_parallel_channels(share_power):
    gains = np.array([[4, 1], [1, 0.5], [2, 0.25]])
    linear, parallel = (
        fo.Linear(np.sqrt(gains)[..., None] * np.eye(2), 2),
        fo.ParallelChannels(gains, 2),
    )
    found, expected = (
        fo.ProportionalFair().solve(fo.Pooled(scheme, share_power)) for scheme in (linear, parallel)
    )
    assert found.status == "local"
    assert_allclose(found.rates, expected.rates, atol=5e-3)
    assert np.log(found.rates).sum() == pytest.approx(np.log(expected.rates).sum(), abs=1e-4)
    assert found.powers.sum() <= 2


def test_a_draw_with_nan_is_marked():
    channel = np.array([WORKED, WORKED * np.nan])
    for scheme in (
        fo.Linear(channel, 2),
        fo.Linear(channel, 2, beams=channel.conj().mT),
        fo.InterferenceChannels([1, 2, 3], np.abs(channel), 2),
    ):
        assert_array_equal(fo.MaxMin().solve(scheme, on_error="nan").status, ["optimal", "failed"])


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: fo.MaxMin().problem(fo.Linear(WORKED, 2)), "not convex"),
        (lambda: fo.MaxMin().solve(fo.Linear(WORKED, 2), solver="CLARABEL"), "not convex"),
        (lambda: fo.Fairest(0).solve(fo.Linear(WORKED, 2), solver="SCS"), "not convex"),
        (lambda: fo.MaxMin().solve(fo.Linear(WORKED, 2, 1e-20)), "power and noise"),
        (
            lambda: fo.Linear(rayleigh(2, 4, rx=2), 2, beams="rzf"),
            "channel has 2 antennas at each user",
        ),
        (lambda: fo.Linear(WORKED, 2, beams="zf"), "beams must be"),
        (lambda: fo.Linear(WORKED, 2, beams=np.ones((3, 2))), "beams must have shape"),
        (lambda: fo.Linear(WORKED, 2, beams=np.ones((2, 3, 3))), "beams must have shape"),
        (lambda: fo.Linear(WORKED, 2, beams=np.full((3, 3), np.inf)), "beams must be finite"),
        (lambda: fo.Linear(WORKED, 2, beams=np.zeros((3, 3))), "its beam is zero"),
        (lambda: fo.InterferenceChannels([1, 2], np.ones((3, 3)), 1), "interference must have"),
        (lambda: fo.InterferenceChannels([1, 2], -np.eye(2), 1), "interference must be zero or"),
        (lambda: fo.InterferenceChannels([1, -2], np.eye(2), 1), "gains must be zero or"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(call, reason):
    with pytest.raises(fo.InputError, match=reason):
        call()


def test_the_best_pair_of_links_is_found():
    """Links 1 and 2 do not disturb each other, and water-fill to SINRs of 20.5 and 9.75."""
    leaks = [[0, 1, 0, 2], [9, 0, 0, 2], [1, 0, 0, 0], [1, 5, 5, 0]]
    result = fo.MaxSum().solve(fo.InterferenceChannels([9, 2, 1, 7], leaks, 20))
    assert result.sum_rate == pytest.approx(np.log2(21.5 * 10.75))


def splits_between_pairs(users):
    """Shares of the budget, on a grid, for every pair of users. Its ends are the users alone."""
    split = np.linspace(0, 1, 21)[:, None]
    return np.vstack([split * a + (1 - split) * b for a, b in combinations(np.eye(users), 2)])


def assert_no_worse_than(scheme, tried_rates):
    """`tried_rates` is (draws, tries, K). The search proves nothing, so one draw may lose."""
    for alpha in 0, 0.5:
        found = fo.AlphaFair(alpha).solve(scheme)
        assert (found.status == "local").all()
        best_tried = alpha_utility(tried_rates, alpha).max(axis=1)
        assert np.count_nonzero(alpha_utility(found.rates, alpha) < best_tried * (1 - 1e-6)) <= 1


@pytest.mark.parametrize("users", [4, 5, 6])
def test_links_do_as_well_as_brute_force_over_single_users_and_pairs(users):
    rng = np.random.default_rng(0)
    snr = np.logspace(1, 3, 400)[:, None]
    gains = snr * rng.lognormal(0, 1, (400, users))
    cross = snr[..., None] * rng.lognormal(-1, 3, (400, users, users)) * (1 - np.eye(users))
    shares = splits_between_pairs(users)
    tried_rates = np.log2(1 + gains[:, None] * shares / (1 + shares @ cross.mT))
    assert_no_worse_than(fo.InterferenceChannels(gains, cross, 1), tried_rates)


@pytest.mark.parametrize("beams", ["mrt", "optimal"])
@pytest.mark.parametrize(("users", "antennas"), [(4, 2), (5, 3)])
def test_beams_do_as_well_as_brute_force_over_single_users_and_pairs(users, antennas, beams):
    snr = np.logspace(1, 3, 300)[:, None, None]
    channel = rayleigh(users, antennas, draws=300).array * np.sqrt(snr)
    shares = splits_between_pairs(users)
    tried_rates = np.array([rates_of(h, 1, beams, shares) for h in channel])
    assert_no_worse_than(fo.Linear(channel, 1, beams=beams), tried_rates)
