"""The manual's links, equations and reference tables match the package."""

import inspect
import re

import gymnasium as gym
import pytest
from helpers import ROOT, make
from manual import PAGES, blocks, pages_with, prose, table_after, text_of

import aegis_agents
import aegis_gym
from aegis_agents.benchmark.results.presentation import DIRECTIONS
from aegis_agents.catalogue import CATALOGUE
from aegis_agents.policy import NotApplicableError
from aegis_gym import multiagent, wrappers
from aegis_gym.scenario.fields import about, subsection
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.scenario.template import toml_value


@pytest.mark.parametrize("page", pages_with("toml"))
def test_a_pages_scenarios_are_valid(page, tmp_path):
    for text in blocks(page, "toml"):
        (tmp_path / "a.toml").write_text(text)
        assert aegis_gym.load_scenario(tmp_path / "a.toml") != aegis_gym.Scenario()


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def parameter_rows(section=aegis_gym.Scenario, prefix=""):
    for name, field in section.model_fields.items():
        if name in ("format_version", "process", "trace", "sites", "bursts") or "function" in name:
            continue
        if inner := subsection(field):
            yield from parameter_rows(inner, f"{name}.")
        else:
            default = "unset" if field.default is None else toml_value(field.default)
            info = about(field)
            yield f"| `{prefix}{name}` | {default} | {info.meaning} | {info.origin} |"


def test_the_manual_lists_every_parameter_as_the_scenario_has_it():
    lines = (ROOT / "docs/scenarios.md").read_text(encoding="utf-8").splitlines()
    assert [row for row in parameter_rows() if row not in lines] == []


def test_the_api_page_lists_the_whole_public_surface():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    drawn = text.split()
    for module in (aegis_gym, aegis_agents):
        assert [name for name in module.__all__ if f"`{name}" not in text] == []
        assert [name for name in module.__all__ if f"{module.__name__}.{name}" not in drawn] == []


def test_every_public_name_documents_its_arguments_and_its_result():
    for module in (aegis_gym, aegis_agents, wrappers, multiagent):
        for one in (getattr(module, name) for name in module.__all__):
            described = re.findall(r"^    \**(\w+): ", inspect.getdoc(one), re.M)
            public = [name for name in inspect.signature(one).parameters if name[0] != "_"]
            public = ["fields"] if one is aegis_gym.Scenario else public  # They have a page.
            assert [name for name in public if name not in described] == [], one
            assert inspect.isclass(one) or "Returns:" in one.__doc__, one


def test_every_page_is_in_the_navigation():
    listed = re.findall(r"[\w-]+\.md", (ROOT / "mkdocs.yml").read_text())
    assert sorted(listed) == [page.name for page in PAGES[1:]]


@pytest.mark.parametrize("start", ["README.md", "index.md"])
def test_a_starting_page_links_to_every_page(start):
    linked = set(re.findall(r"([\w-]+\.md)\)", text_of(start)))
    assert {page.name for page in PAGES} - linked - {"README.md", start} == set()


def test_one_page_says_which_seeds_are_for_evaluation():
    limit = rf"[Ss]eeds? (below|from|is below) {FIRST_TRAINING_SEED:,}"
    assert [page.name for page in PAGES if re.search(limit, prose(page.name))] == ["training.md"]


@pytest.mark.parametrize(
    ("row", "fields"),
    [
        ("reward", {"reward": {"function": lambda task: 1.0 * task.on_time}}),
        ("risk or refill", {"budget": {"risk_function": lambda delay_s, deadline_s: 0.5}}),
    ],
)
def test_the_page_of_parts_names_every_policy_that_is_refused(row, fields):
    def applies(policy, preset, **parts):
        try:
            policy.recipe().check(aegis_gym.load_scenario(preset, **parts))
        except NotApplicableError:
            return False
        return True

    refused = set()
    for preset in ("paper", "offload"):
        for name, policy in CATALOGUE.items():
            if policy.recipe and applies(policy, preset) and not applies(policy, preset, **fields):
                refused.add(name)
    cell = table_after("parts.md", "## What is refused")[row]["these do not apply"]
    assert refused == set(re.split(", | and ", cell.partition(", since")[0]))


def test_every_equation_is_typeset():
    from latex2mathml.converter import convert

    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        inline = re.findall(r"\$`([^`\n]+)`\$", text)
        assert len(inline) == text.count("$`"), page.name
        for latex in (*inline, *blocks(page.name, "math")):
            assert "\\" not in convert(latex), f"{page.name} has an unknown command in {latex}"


def test_the_glossary_has_every_metric_with_its_direction():
    text = (ROOT / "docs/glossary.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?`.*?) \| .*? \| (higher|lower|neither) \|", text, re.M)
    stated = {key: better for keys, better in rows for key in re.findall(r"`(\w+)`", keys)}
    assert {key: way for key, way in stated.items() if way != "neither"} == DIRECTIONS


def test_the_version_to_cite_is_the_packages():
    version = re.search(r'^version = "(.*)"', (ROOT / "pyproject.toml").read_text(), re.M)[1]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"version = {{{version}}}" in (ROOT / "docs/reporting.md").read_text()


@pytest.mark.parametrize(
    ("words", "mistake"),
    [
        ("doesn't exist", "gym.make('AegisEdges-v0')"),
        ("is not a setting", "gym.make('AegisEdge-v0', eta=0.3)"),
        ("the episode has ended", "env.reset(); [env.step([0, 0]) for _ in range(2)]"),
        ("has only the paper's model", "gym.make('AegisEdge-v0', scenario='offload')"),
        ("it is built for the paper's one server", "evaluate(['planner'], scenario='offload')"),
        ("A bare function is taken as a factory", "evaluate([lambda seen: seen[:8]])"),
    ],
)
def test_the_page_of_errors_quotes_real_messages(words, mistake):
    names = {"gym": gym, "evaluate": aegis_agents.evaluate, "env": make(n_users=1, n_slots=1)}
    with pytest.raises(Exception, match=words):
        exec(mistake, names)
    assert f"## `{words}`" in (ROOT / "docs/errors.md").read_text()
