"""The recipe for EPyMARL. That library is not on PyPI, so plain loops stand in for its runner."""

import runpy
import sys

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from helpers import ROOT

from aegis_gym.multiagent import parallel_env

EXAMPLE = ROOT / "examples/epymarl"
SMALL = "n_users = 6\nn_slots = 12\n[stress]\nenabled = false\n"


@pytest.fixture(params=["paper", "offload"])
def scenario(request, workdir):
    without_outage = "outage = false\n" * (request.param == "offload")
    (workdir / "small.toml").write_text(f'preset = "{request.param}"\n{without_outage}{SMALL}')
    return "small.toml"


def users_for(scenario, **arguments):
    """As EPyMARL makes it: from the file's env_args, and from three arguments of its own."""
    env_args = yaml.safe_load((EXAMPLE / "aegis.yaml").read_text())["env_args"]
    own = {"seed": 3, "common_reward": True, "reward_scalarisation": "sum"}
    users = runpy.run_path(str(EXAMPLE / "aegis_users.py"))["AegisUsers"]
    return users(**env_args | own | arguments | {"key": scenario})


def first_open(masks):
    return np.where(masks[:, 1:].any(axis=1), 1 + masks[:, 1:].argmax(axis=1), 0)


@pytest.mark.parametrize(
    ("arguments", "reward", "combined"),
    [
        ({}, "team", lambda rewards: rewards[0]),
        ({"reward_scalarisation": "mean"}, "team", lambda rewards: rewards[0] / 6),
        ({"common_reward": False}, "difference", lambda rewards: rewards),
    ],
    ids=["sum", "mean", "each"],
)
def test_every_step_keeps_its_reward_and_the_end_is_a_time_limit(
    scenario, arguments, reward, combined
):
    users = users_for(scenario, **arguments)
    game = parallel_env(scenario, reward, actions="discrete")
    sizes = users.get_env_info()
    last_rewards = []
    for seed in (2_000_003, None):
        users.reset()
        seen, _ = game.reset(seed=seed)
        for slot in range(1, sizes["episode_limit"] + 1):
            masks = users.get_avail_actions()
            assert np.array_equal(masks, [one["action_mask"] for one in seen.values()])
            actions = first_open(masks)
            _, got, terminated, truncated, info = users.step(torch.as_tensor(actions))
            seen, rewards, *_ = game.step(dict(zip(game.agents, actions, strict=True)))
            assert got == pytest.approx(combined(list(rewards.values())))
            assert np.array_equal(users.get_obs(), [one["observation"] for one in seen.values()])
            assert (terminated, truncated) == (False, slot == 12)
        assert info == {"episode_limit": True, "team_return": game.metrics()["return"]}
        last_rewards.append(got)
    assert np.any(last_rewards)
    assert users.get_state().shape == (sizes["state_shape"],)
    assert users.get_obs().shape == (sizes["n_agents"], sizes["obs_shape"])
    assert users.get_avail_actions().shape == (sizes["n_agents"], sizes["n_actions"])


def own_return(layers, scenario, seed, use_rnn):
    """Each user runs the network by itself, on its observation, its last action and its number."""
    game = parallel_env(scenario, actions="discrete")
    seen, _ = game.reset(seed=seed)
    hidden, last = torch.zeros(6, 8), np.zeros((6, layers["fc2"].out_features))
    while game.agents:
        actions = {}
        for i, user in enumerate(game.agents):
            inputs = np.concatenate([seen[user]["observation"], last[i], np.eye(6)[i]])
            features = layers["fc1"](torch.tensor(inputs).float()).relu()
            hidden[i] = (
                layers["rnn"](features, hidden[i]) if use_rnn else layers["rnn"](features).relu()
            )
            opened = seen[user]["action_mask"].nonzero()[0]
            actions[user] = opened[layers["fc2"](hidden[i])[opened].argmax()]
            last[i] = np.arange(last.shape[1]) == actions[user]
        seen, *_ = game.step(actions)
    return game.metrics()["return"]


@pytest.mark.parametrize("use_rnn", [True, False])
@torch.no_grad()
def test_a_saved_network_scores_as_in_a_plain_loop(scenario, use_rnn, workdir, monkeypatch):
    sizes = users_for(scenario).get_env_info()
    torch.manual_seed(0)
    layers = torch.nn.ModuleDict(
        {
            "fc1": torch.nn.Linear(sizes["obs_shape"] + sizes["n_actions"] + 6, 8),
            "rnn": torch.nn.GRUCell(8, 8) if use_rnn else torch.nn.Linear(8, 8),
            "fc2": torch.nn.Linear(8, sizes["n_actions"]),
        }
    )
    for weights in layers.parameters():
        weights.normal_()  # Large weights, so that every input changes some action.
    torch.save(layers.state_dict(), "agent.th")
    arguments = ["agent.th", "--obs-agent-id", "--obs-last-action", "--scenario", scenario]
    monkeypatch.setattr(sys, "argv", ["saved_agent.py", *arguments, "--seeds", "3"])
    runpy.run_path(str(EXAMPLE / "saved_agent.py"), run_name="__main__")
    episodes = pd.read_csv("results/epymarl/episodes.csv").query("policy == 'mine'")
    expected = [own_return(layers, scenario, seed, use_rnn) for seed in range(3)]
    assert episodes["return"].tolist() == pytest.approx(expected)
    assert min(expected) > 0
    assert "pool" not in (workdir / "results/epymarl/tables/return.md").read_text()
