"""Fairness measures, along the last axis, and decibels."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import entr

from fairopt.arguments import Array, numbers, reals
from fairopt.errors import InputError, blaming

Measure = Callable[[Array], Any]


def l1_fairness(rates: ArrayLike) -> Any:
    """Huang and Lu's measure, 1 - K ‖γ - 1/K‖₁ / (2K - 2), of the rate shares γ. From 0 to 1."""
    shares = _shares(rates)
    users = shares.shape[-1]
    shares -= 1 / users
    distance = np.abs(shares, out=shares).sum(axis=-1)
    return np.maximum(1 - users / max(2 * users - 2, 1) * distance, 0)


def jain_index(rates: ArrayLike) -> Any:
    """Jain's index, (Σ r)² / (K Σ r²). From 1/K to 1."""
    shares = _shares(rates)
    return np.minimum(1 / (shares.shape[-1] * np.square(shares).sum(axis=-1)), 1)


def entropy_index(rates: ArrayLike) -> Any:
    """The entropy of the rate shares, over log K. From 0 to 1."""
    shares = _shares(rates)
    if shares.shape[-1] == 1:
        return shares.sum(axis=-1)
    return np.minimum(entr(shares).sum(axis=-1) / np.log(shares.shape[-1]), 1)


def _shares(rates: ArrayLike) -> Array:
    """Each rate over the sum. All zeros count as equal; NaN, from a failed draw, stays NaN."""
    values = numbers(rates, "rates")
    if values.ndim == 0 or values.shape[-1] == 0 or values.dtype.kind == "c":
        raise InputError("rates must be real, with one or more users along the last axis")
    total = values.sum(axis=-1, keepdims=True, dtype=float)
    if (values < 0).any() or np.isinf(total).any():
        raise InputError("rates must be finite, and zero or more")
    if not total.all():
        values = np.where(total == 0, 1.0, values)
        total = np.where(total == 0, values.shape[-1], total)
    shares: Array = values / total
    return shares


def measured(measure: Measure, rates: Array) -> Array:
    """Apply a measure, which may be a user's own, and check what it gives."""
    name = getattr(measure, "__name__", repr(measure))
    if not callable(measure):
        raise InputError(f"measure must be a function of the rates, not {name}")
    with blaming(f"measure {name}"):
        values = np.asarray(measure(rates), dtype=float)
    if values.shape != rates.shape[:-1]:
        raise InputError(
            f"measure {name} must reduce the last axis of the rates (axis=-1): "
            f"for shape {rates.shape} it gave shape {values.shape}"
        )
    unsound = ~np.isfinite(values)
    if unsound.any() and not np.isnan(rates[unsound]).any(axis=-1).all():
        raise InputError(f"measure {name} must be finite, also where some rates are zero")
    return values


def from_db(decibels: ArrayLike) -> Any:
    """The power ratio 10^(dB/10). It turns dBm into milliwatts."""
    with np.errstate(over="ignore"):
        return 10 ** (reals(decibels, "decibels") / 10)


def to_db(ratio: ArrayLike) -> Any:
    """10 log10 of a power ratio."""
    values = reals(ratio, "ratio")
    if (values < 0).any():
        raise InputError("ratio must be zero or more to have a value in decibels")
    with np.errstate(divide="ignore"):
        return 10 * np.log10(values)
