"""Evaluate folders from train.py, print docs/agents.md's table and draw their learning curves."""

import argparse
import json
from collections import defaultdict
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from aegis_agents import evaluate
from aegis_agents.learned.storage.curve import draw_runs, read_log

OUT = Path(__file__).parent.parent / "docs" / "images" / "learning.png"


def draw(kinds: dict[str, list[Path]]) -> None:
    rows = -(-len(kinds) // 4)
    figure = Figure(figsize=(11, 2.7 * rows), layout="constrained")
    for k, (kind, runs) in enumerate(kinds.items(), 1):
        axes, logs = figure.add_subplot(rows, 4, k), list(map(read_log, runs))
        draw_runs(axes, logs, color="#0072B2")
        axes.axhline(logs[0][0]["aegis_return"], color="black", linestyle="--", linewidth=0.8)
        axes.set(title=kind, ylabel="Validation return")
        axes.ticklabel_format(axis="x", scilimits=(0, 4))
    figure.savefig(OUT, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path)
    kinds = defaultdict(list)
    for run in parser.parse_args().runs:
        record = json.loads((run / "agent.json").read_text())
        cost = f" --cost-weight {record['cost_weight']:g}" if record["cost_weight"] else ""
        kinds[record["kind"] + cost].append(run)
    draw(kinds)
    episodes = evaluate({"aegis": "aegis"} | {f"my {k}": v for k, v in kinds.items()}, jobs=-1)
    means = episodes.groupby(["policy", "run"])[["return", "apr"]].mean()
    print("| `--agent` | steps | minutes | gain of each run | APR |")
    print("|---|--:|--:|---|--:|")
    for kind, runs in kinds.items():
        logs, own = [pd.read_csv(run / "log.csv") for run in runs], means.loc[f"my {kind}"]
        gains = own["return"] / means["return"]["aegis", 0] - 1
        cells = (
            f"{logs[0]['steps'].iloc[-1]:,}",
            f"{max(log['seconds'].iloc[-1] for log in logs) / 60:.1f}",
            ", ".join(f"{gain:+.1%}" for gain in gains),
            f"{own['apr'].mean():.3f}",
        )
        print(f"| `{kind}` | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
