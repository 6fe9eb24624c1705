"""The tables of a solver benchmark."""

import os
import platform
import re
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fairopt.display import plural
from fairopt.io.output import make_folder, write_csv, write_text

SHIFT = 1e-3  # Seconds. The usual 10 s would hide every difference between these runs.
PROBLEM = ["objective", "scheme", "draw"]
_COLUMNS = [
    *PROBLEM, "family", "users", "power_db", "solver", "status", "outcome", "verified", "gap",
    "seconds", "compile_seconds", "solver_seconds", "iterations", "repeats", "message",
]  # fmt: skip
_OUTCOMES = ("wrong", "failed", "timed out", "unsupported")
_PACKAGES = (
    "fairopt",
    "cvxpy",
    "numpy",
    "scipy",
    "clarabel",
    "ecos",
    "scs",
    "highspy",
    "osqp",
    "mosek",
    "gurobipy",
)


class SolverReport:
    """What `benchmark_solvers` returns."""

    def __init__(
        self, rows: list[dict[str, Any]], tolerance: float, time_limit: float, interrupted: bool
    ) -> None:
        self.tolerance, self.time_limit, self.interrupted = tolerance, time_limit, interrupted
        self._rows = rows
        self._environment = _environment()

    def to_frame(self) -> pd.DataFrame:
        """A row a run. `status` is the solver's own verdict, and `outcome` is the check's."""
        frame = pd.DataFrame(self._rows, columns=_COLUMNS)
        return frame.assign(verified=frame["outcome"] == "verified")

    def summary(self, by: str | None = None) -> pd.DataFrame:
        """A row a solver, or one for each value of a column too, such as "family".

        `runs`, rates and times leave out the `unsupported` runs. `mean_seconds` is their
        geometric mean, shifted by 1 ms, with every unverified run charged the time limit.
        """
        keys, rows = [by, "solver"] if by else ["solver"], []
        for values, runs in self.to_frame().groupby(keys, sort=False):
            tried = runs[runs["outcome"] != "unsupported"]
            charged = tried["seconds"].where(tried["verified"], self.time_limit)
            false_claims = (tried["status"] == "optimal") & (tried["outcome"] == "wrong")
            rates = (
                tried["verified"].mean(),
                false_claims.mean(),
                np.exp(np.log(charged + SHIFT).mean()) - SHIFT,
            )
            rows.append(
                [
                    *values,
                    len(tried),
                    *rates,
                    *((runs["outcome"] == name).sum() for name in _OUTCOMES),
                ]
            )
        figures = ["runs", "verified_rate", "false_optimal_rate", "mean_seconds"]
        return pd.DataFrame(
            rows, columns=[*keys, *figures, *(name.replace(" ", "_") for name in _OUTCOMES)]
        )

    def ratios(self) -> pd.DataFrame:
        """Each solver's time over the best verified time, a row a problem; infinite if unverified.

        Their distributions are Dolan and Moré's performance profiles.
        """
        runs = self.to_frame()
        runs["seconds"] = runs["seconds"].where(runs["verified"])
        times = runs.pivot(index=PROBLEM, columns="solver", values="seconds")[
            runs["solver"].unique()
        ]
        return times.div(times.min(axis=1), axis=0).fillna(np.inf)

    def to_markdown(self) -> str:
        families = self.summary("family").sort_values("family", kind="stable")
        partial = " The benchmark was interrupted." if self.interrupted else ""
        return (
            f"# Solver benchmark\n\n{self._runs()}.{partial} "
            f"An answer is verified if its gap is at most {self.tolerance:g}. `mean_seconds` is a "
            f"geometric mean shifted by {SHIFT:g} s, in which an unverified run is charged the "
            f"limit of {self.time_limit:g} s. Rates and means leave out unsupported runs, so "
            "compare times within a family.\n\n"
            f"## By solver\n\n{_table(self.summary())}\n\n"
            f"## By family\n\n{_table(families[families['runs'] > 0])}\n\n"
            f"## Machine and versions\n\n{_table(self._environment)}\n"
        )

    def save(self, folder: str | Path) -> None:
        """Write runs.csv, summary.csv and report.md."""
        folder = make_folder(folder)
        for name, frame in (("runs", self.to_frame()), ("summary", self.summary())):
            write_csv(folder / f"{name}.csv", frame.columns, frame.itertuples(index=False))
        write_text(folder / "report.md", self.to_markdown())

    def __repr__(self) -> str:
        runs = self.to_frame()
        solvers, verified = plural(runs["solver"].nunique(), "solver"), runs["verified"].sum()
        return f"<SolverReport: {solvers}, {self._runs()}, {verified:,} verified>"

    def _runs(self) -> str:
        unsupported = sum(row["outcome"] == "unsupported" for row in self._rows)
        apart = f" (and {unsupported:,} unsupported)" if unsupported else ""
        return plural(len(self._rows) - unsupported, "run") + apart

    def _repr_html_(self) -> str:
        return str(self.summary().to_html(index=False, float_format="{:.3g}".format, na_rep=""))


def _table(frame: pd.DataFrame) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:.3g}"
        return re.sub(r"[\\`*\[\]<>|&]|\b_|_\b", r"\\\g<0>", " ".join(str(value).split()))

    rows = [frame.columns, ["---"] * frame.shape[1], *frame.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in rows)


def _environment() -> pd.DataFrame:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    facts = {
        "system": f"{platform.system()} {platform.machine()}",
        "processor": f"{processor}, {plural(os.cpu_count() or 1, 'core')}",
        "Python": platform.python_version(),
    }
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            facts[package] = version(package)
    return pd.DataFrame(facts.items(), columns=["name", "value"])
