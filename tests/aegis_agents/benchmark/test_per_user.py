"""Agents whose users decide alone score as in their own loops over the PettingZoo form."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from agent_helpers import assert_plays_as, last_open, trained, users_loop
from helpers import SMALL, TRAINING_SEED, small_offload
from pettingzoo.utils import BaseParallelWrapper
from stable_baselines3.common.vec_env import VecNormalize

from aegis_agents import Agent, evaluate, make_policy, make_vec_env, train
from aegis_agents.catalogue import SHIPPED
from aegis_agents.commands.evaluate import main
from aegis_gym import Scenario
from aegis_gym.multiagent import parallel_env

pytestmark = pytest.mark.filterwarnings("error:.*(decide|pool|cannot be read).*:UserWarning")
OFFLOAD = small_offload()
on_both = pytest.mark.parametrize(
    "scenario", [Scenario(**SMALL), OFFLOAD], ids=["paper", "offload"]
)


class Alternating:
    """It has a recurrent state, and rejects in every `period`-th slot."""

    def __init__(self, period):
        self.period = period

    def predict(self, rows, state=None, episode_start=None, deterministic=True, action_masks=None):
        slot = 0 if state is None else state[0] + 1
        return last_open(rows, action_masks) * (slot % self.period > 0), (slot,)


@on_both
def test_a_shared_function_may_take_masks_or_pettingzoos_dict(scenario):
    expected = users_loop(last_open, scenario)
    for act in (last_open, lambda seen: last_open(seen["observation"], seen["action_mask"])):
        assert_plays_as(Agent(act, per_user=True), expected, scenario)


@on_both
def test_each_users_model_keeps_its_own_state_in_workers_too(scenario):
    periods, slots = 2 + np.arange(scenario.n_users), iter(range(99))
    expected = users_loop(lambda *seen: last_open(*seen) * (next(slots) % periods > 0), scenario)
    agent = Agent(list(map(Alternating, periods)), per_user=True)
    assert_plays_as(agent, expected, scenario)
    if scenario is OFFLOAD:
        rows = evaluate([agent], scenario=scenario, seeds=4, jobs=2)
        assert rows["return"][3] == expected["return"]


@on_both
def test_a_maskable_zip_needs_no_agent_and_may_be_one_of_a_list(scenario, workdir):
    envs = VecNormalize(make_vec_env(2, scenario, per_user=True))
    model = trained(envs, "MaskablePPO", steps=8 * envs.num_envs, n_epochs=1)

    def act(rows, masks):
        return model.predict(envs.normalize_obs(rows), action_masks=masks, deterministic=True)[0]

    model.save("shared.zip")
    envs.save("statistics.pkl")
    expected, others = users_loop(act, scenario), [last_open] * (scenario.n_users - 2)
    for source in (model, "shared.zip+statistics.pkl"):
        assert_plays_as(source, expected, scenario)
    mixed = users_loop(lambda *seen: [*act(*seen)[:2], *last_open(*seen)[2:]], scenario)
    agent = Agent([model, "shared.zip+statistics.pkl", *others], per_user=True)
    assert_plays_as(agent, mixed, scenario)


def test_a_recurrent_model_keeps_a_state_for_each_user():
    model = trained(make_vec_env(1, SMALL, per_user=True, enforce_budget=False), "RecurrentPPO")
    state = None

    def act(rows, _masks):
        nonlocal state
        actions, state = model.predict(rows, state, deterministic=True)
        return actions

    assert_plays_as(model, users_loop(act, SMALL | {"enforce_budget": False}))


def test_the_vec_env_has_an_environment_for_each_user():
    envs, game = make_vec_env(2, SMALL, per_user=True), parallel_env(SMALL, actions="discrete")
    envs.seed(2)
    rows, (seen, _), total = envs.reset(), game.reset(seed=3), 0
    while game.agents:
        assert np.array_equal(rows[5], seen["user_1"]["observation"])
        actions = last_open(rows, np.stack(envs.env_method("action_masks")))
        rows, rewards, dones, infos = envs.step(actions)
        seen, own, *_ = game.step(dict(zip(game.agents, actions[4:], strict=True)))
        assert rewards[4:] == pytest.approx(list(own.values()))
        total += own["user_1"]
    assert dones.tolist() == [True] * 8
    assert infos[5]["episode"]["r"] == pytest.approx(total)
    assert np.array_equal(infos[5]["terminal_observation"], seen["user_1"]["observation"])


class OnlyCheapOptions(BaseParallelWrapper):
    def _masked(self, seen):
        for one in seen.values():
            one["action_mask"][20:] = 0
        return seen

    def reset(self, seed=None, options=None):
        seen, infos = super().reset(seed, options)
        return self._masked(seen), infos

    def step(self, actions):
        seen, *rest = super().step(actions)
        return self._masked(seen), *rest


def test_wrap_and_a_factory_get_the_pettingzoo_environment(workdir):
    expected = users_loop(last_open, wrap=OnlyCheapOptions)
    assert expected != users_loop(last_open)
    for model in (last_open, [last_open] * 4):
        assert_plays_as(Agent(model, OnlyCheapOptions, per_user=True), expected)
    (workdir / "lone.py").write_text(
        "def make(env):\n"
        "    return [lambda seen: seen['action_mask'].nonzero()[0][-1]] * env.max_num_agents"
    )
    assert_plays_as(Agent("lone.py:make", per_user=True), users_loop(last_open))


@on_both
@pytest.mark.parametrize("name", ["selfish", "posted-prices", "users-ppo"])
def test_a_built_in_decides_from_one_users_observation(name, scenario):
    policy = make_policy(name, parallel_env(scenario, actions="discrete"))
    expected = users_loop(lambda rows, _: [policy.predict(row)[0] for row in rows], scenario)
    for source in (name, policy, Agent(name, lambda game: game, per_user=True)):
        assert_plays_as(source, expected, scenario)


@on_both
def test_a_list_may_hold_built_ins_folders_and_models(scenario):
    scenario = scenario.replace(budget={"maximum": np.linspace(0.2, 1, scenario.n_users).tolist()})
    folder = SHIPPED / ("users-ppo-offload" if scenario.has_offloading else "users-ppo")
    names = ["selfish", folder, *["posted-prices"] * (scenario.n_users - 3)]
    policies = [make_policy(name, parallel_env(scenario, actions="discrete")) for name in names]

    def act(rows, masks):  # The users have constants of their own, so each policy gets all rows.
        others = [policy.predict(rows)[0][1 + k] for k, policy in enumerate(policies)]
        return [last_open(rows, masks)[0], *others]

    expected = users_loop(act, scenario)
    assert_plays_as(Agent([last_open, *names], per_user=True), expected, scenario)
    wrapped = Agent([last_open, *names], lambda game: game, per_user=True)
    rows = evaluate([wrapped], scenario=scenario, seeds=4, jobs=2)
    assert rows["return"][3] == expected["return"]


def test_continuous_users_get_the_stated_reward():
    class Remembers(BaseParallelWrapper):
        def step(self, actions):
            views, rewards, *rest = super().step(actions)
            return (
                {user: view * (rewards[user] > 0) for user, view in views.items()},
                rewards,
                *rest,
            )

    class Model:
        action_space = parallel_env(SMALL).action_space("user_0")

        def predict(self, rows):
            return np.where(rows.any(axis=1, keepdims=True), -1.0, np.ones(2))

    def loop(reward):
        game = Remembers(parallel_env(SMALL, reward))
        views, _ = game.reset(seed=3)
        while game.agents:
            actions = Model().predict(np.stack(list(views.values())))
            views, *_, infos = game.step(dict(zip(game.agents, actions, strict=True)))
        return infos["user_0"]["metrics"]["return"]

    for reward in ("own", "team"):
        agent = Agent(Model(), Remembers, per_user=True, reward=reward)
        assert evaluate([agent], scenario=SMALL, seeds=4)["return"][3] == loop(reward)
    assert loop("own") != loop("team")


def test_the_report_has_a_group_and_a_rival_for_a_trained_agent(workdir, capsys, monkeypatch):
    monkeypatch.setattr(
        "aegis_agents.benchmark.loading.lineup.default_policies", lambda _: ["aegis", "planner"]
    )
    (workdir / "small.json").write_text(json.dumps(SMALL))
    folder = train("users-ppo", scenario=SMALL, steps=1, hyperparameters={"num_envs": 2})
    main(["--agents", f"mine={folder}", "--scenario", "small.json", "--seeds", "3", "--out", "out"])
    printed = " ".join(capsys.readouterr().out.split())
    assert "the best built-in here that decides alone" in printed
    assert printed.index("planner") < printed.index("Decide alone:")
    table = pd.read_csv("out/tables/return.csv", index_col="policy")["decides_alone"]
    assert set(table[table].index) == {"mine", "selfish", "posted-prices", "users-ppo"}


def test_mistakes_are_named():
    central = trained(make_vec_env(1, SMALL))
    for source, words in (
        (Agent([last_open] * 3, per_user=True), "3 models, but the scenario has 4 users"),
        (Agent("aegis", per_user=True), "decides for all users"),
        (Agent(["aegis"] * 4, per_user=True), "cannot be one user of models; choose among selfish"),
        (Agent(["selfsh"] * 4, per_user=True), "did you mean selfish"),
        (Agent(central, per_user=True), "leave out per_user"),
        (Agent(last_open, lambda game: None, per_user=True), "must return one"),
    ):
        with pytest.raises(ValueError, match=words):
            evaluate([source], scenario=SMALL, seeds=1)
    with pytest.raises(ValueError, match="needs per_user=True"):
        Agent([last_open])
    with pytest.raises(ValueError, match="reward must be one of"):
        Agent(last_open, per_user=True, reward="mine")
    with pytest.raises(ValueError, match=r"give rules=\{.reward"):
        Agent(last_open, reward={"energy_price_per_j": 1})
    with pytest.raises(ValueError, match="leave out env_id"):
        make_vec_env(1, per_user=True, env_id="AegisEdgeTasks-v0")


def test_a_network_without_data_can_be_evaluated():
    """TorchRL's multi-agent networks hold one."""
    blank = torch.nn.Linear(2, 2, device="meta")
    agent = Agent(lambda rows, action_masks: blank and last_open(rows, action_masks), per_user=True)
    assert evaluate([agent], scenario=SMALL, seeds=1, first_seed=TRAINING_SEED - 1)["ar"][0] > 0
