"""A faster way to solve one parametrised problem many times.

For a small problem, cvxpy spends longer putting parameters into the solver's matrices than the
solver spends on them. Those matrices are affine in the parameters, so the map can be tabulated.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from fairopt.arguments import Array

_MAX_PARAMETERS = 200


class Replay:
    """Stands in for `problem.solve` with one solver, which is expected to run `repeats` times."""

    def __init__(self, problem: cp.Problem, repeats: int) -> None:
        self.problem, self.parameters = problem, problem.parameters()
        size = sum(parameter.size for parameter in self.parameters)
        self.worthwhile = 0 < size <= min(repeats / 1.5, _MAX_PARAMETERS)
        self.calls = 0
        self.table: sparse.csr_array | None = None

    def solve(self, solver: str, warm_start: bool, **options: Any) -> None:
        self.calls += 1
        if self.calls == 3 and self.worthwhile and "verbose" not in options:
            self._tabulate(solver, options)
        if self.table is None:
            self.problem.solve(solver=solver, warm_start=warm_start, **options)
            return
        pieces = np.split(self.origin + self.table @ self._values(), self.ends)
        for entries, piece in zip(_entries(self.data), pieces, strict=False):
            entries[:] = piece
        answer = self.chain.solve_via_data(
            self.problem, dict(self.data), warm_start, False, options
        )
        self.problem.unpack_results(answer, self.chain, self.inverse)

    def _values(self) -> Array:
        return np.concatenate([np.ravel(parameter.value) for parameter in self.parameters])

    def _probe(self, values: Array, solver: str, options: dict[str, Any]) -> Array:
        """The solver's numbers for these parameter values."""
        pieces = np.split(values, np.cumsum([parameter.size for parameter in self.parameters]))
        for parameter, piece in zip(self.parameters, pieces, strict=False):
            parameter.save_value(piece.reshape(parameter.shape))
        self.data, self.chain, self.inverse = self.problem.get_problem_data(
            solver, solver_opts=dict(options)
        )
        self.ends = np.cumsum([len(entries) for entries in _entries(self.data)])
        return np.concatenate(_entries(self.data))

    def _tabulate(self, solver: str, options: dict[str, Any]) -> None:
        """Keep the table only if it reproduces cvxpy's own numbers for the present values."""
        values = self._values()
        probes = [self._probe(row, solver, options) for row in np.eye(len(values) + 1, len(values))]
        actual = self._probe(values, solver, options)
        if all(probe.shape == actual.shape for probe in probes):
            self.origin = probes.pop()
            table = sparse.csr_array((np.array(probes) - self.origin).T)
            if np.allclose(self.origin + table @ values, actual, rtol=1e-13, atol=0):
                self.table = table


def _entries(data: dict[str, Any]) -> list[Array]:
    """The vectors and the matrices' stored entries, as views."""
    parts = (data.get(name) for name in ("c", "b", "h", "A", "G"))
    return [part.data if sparse.issparse(part) else part for part in parts if part is not None]
