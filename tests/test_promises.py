"""What a release promised: AegisEdge-v0's episodes, stored files and the public signatures.

Never change these values or the files under stored/. A new behaviour needs a new environment
version, and a new format needs a migration that keeps these tests passing.
"""

import inspect
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from helpers import make, random_actions, rollout

import aegis_agents
import aegis_gym
from aegis_agents.commands import evaluate, train
from aegis_gym import multiagent, wrappers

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


def signatures():
    modules = (aegis_gym, aegis_agents, wrappers, multiagent)
    public = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    public |= {"evaluate.py": evaluate.Arguments, "train.py": train.Arguments}
    parameters = {name: inspect.signature(one).parameters.values() for name, one in public.items()}
    return {
        name: [p.name for p in some if p.kind is not p.VAR_KEYWORD]
        for name, some in parameters.items()
    }


def test_public_names_and_arguments_only_grow():
    found = signatures()
    for name, arguments in json.loads((STORED / "signatures.json").read_text()).items():
        assert found[name][: len(arguments)] == arguments
