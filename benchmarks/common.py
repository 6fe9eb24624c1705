"""What the benchmark scripts share. Import it first: it limits BLAS to one thread."""

import os
import time

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")


def race(*contestants, repeats=5):
    """Each one's best time in seconds. They take turns, so a busy machine slows all alike."""
    best = [float("inf")] * len(contestants)
    for _ in range(repeats):
        for i, contestant in enumerate(contestants):
            start = time.perf_counter()
            contestant()
            best[i] = min(best[i], time.perf_counter() - start)
    return best


def target(label, value, *, at_least=None, at_most=None):
    """Print a figure beside its target."""
    met = value >= at_least if at_most is None else value <= at_most
    bound = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
    print(f"{label}: {value:.4g} ({bound}: {'met' if met else 'MISSED'})", flush=True)
