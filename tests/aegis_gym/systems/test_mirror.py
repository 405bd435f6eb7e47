"""A system that mirrors a simulated world gives that world's episode, in every form."""

from functools import partial
from itertools import pairwise

import gymnasium as gym
import numpy as np
import pytest
from helpers import SMALL, acting, rollout, small_offload
from model_helpers import with_models
from system_helpers import OWN_PARTS, Mirror

from aegis_agents import make_policy
from aegis_gym import Scenario
from aegis_gym.multiagent import parallel_env

PARTS_OF_A_DELAY = ("upload_s", "queue_s", "compute_s")
SMOOTHED = {"estimate": {"method": "ewma", "noise_db": 2.0, "delay_slots": 1}}
QUIET = {"tasks": {"user_activity": 0.08}, "stress": {"latest_start_slot": 8}}
PAPERS = {
    "plain": Scenario(**SMALL),
    "smoothed": Scenario(**SMALL).replace(**SMOOTHED),
    "with empty slots": Scenario(**SMALL).replace(**QUIET),
    "own parts": Scenario(**SMALL).replace(**OWN_PARTS),
}
OFFLOADING = {
    "offload": small_offload(),
    "offload, smoothed": small_offload(**SMOOTHED),
    "offload with empty slots": small_offload(**QUIET),
    "offload with own parts": small_offload(**OWN_PARTS),
    "models": with_models(),
}
SCENARIOS = PAPERS | OFFLOADING | {"continuous": Scenario(**SMALL, allocation="continuous")}
SEEDS = (3, None, 4)
"""An episode with no seed goes on from the one before."""


def cases(paper_id, offload_id):
    return [(paper_id, name) for name in PAPERS] + [(offload_id, name) for name in OFFLOADING]


def episodes_of(env):
    env.action_space.seed(0)
    return [rollout(env, lambda _: env.action_space.sample(), seed) for seed in SEEDS]


def both(env_id, name, tells_all=True, **keywords):
    make = partial(gym.make, env_id, scenario=SCENARIOS[name], **keywords)
    measured = make(system=partial(Mirror, tells_all=tells_all))
    return zip(episodes_of(make()), episodes_of(measured), strict=True)


@pytest.mark.parametrize("tells_all", [True, False])
@pytest.mark.parametrize(
    ("env_id", "name"), [*cases("AegisEdge-v0", "AegisOffload-v0"), ("AegisEdge-v0", "continuous")]
)
def test_the_slot_forms(env_id, name, tells_all):
    for (steps, last), (measured_steps, measured_last) in both(env_id, name, tells_all):
        np.testing.assert_array_equal(measured_last, last)
        for (*values, info), (*measured, measured_info) in zip(steps, measured_steps, strict=True):
            unknown = {key: np.where(info["delay_s"] > 0, np.nan, 0) for key in PARTS_OF_A_DELAY}
            np.testing.assert_equal([measured, measured_info], [values, info | unknown])


def sums_by_slot(steps, n_slots):
    infos = [info | {"reward": reward} for _, _, reward, info in steps]
    slots = [info["slot"] for info in infos]
    keys = [key for key in ("reward", "on_time", "energy_j", "skipped") if key in infos[0]]
    return np.array([np.bincount(slots, [info[key] for info in infos], n_slots) for key in keys])


@pytest.mark.parametrize(
    ("env_id", "name", "keywords"),
    [
        *((*case, {}) for case in cases("AegisEdgeTasks-v0", "AegisOffloadTasks-v0")),
        ("AegisEdgeTasks-v0", "continuous", {"actions": "box"}),
    ],
)
def test_the_task_forms_pay_a_slot_at_its_last_step(env_id, name, keywords):
    n_slots = SCENARIOS[name].n_slots
    for (steps, last), (measured_steps, measured_last) in both(env_id, name, **keywords):
        np.testing.assert_array_equal(measured_last, last)
        for (seen, *_, info), (measured, *_, got) in zip(steps, measured_steps, strict=True):
            np.testing.assert_array_equal(measured, seen)
            assert got.keys() == info.keys()
            for key in got.keys() - {"on_time", "energy_j", "delay_s", *PARTS_OF_A_DELAY}:
                np.testing.assert_equal(got[key], info[key], key)
            assert np.isnan(got["delay_s"]) == (info["delay_s"] > 0)
        expected = sums_by_slot(steps, n_slots)
        assert sums_by_slot(measured_steps, n_slots) == pytest.approx(expected, abs=1e-9)
        for (*_, reward, info), (*_, after) in pairwise(measured_steps):
            assert reward == 0 or after["slot"] > info["slot"]


def parallel_episode(env):
    for number, agent in enumerate(env.possible_agents):
        env.action_space(agent).seed(number)
    steps = [env.reset(seed=3)[0]]
    while env.agents:
        *values, infos = env.step({agent: env.action_space(agent).sample() for agent in env.agents})
        for info in infos.values():
            for key in PARTS_OF_A_DELAY:
                info.pop(key, None)
        steps.append([values, infos, env.state()])
    return steps


@pytest.mark.parametrize("actions", [None, "discrete"])
@pytest.mark.parametrize("kind", ["own", "team", "marginal"])
@pytest.mark.parametrize("name", ["plain", "offload", "offload with own parts", "models"])
def test_the_forms_with_an_agent_for_each_user(name, kind, actions):
    make = partial(parallel_env, SCENARIOS[name], kind, actions=actions)
    np.testing.assert_equal(parallel_episode(make(system=Mirror)), parallel_episode(make()))


@pytest.mark.parametrize("name", ["aegis", "lookahead"])
@pytest.mark.parametrize("scenario", ["offload", "offload with empty slots"])
def test_a_built_in_is_the_same_expert_on_the_task_form(name, scenario):
    metrics = []
    for system in (None, Mirror):
        env = gym.make("AegisOffloadTasks-v0", scenario=SCENARIOS[scenario], system=system)
        metrics.append(rollout(env, acting(make_policy(name, env)), 5)[0][-1][3]["metrics"])
    assert metrics[0]["return"] > 0
    np.testing.assert_equal(*metrics)


def test_a_batch_of_one_goes_on_to_its_next_episode():
    runs = []
    for system in (None, Mirror):
        envs = gym.make_vec("AegisOffload-v0", 1, scenario=small_offload(), system=system)
        envs.action_space.seed(0)
        first, _ = envs.reset(seed=3)
        runs.append([first, *(envs.step(envs.action_space.sample())[:4] for _ in range(20))])
    np.testing.assert_equal(*runs)
