"""The results on an 80-column terminal."""

import re

from rich import box
from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

from aegis_agents.benchmark.results import Results
from aegis_agents.report import tables
from aegis_agents.report.formats import Table
from aegis_agents.report.statistics import Sample

WIDTH = 80
_MAX_SETTINGS_IN_FULL = 3
_GROUPS = {"keeps": "Keep the budget", "ignores": "Ignore the budget", "bound": "Bound"}


def _compact(cell: str) -> str:
    """0.346 ± 0.014 as .346±.014, so that six intervals fit on a line."""
    return re.sub(r"(?<![\d.])0\.", ".", cell.replace(" ± ", "±"))


def _print(
    console: Console, table: Table, compact: bool = False, caption: str | None = None
) -> None:
    shown = table.shown
    columns = [name for name in shown.columns if name != "Budget"]
    grid = Grid(
        box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=0 if compact else (0, 1, 0, 0)
    )
    grid.add_column(columns[0], overflow="fold")
    for name in columns[1:]:
        grid.add_column(name, justify="right", no_wrap=True)
    group = None
    for row in shown.to_dict("records"):
        if row.get("Budget") != group:
            grid.add_section()
            group = row["Budget"]
            grid.add_row(Text(f"{_GROUPS[group]}:", "bold"))
        cells = (_compact(row[name]) if compact else row[name] for name in columns[1:])
        grid.add_row(Text(row[columns[0]]), *map(Text, cells))
    console.print(Text(f"\n{table.title}", "bold underline"))
    console.print(grid)
    if caption := table.caption if caption is None else caption:
        console.print(Text(caption, "dim"))


def print_results(results: Results) -> None:
    console, sample = Console(width=WIDTH), Sample(results.episodes)
    first, count = results.run["seeds"]["first"], results.run["seeds"]["count"]
    console.print(f"Matched seeds: {first} to {first + count - 1}.", highlight=False)
    in_full = len(results.settings) <= _MAX_SETTINGS_IN_FULL
    for setting in results.settings if in_full else [results.main_setting]:
        _print(console, tables.returns(results, sample, setting))
        notes = ["Higher is better for TIR, AR and RR; lower for APR, DVBL and NSDA."]
        notes += tables.omissions(results, sample, setting)
        _print(console, tables.metrics(results, sample, setting), True, " ".join(notes))
    if not in_full:
        for table in tables.across_settings(results, sample):
            _print(console, table)
