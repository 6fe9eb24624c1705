"""What the benchmark scripts share. Import it first: it limits BLAS to one thread."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")

import numpy as np  # noqa: E402  BLAS reads its thread count on import.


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


def bisect(rising, low, high):
    """Where each entry of `rising` crosses zero, for references free of the package's code."""
    for _ in range(80):
        middle = (low + high) / 2
        above = rising(middle) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return low


RELEASE = "d42eee9"


@contextmanager
def release(script):
    """Yield a function that evaluates a line of Python in the release.

    The release comes from git's history, and runs in a second process. The line sees the names
    that `script` defines, whose measuring must stand under `if __name__ == "__main__"`.
    """
    root = Path(__file__).parent.parent
    if hasattr(os, "sched_setaffinity"):  # Cores can differ in speed, so both share one.
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "fairopt"], cwd=root)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        loop = (
            "import runpy, sys\n"
            f"names = runpy.run_path({str(Path(script).resolve())!r})\n"
            "for line in sys.stdin: print(ascii(str(eval(line, names))), flush=True)"
        )
        paths = os.pathsep.join([folder, str(root / "benchmarks")])
        with subprocess.Popen(
            [sys.executable, "-c", loop],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=folder,
            env=os.environ | {"PYTHONPATH": paths},
        ) as process:

            def run(line):
                print(line, file=process.stdin, flush=True)
                if not (answer := process.stdout.readline()):
                    raise RuntimeError(f"the release failed on {line}")
                return answer.strip()

            assert Path(folder).name in run("__import__('fairopt').__file__")
            yield run
