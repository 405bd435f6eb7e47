"""Scenarios with models against the stated milliseconds, in every form."""

import gymnasium as gym
import numpy as np
import pytest
from agent_helpers import users_loop
from helpers import TRAINING_SEED, acting, make_offload, metrics_of, rollout
from model_helpers import MODELS, with_models

from aegis_agents import make_policy
from aegis_gym import multiagent, options

SERVER_SPEED = (1, 0.8, 2)
DEVICE_SPEED = (1, 1, 0.5, 2, 1, 3)
NO_DEVICE_TIME = [1, 2]


def stated_outcome(scenario, world, slot, user, info):
    """The upload, the computing and the energy, from the models' table and none of our code."""
    model = MODELS[info["variant"][user]]
    deadline_s = world.deadline_s[slot, user]
    if info["place"][user] == 1:
        busy_s = model["device_ms"] / 1000 / DEVICE_SPEED[user]
        return 0, busy_s, 2 * min(busy_s, deadline_s)
    server, bandwidth_hz = info["place"][user] - 2, info["bandwidth_hz"][user]
    bits = world.data_bits[slot, user] * np.mean(model["input_bytes"]) / 30_000
    snr = 0.2 * world.gain[slot + 1, user, server] / (10**-20.4 * bandwidth_hz)
    upload_s = bits / (bandwidth_hz * np.log1p(snr) / np.log(2))
    share = info["compute_hz"][user] / scenario.server_compute_hz[server]
    server_s = model["server_ms"] / 1000 / SERVER_SPEED[server] / share
    head_s = model.get("head_ms", 0) / 1000 / DEVICE_SPEED[user]
    energy_j = 2 * min(head_s, deadline_s) + 0.2 * min(upload_s, max(deadline_s - head_s, 0))
    return upload_s, head_s + server_s, energy_j


def test_each_task_takes_the_stated_times():
    speeds = {"servers": {"speed": SERVER_SPEED}, "device": {"speed": DEVICE_SPEED}}
    scenario = with_models(**speeds, enforce_budget=False, outage=None, n_slots=60)
    env = make_offload(scenario=scenario)
    env.action_space.seed(0)
    steps, _ = rollout(env, lambda _: env.action_space.sample(), TRAINING_SEED)
    met = set()
    for slot, (observation, _action, reward, info) in enumerate(steps):
        assert observation in env.observation_space
        earned = 0.0
        for user in np.flatnonzero(info["place"]):
            world = env.unwrapped.world
            upload_s, compute_s, energy_j = stated_outcome(scenario, world, slot, user, info)
            found = [info[key][user] for key in ("upload_s", "compute_s", "energy_j")]
            assert found == pytest.approx([upload_s, compute_s, energy_j], rel=1e-9)
            on_time = upload_s + compute_s + info["queue_s"][user] <= world.deadline_s[slot, user]
            accuracy = MODELS[info["variant"][user]]["accuracy"]
            earned += world.weight[user] * accuracy * on_time - 0.25 * energy_j
            met.add((min(info["place"][user], 2), info["variant"][user]))
        assert reward == pytest.approx(earned)
    assert met == {(1, 0), (1, 3), (2, 0), (2, 1), (2, 2), (2, 3)}


def test_the_option_table_closes_a_device_that_cannot_run_the_model():
    scenario = with_models(enforce_budget=False, tasks={"user_activity": 1})
    table = options(make_offload(scenario=scenario).reset(seed=TRAINING_SEED)[0], scenario)
    is_missing = (table.place == 1) & np.isin(table.variant, NO_DEVICE_TIME)
    assert (table.allowed == ~is_missing).all()
    assert (np.isneginf(table.expected_reward()) == is_missing).all()
    assert table.delay_s[0, 1:5] == pytest.approx([0.0304, np.inf, np.inf, 0.0082])


@pytest.mark.parametrize("variant", range(4))
def test_every_form_takes_such_a_request_as_a_rejection(variant):
    scenario = with_models(tasks={"user_activity": 1}, n_slots=1)
    can_run = variant not in NO_DEVICE_TIME
    tasks = gym.make("AegisOffloadTasks-v0", scenario=scenario)
    steps, _ = rollout(tasks, lambda _: np.array([1, variant, 0, 0]), TRAINING_SEED)
    assert (steps[0][0][variant] > -1) == can_run
    assert steps[-1][3]["metrics"]["ar"] == can_run
    users = multiagent.vector_env(1, scenario)
    users.reset(seed=TRAINING_SEED)
    assert (users.action_masks()[0, :, 1 + variant] == can_run).all()
    info = users.step(np.full((1, 6), 1 + variant))[4]
    assert info["metrics"]["ar"][0] == can_run


@pytest.mark.parametrize("name", ["aegis", "lookahead", "posted-prices"])
def test_a_policy_earns_the_same_with_a_split_in_every_form(name):
    scenario = with_models(MODELS[1:3])
    returns = []
    for env_id in ("AegisOffload-v0", "AegisOffloadTasks-v0"):
        env = gym.make(env_id, scenario=scenario)
        steps, _ = rollout(env, acting(make_policy(name, env)), TRAINING_SEED)
        returns.append(steps[-1][3]["metrics"]["return"])
        if env_id == "AegisOffload-v0":
            assert any(info["variant"].any() for *_, info in steps)
    assert returns[0] == pytest.approx(returns[1])
    assert returns[0] > 5


def test_users_who_decide_alone_earn_the_same_with_a_split():
    scenario = with_models(MODELS[1:3])
    env = make_offload(scenario=scenario)
    expected = metrics_of(env, acting(make_policy("posted-prices", env)), 3)
    policy = make_policy("posted-prices", multiagent.vector_env(1, scenario))
    found = users_loop(lambda rows, _masks: policy.predict(rows)[0], scenario)
    assert found["return"] == pytest.approx(expected["return"])
    assert found["return"] > 5
