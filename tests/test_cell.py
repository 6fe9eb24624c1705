import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import fairopt as fo

STILL = 1e16  # A K-factor that leaves no fading, so that an entry shows its user's mean gain.
EDGE = {"inner_radius": 250}


def gains(cell, draws=20_000):
    return np.abs(cell.sample(draws, seed=0).array) ** 2


def test_users_are_spread_evenly_over_the_ring():
    cell = fo.Cell(2, 2, radius=400, inner_radius=100, exponent=3, k_factor=STILL)
    h = cell.sample(20_000, seed=0).array
    distances = 400 * np.abs(h[..., 0]) ** (-2 / 3)
    area = lambda d: (d**2 - 100**2) / (400**2 - 100**2)  # noqa: E731
    assert stats.kstest(distances.ravel(), area).pvalue > 0.01
    assert 100 <= distances.min() < distances.max() <= 400
    sines = np.angle(h[..., 1] / h[..., 0]) / np.pi
    assert stats.kstest(sines.ravel(), stats.arcsine(-1, 2).cdf).pvalue > 0.01
    assert np.abs(np.corrcoef([*distances.T, *sines.T]) - np.eye(4)).max() < 0.03


@pytest.mark.parametrize("fading", [{}, {"k_factor": 3}, {"k_factor": 1, "angular_spread": 10}])
def test_the_mean_gain_is_the_path_loss_averaged_over_the_ring(fading):
    density = lambda d: 2 * d / (250**2 - 35**2)  # noqa: E731
    mean = integrate.quad(lambda d: (d / 250) ** -3.76 * density(d), 35, 250)[0]
    measured = gains(fo.Cell(5, 4, **fading)).mean(axis=-1).ravel()
    assert abs(measured.mean() - mean) < 3 * stats.sem(measured) < 0.05 * mean
    assert_allclose(gains(fo.Cell(5, 4, **EDGE, **fading)).mean(axis=(0, 1)), 1, rtol=0.015)


def test_shadowing_is_log_normal_and_common_to_a_users_antennas():
    decibels = 10 * np.log10(gains(fo.Cell(2, 3, **EDGE, shadowing_db=8, k_factor=STILL)))
    assert stats.kstest(decibels[..., 0].ravel(), stats.norm(0, 8).cdf).pvalue > 0.01
    assert np.ptp(decibels, axis=-1).max() < 1e-5
    assert abs(np.corrcoef(decibels[..., 0].T)[0, 1]) < 0.03


@pytest.mark.parametrize("k", [0, 0.5, 10])
@pytest.mark.parametrize("spread", [None, 15])
def test_amplitudes_are_rician_with_the_k_factor(k, spread):
    amplitudes = np.sqrt(gains(fo.Cell(1, 3, **EDGE, k_factor=k, angular_spread=spread)))
    rice = stats.rice(np.sqrt(2 * k), scale=np.sqrt(0.5 / (1 + k)))
    assert stats.kstest(amplitudes[:, 0, 2], rice.cdf).pvalue > 0.01


def test_the_line_of_sight_is_a_plane_wave_on_a_half_wavelength_array():
    h = fo.Cell(1, 5, rx=2, **EDGE, k_factor=STILL).sample(20_000, seed=0).array[:, 0]
    steps = h[..., 1:] / h[..., :-1]
    assert np.abs(steps - steps[:, :1, :1]).max() < 1e-6
    # Clarke's correlation, for directions that are even over the circle.
    clarke = special.j0(np.pi * np.arange(5))
    assert_allclose((h * h[..., :1].conj()).mean(axis=(0, 1)), clarke, atol=0.02)


@pytest.mark.parametrize("spread", [0, 5, 40, None])
def test_antennas_are_correlated_by_gaussian_local_scattering(spread):
    settings = {"users": 4, "antennas": 6, "blocks": 20_000, "angular_spread": spread} | EDGE
    direct = fo.Cell(**settings, k_factor=STILL).sample(seed=1).array[0]
    bearings = np.arcsin(np.angle(direct[:, 1] / direct[:, 0]) / np.pi)
    rows = fo.Cell(**settings).sample(seed=1).array.swapaxes(0, 1)
    lags = np.subtract.outer(np.arange(6), np.arange(6))
    for bearing, h in zip(bearings, rows, strict=True):

        def ray(z, bearing=bearing):
            angle = bearing + np.radians(spread) * z
            return np.exp(1j * np.pi * lags * np.sin(angle) - z**2 / 2) / np.sqrt(2 * np.pi)

        due = np.eye(6) if spread is None else integrate.quad_vec(ray, -8, 8, epsabs=1e-4)[0]
        assert_allclose(h.T @ h.conj() / len(h), due, atol=0.03)


def test_a_large_array_with_a_narrow_spread_has_one_direction_a_user():
    h = fo.Cell(3, 256, rx=2, angular_spread=0).sample(seed=0).array
    singular = np.linalg.svd(h, compute_uv=False)
    assert (singular[:, 1] < 1e-4 * singular[:, 0]).all()


@pytest.mark.parametrize("sizes", [{}, {"rx": 2, "blocks": 3}])
def test_chunks_from_one_generator_are_the_draws_of_one_sample(sizes):
    cell = fo.Cell(3, 5, shadowing_db=6, k_factor=2, angular_spread=10, **sizes)
    generator, whole = np.random.default_rng(4), cell.sample(50, seed=4)
    chunks = [cell.sample(draws, generator).array for draws in (1, 7, 42)]
    assert_array_equal(np.concatenate(chunks), whole.array)
    assert_array_equal(cell.sample(seed=4).array, whole.array[0])
    assert whole.array.shape == ((50, 3, 3, 2, 5) if sizes else (50, 3, 5))


@pytest.mark.parametrize(
    "setting",
    [
        {"radius": 20},
        {"inner_radius": 0},
        {"exponent": -3.76},
        {"shadowing_db": np.nan},
        {"k_factor": -3},
        {"angular_spread": "wide"},
        {"angular_spread": 5, "antennas": 2000},
        {"blocks": 0},
        {"users": 2.5},
    ],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(fo.InputError, match=next(iter(setting))):
        fo.Cell(**{"users": 2, "antennas": 2} | setting)
