"""`make results` writes each table into its place, and changes nothing else."""

import re

import pytest
from manual import text_of

from aegis_agents import evaluate
from tools.results.__main__ import main
from tools.results.contents import README_TABLES, RESULTS_TABLES
from tools.results.pages import markdown

PAGE = "Before.\n\n<!-- table: paper -->\n\n| old |\n|---|\n| 1 |\n\nAfter.\n\n| other |\n|---|\n"
REDRAW = ["--redraw", "--folder", "folders"]


@pytest.fixture
def page(workdir):
    (workdir / "docs").mkdir()
    (workdir / "docs/results.md").write_text(PAGE)
    return workdir / "docs/results.md"


def small_evaluation():
    policies = ["random", "aegis", "slo-edge", "bound"]
    return evaluate(policies, scenario={"n_users": 8}, seeds=3, out="folders/paper")


@pytest.mark.parametrize(
    ("name", "tables"), [("README.md", README_TABLES), ("results.md", RESULTS_TABLES)]
)
def test_a_page_has_each_of_its_tables_once(name, tables):
    assert re.findall(r"<!-- table: (\S+) -->\n\n\|", text_of(name)) == list(tables)


def test_numbers_are_aligned_to_the_right_and_a_missing_cell_is_empty():
    rows = [{"users": "20", "how": "own"}, {"users": "40", "how": "team", "gain": "+1.0%"}]
    assert markdown(rows).splitlines() == [
        "| users | how | gain |",
        "| --- | --- | --: |",
        "| 20 | own |  |",
        "| 40 | team | +1.0% |",
    ]


def test_a_table_is_written_from_its_folder_although_another_is_missing(page, workdir, capsys):
    means = small_evaluation().groupby("policy")["return"].mean()
    with pytest.raises(SystemExit, match=r"left as they were: offload$"):
        main(["offload", "paper", *REDRAW], workdir)
    assert "offload has no run.json" in capsys.readouterr().err
    before, _comment, table, *after = page.read_text().split("\n\n")
    assert [before, *after] == ["Before.", "After.", "| other |\n|---|\n"]
    assert [line.split(" | ")[:2] for line in table.splitlines()[2:]] == [
        ["| `bound`", f"{means['bound']:.0f}"],
        ["| **Keep the budget**", ""],
        ["| `aegis`", f"{means['aegis']:.0f}"],
        ["| `random`", f"{means['random']:.0f}"],
        ["| **Ignore the budget**", ""],
        ["| `slo-edge`", f"{means['slo-edge']:.0f}"],
    ]


def test_an_unfinished_folder_or_one_of_another_study_gives_no_table(page, workdir, capsys):
    small_evaluation()
    with pytest.raises(SystemExit, match="paper"):
        main(["paper", "--folder", "folders"], workdir)
    assert "holds a different run" in capsys.readouterr().err
    (workdir / "folders/paper/episodes.csv").unlink()
    with pytest.raises(SystemExit, match="paper"):
        main(["paper", *REDRAW], workdir)
    assert "has not finished" in capsys.readouterr().err
    assert page.read_text() == PAGE
