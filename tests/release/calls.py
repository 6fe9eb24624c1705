"""The calls that the record of release 1.0.0 was made from. They use public names only."""

import io
from contextlib import redirect_stdout
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import fairopt as fo
from fairopt.cli import main

HERE = Path(__file__).parent
SUFFIXES = (".npz", ".mat", ".json", ".csv")
H = np.array([[1 + 2j, 0.5 - 1j, -0.3 + 0.1j], [0.2 - 0.7j, -1.5 + 0.4j, 0.9 + 0.9j]])
CLOSE_USERS = np.array([[1, 0.3j], [0.9, 0.5 + 0.2j]])  # Max-min under DPC needs both orders.


def normal(*shape):
    """NumPy promises that the legacy generator's numbers never change."""
    return np.random.RandomState(0).standard_normal((*shape, 2)) @ [1, 1j]


def labelled():
    table = 'user,tx0,tx1,tx2\n"Zoë, B.",1+2i,0.5,1\n=cell 7,0.3i,-1.5,2\nUE-3,1,1i,-1\n'
    Path("labelled.csv").write_text(table, encoding="utf-8")
    return fo.load_channel("labelled.csv")


RESULTS = {
    "one_draw": lambda: fo.ProportionalFair().solve(fo.ZFDPC(H, 10)),
    "lost_draws": lambda: fo.MaxSum().solve(
        fo.ZFDPC([H, H * np.nan, H / 100, H[::-1]], 10), min_rate=1, on_error="nan"
    ),
    "two_draw_axes": lambda: fo.HarmonicMean().solve(fo.ZF(normal(2, 3, 2, 4), 10, noise=[1, 2])),
    "labels": lambda: fo.MaxMin().solve(fo.ZFDPC(labelled(), 10, order=[2, 0, 1])),
    "several_antennas": lambda: fo.MaxSum().solve(
        fo.ZFDPC(fo.Channel(normal(2, 2, 4), "user rx tx"), 100)
    ),
    "gains": lambda: fo.AlphaFair(3).solve(fo.ParallelChannels([[4, 1], [2, 3]], 10)),
    "dpc_slots": lambda: fo.MaxMin().solve(fo.DPC(CLOSE_USERS, 10)),
    "mix": lambda: fo.TriStage(11).solve(fo.ZFDPC(normal(4, 4, 4), 1)),
}


class OwnObjective(fo.Objective):
    def utility(self, rates):
        return cp.sum(cp.sqrt(rates))


class OwnScheme(fo.Scheme):
    region = max_weighted_sum = transmit = None


def instances():
    """One of each public class, by the class's name."""
    scheme, fair = fo.ZFDPC(H, 10), fo.ProportionalFair()
    made = [
        *(kind(H, 10) for kind in (fo.ZFDPC, fo.ZF, fo.DPC)),
        *(kind() for kind in (fo.MaxSum, fo.MaxMin, fo.HarmonicMean, fo.TriStage)),
        fo.ParallelChannels([4, 1], 10),
        fo.Channel(H),
        fo.Rayleigh(2, 3),
        fair,
        fo.AlphaFair(3),
        fo.CakeCut(0.5),
        fo.Fairest(8),
        fo.FairerThan(fair),
        fair.solve(scheme),
        fair.solve(scheme).slots[0],
        fo.TriStage(5).solve(scheme),
        fo.tradeoff(scheme, 5),
        fo.frontier(scheme, 3),
        fo.simulate([fair], fo.ZFDPC, fo.Rayleigh(2, 3), 10, draws=4, seed=0),
        fo.benchmark_solvers([fair], [scheme], ["NATIVE"], repeats=1, time_limit=60),
    ]
    named = {type(each).__name__: each for each in made}
    return named | {"Objective": OwnObjective(), "Scheme": OwnScheme(10, 2)}


def tables(made):
    """The columns of each DataFrame, and the keys of each dict."""
    study, report = made["Study"], made["SolverReport"]
    found = {
        "Allocation.to_dict": made["Allocation"].to_dict(),
        "MixedAllocation.to_dict": made["MixedAllocation"].to_dict(),
        "Study.summary": study.summary(),
        "Study.to_frame": study.to_frame(),
        "SolverReport.to_frame": report.to_frame(),
        "SolverReport.summary": report.summary(),
        "SolverReport.summary by family": report.summary(by="family"),
        "SolverReport.ratios": report.ratios().reset_index(),
    }
    return {name: list(table) for name, table in found.items()}


# The shell commands of the docs, made cheap, and then the flags that those leave out.
COMMANDS = [
    "--version",
    "compare --objective max-sum --json",
    "compare channels.mat --power-db 10 --json --out table.csv --plot figure.png",
    "compare deepmimo.npy --axes 'user rx tx draw' --users 10,500,900 --power-db 30 "
    "--noise-db -90 --json --out table.json",
    "compare channels.mat --objective my_file.py:Gini --json",
    "solve channels.mat --objective proportional-fair --out allocation.npz",
    "reproduce --draws 2 --seed 1 --out paper",
    "bench --scheme zf --scheme zfdpc --scheme dpc --objective max-sum --objective max-min "
    "--users 2 --snr-db 10 --spread-db 0 --draws 1 --seed 1 --repeats 1 --time-limit 60 "
    "--solver NATIVE --tolerance 1e-6 --out bench",
    "compare channels.mat --objective harmonic-mean --objective alpha-fair:3 --objective "
    "cake-cut:0.5 --objective fairest:8.7 --objective fairer-than:max-sum --json",
    "solve channels.mat --objective tri-stage:5 --order greedy --json",
    "solve channels.mat --objective max-min --scheme zfdpc --order best --json",
    "solve deepmimo.npy --objective max-sum --axes 'user rx tx draw' --users 0:2 --power-db 30 "
    "--noise-db -90 --on-error raise --json",
    *(
        f"{command} {options} --objective max-min --json"
        for command in ("compare", "solve")
        for options in (
            "channels.mat --variable H --scheme dpc --power 4 --noise 1,2 --solver NATIVE",
            "numbered.csv --header --index --scheme zf --weights 1,2 --min-rate 0.1 --on-error nan",
            "numbered.csv --no-header --no-index --users 0-1 --order 1,0",
        )
    ),
]

GINI = """
import cvxpy as cp
import fairopt as fo

class Gini(fo.Objective):
    def utility(self, rates):
        return sum(cp.sum_smallest(rates, k) for k in range(1, rates.size + 1))
"""


def write_inputs():
    """The files that `COMMANDS` read, in the current folder."""
    from scipy.io import savemat

    savemat("channels.mat", {"H": H})
    np.save("deepmimo.npy", (1e-5 * normal(901, 1, 4, 2)).astype(np.complex64))
    Path("numbered.csv").write_text("0,1,2\n1,0.5,2i\n2,1.5,0.25\n")
    Path("my_file.py").write_text(GINI)


def run(words):
    """What a command prints. It must succeed."""
    with redirect_stdout(io.StringIO()) as output, pytest.raises(SystemExit) as stop:
        main(words)
    assert not stop.value.code, words
    return output.getvalue()
