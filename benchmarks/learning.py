"""Evaluate folders from train.py, print docs/agents.md's tables and draw their learning curves."""

import argparse
import json
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from aegis_agents import evaluate
from aegis_agents.learned.kinds import KINDS
from aegis_agents.report.formats import interval
from aegis_agents.report.statistics import Sample
from aegis_agents.report.tables import SIX_METRICS, wins
from aegis_agents.support.populations import (
    MAIN_SETTING,
    PAPER_RESOURCES,
    PAPER_SETTINGS,
    PAPER_USERS,
)

OUT = Path(__file__).parent.parent / "docs" / "images" / "learning.png"


def draw(runs: list[Path], records: dict[Path, dict]) -> None:
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    rows = figure.add_gridspec(2)
    top, bottom = (figure.add_subfigure(rows[k]) for k in (0, 1))
    grid = dict(zip(KINDS, [*top.subplots(1, 2), *bottom.subplots(1, 3)], strict=True))
    for run in runs:
        if records[run]["cost_weight"] == 0:
            log, axes = pd.read_csv(run / "log.csv"), grid[records[run]["kind"]]
            if not axes.lines:
                axes.axhline(log["aegis_return"][0], color="black", linestyle="--", label="aegis")
            colour = ("#0072B2", "#E69F00", "#009E73")[records[run]["seed"] % 3]
            axes.plot(log["steps"] / 1e3, log["return"], color=colour, label=run.name)
            axes.set(xlabel="Thousand steps", ylabel="Validation return")
            axes.legend(frameon=False, fontsize=8)
    figure.savefig(OUT, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path)
    runs = parser.parse_args().runs
    records = {run: json.loads((run / "agent.json").read_text()) for run in runs}
    draw(runs, records)
    anywhere = [run for run in runs if KINDS[records[run]["kind"]].any_population]
    episodes = [
        evaluate(["aegis", *anywhere], users=PAPER_USERS, resources=PAPER_RESOURCES, jobs=-1)
    ]
    if flat := [run for run in runs if run not in anywhere]:
        episodes.append(evaluate(flat, jobs=-1))
    sample = Sample(pd.concat(episodes))
    print(
        "| run | steps | minutes | validation | return - AEGIS's | gain | settings ahead | ", end=""
    )
    print(" | ".join(map(str.upper, SIX_METRICS)) + " |\n|---" + "|--:" * 12 + "|")
    for run in (None, *runs):
        name, cells = "aegis", [""] * 6
        if run:
            name, last = run.name, pd.read_csv(run / "log.csv").iloc[-1]
            cells = [
                f"{last['steps']:,.0f}",
                f"{last['seconds'] / 60:.1f}",
                f"{records[run]['validation']['score']:+.1%}",
                interval(sample.paired(name, "aegis", MAIN_SETTING, "return"), 0, "+"),
                f"{sample.gain(name, 'aegis', MAIN_SETTING):+.1%}",
                f"{wins(sample, name, 'aegis', 'return', PAPER_SETTINGS)} of 10"
                * (run in anywhere),
            ]
        cells += [f"{sample.mean(name, MAIN_SETTING, metric).mean:.3f}" for metric in SIX_METRICS]
        print(f"| {name} | {' | '.join(cells)} |")
    print(
        f"Highest share of admissions over budget: {pd.concat(episodes)['budget_violation'].max()}"
    )


if __name__ == "__main__":
    main()
