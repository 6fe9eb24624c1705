"""A process to run solvers in: not all of them have a time limit, and any of them may crash."""

import signal
from collections.abc import Callable
from typing import Any

import cvxpy as cp
from joblib.externals.loky import ProcessPoolExecutor
from threadpoolctl import threadpool_limits

_GRACE = 1.0  # Seconds for what surrounds the timed part.


class Stopwatch:
    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None

    def call(self, limit: float, function: Callable[..., Any], *args: Any) -> Any:
        """The function's result, or `TimeoutError` soon after `limit` seconds."""
        if self._pool is None:
            self._pool = ProcessPoolExecutor(max_workers=1)
            self._pool.submit(_warm_up).result()
        future = self._pool.submit(function, *args)
        try:
            return future.result(timeout=limit + _GRACE)
        except RuntimeError:  # The process may have died.
            self.close()
            raise
        finally:
            if not future.done():
                self.close()

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            self._pool = None


def _warm_up() -> None:
    """Pay for imports and first calls before any clock runs."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    cp.installed_solvers()
    x = cp.Variable()
    cp.Problem(cp.Maximize(cp.log(x)), [x <= 1]).solve("CLARABEL")
    threadpool_limits(1)
