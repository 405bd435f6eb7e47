"""Each test takes the line that a message tells the user to write, and runs it."""

import re
import shlex
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from agent_helpers import (
    ShowsReward,
    assert_plays_as,
    last_open,
    one,
    trained,
    users_loop,
    vec_loop,
)
from helpers import SMALL, make, make_tasks, metrics_of
from stable_baselines3.common.vec_env import VecEnvWrapper

import aegis_agents
from aegis_agents import Agent, evaluate, make_vec_env
from aegis_agents.commands import evaluate as evaluate_command
from aegis_agents.commands import train as train_command

CROWDED = SMALL | {"n_users": 12, "capacity": {"bandwidth_hz": 20e6}}


def lines_in(message, **names):
    """The agents that the message shows, made from these names."""
    lines = re.findall(r"aegis_agents\.Agent\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)", str(message))
    return [eval(line, {"aegis_agents": aegis_agents, **names}) for line in lines]


def refusal_of(source, scenario=SMALL):
    with pytest.raises(ValueError) as caught:
        evaluate([source], scenario=scenario, seeds=1)
    return str(caught.value)


def always(_seen):
    return np.ones(8)


def test_for_a_bare_function():
    central, _ = lines_in(refusal_of(always), function=always)
    assert_plays_as(central, metrics_of(make(**SMALL), always, 3))
    _, shared = lines_in(refusal_of(last_open), function=last_open)
    assert_plays_as(shared, users_loop(last_open))


def test_for_a_function_that_needs_masks():
    shared, by_task = lines_in(refusal_of(Agent(last_open)), model=last_open)
    assert_plays_as(shared, users_loop(last_open))
    env = make_tasks(**SMALL)
    expected = metrics_of(env, lambda seen: last_open(seen, env.unwrapped.action_masks()), 3)
    assert_plays_as(by_task, expected)


def test_for_a_live_model_behind_a_wrapper_that_changes_actions():
    class Negated(gym.ActionWrapper):
        def action(self, action):
            return -action

    model = trained(Negated(make(**SMALL)))
    (agent,) = lines_in(refusal_of(model), model=model, Negated=Negated)
    assert_plays_as(agent, vec_loop(model, one(Negated(make(**SMALL)))))


class VecShowsReward(VecEnvWrapper):
    """What `ShowsReward` does, on the batch."""

    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        rows, rewards, *rest = self.venv.step_wait()
        rows[:, -1] = 50 * rewards
        return rows, rewards, *rest


def shared_model(envs):
    model = trained(envs, "MaskablePPO", steps=8 * envs.num_envs, n_epochs=1)
    return model, lambda rows, masks: model.predict(rows, action_masks=masks, deterministic=True)[0]


def test_for_a_live_shared_model_that_reads_its_own_reward():
    model, act = shared_model(
        VecShowsReward(make_vec_env(1, CROWDED, per_user=True, reward="team"))
    )
    expected = users_loop(act, CROWDED, ShowsReward, reward="team")
    assert expected != users_loop(act, CROWDED, ShowsReward)
    with pytest.warns(UserWarning, match="trained with VecShowsReward") as caught:
        evaluate([model], scenario=CROWDED, seeds=1)
    (agent,) = lines_in(
        caught.pop(UserWarning).message, model=model, your_pettingzoo_wrappers=ShowsReward
    )
    assert (agent.per_user, agent.reward) == (True, "team")
    for source in (agent, Agent(model, ShowsReward, per_user=True), Agent(model, ShowsReward)):
        assert_plays_as(source, expected, CROWDED)


def test_for_a_shared_zip_whose_wrappers_are_not_stated_or_lack_per_user(workdir):
    envs = make_vec_env(1, SMALL, per_user=True)
    envs = VecShowsReward(envs, gym.spaces.Box(-1e3, 1e3, envs.observation_space.shape))
    model, act = shared_model(envs)
    model.save("shared.zip")
    for source in ("shared.zip", Agent("shared.zip", ShowsReward)):
        assert "If each user decides alone, add per_user=True" in refusal_of(source)
    agent = Agent("shared.zip", wrap=ShowsReward, per_user=True, reward="difference")
    assert_plays_as(agent, users_loop(act, wrap=ShowsReward))


def test_for_a_wrapper_that_shows_a_reward_which_is_not_stated():
    def act(rows, action_masks):
        return last_open(rows, action_masks) * (rows[:, -1] <= 1)

    with pytest.warns(UserWarning, match='reads its rewards, and gets "difference"') as caught:
        evaluate([Agent(act, ShowsReward, per_user=True)], scenario=CROWDED, seeds=1)
    (agent,) = lines_in(caught.pop(UserWarning).message, model=act, wrap=ShowsReward)
    expected = users_loop(act, CROWDED, ShowsReward, reward="own")
    assert expected != users_loop(act, CROWDED, ShowsReward)
    assert_plays_as(agent, expected, CROWDED)


def test_for_an_onnx_file_on_the_command_line(workdir, capsys, no_report):
    def run(agent):
        options = ["--policies", "aegis", "--scenario", "small.py:small", "--seeds", "1"]
        evaluate_command.main([*options, "--agents", agent, "--out", "out"])

    Path("small.py").write_text(f"small = {SMALL}")
    Path("policy.onnx").write_bytes(b"\x08\x07")
    with pytest.raises(SystemExit):
        run("policy.onnx")
    message = capsys.readouterr().err
    assert "a Stable-Baselines3 zip" in message
    line, word = re.search(r"`(.*)`. Then give (\S+)", message).groups()
    Path("file.py").write_text(f"import aegis_agents\nfunction = lambda seen: [1] * 8\n{line}")
    run(word)
    assert (
        pd.read_csv("out/episodes.csv")["return"][1] == metrics_of(make(**SMALL), always)["return"]
    )


def test_a_file_may_name_an_agent_with_a_path_or_an_object_with_predict(workdir, no_report):
    model = trained(make(**SMALL))
    model.save("model.zip")
    Path("named.py").write_text(
        "import aegis_agents, stable_baselines3\n"
        "agent = aegis_agents.Agent('model.zip')\n"
        "built_in = aegis_agents.Agent('planner')\n"
        "model = stable_baselines3.PPO.load('model.zip')"
    )
    for word in ("named.py:agent", "named.py:model"):
        assert_plays_as(word, vec_loop(model, one(make(**SMALL))))
    policies = {"planner": "planner", "mine": "named.py:built_in"}
    own, named = evaluate(policies, scenario=SMALL, seeds=1, out="out")["return"]
    assert own == named
    assert "as planner;" in Path("out/run.json").read_text()


def test_for_a_training_that_cannot_go_on(workdir, capsys):
    def refusal(*words):
        with pytest.raises(SystemExit):
            train_command.main([*words, "--resume"])
        return capsys.readouterr().err

    scenario = Path("small.py")
    scenario.write_text(text := f"small = {SMALL}")
    words = ["--agent", "tasks-dqn", "--scenario", "small.py:small", "--steps", "8", "--out", "run"]
    train_command.main(words)
    train_command.main(shlex.split(refusal(*words, "--seed", "1").split("python train.py")[1]))
    scenario.write_text(f"{text} | {{'n_slots': 13}}")
    assert re.search("undo any change to its scenario.*and try again$", refusal(*words))
    scenario.write_text(text)
    train_command.main([*words, "--resume"])

    options = {"scenario": SMALL, "steps": 8, "out": "from-python"}
    aegis_agents.train("tasks-dqn", **options)
    with pytest.raises(ValueError, match=r"its first arguments and resume=True$"):
        aegis_agents.train("tasks-dqn", **options, seed=1, resume=True)
    assert aegis_agents.train("tasks-dqn", **options, resume=True) == Path("from-python")
