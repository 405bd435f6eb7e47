"""Drawing the next worlds on another thread changes no episode."""

import multiprocessing
import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import SMALL

ACTIONS = np.random.default_rng(0).uniform(-1, 1, (6, 8))


def observations(envs, steps=30):
    return [envs.step(ACTIONS)[0] for _ in range(steps)]


def copied(envs):
    return pickle.loads(pickle.dumps(envs))


def reset_with(**keywords):
    def change(envs):
        envs.reset(**pickle.loads(pickle.dumps(keywords)))
        return envs

    return change


def under_way(num_threads):
    envs = gym.make_vec("AegisEdge-v0", 6, num_threads=num_threads, **SMALL)
    envs.reset(seed=0)
    observations(envs, 17)
    return envs


@pytest.mark.parametrize(
    "change",
    [
        reset_with(),
        reset_with(seed=9),
        reset_with(seed=[1, None, 2, None, None, 3]),
        reset_with(options={"reset_mask": np.arange(6) % 2 == 0}),
        reset_with(options={"scenario": {"budget": {"eta": 0.5}}}),
        copied,
    ],
)
def test_episodes_are_those_of_one_thread(change):
    alone, ahead = under_way(1), under_way(2)
    assert ahead.episodes.world_supply._drawing is not None
    assert np.array_equal(observations(change(alone)), observations(change(ahead)))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_child_goes_on_alike():
    context, ahead = multiprocessing.get_context("fork"), under_way(2)
    results = context.Queue()
    child = context.Process(target=lambda: results.put(observations(ahead)), daemon=True)
    child.start()
    assert np.array_equal(results.get(timeout=60), observations(under_way(1)))
    child.join()
