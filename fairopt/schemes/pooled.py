"""Fairness over fading blocks or subcarriers: a user's rate is its mean over them."""

import numpy as np

from fairopt.display import plural
from fairopt.errors import InputError
from fairopt.regions.pooled import PooledRegion
from fairopt.schemes.base import Scheme, checked_scheme
from fairopt.schemes.built_in import BuiltIn
from fairopt.schemes.gathered import Gathered
from fairopt.schemes.stacking import region_of


class Pooled(Gathered):
    """Many equal blocks as one draw, in which each user's rate is its mean over the blocks.

    An objective is then fair over the fading or the subcarriers, and not within each block.

    Parameters
    ----------
    scheme : Scheme
        A stack, whose last axis of draws becomes the blocks.
    share_power : bool
        If False, each block keeps the budget. If True only the mean power is limited, which is
        power allocation over subcarriers, or ergodic water-filling.

    Examples
    --------
    >>> blocks = fo.ParallelChannels([[3, 1], [1, 3]], power=1)
    >>> fo.MaxMin().solve(blocks).weakest_rate.round(3)
    array([0.807, 0.807])
    >>> fo.MaxMin().solve(fo.Pooled(blocks)).rates.round(3)
    array([1.015, 1.015])
    """

    def __init__(self, scheme: Scheme, share_power: bool = False) -> None:
        if not checked_scheme(scheme).shape:
            raise InputError(
                f"scheme must have an axis of blocks to pool, and {scheme!r} is a single draw"
            )
        if share_power not in (False, True):
            raise InputError(f"share_power must be True or False, not {share_power!r:.60}")
        self.blocks = scheme.shape[-1]
        self.share_power = bool(share_power)
        inner = region_of(scheme)
        self.__inner_name = inner.name
        holds_nan = np.asarray(inner.holds_nan.reshape(-1, self.blocks).any(axis=1))
        is_ever_served = inner.served.reshape(-1, self.blocks, scheme.users).any(axis=1)
        region = PooledRegion(
            name=type(self).__name__,
            budgets=np.full(len(holds_nan), scheme.power),
            served=is_ever_served & ~holds_nan[:, None],
            holds_nan=holds_nan,
            unserved_cause=f"in every block, {inner.unserved_cause}",
            labels=inner.labels,
            budget_per_power=inner.budget_per_power,
            inner=inner,
            blocks=self.blocks,
            share_power=self.share_power,
        )
        BuiltIn.__init__(self, region, scheme.power, scheme.shape[:-1])

    def __repr__(self) -> str:
        shared = ", shared" if self.share_power else ""
        inner = f"{plural(self.blocks, 'block')} of {self.__inner_name}"
        return f"{super().__repr__()[:-1]}{shared}, {inner}>"
