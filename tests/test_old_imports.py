"""Users' files name our classes by their modules, so the modules of each release stay importable.

A Stable-Baselines3 zip names its policy class in this way. A Gymnasium spec, such as the one in a
Minari data set, names its environment and its wrappers. A zip also holds the code of a user's own
network, and so names any public function that this code calls.
"""

import json

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec, load_env_creator
from helpers import ROOT, metrics_of
from stable_baselines3 import PPO

import aegis_agents
import aegis_gym
from aegis_gym import wrappers

STORED = ROOT / "tests/stored/v2-imports"
RELEASED_NAMES = {
    "aegis_agents.learned.equivariant:EquivariantPolicy": aegis_agents,
    "aegis_agents.learned.networks.equivariant:EquivariantPolicy": aegis_agents,
    "aegis_agents.learned.features:UserRows": aegis_agents,
    "aegis_agents.learned.views.user_rows:UserRows": aegis_agents,
    "aegis_agents.prices:PriceActions": aegis_agents,
    "aegis_gym.encoding.actions:encode_action": aegis_gym,
    "aegis_gym.encoding.observations:decode_observation": aegis_gym,
    "aegis_gym.encoding.table:options": aegis_gym,
    "aegis_gym.encoding.table:predicted_risk": aegis_gym,
    "aegis_gym.env.offload:AegisOffloadEnv": aegis_gym,
    "aegis_gym.env.offload:AegisOffloadTasksEnv": aegis_gym,
    "aegis_gym.env.slots:AegisEdgeEnv": aegis_gym,
    "aegis_gym.env.tasks:AegisEdgeTasksEnv": aegis_gym,
    "aegis_gym.env:AegisEdgeEnv": aegis_gym,
    "aegis_gym.env:AegisEdgeTasksEnv": aegis_gym,
    "aegis_gym.env:AegisOffloadEnv": aegis_gym,
    "aegis_gym.env:AegisOffloadTasksEnv": aegis_gym,
    "aegis_gym.scenario.schema:Scenario": aegis_gym,
    "aegis_gym.wrappers:LevelActions": wrappers,
    "aegis_gym.wrappers:NamedObservation": wrappers,
    "aegis_gym.wrappers.info:UniformInfo": wrappers,
    "aegis_gym.wrappers.spaces:LevelActions": wrappers,
    "aegis_gym.wrappers.spaces:NamedObservation": wrappers,
}
"""Each name that a release wrote into files, and the public module that has that class today."""


@pytest.mark.parametrize("name", RELEASED_NAMES)
def test_a_name_that_a_release_stored_gives_todays_class(name):
    assert load_env_creator(name) is getattr(RELEASED_NAMES[name], name.partition(":")[2])


@pytest.mark.parametrize(
    "stem", ["AegisEdge", "AegisEdgeTasks", "AegisOffload", "AegisOffloadTasks"]
)
def test_a_stored_vector_entry_point_gives_todays_class(stem):
    stored = load_env_creator(f"aegis_gym.vector:{stem}VectorEnv")
    assert stored is load_env_creator(gym.spec(f"{stem}-v0").vector_entry_point)


def test_a_zip_and_a_spec_with_old_names_play_their_stored_episode():
    expected = pytest.approx(json.loads((STORED / "metrics.json").read_text()), rel=1e-6)
    env = gym.make(EnvSpec.from_json((STORED / "spec.json").read_text()))
    model = PPO.load(STORED / "model.zip")
    found = metrics_of(env, lambda seen: model.predict(seen, deterministic=True)[0])
    assert {key: found[key] for key in ("return", "tir", "apr")} == expected

    agent = aegis_agents.Agent(STORED / "model.zip", wrap=aegis_agents.UserRows)
    episodes = aegis_agents.evaluate([agent], scenario=env.spec.kwargs, seeds=1)
    assert episodes.loc[0, ["return", "tir", "apr"]].to_dict() == expected
