"""joblib's workers, on any of its back ends, with results in order as they come."""

import signal
import threading
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects
from joblib.parallel import get_active_backend

T = TypeVar("T")


def mapped(run: Callable[[Any], T], items: Iterator[Any], n_jobs: int) -> Generator[T, None, None]:
    """`run` of each item. Closing the generator stops the workers."""
    workers, options = effective_n_jobs(n_jobs), {"batch_size": 1, "max_nbytes": None}
    backend = get_active_backend()[0]
    if n_jobs == 1:
        yield from map(run, items)
    elif backend.supports_return_generator:
        pool = Parallel(n_jobs, return_as="generator", **options)
        if type(backend).__name__ == "LokyBackend":
            with _deaf_children():
                started = pool([delayed(int)()])
            list(started)
        results = pool(map(delayed(run), items))
        try:
            yield from iter(lambda: next(results), None)
        finally:
            with warnings.catch_warnings(action="ignore"):  # It warns of the tasks it cancels.
                results.close()
    else:  # Such as multiprocessing, which answers a list at a time and pickles no lambda.
        task = delayed(wrap_non_picklable_objects(run))
        with ExitStack() as stack:
            with _deaf_children():
                pool = stack.enter_context(Parallel(n_jobs, **options))
            while batch := list(islice(items, 2 * workers)):
                yield from pool(map(task, batch))


@contextmanager
def _deaf_children() -> Iterator[None]:
    """Processes that start in here ignore Ctrl-C, and leave it to this one to stop them.

    A terminal sends it to all of them, and each would print a traceback.
    """
    before = signal.getsignal(signal.SIGINT)
    if before is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
