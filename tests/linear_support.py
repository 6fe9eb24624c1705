"""References for linear precoding that share no code with the package."""

from itertools import product

import cvxpy as cp
import numpy as np


def directions(h, power, beams):
    """Unit columns, by the textbook formulas."""
    columns = h.conj().T
    if beams == "rzf":
        columns = columns @ np.linalg.inv(h @ columns + len(h) / power * np.eye(len(h)))
    return columns / np.linalg.norm(columns, axis=0)


def rates_of(h, power, beams, shares):
    """For rows of shares of the power: in the downlink, or for optimal beams in the dual uplink."""
    if beams == "optimal":
        roots = np.sqrt(power * shares)
        errors = np.linalg.inv(
            np.eye(len(h)) + roots[..., None] * (h @ h.conj().T) * roots[:, None]
        )
        return np.maximum(-np.log2(np.einsum("nkk->nk", errors).real), 0)
    heard = np.abs(h @ directions(h, power, beams)) ** 2 * power
    own = shares * np.diag(heard)
    return np.log2(1 + own / (1 + shares @ heard.T - own))


def brute_force(h, power, beams, utility):
    """The best utility on a grid over the whole budget's splits, refined around its best point."""
    users = len(h)
    grid = np.array(list(product(np.linspace(-1, 1, 200 if users == 2 else 41), repeat=users - 1)))
    centre, best = np.full(users - 1, 0.5), -np.inf
    for width in 0.5 / 5.0 ** np.arange(6):
        turns = np.sin(np.clip(centre + width * grid, 0, 1) * np.pi / 2) ** 2
        left = np.cumprod(np.column_stack([np.ones(len(grid)), 1 - turns]), axis=1)
        shares = left * np.column_stack([turns, np.ones(len(grid))])
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.nan_to_num(utility(rates_of(h, power, beams, shares)), nan=-np.inf)
        centre, best = (
            np.clip(centre + width * grid[values.argmax()], 0, 1),
            max(best, values.max()),
        )
    return best


def cone_power(h, rates):
    """The least power of optimal beams, as a second-order cone program."""
    beams = cp.Variable(h.shape[::-1], complex=True)
    heard = h @ beams
    cones = [
        cp.norm(cp.hstack([heard[k], 1])) * np.sqrt(1 - 2.0**-rate) <= cp.real(heard[k, k])
        for k, rate in enumerate(rates)
    ]
    return cp.Problem(cp.Minimize(cp.norm(beams, "fro")), cones).solve("CLARABEL") ** 2
