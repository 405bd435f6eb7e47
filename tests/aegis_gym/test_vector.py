"""The native batch against Gymnasium's loop over single environments."""

import copy
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as wrappers
from helpers import make, python, rollout

from aegis_agents import make_vec_env

SMALL = {"n_users": 6, "n_slots": 7, "stress": {"start_slot": 3, "duration_slots": 2}}


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        for key in theirs:
            assert_same(ours[key], theirs[key])
    elif isinstance(theirs, tuple) or getattr(theirs, "dtype", None) == np.dtype(object):
        for one, other in zip(ours, theirs, strict=True):
            assert_same(one, other)
    else:
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize(
    ("name", "threads", "limit"),
    [
        *[("AegisEdge-v0", threads, None) for threads in (1, 2, 5)],
        ("AegisEdge-v0", 1, 4),
        ("AegisEdgeTasks-v0", 2, None),
        ("AegisEdgeTasks-v0", 1, 9),
    ],
)
@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_it_equals_single_environments_bit_for_bit(mode, name, threads, limit):
    kwargs = SMALL | {"max_episode_steps": limit}
    native = gym.make_vec(name, 5, autoreset_mode=mode, num_threads=threads, **kwargs)
    looped = gym.make_vec(name, 5, "sync", {"autoreset_mode": mode}, **kwargs)
    assert not isinstance(native, gym.vector.SyncVectorEnv)
    native.action_space.seed(0)
    ours, theirs = [native.reset(seed=11)], [copy.deepcopy(looped.reset(seed=11))]
    for step in range(60):
        actions = native.action_space.sample()
        ours.append(native.step(actions))
        theirs.append(copy.deepcopy(looped.step(actions)))
        mask = ours[-1][3] if mode is AutoresetMode.DISABLED else np.zeros(5, bool)
        mask = mask | (np.arange(5) % 2 == 1) * (step == 2)  # Puts the episodes out of step.
        if mask.any():
            ours.append(native.reset(options={"reset_mask": mask.copy()}))
            theirs.append(copy.deepcopy(looped.reset(options={"reset_mask": mask.copy()})))
    assert_same(tuple(ours), tuple(theirs))  # At the end, so that an overwritten array shows.


def test_gymnasiums_vector_wrappers_work():
    envs = wrappers.RecordEpisodeStatistics(gym.make_vec("AegisEdge-v0", 3, **SMALL))
    envs = wrappers.NormalizeReward(wrappers.NormalizeObservation(envs))
    envs.reset(seed=0)
    infos = [envs.step(np.zeros((3, 12)))[4] for _ in range(15)]
    assert [step for step, info in enumerate(infos) if "episode" in info] == [6, 14]
    for info in (infos[6], infos[14]):
        assert info["episode"]["r"].tolist() == info["metrics"]["return"].tolist() != [0] * 3
        assert info["episode"]["l"].tolist() == [7] * 3
    listed = wrappers.DictInfoToList(gym.make_vec("AegisEdge-v0", 3, n_slots=1))
    listed.reset(seed=0)
    _, rewards, _, _, infos = listed.step(np.zeros((3, 80)))
    assert [info["metrics"]["return"] for info in infos] == rewards.tolist()


def test_misuse_is_explained():
    envs = gym.make_vec("AegisEdge-v0", 2, autoreset_mode="Disabled", n_users=1, n_slots=1)
    with pytest.raises(ResetNeeded):
        envs.step(np.zeros((2, 2)))
    envs.reset(seed=[3, None])
    with pytest.raises(ValueError, match=r"action\[1, 0\] is nan"):
        envs.step([[0, 0], [np.nan, 0]])
    assert envs.step(np.zeros((2, 2)))[3].all()
    with pytest.raises(ResetNeeded, match=r"\[0, 1\] have ended"):
        envs.step(np.zeros((2, 2)))
    with pytest.raises(ValueError, match="num_envs must be a whole number"):
        gym.make_vec("AegisEdge-v0", 0)
    with pytest.raises(ValueError, match="the limit is 100,000,000"):
        gym.make_vec("AegisEdge-v0", 60_000)
    with pytest.raises(ValueError, match="autoreset_mode must be one of"):
        gym.make_vec("AegisEdge-v0", 2, autoreset_mode="never")


def test_the_sb3_vec_env_reports_the_end_of_an_episode():
    envs, single = make_vec_env(3, **SMALL), make(**SMALL)
    envs.seed(20)
    envs.reset()
    steps, last = rollout(single, lambda _: np.zeros(12), seed=22)
    for _, _, reward, _ in steps:
        observations, rewards, dones, infos = envs.step(np.zeros((3, 12)))
        assert rewards[2] == reward
    assert dones.all()
    assert infos[2]["TimeLimit.truncated"]
    assert np.array_equal(infos[2]["terminal_observation"], last)
    assert np.array_equal(observations[2], single.reset()[0])
    assert (infos[2]["episode"]["r"], infos[2]["episode"]["l"]) == (
        steps[-1][3]["metrics"]["return"],
        7,
    )


FORK_AFTER_THREADS = """
import multiprocessing, gymnasium as gym, numpy as np, torch, aegis_gym
envs = gym.make_vec("AegisEdge-v0", 8, num_threads=2)
def total():
    envs.reset(seed=0)
    return sum(envs.step(np.zeros((8, 80)))[1].sum() for _ in range(20))
first = total()
torch.ones(300, 300) @ torch.ones(300, 300)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(first == pool.apply_async(total).get(60) == total() > 0)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="no fork on this system")
@pytest.mark.slow
def test_threads_survive_torch_and_a_fork():
    assert python("-c", FORK_AFTER_THREADS).stdout.strip() == "True"
