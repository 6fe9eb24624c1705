from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fairopt as fo
from tests.limits_support import assert_keeps_limits, cone_model
from tests.support import WORKED, Conic, assert_rates, rayleigh, unserved_ok

KINDS = [fo.ZF, fo.ZFDPC, fo.DPC]
CLASSIC = [fo.MaxSum(), fo.ProportionalFair(), fo.HarmonicMean(), fo.MaxMin()]
FAIR = fo.ProportionalFair()

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate|Initializing a Constant")


@pytest.mark.parametrize(
    ("kind", "users", "most", "fair", "weakest"),
    [
        (fo.ZF, 3, [0.5025, 0.5025, 0], [0.3420, 0.3420, 0.0214], 0.0536),
        (fo.ZFDPC, 3, [2.4513, 1.6395, 0], [1.9721, 1.1153, 0.0367], 0.0589),
        (fo.ZF, 2, [2.1679, 1.5361], [2.0776, 1.6161], 1.7624),
    ],
)
def test_the_worked_example(kind, users, most, fair, weakest):
    scheme = fo.AntennaLimits(kind, WORKED[:users], 2)
    for objective, rates in ((fo.MaxSum(), most), (FAIR, fair), (fo.MaxMin(), weakest)):
        allocation = objective.solve(scheme)
        assert_allclose(allocation.rates, rates, atol=2e-4)
        assert_keeps_limits(allocation, WORKED[:users], 2)


def test_the_sum_capacity_of_the_worked_example():
    allocation = fo.MaxSum().solve(fo.AntennaLimits(fo.DPC, WORKED, 2))
    assert allocation.sum_rate == pytest.approx(4.1560, abs=1e-4)
    assert_keeps_limits(allocation, WORKED, 2)


@pytest.mark.parametrize("kind", KINDS)
def test_one_user_gets_equal_gain_transmission(kind):
    h, limits = rayleigh(1, 5).array, np.array([0.1, 0.3, 0, 0.2, 0.25])
    scheme = fo.AntennaLimits(kind, h, 4, noise=0.5, limits=limits)
    allocation, snr = FAIR.solve(scheme), (np.abs(h) @ np.sqrt(4 * limits)) ** 2 / 0.5
    assert_allclose(allocation.rates, np.log2(1 + snr), rtol=1e-9)
    assert_allclose(scheme.lone_rates, np.log2(1 + snr), rtol=1e-9)
    assert_allclose(allocation.slots[0].antenna_powers, 4 * limits, rtol=1e-7)
    assert scheme.least_power(1) == pytest.approx(4 / snr[0], rel=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:.*a limit of 3 cannot bind:fairopt.FairoptWarning")
@pytest.mark.parametrize("loose", [{"limits": 1}, {"limits": [1, 3, 1, 2]}, {"groups": [7] * 4}])
def test_limits_that_cannot_bind_give_the_plain_answer(kind, loose):
    channel = rayleigh(3, 4, spread=10)
    for objective in CLASSIC:
        limited = objective.solve(fo.AntennaLimits(kind, channel, 5, **loose))
        plain = objective.solve(kind(channel, 5))
        assert_rates(limited.rates, plain.rates, 1e-9)
        assert_allclose(limited.powers, plain.powers, atol=1e-7)


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize(("users", "antennas", "rx"), [(3, 3, 1), (3, 5, 1), (2, 5, 2)])
def test_zero_forcing_equals_a_direct_cone_model(kind, users, antennas, rx):
    channel = rayleigh(users, antennas, rx, spread=6, seed=3)
    scheme = fo.AntennaLimits(kind, channel, 8)
    for objective in (fo.MaxSum(), FAIR):
        expected = cone_model(channel, 8, kind is fo.ZFDPC, objective.utility)
        assert_allclose((found := objective.solve(scheme)).rates, expected, atol=1e-4)
        assert_keeps_limits(found, channel, 8)
    weakest = cone_model(channel, 8, kind is fo.ZFDPC, cp.min).min()
    assert_allclose(fo.MaxMin().solve(scheme).rates, weakest, atol=1e-4)


@pytest.mark.parametrize("limits", [[0.2, 0.5, 0.3], [0.1, 0.6, 0.7], [0.5, 0, 0.2]])
def test_groups_take_their_limits_in_the_sorted_order_of_their_labels(limits):
    channel, noise = rayleigh(3, 6, seed=1).array, np.array([0.5, 1, 2])
    groups = ["west", "east", "north", "east", "west", "north"]
    members = np.array([np.equal(groups, label) for label in ("east", "north", "west")])
    on = (limits @ members) > 0
    whitened = channel[:, on] / np.sqrt(noise)[:, None]
    expected = cone_model(whitened, 6, False, FAIR.utility, 1.0 * members[:, on], limits)
    found = FAIR.solve(fo.AntennaLimits(fo.ZF, channel, 6, noise, limits=limits, groups=groups))
    assert_allclose(found.rates, expected, atol=1e-4)
    assert_keeps_limits(found, channel, 6, noise, limits, groups)


@pytest.mark.parametrize("rx", [1, 2])
def test_zf_is_below_zfdpc_and_that_below_dpc(rx):
    channel = rayleigh(2, 4, rx, seed=2)
    for objective, figure in ((fo.MaxSum(), np.sum), (FAIR, np.prod), (fo.MaxMin(), np.min)):
        found = [objective.solve(fo.AntennaLimits(kind, channel, 3)) for kind in KINDS]
        assert_keeps_limits(found[2], channel, 3)
        zf, zfdpc, dpc = (figure(each.rates) for each in found)
        assert zf < zfdpc < dpc < figure(objective.solve(fo.DPC(channel, 3)).rates)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("users", "antennas"), [(4, 4), (8, 8), (8, 64)])
def test_the_classic_objectives_are_proved_at_low_and_high_snr(kind, users, antennas):
    channel = rayleigh(users, antennas, draws=1 if kind is fo.DPC else 4)
    for i, objective in enumerate(CLASSIC):
        for snr_db in [(-10, 40, 10, -10)[i]] if kind is fo.DPC else (-10, 40):
            found = objective.solve(fo.AntennaLimits(kind, channel, fo.from_db(snr_db)))
            assert found.gap.max() < 1e-8
            assert_keeps_limits(found[0], channel[0], fo.from_db(snr_db))


def test_square_zf_in_single_precision_is_proved():
    channel = rayleigh(4, draws=3).array.astype(np.complex64)
    found = fo.MaxMin().solve(fo.AntennaLimits(fo.ZF, channel, 10))
    worst_antenna = (np.abs(np.linalg.inv(channel.astype(complex))) ** 2).sum(axis=2).max(axis=1)
    assert_allclose(found.weakest_rate, np.log2(1 + 2.5 / worst_antenna), rtol=1e-8)


class Slices(fo.Objective):
    def utility(self, rates):
        return cp.log(rates[0] + rates[1]) + cp.sqrt(rates[2])

    def constraints(self, rates, scheme):
        return [rates[0] <= 0.5 * rates[2]]


class Capped(fo.Objective):
    def utility(self, rates):
        return -cp.sum_squares(rates - 0.3)


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_a_users_objective_equals_the_cone_model(solver):
    channel = rayleigh(3, 4, seed=4)

    def utility(rates):
        return Slices().utility(rates) - 100 * cp.pos(rates[0] - 0.5 * rates[2])

    found = Slices().solve(fo.AntennaLimits(fo.ZFDPC, channel, 8), solver=solver)
    assert found.solver == (solver or "NATIVE")
    assert_allclose(found.rates, cone_model(channel, 8, True, utility), atol=1e-3)
    assert_keeps_limits(found, channel, 8)


def test_an_objective_with_variables_of_its_own():
    found = Conic().solve(fo.AntennaLimits(fo.ZFDPC, WORKED, 2))
    assert_allclose(found.rates, [1.9721, 1.1153, 0.0367], atol=3e-4)
    assert_keeps_limits(found, WORKED, 2)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_an_optimum_inside_the_region_is_sent_within_the_limits(kind):
    channel = rayleigh(3, 4, seed=4)
    power = 1.01 * fo.AntennaLimits(kind, channel, 1).least_power(0.3)
    found = Capped().solve(fo.AntennaLimits(kind, channel, power))
    assert_allclose(found.rates, 0.3, atol=1e-6)
    assert_keeps_limits(found, channel, power)


def test_functions_of_the_scheme_see_the_limits():
    scheme = fo.AntennaLimits(fo.ZF, WORKED, 2)
    lone = np.log2(1 + (2 / 3) / (np.abs(np.linalg.inv(WORKED)) ** 2).max(axis=0))
    assert_allclose(scheme.lone_rates, lone, rtol=1e-8)
    shares = fo.MaxMin(weights=lambda s: s.lone_rates).solve(scheme).rates / lone
    assert_allclose(shares, shares[0], rtol=1e-7)


def test_floors_are_met_or_refused_with_the_power_that_they_need():
    scheme, floors = fo.AntennaLimits(fo.ZFDPC, WORKED, 2), [0, 0, 0.05]
    found = fo.MaxSum().solve(scheme, min_rate=floors)
    assert_allclose(found.rates, cone_model(WORKED, 2, True, cp.sum, floors=floors), atol=1e-4)
    assert_keeps_limits(found, WORKED, 2)
    needed = scheme.least_power(0.07)
    assert cone_model(WORKED, needed, True, cp.min).min() == pytest.approx(0.07, abs=1e-6)
    assert fo.ZFDPC(WORKED, 2).least_power(0.07) < 2
    with pytest.raises(fo.InfeasibleError, match=f"power of {needed:.6g}"):
        FAIR.solve(scheme, min_rate=0.07)


def test_an_idle_user_gets_nothing():
    found = fo.MaxSum(weights=[1, 0, 2]).solve(fo.AntennaLimits(fo.ZFDPC, WORKED, 2))
    expected = cone_model(WORKED, 2, True, lambda r: r[0] + 2 * r[2] - r[1])
    assert_allclose(found.rates, expected, atol=1e-4)
    assert_keeps_limits(found, WORKED, 2)


def test_the_designs_in_stages_keep_the_limits():
    channel = rayleigh(3, 4, spread=10, seed=5)
    scheme = fo.AntennaLimits(fo.ZFDPC, channel, 4)
    fair = FAIR.solve(scheme)
    fairest = fo.Fairest(fair.sum_rate).solve(scheme)
    assert fairest.sum_rate == pytest.approx(fair.sum_rate, rel=1e-8)
    assert fairest.fairness >= fair.fairness
    for found in (fairest, fo.TriStage(grid=11).solve(scheme), fo.CakeCut(1).solve(scheme)):
        assert_keeps_limits(found, channel, 4)


def test_a_greedy_order_is_that_of_the_plain_scheme():
    channel = rayleigh(4, 4, seed=6).array
    order = fo.ZFDPC(channel, 5, order="greedy").order
    found = FAIR.solve(fo.AntennaLimits(partial(fo.ZFDPC, order="greedy"), channel, 5))
    assert_array_equal(found.slots[0].order, order)
    assert_allclose(
        found.rates[order], cone_model(channel[order], 5, True, FAIR.utility), atol=1e-4
    )
    assert_keeps_limits(found, channel, 5)


def test_a_zero_limit_can_leave_a_user_unserved():
    scheme = fo.AntennaLimits(fo.ZFDPC, WORKED, 2, limits=[0.5, 0, 0.5])
    with pytest.warns(fo.FairoptWarning, match="switch 1 antenna off"):
        found = FAIR.solve(scheme)
    expected = cone_model(WORKED[:2, ::2], 2, True, FAIR.utility)
    assert_allclose(found.rates, [*expected, 0], atol=1e-4)
    assert_keeps_limits(found, WORKED, 2, limits=[0.5, 0, 0.5])
    with pytest.raises(fo.InputError, match=r"ZF can serve no user.*switch 1 antenna off"):
        fo.AntennaLimits(fo.ZF, rayleigh(3), 2, limits=[0.5, 0, 0.5])


@unserved_ok
@pytest.mark.filterwarnings("ignore:.*draw.*:fairopt.FairoptWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_a_stack_gives_what_its_draws_give(kind):
    stack = np.array(rayleigh(3, draws=4).array).reshape(2, 2, 3, 3)
    stack[0, 1, 0, 0], stack[1, 0, 1], stack[1, 1, :, 2] = np.nan, 0, 0
    stack[1, 1, 2] = 0
    scheme = fo.AntennaLimits(kind, stack, 5)
    found = FAIR.solve(scheme, on_error="nan")
    assert np.isnan(found.rates[0, 1]).all()
    assert np.isnan(scheme.lone_rates[0, 1]).all()
    for at in ((0, 0), (1, 0), (1, 1)):
        assert_rates(found.rates[at], FAIR.solve(fo.AntennaLimits(kind, stack[at], 5)).rates, 1e-8)
        assert_keeps_limits(found[at], stack[at], 5)


def test_pooled_blocks_keep_the_limits():
    blocks = rayleigh(2, 3, draws=3).array
    scheme = fo.AntennaLimits(fo.ZF, blocks, 4)
    found = FAIR.solve(fo.Pooled(scheme))
    # At the optimum, every block has the largest sum at the utility's slopes.
    best = [cone_model(h, 4, False, lambda r: r @ (1 / found.rates)) for h in blocks]
    assert np.mean(best, axis=0) @ (1 / found.rates) == pytest.approx(2, rel=1e-6)
    assert found.status == "optimal"
    assert max(slot.antenna_powers.max() for slot in found.slots) <= 4 / 3


def test_users_in_turns_keep_the_limits():
    channel, kind = np.array([[1, 0.2], [0.6, 0.8j], [0.3j, 1]]), partial(fo.AntennaLimits, fo.ZF)
    alone = FAIR.solve(fo.TimeShared(kind, channel, 6, group=1))
    assert_allclose(alone.rates, np.log2(1 + 3 * np.abs(channel).sum(axis=1) ** 2) / 3, rtol=1e-6)
    pairs = FAIR.solve(fo.TimeShared(kind, channel, 6))
    assert pairs.rates.prod() > alone.rates.prod()
    assert_keeps_limits(pairs, channel, 6)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"limits": [0.5, -0.1, 0.5]}, "limits must be finite and zero or more"),
        ({"limits": [0.5, np.nan, 0.5]}, "limits must be finite"),
        ({"limits": [0.5, 0.5]}, "limits must be .* each of the 3 antennas"),
        ({"limits": [0.3] * 3, "groups": [0, 0, 1]}, "limits must be .* each of the 2 groups"),
        ({"limits": [0, 0, 0]}, "limits are all zero"),
        ({"limits": "equal"}, "limits must hold numbers"),
        ({"groups": [0, 1]}, "groups must have a label for each of the 3 antennas"),
        ({"groups": [0, 1, np.nan]}, "groups holds NaN"),
        ({"groups": [0, None, 1]}, "groups must be labels that can be sorted"),
        ({"kind": "ZF"}, "kind must be a scheme's class"),
        ({"kind": fo.ZF(WORKED, 2)}, "kind must be a scheme's class"),
        ({"kind": lambda h: fo.ZF(h, 2)}, "kind.* raised TypeError"),
        (
            {"kind": partial(fo.TimeShared, fo.ZF)},
            "kind must be ZF, .*, not TimeShared",
        ),
        ({"kind": partial(fo.AntennaLimits, fo.ZF)}, "kind must be ZF, .*, not AntennaLimits"),
        ({"kind": lambda h, p, n: fo.ZF(h, p / 2, n)}, "kind must keep the channel, power"),
    ],
)
def test_bad_arguments_are_named(given, message):
    with pytest.raises(fo.InputError, match=message):
        fo.AntennaLimits(**{"kind": fo.ZF, "channel": WORKED, "power": 2} | given)


def test_constraints_that_only_the_limits_rule_out_are_infeasible():
    class Demanding(fo.ProportionalFair):
        def constraints(self, rates, scheme):
            return [cp.sum(rates) >= 4.1]  # The largest sum under limits is 4.0908.

    assert Demanding().solve(fo.ZFDPC(WORKED, 2)).status == "optimal"
    with pytest.raises(fo.InfeasibleError):
        Demanding().solve(fo.AntennaLimits(fo.ZFDPC, WORKED, 2))


def test_a_limit_in_the_unit_of_power_gets_a_warning():
    channel, groups = rayleigh(2, 8), [0, 0, 1, 1, 2, 2, 3, 3]
    with pytest.warns(fo.FairoptWarning, match=r"200 cannot bind.*np.divide\(limits, power\)"):
        fo.AntennaLimits(fo.ZF, channel, 800, groups=groups, limits=[200] * 4)
    scheme = fo.AntennaLimits(fo.ZF, channel, 800, groups=groups, limits=np.divide([200] * 4, 800))
    [slot] = fo.MaxSum().solve(scheme).slots
    assert np.bincount(groups, slot.antenna_powers).max() <= 200
