"""The code of the manual and of the examples runs, and prints what it should.

Where a page states a figure, the test reads it from the page. The other figures here are pinned,
since a seed's episodes are promised. Training depends on the processor, so a trained agent has a
threshold instead, which an untrained one misses.
"""

import html
import re
import runpy
import sys

import pytest
from helpers import ROOT
from manual import blocks, numbers_in, pages_with, prose, table_after, table_named

AEGIS_RETURN = 2028.27
"""In the paper's scenario, on seeds 0 to 29."""

CHECKED_PAGES = []


def near(expected):
    return pytest.approx(expected, rel=1e-3)


def runs_page(name, shortened=None):
    """Run the page's Python from top to bottom, and give the test `printed`: a list with the value
    of each call of `print`. `shortened` replaces pieces of the code, to save time."""
    CHECKED_PAGES.append(name)
    return pytest.mark.parametrize("printed", [(name, shortened or {})], indirect=True, ids=[name])


@pytest.fixture
def printed(request, workdir):
    name, shortened = request.param
    for text in blocks(name, "toml")[:1]:
        (workdir / "my.toml").write_text(text)
    code = "\n".join(blocks(name, "python"))
    for long, short in shortened.items():
        assert long in code
        code = code.replace(long, short)
    calls = []
    exec(code, {"__name__": "page", "print": lambda *values: calls.append(values)})
    return [values[0] if len(values) == 1 else values for values in calls]


def test_every_page_with_python_has_a_test_here():
    assert sorted(CHECKED_PAGES) == sorted(pages_with("python"))


@pytest.mark.slow
@runs_page("README.md")
def test_the_readmes_agent_is_as_far_ahead_as_it_says(printed):
    (returns,) = printed
    stated = float(re.search(r"its return is (\d+)% above AEGIS's", prose("README.md"))[1])
    assert returns["aegis"] == near(AEGIS_RETURN)
    assert 100 * (returns["mine"] / returns["aegis"] - 1) == pytest.approx(stated, abs=4)


@pytest.mark.slow
@runs_page("tutorial.md", {"learn(100_000)": "learn(20_000)", "seeds=30": "seeds=4"})
def test_the_tutorial_ends_with_a_table_of_its_results(printed, workdir):
    metrics, shape, means, latex = printed
    assert {"return", "tir", "apr"} <= set(metrics)
    assert f"# {shape}" in prose("tutorial.md")
    returns = means["return"]
    assert returns["bound"] > returns["lookahead"] > returns["Thrifty"] > 1.1 * returns["aegis"]
    assert returns["My PPO"] > 0.92 * returns["aegis"]
    for policy in ("Thrifty", "My PPO"):
        row = re.search(rf"^{policy} & (.*)", latex, re.M)[1]
        assert numbers_in(row)[0] == pytest.approx(returns[policy], abs=0.5)
    paths = re.findall(r"`(results/tutorial/.*?)`", prose("tutorial.md"))
    assert paths
    assert [path for path in paths if not (workdir / path).exists()] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:seeds from 1,000,000 up")
@runs_page("explain.md")
def test_the_account_is_the_one_in_the_pages_table(printed, workdir):
    with_safest, with_thrifty = printed
    accounts = {
        "aegis": with_safest["aegis"],
        "safest": with_safest["mine"],
        "thrifty": with_thrifty["mine"],
    }
    table = table_after("explain.md", "explained(thrifty)")
    assert set(table) == set(accounts)
    for policy, row in table.items():
        for column, cell in row.items():
            key = column if column == "return" else "lost_" + column.replace(" ", "_")
            assert accounts[policy][key] == pytest.approx(float(cell), abs=0.51)

    page = prose("explain.md")
    verdict = re.search(r'`safest/report.html` says: "(.*?)"', page)[1]
    assert verdict in words_of(workdir / "safest/report.html")
    gap = re.search(r"`thrifty` is (\d+ ± \d+) ahead", page)[1]
    assert gap in words_of(workdir / "thrifty/report.html")


def words_of(report):
    text = re.sub(r"<[^>]*>", "", report.read_text(encoding="utf-8"))
    return " ".join(html.unescape(text).split())


@pytest.mark.slow
@runs_page("alone.md", {"learn(1_000_000)": "learn(100_000)", "learn(300_000)": "learn(40_000)"})
def test_the_page_of_users_who_decide_alone(printed):
    trained, by_hand, recurrent = printed
    assert trained.pop("aegis") == near(AEGIS_RETURN)
    assert trained.pop("posted-prices") == near(2160.6)
    assert trained.item() > 0.93 * AEGIS_RETURN
    assert by_hand.to_dict() == near({"shared": 1597.27, "each": 1070.17})
    assert recurrent > 0.8 * AEGIS_RETURN


@runs_page("users-form.md")
def test_the_page_of_the_users_ids(printed):
    shape, rewards = printed
    assert shape == (160, 57)
    assert list(rewards) == ["user_0", "user_1", "user_2", "user_3"]


@pytest.mark.slow
@runs_page("training.md", {"steps=20_000": "steps=5_000", "learn(20_000)": "learn(5_000)"})
def test_the_page_of_training(printed):
    returns, equivariant, untrained, expert = printed
    assert returns["aegis"] == near(359.22)
    assert returns["mine"] > 0.9 * returns["aegis"]
    assert equivariant > 0.9 * returns["aegis"]
    assert untrained.to_dict() == near({"aegis": AEGIS_RETURN, "mine": 1067.27})
    assert expert == near((649, 673.74))


@runs_page("own-models.md")
def test_the_page_of_own_models(printed):
    assert printed == [260.0]


@runs_page("real-systems.md")
def test_the_page_of_real_systems(printed, workdir):
    (rows,) = printed
    assert len(blocks("real-systems.md", "python")[0].splitlines()) == 20
    assert (rows["return"] > 100).all()
    assert (rows["return"] != rows["simulated_return"]).all()
    assert "measured on a real system (MySystem)" in words_of(workdir / "results/real/report.html")


@runs_page("environment.md")
def test_the_page_of_the_papers_ids(printed):
    assert printed == [(4.5, 3, 0), near(13.767578), (1.0, 29, 10e6), 18.5]


@runs_page("offloading-ids.md")
def test_the_page_of_the_offloading_environments(printed):
    ((reward, places, backlog_cycles),) = printed
    assert reward == near(41.303688)
    assert len(set(places)) == 5  # no place, the device and three servers
    assert backlog_cycles == near([7.18785e9, 6.73387e9, 6.72323e9])


@runs_page("own-agents.md")
def test_the_page_of_own_agents(printed):
    (returns,) = printed
    assert returns.tolist() == pytest.approx([1448, 1823], rel=0.02)


@runs_page("own-scheduler.md")
def test_the_page_of_own_schedulers(printed):
    returns, safest, reward = printed
    exact = table_named("results.md", "paper")["aegis-exact"]["return"]
    assert returns.to_dict() == near({"aegis": AEGIS_RETURN, "mine": float(exact)})
    assert safest == (7.0, 20)
    assert reward == 17.0


@pytest.mark.slow
@runs_page("parts.md")
def test_the_page_of_parts(printed):
    with_own_risk, with_own_reward, means = printed
    assert with_own_risk.to_dict() == near({"aegis": 1727.7, "aegis-exact": 1933.13})
    assert with_own_reward == near(565.097)
    assert means["return"].to_dict() == near({"aegis": AEGIS_RETURN, "cautious": 1697.37})
    assert means["apr"].to_dict() == near({"aegis": 0.156013, "cautious": 0.163472})


@runs_page("scenarios.md")
def test_the_page_of_scenarios(printed):
    assert printed == [20e6]


@runs_page("reporting.md")
def test_the_page_of_results_for_a_paper(printed):
    (means,) = printed
    assert means.index.tolist() == [
        ("aegis", 0.25),
        ("aegis", 1),
        ("planner", 0.25),
        ("planner", 1),
    ]
    assert means["return"].tolist() == near([2146.1, 1792.92, 2380.43, 2045.72])
    assert means["energy_j"].tolist() == near([50.0306, 41.3177, 63.2241, 52.9285])


def output_of_example(name, capsys, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")
    return capsys.readouterr().out


def returns_in(output):
    rows = re.findall(r"^(\w+) +([\d.]+)", output, re.M)
    return {policy: float(mean) for policy, mean in rows}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("own_scheduler", {"aegis": 2138.15, "thrifty": 2450.05}),
        ("learned_predictor", {"aegis": 2138.15, "learned": 2135.7}),
        ("own_process", {"aegis": 2622.1, "planner": 3155.0}),
    ],
)
def test_an_example_prints_its_comparison(name, expected, workdir, capsys, monkeypatch):
    returns = returns_in(output_of_example(name, capsys, monkeypatch))
    assert returns == pytest.approx(expected, abs=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "policy", "steps"),
    [("train_with_sb3", "my_ppo", 60_000), ("own_network", "attentive", 30_000)],
)
def test_an_example_trains_until_it_matches_aegis(
    name, policy, steps, workdir, capsys, monkeypatch
):
    returns = returns_in(output_of_example(name, capsys, monkeypatch, steps))
    assert returns["aegis"] == near(2198.33)
    assert returns[policy] > 0.97 * returns["aegis"]


@pytest.mark.slow
def test_the_lagrangian_keeps_its_limit(capsys, monkeypatch):
    output = output_of_example("lagrangian", capsys, monkeypatch)
    costs = dict(re.findall(r"^([\w-]+) +[\d.]+ +([\d.]+)", output, re.M))
    assert 220 < float(costs["constrained"]) <= 250 < 275 < float(costs["aegis-exact"])


def test_the_vector_loop_learns(capsys, monkeypatch):
    output = output_of_example("vector_loop", capsys, monkeypatch)
    returns = [float(line.split()[-1]) for line in output.splitlines()]
    assert returns[-1] > 1.3 * returns[0]
