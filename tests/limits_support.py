"""References for antenna limits, which share no code with the package."""

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space

import fairopt as fo
from tests.support import assert_delivers


def assert_keeps_limits(allocation, channel, power, noise=1, limits=None, groups=None):
    antennas = fo.Channel(channel).antennas
    labels = np.arange(antennas) if groups is None else np.asarray(groups)
    members = np.array([labels == label for label in sorted(set(labels))])
    limits = 1 / len(members) if limits is None else np.asarray(limits)
    assert allocation.status == "optimal"
    assert_delivers(allocation, channel, power, noise)
    for slot in allocation.slots:
        assert (members @ slot.antenna_powers <= limits * power).all()


def cone_model(channel, power, coded, utility, members=None, limits=None, floors=0):
    """The rates of a semidefinite program with a covariance in each user's null space."""
    blocks = fo.Channel(channel).blocks * np.sqrt(power)
    users, rx, antennas = blocks.shape
    members = np.eye(antennas) if members is None else members
    rates, spent, constraints = cp.Variable(users), 0, []
    for user, h in enumerate(blocks):
        avoided = blocks[:user] if coded else np.delete(blocks, user, axis=0)
        basis = null_space(np.vstack([*avoided, np.zeros(antennas)]))
        covariance = cp.Variable(2 * basis.shape[1:], hermitian=True)
        heard = np.eye(rx) + h @ basis @ covariance @ (h @ basis).conj().T
        nats = cp.log(cp.real(heard[0, 0])) if rx == 1 else cp.log_det(heard)
        constraints += [covariance >> 0, rates[user] * np.log(2) <= nats]
        spent += cp.real(cp.diag(basis @ covariance @ basis.conj().T))
    constraints += [members @ spent <= (1 / len(members) if limits is None else limits)]
    constraints += [cp.sum(spent) <= 1, rates >= floors]
    problem = cp.Problem(cp.Maximize(utility(rates)), constraints)
    problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return rates.value
