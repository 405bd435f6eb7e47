"""A user's agent scores what it scores in the user's own loop, or is refused."""

import json
import random
import shutil
import sys
import threading

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import stable_baselines3 as sb3
import torch
import yaml
from agent_helpers import assert_plays_as, lively, one, own_return, trained, vec_loop
from gymnasium import wrappers
from helpers import SMALL, TRAINING_SEED, acting, make, make_tasks, metrics_of, rollout
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from aegis_agents import Agent, PriceActions, evaluate, make_policy, make_vec_env
from aegis_agents.catalogue import SHIPPED
from aegis_agents.commands.evaluate import main
from aegis_gym import Scenario
from aegis_gym.multiagent import parallel_env
from aegis_gym.simulation.metrics import METRICS
from aegis_gym.wrappers import LevelActions, NamedObservation


@pytest.mark.parametrize(
    ("algorithm", "wrap"),
    [
        *[(name, lambda env: env) for name in ("PPO", "A2C", "SAC", "TD3")],
        ("PPO", NamedObservation),
        ("PPO", LevelActions),
        ("PPO", PriceActions),
        ("DQN", lambda env: PriceActions(env, discrete=True)),
    ],
)
def test_a_zip_plays_as_it_does_in_its_own_script(workdir, algorithm, wrap):

    env = wrap(make(**SMALL))
    sizes = {"n_steps": 8, "batch_size": 8} if algorithm == "PPO" else {}
    sizes = {"buffer_size": 100} if algorithm in ("SAC", "TD3", "DQN") else sizes
    policy = "MultiInputPolicy" if wrap is NamedObservation else "MlpPolicy"
    model = lively(getattr(sb3, algorithm)(policy, env, seed=TRAINING_SEED, **sizes).learn(8))
    model.save("model.zip")
    assert_plays_as("model.zip", own_return(model, env, 3))
    assert_plays_as(model, own_return(model, env, 3))
    if wrap is not PriceActions and algorithm != "DQN":
        with pytest.raises(ValueError, match="built for 4 users, but the scenario has 40"):
            evaluate(["model.zip"])


def test_maskable_ppo_trains_and_is_evaluated_with_its_masks(workdir):
    from sb3_contrib import MaskablePPO

    env = LevelActions(NamedObservation(make(**SMALL)))
    model = MaskablePPO("MultiInputPolicy", env, n_steps=16, batch_size=16, seed=TRAINING_SEED)
    lively(model.learn(32)).save("masked.zip")
    assert_plays_as("masked.zip", own_return(model, env, 3, action_masks=env.action_masks))


@pytest.mark.parametrize("algorithm", ["PPO", "SAC"])
def test_vecnormalize_is_used_and_never_silently_missed(workdir, algorithm):
    envs = VecNormalize(make_vec_env(2, **SMALL))
    sizes = {"n_steps": 8, "batch_size": 8} if algorithm == "PPO" else {"buffer_size": 100}
    model = lively(
        getattr(sb3, algorithm)("MlpPolicy", envs, seed=TRAINING_SEED, **sizes).learn(32)
    )
    model.save("model.zip")
    expected = own_return(model, make(**SMALL), 3, envs.normalize_obs)
    assert expected != own_return(model, make(**SMALL), 3)
    for source in ("model.zip", type(model).load("model.zip")):
        with pytest.raises(ValueError, match=r"trained on normalised observations.*Agent\("):
            evaluate([source], scenario=SMALL)
    envs.save("stats.pkl")
    assert_plays_as("model.zip+stats.pkl", expected)
    assert_plays_as(model, expected)
    envs.save("vec_normalize.pkl")
    with pytest.warns(UserWarning, match="with vec_normalize.pkl"):
        assert_plays_as("model", expected)


def test_policy_objects_run_under_their_own_rules():
    env = make(enforce_budget=False, **SMALL)
    policy = make_policy("slo-edge", env)
    assert_plays_as(policy, rollout(env, acting(policy), 3)[0][-1][3]["metrics"])
    with pytest.raises(ValueError, match=r"another scenario \(resources was fixed, now scaled"):
        evaluate([policy], scenario=SMALL, resources="scaled")


def test_factories_in_files_of_one_name_are_two_agents(workdir):
    for folder, entry in (("yes", 1), ("no", -1)):
        (workdir / folder).mkdir()
        (workdir / folder / "agent.py").write_text(f"make = lambda env: lambda _: [{entry}] * 8")
    (workdir / "an_importable_agent.py").write_text("make = lambda env: lambda _: [0] * 8")
    sources = ["yes/agent.py:make", "no/agent.py:make", "an_importable_agent:make"]
    episodes = evaluate(sources, scenario=SMALL, seeds=1)
    assert episodes["policy"].tolist() == sources
    assert (episodes["return"] > 0).tolist() == [True, False, True]


def test_an_agent_that_cannot_be_pickled_is_played_here():
    class Locked:
        lock = threading.Lock()

        def predict(self, observation):
            return np.ones(8), None

    expected = rollout(make(**SMALL), lambda _: np.ones(8), 1)[0][-1][3]["metrics"]["return"]
    assert evaluate([Locked()], scenario=SMALL, seeds=2, jobs=2)["return"][1] == expected


def test_a_factorys_environment_is_not_the_one_that_is_played():
    def peeking(env):
        return lambda observation: env.unwrapped.world.gain[1].repeat(2)

    with pytest.warns(UserWarning, match="peeking failed.*call reset"):
        assert evaluate([peeking], scenario=SMALL, seeds=1).empty


class Repeat(gym.Wrapper):
    def step(self, action):
        for _ in range(5):
            result = self.env.step(action)
            if result[3]:
                break
        return result


def frozen_statistics(env):
    env = wrappers.NormalizeObservation(env)
    env.obs_rms.mean += 0.4
    env.update_running_mean = False
    return env


STACKS = {
    "frames": lambda env: wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 3)),
    "delay": lambda env: wrappers.DelayObservation(env, 2),
    "rescaled": lambda env: wrappers.RescaleObservation(env, np.float32(-1), np.float32(1)),
    "normalised": frozen_statistics,
    "flattened names": lambda env: wrappers.FlattenObservation(NamedObservation(env)),
    "repeats and rewards": lambda env: wrappers.TransformReward(Repeat(env), lambda r: -r),
    "time": wrappers.TimeAwareObservation,
}


@pytest.mark.parametrize("name", STACKS)
def test_a_stated_stack_scores_as_the_users_loop_and_an_unstated_one_is_refused(workdir, name):
    wrap = STACKS[name]
    model = trained(wrap(make(**SMALL)))
    model.save("model.zip")
    expected = own_return(model, wrap(make(**SMALL)), 3)
    assert_plays_as(Agent(model, wrap), expected)
    assert_plays_as(lambda env: Agent("model.zip", wrap), expected)
    leaves_a_mark = name not in ("delay", "repeats and rewards")
    for source in [model, *["model.zip"] * leaves_a_mark]:
        with pytest.raises(ValueError, match=r"aegis_agents.Agent\(model, wrap="):
            evaluate([source], scenario=SMALL)


def test_a_zip_from_another_scenario_plays(workdir):
    model = trained(make(n_users=4, n_slots=300, budget={"maximum": 3}, covers="varied"))
    model.save("model.zip")
    assert_plays_as("model.zip", own_return(model, make(**SMALL), 3))


class Restarts(gym.Wrapper):
    def step(self, action):
        result = self.env.step(action)
        self.env.reset()
        return result


class LosesTheSeed(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset()


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (lambda env: wrappers.TimeLimit(env, 5), "ended the episode early"),
        (Restarts, "reset the episode"),
        (LosesTheSeed, "pass reset's seed on"),
        (lambda env: make(**SMALL), "built around the environment"),
    ],
)
def test_a_stack_that_spoils_the_episode_is_an_error(wrap, message):
    with pytest.raises(ValueError, match=message):
        evaluate([Agent(lambda _: np.ones(8), wrap)], scenario=SMALL)


def test_rules_and_manner_are_stated_and_reported(workdir):
    rules = {"enforce_budget": False, "allocation": "continuous"}
    model = trained(make(**SMALL, **rules))
    model.save("model.zip")
    expected = own_return(model, make(**SMALL, **rules), 3)
    assert_plays_as(Agent("model.zip", rules=rules), expected)
    assert_plays_as(model, expected)
    agent = Agent("model.zip", Repeat, rules, deterministic=False)
    first, again = (
        evaluate({"A": agent}, scenario=SMALL, seeds=4, out=out) for out in ("out", None)
    )
    pd.testing.assert_frame_equal(first, again)
    assert first["return"][3] != expected["return"]
    words = "through Repeat (stated); stochastic; ignores the budget, on continuous shares"
    assert words in json.loads((workdir / "out/run.json").read_text())["agents"]["A"][0]["played"]
    assert words in (workdir / "out/report.html").read_text()
    with pytest.raises(ValueError, match="rules may give enforce_budget, allocation, estimate"):
        Agent(model, rules={"n_users": 3})


@pytest.mark.parametrize(
    ("algorithm", "form"),
    [
        ("DQN", lambda: PriceActions(make(**SMALL), discrete=True)),
        ("TD3", lambda: make(**SMALL)),
        ("PPO", lambda: NamedObservation(make(**SMALL))),
        ("PPO", lambda: make_tasks(**SMALL)),
    ],
)
@pytest.mark.filterwarnings("ignore:normalising")
def test_every_checkpoint_gets_its_own_statistics_and_no_others(workdir, algorithm, form):
    for seed in (1, 2):
        saving = CheckpointCallback(13, f"run{seed}", save_vecnormalize=True)
        trained(VecNormalize(one(form())), algorithm, 52, seed * TRAINING_SEED, saving)
    for steps in (13, 26, 39, 52):
        path, statistics = (
            f"run1/rl_model_{steps}_steps.zip",
            f"rl_model_vecnormalize_{steps}_steps.pkl",
        )
        model = lively(getattr(sb3, algorithm).load(path))
        model.save(path)
        envs = VecNormalize.load(f"run1/{statistics}", one(form()))
        envs.training = False
        assert_plays_as(path, expected := vec_loop(model, envs))

    def wrap(env):
        inner = {"DQN": lambda: PriceActions(env, True), "TD3": lambda: env}.get(algorithm)
        envs = VecNormalize.load(f"run1/{statistics}", one(inner()))
        envs.training = False
        return envs

    if algorithm != "PPO":
        assert_plays_as(Agent(path, wrap), expected)
    shutil.copy(path, "run2/model.zip")
    with pytest.raises(ValueError, match="no VecNormalize file with it is of the same run"):
        evaluate(["run2/model.zip"], scenario=SMALL)


VEC_STACKS = {
    "frames": lambda envs: VecFrameStack(envs, 4),
    "frames of normalised": lambda envs: VecFrameStack(VecNormalize(envs), 2),
    "normalised frames": lambda envs: VecNormalize(VecFrameStack(envs, 2)),
    "rewards alone": lambda envs: VecNormalize(envs, norm_obs=False),
}


@pytest.mark.parametrize("name", VEC_STACKS)
@pytest.mark.parametrize("form", [make, lambda **kw: NamedObservation(make(**kw)), make_tasks])
@pytest.mark.filterwarnings("ignore:normalising")
def test_vec_wrappers_play_unstated(workdir, name, form):
    envs = VEC_STACKS[name](one(form(**SMALL)))
    model = trained(envs)
    model.save("model.zip")
    if (statistics := model.get_vec_normalize_env()) and statistics.norm_obs:
        statistics.save("vecnormalize.pkl")
        statistics.training = False
    expected = vec_loop(model, envs)
    assert_plays_as("model.zip", expected)
    assert_plays_as(model, expected)


@pytest.mark.parametrize(
    ("algorithm", "form"),
    [
        *[(name, make) for name in ("TQC", "TRPO", "CrossQ", "RecurrentPPO")],
        *[(name, make_tasks) for name in ("QRDQN", "DQN")],
        ("SAC", lambda **kw: make_tasks(actions="box", **kw)),
    ],
)
def test_further_algorithms_and_the_task_form(workdir, algorithm, form):
    model = trained(form(**SMALL), algorithm)
    model.save("model.zip")
    assert_plays_as("model.zip", expected := vec_loop(model, one(form(**SMALL))))
    assert_plays_as(Agent(model, wrap=lambda env: env), expected)


def test_masks_and_plain_functions_on_the_task_form():
    env = make_tasks(**SMALL)
    model = trained(env, "MaskablePPO")
    assert_plays_as(model, own_return(model, env, 3, action_masks=env.unwrapped.action_masks))
    assert_plays_as(
        Agent(lambda _: 22, env_id="AegisEdgeTasks-v0"), metrics_of(env, lambda _: 22, 3)
    )


def test_one_policy_shared_by_the_users_of_the_pettingzoo_form(workdir):
    game, alone = parallel_env(**SMALL), make(**SMALL | {"n_users": 1})
    assert alone.observation_space == game.observation_space("user_0")
    model = trained(alone)
    model.save("shared.zip")
    views, _ = game.reset(seed=3)
    while game.agents:
        actions, _ = model.predict(np.array(list(views.values())), deterministic=True)
        views, _, _, _, infos = game.step(dict(zip(game.agents, actions, strict=True)))
    assert_plays_as("shared.zip", infos["user_0"]["metrics"])


def test_an_action_may_come_as_a_batch_of_one():
    assert_plays_as(
        lambda env: lambda _: np.ones((1, 8)), metrics_of(make(**SMALL), lambda _: np.ones(8), 3)
    )


NETWORK = """
from stable_baselines3.common.torch_layers import FlattenExtractor
class Scaled(FlattenExtractor):
    def forward(self, observations):
        return {} * super().forward(observations)
"""


def test_zips_find_the_modules_beside_them_though_those_share_a_name(workdir, monkeypatch):
    expected = {}
    for folder, factor in (("a", 1), ("b", -1)):
        (workdir / folder).mkdir()
        (workdir / folder / "my_net.py").write_text(NETWORK.format(factor))
        with monkeypatch.context() as patch:
            patch.syspath_prepend(workdir / folder)
            kwargs = {"features_extractor_class": __import__("my_net").Scaled}
            model = trained(make(**SMALL), policy_kwargs=kwargs)
            model.save(f"{folder}/model.zip")
            del sys.modules["my_net"]
        expected[f"{folder}/model.zip"] = own_return(model, make(**SMALL), 0)["apr"]
    episodes = evaluate(list(expected), scenario=SMALL, seeds=1)
    assert dict(zip(episodes["policy"], episodes["apr"], strict=True)) == pytest.approx(expected)
    assert len(set(expected.values())) == 2


def test_a_zoo_folder_states_the_rules_and_its_yaml_is_only_data(workdir, no_report):
    from collections import OrderedDict

    rules, folder = (
        {"enforce_budget": False, "allocation": "continuous"},
        workdir / "ppo/AegisEdge-v0_7",
    )
    (folder / "AegisEdge-v0").mkdir(parents=True)
    model = trained(make(**SMALL, **rules))
    model.save(folder / "AegisEdge-v0.zip")
    (folder / "AegisEdge-v0/args.yml").write_text(yaml.dump(OrderedDict(env_kwargs=rules, seed=5)))
    config = folder / "AegisEdge-v0/config.yml"
    config.write_text(
        "policy: !!python/object/apply:os.mkdir [ran]\nnet: !!python/name:os.getcwd ''"
    )
    for source in (folder, folder / "AegisEdge-v0.zip"):
        assert_plays_as(source, own_return(model, make(**SMALL, **rules), 3))
        assert evaluate([source], scenario=SMALL, seeds=1)["policy"][0] == "AegisEdge-v0_7"
    assert not (workdir / "ran").exists()
    config.write_text("env_wrapper: [{rl_zoo3.wrappers.ActionNoiseWrapper: {noise_std: 1}}]")
    with pytest.raises(ValueError, match=r"behind rl_zoo3.wrappers.ActionNoiseWrapper.*Agent\("):
        evaluate([folder], scenario=SMALL)


def test_a_file_beats_a_built_in_of_its_name(workdir, no_report):
    shutil.copytree(SHIPPED / "ppo", "ppo-prices")
    main(
        [
            "--policies",
            "ppo",
            "ppo-prices",
            "--agents",
            "ppo-prices",
            "--seeds",
            "1",
            "--out",
            "out",
        ]
    )
    returns = pd.read_csv("out/episodes.csv", index_col="policy")["return"]
    assert returns["./ppo-prices"] == returns["ppo"] != returns["ppo-prices"]


def test_a_later_built_in_yields_its_name_to_a_users_agent():
    episodes = evaluate({"lookahead": lambda env: lambda _: -np.ones(8)}, scenario=SMALL, seeds=1)
    assert episodes["return"].tolist() == [0]


SHARED_RNG = np.random.default_rng(0)
COINS = {
    "generator": lambda env: (lambda rng: lambda: rng.random())(np.random.default_rng(0)),
    "unseeded": lambda env: np.random.default_rng().random,
    "legacy": lambda env: np.random.RandomState(0).rand,
    "python": lambda env: random.Random(0).random,
    "global": lambda env: lambda: SHARED_RNG.random(),
    "torch": lambda env: (lambda g: lambda: float(torch.rand(1, generator=g)))(torch.Generator()),
    "space": lambda env: lambda: (env.action_space.sample()[0] + 1) / 2,
}


@pytest.mark.parametrize("kind", COINS)
def test_own_draws_differ_between_episodes_and_repeat_between_runs(kind):
    def factory(env):
        coin = COINS[kind](env)
        return lambda _: np.full(8, 1.0 if coin() < 0.5 else -1.0)

    scenario = {"n_users": 4, "n_slots": 1, "enforce_budget": False, "tasks": {"user_activity": 1}}
    first, again = (evaluate([factory], scenario=scenario, seeds=16)["ar"].tolist() for _ in "12")
    assert first == again
    assert set(first) == {0, 1}


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("planner", {"budget": {"reference_bandwidth_hz": 2e6}}),
        ("planner", {"channel": {"fading_correlation": 0.5}}),
        ("planner", {"load": {"noise_cycles": 1e9}}),
        ("ppo", {"budget": {"reference_compute_hz": 2e9}}),
        ("aegis", {"scheduler": {"gamma": 2}}),
        ("lookahead", {"budget": {"eta": 0.1}}),
    ],
)
def test_a_policy_never_plays_with_another_scenarios_constants(name, change):
    policy = make_policy(name, Scenario(**SMALL))
    with pytest.raises(ValueError, match=rf"another scenario \({next(iter(change))}"):
        evaluate([policy], scenario=SMALL | change)


@pytest.mark.parametrize("name", ["aegis", "planner", "ppo"])
def test_fields_that_a_policy_does_not_read_may_differ(name):
    other = SMALL | {"budget": {"eta": 0.9}, "tasks": {"cycles": (1e8, 2e8)}, "stress": None}
    by_name = evaluate([name], scenario=other, seeds=1, first_seed=3).iloc[0]
    assert_plays_as(make_policy(name, Scenario(**SMALL)), dict(by_name[list(METRICS)]), other)


def test_training_on_evaluation_worlds_is_pointed_out():
    with pytest.warns(UserWarning, match="seed=0, so it has met the evaluation worlds"):
        evaluate([trained(make(**SMALL), seed=0)], scenario=SMALL, seeds=1)
