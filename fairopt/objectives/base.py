"""The `Objective` interface."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy
from inspect import Parameter, isfunction, signature
from typing import Any, Literal

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from fairopt import arguments
from fairopt.allocation import Allocation, allocation_of
from fairopt.arguments import Array
from fairopt.errors import InputError, UnsupportedError
from fairopt.objectives.outcomes import checked_scheme, make_task, report, screen
from fairopt.schemes.base import Scheme
from fairopt.schemes.solution import NATIVE, Solution
from fairopt.solvers import conic
from fairopt.solvers.statement import Statement
from fairopt.solvers.task import Goal, Task


class Objective(ABC):
    """A concave utility of the users' rates. Subclass it, and write `utility`."""

    skips_unserved: bool = False
    """If True, `utility` gets only the served users' rates, and `weights` are cut to match."""

    @abstractmethod
    def utility(self, rates: cp.Expression) -> cp.Expression:
        """A concave scalar cvxpy expression of the rates, which are in bit/s/Hz."""

    def constraints(self, rates: cp.Expression, scheme: Scheme) -> list[cp.Constraint]:
        """Convex constraints on all K rates. `scheme` is a single draw."""
        return []

    def problem(self, scheme: Scheme) -> cp.Problem:
        """The problem for one draw, whose optimal value is the best utility.

        Its variable named "rates" holds the served users' rates.
        """
        checked_scheme(scheme)._require_one_draw("problem")
        if not scheme.served.any():
            raise scheme._fault(bool(scheme._holds_nan))
        statement = Statement(self._goal(), scheme.served)
        constraints = [*scheme.region(statement.rates), *statement.constraints(scheme, 0)]
        statement.variable.value = None
        return cp.Problem(cp.Maximize(statement.utility), constraints)

    def solve(
        self,
        scheme: Scheme,
        *,
        solver: str | None = None,
        min_rate: ArrayLike = 0,
        on_error: Literal["raise", "nan"] = "raise",
        solver_options: Mapping[str, Any] | None = None,
    ) -> Allocation:
        """The best allocation for each draw, checked independently of the solver.

        `solver` is None for the best method, "NATIVE", or a cvxpy solver, which is never swapped.
        `min_rate` is one number or one a user. With `on_error="nan"`, draws that are infeasible or
        fail are marked in `status`, and the others are kept.
        """
        if on_error not in ("raise", "nan"):
            raise InputError(f"on_error must be 'raise' or 'nan', not {on_error!r}")
        task = make_task(scheme, solver, min_rate, solver_options)
        solution = self._run(task)
        report(task, solution, scheme.shape, on_error)
        return allocation_of(scheme, solution)

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            value = value.tolist() if isinstance(value, np.ndarray) else value
            text = getattr(value, "__name__", None) or repr(value)
            return text if len(text) < 60 else f"{text[:56]} ..."

        parameters = signature(type(self)).parameters
        settings = [
            f"{name}={shown(value)}"
            for name, value in vars(self).items()
            for default in [parameters[name].default if name in parameters else Parameter.empty]
            if not name.startswith("_")
            and shown(value) != shown(getattr(type(self), name, default))
        ]
        return f"{type(self).__name__}({', '.join(settings)})"

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # Where a built-in has a measure, `measure = jain_index` is a setting, and not a method.
        measure = vars(cls).get("measure")
        inherited = any(hasattr(base, "measure") for base in cls.__bases__)
        if inherited and isfunction(measure) and "self" not in signature(measure).parameters:
            cls.measure = staticmethod(measure)  # type: ignore[attr-defined]

    def _set_given(self, **settings: Any) -> None:
        """A setting that is None keeps its class attribute, which a subclass may have changed."""
        vars(self).update({name: value for name, value in settings.items() if value is not None})

    # Inside the package, objectives call each other through these, which never warn.

    _solution_type: type[Solution] = Solution

    def _run(self, task: Task) -> Solution:
        """Solve the draws that can be solved, and mark the others."""
        faults = screen(task)
        if faults is None:
            return self._solve(task)
        solution = self._solution_type.blank(task.scheme.draws, task.scheme.users)
        sound = ~faults.astype(bool)
        solution.fail(~sound, faults[~sound])
        if sound.any():
            solution[sound] = self._solve(task[sound])
        return solution

    def _solve(self, task: Task) -> Solution:
        """Solve sound draws whose floors are within reach."""
        if task.solver in (None, NATIVE) and self._as_built_in():
            solution = self._native(task)
            if solution is not None:
                return solution
        if task.solver == NATIVE:
            raise self._no_native(task)
        return conic.solve(self._goal(), task)

    def _no_native(self, task: Task) -> UnsupportedError:
        return UnsupportedError(
            f"{type(self).__name__} has no {NATIVE} method for this {type(task.scheme).__name__}; "
            "use solver=None, or a cvxpy solver such as CLARABEL or SCS"
        )

    def _native(self, task: Task) -> Solution | None:
        """A faster way to the optimum of this class's own `utility` and `constraints`."""
        return None

    def _score(self, rates: Array, served: Array) -> Array | None:
        """A rising function of the utility for a flat stack of rates, where NumPy can give one."""
        return None

    def _as_built_in(self) -> bool:
        """Whether the problem is still the one that the nearest built-in class declares."""
        owner = next(cls for cls in type(self).__mro__ if cls.__module__.startswith("fairopt."))
        return all(
            getattr(value := getattr(self, name), "__func__", value) == getattr(owner, name)
            for name in ("utility", "constraints", "skips_unserved")
        )

    def _wholly_built_in(self) -> bool:
        """Whether no user's class is involved, here or in a reference."""
        reference = getattr(self, "reference", None)
        inner = not isinstance(reference, Objective) or reference._wholly_built_in()
        return inner and self._as_built_in()

    def _vet(self, users: int) -> None:
        """Raise for what would be wrong on every draw with this many users."""
        Statement(self._goal(), np.ones(users, dtype=bool))

    def _goal(self) -> Goal:
        return Goal(
            type(self).__name__,
            self._utility_of,
            lambda rates, draw, _: self.constraints(rates, draw),
        )

    def _utility_of(self, rates: cp.Expression, served: Array) -> Any:
        if not self.skips_unserved or served.all():
            return self.utility(rates)
        among_served, kept = copy(self), np.flatnonzero(served)
        weights: Any = getattr(self, "weights", None)
        if np.ndim(weights) == 1:
            arguments.per_user(np.ones(np.shape(weights)), "weights", len(served))
            cut = (weights if isinstance(weights, cp.Expression) else np.asarray(weights))[kept]
            # The class may be frozen, and its `weights` may be a property.
            plain = type(type(self).__name__, (type(self),), {"weights": None, "__slots__": ()})
            object.__setattr__(among_served, "__class__", plain)
            object.__setattr__(among_served, "weights", cut)
        return among_served.utility(rates[kept])
