"""How the paper's conclusions move with the values that it leaves open. Prints Markdown.

Each row changes one value from the default and runs the ten settings on the evaluation seeds. It
reports; nothing is chosen from it.
"""

from typing import Any

from aegis_agents import evaluate
from aegis_agents.report.statistics import Sample
from aegis_agents.report.tables.across import PAPER_TABLE_ONE, TABLE_ONE_METRICS, wins
from aegis_agents.support.populations import (
    MAIN_SETTING,
    PAPER_RESOURCES,
    PAPER_SETTINGS,
    PAPER_USERS,
)

BUDGETS = {"eta": (0.25, 1.0), "rho_0": (0.0, 0.01, 0.05), "kappa_rec": (0.05, 0.5)}
MARGINS = (0.0, 0.05, 0.1, 0.2, 0.3)


def run(policies: list[str], scenario: dict[str, Any]) -> Sample:
    return Sample(
        evaluate(policies, scenario=scenario, users=PAPER_USERS, resources=PAPER_RESOURCES, jobs=-1)
    )


def line(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def budgets() -> None:
    line("change", "AEGIS's TIR", "its APR", *PAPER_TABLE_ONE, "cells as in the paper")
    line(*["---"] * 7)
    changes = [{}, *({name: value} for name, values in BUDGETS.items() for value in values)]
    for change in changes:
        sample = run(["aegis", *PAPER_TABLE_ONE], {"budget": change})
        counts, agreeing = [], 0
        for baseline, printed in PAPER_TABLE_ONE.items():
            ours = [
                wins(sample, "aegis", baseline, one, PAPER_SETTINGS) for one in TABLE_ONE_METRICS
            ]
            counts.append(" ".join(map(str, ours)))
            agreeing += sum(a == b for a, b in zip(ours, printed, strict=True))
        name = "".join(f"{key} = {value:g}" for key, value in change.items()) or "none"
        means = (f"{sample.mean('aegis', MAIN_SETTING, one).mean:.3f}" for one in ("tir", "apr"))
        line(name, *means, *counts, f"{agreeing} of 15")


def margins() -> None:
    heuristics = ["slo-edge", "channel-first"]
    columns = ("TIR", "APR", "behind / ahead")
    line("margin", *(f"{name} {column}" for name in heuristics for column in columns))
    line(*["---"] * 7)
    for margin in MARGINS:
        sample, cells = run(["aegis", *heuristics], {"scheduler": {"margin": margin}}), []
        for name in heuristics:
            cells += [f"{sample.mean(name, MAIN_SETTING, one).mean:.3f}" for one in ("tir", "apr")]
            behind = wins(sample, "aegis", name, "tir", PAPER_SETTINGS)
            cells.append(f"{behind} / {wins(sample, name, 'aegis', 'tir', PAPER_SETTINGS)}")
        line(margin, *cells)


if __name__ == "__main__":
    budgets()
    print()
    margins()
