"""`fairopt compare` and `fairopt solve`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from typer import Argument, Option

from fairopt.allocation import Allocation, MixedAllocation
from fairopt.cli import parsing
from fairopt.cli.setting import Setting, with_setting
from fairopt.cli.terminal import plain, print_table
from fairopt.display import plural
from fairopt.errors import InputError, warn
from fairopt.io.output import FIGURE_SUFFIXES, check_output, to_json, write_csv, write_text
from fairopt.io.results import RESULT_SUFFIXES
from fairopt.methods.solution import Status
from fairopt.studies.tally import FIGURES, Tally

_FILE_HELP = "A channel: .npy, .npz, .mat, HDF5, or text with one user a row."
_HEADINGS = {
    "objective": "objective",
    "sum_rate": "sum rate",
    "fairness": "fairness",
    "expected_fairness": "expected",
    "jain": "Jain",
    "weakest_rate": "weakest rate",
}


@with_setting
def compare(
    setting: Setting,
    file: Annotated[Path | None, Argument(help=_FILE_HELP)] = None,
    objective: Annotated[
        list[str] | None,
        Option(help="Repeatable. Built-in names choose the rows; my_file.py:MyClass adds one."),
    ] = None,
    out: Annotated[Path | None, Option(help="Write the table: .csv or .json.")] = None,
    plot: Annotated[Path | None, Option(help="Write a figure: .png, .pdf or .svg.")] = None,
) -> None:
    """Every objective side by side. Without a file, on seeded Rayleigh draws."""
    out = _output(out, (".csv", ".json"), file)
    plot = _output(plot, FIGURE_SUFFIXES, file)
    names = objective or []
    if all(map(parsing.is_users_class, names)):
        names = [*parsing.COMPARED, *names]
    objectives = {name: setting.objective(name) for name in names}
    with setting.opened(file) as scheme:
        rows = [
            {"objective": name} | _means(setting.solve(each, scheme))
            for name, each in objectives.items()
        ]

    channel = scheme.channel
    sizes = {
        "draws": channel.draws,
        "users": channel.users,
        "rx": channel.rx,
        "antennas": channel.antennas,
    }
    levels = {"scheme": setting.scheme.value, "power": scheme.power, "noise": scheme.noise}
    document = to_json(sizes | levels | {"objectives": rows})
    if setting.json:
        print(document)
    else:
        shown = _HEADINGS | {
            key: key for key in ("infeasible", "failed") if any(row[key] for row in rows)
        }
        print_table(list(shown.values()), ([row[key] for key in shown] for row in rows))
        print(
            f"{'Means over the solved draws. ' if channel.draws > 1 else ''}Rates are in bit/s/Hz."
        )
        print("Fairness is the l1 measure of the long-run rates; expected is its mean over cuts.")
    for row in rows:
        _count_losses(row, channel.draws)
    if out and out.suffix.lower() == ".json":
        write_text(out, document + "\n")
    elif out:
        write_csv(out, list(rows[0]), (list(row.values()) for row in rows))
    if plot:
        from fairopt.plot import comparison, page

        page.save(comparison(pd.DataFrame(rows), page.canvas()), plot)


@with_setting
def solve(
    setting: Setting,
    file: Annotated[Path, Argument(help=_FILE_HELP)],
    objective: Annotated[str, Option(help=f"{parsing.NAMES}.")],
    out: Annotated[
        Path | None, Option(help="Write the allocation: .npz, .mat, .json or .csv.")
    ] = None,
) -> None:
    """One objective's rates and powers."""
    out = _output(out, RESULT_SUFFIXES, file)
    chosen = setting.objective(objective)
    with setting.opened(file) as scheme:
        result = setting.solve(chosen, scheme)
        if out:
            result.save(out)
    means = _means(result)
    _count_losses(means, scheme.draws)
    order = {"order": vars(result.scheme)["order"]} if setting.order else {}
    if setting.json:
        print(to_json(result.to_dict() | order))
        return
    rates, powers = (
        x.reshape(-1, scheme.users)[result.solution.solved] for x in (result.rates, result.powers)
    )
    if len(rates):
        mean, users = (
            "mean " if scheme.draws > 1 else "",
            scheme.channel.labels or range(scheme.users),
        )
        rows = zip(users, rates.mean(axis=0), powers.mean(axis=0), strict=True)
        print_table(["user", f"{mean}rate (bit/s/Hz)", f"{mean}power"], rows)
    print(f"{plain(objective)}: {result}")
    if order:
        print(f"Encoding order: {'see --json' if scheme.draws > 1 else order['order'].ravel()}")
    if isinstance(result, MixedAllocation):
        fallbacks = f"fell back in {np.sum(result.fell_back):,} of {plural(scheme.draws, 'draw')}"
        print(f"Expected fairness {means['expected_fairness']:.3f}; {fallbacks}.")


def _output(path: Path | None, suffixes: tuple[str, ...], source: Path | None) -> Path | None:
    if path is None:
        return None
    path = check_output(path, suffixes)
    if source and source.exists() and path.exists() and path.samefile(source):
        raise InputError(f"cannot write {path}: it is the channel file")
    return path


def _means(result: Allocation) -> dict[str, Any]:
    tally = Tally.of(result.solution, result.scheme.served, keep=False)
    means = tally.mean if tally.solved else np.full(len(FIGURES), np.nan)
    counts = {status.name.lower(): int(tally.counts[status]) for status in Status if status}
    return dict(zip(FIGURES, means.tolist(), strict=True)) | counts


def _count_losses(means: dict[str, Any], draws: int) -> None:
    for status in ("infeasible", "failed"):
        if means[status]:
            warn(
                f"{means[status]:,} of {plural(draws, 'draw')} {status}, and left out of the means"
            )
