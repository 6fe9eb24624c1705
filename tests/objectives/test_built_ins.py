import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fairopt as fo
from tests.support import (
    SOLVERS,
    WORKED,
    alpha_fair_by_bisection,
    assert_rates,
    rayleigh,
    unserved_ok,
)

WORKED_RATES = [
    (fo.MaxSum(), [2.7548875, 1.4329594, 0], 0.5),
    (fo.ProportionalFair(), [1.8208409, 1.1552778, 0.0391292], 0.5194657),
    (fo.HarmonicMean(), [0.7336212, 0.5026508, 0.0729218], 0.5835496),
    (fo.MaxMin(), [0.0856450] * 3, 1),
    (fo.CakeCut(0.5), [2.1055161, 0.7835880, 0.0434580], 0.4230325),
]
ALPHAS = [0, 0.05, 0.5, 1, 2, 7, 200, np.inf]


def weighted(alpha, weights):
    return fo.MaxMin(weights) if alpha == np.inf else fo.AlphaFair(alpha, weights)


@unserved_ok
@pytest.mark.parametrize(
    ("gains", "power", "powers"),
    [  # The first three are MathWorks' `waterfill` examples.
        (1 / np.array([1, 4, 6, 3]), 10, [5, 2, 0, 3]),
        (1 / np.array([5, 4, 3, 6]), 10, [2, 3, 4, 1]),
        (1 / np.array([5, 4, 3, 6]), 5, [2 / 3, 5 / 3, 8 / 3, 0]),
        ([1, 0.5, 0], 1, [1, 0, 0]),
        ([1, 0.5], 1, [1, 0]),
    ],
)
def test_published_water_filling(gains, power, powers):
    assert_allclose(fo.MaxSum().solve(fo.ParallelChannels(gains, power)).powers, powers, atol=1e-12)


@pytest.mark.parametrize("solver", ["NATIVE", *SOLVERS])
@pytest.mark.parametrize(
    ("objective", "rates", "fairness"), WORKED_RATES, ids=lambda x: type(x).__name__
)
def test_worked_values(objective, rates, fairness, solver):
    result, tolerance = (
        objective.solve(fo.ZFDPC(WORKED, 2), solver=solver),
        1e-7 if solver == "NATIVE" else 1e-4,
    )
    assert_allclose([*result.rates, result.fairness], [*rates, fairness], atol=tolerance)
    assert (result.solver, result.status) == (solver, "optimal")


def test_the_problems_value_is_the_best_utility():
    w, scheme = np.array([1, 2, 3]), fo.ZFDPC(WORKED, 2)
    formulas = [
        (fo.MaxSum(w), lambda r: w @ r),
        (fo.ProportionalFair(w), lambda r: w @ np.log(r)),
        (fo.HarmonicMean(w), lambda r: w.sum() / (w / r).sum()),
        (fo.MaxMin(w), lambda r: (r / w).min()),
        (fo.AlphaFair(3, w), lambda r: w @ r**-2 / -2),
        (fo.CakeCut(0.3), np.sum),
    ]
    for objective, formula in formulas:
        assert objective.problem(scheme).solve("CLARABEL") == pytest.approx(
            formula(objective.solve(scheme).rates), 1e-5
        )


@pytest.mark.parametrize("alpha", ALPHAS)
@pytest.mark.parametrize("users", [1, 2, 256])
@pytest.mark.parametrize("power_db", [-60, 10, 100])
def test_native_rates_have_nine_digits(alpha, users, power_db):
    gains, power = np.random.default_rng(users).exponential(size=users), fo.from_db(power_db)
    result = fo.AlphaFair(alpha).solve(fo.ParallelChannels(gains, power))
    assert_rates(result.rates, alpha_fair_by_bisection(gains, power, alpha), 1e-9)
    assert result.powers.sum() <= power


@st.composite
def cases(draw):
    users = draw(st.integers(1, 7))

    def vectors(low, high):
        return np.array(draw(st.lists(st.floats(low, high), min_size=users, max_size=users)))

    gains, power = 10 ** vectors(-4, 2), 10 ** draw(st.floats(-6, 10))
    floors = vectors(0, 0.95) * np.log1p(power / (1 / gains).sum()) / np.log(2)
    return gains, power, draw(st.sampled_from(ALPHAS)), vectors(0.1, 10), floors


@given(cases())
def test_optimality_conditions_with_weights_and_floors(case):
    gains, power, alpha, weights, floors = case
    result = weighted(alpha, weights).solve(fo.ParallelChannels(gains, power), min_rate=floors)
    assert_rates(result.rates, alpha_fair_by_bisection(gains, power, alpha, weights, floors), 1e-9)
    assert_rates(np.log1p(gains * result.powers) / np.log(2), result.rates, 1e-11)
    assert result.powers.sum() <= power


@given(cases(), st.integers(-18, 18))
def test_units_and_the_scale_of_weights_do_not_matter(case, exponent):
    (gains, power, alpha, weights, _), unit = case, 10.0**exponent
    scaled = weighted(alpha, weights * unit).solve(
        fo.ParallelChannels(gains * unit, power * unit, unit**2)
    )
    assert_rates(
        scaled.rates, weighted(alpha, weights).solve(fo.ParallelChannels(gains, power)).rates, 1e-9
    )


@given(
    st.integers(0, 99),
    st.integers(1, 2),
    st.sampled_from([*map(fo.AlphaFair, ALPHAS), fo.CakeCut(0.4), fo.TriStage(6)]),
)
def test_a_stack_equals_its_draws(seed, rx, objective):
    blocks = rayleigh(3, 6, rx, 20, 4, seed).blocks.reshape(2, 2, 3, rx, 6)
    channel = fo.Channel(blocks, "draw draw user rx tx")
    stack, single = (
        objective.solve(fo.ZFDPC(channel, 3)),
        objective.solve(fo.ZFDPC(channel[1, 0], 3)),
    )
    assert stack.rates.shape == stack.powers.shape == (2, 2, 3)
    assert_rates(stack[1, 0].rates, single.rates, 1e-11)
    assert_rates(stack.powers[1, 0], single.powers, 1e-10)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("rx", [1, 2])
def test_conic_and_native_agree_with_weights_and_floors(solver, rx):
    scheme, weights = fo.ZFDPC(rayleigh(3, 3 * rx, rx, spread=10), 10), [3, 1, 2]
    floors = fo.MaxMin().solve(scheme).rates * [0, 1.1, 0.7]
    for objective in [
        *(weighted(a, weights) for a in (0, 0.37, 1, np.pi, np.inf)),
        fo.HarmonicMean(weights),
        fo.CakeCut(0.2),
    ]:
        rates = objective.solve(scheme, solver=solver, min_rate=floors).rates
        assert_rates(rates, objective.solve(scheme, min_rate=floors).rates, 2e-4)


def test_cake_cut_is_the_papers_two_steps():
    gains, power, c = np.array([5, 2, 0.4, 0.1]), 6, 0.3
    first = c * power / gains / (1 / gains).sum()
    second = (
        fo.MaxSum().solve(fo.ParallelChannels(gains / (1 + gains * first), (1 - c) * power)).powers
    )
    assert_allclose(fo.CakeCut(c).solve(fo.ParallelChannels(gains, power)).powers, first + second)


def test_floors_that_use_the_whole_budget_leave_nothing_for_a_strong_user():
    scheme = fo.ParallelChannels([1e6, 1, 1e-6], 3)
    edge = fo.MaxMin().solve(scheme).rates
    for objective in (fo.MaxSum(), fo.ProportionalFair(), fo.CakeCut(1)):
        assert_rates(objective.solve(scheme, min_rate=edge).rates, edge, 1e-9)


def test_an_unreachable_floor_says_what_it_would_take():
    with pytest.raises(fo.InfeasibleError, match=r"power of 9 "):
        fo.MaxSum().solve(fo.ParallelChannels([1, 0.5], 1), min_rate=2)
    with pytest.raises(fo.InfeasibleError, match=r"no power would.*user 1"):
        fo.MaxSum().solve(fo.ParallelChannels([1, 0], 1), min_rate=0.1)
    with pytest.raises(fo.InfeasibleError, match="floor of the cut"):
        fo.CakeCut(1).solve(fo.ParallelChannels([1, 1], 2), min_rate=[1.2, 0])
    result = fo.MaxSum().solve(fo.ParallelChannels([[9, 9], [1, 1]], 1), min_rate=2, on_error="nan")
    assert result.status.tolist() == ["optimal", "infeasible"]


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda s: fo.MaxSum([1, -1, 1]), "weights"),
        (lambda s: fo.MaxSum([1, 1]).solve(s), "weights"),
        (lambda s: fo.MaxSum([1, 1]).solve(s, solver="SCS"), "weights"),
        (lambda s: fo.AlphaFair(-1), "alpha"),
        (lambda s: fo.AlphaFair(np.nan), "alpha"),
        (lambda s: fo.AlphaFair(np.inf, [1, 2]), "MaxMin"),
        (lambda s: fo.CakeCut(1.5), "c must"),
        (lambda s: fo.MaxSum().solve(s, min_rate=-1), "min_rate"),
        (lambda s: fo.MaxSum().solve(s, min_rate=[1, 1]), "min_rate"),
        (lambda s: fo.MaxSum().solve(s, on_error="skip"), "on_error"),
        (lambda s: fo.MaxSum().solve(s, solver_options={"a": 1}), "named"),
        (lambda s: fo.MaxSum().solve(WORKED), "scheme"),
        (lambda s: fo.ParallelChannels([1, np.nan], 1), "gains"),
        (lambda s: fo.ParallelChannels([1, -3], 1), "gains"),
        (lambda s: fo.MaxSum().solve(fo.ZFDPC([WORKED] * 2, 1)).slots, "one draw"),
        (lambda s: fo.MaxSum().problem(fo.ZFDPC([WORKED] * 2, 1)), "one draw"),
    ],
)
def test_bad_arguments_are_named(call, name):
    with pytest.raises(fo.InputError, match=name):
        call(fo.ZFDPC(WORKED, 2))


def test_results_pickle_and_outlive_changes_to_the_scheme():
    scheme = fo.DPC(WORKED, 2)
    result = fo.ProportionalFair().solve(scheme, solver="CLARABEL")
    scheme.power = 50
    assert pickle.loads(pickle.dumps(result)).powers.sum() == pytest.approx(2)
