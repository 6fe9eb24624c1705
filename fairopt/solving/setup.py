"""From the arguments of `solve` to a `Problem`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.errors import InputError
from fairopt.forms.per_draw import Values
from fairopt.methods.conic.solvers import solver_name
from fairopt.problems.problem import Problem, Proof
from fairopt.problems.solution import GLOBAL, NATIVE
from fairopt.problems.source import Source
from fairopt.regions.base import AnyRegion
from fairopt.schemes.base import Scheme, checked_scheme
from fairopt.schemes.stacking import copied, region_of


def problem_of(
    scheme: Scheme,
    solver: str | None = None,
    min_rate: Values = 0,
    options: Mapping[str, Any] | None = None,
    source: Source | None = None,
    probe: bool = True,
) -> Problem:
    """Check the arguments, and give each draw its floors.

    `source` says where the scheme's draws are among those of the user's arrays. With `probe`, a
    scheme that cannot say whom it serves is asked for each user's best slot.
    """
    region = region_of(checked_scheme(scheme))
    solver = checked_solver(solver, options, region)
    source = source or Source(scheme)
    if probe and region.finds_unserved_by_probing():
        region = region.with_served(region.served & (region.lone_rates() > 0))
        scheme = copied(scheme)
        scheme.served = region.served.reshape(*scheme.shape, scheme.users)
    floors = _floors(min_rate, source, region)
    draws = np.arange(region.draws)
    return with_solver(Problem(region, floors, scheme, source, draws), solver, options)


def with_solver(problem: Problem, solver: str | None, options: Mapping[str, Any] | None) -> Problem:
    """For a solver that has been checked. GLOBAL is the default one, followed by a proof."""
    if solver != GLOBAL:
        return replace(problem, solver=solver, options=dict(options or {}))
    proof = None if problem.region.is_convex else _proof(options or {})
    return replace(problem, solver=None, options={}, proof=proof)


def _proof(options: Mapping[str, Any]) -> Proof:
    unknown = [name for name in options if name not in Proof._fields]
    if unknown:
        raise InputError(f"solver_options of {GLOBAL} are gap and time_limit, not {unknown[0]!r}")
    return Proof(**{name: arguments.scalar(value, name) for name, value in options.items()})


def checked_solver(
    solver: str | None, options: Mapping[str, Any] | None, region: AnyRegion
) -> str | None:
    """The solver's name in capitals, once it is known to suit the options and the region."""
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"solver_options must be a dict, not {options!r}")
    if isinstance(solver, str) and solver.upper() == GLOBAL:
        _proof(options or {})
        return GLOBAL
    solver = solver_name(solver, region)
    if options and solver in (None, NATIVE):
        raise InputError("solver_options need a named cvxpy solver, such as solver='CLARABEL'")
    return solver


def _floors(min_rate: Values, source: Source, region: AnyRegion) -> Array:
    if not callable(min_rate) and not arguments.numbers(min_rate, "min_rate").ndim:
        min_rate = np.full(region.users, min_rate)
    floors = source.rows(min_rate, "min_rate", np.arange(region.draws), (region.users,))
    if callable(min_rate):  # It cannot be blamed for a channel that holds NaN.
        floors = np.where(region.holds_nan[:, None], 0, floors)
    return np.broadcast_to(arguments.bounded(floors, "min_rate", zero=True), region.served.shape)
