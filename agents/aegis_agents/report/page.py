"""Write a result folder's figures, tables and report.html."""

import base64
import io
import json
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import jinja2
import matplotlib as mpl

from aegis_agents.benchmark.results.folder import EPISODES_NAME, RUN_NAME, Results, failure_lines
from aegis_agents.benchmark.results.journal import TASKS_NAME
from aegis_agents.benchmark.results.presentation import RETURN
from aegis_agents.report import verdict
from aegis_agents.report.figures import accounts as account_figures
from aegis_agents.report.figures import main_setting, trends
from aegis_agents.report.figures import measured as measured_figures
from aegis_agents.report.figures.selection import note_on_selection
from aegis_agents.report.figures.style import RC, Picture, settle
from aegis_agents.report.replay import write_replay
from aegis_agents.report.statistics import Sample, sample_of
from aegis_agents.report.tables import accounts, across, measured, models, one_setting, suite
from aegis_agents.report.wording.footnotes import footnotes, with_marks, with_origin
from aegis_agents.report.wording.formats import Table
from aegis_agents.report.wording.labels import CAUSE_MEANINGS, axes_of, counted, label, setting_name
from aegis_agents.report.wording.latex import latex_files, part_name
from aegis_agents.support.files import write_unless_open

PAGE_NAME = "report.html"
_RUN_FILES = (EPISODES_NAME, TASKS_NAME, RUN_NAME)
_AT_THE_TOP = re.compile("^differences|-by-setting")


def _save_picture(folder: Path, picture: Picture) -> str:
    """Write the PNG and the PDF; the PNG as base64."""
    png, pdf = io.BytesIO(), io.BytesIO()
    settle(picture.figure)
    picture.figure.savefig(png, format="png", dpi=300)
    picture.figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    write_unless_open(folder / f"{picture.name}.png", png.getvalue())
    write_unless_open(folder / f"{picture.name}.pdf", pdf.getvalue())
    return base64.b64encode(png.getvalue()).decode()


def _remove_stale_parts(folder: Path, table: Table, n_parts: int) -> None:
    """An earlier drawing, as with another reference, may have needed more LaTeX files."""
    number = n_parts + 1
    while (part := folder / part_name(table, number)).exists():
        part.unlink()
        number += 1


def _save_table(folder: Path, table: Table) -> list[str]:
    """The names of the files that it wrote."""
    latex = latex_files(table)
    files = {f"{table.name}.csv": table.csv(), f"{table.name}.md": table.markdown(), **latex}
    for name, text in files.items():
        write_unless_open(folder / name, text)
    _remove_stale_parts(folder, table, len(latex))
    return list(files)


def _pictures(results: Results, sample: Sample) -> Iterator[Picture | None]:
    yield main_setting.differences(results, sample)
    axes = axes_of(results) if len(results.settings) > 1 else []
    if not (results.run["suite"] and results.headline == RETURN):
        yield from (trends.headline(results, sample, axis) for axis in axes)
    yield trends.profile(results, sample)
    for axis in axes:
        yield trends.scaling(results, sample, axis)
        yield trends.paired_effects(results, sample, axis)
        yield from (
            trends.trade_off(results, sample, axis, one) for one in ("apr", "energy_per_task_j")
        )
    for metric, other in main_setting.trade_offs(results):
        yield main_setting.against(results, sample, metric, other)
    for draw in (
        main_setting.delay_cdf,
        main_setting.timeline,
        main_setting.learning,
        main_setting.decision_time,
    ):
        yield draw(results)


def write_report(folder: Path, results: Results) -> Path:
    """Draw everything from `results` alone; the path of the page."""
    if not results.policies:
        raise ValueError(f"{folder} has no finished episode to report")
    sample = sample_of(results)
    for name in ("figures", "tables"):
        (folder / name).mkdir(exist_ok=True)
    periods = accounts.samples_by_period(results)
    explained, error_figures = [], []
    with mpl.rc_context(RC), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        pictures = filter(None, _pictures(results, sample))
        drawn = [(one, _save_picture(folder / "figures", one)) for one in pictures]
        if results.run["explain"]:
            panels = {accounts.WHOLE: sample} | periods
            draws = account_figures.shares, account_figures.differences
            pictures = filter(None, (draw(results, panels) for draw in draws))
            explained = [(one, _save_picture(folder / "figures", one)) for one in pictures]
        if results.run["system"] and (picture := measured_figures.delays(results)):
            error_figures = [(picture, _save_picture(folder / "figures", picture))]
    table_files = {}

    def saved(some: Iterable[Table | None]) -> list[Table]:
        marked = [with_origin(results, with_marks(results, table)) for table in some if table]
        for table in marked:
            table_files[table.name] = _save_table(folder / "tables", table)
        return marked

    by_setting = {
        one: saved(one_setting.of_setting(results, sample, one)) for one in results.settings
    }
    for setting, tables in by_setting.items():
        tables += saved([models.chosen_models(results, sample, setting)])
    account = saved(accounts.tables_of(results, sample, results.main_setting))
    for one in by_setting.keys() - {results.main_setting}:
        by_setting[one] += saved(accounts.tables_of(results, sample, one))
        by_setting[one] += saved(measured.tables_of(results, sample, one))
    scores, counts = saved(suite.tables_of(results, sample)), saved(across.counts(results, sample))
    spanning = saved(
        across.by_setting(results, sample, one) for one in dict.fromkeys((results.headline, RETURN))
    )
    times = saved([across.decision_times(results)])

    loader = jinja2.PackageLoader("aegis_agents.report", ".")
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("page.html")
    page = template.render(
        run=results.run,
        title="AegisOffload-v0" if results.run["offloading"] else "AegisEdge-v0",
        selection=note_on_selection(results),
        run_json=json.dumps(results.run, indent=1, ensure_ascii=False),
        verdicts=verdict.opening_paragraphs(results, sample),
        footnotes=footnotes(results, results.policies),
        manners=verdict.manners(results),
        episodes=counted(len(results.episodes), "episode"),
        policies=counted(len(results.run["policies"]), "policy", "policies"),
        settings=len(results.settings),
        failures=failure_lines(results.run),
        table_files=table_files,
        run_files=[name for name in _RUN_FILES if (folder / name).exists()],
        causes={label(loss): meaning for loss, meaning in CAUSE_MEANINGS.items()},
        scores=scores,
        error_tables=saved(measured.tables_of(results, sample, results.main_setting)),
        error_figures=error_figures,
        account=account,
        account_by_period=saved(accounts.by_period(results, periods)),
        explained=explained,
        replay=write_replay(folder, results),
        main=by_setting.pop(results.main_setting),
        others=[(setting_name(results, setting), some) for setting, some in by_setting.items()],
        overall=[*spanning, *counts] if spanning else [],
        times=times,
        first=[(one, png) for one, png in drawn if _AT_THE_TOP.search(one.name)],
        pictures=[(one, png) for one, png in drawn if not _AT_THE_TOP.search(one.name)],
    )
    write_unless_open(folder / PAGE_NAME, page)
    return folder / PAGE_NAME
