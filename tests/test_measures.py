import numpy as np
import pytest
from numpy.testing import assert_allclose

import fairopt as fo

MEASURES = [fo.l1_fairness, fo.jain_index, fo.entropy_index]


def test_values_worked_from_the_definitions():
    assert_allclose([m([2, 1, 1, 0]) for m in MEASURES], [2 / 3, 2 / 3, 0.75])
    assert_allclose([m([0, 7, 0, 0]) for m in MEASURES], [0, 0.25, 0], atol=1e-15)


@pytest.mark.parametrize("measure", MEASURES)
def test_equal_rates_score_one(measure):
    assert_allclose([measure(rates) for rates in ([3, 3, 3], [0, 0], [5], [0], [1e-200] * 2)], 1)


@pytest.mark.parametrize("measure", MEASURES)
def test_negative_rates_are_refused(measure):
    with pytest.raises(fo.InputError, match="rates"):
        measure([1, -1])


def test_jains_index_is_the_squared_cosine_to_equal_rates():
    rates = np.random.default_rng(0).random((50, 6))
    cosine = rates.sum(axis=1) / np.linalg.norm(rates, axis=1) / np.sqrt(6)
    assert_allclose(fo.jain_index(rates), cosine**2)


def test_l1_is_linear_in_the_angle_where_jain_is_quadratic():
    away, theta = np.array([1, 1, -1, -1]) / 2, np.logspace(-5, -2, 4)
    rates = np.outer(np.cos(theta), np.ones(4) / 2) + np.outer(np.sin(theta), away)
    assert_allclose(1 - fo.l1_fairness(rates), 2 / 3 * theta, rtol=1e-4)
    assert_allclose(1 - fo.jain_index(rates), theta**2, rtol=1e-4)


def test_decibels():
    assert_allclose(fo.from_db([-10, 0, 30]), [0.1, 1, 1000])
    assert_allclose(fo.to_db([100, 0]), [20, -np.inf])
