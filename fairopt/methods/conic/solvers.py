"""Which cvxpy solvers there are, what they can take, and one guarded call to them.

A solver that breaks down is no error here. `run` gives a status that says so, and the caller tries
another model or another solver. Only what the user must mend is raised: options that the solver
refuses, and a cone that it lacks.
"""

import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any

import cvxpy as cp

from fairopt.errors import InputError, UnsupportedError
from fairopt.forms.internals import CompiledProblem, assign
from fairopt.numerics import trace
from fairopt.numerics.tolerances import REDUCED_SOLVER_RESOLUTION, SOLVER_RESOLUTION
from fairopt.problems.solution import NATIVE
from fairopt.regions.base import AnyRegion

PREFERRED = ("CLARABEL", "ECOS", "SCS")

SETTINGS: dict[str, dict[str, Any]] = {
    "CLARABEL": dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], SOLVER_RESOLUTION),
    "ECOS": {"abstol": 1e-10, "reltol": 1e-10, "feastol": 1e-10, "max_iters": 200},
    "HIGHS": {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000},
}
"""The solvers' own defaults stop before the rates have three digits."""

FOR_THE_CHECK = "CLARABEL"
"""Solves the check's own problems, whichever solver is being checked."""

STRICT: dict[str, Any] = dict.fromkeys(
    ["reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"], REDUCED_SOLVER_RESOLUTION
)
"""Its settings there, under which even an answer that it calls inaccurate is fit for a bound."""

CAUTIOUS = STRICT | {"max_step_fraction": 0.7, "equilibrate_enable": False}
"""For a second try. A norm's conjugate problem can be flat along a ray, where long steps stall."""

_KNOWN_SETTINGS = {name for settings in (CAUTIOUS, *SETTINGS.values()) for name in settings}


@cache
def installed() -> tuple[str, ...]:
    return tuple(cp.installed_solvers())


def preferred() -> list[str]:
    """The solvers to try when none is named, in order."""
    return [name for name in PREFERRED if name in installed()]


def solver_name(solver: str | None, region: AnyRegion | None = None) -> str | None:
    """The name in capitals, once the solver is known to be installed and fit for the region."""
    if solver is None:
        return None
    if not isinstance(solver, str):
        raise InputError(
            f"solver must be a name, such as 'CLARABEL', or a function, not {solver!r}"
        )
    name = solver.upper()
    if name == NATIVE:
        return name
    if name not in (*cp.settings.SOLVERS, *installed()):
        raise UnsupportedError(
            f"solver {solver} is not installed, nor known to cvxpy; give NATIVE, GLOBAL, "
            f"{', '.join(installed())}, or a function, such as fo.baselines.wmmse() or, on the "
            "command line, my_file.py:function"
        )
    if region and not region.is_convex:
        raise UnsupportedError(
            f"solver {name} cannot take {region.name}, because its region is not "
            "convex; use solver=None"
        )
    cone = region.required_cone if region else None
    if name not in installed():
        cause = "is not installed"
    elif region and not has_cone(name, cone):
        cause = f"lacks the {cone} cones that {region.name} needs"
    else:
        return name
    others = ", ".join(other for other in installed() if has_cone(other, cone))
    raise UnsupportedError(f"solver {name} {cause}; these would work: {others}")


@cache
def has_cone(solver: str, cone: str | None) -> bool:
    """Whether the solver takes "exponential", "power" or "semidefinite" cones. All take None."""
    x = cp.Variable((2, 2), symmetric=True)
    needs_cone = {
        "exponential": cp.log(x[0, 0]),
        "power": cp.power(x[0, 0], 0.3, approx=False),
        "semidefinite": cp.log_det(x),
    }
    return cone is None or accepts(solver, cp.Problem(cp.Maximize(needs_cone[cone]), [x <= 1]))


def accepts(solver: str, problem: cp.Problem) -> bool:
    """Whether cvxpy can compile the problem for the solver. It works on a copy."""
    try:
        with warnings.catch_warnings(action="ignore"):
            cp.Problem(problem.objective, problem.constraints).get_problem_data(solver)
    except cp.SolverError:
        return False
    return True


def run(
    problem: cp.Problem,
    solver: str,
    options: Mapping[str, Any],
    compiled: CompiledProblem | None = None,
) -> str:
    """Solve from a cold start. Returns cvxpy's status, or one that starts with "error".

    `options` override `SETTINGS`. `compiled` is a faster way to solve the same problem, if any.
    """
    settings = {**SETTINGS.get(solver, {}), "warm_start": False, **options}
    # Other options may be meant for cvxpy itself, which a compiled problem bypasses.
    can_use_compiled = compiled is not None and options.keys() <= _KNOWN_SETTINGS
    solvable: Any = compiled if can_use_compiled else problem
    for variable in problem.variables():
        # Stale values must not pass for an answer, and cvxpy's sum_largest can trip on them.
        assign(variable, None)
    try:
        with warnings.catch_warnings(action="ignore"):  # The check judges accuracy, and warns.
            solvable.solve(solver=solver, **settings)
    except BaseException as error:
        if not _is_breakdown(error):
            raise
        _raise_if_misused(error, problem, solver, options)
        return "error" if isinstance(error, cp.SolverError) else f"error ({error})"
    _count_iterations(problem, solver)
    return str(problem.status)


def _is_breakdown(error: BaseException) -> bool:
    """False for an interrupt, an exit, or a lack of memory, which must reach the caller."""
    if isinstance(error, MemoryError):
        return False
    # Clarabel is written in Rust, whose panics are no `Exception` and have no class to import.
    return isinstance(error, Exception) or "Panic" in type(error).__name__


def _raise_if_misused(
    error: BaseException, problem: cp.Problem, solver: str, options: Mapping[str, Any]
) -> None:
    if options and isinstance(error, TypeError | AttributeError | OverflowError):
        raise InputError(f"{solver} refuses solver_options {dict(options)}: {error}") from None
    never_ran = isinstance(error, cp.SolverError) and problem.solver_stats is None
    if never_ran and not accepts(solver, problem):
        others = ", ".join(other for other in installed() if accepts(other, problem))
        raise UnsupportedError(
            f"solver {solver} lacks a cone that this problem needs; these would work: {others}"
        ) from None


def _count_iterations(problem: cp.Problem, solver: str) -> None:
    statistics = problem.solver_stats
    if statistics is not None and statistics.num_iters is not None:  # Not all solvers say.
        trace.count(f"{solver} iterations", int(statistics.num_iters))
