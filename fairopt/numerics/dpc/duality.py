"""From the dual uplink back to the downlink, for several encoding orders at once.

Under one order, user k hears the earlier users in the uplink, and the later ones in the downlink.
Its noise and interference have the covariances

    A_k†A_k = I + Σ_{j before k} H_j† Q_j H_j       in the uplink, (D, D),
    B_k†B_k = I + Σ_{j after k} H_k V_j V_j† H_k†   in the downlink, (R, R).

Whitened on both sides, its channel is the same in the two directions. With the singular value
decomposition (H_k A_k⁻¹)† B_k⁻¹ = F Σ G†, and Q_k = L_k L_k†, the precoder

    V_k = A_k⁻¹ F G† B_k L_k

gives it the same rate as in the uplink, and all precoders together use no more power. This is the
transform of Vishwanath, Jindal and Goldsmith, "Duality, Achievable Rates, and Sum-Rate Capacity of
Gaussian MIMO Broadcast Channels" (2003), with triangular A and B for its square roots.

Each order is one time slot, and the slots are the first axis of the arrays. Rates are in nats.
"""

from typing import NamedTuple

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics import trace
from fairopt.numerics.linear_algebra import adjoint, gram_factor, square_root

_MAX_BACK_OFF_STEPS = 50
_NEGLIGIBLE_STEP = 1e-14  # In the log of the power.


class _UplinkStage(NamedTuple):
    """The uplink at one position of the orders."""

    user: Array  # (slots,): the k at that position.
    whitener: Array  # (slots, D, D): A⁻¹.
    channel: Array  # (slots, R, D): H A⁻¹.
    factor: Array  # (slots, R, R): L, turned down to the user's rate.


def downlink_precoders(blocks: Array, covariances: Array, orders: Array, rates: Array) -> Array:
    """Precoders, (slots, K, D, R), that give exactly `rates` under each order.

    Parameters
    ----------
    blocks : (slots, K, R, D)
        The channels, at a budget and a noise of 1. The precoders are for that budget.
    covariances : (slots, K, R, R)
        Of the uplink.
    orders : (slots, K)
        The users of each slot, from the first that is encoded to the last.
    rates : (slots, K)
        In nats, indexed by user. They must not exceed the covariances' corner for that order.
    """
    _, users, rx, dimensions = blocks.shape
    slots = np.arange(len(orders))
    precoders = np.zeros((len(orders), users, dimensions, rx), dtype=complex)
    noise = np.broadcast_to(np.eye(rx), (len(orders), rx, rx))
    for stage in reversed(_uplink_stages(blocks, covariances, orders, rates)):
        # Only the later users have precoders so far.
        interference = adjoint(blocks[slots, stage.user][:, None] @ precoders)
        downlink_factor = gram_factor(interference.reshape(len(orders), -1, rx), noise)  # B
        whitened = adjoint(stage.channel) @ np.linalg.inv(downlink_factor)
        left, _, right = np.linalg.svd(whitened, full_matrices=False)
        precoders[slots, stage.user] = (
            stage.whitener @ left @ right @ downlink_factor @ stage.factor
        )
    return precoders


def _uplink_stages(
    blocks: Array, covariances: Array, orders: Array, rates: Array
) -> list[_UplinkStage]:
    """Go along the orders, and give each user just the power that its rate needs."""
    dimensions = blocks.shape[-1]
    slots = np.arange(len(orders))
    full_factors = square_root(covariances)
    identity = np.eye(dimensions, dtype=complex)
    uplink_factor = np.broadcast_to(identity, (len(orders), dimensions, dimensions))  # A
    stages = []
    for user in orders.T:
        whitener = np.linalg.inv(uplink_factor)
        block, full_factor = blocks[slots, user], full_factors[slots, user]
        channel = block @ whitener
        sinr = np.linalg.svd(adjoint(full_factor) @ channel, compute_uv=False) ** 2
        factor = full_factor * np.sqrt(_back_off(sinr, rates[slots, user]))[:, None, None]
        stages.append(_UplinkStage(user, whitener, channel, factor))
        uplink_factor = gram_factor(adjoint(factor) @ block, uplink_factor)
    return stages


def _back_off(sinr: Array, rates: Array) -> Array:
    """The share t ≤ 1 of the power, (slots,), with Σ log(1 + t·sinr) = rate over a user's streams.

    `sinr`, (slots, streams), has the strongest first. The start is what that stream would need
    alone, which is too much. The sum is convex in log t, so Newton's steps fall to the root.
    """
    is_sending = (rates > 0) & (sinr[:, 0] > 0)
    sinr = np.where(is_sending[:, None], sinr, 1.0)
    rates = np.where(is_sending, rates, 1.0)
    share: Array = np.minimum(np.expm1(rates) / sinr[:, 0], 1)
    steps = 0
    while steps < _MAX_BACK_OFF_STEPS:
        received = share[:, None] * sinr
        surplus = np.log1p(received).sum(axis=1) - rates
        slope = (received / (1 + received)).sum(axis=1)
        step = surplus / slope
        if step.max() < _NEGLIGIBLE_STEP:
            break
        share = share * np.exp(-np.maximum(step, 0))
        steps += 1
    trace.count("power back-off Newton steps", steps)
    return np.where(is_sending, share, 0)
