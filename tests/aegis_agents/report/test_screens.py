"""Both pages on narrow, wide and zoomed screens, and the LaTeX tables on an IEEE page."""

import re
import shutil
import string
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, make_offload, skip_rendering
from model_helpers import SPLIT, WHOLE, with_models

from aegis_agents import Agent, evaluate
from aegis_agents.benchmark.results.folder import read
from aegis_agents.report.page import write_report
from aegis_agents.report.wording.formats import Table
from aegis_agents.report.wording.latex import latex_files, width_pt
from aegis_agents.support.escaping import latex_text

LAYOUT_FAULTS = (Path(__file__).parent / "layout_faults.js").read_text()
SCREENS = [(400, 800), (768, 1024), (1024, 768), (1152, 864), (1280, 800), (1920, 1080)]
ZOOMED = [(640, 400), (512, 384), (960, 540)]
"""At 200%, a page has half as many pixels each way."""
LONG = "an_agent_with_a_very_long_name_lr0.0003_gamma0.99_WIDE_MLP_seed12345_final_checkpoint"


def failing_on_seed_1(scenario):
    first, _ = make_offload(scenario=scenario).reset(seed=1)

    def act(observation):
        if np.array_equal(observation, first):
            raise RuntimeError(LONG * 2)
        return np.zeros(4 * scenario.n_users, int)

    return Agent(act)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """A sweep with offloading, models, long names and a failure, and a run on a real system."""
    crowded = tmp_path_factory.mktemp("crowded")
    measured = shutil.copytree(ROOT / "tests/stored/v9/results", crowded.parent / "measured")
    periods = {"start_slot": 3, "duration_slots": 1}
    scenario = with_models([WHOLE | {"name": LONG}, SPLIT]).replace(
        n_slots=6, servers={"count": 3}, stress=periods, outage=periods | {"start_slot": 6}
    )
    policies = {LONG: Agent("random"), "PPO (γ=0.9) --x": Agent("aegis")}  # noqa: RUF001
    policies["fails"] = failing_on_seed_1(scenario)
    with pytest.MonkeyPatch.context() as monkeypatch:
        skip_rendering(monkeypatch)
        with pytest.warns(UserWarning, match="fails failed"):
            evaluate(
                policies | {"aegis": "aegis", "lyapunov-dpp": "lyapunov-dpp"},
                scenario=scenario,
                sweep={"channel.noise_dbm_per_hz": [-174, -170]},
                measures={LONG: lambda tasks: -1e40 * len(tasks)},
                reference=LONG,
                seeds=2,
                explain=True,
                out=crowded,
            )
        write_report(measured, read(measured))
    return crowded, measured


def resize(page, width, height):
    page.set_viewport_size({"width": width, "height": height})
    page.evaluate("new Promise(requestAnimationFrame)")


def test_nothing_overlaps_and_no_page_scrolls_sideways(page, folders):
    crowded, measured = folders
    for path in (crowded / "replay.html", crowded / "report.html", measured / "report.html"):
        page.goto(path.as_uri())
        page.evaluate("document.querySelectorAll('details').forEach((part) => part.open = true)")
        for screen in SCREENS + ZOOMED:
            resize(page, *screen)
            assert page.evaluate(LAYOUT_FAULTS) == [], (path, screen)


def test_the_check_finds_a_table_that_is_too_wide(page, folders):
    page.goto((folders[0] / "replay.html").as_uri())
    page.add_style_tag(content=".below-grid { width: 60rem }")
    faults = " ".join(page.evaluate(LAYOUT_FAULTS))
    assert all(words in faults for words in ("px wide", "sticks out", "overlaps"))


def test_a_tasks_details_are_right_below_each_grid(page, folders):
    page.goto((folders[0] / "replay.html").as_uri())
    for screen in SCREENS:
        resize(page, *screen)
        for side in page.locator(".side").all():
            grid, task = (side.locator(part).bounding_box() for part in (".grid", ".task"))
            assert (task["x"], task["y"]) == pytest.approx((grid["x"], grid["y"] + grid["height"]))


@pytest.mark.parametrize("screen", [(400, 500), (1280, 500), (640, 400)])
def test_the_focus_is_never_under_the_header(page, folders, screen):
    page.goto((folders[0] / "replay.html").as_uri())
    resize(page, *screen)
    page.locator("#users thead button").last.focus()
    hidden_px = """document.querySelector("header").getBoundingClientRect().bottom
        - document.activeElement.getBoundingClientRect().top"""
    under_the_header = """scrollBy(0, document.activeElement.getBoundingClientRect().top - 5)"""
    for _control in range(8):
        page.keyboard.press("Shift+Tab")
        assert page.evaluate(hidden_px) <= 0
        page.evaluate(under_the_header)
    assert page.evaluate("document.activeElement.ariaLabel") == "Left policy"


def test_the_focus_in_the_header_does_not_scroll_the_page(page, folders):
    page.goto((folders[0] / "replay.html").as_uri())
    page.focus("#play")
    page.evaluate("scrollTo(0, 300)")
    page.keyboard.press("Tab")
    page.keyboard.press("Tab")
    assert page.evaluate("[document.activeElement.id, scrollY]") == ["report", 300]


def test_a_scrolled_table_keeps_the_names_of_its_rows(page, folders):
    page.goto((folders[0] / "report.html").as_uri())
    resize(page, 400, 800)
    page.get_by_text("Before, during and after the stress").click()
    table = page.get_by_role("region", name="Where the reward went, by period")
    assert table.evaluate("(frame) => (frame.scrollLeft = 1e4, frame.scrollLeft)") > 300
    name = table.get_by_role("rowheader", name="lyapunov-dpp, during stress")
    assert name.bounding_box()["x"] == table.bounding_box()["x"]
    assert name.bounding_box()["width"] < table.bounding_box()["width"] / 2
    assert name.evaluate("(cell) => getComputedStyle(cell).backgroundColor").startswith("rgb(")


def test_every_table_and_figure_is_linked_and_every_link_leads_to_a_file(folders):
    folder = folders[0]
    links = set(re.findall(r'href="([^#"]+)"', (folder / "report.html").read_text()))
    files = {path.relative_to(folder).as_posix() for path in folder.glob("*/*.*")}
    assert links == files | {"episodes.csv", "run.json", "replay.html"}


@pytest.fixture(params=["article", "IEEEtran"])
def typeset_widths_pt(request, tmp_path):
    """Compiles each piece of LaTeX, and gives its width."""
    if not shutil.which("pdflatex"):
        pytest.skip("it needs pdflatex on the PATH")

    def widths(pieces):
        lines = [rf"\documentclass{{{request.param}}}\usepackage{{booktabs}}\begin{{document}}"]
        lines += [rf"\sbox0{{{piece}}}\typeout{{WIDTH \the\wd0}}" for piece in pieces]
        (tmp_path / "paper.tex").write_text("\n".join([*lines, r"\end{document}"]))
        command = ["pdflatex", "-draftmode", "-halt-on-error", "-interaction=nonstopmode", "paper"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
        if "IEEEtran.cls' not found" in done.stdout:
            pytest.skip("it needs the LaTeX class IEEEtran")
        assert done.returncode == 0, done.stdout[-1000:]
        found = [float(width) for width in re.findall(r"WIDTH ([\d.]+)pt", done.stdout)]
        assert len(found) == len(pieces)
        return found

    return widths


def test_each_table_fits_a_page_and_the_main_one_a_column(folders, typeset_widths_pt):
    paths = [path for folder in folders for path in folder.glob("tables/*.tex")]
    widths = typeset_widths_pt([rf"\input{{{path.as_posix()}}}" for path in paths])
    for path, width in zip(paths, widths, strict=True):
        is_main = path.name.startswith("return") and "by-setting" not in path.name
        assert 50 < width <= (252 if is_main else 516), path.name
    assert max(widths) > 400


def test_no_character_is_wider_than_we_reckon(typeset_widths_pt):
    characters = string.ascii_letters + string.digits + string.punctuation + "±\N{MINUS SIGN}µω"
    widths = typeset_widths_pt([rf"\footnotesize{{}}{latex_text(one)}" for one in characters])
    too_wide = [one for one, pt in zip(characters, widths, strict=True) if pt > width_pt(one)]
    assert too_wide == []


def wide_table(n_rows, **options):
    numbers = {f"at -{k} dB": [f"-{k}.{row} ± 1" for row in range(n_rows)] for k in range(1, 21)}
    shown = pd.DataFrame({"Policy": [f"ppo-{row}" for row in range(n_rows)], **numbers})
    return Table("wide", "Title", "Caption.", shown, shown, **options)


@pytest.mark.parametrize(
    ("table", "n_files"),
    [(wide_table(3), 1), (wide_table(40), 2), (wide_table(3, is_main=True), 4)],
)
def test_a_split_table_keeps_every_number_beside_its_name_with_a_real_minus(table, n_files):
    files = latex_files(table)
    assert list(files) == ["wide.tex", *(f"wide-part{k}.tex" for k in range(2, n_files + 1))]
    assert ("Further columns are in wide-part2.tex" in files["wide.tex"]) == (n_files > 1)
    for row in range(len(table.shown)):
        parts = re.findall(rf"^ppo-{row} & (.*) \\\\$", "".join(files.values()), re.MULTILINE)
        assert " & ".join(parts).split(" & ") == [rf"$-${k}.{row}$\pm$1" for k in range(1, 21)]


def test_a_redrawing_removes_a_part_that_it_no_longer_needs(folders, tmp_path):
    folder = shutil.copytree(folders[1], tmp_path / "copy")
    (folder / "tables/return-part2.tex").write_text("stale")
    (folder / "tables/return-part2-mine.tex").write_text("mine")
    write_report(folder, read(folder))
    assert [path.name for path in folder.glob("tables/return-part*")] == ["return-part2-mine.tex"]
