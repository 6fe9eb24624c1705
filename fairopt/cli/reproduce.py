"""`fairopt reproduce`."""

from pathlib import Path
from typing import Annotated

import pandas as pd
from typer import Option

from fairopt.cli.terminal import plain, print_table
from fairopt.io.output import make_folder, write_csv
from fairopt.studies import paper


def reproduce(
    draws: Annotated[int, Option(min=2, max=500_000, help="Draws for each experiment.")] = 20_000,
    seed: Annotated[int, Option(min=0)] = 0,
    out: Annotated[Path, Option(help="The folder for figures and CSV.")] = Path("results/paper"),
) -> None:
    """Huang and Lu's experiments, with the exact trade-off beside them."""
    from fairopt.plot import page
    from fairopt.plot import paper as figures

    out, results = make_folder(out), []
    for users, power_db in paper.EXPERIMENTS:
        result = paper.experiment(users, power_db, draws, seed)
        results.append(result)
        page.save(
            figures.experiment(result, page.canvas()), out / f"{users}_users_{power_db}_dB.png"
        )
        print(f"{users} users and antennas, {power_db} dB, {draws:,} draws")
        shown = result.summary[
            [
                "objective",
                "sum_rate",
                "fairness",
                "expected_fairness",
                "weakest_rate",
                "rate_split_bound",
            ]
        ]
        headings = [
            "objective",
            "sum rate",
            "fairness",
            "per-slot\nfairness",
            "weakest rate",
            "bound",
        ]
        print_table(headings, shown.itertuples(index=False), digits=3)
    measures = paper.measures_against_snr(draws, seed)
    page.save(figures.measures(measures, page.canvas()), out / "measures.png")
    tables = {
        "experiments": pd.concat(result.summary for result in results),
        "bounds": pd.concat(result.bound for result in results),
        "measures": measures,
    }
    for name, table in tables.items():
        write_csv(out / f"{name}.csv", table.columns, table.itertuples(index=False))
    print("Per-slot fairness is the paper's figure, and bound the most that its design can reach.")
    print(f"Figures and CSV are in {plain(out)}")
