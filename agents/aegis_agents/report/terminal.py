"""The results on an 80-column terminal."""

import re
from collections.abc import Container
from dataclasses import replace

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.benchmark.results.presentation import RETURN
from aegis_agents.benchmark.running import places
from aegis_agents.benchmark.settings import Setting
from aegis_agents.report import verdict
from aegis_agents.report.statistics import Sample, sample_of
from aegis_agents.report.tables import accounts, across, measured, models, one_setting, suite
from aegis_agents.report.wording.footnotes import with_marks
from aegis_agents.report.wording.formats import GROUP_NAMES, Table
from aegis_agents.report.wording.labels import label, setting_name
from aegis_gym.simulation.metrics import METRICS

WIDTH = 80
_MAX_SETTINGS_IN_FULL = 3
_OFFLOADING_HEADINGS = ("Energy (J)", "Accuracy", "Backlog", "Rejected", "Device", "Servers")
_LOSS_HEADINGS = (
    *("Out of\nreach", "Late", "No\nbudget", "No\nroom", "Passed\nover"),
    *("Lower\naccuracy", "Energy"),
)


def _compact(cell: str) -> str:
    """0.346 ± 0.014 as .346±.014, so that six intervals fit on a line. Only zeros become "0"."""
    if re.fullmatch(r"[-+]?0\.0+( ± 0\.0+)?", cell):
        return "0"
    return re.sub(r"(?<![\d.])0\.(?=\d\d)", ".", cell.replace(" ± ", "±"))


def _text(console: Console, words: str, style: str = "") -> Text:
    """In what the terminal can show."""
    try:
        words.encode(console.encoding)
    except UnicodeError:
        words = (
            words.replace("±", "+-").encode(console.encoding, "replace").decode(console.encoding)
        )
    return Text(words, style)


def _print(console: Console, results: Results, table: Table, compact: Container[str] = ()) -> None:
    """`compact` names the columns to shorten."""
    table = with_marks(results, table)
    shown = table.shown
    columns = [name for name in shown.columns if name != "Budget"]
    padding = 0 if compact else (0, 1, 0, 0)
    grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=padding)
    grid.add_column(columns[0], overflow="fold")
    for name in columns[1:]:
        grid.add_column(Text(name), justify="right", overflow="fold", no_wrap=len(name) < 16)
    group = None
    for row in shown.to_dict("records"):
        if row.get("Budget") != group:
            grid.add_section()
            group = row["Budget"]
            grid.add_row(Text(f"{GROUP_NAMES[group]}:", "bold"))
        cells = (_compact(row[name]) if name in compact else row[name] for name in columns[1:])
        grid.add_row(Text(row[columns[0]]), *(_text(console, one) for one in cells))
    console.print(_text(console, f"\n{table.title}", "bold underline"))
    console.print(grid)
    console.print(_text(console, table.caption, "dim"))


def _print_setting(console: Console, results: Results, sample: Sample, setting: Setting) -> None:
    metric = results.headline if one_setting.having(results, results.headline) else RETURN
    _print(console, results, one_setting.ranking(results, sample, setting, metric), ["Score"])
    if one_setting.with_metrics(results):
        notes = ["Higher is better for TIR, AR and RR; lower for APR, DVBL and NSDA."]
        notes += one_setting.omissions(results, sample, setting, METRICS)
        table = one_setting.metrics(results, sample, setting)
        _print(console, results, replace(table, caption=" ".join(notes)), list(table.shown.columns))
    if one_setting.with_metrics(results) and results.run["offloading"]:
        table = one_setting.offloading(results, sample, setting)
        shown = table.shown[["Policy", "Budget", *map(label, places.METRICS)]]
        shown = shown.set_axis(["Policy", "Budget", *_OFFLOADING_HEADINGS], axis=1)
        title = f"Offloading: {setting_name(results, setting)}"
        table = replace(
            table,
            shown=shown,
            title=title,
            caption=f"{one_setting.OFFLOADING_NOTE} The backlog is in seconds.",
        )
        _print(console, results, table, list(shown.columns))
    if chosen := models.chosen_models(results, sample, setting):
        _print(console, results, chosen, list(chosen.shown.columns))
    for table in measured.tables_of(results, sample, setting):
        in_two_lines = table.shown.rename(columns=lambda heading: heading.replace(" ", "\n"))
        _print(console, results, replace(table, shown=in_two_lines))


def _print_account(console: Console, results: Results, sample: Sample) -> None:
    headings = dict(zip(map(label, accounts.losses_of(results)), _LOSS_HEADINGS, strict=False))
    for table in accounts.tables_of(results, sample, results.main_setting):
        shown = table.shown[["Policy", "Budget", *headings]].rename(columns=headings)
        if results.run["offloading"]:  # Seven intervals do not fit on a line.
            shown[list(headings.values())] = shown[list(headings.values())].replace(
                " ± .*", "", regex=True
            )
            table = replace(table, caption="These are means. The report has their intervals.")
        _print(console, results, replace(table, shown=shown), list(shown.columns))


def print_results(results: Results) -> None:
    console, sample = Console(width=WIDTH), sample_of(results)
    for sentences in verdict.opening_paragraphs(results, sample):
        console.print(_text(console, sentences + "\n", "bold"))
    for note in results.run["notes"]:
        console.print(_text(console, note + "\n", "bold"))
    for line in (*verdict.manners(results), *results.run["outside_training"]):
        console.print(Text(line, "dim"))
    for trace in results.run["traces"]:
        console.print(_text(console, "\n  ".join([trace["name"], *trace["lines"]]), "dim"))
    first, count = results.run["seeds"]["first"], results.run["seeds"]["count"]
    console.print(f"Matched seeds: {first} to {first + count - 1}.", highlight=False)
    if suite.contestants(results) and results.headline == RETURN:
        _print(console, results, suite.summary(results, sample))
        return
    in_full = len(results.settings) <= _MAX_SETTINGS_IN_FULL
    for setting in results.settings if in_full else [results.main_setting]:
        _print_setting(console, results, sample, setting)
    _print_account(console, results, sample)
    for table in [] if in_full else across.counts(results, sample):
        _print(console, results, table)
