"""Interference-free channels: the scheme that zero forcing reduces to."""

from collections.abc import Callable
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.errors import InfeasibleError, InputError
from fairopt.numerics.alpha_fair import alpha_fair, optimality_gap
from fairopt.numerics.fairest import fairest
from fairopt.numerics.streams import Streams
from fairopt.numerics.waterfilling import cake_cuts, max_weighted_sum
from fairopt.schemes.base import LN2, Scheme, checked_rates, snr_column
from fairopt.schemes.model import Model
from fairopt.schemes.parallel_models import ExactStreams, QuadraticStreams
from fairopt.schemes.slot import BUDGET_MARGIN, Slot, columns
from fairopt.schemes.solution import Point, Solution

_CACHE_ENTRIES = 2**14  # A block of this many numbers keeps a method's work in the CPU's cache.


class ParallelChannels(Scheme):
    """r = log2(1 + gain · p / noise), with Σ p ≤ power, from power gains of shape (..., K)."""

    stacked: ClassVar[tuple[str, ...]] = ("_gains",)
    _cone = "exponential"
    _has_native = _vectorised = True
    _unserved_cause = "its gain is zero"

    def __init__(self, gains: ArrayLike, power: float, noise: ArrayLike = 1) -> None:
        values = arguments.reals(gains, "gains")
        if values.ndim == 0 or values.size == 0:
            raise InputError(f"gains must have shape (..., users), not {values.shape}")
        super().__init__(power, values.shape[-1], values.shape[:-1])
        holds_nan = np.zeros(self.shape, dtype=bool)
        if not np.isfinite(values).all():
            holds_nan = np.asarray(~np.isfinite(values).all(axis=-1))
            values[holds_nan] = 0
        if (values < 0).any():
            raise InputError("gains must be zero or more: they are power gains, not decibels")
        values /= arguments.per_user(arguments.bounded(noise, "noise"), "noise", self.users)
        self._set_gains(values[..., None], holds_nan)

    def _set_gains(self, gains: Array, holds_nan: Array) -> None:
        self._gains = gains  # (..., K, R): each stream's gain over the noise, strongest first.
        self._gains.flags.writeable = False
        self._set_served(gains[..., 0] > 0, holds_nan)

    def _fault(self, holds_nan: bool) -> InputError:
        return InputError("gains hold NaN or infinity") if holds_nan else super()._fault(False)

    @property
    def gains(self) -> Array:
        """Power gains over the noise: (..., K), or (..., K, streams) for multi-antenna users."""
        return self._gains[..., 0] if self._single_stream else self._gains

    @property
    def _single_stream(self) -> bool:
        return bool(self._gains.shape[-1] == 1)

    def region(self, rates: cp.Expression) -> list[cp.Constraint]:
        self._require_one_draw("region")
        reach, constraints = ExactStreams(self._streams(), self.served, 1.0).build(None)
        return [rates <= np.eye(self.users)[:, self.served] @ reach, *constraints]

    def max_weighted_sum(self, prices: Array) -> Array:
        self._require_one_draw("max_weighted_sum")
        return self._support(checked_rates(prices, "prices", self.users), np.zeros(self.users))[1]

    def transmit(self, rates: Array) -> list[Slot]:
        self._require_one_draw("transmit")
        rates = np.array(checked_rates(rates, "rates", self.users))
        if rates[~self.served].any() or not self._flat()._reaches(rates[None]):
            raise InfeasibleError("these rates are out of the scheme's reach")
        return self._slots(Point(rates))

    def _beams(self) -> tuple[Array, Array | None]:
        """One draw's unit beams, (K, N, R), and its encoding order."""
        return np.eye(self.users, dtype=complex)[..., None], None

    def _slots(self, point: Point) -> list[Slot]:
        beams, order = self._beams()
        amplitudes = np.sqrt(self._stream_powers(point.rates)).T[:, None]
        precoders, owners = columns(beams * amplitudes, np.count_nonzero(self._gains, axis=-1))
        return [Slot(1.0, point.rates, precoders, owners, order)]

    def _powers(self, rates: Array, plans: Array) -> Array:
        powers: Array = self._stream_powers(rates).sum(axis=0).T
        return powers

    def _stream_powers(self, rates: Array) -> Array:
        shares = self._streams().powers(rates.T * LN2)
        powers: Array = shares * self.power / np.maximum(shares.sum(axis=(0, 1)) / BUDGET_MARGIN, 1)
        return powers

    def _streams(self, draws: Any = ...) -> Streams:
        return Streams(np.multiply(self._gains[draws].T, self.power, order="C"))

    def _columns(self) -> dict[str, Any]:
        return snr_column(self._gains[..., 0] * self.power) | super()._columns()

    def _reaches(self, floors: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            reached: Array = self._streams().spare_power(floors.T * LN2) >= 0
        return reached

    def _power_for(self, floors: Array) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(self._streams().total_power(floors * LN2) * self.power)

    def _blockwise(
        self, method: Callable[[Streams, Array, slice], tuple[Array, Array]], floors: Array
    ) -> Solution:
        """Run a method that gives rates and gaps, in the layout and units of `numerics`."""
        rates, gap = np.empty((self.users, self.draws)), np.empty(self.draws)
        size = max(1, _CACHE_ENTRIES // self._gains[0].size)
        with np.errstate(all="ignore"):  # An overflow shows in the gap.
            for start in range(0, self.draws, size):
                block = slice(start, start + size)
                lowest = np.multiply(floors[block].T, LN2, order="C")
                rates[:, block], gap[block] = method(self._streams(block), lowest, block)
        rates /= LN2
        return Solution.native(rates.T, gap)

    def _alpha_fair(
        self, alpha: float, weights: Array, floors: Array, near: Solution | None = None
    ) -> Solution:
        column = weights[:, None] / weights.max()

        def method(streams: Streams, lowest: Array, block: slice) -> tuple[Array, Array]:
            rates = alpha_fair(streams, alpha, column, lowest)
            return rates, optimality_gap(streams, alpha, column, lowest, rates)

        return self._blockwise(method, floors)

    def _fairest(self, sum_rates: Array, floors: Array) -> Solution:
        """The ℓ1-fairest rates of each draw's sum, for one-stream users."""
        return self._blockwise(
            lambda streams, lowest, block: fairest(streams, sum_rates[block] * LN2, lowest), floors
        )

    def _cake_cuts(self, cuts: Array, draws: slice) -> Array:
        """The rates, (draws, cuts, K), of every cut, for one-stream users."""
        rates = cake_cuts(np.multiply(self._gains[draws, :, 0].T, self.power, order="C"), cuts)
        rates *= 1 / LN2
        return np.moveaxis(rates, 0, -1)

    def _equal_rates(self, cuts: Array) -> Array:
        """The max-min rates of one-stream users, with each draw's share of the power."""
        streams = self._streams()
        common = np.log1p(cuts / streams.floor[0].sum(axis=0)) / LN2
        rates: Array = (common * streams.served).T
        return rates

    def _support(self, prices: Array, floors: Array) -> tuple[float, Array]:
        if not prices[self.served].any():
            return 0.0, floors
        with np.errstate(over="ignore"):  # A negligible price puts a user out of reach.
            rates = max_weighted_sum(self._streams(), prices / prices.max(), floors * LN2) / LN2
        return float(prices @ rates), rates

    def _lone_rates(self) -> Array:
        rates: Array = np.log1p(self._gains * self.power).sum(axis=-1) / LN2
        return rates

    def _start(self) -> Point:
        share = self.power / np.count_nonzero(self._gains)
        return Point(np.log1p(self._gains * share).sum(axis=-1) / LN2)

    def _model(self, units: Array, around: Point, exact: bool) -> Model:
        if exact:
            return ExactStreams(self._streams(), self.served, units)
        return QuadraticStreams(self._streams(), self.served, units, around.rates)
