"""The present code beside the first release, which runs in a second process."""

from common import race, release, target

# isort: split
import numpy as np

import fairopt as fo

PF = fo.ProportionalFair()
BUILT_INS = [
    *(fo.MaxSum(), PF, fo.HarmonicMean(), fo.MaxMin(), fo.AlphaFair(0.37)),
    *(fo.CakeCut(0.5), fo.FairerThan(PF), fo.TriStage()),
]
CHANNEL, SMALL = fo.Rayleigh(8, 8).sample(10_000, seed=0), fo.Rayleigh(4, 4).sample(500, seed=0)
GAINS = np.array(fo.ZFDPC(CHANNEL, 1).gains)
ONE, ONE_DPC = fo.ZFDPC(CHANNEL[0], 10), fo.DPC(SMALL[0], 10)
LARGE = fo.Rayleigh(32, 32).sample(3, seed=0)

STACKS = [
    *(f"BUILT_INS[{i}].solve(fo.ParallelChannels(GAINS, 1)).powers.shape" for i in range(7)),
    "BUILT_INS[7].solve(fo.ZFDPC(CHANNEL, 1)).shape",
    "fo.simulate(BUILT_INS, fo.ZFDPC, fo.Rayleigh(8, 8), 1, draws=10_000, seed=0).draws",
    *(f"fo.best_order(BUILT_INS[{i}], ONE).users" for i in range(4)),
    "PF.solve(fo.DPC(LARGE, 10)).powers.shape",
    "PF.solve(fo.ZFDPC(CHANNEL[:100], 10), solver='CLARABEL').shape",
]
DPC = ["PF.solve(fo.DPC(SMALL, 10)).shape", "fo.TriStage().solve(fo.DPC(SMALL[:20], 10)).shape"]


def both(line, old, repeats):
    return race(lambda: eval(line), lambda: old(line), repeats=repeats)


if __name__ == "__main__":
    with release(__file__) as old:
        for line in STACKS:
            now, then = both(line, old, 15)
            target(f"{line}: {now * 1e3:.1f} ms; over the release's", now / then, at_most=1.15)
        ones = [*((i, "ONE") for i in range(8)), *((i, "ONE_DPC") for i in range(6))]
        for i, scheme in ones:
            now, then = both(f"[BUILT_INS[{i}].solve({scheme}) for _ in range(10)] and 0", old, 10)
            label = f"{BUILT_INS[i]} on {scheme}: {now * 100:.2f} ms; more than the release's by"
            target(label, (now - then) * 100, at_most=1)
        for line in DPC:
            now, then = both(line, old, 2)
            target(f"{line}: {now:.2f} s; the release's over that", then / now, at_least=5)
