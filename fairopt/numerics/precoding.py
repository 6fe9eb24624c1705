"""Linear precoding: fixed beams as power control, and optimal beams through the dual uplink.

`rows`, (draws, K, N), are H √(power / noise). Precoders, (draws, N, K), spend a budget of 1.
"""

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.interference import Coupling, Uplink, downlink, solve, unit_columns
from fairopt.numerics.power_control import alpha_fair_powers


def matched_beams(rows: Array) -> Array:
    """Maximum ratio transmission."""
    return unit_columns(rows.conj().mT)


def regularised_beams(rows: Array) -> Array:
    """H†(HH† + K)⁻¹, which are the uplink's filters at equal powers."""
    return uplink_beams(rows, np.full(rows.shape[:2], 1 / rows.shape[1]))


def uplink_beams(rows: Array, powers: Array) -> Array:
    """The beams that are best for the rates which these uplink powers give."""
    if rows.shape[2] <= rows.shape[1]:
        return unit_columns(Uplink(rows).filters(powers))
    basis, factor = np.linalg.qr(rows.conj().mT)
    return unit_columns(basis @ Uplink(factor.conj().mT).filters(powers))


def dual_powers(coupling: Coupling, sinr: Array, total: Array) -> Array:
    """The powers that give these SINRs in the other direction, over the same unit beams.

    Both directions take the same `total`. Near a pole rounding changes the scale of the solution,
    and hardly its direction, so the total is put back.
    """
    heard = coupling.leak / coupling.noise[..., None]
    alone = sinr * coupling.noise
    system = np.eye(sinr.shape[-1]) - heard.mT * alone[:, None]
    powers = alone * np.abs(solve(system, np.ones_like(system[..., :1]))[..., 0])
    scaled: Array = powers * (total / np.maximum(powers.sum(axis=-1), 1e-300))[:, None]
    return scaled


def optimal_uplink(
    uplink: Uplink, alpha: float, weights: Array, floors: Array, nulled: Array
) -> tuple[Array, Array]:
    """As `alpha_fair_powers`, and no worse than MRT, RZF, or the powers `nulled` under ZF."""
    if alpha == np.inf:
        return alpha_fair_powers(uplink, alpha, weights, floors)
    rivals = [nulled]
    for beams in matched_beams(uplink.rows), regularised_beams(uplink.rows):
        coupling = Coupling.of(*downlink(uplink.rows, beams))
        powers, _ = alpha_fair_powers(coupling, alpha, weights, floors)
        rivals.append(dual_powers(coupling, powers / coupling.interference(powers), powers.sum(-1)))
    return alpha_fair_powers(uplink, alpha, weights, floors, np.stack(rivals, axis=1))
