"""The manual's code runs, and its reference tables match the package."""

import re
import runpy
import sys

import pytest
from helpers import ROOT

import aegis_agents
import aegis_gym
from aegis_gym.scenario.fields import about, subsection
from aegis_gym.scenario.template import toml_value

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def name_of(path):
    return path.name


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name_of)
def test_a_pages_python_runs_from_top_to_bottom(page, workdir, capsys):
    for text in blocks(page, "toml")[:1]:
        (workdir / "my.toml").write_text(text)
    code = re.sub(r"(learn\(|steps=)[\d_]+", r"\g<1>64", "\n".join(blocks(page, "python")))
    exec(code.replace("seeds=30", "seeds=2"), {"__name__": "page"})
    assert re.search(r"\d", capsys.readouterr().out)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "toml")], ids=name_of)
def test_a_pages_scenarios_are_valid(page, tmp_path):
    for text in blocks(page, "toml"):
        (tmp_path / "a.toml").write_text(text)
        assert aegis_gym.load_scenario(tmp_path / "a.toml") != aegis_gym.Scenario()


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("own_scheduler", "thrifty"),
        ("learned_predictor", "learned"),
        ("own_process", "planner"),
        ("train_with_sb3", "my_ppo"),
        ("own_network", "attentive"),
    ],
)
def test_examples_print_a_comparison(name, printed, workdir, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "6000"])
    runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")
    returns = dict(re.findall(r"^(\w+) +([\d.]+)", capsys.readouterr().out, re.M))
    assert float(returns[printed]) > 0.5 * float(returns["aegis"]) > 0


def test_the_lagrangian_keeps_its_limit(capsys):
    runpy.run_path(str(ROOT / "examples/lagrangian.py"), run_name="__main__")
    costs = dict(re.findall(r"^([\w-]+) +[\d.]+ +([\d.]+)", capsys.readouterr().out, re.M))
    assert 225 < float(costs["constrained"]) < 275 < float(costs["aegis-exact"])


def test_the_vector_loop_learns(capsys):
    runpy.run_path(str(ROOT / "examples/vector_loop.py"))
    returns = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert returns[-1] > 1.3 * returns[0]


def parameter_rows(section=aegis_gym.Scenario, prefix=""):
    for name, field in section.model_fields.items():
        if name in ("format_version", "process", "trace", "bursts") or "function" in name:
            continue
        if inner := subsection(field):
            yield from parameter_rows(inner, f"{name}.")
        else:
            default = "unset" if field.default is None else toml_value(field.default)
            info = about(field)
            yield f"| `{prefix}{name}` | {default} | {info.meaning} | {info.origin} |"


def test_the_model_page_lists_every_parameter_as_the_scenario_has_it():
    lines = (ROOT / "docs/model.md").read_text(encoding="utf-8").splitlines()
    assert [row for row in parameter_rows() if row not in lines] == []


def test_the_api_page_lists_the_whole_public_surface():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    drawn = (ROOT / "docs/reference.md").read_text(encoding="utf-8").split()
    for module in (aegis_gym, aegis_agents):
        assert [name for name in module.__all__ if f"`{name}" not in text] == []
        assert [name for name in module.__all__ if f"{module.__name__}.{name}" not in drawn] == []
