"""What a release promised: episodes, stored files and the public signatures.

Never change these values or the files under stored/. A new behaviour needs a new environment
version, and a new format needs a migration that keeps these tests passing.
"""

import hashlib
import inspect
import json
import shutil
import sys
import tomllib
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from agent_helpers import resume_stored_agent
from helpers import acting, make, make_tasks, random_actions, rollout

import aegis_agents
import aegis_gym
from aegis_agents.catalogue import BUILT_IN
from aegis_agents.commands import evaluate, record, train
from aegis_gym import multiagent, wrappers
from aegis_gym.scenario.presets import SUITE, SUITES

STORED = Path(__file__).parent / "stored"
EPISODES = {
    "default": {},
    "scaled": {"n_users": 100, "resources": "scaled"},
    "continuous": {"n_users": 7, "allocation": "continuous", "enforce_budget": False},
    "random stress": {"scenario": "random-stress", "n_users": 20},
    "stored scenario": {"scenario": STORED / "v1/scenario.toml"},
}


def summary(name, seed):
    env = make(**EPISODES[name])
    steps, last = rollout(env, random_actions(env, seed), seed)
    weighted = sum(float(entry) * (k % 11 + 1) for k, entry in enumerate(last))
    return [*steps[-1][3]["metrics"].values(), weighted, float(env.reset()[0].sum())]


@pytest.mark.parametrize("name", EPISODES)
def test_v0_keeps_its_episodes(name):
    for seed, expected in enumerate(json.loads((STORED / "v0-episodes.json").read_text())[name]):
        assert summary(name, seed) == pytest.approx(expected, rel=1e-6)


def test_the_stored_scenario_and_agents_give_the_stored_results():
    expected = pd.read_csv(STORED / "v1/results/episodes.csv")
    policies = ["aegis", "slo-edge", STORED / "v1/ppo-agent", STORED / "v1/prices-agent"]
    found = aegis_agents.evaluate(policies, scenario=STORED / "v1/scenario.toml", seeds=2)
    pd.testing.assert_frame_equal(
        found.iloc[:, : expected.shape[1]], expected, check_dtype=False, rtol=1e-6
    )


def test_the_stored_result_folder_opens_whole(tmp_path):
    folder = shutil.copytree(STORED / "v1/results", tmp_path / "results")
    evaluate.main(["--redraw", str(folder)])
    means = pd.read_csv(folder / "episodes.csv").groupby("policy")["return"].mean()
    table = pd.read_csv(folder / "tables/return.csv", index_col="policy")
    assert table["return_mean"].to_dict() == pytest.approx(means.to_dict())
    assert (folder / "figures/timeline.png").exists()
    assert (folder / "tables/decision-time.csv").exists()


def task_summary(actions):
    env = make_tasks(actions=actions, n_slots=80)
    draws = np.random.default_rng(0)
    act = {"discrete": lambda _: draws.integers(37), "box": lambda _: draws.uniform(-1, 1, 2)}
    steps, _ = rollout(env, act[actions])
    seen = np.array([step[0] for step in steps], float)
    return [len(steps), steps[-1][3]["metrics"]["return"], *(seen + 5).mean(axis=0)]


def preset_summary(name):
    env = make(scenario=name)
    return list(rollout(env, random_actions(env))[0][-1][3]["metrics"].values())


def offloading_summary(env_id):
    env, draws = gym.make(env_id, n_slots=90), np.random.default_rng(0)
    steps, _ = rollout(env, lambda _: draws.integers(env.action_space.nvec))
    seen = np.array([step[0] for step in steps], float).mean(axis=0)
    return [len(steps), *steps[-1][3]["metrics"].values(), seen @ (np.arange(seen.size) % 11 + 1)]


BRIEF_OFFLOAD = {
    "preset": "offload",
    "n_slots": 30,
    "stress": {"start_slot": 11},
    "outage": {"start_slot": 16},
}


def policy_summary(name, scenario=None):
    row = aegis_agents.evaluate([name], scenario=scenario, seeds=1).iloc[0]
    return row[["return", "tir", "apr", "dvbl"]].dropna().tolist()


def varied_summary(seed):
    return policy_summary("aegis", aegis_gym.sample_scenario(seed, preset="offload"))


def alone_summary(preset):
    envs, draws = multiagent.vector_env(1, preset, n_slots=90), np.random.default_rng(0)
    envs.reset(seed=0)
    steps = [envs.step(draws.integers(envs.action_space.nvec)) for _slot in range(90)]
    seen = np.array([step[0] for step in steps], float).mean(axis=(0, 1, 2))
    rewards = sum(step[1].sum() for step in steps)
    return [rewards, steps[-1][4]["metrics"]["return"][0], seen @ (np.arange(seen.size) % 11 + 1)]


PINNED = {
    **{f"alone, {one}": partial(alone_summary, one) for one in ("paper", "offload")},
    **{
        f"offloading suite 1, {one}": partial(policy_summary, "random", one)
        for one in SUITES["offload"]
    },
    **{f"tasks, {one}": partial(task_summary, one) for one in ("discrete", "box")},
    **{f"suite 1, {one}": partial(preset_summary, one) for one in SUITE},
    **{f"policy {one}": partial(policy_summary, one) for one in BUILT_IN},
    **{
        one: partial(offloading_summary, one) for one in ("AegisOffload-v0", "AegisOffloadTasks-v0")
    },
    **{f"offload, {one}": partial(policy_summary, one, scenario=BRIEF_OFFLOAD) for one in BUILT_IN},
    **{f"varied offload {seed}": partial(varied_summary, seed) for seed in range(3)},
}


EXPECTED = {
    name: values
    for version in ("v2", "v3", "v3-offloading", "v4")
    for name, values in json.loads((STORED / version / "episodes.json").read_text()).items()
}


@pytest.mark.parametrize("name", EXPECTED)
def test_the_other_ids_the_suite_and_the_built_ins_keep_their_episodes(name):
    assert PINNED[name]() == pytest.approx(EXPECTED[name], rel=1e-6, nan_ok=True)


ACTIONS = json.loads((STORED / "v3/policy-actions.json").read_text())


def digest_of_actions(name, scenario, seed):
    env = make(scenario=scenario, **aegis_agents.env_kwargs(name))
    steps, _ = rollout(env, acting(aegis_agents.make_policy(name, env, seed=seed)), seed)
    thousandths = np.rint(1000 * np.array([step[1] for step in steps], float))
    return hashlib.sha256(thousandths.astype("<i4").tobytes()).hexdigest()[:12]


@pytest.mark.parametrize("case", ACTIONS["actions"])
def test_each_built_in_keeps_its_actions(case):
    name, scenario = case.split(", ")
    found = [digest_of_actions(name, ACTIONS["scenarios"][scenario], 1_000_000 + k) for k in (0, 1)]
    assert found == ACTIONS["actions"][case]


@pytest.mark.filterwarnings("ignore:seeds from")
@pytest.mark.parametrize("case", ACTIONS["bounds"])
def test_the_bounds_keep_their_values(case):
    name, scenario = case.split(", ")
    options = {"scenario": ACTIONS["scenarios"][scenario], "seeds": 2, "first_seed": 1_000_000}
    found = aegis_agents.evaluate([name], **options)["return"].tolist()
    assert found == pytest.approx(ACTIONS["bounds"][case], rel=1e-6)


@pytest.mark.parametrize(("kind", "steps"), [("ppo", 3600), ("dqn", 120)])
def test_a_version_1_training_run_resumes(kind, steps, tmp_path):
    folder = shutil.copytree(STORED / "v1-training" / kind, tmp_path / kind)
    before = pd.read_csv(folder / "log.csv")
    scenario = STORED / "v1-training/tiny.json"
    aegis_agents.train(kind, scenario=scenario, steps=2 * steps, resume=True, out=folder)
    after = pd.read_csv(folder / "log.csv")
    pd.testing.assert_frame_equal(after[: len(before)], before)
    assert after["steps"].iloc[-1] >= 2 * steps
    assert after["score"].iloc[-1] > before["score"].iloc[-1] - 0.05


def test_the_version_2_files_open_whole(tmp_path):
    stored = shutil.copytree(STORED / "v2", tmp_path / "v2")
    expected = pd.read_csv(stored / "results/episodes.csv")
    found = aegis_agents.evaluate(
        {"aegis": "aegis", "Ours": [stored / "runs/seed0", stored / "runs/seed1"]},
        scenario=stored / "scenario.toml",
        sweep={"budget.eta": [0.5, 1]},
        seeds=2,
    )
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False, rtol=1e-6)
    evaluate.main(["--redraw", str(stored / "results")])
    table = pd.read_csv(stored / "results/tables/return-by-setting.csv")
    means = expected.groupby(["policy", "budget.eta"], sort=False)["return"].mean()
    assert table["return_mean"].tolist() == pytest.approx(means.tolist())
    assert (stored / "results/figures/learning.png").exists()
    options = {"hyperparameters": {"width": 8, "buffer_size": 100}, "seed": 1, "resume": True}
    folder = stored / "runs/seed1"
    aegis_agents.train(
        "tasks-dqn", scenario=stored / "scenario.toml", steps=200, out=folder, **options
    )
    assert pd.read_csv(folder / "log.csv")["steps"].iloc[-1] >= 200


def test_the_version_3_files_open_whole(tmp_path):
    stored = shutil.copytree(STORED / "v3", tmp_path / "v3")
    expected, scenario = pd.read_csv(stored / "results/episodes.csv"), stored / "scenario.toml"
    policies = {"aegis": "aegis", "Ours": stored / "agent"}
    found = aegis_agents.evaluate(
        policies, scenario=scenario, sweep={"aegis.gamma": [0, 1]}, seeds=2
    )
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False, rtol=1e-6)
    evaluate.main(["--redraw", str(stored / "results")])
    table = pd.read_csv(stored / "results/tables/energy_per_task_j-by-setting.csv")
    means = expected.groupby(["policy", "aegis.gamma"])["energy_per_task_j"].mean()
    assert sorted(table["energy_per_task_j_mean"]) == pytest.approx(sorted(means))
    settings = json.loads((stored / "agent/agent.json").read_text())["hyperparameters"]
    options = {"hyperparameters": settings, "resume": True}
    aegis_agents.train("tasks-ppo", scenario=scenario, steps=256, out=stored / "agent", **options)
    assert pd.read_csv(stored / "agent/log.csv")["steps"].iloc[-1] >= 256


@pytest.mark.filterwarnings("ignore:agent is from an earlier release")  # On some processors.
def test_the_version_4_files_open_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "v4", tmp_path / "v4"))
    expected = pd.read_csv("results/episodes.csv")
    policies = {"aegis": "aegis", "Ours": "agent"}
    found = aegis_agents.evaluate(policies, scenario="scenario.toml", seeds=2, explain=True)
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False, rtol=1e-6)
    evaluate.main(["--redraw", "results"])
    table = pd.read_csv("results/tables/account-by-period.csv")
    lost = expected.groupby("policy")["lost_no_room"].mean().to_dict()
    assert table.groupby("policy")["lost_no_room_mean"].sum().to_dict() == pytest.approx(lost)
    assert table.groupby("policy")["decides_alone"].all().to_dict() == {
        "aegis": False,
        "Ours": True,
    }
    assert '"name":"Ours"' in Path("results/replay.html").read_text()
    resume_stored_agent(1500, scenario=tomllib.loads(Path("scenario.toml").read_text()))


@pytest.mark.filterwarnings("error:.*earlier release")
def test_the_version_5_files_open_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "v5", tmp_path / "v5"))
    expected = pd.read_csv("results/episodes.csv")
    found = aegis_agents.evaluate(
        {"aegis": "aegis", "Ours": "agent"},
        scenario="scenario.toml",
        seeds=2,
        measures={"mean_deadline_s": lambda tasks: tasks["deadline_s"].mean()},
    )
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False, rtol=1e-6)
    evaluate.main(["--redraw", "results"])
    table = pd.read_csv("results/tables/return.csv", index_col="policy")
    means = expected.groupby("policy")["return"].mean()
    assert table["return_mean"].to_dict() == pytest.approx(means.to_dict())
    resume_stored_agent(1500)


def evaluate_and_redraw_stored(scenario):
    expected = pd.read_csv("results/episodes.csv")
    policies = {"aegis": "aegis", "Ours": "agent"}
    found = aegis_agents.evaluate(policies, scenario=scenario, seeds=2)
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False, rtol=1e-6)
    evaluate.main(["--redraw", "results"])
    table = pd.read_csv("results/tables/return.csv", index_col="policy")
    means = expected.groupby("policy")["return"].mean()
    assert table["return_mean"].to_dict() == pytest.approx(means.to_dict())


@pytest.mark.filterwarnings("error:.*(earlier release|was trained with)")
@pytest.mark.filterwarnings("ignore::aegis_gym.model.parts.SlowPartWarning")
def test_the_version_6_files_open_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "v6", tmp_path / "v6"))
    evaluate_and_redraw_stored("mine.py:SCENARIO")
    resume_stored_agent(500, scenario="mine.py:SCENARIO")


@pytest.mark.filterwarnings("error:.*earlier release")
def test_the_version_7_files_open_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "v7", tmp_path / "v7"))
    evaluate_and_redraw_stored("scenario.toml")
    resume_stored_agent(500)


@pytest.mark.filterwarnings("error:.*earlier release")
def test_the_version_8_files_open_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "v8", tmp_path / "v8"))
    evaluate_and_redraw_stored("scenario.toml")
    assert set(pd.read_csv("results/tables/models.csv")["model"]) == {
        "large",
        "large, cut",
        "small",
    }
    resume_stored_agent(500)
    found = aegis_agents.evaluate(["aegis"], scenario="tables.toml", seeds=2)
    assert found["return"].tolist() == pytest.approx([1.2, 16.8])


def test_the_version_9_result_folder_opens_whole(tmp_path):
    folder = shutil.copytree(STORED / "v9/results", tmp_path / "results")
    evaluate.main(["--redraw", str(folder)])
    means = pd.read_csv(folder / "episodes.csv").groupby("policy").mean(numeric_only=True)
    table = pd.read_csv(folder / "tables/simulated-and-measured.csv", index_col="policy")
    for metric in ("return", "simulated_return"):
        assert table[f"{metric}_mean"].to_dict() == pytest.approx(means[metric].to_dict())
    tasks = pd.read_csv(folder / "tasks.csv.gz")
    errors = (tasks["model_delay_s"] / tasks["delay_s"] - 1).abs()
    stated = pd.read_csv(folder / "tables/model-error.csv")["median_error"].iloc[-1]
    assert stated == pytest.approx(errors.median(), rel=1e-4)
    assert "Its delays are fixed numbers." in (folder / "report.html").read_text()


def test_the_version_10_result_folder_opens_whole(tmp_path, page):
    folder = shutil.copytree(STORED / "v10/results", tmp_path / "results")
    evaluate.main(["--redraw", str(folder)])
    means = pd.read_csv(folder / "episodes.csv").groupby("policy")["return"].mean()
    table = pd.read_csv(folder / "tables/return.csv", index_col="policy")
    assert table["return_mean"].to_dict() == pytest.approx(means.to_dict())
    page.goto(f"{(folder / 'replay.html').as_uri()}#left=random&slot=1&user=2")
    assert page.inner_text(".why") == (
        "Repair refused server 2, 1 MHz and 4 GHz (variant 0), since its risk of 0.9786 was over "
        "the budget of 0.4. Server 1, 10 MHz and 12 GHz (variant 2) would have taken 0.2521 s, "
        "with a risk of 0.03844. No limit ruled it out."
    )


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the digests are of 3.11's bytecode")
@pytest.mark.filterwarnings("ignore:agent is from an earlier release", "error:.*was trained with")
@pytest.mark.parametrize("version", [4, 5])
def test_an_agent_with_a_users_functions_opens_and_resumes(version, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / f"v{version}-functions", tmp_path / "stored"))
    validation = json.loads(Path("agent/agent.json").read_text())["validation"]
    options = {"scenario": "mine.py:SCENARIO"}
    with pytest.warns(UserWarning, match="for training and tuning"):
        found = aegis_agents.evaluate(["agent"], first_seed=1_000_000, seeds=60, **options)
    assert found["return"].mean() == pytest.approx(validation["return"], rel=1e-6)
    options |= {"hyperparameters": {"width": 8, "buffer_size": 100}, "resume": True}
    aegis_agents.train("tasks-dqn", steps=32, out="agent", **options)
    assert pd.read_csv("agent/log.csv")["steps"].iloc[-1] == 32


def signatures():
    aegis_gym.Scenario()  # Pydantic makes its signature at the first use.
    modules = (aegis_gym, aegis_agents, wrappers, multiagent)
    public = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    public |= {"evaluate.py": evaluate.Arguments, "train.py": train.Arguments}
    public |= {"record.py": record.Arguments}
    parameters = {name: inspect.signature(one).parameters.values() for name, one in public.items()}
    return {
        name: [p.name for p in some if p.kind is not p.VAR_KEYWORD and p.name[0] != "_"]
        for name, some in parameters.items()
    }


@pytest.mark.parametrize(
    "file", ["signatures.json", *(f"v{version}/signatures.json" for version in (2, 3, 4))]
)
def test_public_names_and_arguments_only_grow(file):
    found = signatures()
    for name, arguments in json.loads((STORED / file).read_text()).items():
        assert found[name][: len(arguments)] == arguments
