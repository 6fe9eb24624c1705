"""Saving 20,000 draws with their precoders to .npz, beside the release."""

import tempfile
from functools import cache
from pathlib import Path

from common import race, release, target

import fairopt as fo


@cache
def scheme(name, users):
    return getattr(fo, name)(fo.Rayleigh(users, users).sample(20_000, seed=0), 10)


@cache
def result(name, users):
    return fo.ProportionalFair().solve(scheme(name, users))


def save(name, users):
    """The file's size in MB. A copy has none of the results that an earlier save worked out."""
    with tempfile.TemporaryDirectory() as folder:
        result(name, users)[:].save(path := Path(folder) / "result.npz")
        return round(path.stat().st_size / 1e6, 1)


if __name__ == "__main__":
    with release(__file__) as old:
        for case in [("ZFDPC", 4), ("ZFDPC", 8)]:
            sizes = old(f"save{case}").strip("'"), save(*case)  # These also solve.
            then, now = race(lambda c=case: old(f"save{c}"), lambda c=case: save(*c), repeats=2)
            print(
                f"{case[0]}, {case[1]} users: {then:.2f} s and {sizes[0]} MB in the release, ",
                end="",
            )
            print(f"{now:.2f} s and {sizes[1]} MB now")
            target("times as fast", then / now, at_least=10)
