"""AegisEdgeTasks-v0 is the same problem, one task at a time."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
import reference
from gymnasium.utils.env_checker import check_env
from helpers import SMALL, make, make_tasks, rollout, scenarios
from hypothesis import given
from hypothesis import strategies as st

from aegis_agents import make_vec_env
from aegis_gym import decode_observation, sample_scenario
from aegis_gym.encoding.actions import entries_of_shares

ACTIONS = ["discrete", "box"]


def at_random(env, seed=0):
    env.action_space.seed(seed)
    return lambda _: env.action_space.sample()


def joint_actions(scenario, steps):
    granted = np.zeros((2, scenario.n_slots, scenario.n_users))
    for _, _, _, info in steps:
        granted[:, info["slot"], info["user"]] += info["bandwidth_hz"], info["compute_hz"]
    capacity = scenario.capacity
    if scenario.allocation == "continuous":
        shares = granted[0] / scenario.total_bandwidth_hz, granted[1] / scenario.total_compute_hz
    else:
        pairs = zip(
            (capacity.bandwidth_levels_hz, capacity.compute_levels_hz), granted, strict=True
        )
        shares = [np.searchsorted(levels, hz, "right") / len(levels) for levels, hz in pairs]
    return entries_of_shares(*shares, np.float64)


@given(scenario=scenarios(), seed=st.integers(0, 99), actions=st.sampled_from(ACTIONS))
def test_replaying_its_allocations_gives_the_same_episode(scenario, seed, actions):
    env, whole = make_tasks(scenario=scenario, actions=actions), make(scenario=scenario)
    steps, last = rollout(env, at_random(env, seed), seed)
    waiting = iter(joint_actions(scenario, steps))
    slots, _ = rollout(whole, lambda _: next(waiting), seed)
    metrics = steps[-1][3]["metrics"]
    assert metrics == pytest.approx(slots[-1][3]["metrics"], nan_ok=True)
    assert sum(step[2] for step in steps) == pytest.approx(metrics["return"])
    assert sum(step[3]["cost"] for step in steps) == pytest.approx(sum(s[3]["cost"] for s in slots))
    assert np.array_equal(env.unwrapped.world.gain, whole.unwrapped.world.gain)
    assert not any(slot[3]["repairs"] for slot in slots)
    assert all(seen in env.observation_space for seen in (last, *(step[0] for step in steps)))


def test_tasks_come_by_rising_risk_and_masks_open_what_is_within_budget_and_fits():
    kwargs = {"n_users": 30, "n_slots": 25, "budget": {"kappa_rec": 0}}
    env, whole, rng = make_tasks(**kwargs), make(**kwargs), np.random.default_rng(0)
    masks, scenario = [], env.unwrapped.scenario
    steps, _ = rollout(
        env, lambda _: masks.append(env.unwrapped.action_masks()) or rng.integers(37)
    )
    waiting, asked = iter(joint_actions(scenario, steps)), iter(zip(steps, masks, strict=True))
    for observation, *_ in rollout(whole, lambda _: next(waiting))[0]:
        seen, left_hz = decode_observation(observation, scenario), 50e6
        for user in sorted(np.flatnonzero(seen.active), key=lambda i: seen.reference_risk[i]):
            options = reference.candidates(scenario, seen, user)
            if min(risk for _, risk in options.values()) > seen.budget[user]:
                continue
            (_, action, _, info), mask = next(asked)
            opened = [r <= seen.budget[user] and b <= left_hz for (b, _), (_, r) in options.items()]
            assert (info["user"], mask.tolist()) == (user, [True, *opened])
            assert (info["bandwidth_hz"] > 0, info["repairs"]) == (
                action and mask[action],
                not mask[action],
            )
            left_hz -= info["bandwidth_hz"]
    assert next(asked, None) is None


@pytest.mark.parametrize("section", ["channel", "load"])
def test_no_observation_of_a_slot_shows_its_truth_or_how_its_tasks_fared(section):
    def first_slot(truth):
        def process(rng, scenario):
            values = np.full((3, 12), 1e-9) if section == "channel" else np.full(3, 1e10)
            values[1] *= truth
            return values

        env = make_tasks(n_users=12, n_slots=2, **{section: {"process": process}})
        steps = [step for step in rollout(env, lambda _: 15)[0] if step[3]["slot"] == 0]
        return np.array([step[0] for step in steps]), sum(step[2] for step in steps)

    good, bad = first_slot(1), first_slot(1e-6 if section == "channel" else 11)
    assert len(good[0]) > 3
    assert np.array_equal(good[0], bad[0])
    assert good[1] > bad[1]


@pytest.mark.parametrize("actions", ACTIONS)
def test_both_checkers_pass_without_a_warning(actions):
    from stable_baselines3.common.env_checker import check_env as sb3_check_env

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        check_env(
            make_tasks(actions=actions, **SMALL).unwrapped, skip_render_check=actions == "box"
        )
        sb3_check_env(make_tasks(actions=actions))


def test_the_spaces_are_the_same_in_any_scenario_with_as_many_levels():
    for seed in range(3):
        env = make_tasks(scenario=sample_scenario(seed, n_levels=6, n_slots=10))
        assert env.observation_space == make_tasks().observation_space
        assert all(step[0] in env.observation_space for step in rollout(env, at_random(env))[0])


@pytest.mark.parametrize(
    "kwargs",
    [
        {"tasks": {"user_activity": 0}},
        {"budget": {"maximum": 1e-6}},
        {"capacity": {"bandwidth_hz": 1e3}},
    ],
)
def test_an_episode_with_nothing_to_decide_takes_one_step(kwargs):
    env, whole = make_tasks(**kwargs), make(**kwargs)
    ((seen, _, reward, info),), _ = rollout(env, lambda _: 36)
    assert (reward, info["user"], seen[:36].max()) == (0, -1, -1)
    expected = rollout(whole, lambda _: -np.ones(80))[0][-1][3]["metrics"]
    assert info["metrics"] == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("action", [37, -1, 1.5, [1, 2], None])
def test_a_bad_action_is_refused(action):
    env = make_tasks().unwrapped
    env.reset(seed=0)
    with pytest.raises(ValueError, match="action"):
        env.step(action)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_taken_within_a_slot_goes_on_identically(clone):
    env = make_tasks(n_slots=5, render_mode="ansi")
    env.reset(seed=1)
    for _ in range(30):
        env.step(9)
    twin = clone(env)
    assert twin.render() == env.render()
    assert [repr(env.step(15)) for _ in range(30)] == [repr(twin.step(15)) for _ in range(30)]


def test_the_sb3_batch_resets_each_episode_on_its_own_and_gives_masks():
    envs, single = make_vec_env(2, env_id="AegisEdgeTasks-v0", **SMALL), make_tasks(**SMALL)
    envs.seed(5)
    envs.reset()
    steps, last = rollout(single, lambda _: 22, seed=6)
    for _ in steps:
        _, _, dones, infos = envs.step(np.array([22, 22]))
    assert dones.tolist() == [False, True]
    assert infos[1]["episode"]["l"] == len(steps)
    assert np.array_equal(infos[1]["terminal_observation"], last)
    single.reset()
    assert np.array_equal(envs.env_method("action_masks")[1], single.unwrapped.action_masks())
    assert gym.spec("AegisEdgeTasks-v0").vector_entry_point
