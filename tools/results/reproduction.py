"""The paper's Table I, and how its conclusions move with the values that it leaves open.

These tables only report. Nothing is chosen from them, so they use the evaluation seeds.
"""

from collections.abc import Sequence
from typing import Any

from aegis_agents.catalogue import REFERENCE
from aegis_agents.report.tables.across import PAPER_TABLE_ONE, TABLE_ONE_METRICS, wins
from aegis_agents.support.populations import PAPER_RESOURCES, PAPER_SETTINGS, PAPER_USERS
from tools.results.cells import Cells, Row, code
from tools.results.folders import Folders

_HEURISTICS = ("slo-edge", "channel-first")
_BUDGETS = {"eta": (0.25, 1.0), "rho_0": (0.0, 0.01, 0.05), "kappa_rec": (0.05, 0.5)}
_MARGINS = (0.05, 0.1, 0.2, 0.3)


def _in_ten_settings(folders: Folders, name: str, others: Sequence[str], **fields: Any) -> Cells:
    settings = {"users": PAPER_USERS, "resources": PAPER_RESOURCES}
    return Cells(folders.evaluation(name, [REFERENCE, *others], scenario=fields, **settings))


def _papers_study(folders: Folders) -> Cells:
    """That of `evaluate.py --paper`."""
    others = [*PAPER_TABLE_ONE, *_HEURISTICS, "equal-share"]
    return _in_ten_settings(folders, "papers-study", others)


def _counts(cells: Cells, baseline: str) -> list[int]:
    return [
        wins(cells.sample, REFERENCE, baseline, metric, PAPER_SETTINGS)
        for metric in TABLE_ONE_METRICS
    ]


def table_one(folders: Folders) -> list[Row]:
    cells = _papers_study(folders)
    rows = []
    for baseline, printed in PAPER_TABLE_ONE.items():
        columns = zip(TABLE_ONE_METRICS, _counts(cells, baseline), printed, strict=True)
        counts = {metric.upper(): f"{ours} ({papers})" for metric, ours, papers in columns}
        rows.append({"baseline": code(baseline)} | counts)
    return rows


def budgets(folders: Folders) -> list[Row]:
    evaluations = {"none": _papers_study(folders)}
    for field, values in _BUDGETS.items():
        for value in values:
            evaluations[f"{code(field)} = {value:g}"] = _in_ten_settings(
                folders, f"budget-{field}-{value:g}", list(PAPER_TABLE_ONE), budget={field: value}
            )
    rows = []
    for change, cells in evaluations.items():
        row = {
            "change": change,
            "AEGIS's TIR": cells.mean(REFERENCE, "tir", ".3f"),
            "its APR": cells.mean(REFERENCE, "apr", ".3f"),
        }
        agreements = []
        for baseline, printed in PAPER_TABLE_ONE.items():
            counts = _counts(cells, baseline)
            row[code(baseline)] = " ".join(map(str, counts))
            agreements += [ours == papers for ours, papers in zip(counts, printed, strict=True)]
        rows.append(row | {"cells as in the paper": f"{sum(agreements)} of {len(agreements)}"})
    return rows


def margins(folders: Folders) -> list[Row]:
    evaluations = {0.0: _papers_study(folders)}
    for margin in _MARGINS:
        evaluations[margin] = _in_ten_settings(
            folders, f"margin-{margin:g}", _HEURISTICS, scheduler={"margin": margin}
        )
    rows = []
    for margin, cells in evaluations.items():
        row = {"`margin`": f"{margin:g}"}
        for policy in _HEURISTICS:
            behind = wins(cells.sample, REFERENCE, policy, "tir", PAPER_SETTINGS)
            ahead = wins(cells.sample, policy, REFERENCE, "tir", PAPER_SETTINGS)
            row[f"{code(policy)} TIR"] = cells.mean(policy, "tir", ".3f")
            row[f"{code(policy)} APR"] = cells.mean(policy, "apr", ".3f")
            row[f"{code(policy)} behind / ahead"] = f"{behind} / {ahead}"
        rows.append(row)
    return rows
