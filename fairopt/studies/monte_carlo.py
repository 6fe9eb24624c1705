"""Means over many draws and several powers, in chunks that workers can share."""

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from inspect import signature
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.channel import Channel
from fairopt.display import progress_bar
from fairopt.errors import InputError, SolverError, UnsupportedError
from fairopt.forms.per_draw import Values
from fairopt.methods.problem import Problem, Source
from fairopt.methods.solution import Solution
from fairopt.methods.solve import blank, solve, vet
from fairopt.objectives.base import Objective
from fairopt.schemes.base import Scheme, checked_scheme
from fairopt.schemes.protocols import Parallel as HasStreams
from fairopt.studies.labels import labelled_objectives
from fairopt.studies.study import Study, Tally

KEPT_RATES = 2**22  # By default, per-draw results are kept while there are no more rates than this.
_CHUNK_ENTRIES = 2**18
_CVXPY = threading.Lock()  # cvxpy is not thread-safe, and Dask's workers may be threads.


def simulate(
    objectives: Any,
    scheme: Callable[..., Scheme],
    channel: Any,
    power: ArrayLike,
    *,
    noise: ArrayLike = 1,
    min_rate: Values = 0,
    solver: str | None = None,
    draws: int | None = None,
    seed: Any = None,
    n_jobs: int = 1,
    progress: bool | None = None,
    keep_draws: bool | None = None,
) -> Study:
    """Solve every objective at every power, on the same draws.

    `objectives` is a list, or a dict by label. `scheme` is a class such as `ZFDPC`, or any function
    of (channel, power, noise). `channel` is a stack, or a model to sample `draws` from. Draws that
    are infeasible or fail are counted, and left out of the means.
    """
    if not callable(scheme):
        raise InputError(f"scheme must be a class, such as ZFDPC, not {scheme!r:.60}")
    if arguments.count(n_jobs, "n_jobs", least=-(2**16)) == 0:
        raise InputError("n_jobs must be a number of workers, or -1 for one a core, not 0")
    powers = np.atleast_1d(arguments.bounded(power, "power"))
    if powers.ndim != 1 or not 0 < len(powers) == len(set(powers)):
        raise InputError("power must be one value, or a list of different values")
    source = _Source(channel, draws, seed, scheme)
    job = _Job(labelled_objectives(objectives), scheme, powers, noise, min_rate, solver)

    # Whatever would be wrong on every draw is raised here, before the work starts.
    sample = job.schemes(source.sample)[0]
    rows = Source(sample, source.shape, np.zeros(sample.draws, dtype=int))
    trial = Problem.of(sample, solver, min_rate, source=rows)
    quick = all([vet(objective, trial) for objective in job.objectives.values()])  # noqa: C419
    if keep_draws is None:
        keep_draws = (
            source.draws * trial.scheme.users * len(powers) * len(job.objectives) <= KEPT_RATES
        )
    # The size must not depend on the workers, or the sums would, in their last digits.
    size = int(np.clip(source.draws // 8, 1, 200 if sample.draws_at_once() > 1 else 4))
    size = 4096 if quick and isinstance(sample, HasStreams) else size
    size = max(1, min(size, _CHUNK_ENTRIES // source.entries))

    study = Study(list(job.objectives), powers, trial.scheme, keep_draws)
    work = (
        delayed(job.run)(chunk, source.shape, trial.scheme.users, keep_draws)
        for chunk in source.chunks(size)
    )
    with _blas().limit(limits=1), progress_bar(source.draws, "simulate", progress) as advance:
        for tallies in Parallel(n_jobs, return_as="generator", batch_size=1, max_nbytes=None)(work):
            study.add(tallies)
            advance(tallies[0].draws)
    study.warn()
    return study


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


class _Source:
    """The draws, a chunk at a time. `sample` is a few of them, to try the arguments on."""

    def __init__(self, channel: Any, draws: int | None, seed: Any, scheme: Any) -> None:
        self.model = (
            channel if hasattr(channel, "sample") and not hasattr(channel, "__array__") else None
        )
        if self.model:
            if draws is None:
                raise InputError("draws is needed with a channel model")
            self.draws, self.random = arguments.count(draws, "draws"), arguments.generator(seed)
            self.sample = self.model.sample(draws=1, seed=np.random.default_rng(0))
            self.entries = np.asarray(self.sample).size
            self.shape: tuple[int, ...] = (self.draws,)
            return
        takes_gains = isinstance(scheme, type) and issubclass(scheme, HasStreams)
        if takes_gains and not hasattr(scheme, "channel"):
            gains = np.atleast_1d(arguments.reals(channel, "gains"))
            self.shape = gains.shape[:-1]
            self.stack: Any = gains.reshape(math.prod(gains.shape[:-1]), gains.shape[-1])
        else:
            whole = Channel(channel)
            self.shape = whole.shape
            self.stack = whole.with_blocks(whole.blocks.reshape(-1, *whole.blocks.shape[-3:]))
        values = np.asarray(self.stack)
        self.draws, self.entries = len(values), max(values[0].size, 1)
        if draws not in (None, self.draws):
            raise InputError(
                f"draws is {draws}, but channel is a stack of {self.draws}; leave it out"
            )
        values = values.reshape(self.draws, -1)
        usable = np.flatnonzero(np.isfinite(values).all(axis=1) & values.any(axis=1))
        self.sample = self.stack[usable[:: 1 + len(usable) // 64] if len(usable) else slice(1)]

    def chunks(self, size: int) -> Iterator[tuple[Array, Any]]:
        for start in range(0, self.draws, size):
            count = min(size, self.draws - start)
            if self.model:
                yield start + np.arange(count), self.model.sample(draws=count, seed=self.random)
            else:
                yield start + np.arange(count), self.stack[start : start + count]


@dataclass(frozen=True)
class _Job:
    """What a worker is sent, with each chunk."""

    objectives: dict[str, Objective]
    scheme: Callable[..., Scheme]
    powers: Array
    noise: ArrayLike
    min_rate: Values
    solver: str | None

    def schemes(self, channel: Any) -> list[Scheme]:
        """One for each power. A class factorises the channel once; a function may use the power."""
        first = self._build(channel, self.powers[0])
        is_class = isinstance(getattr(self.scheme, "func", self.scheme), type)
        if is_class and first.power == self.powers[0]:
            return [first.with_power(power) for power in self.powers]
        return [first, *(self._build(channel, power) for power in self.powers[1:])]

    def _build(self, channel: Any, power: float) -> Scheme:
        try:
            signature(self.scheme).bind(channel, power, self.noise)
        except TypeError:  # It takes no noise, or has its own.
            if np.any(np.not_equal(self.noise, 1)):
                raise InputError(
                    "noise is given, so scheme must take (channel, power, noise)"
                ) from None
            return checked_scheme(self.scheme(channel, power))
        return checked_scheme(self.scheme(channel, power, self.noise))

    def run(
        self, chunk: tuple[Array, Any], shape: tuple[int, ...], users: int, keep: bool
    ) -> list[Tally]:
        """A tally for each objective and power."""
        positions, channel = chunk
        draws = len(positions)
        try:
            with _blas().limit(limits=1):
                schemes = self.schemes(channel)
        except InputError as error:  # No draw of this chunk has anybody to serve.
            nothing = Solution.blank(draws, users)
            nothing.fail(slice(None), error)
            served = np.zeros((draws, users), dtype=bool)
            return [Tally.of(nothing, served, keep)] * (len(self.objectives) * len(self.powers))
        if schemes[0].draws != draws:
            raise InputError(
                f"{draws} draws were asked of the model, and it gave {schemes[0].draws}"
            )
        problems = [
            Problem.of(each, self.solver, self.min_rate, source=Source(each, shape, positions))
            for each in schemes
        ]
        # The inner bar is never shown; it keeps those of the solves from showing in workers.
        with (
            _CVXPY,
            _blas().limit(limits=1),
            progress_bar(2, "", False),
        ):
            return [
                Tally.of(_whatever_can_be_solved(objective, problem), problem.scheme.served, keep)
                for objective in self.objectives.values()
                for problem in problems
            ]


def _whatever_can_be_solved(objective: Objective, problem: Problem) -> Solution:
    """Users' code may raise on some draws. Halve the stack until those stand alone."""
    try:
        return solve(objective, problem)
    except (UnsupportedError, MemoryError):
        raise
    except Exception as error:
        draws, users = problem.floors.shape
        solution = blank(objective)(draws, users)
        if draws == 1:
            solution.fail(0, SolverError(f"{type(error).__name__}: {error}"))
            return solution
    for half in (slice(draws // 2), slice(draws // 2, None)):
        solution[half] = _whatever_can_be_solved(objective, problem[half])
    return solution
